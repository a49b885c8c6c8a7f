"""To be replaced by `Problem.reduce` and `channels/reductions.py`."""

from irsjax.channels.reductions import REDUCTIONS


def combine(kind, values, shares):
    return REDUCTIONS[kind](values, shares)


def combined(model, values):
    return model.reduce(values)


def users_at_once(model):
    slots = 128 if model.gaussian else model.num_slots * model.num_antennas
    return max(2**22 // max(slots, model.num_elements), 1)

"""Phases designed anew in every slot: the reference that shows what slow phases give up."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax import terms
from irsjax.channels.matrices import Channel, check_matrix_size
from irsjax.channels.protocol import Draw, Model
from irsjax.channels.users import AnyModel, Users
from irsjax.evaluation.merit import evaluate
from irsjax.evaluation.moments import standard_error
from irsjax.evaluation.simulation import OutageWarning
from irsjax.evaluation.transmission import pose_for_figures
from irsjax.numerics import draws
from irsjax.numerics.checks import check_count
from irsjax.numerics.safe import in_precision, scaled
from irsjax.objectives import means, together
from irsjax.objectives.report import PerSlot, Report
from irsjax.objectives.wmmse import user_rates
from irsjax.solvers.slot_phases import Slots, num_starts, realisable, slot_phases
from irsjax.surface.hardware import Hardware, check_hardware
from irsjax.surface.phases import as_v

# Slots of all the users together. A few figures are kept for each.
MAX_SLOTS = 2**22
_FEWEST_SLOTS, _MOST_SLOTS = 8, 512
# The products in one step from every start of every slot, which sets the default slot count.
_BUDGET = 2**24
_ENTRIES_AT_ONCE = 2**18


def per_slot(
    key: Array,
    model: AnyModel,
    *,
    hardware: Hardware | None = None,
    slots: int | None = None,
    initial_v: Array | None = None,
    serve: str | None = None,
    weights: Any = None,
) -> PerSlot:
    """The mean rates when the phases are designed for each slot's estimate.

    They are scored on the true channels. Users in turn each get their own phases in their own
    slots, and each figure then has an axis of users. It has no gradient.

    Args:
        key: a JAX key.
        model: any model.
        hardware: real elements.
        slots: how many to design for. The default is 8 to 512, the fewer the larger the problem.
            Of channel samples it takes at most that many, evenly spread, and each once.
        initial_v: the slow phases, which become a start in every slot. Where that cuts the noise,
            a figure is `evaluate`'s for them plus the mean gain over them on the same slots.
        serve: "in_turn" or "together", in place of the model's own.
        weights: for the sum rate of users served together.
    """
    at_once = pose_for_figures(model, "er", serve, weights).serve == "together"
    check_hardware(hardware)
    key, count = draws.key_words(key), (*model.user_shape, 1)[0]
    check_matrix_size(model.num_elements, model.num_antennas, count if at_once else 1)
    if slots is None:
        slots = _default_slots(model, at_once)
    slots = check_count("slots", slots, 2, max(MAX_SLOTS // count, _FEWEST_SLOTS))
    slow = reference = None
    if initial_v is not None:
        slow = _realisable(as_v(initial_v, model.irs_shape, "initial_v"), hardware)
        with warnings.catch_warnings(action="ignore", category=OutageWarning):
            reference = evaluate(model, slow, serve=serve, weights=weights)
    served_so = together.serving(model, None, serve, weights)
    return _per_slot(key, served_so, slow, reference, hardware, slots, model.user_shape)


_realisable = jax.jit(realisable, static_argnums=1)


def _default_slots(model: Any, at_once: bool) -> int:
    count, size, antennas = (*model.user_shape, 1)[0], model.num_elements, model.num_antennas
    others = (model.each if model.user_shape else model).interferers
    # Beside the channel itself, the solver's own arrays and the interferers' cost something.
    work = size * (antennas + 4 + others.los.shape[-3] * (others.rank + size * (not others.white)))
    work += 16 * antennas * (count + antennas) * at_once
    work *= count * num_starts(count if at_once else 1)
    return int(np.clip(_BUDGET // work, _FEWEST_SLOTS, _MOST_SLOTS))


@functools.partial(jax.jit, static_argnames=("hardware", "slots", "user_shape"))
def _per_slot(
    key: Array,
    model: Any,
    slow: Array | None,
    reference: Any,
    hardware: Hardware | None,
    slots: int,
    user_shape: tuple[int, ...],
) -> PerSlot:
    model, slow, reference = lax.stop_gradient((in_precision(model), slow, reference))
    whole = model.num_samples is not None and model.num_samples <= slots
    model = model.thinned(slots)
    slots = model.num_samples or slots
    if model.serve == "together":
        found: Any = _each_slot(key, model, slow, hardware, slots)
        found = tuple(
            f and f.replace(ergodic_rate=f.ergodic_rate.reshape(*user_shape, slots)) for f in found
        )
    else:

        def alone(one: Model, user: Array) -> Any:
            users = together.serving(one, serve="together").replace(serve="in_turn")
            return _each_slot(draws.subkey(key, user), users, slow, hardware, slots)

        numbers = np.arange((*user_shape, 1)[0], dtype=np.uint32).reshape(user_shape)
        found = model.map(alone, numbers, batch_size=1)

    return _summary(found[0], found[1], reference, slots, whole)


def _summary(own: Report, kept: Report | None, reference: Any, slots: int, whole: bool) -> PerSlot:
    """The means over the slots. `whole` says that these are all the samples behind `reference`."""
    each = jax.tree.map

    def moments(rates: Report) -> tuple[Report, Report]:
        errors = each(lambda x: standard_error(x.var(axis=-1), slots), rates)
        return each(lambda x: x.mean(axis=-1), rates), errors

    mean, error = moments(own)
    slow = gain_error = None
    if reference is not None:
        gain, gain_error = moments(each(jnp.subtract, own, kept))
        slow, measured = _rates_of(reference), reference.standard_error is not None
        spread = _rates_of(reference.standard_error) if measured else each(jnp.zeros_like, slow)
        # Where the slow phases fade and the slot's own do not, pairing would only add noise.
        paired = each(lambda a, b, x, y: (a <= b) | (x < y), gain_error, error, mean, slow)
        if paired.sum_rate is not None:  # The users' rates must still add up to it.
            paired = paired.replace(ergodic_rate=paired.sum_rate)
        mean = each(jnp.where, paired, each(jnp.add, slow, gain), mean)
        if not whole:
            error = each(jnp.where, paired, each(jnp.hypot, gain_error, spread), error)
    count = jnp.asarray(slots)
    return PerSlot(**vars(mean)).replace(
        standard_error=error, samples=count, slow=slow, gain_error=gain_error
    )


def _rates_of(r: Report) -> Report:
    return Report(r.objective_value, {}, r.ergodic_rate, goodput=r.goodput, sum_rate=r.sum_rate)


def _each_slot(
    key: Array, users: Users, slow: Array | None, hardware: Hardware | None, slots: int
) -> tuple[Report, Report | None]:
    """Each slot's figures along a last axis: with its own phases, and with the slow ones."""
    count = users.num_users
    entries = users.num_elements * (count * users.num_antennas + 8 * num_starts(count))
    chunks = -(-slots // max(_ENTRIES_AT_ONCE // entries, 1))
    size = -(-slots // chunks)

    def one(model: Model, user: Array, first: Array) -> Any:
        drawn = model.channels(Draw(key, size, first, user))
        return jax.tree.map(lambda part: scaled(part, model.amplitude_scale), drawn)

    def chunk(first: Array) -> tuple[Report, Report | None]:
        drawn = users.map(
            lambda model, user: one(model, user, first), np.arange(count, dtype=np.uint32)
        )
        estimate, error = (Channel(*(jnp.moveaxis(x, 0, -2) for x in part)) for part in drawn)
        starts = draws.subkey(draws.subkey(key, np.uint32(2**31)), first)
        best, slow_beamformers = slot_phases(starts, users, estimate, hardware, slow)
        own = _score(users, estimate, error, best.v, best.beamformers)
        if slow is None:
            return own, None
        kept = _score(users, estimate, error, jnp.tile(slow, (size, 1)), slow_beamformers)
        # A rule's rate is known before the slot is sent, so the BS may keep the slow phases for it.
        return own.replace(goodput=jax.tree.map(jnp.maximum, own.goodput, kept.goodput)), kept

    found = lax.map(chunk, size * jnp.arange(chunks))
    return jax.tree.map(lambda x: jnp.moveaxis(x.reshape(-1, *x.shape[2:])[:slots], 0, -1), found)


def _score(users: Users, estimate: Channel, error: Channel, v: Array, w: Array | None) -> Report:
    """Each slot's figures on the true channel, for its row of v."""
    slots = Slots(users, estimate, ideal=False)
    rows, missed, interference = (
        slots.rows(v),
        slots._replace(channel=error).rows(v),
        slots.noise(v)[0],
    )
    if w is not None:
        rates = user_rates(scaled(rows + missed, lax.rsqrt(interference)[..., None]), w)
    else:
        x, excess = means.beamformed(rows, missed)
        rates = terms.rate(jnp.maximum(x + excess, 0), interference)
    if users.serve == "together":
        total = together.sum_rate(rates, users.weights)
        return Report(total, ergodic_rate=rates, sum_rate=total)
    model = users.user(0)

    def values(x: Array, interference: Array, v: Array) -> list[Array]:
        u = terms.uncertainty(model.csi, model.reflected(v))
        names = ("er", *(f"goodput_{rule}" for rule in terms.GOODPUT_RULES))
        return [means.slot_value(name, x, interference[0], u)[0] for name in names]

    er, *goodput = jax.vmap(values)(x, interference, v)
    return Report(er, {}, rates[:, 0], goodput=dict(zip(terms.GOODPUT_RULES, goodput, strict=True)))

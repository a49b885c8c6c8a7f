"""How much work a problem gets: every default count of starts, iterations and slots."""

import math
from typing import NamedTuple

from irsjax.channels.ensemble import Ensemble
from irsjax.channels.model import COMMON_SLOTS, SOLVED_AS_GAUSSIAN
from irsjax.numerics.chunks import CACHE, at_once

# The starts, and the iterations in each, after which more gained under 0.05 dB on the test sites.
_SEARCHES = {
    "one model": (1, 60),
    # Several users, or a wide band, make many local maxima.
    "band": (8, 100),
    "mean": (8, 100),
    "fair": (8, 100),
    "worst": (12, 300),
    "tail": (8, 300),
    "together": (8, 60),
    # The runs of an `Objective` share their draws, so a few cost little. A stiff penalty makes
    # short steps: with 400, an active surface could end 2% low.
    "own": (4, 150),
    "constrained": (4, 800),
    # Long first steps leave the worst optima, so one run is enough.
    "sampled": (1, 400),
    # Only a few members of each step are in a tail, so driving nulls out of an area takes longer.
    # In the corridor these gain 0.6 to 1.2 dB over 400, and a second start adds about 0.1 dB.
    "sampled tail": (1, 1200),
}
# A mean over slots settles more slowly than a closed form.
_ITERATIONS_ON_SLOTS = 100
# The members that each step draws. Twice as many gain under 0.05 dB in the office.
_MEMBERS = 128
# A few users can be shared out among a codebook's patterns in a few ways, of unequal worth. All
# its starts together cost as much as one run for the office.
_MOST_CODEBOOK_STARTS, _ENTRIES_OF_ALL_STARTS = 32, 2**16

# A longer chunk of slots is no quicker, and a short simulation would waste most of it.
_MOST_CHUNK_SLOTS = 1024
# A quick report's slots for one user, and for all. With 16,384 a success of 0.95 has a standard
# error of 0.002, and a rate one of about 0.2%.
_QUICK_SLOTS, _ALL_QUICK_SLOTS = 2**14, 2**16
# Each user has a whole chunk, unless that makes more slots than the first, or else has the second.
_MOST_QUICK_SLOTS, _FEWEST_SLOTS = 2**19, 256
# Conditions are many, and only their pooled figures count.
_SLOTS_OF_A_CONDITION = 128
# Those in a section of a score, which give a 5% tail to about 0.1 dB, and those that get slots.
_IN_A_SECTION, _WITH_SLOTS = 512, 64
# A section of a very large surface has fewer, so that it holds at most this many elements in all.
_ELEMENTS_IN_A_SECTION = 2**23
PAPERS_SLOTS = 10_000
_QUADRATURE_COST = 4096  # operations in one objective's nodes and special functions

# For users served together: a mean over slots may take this many of WMMSE's U²M products.
_PRODUCTS = 2**24
# A physical report takes up to 8 times as many, while that draws no more entries of H and g.
_MOST_CHUNKS, _MOST_ENTRIES = 8, 2**25
_ROWS_IN_A_BATCH = 256
_SHARED_MOUNTINGS = 8  # in a section of a score

# The most that one size's padding may add, in designs × models × elements × antennas: about the ten
# seconds that compiling for it would take.
_MOST_PADDING = 2**23
# A search over states, or a design for every slot, is this many times the work of a plain design.
_SEARCHING = 64


class Sizes(NamedTuple):
    """What the effort depends on. Of `users`, only the shapes count."""

    users: Ensemble
    search: str  # a row of the table of searches
    quadratures: int | None = None  # in one user's objective, or None where that needs slots
    rugged: bool = False  # whether it takes the steps of a sampled one even on listed users
    own_slots: int = 0  # those of an `Objective`


class Effort(NamedTuple):
    """The numbers that solvers, problems and reports work with, unless they are given others."""

    starts: int
    iterations: int
    members: int | None  # that each step draws anew, or None where the objective is of fixed ones
    batch_size: int  # the slots of a step, where they must be drawn
    cost: int  # roughly the operations in one value of the objective, which sizes a search
    chunk_slots: int  # that are drawn at once
    quick_chunk_slots: int  # the same, where short cuts are allowed
    report_slots: int  # behind a report for which no count is given
    round_slots: int  # of each drawn member of a score
    round_members: int  # in each round of a score
    members_with_slots: int  # in each of its sections


def effort(sizes: Sizes) -> Effort:
    """The effort for a problem of these sizes."""
    users, search = sizes.users, sizes.search
    if sampled := users.sampled or sizes.rugged:
        search = "sampled tail" if users.sampled and search == "tail" else "sampled"
    starts, iterations = _SEARCHES[search]
    on_slots = users.channel not in SOLVED_AS_GAUSSIAN
    if on_slots and not (sampled or sizes.own_slots or search == "together"):
        iterations = max(iterations, _ITERATIONS_ON_SLOTS)
    if sizes.rugged and not users.sampled:
        entries = math.prod(users.model_shape) * users.num_elements * (users.num_samples or 1)
        starts = at_once(entries, _MOST_CODEBOOK_STARTS, _ENTRIES_OF_ALL_STARTS)
    members, *slots = _together(users) if sizes.search == "together" else _in_turn(sizes)
    return Effort(starts, iterations, members if sampled else None, *slots)


def _in_turn(sizes: Sizes) -> tuple[int, ...]:
    users, model = sizes.users, sizes.users.models
    each = model.num_slots * _slot_cost(users)
    if sizes.quadratures is not None:
        each = users.num_elements * users.num_antennas // 8 + sizes.quadratures * _QUADRATURE_COST
    cost = sizes.own_slots * whole_slot_entries(users) or math.prod(users.model_shape) * each
    chunk = quick = users.num_samples or at_once(model.slot_entries, _MOST_CHUNK_SLOTS, CACHE)
    report = PAPERS_SLOTS
    if users.sampled or users.channel not in COMMON_SLOTS:
        report = quick_slots(users)
        quick = min(report, _MOST_CHUNK_SLOTS)
    scored = at_once(users.num_elements, _IN_A_SECTION, _ELEMENTS_IN_A_SECTION)
    return _MEMBERS, 64, cost, chunk, quick, report, report, scored, _WITH_SLOTS


def _together(users: Ensemble) -> tuple[int, ...]:
    count, antennas, slots = users.axes.users or 1, users.num_antennas, users.models.num_slots
    models = count * (users.axes.subbands or 1)
    # Many users' slots are dear, and 4 came within 0.2% of 32 for 70 of them.
    batch = max(at_once(count, 32, _ROWS_IN_A_BATCH), 4)
    beamforming = 40 * antennas * (count + antennas)  # over all of WMMSE's iterations
    cost = models * slots * (_slot_cost(users) + beamforming)
    affordable = max(at_once(models * count * antennas, budget=_PRODUCTS), _FEWEST_SLOTS)
    chunk = users.num_samples or min(slots, affordable)
    entries = chunk * users.num_elements * (antennas + count)
    chunks = at_once(entries, _MOST_CHUNKS if users.channel == "physical" else 1, _MOST_ENTRIES)
    # For one mounting, 256 slots give a user's rate to about 0.05 bit/s/Hz.
    of_a_round = min(chunk // 4, _FEWEST_SLOTS), *[_SHARED_MOUNTINGS * count] * 2
    # Under tolerances, each slot of a step has a mounting of its own.
    return batch * count, batch, cost, chunk, chunk, chunk * chunks, *of_a_round


def _slot_cost(users: Ensemble) -> int:
    """Roughly the operations in one user's slot. A Gaussian model draws no whole matrices."""
    return 64 + (0 if users.channel in SOLVED_AS_GAUSSIAN else users.models.slot_entries // 4)


def whole_slot_entries(users: Ensemble) -> int:
    """The numbers in one draw of every link to every user."""
    return (users.num_elements + 1) * (users.num_antennas + math.prod(users.user_shape))


def spare_elements(users: Ensemble, designs: int, searching: bool) -> int:
    """The most elements of padding that cost less, in so many designs, than their own programs."""
    each = designs * math.prod(users.model_shape) * users.num_antennas
    return _MOST_PADDING // (each * (_SEARCHING if searching and not users.sampled else 1))


def quick_slots(users: Ensemble) -> int:
    """Each user's slots in a quick report, in whole chunks.

    They are so many that all the users' success of 0.95 has a standard error of 0.002 or less.
    """
    if users.sampled:
        return _SLOTS_OF_A_CONDITION
    count = math.prod(users.model_shape)
    if count * _MOST_CHUNK_SLOTS > _MOST_QUICK_SLOTS:
        return max(_MOST_QUICK_SLOTS // count, _FEWEST_SLOTS)
    chunks = -(-_ALL_QUICK_SLOTS // (count * _MOST_CHUNK_SLOTS))
    return min(chunks * _MOST_CHUNK_SLOTS, _QUICK_SLOTS)

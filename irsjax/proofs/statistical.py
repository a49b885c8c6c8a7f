"""A bound for `fair` over conditions, which holds with a stated confidence and is no proof.

The optimum of a sample's mean log objective is, on average, at least the true optimum (Mak, Morton
and Wood, 1999). So each of a few independent samples is bounded as a list of users, and the mean of
those bounds is raised by Student's one-sided interval.
"""

import math

from jax import Array

from irsjax.channels.ensemble import Ensemble
from irsjax.channels.model import FIXED_KEY
from irsjax.numerics import draws
from irsjax.numerics.checks import is_traced
from irsjax.numerics.chunks import MEMORY, at_once
from irsjax.numerics.programs import each_round, program
from irsjax.numerics.safe import in_precision, tiny
from irsjax.problem import Problem, folded
from irsjax.proofs import many
from irsjax.surface.arrays import namespace

CONFIDENCE = 0.95
_SAMPLES, _STUDENT = 4, 2.3534  # the quantile is for one degree of freedom less
# A smaller sample is easier to fit, so its bound is looser: by about 0.5 dB for each halving.
_MOST_CONDITIONS = 512
_MOUNTINGS = 8  # the search takes time in proportion to them, and more gain little
_BOUNDED = 2**29  # the stream of their keys
_EFFORT = 0.5  # a whole search for each sample is tighter by only 0.01 dB


def sample_size(users: Ensemble) -> int:
    """The most conditions in one sample: as many as fit in memory."""
    return at_once(users.num_elements * users.num_antennas, _MOST_CONDITIONS, 2 * MEMORY)


def sample(problem: Problem, number: Array | int) -> Problem:
    """The problem on one sample of its conditions."""
    key, users = draws.numbered(FIXED_KEY, _BOUNDED, number), problem.ensemble
    count = sample_size(users)
    return problem.replace(ensemble=users.sample(key, count, max(count // _MOUNTINGS, 1)))


def upper_bound(problem: Problem) -> Array:
    """A value that the best `fair` objective exceeds in at most 1 − `CONFIDENCE` of such trials."""
    bounds = each_round(lambda i: _of_sample(problem, i), _SAMPLES, is_traced(problem))
    xp = namespace(bounds)
    logs = xp.log(bounds + tiny())
    return xp.exp(logs.mean() + _STUDENT * logs.std(ddof=1) / math.sqrt(_SAMPLES))


@program()
def _of_sample(problem: Problem, number: Array) -> Array:
    return many.upper_bound(folded(sample(in_precision(problem), number)), _EFFORT)

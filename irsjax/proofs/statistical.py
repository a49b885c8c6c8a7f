"""A bound for `fair` over conditions, which holds with a stated confidence and is no proof.

The optimum of a sample's mean log objective is, on average, at least the true optimum (Mak, Morton
and Wood, 1999). So each of a few independent samples is bounded as a list of users, and the mean of
those bounds is raised by Student's one-sided interval.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.channels.ensemble import Ensemble
from irsjax.channels.model import FIXED_KEY
from irsjax.numerics import draws
from irsjax.numerics.chunks import MEMORY, at_once
from irsjax.numerics.safe import tiny
from irsjax.problem import Problem
from irsjax.proofs import many

CONFIDENCE = 0.95
_SAMPLES, _STUDENT = 4, 2.3534  # the quantile is for one degree of freedom less
# A smaller sample is easier to fit, so its bound is looser: by about 0.5 dB for each halving.
_MOST_CONDITIONS = 512
_MOUNTINGS = 8  # each costs a whole matrix, and more gain little
_EFFORT = 0.5  # a whole search for each sample is tighter by only 0.01 dB


def sample_size(users: Ensemble) -> int:
    """The most conditions in one sample: as many as fit in memory."""
    return at_once(users.num_elements * users.num_antennas, _MOST_CONDITIONS, 2 * MEMORY)


def sample(problem: Problem, number: Array | int) -> Problem:
    """The problem on one sample of its conditions."""
    key = draws.subkey(jnp.asarray(FIXED_KEY), 2**20 + number)
    count = sample_size(problem.ensemble)
    return problem.replace(
        ensemble=problem.ensemble.sample(key, count, max(count // _MOUNTINGS, 1))
    )


def upper_bound(problem: Problem) -> Array:
    """A value that the best `fair` objective exceeds in at most 1 − `CONFIDENCE` of such trials."""
    bounds = lax.map(lambda i: many.upper_bound(sample(problem, i), _EFFORT), np.arange(_SAMPLES))
    logs = jnp.log(bounds + tiny())
    return jnp.exp(logs.mean() + _STUDENT * logs.std(ddof=1) / math.sqrt(_SAMPLES))

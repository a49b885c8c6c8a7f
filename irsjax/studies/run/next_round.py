"""The patterns that would teach a fit the most."""

import numpy as np

from irsjax.channels.measured.data import Measurements
from irsjax.channels.measured.model import classes
from irsjax.studies.request import Request
from irsjax.studies.run.measured import fit_and_design

# The share of the groups that take a random state. The rest keep the design's, and their sum stands
# in for a direct path, against which the others' gains show.
_REDRAWN = 0.6
# The candidates for each pattern that is wanted, and the most that are worth comparing.
_CANDIDATES, _MOST_CANDIDATES = 8, 4096


def next_patterns(log: Measurements, request: Request, count: int) -> np.ndarray:
    """States (count, N): the design, then variations on which the other fits differ most."""
    fit, tied, result = fit_and_design(log, request, "ssca", {}, None)
    design, rng = np.ravel(result["state_indices"]), np.random.default_rng(request.seed)
    size = max(min(_CANDIDATES * count, _MOST_CANDIDATES), count)
    redrawn = rng.random((size, tied.groups.max() + 1), np.float32) < _REDRAWN
    drawn = tied.random_patterns(size, rng)
    candidates = np.where(redrawn[:, np.maximum(tied.groups, 0)], drawn, design)
    spread = (10 ** (fit.alternatives_dbm(candidates) / 20)).std(axis=1)
    worth = (spread / (spread.mean(axis=0) + 1e-30)).sum(axis=1)
    # A small board may have too few patterns, and only then is one repeated.
    labels = classes(np.vstack([design, candidates]))
    is_first = np.isin(np.arange(len(labels)), np.unique(labels, return_index=True)[1])[1:]
    chosen = np.sort(np.lexsort((-worth, ~is_first))[: count - 1])
    return np.vstack([design, candidates[chosen]])

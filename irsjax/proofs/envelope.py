"""A search that collects cuts above the frontier, and the upper bound that they prove.

Every built-in objective is at most a function F(A, q) that rises with the signal's amplitude A
and falls with the leakage q, where I = I₀(1 + q²). A cut is a proven limit on A for each q.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax import terms
from irsjax.numerics.safe import ratio, real_dtype, safe_sqrt

# How many values of F are found at once, which sets the memory that quadrature needs.
_CHUNK = 32


class Cut(NamedTuple):
    """A ≤ a + bq, or with a `bend` c, A² ≤ (a + bq)² + c. Every v obeys one of its T branches."""

    intercept: Array  # (..., T)
    slope: Array
    bend: Array | None = None

    def heights(self, leakages: Array) -> tuple[Array, Array]:
        """The limit at each q, (..., T, points), and its slope. Below 0, no v has that q."""
        slope = self.slope[..., None]
        line = self.intercept[..., None] + slope * leakages.reshape(*[1] * self.slope.ndim, -1)
        if self.bend is None:
            return line, jnp.broadcast_to(slope, line.shape)
        square = line**2 + self.bend[..., None]
        root = safe_sqrt(square)
        return jnp.where(square < 0, -1, root), jnp.where(root > 0, slope * line / root, slope)


class Step(NamedTuple):
    """What one round gives."""

    state: Any
    cut: Cut
    v: Array  # feasible phases
    amplitudes: Array  # (2,): of the relaxed optimum, and of v
    leakages: Array


class Target(NamedTuple):
    """Where F is highest under the cuts so far."""

    amplitude: Array
    leakage: Array
    slope: Array  # of the cuts there
    improving: Array  # whether this round bettered the relaxed optimum


class Problem(Protocol):
    """One way to make cuts, each at a price μ of interference."""

    cap: Array  # no A exceeds it
    reach: Array  # no greater q can help
    rounding: Any  # what rounding may have taken from the cuts' heights
    tolerance: float  # the least relative gap that its cuts can resolve
    points: int  # how many values of q the bound needs
    attains: bool  # whether F at its phases is the objective itself

    def value(self, amplitude: Array, leakage: Array) -> Array: ...
    def start(self) -> tuple[Step, Array]: ...
    def step(self, state: Any, price: Array, gap: Array) -> Step: ...
    def next_price(self, price: Array, step: Step, target: Target) -> Array: ...


class Search(NamedTuple):
    """The search's state, and its result."""

    cuts: Cut  # along a leading axis; unused places repeat the cap
    v: Array  # the best feasible phases so far
    value: Array
    relaxed_value: Array  # the best value of the relaxed problem so far
    relaxed_leakage: Array
    price: Array  # the next μ to try
    state: Any
    rounds: Array
    gap: Array  # by how much F under the cuts exceeds the relaxed value, relatively


def _leakage_grid(problem: Problem, centre: Array, count: int, power: int) -> Array:
    """Rising values of q from 0 to the reach, dense near `centre`."""
    end = jnp.log1p(problem.reach * (1 + 1e-5))
    middle = jnp.fmin(jnp.log1p(centre), end)
    t = np.linspace(-1, 1, count, dtype=real_dtype())
    offsets = middle * np.where(t < 0, -1, 0).astype(t.dtype) + (end - middle) * (t > 0)
    return jnp.expm1(middle + offsets * np.abs(t) ** power)


def _peak(x: Array, y: Array) -> Array:
    """The top of the parabola through three points, or the middle one if they do not arch."""
    left, right = ratio(y[1] - y[0], x[1] - x[0]), ratio(y[2] - y[1], x[2] - x[1])
    top = (x[0] + x[1]) / 2 + ratio(left, left - right) * (x[2] - x[0]) / 2
    return jnp.where(left > right, jnp.clip(top, x[0], x[2]), x[1])


def search(problem: Problem, most_rounds: int, tolerance: float) -> Search:
    """Cutting planes on the frontier.

    Each round solves the dual at one μ, which adds a cut and a candidate design. The next μ is
    the one whose cut should touch where F is highest under the cuts so far. It ends when nothing
    there beats the best point found.
    """
    tolerance = max(tolerance, problem.tolerance)

    def advance(s: Search) -> Search:
        step = problem.step(s.state, s.price, s.gap)
        usable = jnp.isfinite(sum(jax.tree.leaves(step.cut)))[None]
        usable &= (np.arange(most_rounds + 1) == s.rounds)[:, None]
        cuts = jax.tree.map(lambda new, old: jnp.where(usable, new[None], old), step.cut, s.cuts)
        grid = _leakage_grid(problem, step.leakages[0], 33, 3)
        heights, slopes = cuts.heights(grid)
        envelope = heights.min(axis=0).max(axis=0)
        values = jax.vmap(problem.value)(
            jnp.concatenate([step.amplitudes, jnp.maximum(envelope, 0)]),
            jnp.concatenate([step.leakages, grid]),
        )
        relaxed, value, values = values[0], values[1], jnp.where(envelope < 0, 0, values[2:])

        best = values.argmax()
        around = jnp.clip(best, 1, len(grid) - 2) + np.arange(-1, 2)
        active = jnp.where(heights == envelope[None, None], slopes, 0).max(axis=(0, 1))
        target = Target(
            envelope[best],
            _peak(grid[around], values[around]) if cuts.bend is None else grid[best],
            active[around].mean(),
            relaxed > s.relaxed_value * (1 + tolerance),
        )
        relaxed_value = jnp.fmax(relaxed, s.relaxed_value)
        return Search(
            cuts,
            jnp.where(value > s.value, step.v, s.v),
            jnp.fmax(value, s.value),
            relaxed_value,
            jnp.where(relaxed > s.relaxed_value, step.leakages[0], s.relaxed_leakage),
            problem.next_price(s.price, step, target),
            step.state,
            s.rounds + 1,
            ratio(values[best] - relaxed_value, values[best]),
        )

    first, price = problem.start()
    zero, none = jnp.zeros((), real_dtype()), jnp.zeros((), jnp.int32)
    cuts = jax.tree.map(lambda x: jnp.broadcast_to(x, (most_rounds + 1, len(x))), first.cut)
    start = Search(cuts, first.v, zero - 1, zero - 1, zero, price, first.state, none, zero + 1)
    return lax.while_loop(lambda s: (s.gap > tolerance) & (s.rounds < most_rounds), advance, start)


def upper_bound(problem: Problem, objective: str, found: Search) -> Array:
    """A value that F does not exceed under the cuts, however roughly the search went.

    On each interval of q, F is at most its value at the right end's A and the left end's q.
    The paper's objectives have the form f(A)/(1 + q²) with f convex, so f also lies under its
    chord, and a chord over 1 + q² has a closed-form maximum. That needs far fewer intervals.
    """
    convex = objective in terms.RULES
    grid = _leakage_grid(problem, found.relaxed_leakage, problem.points if convex else 4096, 2)
    heights, slopes = found.cuts.heights(grid)
    branches = heights.min(axis=0)
    envelope = branches.max(axis=0) + problem.rounding
    possible, envelope = envelope[1:] >= 0, jnp.maximum(envelope, 0)
    low, high = grid[:-1], grid[1:]
    leakages = jnp.zeros_like(grid) if convex else jnp.concatenate([grid[:1], low])
    if objective == "er":
        f = jax.vmap(problem.value)(envelope, leakages)
    else:
        f = lax.map(lambda p: problem.value(*p), (envelope, leakages), batch_size=_CHUNK)
    bounds = f[1:]
    if convex:
        # Each branch lies under the cut that is lowest at the interval's right end.
        slopes = jnp.minimum(slopes[..., :-1], slopes[..., 1:])
        slope = jnp.where(heights[..., 1:] == branches[None, :, 1:], slopes, jnp.inf).min(axis=0)
        lead = branches[:, 1:].max(axis=0, keepdims=True) - branches[:, 1:]
        drop = (lead + slope * (high - low)[None]).min(axis=0)
        fall = jnp.minimum(ratio(drop, envelope[1:] - envelope[:-1]), 1)
        fall *= ratio(jnp.maximum(f[1:] - f[:-1], 0), f[1:])
        bounds *= jnp.fmin(1 / (1 + low**2), _line_over_square(fall, low, high))
    return jnp.where(possible, bounds, 0).max()


def _line_over_square(fall: Array, low: Array, high: Array) -> Array:
    """The maximum on [low, high] of ℓ(q)/(1 + q²), where ℓ rises linearly from 1 − fall to 1."""
    slope = ratio(fall, high - low)
    intercept = 1 - slope * high
    norm = jnp.sqrt(intercept**2 + slope**2)
    top = jnp.where(intercept > 0, ratio(slope, norm + intercept), ratio(norm - intercept, slope))
    q = jnp.clip(top, low, high)
    return (1 - slope * (high - q)) / (1 + q * q)

"""A search along the frontier that collects lines, and the upper bound that they prove."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax import terms
from irsjax.numerics.safe import abs2, epsilon, ratio, real_dtype, unit
from irsjax.proofs.frontier import Frontier, solve_dual

# What the bound adds for the error of quadrature and rounding in F itself.
_ALLOWANCE_FLOAT32, _ALLOWANCE_FLOAT64 = 2e-5, 1e-7


class Search(NamedTuple):
    """The search's state, and its result."""

    intercepts: Array  # of each line so far; unused places repeat the cap A ≤ ‖u‖₁
    slopes: Array
    v: Array  # the best unit-modulus phases so far
    value: Array
    relaxed_value: Array  # the best value so far with |vₙ| ≤ 1
    relaxed_leakage: Array
    price: Array  # the next μ to try
    multiplier: Array
    w: Array
    rounds: Array
    done: Array


def _leakage_grid(problem: Frontier, centre: Array, half_count: int, power: int) -> Array:
    """Rising values of q, dense near `centre`, from 0 to that of the aligned phases.

    No greater q can help, since the aligned phases already have the greatest A.
    """
    end = jnp.log1p(problem.point(unit(problem.u))[1])
    middle = jnp.minimum(jnp.log1p(centre), end)
    t = np.linspace(-1, 1, 2 * half_count + 1, dtype=real_dtype())
    return jnp.expm1(middle + jnp.where(t < 0, -middle, end - middle) * np.abs(t) ** power)


def _heights(intercepts: Array, slopes: Array, leakages: Array) -> Array:
    """Each line's A at each q, (lines, points)."""
    return intercepts[:, None] + slopes[:, None] * leakages[None]


def _peak(x: Array, y: Array) -> Array:
    """The top of the parabola through three points, or the middle one if they do not arch."""
    left, right = ratio(y[1] - y[0], x[1] - x[0]), ratio(y[2] - y[1], x[2] - x[1])
    top = (x[0] + x[1]) / 2 + ratio(left, left - right) * (x[2] - x[0]) / 2
    return jnp.where(left > right, jnp.clip(top, x[0], x[2]), x[1])


def search(problem: Frontier, most_rounds: int, tolerance: float) -> Search:
    """Cutting planes on the frontier.

    Each round solves the dual at one μ, which adds a tangent line and a candidate design. The
    next μ is the one whose tangent point should lie where F is highest along the lines' lower
    envelope. It ends when nothing on the envelope beats the best point found.
    """
    cap = problem.line(jnp.zeros(len(problem.columns), real_dtype()))[0]
    aligned = unit(problem.u)

    def advance(s: Search) -> Search:
        multiplier, w = solve_dual(problem, s.price, s.multiplier, s.w)
        intercept, slope = problem.line(multiplier)
        usable = jnp.isfinite(intercept + slope) & (jnp.arange(most_rounds + 1) == s.rounds)
        intercepts = jnp.where(usable, intercept, s.intercepts)
        slopes = jnp.where(usable, slope, s.slopes)
        v = unit(w)
        found_a, found_q = jax.vmap(problem.point)(jnp.stack([w, v]))
        grid = _leakage_grid(problem, found_q[0], 16, 3)
        heights = _heights(intercepts, slopes, grid)
        envelope = heights.min(axis=0)
        values = jax.vmap(problem.value)(
            jnp.concatenate([found_a, envelope]), jnp.concatenate([found_q, grid])
        )
        relaxed, value, values = values[0], values[1], values[2:]

        best = values.argmax()
        around = jnp.clip(best, 1, len(grid) - 2) + np.arange(-1, 2)
        target = _peak(grid[around], values[around])
        active = jnp.where(heights == envelope[None], slopes[:, None], 0).max(axis=0)
        price = jnp.where(target > 0, ratio(active[around].mean(), 2 * target), jnp.inf)
        relaxed_value = jnp.fmax(relaxed, s.relaxed_value)
        return Search(
            intercepts,
            slopes,
            jnp.where(value > s.value, v, s.v),
            jnp.fmax(value, s.value),
            relaxed_value,
            jnp.where(relaxed > s.relaxed_value, found_q[0], s.relaxed_leakage),
            jnp.minimum(jnp.clip(price, s.price / 30, s.price * 30), 1e6 * cap),
            multiplier,
            w,
            s.rounds + 1,
            values[best] <= relaxed_value * (1 + tolerance),
        )

    zero = jnp.zeros((), real_dtype())
    start = Search(
        intercepts=jnp.full(most_rounds + 1, cap),
        slopes=jnp.zeros(most_rounds + 1, real_dtype()),
        v=aligned,
        value=zero - 1,
        relaxed_value=zero - 1,
        relaxed_leakage=zero,
        price=cap / 2,
        multiplier=jnp.zeros(len(problem.columns), real_dtype()),
        w=aligned * (0.0 if len(problem.columns) else 1.0),
        rounds=jnp.zeros((), jnp.int32),
        done=jnp.zeros((), bool),
    )
    return lax.while_loop(lambda s: ~s.done & (s.rounds < most_rounds), advance, start)


def upper_bound(problem: Frontier, objective: str, found: Search) -> Array:
    """A value that no unit-modulus phases exceed, however roughly the search went.

    On each interval of q, F is at most its value at the right end's A and the left end's q.
    The paper's objectives have the form f(A)/(1 + q²) with f convex, so f also lies under its
    chord, and a chord over 1 + q² has a closed-form maximum. That needs far fewer intervals.
    """
    convex = objective in terms.RULES
    grid = _leakage_grid(problem, found.relaxed_leakage, 192 if convex else 2048, 2)
    heights = _heights(found.intercepts, found.slopes, grid)
    envelope = heights.min(axis=0).at[-1].set(found.intercepts[-1])
    low, high = grid[:-1], grid[1:]
    if convex:
        f = jax.vmap(problem.value, (0, None))(envelope, jnp.zeros_like(low[0]))
        bounds = f[1:] / (1 + low**2)
        # The line that is lowest at the interval's right end lies above the envelope on all of it.
        slope = jnp.where(heights == heights.min(axis=0)[None], found.slopes[:, None], jnp.inf)
        slope = slope.min(axis=0)[1:]
        rise = envelope[1:] - envelope[:-1]
        fall = jnp.minimum(ratio(slope * (high - low), rise), 1) * jnp.maximum(f[1:] - f[:-1], 0)
        bounds = jnp.fmin(bounds, f[1:] * _line_over_square(ratio(fall, f[1:]), low, high))
    else:
        bounds = lax.map(lambda p: problem.value(*p), (envelope[1:], low), batch_size=256)
    allowance = _ALLOWANCE_FLOAT32 if epsilon() > 1e-10 else _ALLOWANCE_FLOAT64
    return bounds.max() * (1 + allowance)


def _line_over_square(fall: Array, low: Array, high: Array) -> Array:
    """The maximum on [low, high] of ℓ(q)/(1 + q²), where ℓ rises linearly from 1 − fall to 1."""
    slope = ratio(fall, high - low)
    intercept = 1 - slope * high
    norm = jnp.sqrt(abs2(lax.complex(intercept, slope)))
    top = jnp.where(intercept > 0, ratio(slope, norm + intercept), ratio(norm - intercept, slope))
    q = jnp.clip(top, low, high)
    return (1 - slope * (high - q)) / (1 + q * q)

"""A stand-in for the objective that one element's change updates in O(rank) time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from irsjax import terms
from irsjax.channels.link import Link
from irsjax.channels.protocol import Model
from irsjax.numerics.safe import abs2, ratio, safe_sqrt, scaled, tiny
from irsjax.objectives import means


class Surrogate(NamedTuple):
    """The score η·log(mean signal power) − log I + ν·n.

    With η = 1 and ν = 0 it is the logarithm of `er`. `shape` picks the η and ν that match any
    other built-in objective to first order at a given point.
    """

    columns: Array  # (N, R): what each element adds to the amplitudes
    offset: Array  # (R,)
    num_signal: int  # the first amplitudes carry the signal, and the rest the interference
    noise: Callable[[Array], tuple[Array, Array]]  # n → what the phases cannot steer, of each
    value: Callable[[Array, Array, Array], Array]  # the objective, of (S, I, n)

    def amplitudes(self, coefficients: Array) -> Array:
        return coefficients @ self.columns + self.offset

    def powers(self, amplitudes: Array, n: Array) -> tuple[Array, Array]:
        """S and I."""
        power = abs2(amplitudes)
        leaked = power[..., self.num_signal :].sum(axis=-1)
        return power[..., : self.num_signal].sum(axis=-1), leaked + self.noise(n)[1]

    def score(self, amplitudes: Array, n: Array, shape: tuple[Array, Array]) -> Array:
        los, interference = self.powers(amplitudes, n)
        signal = los + self.noise(n)[0] + tiny()
        return shape[0] * jnp.log(signal) - jnp.log(interference) + shape[1] * n

    def shape(self, coefficients: Array) -> tuple[Array, tuple[Array, Array]]:
        """The objective at these reflection coefficients, and (η, ν) there."""
        n = abs2(coefficients).sum()
        los, interference = self.powers(self.amplitudes(coefficients), n)
        value, slopes = jax.value_and_grad(self.value, (0, 1, 2))(los, interference, n)
        unsteered, per_element = jax.jvp(lambda n: self.noise(n)[0], (n,), (jnp.ones_like(n),))
        fall = -slopes[1] * interference
        # Where a clamped objective is zero, only more signal can help.
        eta = jnp.where(fall > tiny(), ratio(slopes[0] * (los + unsteered), fall), 100)
        eta = jnp.clip(eta, 1e-3, 100)
        nu = ratio(slopes[2], fall) - eta * ratio(per_element, los + unsteered)
        return value, (eta, nu)


def _rows(link: Link) -> Array:
    """Rows [los, offset] with the gain folded in, no more of them than there are columns."""
    rows = link.rows()
    if len(rows) <= rows.shape[1]:
        return rows
    values, vectors = jnp.linalg.eigh(rows.conj().T @ rows)
    return scaled(vectors.conj().T, safe_sqrt(values)[:, None])


def surrogate(model: Model, objective: str) -> Surrogate:
    """The stand-in for a model or for samples, whose slots it takes to have equal power."""
    link, antennas = model.signal, model.num_antennas
    signal = _rows(link)
    rows = jnp.concatenate([signal, _rows(model.interferers)])

    def scatter(n: Array) -> Array:
        if not model.gaussian:
            return jnp.zeros_like(n)
        return n * model.estimated.cascaded_scatter + model.estimated.direct_scatter

    floor = model.interferers.direct_scatter.sum() + 1
    per_element = model.interferers.cascaded_scatter.sum()

    def noise(n: Array) -> tuple[Array, Array]:
        return antennas * scatter(n) + terms.uncertainty(
            model.csi, n
        ).error, floor + n * per_element

    def value(los: Array, interference: Array, n: Array) -> Array:
        stats = terms.Statistics(los, scatter(n), interference, terms.uncertainty(model.csi, n))
        return means.expected_value(objective, stats, antennas)

    return Surrogate(rows[:, :-1].T, rows[:, -1], len(signal), noise, value)


def sweep(problem: Surrogate, states: Array, indices: Array, shape: tuple[Array, Array]) -> Array:
    """One pass of coordinate ascent: each element in turn takes its best state."""
    powers = abs2(states)

    def visit(totals: tuple[Array, Array], element: tuple[Array, Array]) -> tuple[tuple, Array]:
        (amplitudes, n), (column, index) = totals, element
        change = states - states[index]
        options = amplitudes[None] + change[:, None] * column[None]
        counts = n + powers - powers[index]
        best = problem.score(options, counts, shape).argmax().astype(index.dtype)
        return (options[best], counts[best]), best

    totals = (problem.amplitudes(states[indices]), powers[indices].sum())
    return lax.scan(visit, totals, (problem.columns, indices))[1]

"""A stand-in for the objective that one element's change updates without a pass over the rest.

Each user's log objective is taken as η·log S − β·log I + ν·n, where S is the mean signal power.
The users lie along every array's last axis, which has length 1 for a single one. The functions
take reflection coefficients c = conj(v).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from irsjax import terms
from irsjax.channels.csi import CsiError
from irsjax.channels.link import Link
from irsjax.channels.protocol import Model
from irsjax.numerics.safe import abs2, product, ratio, safe_sqrt, scaled, tiny
from irsjax.objectives import means

_STEEPEST = 100.0


class Power(NamedTuple):
    """‖amplitudes‖² + Σₙ scatterₙ|cₙ|² + floor: a link's power, if its scatter is white."""

    los: Array  # (N, R, U), or (N, R, 1) where the users share it
    outgoing: Array | None  # (N, Q, U)
    gain: Array  # (R, U), of the amplitude
    offset: Array  # (1, R, U)
    scatter: Array  # (N, U)
    floor: Array  # (U,)

    def amplitudes(self, c: Array) -> Array:
        """Of shape (Q, R, U)."""
        if self.outgoing is None:
            sums = product("n,nru->ru", c, self.los)[None]
        else:
            sums = product("nqu,nr->qru", self.outgoing, self.los[..., 0] * c[:, None])
        return scaled(sums, self.gain[None]) + self.offset

    def unsteered(self, c: Array) -> Array:
        return product("n,nu->u", abs2(c), self.scatter) + self.floor

    def column(self, element: Array) -> Array:
        """What one element adds to the amplitudes."""
        column = scaled(self.los[element], self.gain)[None]
        return column if self.outgoing is None else column * self.outgoing[element][:, None]

    @property
    def grain(self) -> Array:
        """The steered power of one element alone, on average."""
        alone = (abs2(self.los) * self.gain[None] ** 2).sum(axis=1)
        return (alone * (1 if self.outgoing is None else abs2(self.outgoing).sum(axis=1))).mean(0)

    @property
    def rank(self) -> int:
        return len(self.gain) * (1 if self.outgoing is None else self.outgoing.shape[1])


class Totals(NamedTuple):
    """What each user receives."""

    steered: Array  # the part of S that is in its amplitudes
    signal: Array
    interference: Array
    n: Array


class Slopes(NamedTuple):
    """Each user's objective at some pattern, and its logarithm's slopes there."""

    value: Array
    totals: Totals
    eta: Array
    beta: Array
    nu: Array

    def rise(self, end: Totals) -> Array:
        """How much higher each user's log objective is at other totals, by the stand-in."""
        signal = jnp.log(ratio(end.signal + tiny(), self.totals.signal + tiny()))
        interference = jnp.log(ratio(end.interference, self.totals.interference))
        return self.eta * signal - self.beta * interference + self.nu * (end.n - self.totals.n)


class StandIn(NamedTuple):
    """The powers that a model's users receive."""

    signal: Power  # S, with the estimate's error
    interference: Power  # I
    counted: Array  # (N, U): what each |cₙ|² adds to n
    csi: CsiError
    num_antennas: int
    white: bool  # whether the powers are exact

    def totals(self, c: Array) -> Totals:
        steered, leaked = (abs2(power.amplitudes(c)).sum(axis=(0, 1)) for power in self[:2])
        signal = steered + self.signal.unsteered(c)
        n = product("n,nu->u", abs2(c), self.counted)
        return Totals(steered, signal, leaked + self.interference.unsteered(c), n)

    def slopes(self, objective: str, c: Array) -> Slopes:
        """Those of `er` on any model, and of the other built-in objectives on a Gaussian one."""
        steered, signal, interference, n = totals = self.totals(c)
        if objective == "er":
            one = jnp.ones_like(n)
            return Slopes(ratio(signal, interference), totals, one, one, 0 * one)
        rest = self.signal.unsteered(c)
        per_n = ratio(rest - self.signal.floor, n)

        def value(los: Array, interference: Array, more: Array, fixed: tuple) -> Array:
            csi, n, rest, per_n = fixed
            u = terms.uncertainty(csi, n + more)
            scatter = jnp.maximum(rest + more * per_n - u.error, 0) / self.num_antennas
            stats = terms.Statistics(los, scatter, interference, u)
            return means.expected_value(objective, stats, self.num_antennas)

        found, (by_los, by_interference, by_n) = jax.vmap(jax.value_and_grad(value, (0, 1, 2)))(
            steered, interference, 0 * n, (self.csi, n, rest, per_n)
        )
        # Where a clamped objective is zero, only more signal can help.
        alive = found > tiny()
        eta = jnp.clip(jnp.where(alive, ratio(by_los * signal, found), _STEEPEST), 0, _STEEPEST)
        beta = jnp.where(alive, ratio(-by_interference * interference, found), 1)
        return Slopes(found, totals, eta, beta, ratio(by_n, found) - eta * ratio(per_n, signal))


def stand_in(model: Any) -> StandIn:
    """The stand-in of any model. It leaves out the correlation of the elements' scatter."""
    size, antennas = model.num_elements, model.num_antennas

    def of(one: Model) -> tuple:
        own, others, csi = one.estimated, one.interferers, one.csi
        counted = jnp.ones(size) if own.profile is None else own.profile.diagonal()
        scatter = counted * (antennas * own.cascaded_scatter + csi.cascaded)
        signal = _power(own, scatter, antennas * own.direct_scatter + csi.direct)
        spread = jnp.ones((1, size)) if others.profile is None else others.profile.diagonal()
        scatter = (spread * others.cascaded_scatter[:, None]).sum(axis=0)
        return signal, _power(others, scatter, others.direct_scatter.sum() + 1), counted, csi

    def own_part(one: Model) -> tuple:
        *powers, counted, csi = of(one)
        return *(p if p.outgoing is None else p._replace(los=None) for p in powers), counted, csi

    *powers, counted, csi = jax.tree.map(
        lambda x: jnp.moveaxis(x, 0, -1) if model.user_shape else x[..., None], model.map(own_part)
    )
    # Users who differ in `outgoing` share the first one's `los`.
    first = model.user(0) if model.user_shape else model
    links = first.estimated, first.interferers
    signal, interference = (
        p if p.outgoing is None else p._replace(los=link.los.reshape(-1, size).T[..., None])
        for p, link in zip(powers, links, strict=True)
    )
    return StandIn(signal, interference, counted, csi, antennas, all(x.white for x in links))


def _power(link: Link, scatter: Array, floor: Array) -> Power:
    """One user's `Power`, with no more rows than it needs."""
    size = link.los.shape[-1]
    if link.outgoing is not None:
        gain = jnp.broadcast_to(safe_sqrt(link.los_gain)[..., None], link.los.shape[:-1]).ravel()
        offset = jnp.zeros_like(gain) if link.offset is None else link.offset.ravel() * gain
        los = link.los.reshape(-1, size)
        return Power(los.T, link.outgoing.T, gain, offset[None], scatter, floor)
    rows = link.rows()
    if len(rows) > size + 1:
        values, vectors = jnp.linalg.eigh(product("rn,rm->nm", rows.conj(), rows))
        rows = scaled(vectors.conj().T, safe_sqrt(values)[:, None])
    return Power(rows[:, :-1].T, None, jnp.ones(len(rows)), rows[None, :, -1], scatter, floor)


class Pool(NamedTuple):
    """The logarithm of a power mean of the users' objectives, from their own logarithms."""

    shares: Array
    order: Any  # 1 for their mean, far below 0 for the worst, and None for their geometric mean

    @property
    def takes_least(self) -> bool:
        return self.order is not None and self.order < 0

    def levels(self, values: Array) -> Array:
        """The logarithms. An objective of one's own may be negative, and keeps its order."""
        if self.takes_least:
            least = jnp.where(self.shares > 0, values, values.max()).min()
            values = values + 2 * jnp.maximum(-least, 0)
        return jnp.log(jnp.abs(values) + tiny())

    def weights(self, levels: Array) -> Array:
        """The slope in each user's level."""
        return jax.grad(self.__call__)(levels)

    def __call__(self, levels: Array) -> Array:
        if self.order is None:
            return product("...u,u->...", levels, self.shares)
        weighed = self.order * levels + jnp.broadcast_to(jnp.log(self.shares), levels.shape)
        return jax.nn.logsumexp(weighed, axis=-1) / self.order


class Guide(NamedTuple):
    """The stand-in's terms around one pattern."""

    centre: Array  # (N,): its c
    levels: Array  # (U,): the users' log objectives
    slopes: Slopes
    pull: Array  # (N,): the score gains Re(pullₙ·cₙ)


# Of the carried levels, the element, its present c, the (L,) that it might take, and the (L, U)
# logs of each power's growth: the options' scores (L,), and the levels after each.
Judge = Callable[[Array, Array, Array, Array, Array, Array], tuple[Array, Array]]


def sweep(
    powers: tuple[Power, Power],
    states: Array,
    indices: Array,
    judge: Judge,
    levels: Array,
    options: Array | None = None,
) -> Array:
    """One pass of coordinate ascent: each element in turn takes the state that `judge` likes best.

    Row k of `options` holds the states to try from state k. The default is all of them.
    """

    def visit(carried: tuple, element: tuple[Array, Array]) -> tuple[tuple, Array]:
        (sums, rests, levels), (n, index) = carried, element
        old, new = states[index], states if options is None else states[options[index]]
        change, gained = new - old, abs2(new) - abs2(old)
        columns = [power.column(n) for power in powers]
        grown = [gained[:, None] * power.scatter[n][None] for power in powers]
        up, down = (
            _log_growth(change, *parts) for parts in zip(sums, columns, rests, grown, strict=True)
        )
        scores, levels = judge(levels, n, old, new, up, down)
        best = scores.argmax()
        sums = [total + change[best] * column for total, column in zip(sums, columns, strict=True)]
        rests = [rest + more[best] for rest, more in zip(rests, grown, strict=True)]
        chosen = best if options is None else options[index, best]
        return (sums, rests, levels[best]), chosen.astype(index.dtype)

    c = states[indices]
    sums, rests = [p.amplitudes(c) for p in powers], [p.unsteered(c) + tiny() for p in powers]
    return lax.scan(visit, (sums, rests, levels), (jnp.arange(len(c)), indices))[1]


def climb(
    problem: StandIn,
    pool: Pool,
    guide: Guide,
    states: Array,
    indices: Array,
    cushion: Array,
    inertia: Array,
) -> Array:
    """One `sweep` on the stand-in.

    `cushion` is added to I, which widens its nulls. The score loses `inertia` times the squared
    distance from the guide's centre.
    """
    *_, eta, beta, nu = guide.slopes

    def judge(levels: Array, n: Array, old: Array, new: Array, up: Array, down: Array) -> tuple:
        after = levels[None] + eta[None] * up - beta[None] * down
        after += (abs2(new) - abs2(old))[:, None] * (nu * problem.counted[n])[None]
        own = (guide.pull[n] * (new - old)).real - inertia * abs2(new - guide.centre[n])
        return pool(after) + own, jnp.zeros_like(after) if pool.order is None else after

    levels = jnp.zeros_like(guide.levels)
    if pool.order is not None:
        levels = guide.levels + guide.slopes.rise(problem.totals(states[indices]))
        levels -= pool(levels)
    cushioned = problem.interference._replace(floor=problem.interference.floor + cushion)
    return sweep((problem.signal, cushioned), states, indices, judge, levels)


def _log_growth(change: Array, sums: Array, column: Array, rest: Array, grown: Array) -> Array:
    """The log of a power after each change, over the power now: (states, U)."""
    power, norm, cross = (
        x.sum(axis=(0, 1)) for x in (abs2(sums), abs2(column), sums.conj() * column)
    )
    more = 2 * (change[:, None] * cross[None]).real + abs2(change)[:, None] * norm[None]
    share = (jnp.maximum(more, -power[None]) + grown) / (power + rest)[None]
    return jnp.log1p(jnp.maximum(share, -1 + 1e-7))

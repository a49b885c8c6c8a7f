"""A proxy for the objective that coordinate ascent can maximise.

Each model's log objective is taken as η·log S − β·log I + ν·n, where S is the mean signal power.
The models, "users" here, lie along every array's last axis, which has length 1 for a single one.
The functions take reflection coefficients c = conj(v).
"""

import math
from operator import attrgetter
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from irsjax import terms
from irsjax.channels.csi import CsiError
from irsjax.channels.ensemble import Ensemble
from irsjax.channels.link import Link
from irsjax.channels.model import Model
from irsjax.numerics.safe import abs2, product, ratio, safe_sqrt, scaled, tiny
from irsjax.objectives import means
from irsjax.proofs.mixture import gather
from irsjax.solvers.coordinates import Power, sweep, weighted_power
from irsjax.surface.cell import Cell

_STEEPEST = 100.0  # the most η. That of a clamped objective has no limit near its threshold.


class Totals(NamedTuple):
    """What each user receives."""

    steered: Array  # the part of S that is in its amplitudes
    signal: Array
    interference: Array
    n: Array


class Gradients(NamedTuple):
    """Each user's objective at some pattern, and its logarithm's gradients there."""

    value: Array
    totals: Totals
    eta: Array
    beta: Array
    nu: Array

    def improvement(self, end: Totals) -> Array:
        """How much higher each user's log objective is at other totals, by the proxy."""
        signal = jnp.log(ratio(end.signal + tiny(), self.totals.signal + tiny()))
        interference = jnp.log(ratio(end.interference, self.totals.interference))
        return self.eta * signal - self.beta * interference + self.nu * (end.n - self.totals.n)


class Proxy(NamedTuple):
    """The powers that a model's users receive."""

    signal: Power  # S, with the estimate's error
    interference: Power  # I
    counted: Array  # (N, U): what each |cₙ|² adds to n
    csi: CsiError
    num_antennas: int
    white: bool  # whether the powers are exact
    cell: Cell | None = None
    drift: Array | None = None  # (U, L): the cell's, in each model's sub-band

    @classmethod
    def of(cls, ensemble: Ensemble) -> Self:
        """The proxy of any ensemble. It leaves out the correlation of the elements' scatter."""
        size, antennas, axes = ensemble.num_elements, ensemble.num_antennas, ensemble.model_shape
        factored = _share_the_bs_side(ensemble)

        def own_part(one: Model, _: None) -> tuple:
            own, others, csi = one.estimated, one.interferers, one.csi
            counted = jnp.ones(size) if own.profile is None else own.profile.diagonal()
            scatter = counted * (antennas * own.cascaded_scatter + csi.cascaded)
            signal = _power(own, scatter, antennas * own.direct_scatter + csi.direct, factored)
            spread = jnp.ones((1, size)) if others.profile is None else others.profile.diagonal()
            scatter = (spread * others.cascaded_scatter[:, None]).sum(axis=0)
            interference = _power(others, scatter, others.direct_scatter.sum() + 1, factored)
            return signal, interference, counted, csi

        def to_last(x: Array) -> Array:
            return jnp.moveaxis(lax.collapse(x, 0, len(ensemble.user_shape) + 1), 0, -1)

        *powers, counted, csi = jax.tree.map(to_last, ensemble.map(own_part))
        first = ensemble.first()
        links = first.estimated, first.interferers
        signal, interference = (
            p if p.outgoing is None else p._replace(los=link.los.reshape(-1, size).T[..., None])
            for p, link in zip(powers, links, strict=True)
        )
        white, cell = all(x.white for x in links), ensemble.cell
        drift = None
        if cell:
            drift = ensemble.map_users(attrgetter("drift")).reshape(math.prod(axes), -1)
        return cls(signal, interference, counted, csi, antennas, white, cell, drift)

    @property
    def live(self) -> Array:
        """How many of the elements anyone hears. Padding is not among them."""
        heard = jnp.add(*(power.alone + power.scatter for power in self[:2]))
        return jnp.maximum((heard > 0).any(axis=-1).sum(dtype=self.counted.dtype), 1)

    def grain(self, power: Power) -> Array:
        """The steered power of one of those alone, on average."""
        return power.alone.sum(axis=0) / self.live

    def seen(self, c: Array) -> Array | None:
        """With a cell, c in each model's sub-band, (len(c), U)."""
        if (cell := self.cell) is None:
            return None
        return jax.vmap(lambda drift: cell.moved(c.conj(), drift, False))(self.drift).T.conj()

    def totals(self, c: Array) -> Totals:
        c = c if (seen := self.seen(c)) is None else seen
        steered, leaked = (abs2(power.amplitudes(c)).sum(axis=(0, 1)) for power in self[:2])
        signal = steered + self.signal.unsteered(c)
        n = weighted_power(c, self.counted)
        return Totals(steered, signal, leaked + self.interference.unsteered(c), n)

    def gradients(self, objective: str, c: Array) -> Gradients:
        """Those of `er` on any model, and of the other built-in objectives on a Gaussian one."""
        steered, signal, interference, n = totals = self.totals(c)
        if objective == "er":
            one = jnp.ones_like(n)
            return Gradients(ratio(signal, interference), totals, one, one, 0 * one)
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
        return Gradients(found, totals, eta, beta, ratio(by_n, found) - eta * ratio(per_n, signal))


def _share_the_bs_side(ensemble: Ensemble) -> bool:
    """Whether one `los` serves every model, so that they differ only in `outgoing`."""
    if math.prod(ensemble.model_shape) == 1:
        return True
    if ensemble.axes.subbands:
        return False
    return all(
        gather(ensemble, attrgetter(name)).axes != 0 for name in ("estimated", "interferers")
    )


def _power(link: Link, scatter: Array, floor: Array, factored: bool) -> Power:
    """One user's `Power`, with no more rows than it needs. A `factored` one awaits its `los`."""
    size = link.los.shape[-1]
    if factored and link.outgoing is not None:
        gain = jnp.broadcast_to(safe_sqrt(link.los_gain)[..., None], link.los.shape[:-1]).ravel()
        offset = jnp.zeros_like(gain) if link.offset is None else link.offset.ravel() * gain
        return Power(jnp.zeros(0), link.outgoing.T, gain, offset[None], scatter, floor)
    rows = link.rows()
    if len(rows) > size + 1:
        values, vectors = jnp.linalg.eigh(product("rn,rm->nm", rows.conj(), rows))
        rows = scaled(vectors.conj().T, safe_sqrt(values)[:, None])
    return Power(rows[:, :-1].T, None, jnp.ones(len(rows)), rows[None, :, -1], scatter, floor)


class Pool(NamedTuple):
    """The logarithm of a power mean of the users' objectives, from their own logarithms."""

    shares: Array
    # 1 for their mean, far below 0 for the worst, and None for their geometric mean.
    order: Array | float | None

    @property
    def takes_least(self) -> bool:
        return self.order is not None and bool(self.order < 0)

    def levels(self, values: Array) -> Array:
        """The logarithms. An objective of one's own may be negative, and keeps its order."""
        if self.takes_least:
            least = jnp.where(self.shares > 0, values, values.max()).min()
            values = values + 2 * jnp.maximum(-least, 0)
        return jnp.log(jnp.abs(values) + tiny())

    def weights(self, levels: Array) -> Array:
        """The gradient in each user's level."""
        return jax.grad(self.__call__)(levels)

    def __call__(self, levels: Array) -> Array:
        if self.order is None:
            return product("...u,u->...", levels, self.shares)
        weighed = self.order * levels + jnp.broadcast_to(jnp.log(self.shares), levels.shape)
        return jax.nn.logsumexp(weighed, axis=-1) / self.order


class Guide(NamedTuple):
    """The proxy's terms around one pattern."""

    centre: Array  # (N,): its c
    levels: Array  # (U,): the users' log objectives
    gradients: Gradients
    pull: Array  # (N,): the score gains Re(pullₙ·cₙ)


def improve(
    proxy: Proxy,
    pool: Pool,
    guide: Guide,
    states: Array,
    indices: Array,
    cushion: Array,
    inertia: Array,
) -> Array:
    """One `sweep` on the proxy.

    `cushion` is added to I, which widens its nulls. The score loses `inertia` times the squared
    distance from the guide's centre.
    """
    *_, eta, beta, nu = guide.gradients

    def judge(levels: Array, n: Array, old: Array, new: Array, up: Array, down: Array) -> tuple:
        after = levels[None] + eta[None] * up - beta[None] * down
        after += (abs2(new) - abs2(old))[:, None] * (nu * proxy.counted[n])[None]
        own = (guide.pull[n] * (new - old)).real - inertia * abs2(new - guide.centre[n])
        return pool(after) + own, jnp.zeros_like(after) if pool.order is None else after

    levels = jnp.zeros_like(guide.levels)
    if pool.order is not None:
        levels = guide.levels + guide.gradients.improvement(proxy.totals(states[indices]))
        levels -= pool(levels)
    cushioned = proxy.interference._replace(floor=proxy.interference.floor + cushion)
    return sweep((proxy.signal, cushioned), states, indices, judge, levels, seen=proxy.seen(states))

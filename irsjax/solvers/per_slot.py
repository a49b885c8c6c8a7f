"""Phases designed anew for each slot's estimate.

One user's objective is that slot's (‖ê‖² + d)/I, and several users' is their weighted sum rate. The
BS knows the interferers only by their statistics, as it does for slow phases.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax import terms
from irsjax.channels.ensemble import Ensemble, with_fixed_norm
from irsjax.channels.matrices import Channel
from irsjax.channels.model import Model
from irsjax.numerics import draws
from irsjax.numerics.ascent import ascend, where
from irsjax.numerics.records import Record
from irsjax.numerics.safe import (
    abs2,
    complex_dtype,
    delayed,
    phasor,
    product,
    ratio,
    safe_sqrt,
    scaled,
    tiny,
    unit,
)
from irsjax.objectives import means
from irsjax.objectives.together import sum_rate
from irsjax.objectives.wmmse import ITERATIONS, user_rates, wmmse
from irsjax.solvers.coordinates import Power, sweep
from irsjax.surface.elements import Elements

_WARM_ITERATIONS = 2  # of WMMSE, which follow the phases through one small step


class Candidate(NamedTuple):
    """Phases and what goes with them, along a leading axis."""

    v: Array
    beamformers: Array | None  # (..., U, M); None stands for the matched one
    score: Array  # the logarithm of the objective


class Slots(Record):
    """One user's estimated channels in the model's units. Phases are (S·K, N): K for each slot."""

    users: Ensemble
    channel: Channel  # (S, N, U, M) and (S, U, M)

    # K, of which the slow phases are one; the most steps from each; and the ascents in a row.
    # Steps are cheap here, and a narrow interference null takes many.
    starts: ClassVar[int] = 3
    steps: ClassVar[int] = 200
    rounds: ClassVar[int] = 1

    @property
    def weights(self) -> Array:
        return self.users.probabilities()

    def rows(self, v: Array) -> Array:
        """The effective channels, (S·K, U, M)."""
        cascaded, direct = self.channel
        rows = product("skn,snum->skum", v.conj().reshape(len(direct), -1, v.shape[-1]), cascaded)
        return (rows + direct[:, None]).reshape(-1, *direct.shape[1:])

    def noise(self, v: Array) -> tuple[Array, Array]:
        """I and d, each (S·K, U)."""

        def one(model: Model, v: Array) -> tuple[Array, Array]:
            return terms.interference(model.interferers, v), terms.uncertainty_of(model, v).error

        return jax.vmap(lambda v: self.users.map_users(lambda user: one(user.models, v)))(v)

    def choice(self, v: Array, initial: Array | None = None) -> Candidate:
        """These phases with their beamformers, found afresh or from those of phases nearby."""
        interference, error = self.noise(v)
        power = abs2(self.rows(v)).sum(axis=-1) + error + tiny()
        return Candidate(v, None, jnp.log(power / interference + tiny())[:, 0])

    def best(self, found: Candidate) -> Candidate:
        """Each slot's best of its K choices."""
        scores = found.score.reshape(len(self.channel.direct), -1)
        winners = scores.argmax(axis=1) + scores.shape[1] * np.arange(len(scores))
        return jax.tree.map(lambda x: x[winners], found)

    def rates(self, error: Channel, v: Array, beamformers: Array | None) -> Array:
        """What the true channels carry, (S·K, U)."""
        x, excess = means.beamformed(self.rows(v), self.replace(channel=error).rows(v))
        return terms.rate(jnp.maximum(x + excess, 0), self.noise(v)[0])

    def targets(self) -> Channel:
        """For each start the channel to align to, (S, K, N, M) and (S, K, M). K may be 1."""
        return Channel(self.channel.cascaded.swapaxes(1, 2), self.channel.direct)

    def powers(
        self, rows: Array, beamformers: Array | None, error: Power, interference: Power
    ) -> tuple[Power, Power]:
        """Two powers whose ratio each user wants high, for one slot's [Ĝ; ĥᴴ], (N + 1, U, M)."""
        return Power.of(rows.swapaxes(1, 2), error.scatter, error.floor), interference


class SharedSlots(Slots):
    """Those of several users at once, whose beamformers come from WMMSE."""

    # Steps are dear, and the local maxima many. A second ascent may take back a dropped user.
    starts, steps, rounds = 5, 50, 2

    def choice(self, v: Array, initial: Array | None = None) -> Candidate:
        noise, error = self.noise(v)
        rows, errors = scaled(self.rows(v), lax.rsqrt(noise)[..., None]), error / noise
        weights, steps = self.weights, ITERATIONS if initial is None else _WARM_ITERATIONS
        w = wmmse(rows, weights, steps, initial, errors)
        total = sum_rate(user_rates(rows, w, errors), weights / weights.max())
        return Candidate(v, w, jnp.log(total + tiny()))

    def rates(self, error: Channel, v: Array, beamformers: Array | None) -> Array:
        assert beamformers is not None
        rows = self.rows(v) + self.replace(channel=error).rows(v)
        return user_rates(scaled(rows, lax.rsqrt(self.noise(v)[0])[..., None]), beamformers)

    def targets(self) -> Channel:
        """Those of the most promising users. The slow phases will replace the first start."""
        cascaded, direct = self.channel
        most = safe_sqrt(abs2(cascaded).sum(axis=-1)).sum(axis=1) + safe_sqrt(abs2(direct).sum(-1))
        noise = jnp.add(*self.noise(jnp.ones_like(cascaded[:1, :, 0, 0])))
        order = jnp.argsort(-self.weights[None] * jnp.log1p(most**2 / noise), axis=1)
        picked = order[:, (np.arange(self.starts) - 1) % len(self.weights)]
        cascaded = jnp.take_along_axis(cascaded.swapaxes(1, 2), picked[:, :, None, None], axis=1)
        return Channel(cascaded, jnp.take_along_axis(direct, picked[:, :, None], axis=1))

    def powers(
        self, rows: Array, beamformers: Array | None, error: Power, interference: Power
    ) -> tuple[Power, Power]:
        """All that a user hears, and all but its own stream: its rate is the log of their ratio."""
        assert beamformers is not None
        leaks = jnp.concatenate([interference.los, interference.offset])
        heard = jnp.concatenate([product("num,sm->nsu", rows, beamformers), leaks], axis=1)
        own = np.eye(heard.shape[1], heard.shape[2], dtype=bool)[None]

        def power(heard: Array, sent: Array | float) -> Power:
            scatter = interference.scatter + sent * error.scatter
            return Power.of(heard, scatter, interference.floor + sent * error.floor)

        others = jnp.maximum(1 - abs2(beamformers).sum(axis=-1), 0)
        return power(heard, 1.0), power(jnp.where(own, 0, heard), others)


def slots_for(count: int) -> type[Slots]:
    """The slots of so many users at once. One user's best beamformer has a closed form."""
    return Slots if count == 1 else SharedSlots


_TOLERANCE = 3e-4  # in the mean log objective: 0.001 dB, far below the slots' sampling error
_ALTERNATIONS = 4  # between phases and beamformer, for a start that the ascent will finish
# Rounding leaves an element within a state or two of its best, which a few sweeps reach.
_NEIGHBOURS, _SWEEPS = 4, 4
# Common turns before rounding, in steps between states. The slow phases replace the first.
_TURNS = np.array([0.5, 0, 0.25, -0.25])


def slot_phases(
    key: Array, slots: Slots, elements: Elements, slow: Array | None
) -> tuple[Candidate, Array | None]:
    """Each slot's best choice, and the beamformers that go with the slow phases.

    The elements must allow `slow`, (N,). It is one of the starts, so no slot's score is below its.
    """
    smooth = elements if elements.states is None else elements.relaxed
    relaxed = slots if smooth.moduli.lossy else slots.replace(users=with_fixed_norm(slots.users))

    def with_slow(starts: Array) -> Array:
        starts = starts if slow is None else starts.at[:, 0].set(slow)
        return starts.reshape(-1, starts.shape[-1])

    def score(angles: Array, last: Array | None) -> tuple[Array, Array | None]:
        found = relaxed.choice(smooth.softened(_phasor(angles)), last)
        return found.score, found.beamformers

    def maximise(start: Candidate) -> Candidate:
        angles = jnp.angle(start.v)
        angles, value, w = ascend(score, angles, start.beamformers, slots.steps, _TOLERANCE)
        return Candidate(smooth.softened(phasor(angles)), w, value)

    starts = smooth.nearest(with_slow(aligned_starts(key, relaxed)))
    best, first = _rounds(relaxed, starts, maximise, slots.rounds)
    if elements.states is None:
        return best, first
    # Turning all the phases together changes which states are nearest.
    states = jnp.asarray(elements.states, complex_dtype())
    turns = np.exp(2j * np.pi / len(states) * _TURNS).astype(states.dtype)
    turned = best.v[:, None] * turns[None, :, None]
    starts = states[(turned[..., None] * states[None, None, None]).real.argmax(axis=-1)].conj()

    def step(start: Candidate) -> Candidate:
        return slots.choice(_swept(slots, states, start), start.beamformers)

    return _rounds(slots, with_slow(starts), step, _SWEEPS)


def _rounds(
    slots: Slots, v: Array, improve: Callable[[Candidate], Candidate], rounds: int
) -> tuple[Candidate, Array | None]:
    """Each round finds the beamformers afresh, since WMMSE never takes a dropped user back."""

    def better(new: Candidate, old: Candidate) -> Candidate:
        return where(new.score > old.score, new, old)

    def one(best: Candidate, _: None) -> tuple[Candidate, Array | None]:
        fresh = slots.choice(best.v)
        best = better(fresh, best)
        return better(improve(best), best), fresh.beamformers

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(slots.choice, v))
    ends, fresh = lax.scan(
        one, Candidate(v, blank.beamformers, blank.score - jnp.inf), length=rounds
    )
    starts = len(v) // len(slots.channel.direct)
    return slots.best(ends), None if fresh is None else fresh[0, ::starts]


def aligned_starts(key: Array, slots: Slots) -> Array:
    """(S, K, N): phases aligned to each start's target, from random beamformers."""
    cascaded, direct = slots.targets()

    def alternate(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        w = _normalised(state[1])
        v = unit(_normalised(product("sknm,skm->skn", cascaded, w)))
        v *= unit(_normalised((direct * w).sum(axis=-1, keepdims=True))).conj()
        return v, (product("skn,sknm->skm", v.conj(), cascaded) + direct).conj()

    w = draws.complex_normal(key, 0, (len(direct), slots.starts, direct.shape[-1]))
    v = jnp.zeros((*w.shape[:2], cascaded.shape[2]), w.dtype)
    return lax.fori_loop(0, _ALTERNATIONS, alternate, (v, w))[0]


def _swept(slots: Slots, states: Array, start: Candidate) -> Array:
    """The phases after one `sweep` over the states nearest to each element's own.

    The beamformers of users served together stay as they are. The scatter and the estimation
    error are taken to follow ‖v‖², so the caller must score the result.
    """
    leaks = slots.users.map_users(lambda user: user.models.interferers.rows()).T
    off_interference, off_error = (part[0] for part in slots.noise(jnp.zeros_like(start.v[:1])))
    floor = jnp.maximum(off_interference - abs2(leaks[-1]).sum(axis=0), 1)
    near = jnp.argsort(abs2(states[:, None] - states[None]), axis=1)[:, : _NEIGHBOURS + 1]

    def judge(levels: Array, n: Array, old: Array, new: Array, up: Array, down: Array) -> tuple:
        return ((up - down) * slots.weights[None]).sum(axis=1), jnp.zeros((len(new), 0))

    def one(rows: Array, v: Array, w: Array | None, interference: Array, error: Array) -> Array:
        c, n = v.conj(), abs2(v).sum()
        leaked = abs2(product("n,nru->ru", jnp.append(c, 1), leaks)).sum(axis=0)
        scatter = ratio(jnp.maximum(interference - leaked - floor, 0), n)
        unknown = Power.of(leaks[:, :0], ratio(error - off_error, n), off_error)
        powers = slots.powers(rows, w, unknown, Power.of(leaks, scatter, floor))
        indices = abs2(c[:, None] - states[None]).argmin(axis=1)
        return states[sweep(powers, states, indices, judge, jnp.zeros(0), near)].conj()

    rows = jnp.concatenate([slots.channel.cascaded, slots.channel.direct[:, None]], axis=1)
    each = (start.v, start.beamformers, *slots.noise(start.v))
    each = jax.tree.map(lambda x: x.reshape(len(rows), -1, *x.shape[1:]), each)
    return jax.vmap(jax.vmap(one, (None, 0, 0, 0, 0)))(rows, *each).reshape(start.v.shape)


@jax.custom_jvp
def _phasor(angles: Array) -> Array:
    """`phasor` without sines, which XLA would work out again for each use."""
    return delayed(angles * (-0.5 / np.pi))


@_phasor.defjvp
def _phasor_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    v = _phasor(*primals)
    return v, lax.complex(-v.imag * tangents[0], v.real * tangents[0])


def _normalised(z: Array) -> Array:
    return scaled(z, ratio(1.0, (abs(z.real) + abs(z.imag)).max(axis=-1, keepdims=True)))

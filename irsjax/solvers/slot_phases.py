"""Phases designed anew for each slot's estimate, for one user or for several served at once.

One user's phases maximise that slot's (‖ê‖² + d)/I, and several users' their weighted sum rate.
The BS knows the interferers only by their statistics, as it does for slow phases.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax import terms
from irsjax.channels.matrices import Channel
from irsjax.channels.users import Users
from irsjax.numerics import draws
from irsjax.numerics.ascent import ascend, where
from irsjax.numerics.safe import (
    abs2,
    complex_dtype,
    phasor,
    product,
    ratio,
    safe_sqrt,
    scaled,
    tiny,
    unit,
)
from irsjax.objectives.together import sum_rate
from irsjax.objectives.wmmse import user_rates, wmmse
from irsjax.solvers.slot_states import improve_states
from irsjax.surface.hardware import Hardware

# One user's steps are cheap, and a narrow interference null takes many.
_STEPS_ALONE, _STEPS_TOGETHER = 200, 50
_TOLERANCE = 3e-4
_WARM_ITERATIONS = 2


class Choice(NamedTuple):
    """Phases and what goes with them, along a leading axis."""

    v: Array
    beamformers: Array | None  # (..., U, M); one user's is the matched one
    score: Array


class Slots(NamedTuple):
    """Estimated channels in the model's units. Phases come as (S·K, N): K for each slot."""

    users: Users
    channel: Channel  # (S, N, U, M) and (S, U, M)
    ideal: bool

    def rows(self, v: Array) -> Array:
        cascaded, direct = self.channel
        rows = product("skn,snum->skum", v.conj().reshape(len(direct), -1, v.shape[-1]), cascaded)
        return (rows + direct[:, None]).reshape(-1, *direct.shape[1:])

    def noise(self, v: Array) -> tuple[Array, Array]:
        """I and d, each (S·K, U)."""

        def one(model: Any, v: Array) -> tuple[Array, Array]:
            error = terms.uncertainty(model.csi, model.reflected(v)).error
            return terms.interference(model.interferers, v), error

        return jax.vmap(lambda v: self.users.map(lambda model: one(model, v)))(v)

    def choice(self, v: Array, initial: Array | None = None) -> Choice:
        """These phases with their beamformers, found afresh or from those of phases nearby."""
        rows, (interference, error) = self.rows(v), self.noise(v)
        if self.users.num_users == 1:
            power = abs2(rows).sum(axis=-1) + error + tiny()
            return Choice(v, None, jnp.log(power / interference + tiny())[:, 0])
        rows, weights = scaled(rows, lax.rsqrt(interference + error)[..., None]), self.users.weights
        w = (
            wmmse(rows, weights)
            if initial is None
            else wmmse(rows, weights, _WARM_ITERATIONS, initial)
        )
        return Choice(
            v, w, jnp.log(sum_rate(user_rates(rows, w), weights / weights.max()) + tiny())
        )


def num_starts(num_users: int) -> int:
    """The starts for each slot, of which the slow phases are one."""
    return 3 if num_users == 1 else 5


def realisable(v: Array, hardware: Hardware | None) -> Array:
    """The nearest phases that the elements allow. A design for them stays as it is."""
    if hardware is None or hardware.coefficients is None:
        return _lossy(unit(v), hardware)
    states = _states(hardware)
    return states[abs2(v[:, None] - states[None]).argmin(axis=1)]


def slot_phases(
    key: Array, users: Users, channel: Channel, hardware: Hardware | None, slow: Array | None
) -> tuple[Choice, Array | None]:
    """Each slot's best choice, and the beamformers that go with the slow phases.

    `slow` must be `realisable`. It is one of the starts, so no slot's score is below its.
    """
    count = len(channel.direct)
    discrete = hardware is not None and hardware.coefficients is not None
    smooth = None if discrete else hardware
    slots = Slots(users, channel, ideal=smooth is None)

    def with_slow(starts: Array) -> Array:
        starts = starts if slow is None else starts.at[:, 0].set(slow)
        return starts.reshape(-1, starts.shape[-1])

    def climb(start: Choice) -> Choice:
        def score(angles: Array, last: Any) -> tuple[Array, Any]:
            found = slots.choice(_lossy(_phasor(angles), smooth), last)
            return found.score, found.beamformers

        steps = _STEPS_ALONE if users.num_users == 1 else _STEPS_TOGETHER
        angles, value, w = ascend(score, jnp.angle(start.v), start.beamformers, steps, _TOLERANCE)
        return Choice(_lossy(phasor(angles), smooth), w, value)

    starts = with_slow(_lossy(_aligned(key, slots), smooth))
    best, first = _rounds(
        slots, unit(starts) if discrete else starts, climb, count, min(users.num_users, 2)
    )
    if not discrete:
        return best, first
    # Turning all the phases together changes which states are nearest.
    states, slots = _states(hardware), slots._replace(ideal=False)
    turns = np.exp(2j * np.pi / len(states) * np.array([0.5, 0, 0.25, -0.25])).astype(states.dtype)
    turned = best.v[:, None] * turns[None, :, None]
    starts = states[(turned[..., None] * states.conj()[None, None, None]).real.argmax(axis=-1)]

    def step(start: Choice) -> Choice:
        return slots.choice(
            improve_states(slots, states, start.v, start.beamformers), start.beamformers
        )

    return _rounds(slots, with_slow(starts), step, count, rounds=4)


def _rounds(
    slots: Slots, v: Array, improve: Callable[[Choice], Choice], count: int, rounds: int
) -> tuple[Choice, Array | None]:
    """Each round finds the beamformers afresh, since WMMSE never takes a dropped user back."""

    def better(new: Choice, old: Choice) -> Choice:
        return where(new.score > old.score, new, old)

    def one(best: Choice, _: None) -> tuple[Choice, Array | None]:
        fresh = slots.choice(best.v)
        best = better(fresh, best)
        return better(improve(best), best), fresh.beamformers

    shape = (len(v), *slots.channel.direct.shape[1:])
    w = None if slots.users.num_users == 1 else jnp.zeros(shape, v.dtype)
    ends, fresh = lax.scan(one, Choice(v, w, jnp.full_like(v[:, 0].real, -jnp.inf)), length=rounds)
    starts = len(v) // count
    winners = ends.score.reshape(count, starts).argmax(axis=1) + starts * jnp.arange(count)
    return jax.tree.map(lambda x: x[winners], ends), None if fresh is None else fresh[0, ::starts]


def _aligned(key: Array, slots: Slots) -> Array:
    """(S, K, N): phases aligned to each of the most promising users, from random beamformers."""
    (cascaded, direct), users = slots.channel, slots.users
    starts = num_starts(users.num_users)
    if users.num_users == 1:
        cascaded, direct = cascaded[:, :, 0], direct[:, 0]
        forward, back = "snm,skm->skn", "skn,snm->skm"
        direct = direct[:, None]
    else:
        most = safe_sqrt(abs2(cascaded).sum(axis=-1)).sum(axis=1) + safe_sqrt(abs2(direct).sum(-1))
        noise = sum(slots.noise(jnp.ones_like(cascaded[:1, :, 0, 0])))
        order = jnp.argsort(-users.weights[None] * jnp.log1p(most**2 / noise), axis=1)
        picked = order[:, (np.arange(starts) - 1) % users.num_users]
        cascaded = jnp.take_along_axis(cascaded, picked[:, None, :, None], axis=2)
        direct = jnp.take_along_axis(direct, picked[:, :, None], axis=1)
        forward, back = "snkm,skm->skn", "skn,snkm->skm"

    def alternate(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        w = _normalised(state[1])
        v = unit(_normalised(product(forward, cascaded, w)))
        v *= unit(_normalised((direct * w).sum(axis=-1, keepdims=True))).conj()
        return v, (product(back, v.conj(), cascaded) + direct).conj()

    w = draws.complex_normal(key, 0, (len(direct), starts, users.num_antennas))
    return lax.fori_loop(
        0, 4, alternate, (jnp.zeros((*w.shape[:2], cascaded.shape[1]), w.dtype), w)
    )[0]


@jax.custom_jvp
def _phasor(angles: Array) -> Array:
    """`phasor`, with the sines kept. XLA would work them out again for each use."""
    return lax.optimization_barrier(phasor(angles))


@_phasor.defjvp
def _phasor_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    v = _phasor(*primals)
    return v, lax.complex(-v.imag * tangents[0], v.real * tangents[0])


def _normalised(z: Array) -> Array:
    return scaled(z, ratio(1.0, (abs(z.real) + abs(z.imag)).max(axis=-1, keepdims=True)))


def _lossy(v: Array, hardware: Hardware | None) -> Array:
    """Unit phases with the amplitude that each one has."""
    amplitude = None if hardware is None else hardware.amplitude
    return v if amplitude is None else scaled(v, amplitude(-jnp.angle(v)))


def _states(hardware: Any) -> Array:
    """The values that an entry of v can take."""
    return jnp.asarray(hardware.coefficients.conj(), complex_dtype())

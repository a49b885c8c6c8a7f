"""Phases designed anew for each slot's estimate."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.channels.ensemble import with_fixed_norm
from irsjax.numerics import draws
from irsjax.numerics.ascent import ascend, where
from irsjax.numerics.safe import abs2, complex_dtype, phasor, product, ratio, scaled, unit
from irsjax.solvers.coordinates import Power, sweep
from irsjax.solvers.slots import Candidate, Slots
from irsjax.surface.elements import Elements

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

    starts = smooth.nearest(with_slow(_aligned(key, relaxed)))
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
    count = len(slots.channel.direct)
    starts = len(v) // count
    winners = ends.score.reshape(count, starts).argmax(axis=1) + starts * jnp.arange(count)
    return jax.tree.map(lambda x: x[winners], ends), None if fresh is None else fresh[0, ::starts]


def _aligned(key: Array, slots: Slots) -> Array:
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
    """`phasor`, with the sines kept. XLA would work them out again for each use."""
    return lax.optimization_barrier(phasor(angles))


@_phasor.defjvp
def _phasor_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    v = _phasor(*primals)
    return v, lax.complex(-v.imag * tangents[0], v.real * tangents[0])


def _normalised(z: Array) -> Array:
    return scaled(z, ratio(1.0, (abs(z.real) + abs(z.imag)).max(axis=-1, keepdims=True)))

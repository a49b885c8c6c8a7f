"""What a capable user would write without irsjax: vectorised, with hand-derived gradients.

The NumPy peers work in single precision, as irsjax does by default.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

import irsjax


class Problem(NamedTuple):
    """A scenario's statistics in NumPy, scaled by the noise. Arrays may have a batch axis."""

    rows: np.ndarray  # (K + 1, N): |rows conj(v)|² is S, then each interferer's LoS power
    departure: np.ndarray  # (M,), of unit norm
    estimate_std: np.ndarray  # (2,): of an entry of Ĝ, and of ĥ
    error_std: np.ndarray  # (2,)
    floor: np.ndarray  # the part of I that the phases cannot change
    outage: np.ndarray

    def spread(self, std: np.ndarray) -> np.ndarray:
        """The variance of an entry of the effective channel, from one of the pairs above."""
        return self.rows.shape[-1] * std[..., 0] ** 2 + std[..., 1] ** 2

    @property
    def unsteered(self) -> np.ndarray:
        """E[x + d] − S."""
        return self.departure.shape[-1] * self.spread(self.estimate_std) + self.spread(
            self.error_std
        )

    def er(self, v: np.ndarray) -> np.ndarray:
        """The `er` objective, in double precision."""
        power = np.abs(self.rows @ v.astype(complex).conj()[..., None])[..., 0] ** 2
        return (power[..., 0] + self.unsteered) / (power[..., 1:].sum(-1) + self.floor)


def problem(model: irsjax.ChannelModel) -> Problem:
    """The peers' view of a model, or of a batch of them."""
    own, others, csi = model.serving, model.interferers, model.csi
    gains = np.concatenate([np.asarray(own.los_gain)[..., None], others.los_gain], axis=-1)
    rows = np.concatenate([own.los, np.asarray(others.los)[..., 0, :]], axis=-2)
    error = np.stack([csi.cascaded, csi.direct], axis=-1)
    scatter = np.stack([own.cascaded_scatter, own.direct_scatter], axis=-1)
    return Problem(
        rows * np.sqrt(gains)[..., None],
        np.asarray(model.departure)[..., 0, :],
        np.sqrt(scatter - error),
        np.sqrt(error),
        1 + np.asarray(rows.shape[-1] * others.cascaded_scatter + others.direct_scatter).sum(-1),
        np.asarray(csi.outage),
    )


def _normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """CN(0, 2)."""
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def algorithm_1(rng: np.random.Generator, p: Problem, v: np.ndarray) -> Iterator[np.ndarray]:
    """The iterates of the paper's Algorithm 1 for `er`, on batches of 10 whole matrices, from v.

    ρₜ = t^−0.6, ωₜ = t^−0.7 and τ = mean|c₁|. The mean and the scales follow the products.
    """
    size, elements, antennas = 10, p.rows.shape[-1], len(p.departure)
    std, error = p.estimate_std * math.sqrt(0.5), p.spread(p.error_std)
    c1 = np.zeros_like(v)
    for t in itertools.count(1):
        sums = p.rows @ v.conj()
        white = _normal(rng, size, elements + 1, antennas)
        row = np.append(std[0] * v.conj(), std[1]) @ white + sums[0] * p.departure
        scatter = (white[:, :-1] @ row.conj()[:, :, None]).sum(axis=0)[:, 0]
        slope = (std[0] * scatter + p.rows[0] * (row.conj() @ p.departure).sum()) / size
        interference = p.floor + np.vdot(sums[1:], sums[1:]).real
        gamma = (np.vdot(row, row).real / size + error) / interference
        c1 += t**-0.6 * ((slope - gamma * (sums[1:].conj() @ p.rows[1:])) / interference - c1)
        v = v + t**-0.7 * (unit(np.abs(c1).mean() * v + c1) - v)
        yield v


def unit(z: np.ndarray) -> np.ndarray:
    """z/|z|."""
    return z / np.abs(z)


def our_ssca(rng: np.random.Generator, p: Problem, iterations: int) -> np.ndarray:
    """irsjax's own start and steps for `er`, on one problem or on a batch."""
    own, size = p.rows[..., :1, :], p.rows.shape[-1]
    leak = p.rows[..., 1:, :] / np.sqrt(p.floor)[..., None, None]
    unsteered, eye = p.unsteered[..., None, None], np.eye(2 * leak.shape[-2], dtype=np.float32)

    def power(z: np.ndarray) -> np.ndarray:
        return (z.real**2 + z.imag**2).sum(axis=(-2, -1), keepdims=True)

    def at(v: np.ndarray) -> list[np.ndarray]:
        a, r = own @ v.conj().mT, leak @ v.conj().mT
        signal, interference = power(a) + unsteered, 1 + power(r)
        pull = a.conj() * own / signal - r.conj().mT @ leak / interference
        return [v, np.log(signal / interference), 2 * (pull * v.conj()).imag, interference]

    # Vectors over the elements are rows, (..., 1, N).
    x = aligned = unit(own)
    ridge = eye[::2, ::2] / size
    for _ in range(math.isqrt(size)):
        weights = np.abs(x)
        rows = leak.conj() * (weights.mean(axis=-1, keepdims=True) / weights)
        x = aligned - np.linalg.solve(ridge + rows @ leak.mT, rows @ aligned.mT).mT @ leak
    state = at(unit(x) * np.exp(0.06j * (rng.random(x.shape, np.float32) - 0.5)))
    tau, last = np.full_like(unsteered, 2 / size), np.zeros_like(x.real)
    for _ in range(iterations - 1):
        v, merit, slope, interference = state
        parts, pushed = leak * v.conj(), slope + 0.7 * tau * last
        jacobian = np.concatenate([parts.imag, -parts.real], axis=-2)
        gram = jacobian @ jacobian.mT + eye * (tau * interference / 2)
        turn = (pushed - np.linalg.solve(gram, jacobian @ pushed.mT).mT @ jacobian) / tau
        trial = at(unit(v * (1 - turn * turn / 4 + 1j * turn)))
        rise = trial[1] - merit
        gain, kept = np.clip(2 * rise / (turn @ slope.mT + 1e-30), 0, 1), rise >= 0
        tau = tau * np.where(kept, np.maximum(1 - (2 * gain - 1) ** 3, 0.5), 4)
        state = [np.where(kept, new, old) for new, old in zip(trial, state, strict=True)]
        last = kept * turn
    return state[0][..., 0, :]


def relaxation(p: Problem) -> tuple[np.ndarray, float]:
    """Phases and a bound from the semidefinite relaxation, in Charnes and Cooper's form."""
    import cvxpy as cp

    rows = p.rows.astype(complex)
    size = rows.shape[1]
    matrix, scale = cp.Variable((size, size), hermitian=True), cp.Variable(nonneg=True)

    def power(rows: np.ndarray) -> Any:
        return cp.real(cp.sum(cp.multiply(rows.conj().T @ rows, matrix))) / float(p.floor)

    program = cp.Problem(
        cp.Maximize(power(rows[:1]) + scale * float(p.unsteered / p.floor)),
        [matrix >> 0, cp.real(cp.diag(matrix)) == scale, power(rows[1:]) + scale == 1],
    )
    bound = program.solve(solver=cp.SCS)
    return np.exp(1j * np.angle(np.linalg.eigh(np.asarray(matrix.value))[1][:, -1])), bound


@functools.cache
def _pymanopt() -> Any:
    """Importing pymanopt switches JAX to float64, so switch it back."""
    before = jax.config.values["jax_enable_x64"]
    import pymanopt

    jax.config.update("jax_enable_x64", before)
    return pymanopt


def conjugate_gradient(p: Problem) -> np.ndarray:
    """A local optimum from pymanopt, stopped as soon as it is about as good as irsjax's."""
    pymanopt = _pymanopt()
    rows, unsteered, floor = p.rows.astype(complex), float(p.unsteered), float(p.floor)
    manifold = pymanopt.manifolds.ComplexCircle(rows.shape[1])

    def parts(v: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, float]:
        sums = rows.conj() @ v
        own, leaked = sums[0], sums[1:]
        return own, leaked, abs(own) ** 2 + unsteered, np.vdot(leaked, leaked).real + floor

    @pymanopt.function.numpy(manifold)
    def cost(v: np.ndarray) -> float:
        *_, signal, interference = parts(v)
        return math.log(interference / signal)

    @pymanopt.function.numpy(manifold)
    def gradient(v: np.ndarray) -> np.ndarray:
        own, leaked, signal, interference = parts(v)
        return 2 * (leaked @ rows[1:] / interference - own * rows[0] / signal)

    optimizer = pymanopt.optimizers.ConjugateGradient(verbosity=0, min_gradient_norm=3e-4)
    task = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
    return optimizer.run(task, initial_point=rows[0] / np.abs(rows[0])).point


def _interference(p: Problem, v: np.ndarray) -> float:
    return float(p.floor + (np.abs(p.rows[1:] @ v.conj()) ** 2).sum())


def _gp2(p: Problem, x: np.ndarray) -> np.ndarray:
    d = p.spread(p.error_std)
    return np.maximum(x + d - np.sqrt(-2 * np.log(p.outage) * (d * d + 2 * d * x)), 0)


def monte_carlo(rng: np.random.Generator, p: Problem, v: np.ndarray, count: int) -> dict[str, Any]:
    """All of `evaluate`'s figures from whole matrices, drawn in blocks that stay in the cache."""
    elements, antennas, block = len(v), len(p.departure), 100

    def rows(std: np.ndarray) -> np.ndarray:
        weights = np.append(std[0] * v.conj(), std[1]) * math.sqrt(0.5)
        draws = (_normal(rng, block, elements + 1, antennas) for _ in range(count // block))
        return np.concatenate([weights @ white for white in draws])

    estimate = rows(p.estimate_std) + (p.rows[0] @ v.conj()) * p.departure
    x = (np.abs(estimate) ** 2).sum(1)
    received = np.abs(((estimate + rows(p.error_std)) * estimate.conj()).sum(1)) ** 2 / x
    d, interference = p.spread(p.error_std), _interference(p, v)
    radii = p.error_std * np.sqrt(
        stats.chi2.isf(p.outage, [2 * antennas * elements, 2 * antennas]) / 2
    )
    # SciPy's quantile is slow, and smooth enough to interpolate.
    grid = np.linspace(x.min(), x.max(), 100)
    powers = {
        "gp1": np.maximum(np.sqrt(x) - radii[0] * math.sqrt(elements) - radii[1], 0) ** 2,
        "gp2": _gp2(p, x),
        "exact": np.interp(x, grid, d / 2 * stats.ncx2.ppf(p.outage, 2, 2 * grid / d)),
    }
    figures = {
        "ergodic_rate": np.log2(1 + received / interference).mean(),
        "ergodic_rate_bound": np.log2(1 + (x.mean() + d) / interference),
    }
    for rule, power in powers.items():
        figures[f"objective_{rule}"] = power.mean() / interference
        figures[f"goodput_{rule}"] = (1 - p.outage) * np.log2(1 + power / interference).mean()
        figures[f"success_{rule}"] = (received >= power).mean()
    return figures


def transmit(
    p: Problem, v: np.ndarray, estimate: Any, scale: float, einsum: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Beamformers and GP2 rates for a batch of estimates, by einsum or by matmul."""
    cascaded, direct = estimate
    reflected = np.einsum("n,snm->sm", v.conj(), cascaded) if einsum else v.conj() @ cascaded
    row = (reflected + direct) * scale
    x = (row.real**2 + row.imag**2).sum(1)
    return row.conj() / np.sqrt(x)[:, None], np.log2(1 + _gp2(p, x) / _interference(p, v))

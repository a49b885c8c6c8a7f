"""What a capable user would write without irsjax: vectorised, with hand-derived gradients.

The NumPy peers work in single precision, as irsjax does by default, and use its SSCA settings.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special, stats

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
        1 + np.asarray(others.scatter_power(model.num_elements)).sum(-1),
        np.asarray(csi.outage),
    )


def _normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """CN(0, 2)."""
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def _ssca(rng: np.random.Generator, p: Problem, iterations: int, signal: Any) -> np.ndarray:
    """Algorithm 1 for `er`. `signal(v, vᴴu₀)` gives the batch's mean x and its ∂/∂v*."""
    noise = rng.standard_normal(p.rows[..., 0, :].shape, np.float32)
    v = np.exp(1j * (np.angle(p.rows[..., 0, :]) + 0.1 * noise))
    error, floor = p.spread(p.error_std)[..., None], p.floor[..., None]
    c0, c1, tau, peak = np.zeros_like(floor), np.zeros_like(v), 0 * floor, 0 * floor
    for t in range(1, iterations + 1):
        rho, omega = t**-0.55, 0.08 * (iterations + 1 - t) / iterations
        sums = (p.rows @ v.conj()[..., None])[..., 0]
        x, slope = signal(v, sums[..., :1])
        leaked = sums[..., 1:].conj()
        interference = floor + (leaked.real**2 + leaked.imag**2).sum(-1, keepdims=True)
        gamma = (x + error) / interference
        pull = ((gamma * leaked)[..., None, :] @ p.rows[..., 1:, :])[..., 0, :]
        c0 += rho * (gamma - c0)
        c1 = (1 - rho) * c1 + (rho / interference) * (slope - pull)
        along = (c1 * v.conj()).imag
        power = (along * along).sum(-1, keepdims=True)
        peak = np.maximum(peak, c0)
        cautious = np.maximum(2 * omega * power / (0.07 * peak), 0.95 * tau)
        tau = np.maximum(np.sqrt(power / v.shape[-1]), cautious)
        along /= tau
        reach = omega / np.sqrt(1 + along * along)
        real, imag = 1 - omega + reach, reach * along
        scale = 1 / np.sqrt(real * real + imag * imag)
        v *= np.stack([real * scale, imag * scale], axis=-1).view(np.complex64)[..., 0]
    return v / np.abs(v)


def matrix_ssca(rng: np.random.Generator, p: Problem, iterations: int, size: int) -> np.ndarray:
    """One design on whole matrices. The mean and the scales are applied after the products."""
    elements, antennas = p.rows.shape[-1], len(p.departure)
    std = p.estimate_std * math.sqrt(0.5)

    def signal(v: np.ndarray, los: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        white = _normal(rng, size, elements + 1, antennas)
        row = np.append(std[0] * v.conj(), std[1]) @ white + los * p.departure
        scatter = (white[:, :-1] @ row.conj()[:, :, None]).sum(axis=0)[:, 0]
        slope = std[0] * scatter + p.rows[0] * (row.conj() @ p.departure).sum()
        return np.vdot(row, row).real / size, slope / size

    return _ssca(rng, p, iterations, signal)


def scalar_ssca(rng: np.random.Generator, p: Problem, iterations: int, size: int) -> np.ndarray:
    """A batch of designs with irsjax's three-scalar sampler, pairs and quantiles included."""
    count, pairs = len(p.rows), size // 2
    scatter = p.spread(p.estimate_std)[:, None]
    steps = np.arange(pairs, dtype=np.float32) / pairs

    def signal(v: np.ndarray, los: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        levels = (rng.random((count, 1), np.float32) + steps) % 1
        z = special.ndtri(levels.clip(1e-7, None)) * math.sqrt(0.5)
        gamma = rng.standard_gamma(p.departure.shape[-1] - 0.5, (count, pairs), np.float32)
        amplitude = np.abs(los)
        roots = amplitude + np.sqrt(scatter) * np.hstack([z, -z])
        x = (roots**2).mean(1, keepdims=True) + scatter * gamma.mean(1, keepdims=True)
        return x, (roots.mean(1, keepdims=True) / amplitude * los.conj()) * p.rows[:, 0]

    return _ssca(rng, p, iterations, signal)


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

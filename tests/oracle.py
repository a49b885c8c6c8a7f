"""The model again in plain NumPy and SciPy, in watts and with whole matrices.

It shares no code with irsjax, so the tests can use it as an independent check.
"""

import itertools

import numpy as np
from scipy import integrate, optimize, stats

import irsjax


def steering(angles, shape, spacing):
    azimuth, elevation = angles
    return np.array(
        [
            np.exp(
                2j
                * np.pi
                * spacing
                * np.sin(elevation)
                * (m * np.cos(azimuth) + n * np.sin(azimuth))
            )
            for m, n in itertools.product(*map(range, shape))
        ]
    )


def complex_normal(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


class Oracle:
    def __init__(self, scenario):
        s = self.scenario = scenario
        self.n, self.m = np.prod(s.irs_shape), np.prod(s.bs_shape)
        self.rho = float(s.success_probability)
        self.power, self.noise = 10 ** (s.power_dbm / 10 - 3), 10 ** (s.noise_dbm / 10 - 3)

        def gain(a, b, exponent):
            return 10 ** (-s.reference_loss_db / 10) * np.linalg.norm(a - b, axis=-1) ** -exponent

        self.direct = gain(s.bs_xy_m, s.user_xy_m, s.exponent_direct)
        self.direct[0] *= 10 ** (-s.blockage_db / 10)
        self.bs_irs = gain(s.bs_xy_m, s.irs_xy_m, s.exponent_bs_irs)
        self.irs_user = gain(s.irs_xy_m, s.user_xy_m, s.exponent_irs_user)
        self.share_in = 1 - 1 / (1 + s.rician_bs_irs)
        self.share_out = 1 - 1 / (1 + s.rician_irs_user)
        tau = self.share_in * self.share_out
        self.row = steering(s.reflection_rad, s.irs_shape, s.spacing_wavelengths)
        self.matrices = np.array(
            [
                np.outer(
                    steering(arrival, s.irs_shape, s.spacing_wavelengths).conj(),
                    steering(departure, s.bs_shape, s.spacing_wavelengths),
                )
                for arrival, departure in zip(s.arrival_rad, s.departure_rad, strict=True)
            ]
        )
        amplitude = np.sqrt(self.bs_irs * self.irs_user * tau)
        self.los = amplitude[:, None, None] * self.row[:, None] * self.matrices
        self.scatter = self.bs_irs * self.irs_user * (1 - tau)
        self.d1, self.d2 = s.delta_cascaded**2, s.delta_direct**2
        if s.delta_units == "relative":
            self.d1, self.d2 = self.d1 * self.scatter[0], self.d2 * self.direct[0]

    def terms(self, v):
        """S, s², d, I and ‖v‖², for v of shape (..., N)."""
        v = np.asarray(v, complex)
        n = (abs(v) ** 2).sum(-1)
        los = (abs(np.einsum("...n,knm->...km", v.conj(), self.los)) ** 2).sum(-1)
        g = los / self.m + n[..., None] * self.scatter + self.direct
        d = n * self.d1 + self.d2
        s2 = n * self.scatter[0] + self.direct[0] - d
        return los[..., 0], s2, d, g[..., 1:] @ self.power[1:] + self.noise, n

    def er(self, v):
        los, s2, d, interference, _ = self.terms(v)
        return self.power[0] * (los + self.m * s2 + d) / interference

    def g0(self, rule, x, d, n):
        if rule == "er":
            return x + d
        if rule == "gp1":
            first = np.sqrt(self.d1 / 2 * stats.chi2.ppf(self.rho, 2 * self.m * self.n))
            second = np.sqrt(self.d2 / 2 * stats.chi2.ppf(self.rho, 2 * self.m))
            return np.maximum(np.sqrt(x) - first * np.sqrt(n) - second, 0) ** 2
        if rule == "gp2":
            return np.maximum(x + d - np.sqrt(-2 * np.log(1 - self.rho) * (d * d + 2 * d * x)), 0)
        return d / 2 * stats.ncx2.ppf(1 - self.rho, 2, 2 * x / d) if d else x

    def figures(self, v, rule):
        """The objective, goodput and success probability, by Simpson's rule on SciPy's density."""
        los, s2, d, interference, n = self.terms(v)
        law = stats.ncx2(2 * self.m, 2 * los / s2, scale=s2 / 2)
        root = np.linspace(np.sqrt(law.ppf(1e-13)), np.sqrt(law.isf(1e-13)), 4001)
        x = root**2
        g0 = self.g0(rule, x, d, n)
        sinr = self.power[0] * g0 / interference
        success = stats.ncx2.sf(2 * g0 / d, 2, 2 * x / d) if d else np.ones_like(x)
        rows = np.array([sinr, self.rho * np.log2(1 + sinr), success])
        return integrate.simpson(rows * 2 * root * law.pdf(x), x=root)

    def ergodic_rate(self, v):
        los, s2, d, interference, _ = self.terms(v)
        law = stats.ncx2(2 * self.m, 2 * los / s2, scale=s2 / 2)
        root = np.linspace(np.sqrt(law.ppf(1e-13)), np.sqrt(law.isf(1e-13)), 601)
        z, w = np.polynomial.hermite.hermgauss(60)
        received = abs(root[:, None, None] + np.sqrt(d) * (z[:, None] + 1j * z)) ** 2
        rate = np.log2(1 + self.power[0] * received / interference) @ w @ w / np.pi
        return integrate.simpson(rate * 2 * root * law.pdf(root**2), x=root)

    def links(self, rng, count):
        """Physical cascades (count, K + 1, N, M) and direct rows (count, K + 1, M)."""
        share = self.share_in[:, None, None]
        scatter = complex_normal(rng, count, *self.matrices.shape)
        h = np.sqrt(self.bs_irs)[:, None, None] * (
            np.sqrt(share) * self.matrices + np.sqrt(1 - share) * scatter
        )
        row = np.sqrt(self.irs_user) * (
            np.sqrt(self.share_out) * self.row
            + np.sqrt(1 - self.share_out) * complex_normal(rng, count, self.n)
        )
        direct = np.sqrt(self.direct)[:, None] * complex_normal(
            rng, count, len(self.direct), self.m
        )
        return row[:, None, :, None] * h, direct

    def local_optima(self, rng, starts):
        """Phases that maximise `er` locally, by L-BFGS with a hand-derived gradient."""
        rows = self.los[:, :, 0] * np.sqrt(self.power / self.noise)[:, None]
        rows[0] *= np.sqrt(self.m)
        _, s2, d, _, n = self.terms(np.ones(self.n))
        signal = self.power[0] * (self.m * s2 + d) / self.noise
        floor = 1 + (n * self.scatter + self.direct)[1:] @ self.power[1:] / self.noise

        def loss(angles):
            parts = rows * np.exp(-1j * angles)
            sums = parts.sum(1)
            slopes = 2 * (sums.conj()[:, None] * parts).imag
            top, bottom = abs(sums[0]) ** 2 + signal, (abs(sums[1:]) ** 2).sum() + floor
            return np.log(bottom / top), slopes[1:].sum(0) / bottom - slopes[0] / top

        found = []
        for spread in np.geomspace(0.1, 3, starts):
            start = np.angle(rows[0]) + spread * rng.standard_normal(self.n)
            options = {"ftol": 1e-13, "gtol": 1e-9, "maxiter": 500}
            found.append(
                optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x
            )
        return np.exp(1j * np.array(found))


def chirp(count):
    """v for the physical phase shifts 0.1·n²."""
    return np.exp(-0.1j * np.arange(count) ** 2)


def random_scenario(rng, irs_shape, bs_shape, interferers, awkward=False):
    """A crowded layout. An awkward one has interferers in line with BS 0 or with each other."""
    angle, radius = rng.uniform(0, 2 * np.pi, interferers), rng.uniform(150, 450, interferers)
    arrival = rng.uniform(0.3, 1.2, 2) + rng.choice([0.03, 0.1, 0.4]) * rng.normal(
        size=(interferers + 1, 2)
    )
    if awkward:
        arrival[-1] = arrival[rng.integers(interferers)]
        arrival[1] = arrival[rng.integers(2)]
    return irsjax.preset(
        bs_xy_m=np.vstack([[0, 0], np.c_[200 + radius * np.cos(angle), radius * np.sin(angle)]]),
        irs_xy_m=(200, 0),
        user_xy_m=(200, rng.uniform(3, 30)),
        irs_shape=irs_shape,
        bs_shape=bs_shape,
        power_dbm=rng.uniform(20, 43, interferers + 1),
        rician_bs_irs=10 ** rng.uniform(0, 2, interferers + 1),
        rician_irs_user=10 ** rng.uniform(0, 2),
        arrival_rad=arrival,
        departure_rad=rng.uniform(0, 1.5, (interferers + 1, 2)),
        reflection_rad=rng.uniform(0, 1.5, 2),
        delta_cascaded=rng.uniform(0.02, 0.5),
        delta_direct=rng.uniform(0.02, 0.5),
        success_probability=rng.choice([0.6, 0.9, 0.95, 0.999]),
    )

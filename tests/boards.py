"""Simulated boards, and the best pattern of each by brute force over the common phase."""

import numpy as np

import irsjax


class Board:
    """Gaussian gains of total power 1 for each of `rank` paths, beside a direct path."""

    def __init__(self, seed, size, direct=2.0, rank=1, hardware=None):
        self.rng, self.hardware = np.random.default_rng(seed), hardware
        self.values = np.array([1, -1]) if hardware is None else hardware.coefficients
        self.gains = self.rng.normal(size=(size, rank, 2)) @ [1, 1j] / np.sqrt(2 * size)
        self.direct = direct * np.eye(rank)[0]

    def dbm(self, states):
        field = self.values[states] @ self.gains + self.direct
        return 10 * np.log10((abs(field) ** 2).sum(axis=-1)) - 60

    def log(self, rows, noise_db=0.3):
        states = self.rng.integers(len(self.values), size=(rows, len(self.gains)))
        power = self.dbm(states) + noise_db * self.rng.normal(size=rows)
        return irsjax.Measurements(states, power, self.hardware)

    def best_dbm(self):
        """Of a board of rank one."""
        turns = np.exp(1j * np.linspace(0, 2 * np.pi, 2000))[:, None, None]
        return self.dbm((turns * self.gains * self.values).real.argmax(axis=-1)).max()


def conditional_means(log):
    """Each element's state with the higher mean power (Ren et al., 2023)."""
    power, on = 10 ** (log.power_dbm / 10), log.states == 1
    return ((power * on).sum(0) / on.sum(0) > (power * ~on).sum(0) / (~on).sum(0)).astype(int)

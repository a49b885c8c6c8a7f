"""Pilots by brute force in NumPy, on whole Rician matrices. It shares no code with irsjax."""

import numpy as np
from site_oracle import Oracle

# Sites of 16×16 elements, by `rician_irs_user` and T: the net rates of the aligned phases with no
# surface, slow, in tiles of 8×8 and of 2×2, and for every element. They are good to about 0.03.
KNOWN_SITE = {
    "frequency_hz": 3.5e9,
    "noise_dbm": -94,
    "rician_bs_irs": 20,
    "pilot_power_dbm": 10,
    "base_stations": [
        {"position_m": [0, 0, 10], "facing_deg": [20, 0], "shape": [2, 2], "power_dbm": 25}
    ],
    "surfaces": [{"position_m": [60, 25, 5], "facing_deg": [-110, 0], "shape": [16, 16]}],
    "users": [{"position_m": [66, 5, 1.5]}],
    "walls": [{"from_m": [40, -20], "to_m": [40, 10], "loss_db": 45}],
}
KNOWN = {
    1: {
        200: (0.389, 9.166, 8.994, 6.249, 0),
        2000: (0.683, 9.207, 9.202, 8.957, 8.113),
        20000: (0.866, 9.212, 9.227, 9.228, 9.189),
    },
    0.1: {
        200: (0.389, 6.732, 6.637, 4.762, 0),
        2000: (0.683, 6.763, 6.792, 6.825, 6.699),
        20000: (0.866, 6.766, 6.885, 7.574, 8.254),
    },
    0: {
        200: (0.389, 2.08, 2.86, 3.455, 0),
        2000: (0.683, 2.185, 3.681, 5.732, 6.151),
        20000: (0.866, 2.36, 4.06, 7.086, 8.16),
    },
}


def white(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def true_rows(site, count, user=0):
    """Each element's row of G and then the direct one, (count, N + 1, M), over the noise."""
    link, rng = Oracle(site, 0, user), np.random.default_rng(user)
    values, vectors = np.linalg.eigh(link.r)
    root = vectors * np.sqrt(values.clip(0))

    def rician(los, share, root):
        scatter = root @ white(rng, count, *los.shape)
        return np.sqrt(share) * los + np.sqrt(1 - share) * abs(los) * scatter

    cascade = rician(link.g[:, None], link.b, root) * rician(link.h, link.a, root)
    direct = rician(link.direct[None], link.c, np.eye(1))
    return np.sqrt(link.snr) * np.concatenate([cascade, direct], axis=1)


def estimated(site, rows, pilots):
    """Each row's estimate. Linear MMSE takes its mean and covariance from the draws themselves."""
    noise = 10 ** ((site.base_stations[0].power_dbm - site.pilot_power_dbm) / 10) / pilots
    seen = rows + np.sqrt(noise) * white(np.random.default_rng(99), *rows.shape)
    if site.estimator == "ls":
        return seen
    mean = rows.mean(axis=0)
    spread = np.einsum("ski,skj->kij", (rows - mean).conj(), rows - mean) / len(rows)
    gain = np.linalg.solve(spread + noise * np.eye(rows.shape[-1]), spread)
    return mean + np.einsum("ski,kij->skj", seen - mean, gain)


def _net(site, pilots, true, estimate, interference):
    beams = estimate.conj() / np.linalg.norm(estimate, axis=-1, keepdims=True)
    rates = np.log2(1 + abs((true * beams).sum(axis=-1)) ** 2 / interference)
    return (1 - pilots / site.coherence_symbols) * rates.mean()


def slow_net_rate(site, v, pilots, user=0, count=40_000):
    row = (np.append(v.conj(), 1) @ true_rows(site, count, user))[:, None]
    others = [Oracle(site, bs, user).power(v) for bs in range(1, len(site.base_stations))]
    return _net(site, pilots, row[:, 0], estimated(site, row, pilots)[:, 0], 1 + sum(others))


def turned_net_rate(site, v, labels, pilots, count=6_000):
    """For tiles with these labels, aligned to their estimates by turns. There is no interferer."""
    tiles = np.append(labels, labels.max() + 1) == np.arange(labels.max() + 2)[:, None]
    rows = (tiles * np.append(v.conj(), 1)) @ true_rows(site, count)
    seen = estimated(site, rows, pilots)
    total = np.linalg.svd(seen)[2][:, 0]
    for _ in range(30):
        turns = np.exp(-1j * np.angle(np.einsum("skm,sm->sk", seen, total.conj())))
        total = np.einsum("sk,skm->sm", turns, seen)
    return _net(site, pilots, np.einsum("sk,skm->sm", turns, rows), total, 1)

"""A user's own script for the corridor or for a log of powers, in NumPy and SciPy alone.

It knows its one site: the interferer is behind the surface, the serving BS is as good as a point,
and the direct path is 20 dB below the noise. It saves phases, and proves and reports nothing.

    python by_hand.py OUT.npy WORK STEPS [SETTINGS as JSON]
"""

import json
import sys
from collections.abc import Callable

import numpy as np

WAVELENGTH_M, SIDE = 299792458 / 28e9, 32
STATION_M, LOW_M, HIGH_M = np.array([[1, 1.5, 2.5], [12.5, 5, 0.8], [15.5, 14, 1.6]])
STEADY = 30 / 31 * 10 / 11  # the share of the reflected power that is in line of sight
GAIN = 8 * 10 ** ((20 + 84) / 10)  # antennas × power over noise
DIRECT = 0.01
MOUNTINGS, PLACES = 8, 16
STARTS = 8


def cascades(
    places: np.ndarray, facings_deg: np.ndarray, centre: tuple[float, ...] = (14, 0, 2.5)
) -> np.ndarray:
    """Each element's amplitude, (M P, N), for places (M, P, 3) and mountings (M, 2)."""
    azimuth, tilt = np.radians(facings_deg).T
    normal = np.stack([np.cos(azimuth), np.sin(azimuth), np.tan(tilt)], -1) * np.cos(tilt)[:, None]
    right = np.stack([-np.sin(azimuth), np.cos(azimuth), 0 * azimuth], -1)
    row, column = (np.indices((SIDE, SIDE)).reshape(2, -1) - (SIDE - 1) / 2) * WAVELENGTH_M / 2
    offsets = (right[..., None] * column - np.cross(normal, right)[..., None] * row).astype("f")

    def hop(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = (points - centre).astype("f")
        squares = (points**2).sum(-1, keepdims=True) - 2 * points @ offsets
        distance = np.sqrt(squares + (offsets**2).sum(1, keepdims=True))
        ahead = np.maximum(points @ normal[..., None].astype("f"), 0)
        return distance, np.sqrt(ahead * WAVELENGTH_M**2 / (16 * np.pi) / distance) / distance

    (first, near), (second, far) = hop(STATION_M[None, None]), hop(places)
    angle, size = -2 * np.pi * ((first + second) / WAVELENGTH_M % 1), near * far * GAIN**0.5
    found = np.empty(angle.shape, np.complex64)
    found.real, found.imag = size * np.cos(angle), size * np.sin(angle)
    return found.reshape(-1, SIDE**2)


def fair(phases: np.ndarray, rows: np.ndarray, floor: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean of ln SINR where each place takes its best of the (K, N) phases, and its slope."""
    turned = np.exp(1j * phases.astype("f"))
    sums = rows @ turned.T
    power = STEADY * np.abs(sums) ** 2 + floor[:, None]
    best = power.max(axis=1, keepdims=True)
    pull = ((power == best) * sums.conj() / best).T @ rows
    return np.log(best).mean(), -2 * STEADY * (pull * turned).imag / len(rows)


def unsteered(rows: np.ndarray) -> np.ndarray:
    """Each place's power that the phases cannot move."""
    return (1 - STEADY) * (rows.view("f") ** 2).sum(axis=1) + DIRECT


def area(steps: int, tolerance_deg: float = 0, patterns: int = 1) -> np.ndarray:
    """Adam on fresh places and mountings, from beams on places spread over the corridor."""
    rng, facing = np.random.default_rng(0), np.array([[120.0, 0]])
    side = int(patterns**0.5)
    shares = (np.indices((side, side, 1)).reshape(3, -1).T + 0.5) / (side, side, 1)
    phases = -np.angle(cascades((LOW_M + shares * (HIGH_M - LOW_M))[None], facing))
    first, second = np.zeros((2, *phases.shape))
    for step in range(1, steps + 1):
        facings = facing + rng.uniform(-tolerance_deg, tolerance_deg, (MOUNTINGS, 2))
        rows = cascades(rng.uniform(LOW_M, HIGH_M, (MOUNTINGS, PLACES, 3)), facings)
        slope = fair(phases, rows, unsteered(rows))[1]
        first, second = 0.9 * first + 0.1 * slope, 0.99 * second + 0.01 * slope**2
        scale = np.sqrt(second / (1 - 0.99**step)) + 1e-12
        phases = phases + 0.5 * (1 - step / (steps + 1)) * first / (1 - 0.9**step) / scale
    return phases


def office(steps: int) -> np.ndarray:
    """L-BFGS on the office's 70 points, from random starts."""
    from scipy import optimize

    x, y = np.meshgrid(np.linspace(12.5, 15.5, 7), np.linspace(5, 14, 10))
    places = np.stack([x, y, 0 * x + 1.2], axis=-1).reshape(1, -1, 3)
    rows = cascades(places, np.array([[120.0, 0]]))
    floor = unsteered(rows)

    def loss(phases: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = fair(phases[None], rows, floor)
        return -float(value), -slope[0].astype(float)

    starts = np.random.default_rng(0).uniform(-np.pi, np.pi, (STARTS, SIDE**2))
    options = {"maxiter": steps, "gtol": 0}
    runs = [
        optimize.minimize(loss, x, method="L-BFGS-B", jac=True, options=options) for x in starts
    ]
    return min(runs, key=lambda run: run.fun).x[None]


def fit(steps: int, log: str) -> np.ndarray:
    """Least squares on the amplitudes of a log of hex words, at rank one, with all its rows."""
    from scipy import optimize

    with open(log) as lines:
        words, powers = zip(*(line.split(",") for line in list(lines)[1:]), strict=True)
    bits = np.unpackbits(np.frombuffer(bytes.fromhex("".join(w[2:] for w in words)), np.uint8))
    signs = np.insert(1 - 2 * bits.reshape(len(words), -1).astype("f"), 0, 1, axis=1)
    amplitudes = 10 ** (np.array(powers, "f") / 20)
    amplitudes /= amplitudes.mean()

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        sums = signs @ flat.reshape(-1, 2).astype("f")
        size = np.hypot(*sums.T)
        error = size - amplitudes
        slope = signs.T @ (sums * (error / size)[:, None])
        return float(error @ error) / 2, slope.ravel().astype(float)

    start = np.random.default_rng(0).normal(0, 0.01, (signs.shape[1], 2))
    start[:, 0] += amplitudes @ signs / len(signs)
    found = optimize.minimize(
        loss, start.ravel(), method="L-BFGS-B", jac=True, options={"maxiter": steps}
    )
    gains = found.x.view(complex)
    choices = np.sign((np.exp(2j * np.pi * np.arange(256) / 256)[:, None] * gains[1:]).real)
    return np.pi * (choices[np.abs(choices @ gains[1:] + gains[0]).argmax()] < 0)[None]


if __name__ == "__main__":
    out, work, steps, settings = sys.argv[1:]
    works: dict[str, Callable[..., np.ndarray]] = {"area": area, "office": office, "fit": fit}
    np.save(out, works[work](int(steps), **json.loads(settings)))

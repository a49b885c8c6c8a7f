"""A user's own script for each piece of work, in NumPy and SciPy alone.

It knows the corridor: the interferer is behind the surface, the serving BS is as good as a point,
and the direct path is 20 dB below the noise. It saves phases, and proves and reports nothing.

    python by_hand.py OUT.npy WORK STEPS [SETTINGS as JSON]
"""

import json
import sys
from collections.abc import Callable

import numpy as np

WAVELENGTH_M, SIDE = 299792458 / 28e9, 32
STATION_M, LOW_M, HIGH_M = np.array([[1, 1.5, 2.5], [12.5, 5, 0.8], [15.5, 14, 1.6]])
CENTRE_M, FACING_DEG = (14, 0, 2.5), (120, 0)
STEADY = 30 / 31 * 10 / 11  # the share of the reflected power that is in line of sight
GAIN = 8 * 10 ** ((20 + 84) / 10)  # antennas × power over noise
DIRECT = 0.01
MOUNTINGS, PLACES = 8, 16
STARTS = 8


def cascades(
    places: np.ndarray, facings_deg: np.ndarray, centre: tuple[float, ...] = CENTRE_M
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

    def unblocked(points: np.ndarray) -> np.ndarray:
        """Behind y = 3 m there is only the corridor's mouth, from x = 12 to 16 m."""
        x = centre[0] + (points[..., :1] - centre[0]) * (3 - centre[1]) / (
            points[..., 1:2] - centre[1]
        )
        return np.where((x > 12) & (x < 16), 1, 10**-2.5).astype("f")

    (first, near), (second, far) = hop(STATION_M[None, None]), hop(places)
    near = near * unblocked(places)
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


def area(
    steps: int,
    tolerance_deg: float = 0,
    patterns: int = 1,
    centre: tuple[float, ...] = CENTRE_M,
    facing_deg: tuple[float, ...] = FACING_DEG,
) -> np.ndarray:
    """Adam on fresh places and mountings, from beams on places spread over the corridor."""
    rng, facing = np.random.default_rng(0), np.array([facing_deg], float)
    side = int(patterns**0.5)
    shares = (np.indices((side, side, 1)).reshape(3, -1).T + 0.5) / (side, side, 1)
    phases = -np.angle(cascades((LOW_M + shares * (HIGH_M - LOW_M))[None], facing, centre))
    first, second = np.zeros((2, *phases.shape))
    for step in range(1, steps + 1):
        facings = facing + rng.uniform(-tolerance_deg, tolerance_deg, (MOUNTINGS, 2))
        rows = cascades(rng.uniform(LOW_M, HIGH_M, (MOUNTINGS, PLACES, 3)), facings, centre)
        slope = fair(phases, rows, unsteered(rows))[1]
        first, second = 0.9 * first + 0.1 * slope, 0.99 * second + 0.01 * slope**2
        scale = np.sqrt(second / (1 - 0.99**step)) + 1e-12
        phases = phases + 0.5 * (1 - step / (steps + 1)) * first / (1 - 0.9**step) / scale
    return phases


def place(positions: int) -> np.ndarray:
    """Short designs on the pillar and on a grid of the wall's spots and azimuths; then a long one.

    It prints the best one's centre and facing.
    """
    rng = np.random.default_rng(1)
    places, errors = rng.uniform(LOW_M, HIGH_M, (32, PLACES, 3)), rng.uniform(-1, 1, (32, 2))
    xs, azimuths = np.linspace(6.1, 21.9, positions), np.linspace(50, 130, positions // 2 + 1)
    grid = [((x, 0, 2.5), (a, 0)) for x in xs for a in azimuths] + [((15.8, 2.5, 2.5), (150, 0))]

    def score(spot: tuple) -> float:
        rows = cascades(places, errors + spot[1], spot[0])
        return fair(area(25, 1, 1, *spot), rows, unsteered(rows))[0]

    best = max(grid, key=score)
    print(json.dumps(best))
    return area(400, 1, 1, *best)


def climb(value: Callable[[np.ndarray], tuple], starts: np.ndarray, steps: int) -> np.ndarray:
    """The best end of L-BFGS on a value and its slope."""
    from scipy import optimize

    def loss(phases: np.ndarray) -> tuple[float, np.ndarray]:
        found, slope = value(phases)
        return -float(found), -slope.ravel().astype(float)

    options = {"maxiter": steps, "gtol": 0}
    runs = [
        optimize.minimize(loss, x, method="L-BFGS-B", jac=True, options=options) for x in starts
    ]
    return min(runs, key=lambda run: run.fun).x[None]


def office_rows() -> np.ndarray:
    x, y = np.meshgrid(np.linspace(12.5, 15.5, 7), np.linspace(5, 14, 10))
    places = np.stack([x, y, 0 * x + 1.2], axis=-1).reshape(1, -1, 3)
    return cascades(places, np.array([FACING_DEG], float))


def office(steps: int) -> np.ndarray:
    """L-BFGS on the office's 70 points, from random starts."""
    rows, starts = office_rows(), np.random.default_rng(0).uniform(-3, 3, (STARTS, SIDE**2))
    floor = unsteered(rows)
    return climb(lambda phases: fair(phases[None], rows, floor), starts, steps)


def together(_: int) -> np.ndarray:
    """A point sends one stream, so the best sum rate is that of a beam on the strongest user."""
    rows = office_rows()
    return -np.angle(rows[abs(rows).sum(axis=1).argmax()])[None]


def traced(steps: int, table: str, paths: int, side: int) -> np.ndarray:
    """L-BFGS on each user's quadratic form, for plane waves on a surface that faces +x.

    The table has so many paths into the surface, then out to each user, then direct to each.
    """
    values = np.loadtxt(table, "f", delimiter=",", skiprows=1, usecols=(2, 5, 6, 7, 8))
    incoming, users = values[:paths], values[paths:].reshape(2, -1, paths, 5)
    row, column = np.indices((side, side), "f").reshape(2, -1)

    def gram(gain_db: np.ndarray, angles_deg: np.ndarray) -> np.ndarray:
        azimuth, tilt = np.radians(angles_deg.T)[..., None].swapaxes(1, -2)
        angle = np.pi * (np.sin(azimuth) * np.cos(tilt) * column - np.sin(tilt) * row)
        size = np.sqrt(np.pi * np.cos(azimuth) * np.cos(tilt)) * 10 ** (gain_db[..., None] / 20)
        waves = size * (np.cos(angle) + 1j * np.sin(angle))
        return waves.swapaxes(-1, -2) @ waves.conj()

    forms = gram(users[0, ..., 0] + 130, users[0, ..., 1:3]) * gram(incoming[:, 0], incoming[:, 3:])
    forms, floor = forms.reshape(-1, side**2), (10 ** (users[1, ..., 0] / 10 + 13)).sum(axis=1)

    def value(phases: np.ndarray) -> tuple[float, np.ndarray]:
        turned = np.exp(1j * phases.astype("f"))
        parts = (forms @ turned.conj()).reshape(len(floor), -1) * turned
        power = parts.real.sum(axis=1) + floor
        return np.log(power).mean(), -2 * (1 / power) @ parts.imag / len(floor)

    return climb(value, np.random.default_rng(0).uniform(-3, 3, (1, side**2)), steps)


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
    works: dict[str, Callable[..., np.ndarray]]
    works = {one.__name__: one for one in (area, place, office, together, traced, fit)}
    np.save(out, works[work](int(steps), **json.loads(settings)))

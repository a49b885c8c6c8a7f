"""How often the solvers reach the best known value, on random layouts that are meant to be hard."""

import numpy as np

import irsjax

# A surface's side, the interferers that its program has room for, and the number of layouts.
SHAPES = (
    (4, 4, 60),
    (8, 4, 100),
    (8, 32, 100),
    (16, 8, 120),
    (32, 4, 80),
    (64, 4, 40),
    (64, 32, 12),
)


def layout(rng: np.random.Generator, side: int, room: int) -> irsjax.Scenario:
    """A mix of strong lines of sight, loud interferers, and arrivals near the serving one's."""
    strong, loud, in_line = rng.random(3) < 0.6
    angle, radius = rng.uniform(0, 2 * np.pi, room), rng.uniform(150, 700, room)
    power = rng.uniform(40, 70, room) if loud else rng.uniform(20, 40, room)
    power[rng.integers(1, room + 1) :] = -np.inf
    spread = 10 ** rng.uniform(np.log10(0.02), np.log10(2)) / side if in_line else 0.5
    arrival = rng.uniform(0.3, 1.2, 2) + np.vstack([[0, 0], rng.uniform(-1, 1, (room, 2)) * spread])
    rician = 10 ** (rng.uniform(2, 4) if strong else rng.uniform(0, 2))
    return irsjax.preset(
        irs_shape=(side, side),
        bs_xy_m=np.vstack([[0, 0], np.c_[300 + radius * np.cos(angle), radius * np.sin(angle)]]),
        power_dbm=np.r_[30, power],
        arrival_rad=arrival,
        departure_rad=np.ones((room + 1, 2)),
        rician_bs_irs=rician,
        rician_irs_user=rician,
        exponent_direct=rng.uniform(3.7, 5.5) if strong else 3.7,
    )

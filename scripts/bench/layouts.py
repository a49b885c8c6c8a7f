"""How often the solvers reach the best known value, on random layouts that are meant to be hard."""

import warnings
from collections.abc import Iterator

import jax
import numpy as np

import irsjax
from bench.timing import print_table

# A surface's side, the interferers that its program has room for, and the number of layouts.
SHAPES = ((4, 8, 70), (8, 32, 120), (16, 4, 190), (64, 4, 120), (64, 32, 12))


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


def values(rng: np.random.Generator, side: int, room: int, count: int) -> np.ndarray:
    """For each layout, the `er` of SSCA, of Certified and of a longer search, and the bound."""
    longer, found = irsjax.SSCA(300, starts=2), []
    for seed in range(count):
        key, model = jax.random.key(seed), irsjax.channel_model(layout(rng, side, room))
        proven = irsjax.design_phases(key, model, "er", "certified")
        usual, long = (
            irsjax.design_phases(key, model, "er", s, certify=False) for s in ("ssca", longer)
        )
        designs = (usual, proven, long)
        found.append([*(d.objective_value for d in designs), proven.objective_upper_bound])
    return np.array(found)


def _row(label: str, found: np.ndarray) -> tuple[str, ...]:
    best = found[:, :3].max(axis=1)
    ssca, certified, proven = found[:, 0] / best, found[:, 1] / best, best / found[:, 3]
    shares = ((ssca >= 0.99).mean(), ssca.min(), (certified >= 0.999).mean(), certified.min())
    return label, str(len(found)), *(f"{x:.1%}" for x in (*shares, (proven >= 0.99).mean()))


def layouts() -> None:
    """The default SSCA and Certified, as shares of the best value that any run found."""
    rng = np.random.default_rng(0)

    def rows() -> Iterator[tuple[str, ...]]:
        found = []
        for side, room, count in SHAPES:
            found.append(values(rng, side, room, count))
            yield _row(f"{side}×{side}, up to {room} interferers", found[-1])
        yield _row("All", np.concatenate(found))

    header = ["Layouts", "Count", "SSCA reaches 99%", "Its worst", "Certified reaches 99.9%"]
    with warnings.catch_warnings(action="ignore"):
        print_table([*header, "Its worst", "Best is proven within 1%"], rows())


PARTS = {"layouts": layouts}

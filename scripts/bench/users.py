"""One pattern for many users: against SciPy, and as the users and elements grow.

Run as a module, this file times one size in a process of its own, so that its peak is its own.
"""

import json
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import optimize

import irsjax
from bench.timing import duration, measure, print_table, run_python
from irsjax import terms
from irsjax.channels.ensemble import ensemble_of

STARTS, SEEDS, WITHIN_DB = 8, 5, 0.1
STEPS = (15, 20, 25, 30, 40, 60, 100)
# The soft minimum's sharpness, and the steps that irsjax gives each.
STAGES = ((4, 99), (20, 72), (100, 69), (400, 60))

Loss = Callable[[np.ndarray, float], tuple[float, np.ndarray]]


def _loss(model: Any) -> tuple[Loss, Callable[[np.ndarray], np.ndarray]]:
    """Minus a soft minimum of ln `er` with its gradient, by hand, and each user's `er`.

    A sharpness of 0 gives the mean. As in irsjax, all users' amplitudes are one single-precision
    product. The office's direct links have no mean.
    """
    own, others = jax.device_get((model.each.serving, model.each.interferers))
    outgoing, size, rank = own.outgoing[:, 0], own.los.shape[-1], len(own.los)
    leaked = others.los * np.sqrt(others.los_gain)[:, None, None]
    incoming = np.concatenate([own.los, leaked.reshape(-1, size)])

    def constants(one: Any) -> tuple[Any, Any]:
        v = jax.numpy.ones(size, np.complex64)
        stats = terms.statistics(one, v)
        unsteered = one.num_antennas * stats.scatter + stats.uncertainty.error
        return unsteered, 1 + one.interferers.scatter_power(v).sum()

    unsteered, floor = jax.device_get(
        jax.jit(lambda model: ensemble_of(model).map_users(lambda one: constants(one.models)))(
            model
        )
    )

    def powers(angles: np.ndarray) -> tuple[np.ndarray, ...]:
        rows = incoming * np.exp(1j * angles.astype(np.float32))
        amplitudes = outgoing @ rows.T
        each = amplitudes.real**2 + amplitudes.imag**2
        return rows, amplitudes, each[:, :rank].sum(1) + unsteered, each[:, rank:].sum(1) + floor

    def loss(angles: np.ndarray, sharpness: float) -> tuple[float, np.ndarray]:
        rows, amplitudes, signal, interference = powers(angles)
        logs = np.log(signal / interference, dtype=float)
        shares = np.exp(sharpness * (logs.min() - logs))
        level = logs.min() - np.log(shares.mean()) / sharpness if sharpness else logs.mean()
        shares = (shares / shares.sum()).astype(np.float32)
        amplitudes[:, :rank] *= (shares / signal)[:, None]
        amplitudes[:, rank:] *= (-shares / interference)[:, None]
        return -level, 2 * ((amplitudes.conj().T @ outgoing) * rows).imag.sum(axis=0, dtype=float)

    return loss, lambda angles: np.divide(*powers(angles)[2:])


def _lbfgs(loss: Loss, starts: np.ndarray, stages: Sequence[tuple[int, int]]) -> list[np.ndarray]:
    found = []
    for angles in starts:
        for sharpness, steps in stages:
            options = {"maxiter": steps, "gtol": 0}
            angles = optimize.minimize(
                loss, angles, (sharpness,), "L-BFGS-B", jac=True, options=options
            ).x
        found.append(angles)
    return found


def users() -> None:
    """The office, against SciPy's L-BFGS from as many starts.

    For `fair`, each side has the fewest steps that come within 0.1 dB of the default design, in
    the median of five seeds. For `worst`, both have the default's steps and sharpness.
    """
    keys = list(jax.random.split(jax.random.key(0), SEEDS))
    model = irsjax.channel_model(irsjax.preset("office"))
    loss, each = _loss(model)
    starts = np.random.default_rng(0).uniform(-np.pi, np.pi, (SEEDS, 12, model.num_elements))

    def ours(solver: str | irsjax.SSCA, combine: str, seeds: int) -> list[irsjax.Design]:
        settings: dict[str, Any] = {"combine": combine, "certify": False}
        return [irsjax.design_phases(key, model, "er", solver, **settings) for key in keys[:seeds]]

    def fair(steps: int) -> list[float]:
        runs = (_lbfgs(loss, own[:STARTS], [(0, steps)]) for own in starts)
        return [max(np.exp(np.log(each(angles)).mean()) for angles in run) for run in runs]

    def worst() -> list[float]:
        return [max(each(angles).min() for angles in _lbfgs(loss, starts[0], STAGES))]

    def row(
        work: str,
        solver: str | irsjax.SSCA,
        combine: str,
        seeds: int,
        peer: Callable[[], list[float]],
    ) -> list[str]:
        own, other = measure(
            lambda: [design.objective_value for design in ours(solver, combine, seeds)],
            peer,
            rounds=3,
        )
        levels = (10 * np.log10(np.median(side.result)) for side in (own, other))
        times = (duration(side.seconds / seeds) for side in (own, other))
        quality = ", ".join(f"{level:.2f} dB" for level in levels)
        return [work, *times, f"{other.seconds / own.seconds:.1f}×", quality]

    def reached(solver: str | irsjax.SSCA) -> Any:
        return np.median([design.objective_value for design in ours(solver, "fair", SEEDS)])

    def rows() -> Iterator[list[str]]:
        wanted = reached("ssca") * 10 ** (-WITHIN_DB / 10)
        steps = next(n for n in STEPS if reached(irsjax.SSCA(n)) >= wanted)
        theirs = next((n for n in STEPS if np.median(fair(n)) >= wanted), STEPS[-1])
        work = f"`fair`, {steps} steps against {theirs}"
        yield row(work, irsjax.SSCA(steps), "fair", SEEDS, lambda: fair(theirs))
        yield row("`worst`", "ssca", "worst", 1, worst)

    print_table(["Office", "irsjax", "SciPy", "Ratio", "Quality: irsjax, SciPy"], rows())


def _time_size(points: int, side: int) -> float:
    site = irsjax.preset("office")
    site = site.replace(
        area=site.area.replace(points=(points, points)),
        surfaces=[site.surfaces[0].replace(shape=(side, side))],
    )
    key, model, solver = jax.random.key(0), irsjax.channel_model(site), irsjax.SSCA(30, starts=4)
    (timing,) = measure(
        lambda: irsjax.design_phases(key, model, "er", solver, certify=False), rounds=1
    )
    return timing.seconds


def user_sizes() -> None:
    """Time and memory against the numbers of users and elements, for 30 steps from 4 starts."""

    def rows() -> Iterator[list[str]]:
        for points, side in ((25, 32), (50, 32), (25, 64), (50, 64)):
            path = {"PYTHONPATH": str(Path(__file__).parents[1])}
            process = run_python(["-m", "bench.users", json.dumps([points, side])], path)
            seconds, pairs = float(process.output), (points * side) ** 2
            times = (duration(seconds), f"{seconds / pairs * 1e9:.0f} ns")
            yield [f"{points**2:,}", f"{side**2:,}", *times, f"{process.peak_mb:.0f} MB"]

    print_table(["Users", "Elements", "Design", "For each user and element", "Peak memory"], rows())


PARTS = {"users": users, "user_sizes": user_sizes}

if __name__ == "__main__":
    print(_time_size(*json.loads(sys.argv[1])))

"""Write a design and its figures as one JSON object."""

import json
import os

from irsjax.channels.ensemble import AnyModel
from irsjax.channels.source import Source
from irsjax.channels.users import Weights
from irsjax.evaluation.holdout import SampleDesign
from irsjax.evaluation.transmission import Calibration, check_calibration
from irsjax.files.atomic import atomic_write, check_writable
from irsjax.files.designs.loading import from_result
from irsjax.solvers.design import Design
from irsjax.studies.run import keys
from irsjax.studies.run.design import Run, result_of
from irsjax.studies.settings import Json


def save_design(
    path: str | os.PathLike[str],
    design: Design | SampleDesign | Run,
    scenario: Source | AnyModel | None = None,
    *,
    seed: int | None = None,
    calibration: Calibration | None = None,
    weights: Weights = None,
) -> None:
    """Write a design and its figures, for `load_design`, `irsjax evaluate` and `irsjax export`.

    Args:
        path: the JSON file to write.
        design: from `design_phases`, `design_from_samples`, `run_design` or `run_evaluation`.
        scenario: the `Scenario` or `Site` that `design_phases` worked on, or the model of channel
            samples. The results of the other three need none.
        seed: the N of `jax.random.key(N)`, recorded so that the design can be run again.
        calibration: the result of `calibrate`.
        weights: the users' weights, (U,), if `design_phases` was given any.
    """
    check_writable(path)
    check_calibration(calibration)
    if isinstance(design, Run):
        if any(given is not None for given in (scenario, seed, calibration, weights)):
            raise ValueError("a run holds its own settings; give only the path and the run")
        result = design.result
    else:
        result = result_of(design, scenario, seed, calibration, weights)
        from_result(result)
    text = to_text(result)
    with atomic_write(path) as file:
        file.write(text.encode("ascii"))


def to_text(result: Json) -> str:
    """Strict JSON with a line for each key, for each row of the surface and for each user."""

    def render(key: str, value: object) -> str:
        if key in (*keys.GRIDS, *keys.CODEBOOK_KEYS.values(), "users") and isinstance(value, list):
            return "[\n" + ",\n".join(f"    {render('', row)}" for row in value) + "\n  ]"
        return json.dumps(value, allow_nan=False)

    lines = (f'  "{key}": {render(key, value)}' for key, value in result.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"

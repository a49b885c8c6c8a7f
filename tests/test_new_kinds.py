"""A new kind of control, or a new pooled figure, is made here and changes nothing else."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from shapes import SMALL
from test_scores import AREA, PAIR, assert_a_sweep_agrees, pattern_for

import irsjax
from irsjax.commands.summary import summary
from irsjax.controls.control import Control
from irsjax.evaluation.coverage import LEVELS, Level
from irsjax.scores import in_db
from irsjax.studies.result import Result
from irsjax.surface.elements import elements_of

KEY = jax.random.key(0)
ONE_BIT = irsjax.Hardware(phase_bits=1)


@dataclasses.dataclass(frozen=True)
class Mirrored(Control):
    """Each line of a controller drives two elements, at opposite ends."""

    def init(self, v):
        return v[: len(v) // 2]

    def build(self, parameters):
        return jnp.concatenate([parameters, parameters[::-1]])


def best_of(values):
    """The highest objective among all the patterns whose three parameters take these values."""
    half = np.array(list(itertools.product(values, repeat=3)), np.complex64)
    patterns = np.hstack([half, half[:, ::-1]])
    return float(jax.jit(jax.vmap(lambda v: irsjax.objective_value(SMALL, v)))(patterns).max())


@pytest.mark.parametrize(
    "solver", ["ssca", *(pytest.param(x, marks=pytest.mark.slow) for x in ("paper", "optax"))]
)
def test_the_solvers_reach_its_optimum(solver):
    design = irsjax.design_phases(KEY, SMALL, "er", solver, hardware=Mirrored())
    np.testing.assert_allclose(design.v[3:], design.v[2::-1], atol=1e-6)
    assert design.objective_value >= 0.999 * best_of(np.exp(2j * np.pi * np.arange(24) / 24))
    assert design.objective_upper_bound is None and "control" in design.no_certificate_reason


@pytest.mark.slow
def test_it_takes_real_elements():
    design = irsjax.design_phases(KEY, SMALL, hardware=Mirrored(elements_of(ONE_BIT)))
    assert design.objective_value == pytest.approx(best_of([1, -1]), rel=1e-5)
    assert design.hardware == ONE_BIT and design.state_indices.shape == (2, 3)


@pytest.mark.slow
def test_it_is_swept_saved_and_reported(tmp_path):
    schemes = ["proposed", "1_bit", "random"]
    table = irsjax.sweep(KEY, SMALL, {"delta": [0.0]}, schemes=schemes, hardware=Mirrored())
    proposed, one_bit, random = table["objective_value"].ravel()
    run = irsjax.run_design(SMALL.replace(delta=0.0), hardware=Mirrored())
    assert proposed == pytest.approx(run.result["objective_value"], rel=1e-4)
    assert proposed >= max(one_bit, random)
    irsjax.save_design(tmp_path / "design.json", run)
    np.testing.assert_allclose(
        irsjax.load_design(tmp_path / "design.json").v, run.design.v, atol=1e-5
    )
    assert "The gap to the best pattern is unknown" in summary(Result.from_dict(run.result))
    on_site = irsjax.run_design(PAIR, hardware=Mirrored(), channel="gaussian")
    irsjax.write_report(tmp_path / "report.html", on_site)
    assert "<html" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.usefixtures("little_effort")
def test_a_new_level_reaches_results_summaries_and_sweeps(monkeypatch):
    best = Level(lambda x, share: x.percentile(1 - share, in_db), "best {share}", "Best objective")
    monkeypatch.setitem(LEVELS, "best_db", best)
    pattern = pattern_for(0)
    result = irsjax.run_evaluation(pattern, AREA).result
    found, errors = result["coverage"], result["coverage"]["standard_error"]
    assert found["best_db"] > found["median_db"] and errors["best_db"] > 0
    text = summary(Result.from_dict(result))
    assert "best 5%" in text and f"{found['best_db']:.2f} dB" in text
    assert found["fair_db"] == pytest.approx(10 * np.log10(result["objective_value"]))
    table = assert_a_sweep_agrees(result, AREA, pattern.v)
    assert table["best_db"].item() == pytest.approx(found["best_db"], abs=1e-3)

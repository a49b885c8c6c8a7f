"""A sweep's `parameters` and `columns`, and its axes of pilots."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapes

import irsjax

KEY = jax.random.key(0)
SOLVER = irsjax.SSCA(iterations=20)


def run(vary=None, objective="er", scenario=shapes.SMALL, **options):
    vary = {"noise_dbm": [-104, -90]} if vary is None else vary
    return irsjax.sweep(KEY, scenario, vary, objective, SOLVER, certify=False, **options)


def dimmed(key, model, *_, gain=1.0):
    return gain * irsjax.aligned_phases(model)


def test_a_parameter_reaches_the_schemes_that_name_it_and_compiles_nothing_more(caplog, tmp_path):
    def in_numpy(key, model, objective, solver, **all_of_them):
        return float(all_of_them["gain"]) * np.asarray(irsjax.aligned_phases(model))

    table = run(schemes=[dimmed, in_numpy, "no_irs"], parameters={"gain": [0, 0.5, 1]})
    assert list(table.axes) == ["noise_dbm", "gain", "scheme"]
    v = irsjax.aligned_phases(shapes.SMALL)
    expected = [float(irsjax.evaluate(shapes.SMALL, x * v).ergodic_rate) for x in (0, 0.5, 1)]
    for scheme in ("dimmed", "in_numpy"):
        assert table["ergodic_rate", scheme][0] == pytest.approx(np.array(expected), rel=1e-5)
    assert table["ergodic_rate", "no_irs"][0] == pytest.approx(expected[0], rel=1e-5)
    with jax.log_compiles():
        run(schemes=[dimmed], parameters={"gain": [0.1, 0.7]})
    assert "Compiling" not in caplog.text
    table.save(tmp_path / "own.npz")
    np.testing.assert_equal(irsjax.load_sweep(tmp_path / "own.npz").to_dict(), table.to_dict())
    assert table.plot(at={"noise_dbm": -90}).axes[0].get_xlabel() == "Gain"


@pytest.mark.slow
def test_a_parameter_reaches_an_objective_of_one_model():
    def near(model, v, angle):
        return jnp.cos(jnp.angle(v[0]) - angle)

    def flat(key, model, objective, solver):
        return jnp.ones(6, complex)

    table = run({}, near, schemes=["proposed", flat], parameters={"angle": [0.5, 2]})
    assert table["objective_value", "proposed"] == pytest.approx(1, abs=1e-3)
    assert table["objective_value", "flat"] == pytest.approx(np.cos([0.5, 2]), abs=1e-6)


@pytest.mark.slow
def test_parameters_reach_an_objectives_slot_its_aim_and_its_limits(caplog):
    def slot(key, scenario, v, scale):
        return {"along": scale * v[0].real, "across": v[0].imag}

    objective = irsjax.Objective(
        slot, lambda means, bonus: means["along"] + bonus, at_least={"across": "target"}, slots=1
    )

    def swept(targets):
        parameters = {"target": targets, "scale": [2], "bonus": [5]}
        return irsjax.sweep(KEY, shapes.SMALL, {}, objective, parameters=parameters)

    table = swept([0.6, 0.8])
    assert table["across"].ravel() == pytest.approx([0.6, 0.8], abs=0.01)
    assert table["objective_value"].ravel() == pytest.approx([6.6, 6.2], abs=0.02)
    assert (table["status"] == "ok").all()
    with jax.log_compiles():
        swept([0.1, 0.2])
    assert "Compiling" not in caplog.text
    with pytest.raises(ValueError, match="'target' is no number, and no parameter of a sweep"):
        irsjax.design_phases(KEY, shapes.SMALL, objective)


def test_derived_columns_see_axes_fields_and_each_other_and_are_saved(tmp_path):
    columns = {
        "watts": lambda row: (
            10 ** (row["power_dbm"][0] / 10 - 3) + row["each_w"] * row["num_elements"]
        ),
        "efficiency": lambda row: row["ergodic_rate"] / row["watts"],
        "odd": lambda row: math.log(row["each_w"]),
    }
    vary, parameters = {"serving_power_dbm": [30, 40]}, {"each_w": [0, 0.5]}
    table = run(vary, schemes="no_irs", parameters=parameters, columns=columns)
    assert table["watts"][..., 0] == pytest.approx(np.array([[1, 4], [10, 13]]))
    assert table["efficiency"] == pytest.approx(table["ergodic_rate"] / table["watts"])
    assert np.isnan(table["odd"][:, 0]).all() and (table["status"] == "ok").all()
    for suffix in ("npz", "csv", "mat"):
        table.save(tmp_path / f"own.{suffix}")
    np.testing.assert_equal(irsjax.load_sweep(tmp_path / "own.npz").to_dict(), table.to_dict())
    assert "efficiency" in (tmp_path / "own.csv").read_text().partition("\n")[0]
    assert table.plot("efficiency", at={"each_w": 0.5}).axes[0].get_ylabel() == "Efficiency"


def test_a_column_gets_fields_and_warns_where_it_never_has_a_value():
    columns = {
        "outage": lambda row: 1 - row.get("success_probability", 0) - row.get("no_such", 0),
        "slip": lambda row: 1 if row["power_dbm"] > 0 else 0,  # There is one for each BS.
    }
    with pytest.warns(RuntimeWarning, match="the column 'slip' is NaN in every row"):
        table = run(schemes=["no_irs"], columns=columns)
    assert table["outage"] == pytest.approx(0.05) and table.settings["format_version"] == 3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"parameters": {"gain": [1]}}, "gain has no effect as no scheme or objective has an"),
        ({"parameters": {"noise_dbm": [1]}}, "has a field's name; put it in vary"),
        ({"parameters": {"=1+1": [1]}}, "must be up to 40 letters"),
        ({"parameters": {"gain": [[1, 2]]}}, "one number for each step"),
        ({"parameters": {"gain": ["a"]}}, "one or more real numbers"),
        ({"parameters": [1]}, "parameters must map names"),
        ({"parameters": {"goodput": [1]}, "columns": {"x": len}}, "has its own 'goodput'"),
        ({"parameters": {"channel": [1]}, "columns": {"x": len}}, "has its own 'channel'"),
        ({"columns": {"goodput": len}}, "has its own 'goodput'"),
        ({"columns": {"constraints_met": len}}, "has its own 'constraints_met'"),
        ({"columns": {"x": lambda row: row["failed"]}}, "a row has no 'failed'"),
        ({"columns": {"x": lambda row: row["goodput_standard_error"]}}, "a row has no 'goodput_s"),
        ({"columns": {"x": 1}}, "must map names to functions"),
        ({"columns": {"x": lambda row: row["rate"]}}, "column 'x': a row has no 'rate'; it has"),
        ({"columns": {"x": lambda row: "text"}}, "must return one real number"),
    ],
)
def test_slips_are_refused_before_any_work(options, words, monkeypatch):
    monkeypatch.delattr("irsjax.studies.sweep.kernel.run_block")
    with pytest.raises(ValueError, match=words):
        run(**options)


@pytest.mark.slow
def test_axes_bring_pilots_to_a_scenario_and_sizes_share_their_tiles():
    scenario = shapes.SMALL.replace(pilot_power_dbm=10)
    vary = {"irs_shape": [(2, 2), (2, 3)], "coherence_symbols": [40], "pilots": [3, 4]}
    table = run(vary, scenario=scenario, schemes=["proposed", "per_slot_2x1"])
    assert (
        table.settings["format_version"] == 4 and (table["pilots_sent", "proposed"] == [3, 4]).all()
    )
    sent = table["pilots_sent", "per_slot_2x1"][:, 0]
    assert sent.tolist() == [[3, 4], [0, 4]]  # Three tiles and the direct link need four.
    assert ((table["status", "per_slot_2x1"][:, 0] == "too_few_symbols") == (sent == 0)).all()
    assert table["net_rate"] == pytest.approx(
        (1 - table["pilots_sent"] / 40) * table["ergodic_rate"]
    )
    assert (table["net_rate", "per_slot_2x1"] > table["net_rate", "proposed"])[:, 0, 1].all()

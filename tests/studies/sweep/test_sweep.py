"""A sweep's rows against single designs, and what must not change them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irsjax
from irsjax.studies.request import Request
from irsjax.studies.sweep import kernel

pytestmark = pytest.mark.usefixtures("float64")

KEY = np.array([0, 3], np.uint32)
BASE = irsjax.preset(irs_shape=(3, 2), bs_shape=(2, 1))
SOLVER = irsjax.SSCA(iterations=20)
NOISE = {"noise_dbm": np.linspace(-110, -90, 19)}


def flat(key, model, objective, solver):
    return jnp.ones(model.num_elements)


def run(vary=NOISE, objective="er", scenario=BASE, **options):
    return irsjax.sweep(KEY, scenario, vary, objective, SOLVER, **options)


def assert_row(table, index, scenario, v, objective="er"):
    report = irsjax.evaluate(irsjax.channel_model(scenario), v, objective)
    expected = {
        "objective_value": report.objective_value,
        "ergodic_rate": report.ergodic_rate,
        "ergodic_rate_bound": report.ergodic_rate_bound,
        **{f"goodput_{rule}": value for rule, value in report.goodput.items()},
    }
    for name, value in expected.items():
        np.testing.assert_allclose(table[name][index], value, rtol=1e-8, err_msg=name)


def test_each_row_is_a_single_design_with_the_same_key():
    places, deltas = [280, 300, 310], [0.0, 0.5]
    table = run({"irs_x_m": places, ("delta_cascaded", "delta_direct"): deltas})
    assert list(table.axes) == ["irs_x_m", "delta_cascaded+delta_direct", "scheme"]
    assert table["ergodic_rate"].shape == (3, 2, 1)
    for i, j in np.ndindex(3, 2):
        point = BASE.replace(
            irs_xy_m=(places[i], -20), delta_cascaded=deltas[j], delta_direct=deltas[j]
        )
        design = irsjax.design_phases(KEY, irsjax.channel_model(point), "er", SOLVER, certify=False)
        assert_row(table, (i, j, 0), point, design.v)


def test_sizes_take_their_place_among_the_axes():
    vary = {"rician": [0, np.inf], "irs_shape": [(3, 2), (1, 1)], "power_dbm[1]": [-np.inf, 35]}
    table = run(vary, schemes=flat, certify=False)
    for index in np.ndindex(2, 2, 2):
        factor, shape, power = (values[i] for values, i in zip(vary.values(), index, strict=True))
        point = BASE.replace(
            rician_bs_irs=factor, rician_irs_user=factor, irs_shape=shape, power_dbm=[30, power, 30]
        )
        assert_row(table, (*index, 0), point, np.ones(shape))


@pytest.mark.slow
def test_all_schemes_and_their_rules():
    vary = {"delta": [0.2, 0.6]}
    table = run(vary, "gp2", schemes=["all", flat], certify=False)
    assert table["scheme"].tolist() == [*irsjax.SCHEMES, "flat"]
    point = BASE.replace(delta_cascaded=0.6, delta_direct=0.6)
    model = irsjax.channel_model(point)
    for name in ("nonrobust_no_interference", "random", "no_irs"):
        v = irsjax.SCHEMES[name](KEY, model, "gp2", SOLVER)
        assert_row(table, (1, list(irsjax.SCHEMES).index(name)), point, v, "gp2")
    np.testing.assert_array_equal(table["goodput"][:, 0], table["goodput_gp2", "proposed"])
    np.testing.assert_array_equal(table["goodput"][:, 1:-1], table["goodput_gp1"][:, 1:-1])
    np.testing.assert_array_equal(table["goodput"][:, -1], table["goodput_gp2", "flat"])
    renamed = run(vary, "gp2", schemes={"ours": "proposed", "proposed": flat}, certify=False)
    assert renamed.settings["rules"] == {"ours": "gp2", "proposed": "gp2"}
    same = run(vary, "gp2", schemes=["random", "proposed"], rule="exact", certify=False)
    np.testing.assert_array_equal(same["goodput", "random"], table["goodput_exact", "random"])
    np.testing.assert_array_equal(same["goodput"], same["goodput_exact"])


@pytest.mark.slow
def test_hardware_is_designed_for_by_one_scheme_and_rounded_to_by_the_rest():
    hardware = irsjax.Hardware(phase_bits=2)
    table = run(
        schemes=["proposed", "nonrobust_no_interference", "no_irs"],
        hardware=hardware,
        certify=False,
    )
    point = BASE.replace(noise_dbm=-110)
    model = irsjax.channel_model(point)
    design = irsjax.design_phases(KEY, model, "er", SOLVER, hardware=hardware, certify=False)
    quarter_turns = np.round(np.angle(irsjax.aligned_phases(model)) / (np.pi / 2))
    for number, v in enumerate([design.v, 1j**quarter_turns, np.zeros(6)]):
        assert_row(table, (0, number), point, v)


@pytest.mark.parametrize(
    ("hardware", "reflections"),
    [
        (irsjax.Hardware(states=[0.9, 0.5j, -1]), [0.9, 0.5j, 0.5j, -1, -1, 0.9]),
        (
            irsjax.Hardware(amplitude=irsjax.PhaseDependentAmplitude(0.2, 0, 1)),
            (0.6 + 0.4 * np.sin(np.arange(6))) * np.exp(1j * np.arange(6)),
        ),
    ],
)
def test_lossy_hardware_acts_on_the_physical_phase(hardware, reflections):
    def ramp(key, model, objective, solver):
        return irsjax.from_phases(jnp.arange(6.0))

    table = run(schemes=ramp, hardware=hardware, certify=False)
    assert_row(table, (0, 0), BASE.replace(noise_dbm=-110), np.conj(reflections))


@pytest.mark.slow
def test_a_users_objective_is_designed_for_and_reported():
    def signal(model, v):
        return model.serving.los_power(v)

    table = run(objective=signal)
    model = irsjax.channel_model(BASE.replace(noise_dbm=-110))
    best = signal(model, irsjax.aligned_phases(model))
    np.testing.assert_allclose(table["objective_value"][0, 0], best, rtol=1e-3)
    assert table.settings["objective"] == "custom"


@pytest.mark.slow
def test_phases_in_every_slot_have_the_figures_of_per_slot_in_a_sweep_and_in_a_run():
    model = irsjax.channel_model(BASE)
    v = irsjax.design_phases(KEY, model, "er", SOLVER, certify=False).v
    found = irsjax.per_slot(KEY, model, initial_v=v)
    table = run({"noise_dbm": [BASE.noise_dbm]}, schemes="per_slot")
    result = irsjax.run_design(BASE, "er", SOLVER, seed=3, per_slot=True, certify=False).result
    assert list(result["comparison"]) == ["design", "aligned", "no_irs", "per_slot"]
    for name in ("objective_value", "ergodic_rate"):
        figures = [table[name].item(), result["comparison"]["per_slot"][name]]
        assert figures == pytest.approx([float(getattr(found, name))] * 2, rel=1e-6)
    assert np.isnan(table["optimality_gap"]).all()


def test_chunk_size_changes_no_bit():
    whole = run().to_dict()
    for size in (1, 9, 1000):
        np.testing.assert_equal(run(chunk_size=size).to_dict(), whole)


def test_other_values_fields_and_keys_compile_nothing(caplog):
    run(schemes=["proposed", flat])
    with jax.log_compiles():
        other = np.array([0, 4], np.uint32)
        vary = {"irs_y_m": [-5, -9], "blockage_db": [0, 3, 9]}
        irsjax.sweep(
            other, BASE.replace(power_dbm=20), vary, "er", SOLVER, schemes=["proposed", flat]
        )
        assert "Compiling" not in caplog.text
        run(schemes=lambda key, model, objective, solver: -jnp.ones(6))
    assert "Compiling" in caplog.text


@pytest.mark.slow
def test_single_precision_keeps_a_success_probability_near_one():
    vary = {"success_probability": [0.9, 1 - 1e-10]}
    double = run(vary, schemes=flat, certify=False)
    with jax.enable_x64(False):
        single = run(vary, schemes=flat, certify=False)
    assert (single["goodput"].dtype, single.settings["precision"]) == (np.float32, 32)
    np.testing.assert_allclose(single["goodput_gp2"], double["goodput_gp2"], rtol=2e-3)


def test_a_failure_marks_its_own_row():
    def fragile(key, model, objective, solver):
        return jnp.where(model.csi.direct_share > 0.5, jnp.nan, jnp.ones(6))

    def phases(key, model, objective, solver):
        return jnp.arange(6.0)

    with pytest.warns(RuntimeWarning, match="4 of 9 rows.*'phases' at delta=0.1"):
        table = run({"delta": [0.1, 0.9, 0.3]}, schemes=[flat, fragile, phases])
    assert table["status", "fragile"].tolist() == ["ok", "failed", "ok"]
    assert set(table["status", "phases"]) == {"failed"}
    expected = table["goodput", "flat"] * [1, np.nan, 1]
    np.testing.assert_array_equal(table["goodput", "fragile"], expected)


def test_progress_goes_to_standard_error(capsys):
    run(progress=True)
    out, err = capsys.readouterr()
    assert not out and "19/19" in err
    run()
    assert capsys.readouterr() == ("", "")


def test_blocks_shrink_as_arrays_grow():
    outlines = [
        Request().abstract_problem(BASE.replace(irs_shape=(side, side))) for side in (8, 64, 512)
    ]
    sizes = [kernel.block_size(problem, 10**6, SOLVER) for problem in outlines]
    assert sizes[0] > sizes[1] > sizes[2] == 1 == kernel.block_size(outlines[0], 1, SOLVER)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"schemes": "propsed"}, "did you mean 'proposed'"),
        ({"schemes": []}, "schemes is empty"),
        ({"schemes": ["all", "random"]}, "'random' twice"),
        ({"schemes": {"a\nb": flat}}, "one line"),
        ({"schemes": {"short": lambda *_: jnp.ones(5)}}, r"'short'.*shape \(6,\)"),
        ({"schemes": {"none": lambda *_: None}}, "'none'.*must return v"),
        ({"schemes": {"np": lambda k, m, *_: np.asarray(m.serving.los)}}, r"'np'.*\(1, 6\)"),
        ({"objective": lambda m, v: np.abs(np.asarray(v)).sum()}, "objective.*jax.numpy"),
        ({"rule": "er"}, "unknown rule"),
        ({"objective": "rate"}, "unknown objective"),
        ({"hardware": 2}, "hardware must be"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"devices": 10**6}, "devices"),
        ({"devices": ["cpu"]}, "devices"),
        ({"checkpoint_dir": ""}, "checkpoint_dir"),
        ({"scenario": "paper"}, "Scenario"),
        ({"vary": {"delta": [0.5, 1.5]}}, "at delta=1.5: delta_cascaded must be in"),
    ],
)
def test_bad_settings_are_refused_before_the_work(options, message, monkeypatch):
    monkeypatch.delattr(kernel, "run_block")
    with pytest.raises(ValueError, match=message):
        run(**options)


def test_resuming_computes_only_what_is_missing_or_damaged(tmp_path, monkeypatch):
    whole = run(checkpoint_dir=tmp_path, chunk_size=1, devices=1).to_dict()
    first, second, _ = sorted(tmp_path.glob("chunk-*"))
    calls, real = [], kernel.run_block
    monkeypatch.setattr(kernel, "run_block", lambda *a: calls.append(1) or real(*a))
    np.testing.assert_equal(run(checkpoint_dir=tmp_path).to_dict(), whole)
    assert not calls
    first.write_bytes(second.read_bytes())
    second.write_bytes(second.read_bytes()[:-1])
    np.testing.assert_equal(run(checkpoint_dir=tmp_path, chunk_size=500).to_dict(), whole)
    assert len(calls) == 2


@pytest.mark.parametrize(
    ("options", "changed"),
    [
        ({"scenario": BASE.replace(blockage_db=1)}, "scenario.blockage_db"),
        ({"vary": {"noise_dbm": NOISE["noise_dbm"] + 1e-9}}, "vary"),
        ({"objective": "gp1"}, "objective"),
        ({"schemes": ["proposed", "no_irs"]}, "schemes"),
        ({"hardware": irsjax.Hardware(phase_bits=1)}, "hardware"),
        ({"serve": "together"}, "serve"),
    ],
)
def test_resuming_refuses_other_settings(tmp_path, options, changed):
    run(checkpoint_dir=tmp_path)
    with pytest.raises(ValueError, match=rf"other settings \({changed}"):
        run(checkpoint_dir=tmp_path, **options)


def test_resuming_refuses_another_seed_precision_or_function(tmp_path):
    def tilted(slope):
        return {"mine": lambda *_: irsjax.from_phases(slope * np.arange(6))}

    run(checkpoint_dir=tmp_path, schemes=tilted(0.1))
    run(checkpoint_dir=tmp_path, schemes=tilted(0.1))
    with pytest.raises(ValueError, match=r"\(own code\)"):
        run(checkpoint_dir=tmp_path, schemes=tilted(0.2))
    with pytest.raises(ValueError, match=r"\(precision"), jax.enable_x64(False):
        run(checkpoint_dir=tmp_path, schemes=tilted(0.1))
    with pytest.raises(ValueError, match=r"\(seed\)"):
        irsjax.sweep(
            KEY + 1, BASE, NOISE, "er", SOLVER, checkpoint_dir=tmp_path, schemes=tilted(0.1)
        )


def test_many_sizes_release_their_programs(monkeypatch):
    released = []
    monkeypatch.setattr("irsjax.studies.sweep.runner._MOST_PROGRAMS", 3)
    monkeypatch.setattr(jax, "clear_caches", lambda: released.append(True))
    run()
    assert not released
    run({"noise_dbm": [-100, -90], "irs_shape": [(3, 2), (1, 1)]})
    assert len(released) == 1
    monkeypatch.undo()

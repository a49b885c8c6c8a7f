"""`paper_figures` and `irsjax figures`, against the plain calls and the docs."""

import csv
import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from oracle import Oracle

import irsjax
from irsjax.studies.paper import verdicts
from irsjax.studies.paper.claims import BASELINES
from irsjax.studies.paper.designs import solve
from irsjax.studies.paper.panels import Curve, Panel

KEY = np.zeros(2, np.uint32)
DOCS = Path(__file__).parents[3] / "docs" / "paper.md"
UNOPTIMISED = jax.config.read("jax_disable_most_optimizations")
pytestmark = pytest.mark.usefixtures("float64")
POINTS = [
    ("irs_side", 2, {"irs_shape": (2, 2)}),
    ("irs_side", 8, {}),
    ("rician_db", 0, {"rician_bs_irs": (1, 10, 10), "rician_irs_user": 1}),
    ("delta", 0.7, {"delta_cascaded": 0.7, "delta_direct": 0.7}),
    ("user_distance_m", 330, {"user_xy_m": (330, 0)}),
    ("irs_x_m", 270, {"irs_xy_m": (270, -20)}),
]


@pytest.mark.slow
def test_both_presets_figures_and_the_command(cli, tmp_path, monkeypatch, optimised):
    """The figures are dear, so one test makes every check, and only one worker computes them."""
    results = {x: irsjax.paper_figures(KEY, irsjax.preset(x)) for x in ("paper", "near_irs")}
    check_known_values(results)
    check_every_point_carries_its_gap(results)
    check_the_docs_have_both_presets_verdicts(results)
    check_coinciding_curves_differ_without_colour(results)
    check_the_command_with_monte_carlo_and_one_rule(cli, results, tmp_path, monkeypatch)
    # Single points run for no time, and other tests have their programs. The fixture restores this.
    jax.config.update("jax_disable_most_optimizations", UNOPTIMISED)
    for point in POINTS:
        check_a_point_equals_the_plain_computation(results, *point)
    for rule in ("gp1", "gp2", "exact"):
        check_each_goodput_design_has_its_own_objective_and_rule(results, rule)


def _row(results, preset, metric, varied, x):
    table = results[preset].data[f"{metric}_vs_{varied}"]
    (index,) = np.flatnonzero(np.isclose(table[varied], x))
    return {name: column[index] for name, column in table.items()}


def check_a_point_equals_the_plain_computation(results, varied, x, changes):
    model = irsjax.channel_model(irsjax.preset("near_irs", **changes))
    ergodic, goodput = (
        _row(results, "near_irs", m, varied, x) for m in ("ergodic_rate", "goodput")
    )
    for name in (*BASELINES, "random", "no_irs"):
        report = irsjax.evaluate(model, irsjax.SCHEMES[name](KEY, model, "er", "ssca"))
        # These two optimise another model, to a tolerance, and are then scored on the true one.
        rel = 2e-3 if name in ("robust_interference", "nonrobust_interference") else 1e-7
        assert ergodic[name] == pytest.approx(float(report.ergodic_rate), rel=rel)
        assert goodput[name] == pytest.approx(float(report.goodput["gp1"]), rel=rel)
    best = irsjax.design_phases(KEY, model, "er", "certified", certify=False)
    report = irsjax.evaluate(model, best.v)
    assert ergodic["proposed"] == pytest.approx(float(report.ergodic_rate), rel=5e-4)
    assert ergodic["proposed_bound"] == pytest.approx(float(report.ergodic_rate_bound), rel=1e-4)


def check_each_goodput_design_has_its_own_objective_and_rule(results, rule):
    model = irsjax.channel_model(irsjax.preset("near_irs", delta_cascaded=0.7, delta_direct=0.7))
    v = irsjax.design_phases(KEY, model, rule, certify=False).v
    shown = _row(results, "near_irs", "goodput", "delta", 0.7)[f"proposed_{rule}"]
    assert shown == pytest.approx(float(irsjax.evaluate(model, v).goodput[rule]), rel=1e-3)


def check_known_values(results):
    paper = _row(results, "paper", "ergodic_rate", "irs_x_m", 300)
    assert paper["proposed"] == pytest.approx(2.1754, abs=1e-4)
    convergence = results["near_irs"].data["convergence"]
    assert convergence["optimum"][0] == pytest.approx(50.2907, rel=1e-4)
    assert convergence["objective_value"][-1] == pytest.approx(50.2907, rel=1e-3)
    assert np.log2(1 + convergence["aligned"][0]) == pytest.approx(4.90, abs=0.02)


def check_every_point_carries_its_gap(results):
    for name, table in results["near_irs"].data.items():
        assert "_vs_" not in name or np.all(abs(table["optimality_gap"] - 0.005) <= 0.005), name


def check_the_docs_have_both_presets_verdicts(results):
    text = DOCS.read_text(encoding="utf-8")
    columns = [(name, metric) for name in results for metric in ("ergodic_rate", "goodput")]
    cells = [line.replace("`", "").split("|")[1:-1] for line in text.splitlines()]
    documented = {
        (*column, row[0].strip()): cell.strip()
        for row in cells
        if len(row) == 6 and row[0].strip(" -") not in ("Claim", "")
        for column, cell in zip(columns, row[1:5], strict=True)
        if cell.strip()
    }
    assert documented == {
        (name, row.metric, row.claim): row.verdict
        for name, figures in results.items()
        for row in figures.verdicts
    }
    assert verdicts.RULES in " ".join(text.split())


def check_coinciding_curves_differ_without_colour(results):
    figure = results["paper"].figure("goodput_vs_irs_side")
    lines = figure.axes[0].lines
    assert len({line.get_marker() for line in lines}) == len(lines) == 9
    table = results["paper"].data["goodput_vs_irs_side"]
    assert lines[0].get_ydata() == pytest.approx(table["proposed_gp1"])
    strips = results["paper"].figure("goodput_vs_irs_side", difference_strip=True)
    assert (len(figure.axes), len(strips.axes)) == (1, 2)
    for line in (*lines, *strips.axes[1].lines):
        assert line.get_xdata().tolist() == table["irs_side"].tolist()
        assert line.get_markevery() == 1
    assert len({line.get_markersize() for line in lines}) >= 4
    difference = table["no_irs"] - table["proposed_gp1"]
    assert strips.axes[1].lines[-1].get_ydata() == pytest.approx(difference)
    with pytest.raises(ValueError, match="did you mean 'goodput_vs_delta'"):
        results["paper"].figure("goodput_delta")


def check_the_command_with_monte_carlo_and_one_rule(cli, results, tmp_path, monkeypatch):
    # Two sizes in place of eight, since the simulation compiles for each.
    monkeypatch.setattr("irsjax.studies.paper.studies._SIZES", 2)
    monkeypatch.setattr("irsjax.evaluation.per_slot._MOST_SLOTS", 8)
    folder = tmp_path / "new" / "figures"
    flags = ("--samples=250", "--rule=gp2", "--nocertify", "--per_slot")
    code, out, err = cli("figures", f"--out_dir={folder}", "--nonet_rates", *flags)
    assert code == 0, err
    assert "43/43" in err
    names = list(results["near_irs"].data)
    assert len(names) == 12
    for name in names:
        assert (folder / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")

    tables = {n: np.genfromtxt(folder / f"{n}.csv", delimiter=",", names=True) for n in names[:10]}
    for table in tables.values():
        slow = table["proposed" if "proposed" in table.dtype.names else "proposed_gp2"]
        assert np.all(table["per_slot"] >= slow) and "optimality_gap" not in table.dtype.names
    exact, simulated, error = np.hstack(
        [
            [table[curve], table[f"{curve}_simulated"], table[f"{curve}_standard_error"]]
            for table in tables.values()
            for curve in table.dtype.names
            if f"{curve}_simulated" in table.dtype.names
        ]
    )
    assert len(exact) == 43 * (8 + 9)
    # Where few slots carry any rate, their mean is far from normal.
    rare = exact < 0.05
    assert simulated[rare] == pytest.approx(exact[rare], abs=0.03)
    scores = (simulated - exact)[~rare] / error[~rare]
    assert np.abs(scores).max() < 4.5
    assert 0.7 < scores.std() < 1.3

    usual, same = results["near_irs"].data["goodput_vs_delta"], tables["goodput_vs_delta"]
    assert same["proposed_gp2"] == pytest.approx(usual["proposed_gp2"])
    assert (same["robust_interference"][1:] > usual["robust_interference"][1:]).all()
    assert (same["proposed_exact"][1:] < usual["proposed_exact"][1:]).all()

    markdown = (folder / "verdicts.md").read_text(encoding="utf-8")
    with open(folder / "verdicts.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 40
    for row in rows:
        assert f"| {row['claim']} | {row['verdict']} | {row['evidence']} |" in markdown
        assert re.search(f"{row['verdict']} +{row['claim']}", out)
    saved = json.loads((folder / "settings.json").read_text())
    assert irsjax.Scenario(**saved["scenario"]) == irsjax.preset("near_irs")
    assert (saved["seed"], saved["samples"], saved["rule"]) == (0, 250, "gp2")


def test_padded_points_have_their_own_surfaces_figures_and_are_saved(tmp_path, monkeypatch):
    # One objective in place of four, since each is compiled apart.
    monkeypatch.setattr("irsjax.studies.paper.designs.PROPOSED", {"proposed_er": "er"})
    monkeypatch.setattr("irsjax.studies.paper.designs.OTHERS", {"no_irs": irsjax.SCHEMES["no_irs"]})
    base = irsjax.preset(irs_shape=(2, 2), bs_shape=(2, 1))
    scenarios = [base.replace(irs_shape=(side, side)) for side in (1, 2, 3)]
    points, convergence = solve(KEY, base, scenarios, irsjax.SSCA(20), True, False)
    for scenario, point in zip(scenarios, points, strict=True):
        oracle, (v, row) = Oracle(scenario), point["proposed_er"]
        assert row["objective_value"] == pytest.approx(oracle.er(v), rel=1e-6)
        assert 0 <= row["optimality_gap"] < 0.01
        assert point["no_irs"].row["objective_value"] == pytest.approx(oracle.er(0 * v), rel=1e-6)
    assert convergence.optimum == pytest.approx(
        points[1]["proposed_er"].row["objective_value"], rel=1e-3
    )
    assert convergence.aligned <= convergence.objective_value[-1] <= convergence.optimum * 1.0001

    x, rates = np.arange(1, 4), [point["proposed_er"].row["ergodic_rate"] for point in points]
    panel = Panel("ergodic_rate", "irs_side", x, {"proposed": Curve(np.array(rates))})
    name, settings = "ergodic_rate_vs_irs_side", {"rule": None}
    figures = irsjax.PaperFigures(
        {name: panel.columns()}, [], settings, base, {name: panel}, convergence
    )
    figures.save(tmp_path)
    assert np.loadtxt(tmp_path / f"{name}.csv", delimiter=",", skiprows=1)[:, 1].tolist() == rates
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--samples=1", "samples must be"),
        ("--rule=er", "allowed: gp1, gp2, exact"),
        ("--objective=gp1", "unknown flag --objective"),
        ("--solver=best", "unknown solver"),
        ("--delta_direct=2", "delta_direct must be"),
        ("--irs_shape=512x512", "the limit is 65,536 elements"),
        ("--out_dir=", "out_dir must be"),
        ("--out_dir=taken", "it is a file"),
        ("--out_dir=taken/below", "Not a directory"),
    ],
)
def test_bad_flags_are_refused_before_the_work(cli, tmp_path, monkeypatch, flag, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("irsjax.studies.paper.figures.solve", pytest.fail)
    (tmp_path / "taken").touch()
    code, out, err = cli("figures", flag)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]


def test_bad_arguments_are_refused():
    scenario = irsjax.preset()
    with pytest.raises(ValueError, match="key must be"):
        irsjax.paper_figures(0, scenario)
    with pytest.raises(ValueError, match="scenario must be a Scenario"):
        irsjax.paper_figures(KEY, "paper")
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(irsjax.paper_figures)(KEY, scenario)
    with pytest.raises(ValueError, match="whole 65536x4096"):
        irsjax.paper_figures(KEY, scenario.replace(irs_shape=(128, 128), bs_shape=(64, 64)), 10)

"""The comparison and the convergence. They are drawn from saved results, so nothing compiles."""

import dataclasses
import json

import numpy as np
import pytest
from command_helpers import FIXTURES

import irsjax
from irsjax.plots.objective import Scale, draw_comparison, draw_convergence
from irsjax.plots.style import new_figure
from irsjax.solvers.driver import History


def result_of(name):
    return json.loads((FIXTURES / f"design_{name}.json").read_text())


def comparison(result, mark=""):
    figure, axes = new_figure()
    draw_comparison(result, mark, axes)
    figure.draw_without_rendering()
    labels = [text.get_text() for text in axes.get_yticklabels()]
    return axes, dict(zip(labels, (line.get_xdata()[0] for line in axes.lines), strict=True))


@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("v1_ideal", ["How the design", "Phase shifts", "Reflected beam", "Reflection to"]),
        ("v1_samples", ["How the design", "Phase shifts"]),
        ("v2_together", ["How the design", "Phase shifts", "Users' rates"]),
        ("v3_measured", ["Phase shifts"]),
    ],
)
def test_only_panels_with_something_to_show_are_drawn(name, wanted):
    figure = irsjax.plot_design(irsjax.load_design(FIXTURES / f"design_{name}.json"))
    titles = [axes.get_title() for axes in figure.axes if axes.get_title()]
    assert all(title.startswith(x) for title, x in zip(titles, wanted, strict=True))


def test_an_sinr_is_compared_in_db_with_its_baselines_and_bound():
    result = result_of("v2_site")
    axes, dots = comparison(result, "*")
    names = {"no surface*": "no_irs", "aligned phases": "aligned", "this design": "design"}
    rows = result["comparison"]
    wanted = {label: 10 * np.log10(rows[x]["objective_value"]) for label, x in names.items()}
    assert dots == pytest.approx(wanted)
    gap_db = 10 * np.log10(result["objective_upper_bound"] / result["objective_value"])
    assert f"{gap_db:.2f} dB below its upper bound" in axes.get_title()


def test_real_elements_are_compared_with_ideal_ones():
    result = result_of("v1_samples")
    _, dots = comparison(result)
    loss_db = dots["designed for\nideal elements"] - dots["this design"]
    assert loss_db == pytest.approx(result["hardware_loss_db"], abs=0.02)
    axes, _ = comparison(result | {"optimality_gap": 0.5, "bound_kind": "ideal"})
    assert "3.01 dB below ideal elements' bound" in axes.get_title()


def test_no_signal_is_said_in_words():
    result = result_of("v1_ideal")
    result["comparison"]["no_irs"]["objective_value"] = 0.0
    assert comparison(result)[0].texts[0].get_text() == "no signal"


def test_with_pilots_every_rate_is_net_and_says_so():
    saved = irsjax.load_design(FIXTURES / "design_v2_together.json")
    result = result_of("v2_together") | {"net_rate": 1.0}
    for index, row in enumerate(result["comparison"].values()):
        row["net_rate"] = index + 1.0
    for user in result["users"]:
        user |= {"net_rate": 0.5, "no_irs_net_rate": 0.25}
    first, _, rates, _ = irsjax.plot_design(dataclasses.replace(saved, result=result)).axes
    assert [line.get_xdata()[0] for line in first.lines] == [3, 2, 1, 4]
    assert [line.get_xdata()[0] for line in rates.lines] == [0.5, 0.25]
    assert all(x.get_xlabel().startswith("net rate after pilots") for x in (first, rates))


@pytest.mark.parametrize(
    ("values", "label"),
    [
        ({"objective": "gp2"}, "mean SINR, GP2 rule (dB)"),
        ({"objective": "ergodic_rate", "combine": "worst"}, "ergodic rate (bit/s/Hz),\nworst user"),
        ({"objective": "er", "serve": "together"}, "sum rate (bit/s/Hz)"),
        ({"objective": "er", "combine": "tail", "tail_share": 0.1}, "over the worst 10%"),
        ({"objective": np.sum}, "your objective"),
    ],
)
def test_an_objective_is_named_in_words(values, label):
    assert Scale.of(values).label.endswith(label)


@pytest.mark.parametrize(("second", "batches"), [(100.0, [[-10, 20]]), (1.0, [])])
def test_the_convergence_is_in_db_with_any_mini_batch(second, batches):
    history = History(np.array([1.0, 10.0]), np.array([0.1, second]))
    _, axes = new_figure()
    draw_convergence({"objective": "er", "history": history, "objective_upper_bound": 100}, axes)
    np.testing.assert_allclose([x.get_ydata() for x in axes.lines], [*batches, [0, 10], [20, 20]])
    assert axes.get_ylabel() == "mean SINR (dB)"

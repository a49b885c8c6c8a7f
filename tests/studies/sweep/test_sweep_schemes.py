"""The usual figure's axis and baselines, and a user's own schemes beside them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irsjax
from irsjax.commands.vary_flags import parse_vary
from irsjax.studies.sweep.grid import Grid

pytestmark = pytest.mark.usefixtures("float64")

KEY = np.array([0, 3], np.uint32)
BASE = irsjax.preset(irs_shape=(3, 2), bs_shape=(2, 1))
NEAR = BASE.replace(blockage_db=40, delta_cascaded=0, delta_direct=0)
SOLVER = irsjax.SSCA(iterations=20)
NOISE = {"noise_dbm": [-110, -100]}


def run(schemes, vary=NOISE, scenario=NEAR, **options):
    return irsjax.sweep(
        KEY, scenario, vary, "er", SOLVER, schemes=schemes, certify=False, **options
    )


def strongest(key, model, objective, solver):
    """NumPy code, which also writes into its arrays."""
    u = np.linalg.svd(irsjax.mean_channel(model).cascaded)[0][:, 0]
    u /= abs(u)
    return u


def test_a_count_of_elements_takes_the_squarest_shape():
    grid = Grid(BASE, parse_vary(["num_elements=16:128:4:log,12,7"]))
    shapes = [grid.batch(group, np.zeros(1, int)).irs_shape for group in range(6)]
    assert shapes == [(4, 4), (4, 8), (8, 8), (8, 16), (3, 4), (1, 7)]
    for vary in (
        {"num_elements": [6.5]},
        {"num_elements": [(2, 3)]},
        {"num_elements+bs_side": [4]},
    ):
        with pytest.raises(ValueError, match="num_elements"):
            Grid(BASE, vary)


def test_a_numpy_scheme_runs_once_for_each_point_and_scores_as_a_jax_one():
    calls = []

    def counted(*arguments):
        v = strongest(*arguments)
        calls.append(1)
        return v

    table = run([counted, "nonrobust_no_interference"])
    np.testing.assert_allclose(*table["ergodic_rate"].T, rtol=1e-9)
    assert len(calls) == 1 + 2  # One is the check before the work.
    assert table.extras == () and table.settings["format_version"] == 1
    assert f"{table['ergodic_rate'][0, 0]:.4g}" in repr(table)


def test_a_modulus_above_one_is_flagged_in_every_form(tmp_path):
    schemes = {"loud": lambda *a: 2 * strongest(*a), "quiet": lambda *a: strongest(*a) / 2}
    with pytest.warns(RuntimeWarning, match="2 of 4 rows.*modulus above 1.*'loud'"):
        table = run(schemes)
    table.save(tmp_path / "table.npz")
    loaded = irsjax.load_sweep(tmp_path / "table.npz")
    assert loaded["status"].tolist() == [["infeasible", "ok"]] * 2
    np.testing.assert_allclose(loaded["largest_modulus"][0], [2, 0.5])
    assert "infeasible" in repr(loaded)


def test_covariances_give_the_models_own_powers():
    model, v = irsjax.channel_model(NEAR), np.exp(1j * np.arange(6.0) ** 2)
    forms, x = irsjax.covariances(model), np.append(v, 1)
    signal, scatter, interference = ((x.conj() @ form @ x).real for form in forms)
    assert interference == pytest.approx(float(irsjax.gk(model, v).sum()))
    assert signal / (1 + interference) == pytest.approx(float(irsjax.objective_value(model, v)))
    mean, snr = irsjax.mean_channel(model), 10 ** ((NEAR.power_dbm[0] - NEAR.noise_dbm) / 10)
    assert signal - scatter == pytest.approx(snr * np.linalg.norm(v.conj() @ mean.cascaded) ** 2)


@pytest.mark.slow
def test_the_usual_figure(tmp_path):
    table = run(["proposed", "1_bit", "random_mean"], {"num_elements": [6]})
    model = irsjax.channel_model(NEAR.replace(irs_shape=(2, 3)))
    signal, _, interference = irsjax.covariances(model)

    def sinr(v):
        x = np.hstack([v, np.ones((len(v), 1))])
        heard, others = (
            np.einsum("si,ij,sj->s", x.conj(), q, x).real for q in (signal, interference)
        )
        return heard / (1 + others)

    signs = 1.0 - 2 * np.array(list(np.ndindex((2,) * 6)))
    assert table["objective_value", "1_bit"][0] == pytest.approx(sinr(signs).max())
    drawn = sinr(np.exp(2j * np.pi * np.random.default_rng(0).random((10**5, 6))))
    errors = table["objective_value_standard_error"][0]
    assert errors == pytest.approx([0, 0, drawn.std() / 512**0.5], rel=0.2)
    assert abs(table["objective_value", "random_mean"][0] - drawn.mean()) < 4 * errors[2]
    table.save(tmp_path / "table.csv")
    header = (tmp_path / "table.csv").read_text().split("\n")[0].split(",")
    assert header[:11] == ["num_elements", "scheme", *irsjax.SweepTable.columns]
    assert header[-3:] == ["goodput_standard_error", "channel", "rule"] and "±" in repr(table)
    # Beside the other schemes the bar is too short to see, so nothing speaks of it.
    (panel,) = table.plot().axes
    assert not panel.containers and not panel.get_title(loc="right")
    (panel,) = table.plot(at={"scheme": "random_mean"}).axes
    (bars,) = panel.containers
    assert panel.get_title(loc="right") == "Bars: ±1 standard error"
    (low, high), rate = bars[2][0].get_segments()[0], table["ergodic_rate", "random_mean"][0]
    assert (low[0], high[1] - rate) == pytest.approx(
        (6, table["ergodic_rate_standard_error"].max())
    )


@pytest.mark.slow
def test_phases_for_each_slot_share_the_built_in_slots():
    """With one antenna and no interferer, co-phasing is the optimum that `per_slot` finds."""
    alone = NEAR.replace(bs_xy_m=NEAR.bs_xy_m[:1], bs_shape=(1, 1), rician_irs_user=1)

    def cophase(xp):
        return irsjax.EachSlot(lambda key, model, e: xp.exp(1j * xp.angle(e[0][:, 0] / e[1][0])))

    schemes = {"jax": cophase(jnp), "numpy": cophase(np), "fast": "per_slot", "slow": "proposed"}
    table = run(schemes, {"delta": [0.3]}, alone, channel="physical")
    ours, theirs, fast, slow = table["ergodic_rate"][0]
    assert ours == pytest.approx(theirs, rel=1e-9) and ours == pytest.approx(fast, rel=1e-4)
    assert ours > slow + 4 * table["ergodic_rate_standard_error"].max() > slow


def test_a_users_scheme_has_the_rule_of_the_proposed_design(tmp_path):
    mine = lambda *arguments: irsjax.SCHEMES["proposed"](*arguments)  # noqa: E731
    schemes = {"proposed": "proposed", "mine": mine, "paper's": "robust_no_interference"}
    table = irsjax.sweep(KEY, BASE, NOISE, "gp2", SOLVER, schemes=schemes, certify=False)
    np.testing.assert_allclose(table["goodput", "mine"], table["goodput_gp2", "proposed"])
    table.save(tmp_path / "table.npz")
    loaded = irsjax.load_sweep(tmp_path / "table.npz")
    assert loaded["rule"].tolist() == [["gp2", "gp2", "gp1"]] * 2 and "gp2" in repr(loaded)
    assert set(loaded["channel"].flat) == {"gaussian"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::irsjax.OutageWarning")
@pytest.mark.parametrize("channel", [None, "gaussian"])
def test_every_row_is_of_one_channel(channel):
    """With a cascade of rank one, the Gaussian model is far from the truth."""
    fading = {"rician_bs_irs": np.inf, "rician_irs_user": 0, "blockage_db": 200}
    alone = irsjax.preset(bs_xy_m=NEAR.bs_xy_m[:1], irs_shape=(4, 8), **fading)
    table = run(["proposed", "per_slot"], {"delta": [0]}, alone, channel=channel)
    assert table["channel"].tolist() == [[channel or "physical"] * 2]
    expected = (4.19, 6.29) if channel else (3.61, 8.80)  # by brute force, from whole matrices
    assert table["ergodic_rate"][0] == pytest.approx(expected, abs=0.06)


def test_phases_in_every_slot_refuse_an_objective_of_ones_own():
    objective = irsjax.Objective(lambda key, source, v: v.real.sum())
    with pytest.raises(ValueError, match="take no Control and no Objective"):
        irsjax.sweep(KEY, BASE, NOISE, objective, schemes=["per_slot"])


def test_a_slots_phases_of_the_wrong_shape_are_named():
    def whole(key, model, estimate):
        return estimate.cascaded

    with pytest.raises(ValueError, match=r"'whole'.*got \(6, 2\)"):
        run([irsjax.EachSlot(whole)])


def test_errors_of_users_in_turn_are_pooled_to_first_order():
    from irsjax.evaluation.score import scores_of
    from irsjax.objectives.making import make_problem

    users = irsjax.Users([irsjax.channel_model(BASE, "physical")] * 2, [1, 3], combine="mean")
    figures = irsjax.Report(jnp.array([1.0, 2.0]), ergodic_rate=jnp.array([3.0, 4.0]))
    report = figures.replace(standard_error=jax.tree.map(lambda x: x / 10, figures))
    error = scores_of(make_problem(users), report, np.ones(6, complex)).pooled().standard_error
    assert error.ergodic_rate == pytest.approx(np.hypot(0.3 / 4, 0.4 * 3 / 4))

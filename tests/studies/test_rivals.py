"""Which scheme wins, and in which slots."""

import jax
import numpy as np
import pytest
import shapes

import irsjax
from irsjax.plots.net_rates import draw_net_rates
from irsjax.studies.paper import net_rates
from irsjax.studies.run import rivals


@pytest.mark.parametrize(
    ("surfaces", "tiles"),
    [
        ([(16, 16)], ["8x8", "2x2"]),
        ([(2, 3)], ["1x3", "2x1"]),
        ([(1, 7)], []),
        ([(1, 1)], []),
        ([(8, 8), (4, 12)], ["4x4", "2x2"]),
    ],
)
def test_the_usual_tiles_fit_every_surface(surfaces, tiles):
    assert rivals.usual_tiles(tuple(surfaces)) == tiles


def test_a_dearer_scheme_wins_only_by_a_margin_and_beyond_doubt():
    assert rivals.winner([5, 5.04, 4], [0, 0, 0]) == 0
    assert rivals.winner([5, 5.06, 5.08], [0, 0, 0]) == 1
    assert rivals.winner([5, 5.2, 0], [0, 0.11, 0]) == 0


def test_the_change_is_where_the_net_rates_cross():
    def trials(symbols):
        schemes = {"slow": (5, 1), "per_slot": (8, 257)}
        return {
            name: rivals.Trial(
                symbols, *((rate * (1 - n / symbols), 0, rate) * np.array(n < symbols))
            )
            for name, (rate, n) in schemes.items()
        }

    # 8 (1 − 257/T) = 1.01 × 5 (1 − 1/T) at T = 695.
    for start, lengths, scheme in ((100, [400, 1600], "per_slot"), (6400, [1600, 400], "slow")):
        found = rivals._change(trials(start), trials, lengths)
        assert found == {"scheme": scheme, "coherence_symbols": pytest.approx(695, rel=0.05)}
    assert rivals._change(trials(10), trials, [40]) == {"scheme": None, "coherence_symbols": 40}


@pytest.mark.slow
def test_design_says_which_scheme_wins_and_a_sweep_agrees(cli, tmp_path):
    """With no line of sight and a blocked direct link, slow phases can steer nothing."""
    flags = ["--irs_shape=1x5", "--bs_shape=1x1", "--bs_xy_m=0,0", "--rician_irs_user=0"]
    flags += ["--blockage_db=40", "--pilot_power_dbm=60", "--power_dbm=60", "--channel=physical"]
    saved = tmp_path / "design.json"
    code, out, _ = cli("design", *flags, "--coherence_symbols=8", "--per_slot", f"--out={saved}")
    contest = irsjax.load_design(saved).result["contest"]
    assert code == 0 and "slow phases win" in " ".join(out.split())
    assert (contest["best"], contest["shorter"]) == ("slow", None)
    assert contest["longer"]["scheme"] == "per_slot"
    change = contest["longer"]["coherence_symbols"]
    vary = f"--vary=coherence_symbols={0.8 * change},{1.25 * change}"
    cli("sweep", *flags, vary, "--schemes=proposed,per_slot", f"--out={tmp_path}/sweep.npz")
    rates = irsjax.load_sweep(tmp_path / "sweep.npz")["net_rate"]
    assert rates.argmax(axis=1).tolist() == [0, 1]


@pytest.mark.slow
def test_the_figures_of_net_rates(monkeypatch):
    for name, values in {"_SYMBOLS": (5, 1000), "_RICIAN": (0,), "_SIDES": (2,)}.items():
        monkeypatch.setattr(net_rates, name, values)
    monkeypatch.setattr(net_rates, "usual_tiles", lambda _: ["2x2"])  # as in the second sweep
    scenario = shapes.SMALL.replace(irs_shape=(2, 2), blockage_db=40, noise_dbm=-130)
    scenario = net_rates.with_pilots(scenario, {"pilot_power_dbm": 40})
    found = net_rates.net_rates(jax.random.key(0), scenario, irsjax.SSCA(iterations=20), False)
    slot, size, best = found.columns().values()
    assert slot["status"].tolist().count("too_few_symbols") == 1 and set(size["num_elements"]) == {
        4
    }
    winners = best["scheme"][best["best"]].tolist()
    assert winners[:3] == ["Slow phases", "per_slot", "Slow phases"]
    for name in net_rates.NAMES:
        assert "Pilots of 40 dBm" in draw_net_rates(found, name).get_supxlabel()

"""Logs with the faults of a real bench, against the simulated boards that gave them."""

import numpy as np
import pytest
from boards import Board
from command_helpers import assert_refused, result_of

import irsjax


def save(path, states, power):
    np.savetxt(path, np.column_stack([states, power]), "%g", ",")
    return path


def test_outliers_a_step_drift_and_a_floor_are_all_found():
    board = Board(5, 16, direct=1)
    log, time = board.log(400, 0.2), np.linspace(-1, 0, 400)
    power = log.power_dbm[:, 0] + 2 * time - 5 * (np.arange(400) < 150)
    power[[30, 300]] = power.max() + 12
    power = np.maximum(power, np.quantile(power, 0.1))
    fit = irsjax.fit_powers(irsjax.Measurements(log.states, power))
    (found,) = fit.readings
    assert np.nonzero(found.distrusted)[0].tolist() == [30, 300] and found.sides.sum() == -40
    ((row, size),) = found.level.steps
    assert abs(row - 150) <= 1 and size == pytest.approx(5, abs=0.3)
    assert found.level.drift_db == pytest.approx(2, abs=0.4)
    best = log.states[log.power_dbm.argmax()]
    assert fit.predict_dbm(best)[0, 0] == pytest.approx(board.dbm(best), abs=0.3)


def test_a_clean_log_has_no_faults():
    (found,) = irsjax.fit_powers(Board(6, 16).log(300)).readings
    assert not (found.distrusted.any() or found.sides.any() or found.level.db.any())


@pytest.mark.slow
def test_two_days_in_two_files_through_the_commands(cli, tmp_path):
    board, out, plot = Board(7, 16), tmp_path / "d.json", tmp_path / "fit.png"
    first, second, later = board.log(100), board.log(100), board.log(40)
    first.power_dbm[9] += 25
    a = save(tmp_path / "a.csv", first.states, first.power_dbm)
    b = save(tmp_path / "b.csv", second.states, second.power_dbm + 6)
    logs = (f"--measurements={a},{b}", "--irs_shape=4x4")
    made = result_of(cli, "design", *logs, f"--out={out}", f"--plot={plot}")
    fit, states = made["fit"], np.ravel(made["state_indices"])
    assert (fit["distrusted_lines"], fit["distrusted_files"]) == ([10], [str(a)])
    assert [(x["line"], x["file"]) for x in fit["level_steps"]] == [(1, str(b))]
    assert fit["best_seen_dbm"] < board.best_dbm() + 7 and plot.stat().st_size
    assert board.dbm(states) > board.best_dbm() - 0.1
    assert abs(fit["predicted_dbm"] - 6 - board.dbm(states)) < 2 * fit["uncertainty_db"]
    summary = " ".join(cli("design", *logs)[1].split())
    assert "distrusts 1 reading" in summary and "level steps by +" in summary
    assert "groups" not in summary

    rows = cli("export", *logs, "--next=20")[1].split()
    assert len(set(rows)) == 20 and rows[0] == ",".join(map(str, states))
    assert_refused(cli("export", "--next=20"), "--measurements")
    assert_refused(cli("design", f"--measurements={a},{a}"), "twice")

    for power, verdict, words in (
        (later.power_dbm + 6, "agrees", "still holds"),
        (later.power_dbm, "level_changed", "level has changed by -"),
        (Board(8, 16).dbm(later.states) + 6, "room_changed", "The room has changed"),
    ):
        flags = f"--design={out}", f"--measurements={save(b, later.states, power)}"
        assert result_of(cli, "evaluate", *flags)["fit"]["verdict"] == verdict
        assert words in cli("evaluate", *flags)[1]

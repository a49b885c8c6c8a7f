"""Boards learnt from powers, against the simulated boards that gave them."""

import itertools
import os
import warnings
from pathlib import Path

import numpy as np
import pytest
from boards import Board, conditional_means
from command_helpers import FIXTURES, assert_refused, result_of

import irsjax


def designed(log, **options):
    result = irsjax.run_design(log, **options).result
    return np.ravel(result["state_indices"]), result


def write(path, states, power):
    np.savetxt(path, np.column_stack([states, power]), "%g", ",")
    return f"--measurements={path}"


@pytest.mark.slow
def test_groups_and_idle_elements_are_found():
    board = Board(0, 8)
    log = board.log(120, noise_db=0.05)
    spread = lambda states: np.column_stack([states, states[:, :3], np.ones(len(states), int)])  # noqa: E731
    fit = irsjax.fit_powers(irsjax.Measurements(spread(log.states), log.power_dbm))
    assert fit.groups.tolist() == [*range(8), 0, 1, 2, -2]
    every = np.array(list(itertools.product((0, 1), repeat=8)))
    np.testing.assert_allclose(fit.predict_dbm(spread(every))[:, 0], board.dbm(every), atol=0.25)
    assert np.isnan(fit.predict_dbm([[0] * 12, [1] + [0] * 10 + [1]])).all()
    for state in (-1, 2):
        with pytest.raises(ValueError, match="from 0 to 1"):
            fit.predict_dbm([state] * 12)
    assert fit.pattern(every[5]).tolist() == spread(every[5:6])[0].tolist()
    er = irsjax.objective_value(fit.model, 1 - 2.0 * every[5] + 0j) * fit.unit_mw
    assert 10 * np.log10(float(er)) == pytest.approx(board.dbm(every[5]), abs=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("direct", "rows", "most_db"), [(2, 512, 0.3), (2, 2048, 0.015), (0, 512, 15), (0, 2048, 0.005)]
)
def test_the_median_loss_on_boards_of_256_elements(direct, rows, most_db, optimised):
    losses = []
    for board in (Board(seed, 256, direct) for seed in range(3)):
        log = board.log(rows)
        with warnings.catch_warnings(record=True, action="always") as caught:
            states, result = designed(log)
        fit, hopeless = result["fit"], (direct, rows) == (0, 512)
        assert any("about 1,280 different" in str(w.message) for w in caught) == hopeless
        if fit["is_best_seen"]:
            assert states.tolist() == log.states[log.power_dbm.argmax()].tolist()
        assert abs(fit["predicted_dbm"] - board.dbm(states)) < 2 * fit["uncertainty_db"]
        others = conditional_means(log), log.states[log.power_dbm.argmax()]
        losses.append([board.best_dbm() - board.dbm(x) for x in (states, *others)])
    ours, *others = np.median(losses, axis=0)
    print(direct, rows, ours, others)
    assert ours < most_db and ours <= min(others)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hardware", "size", "rank"),
    [(irsjax.Hardware(states=[1, 0.6j, -0.8 - 0.2j]), 8, 2), (None, 12, 2)],
    ids=["three states", "two states"],
)
def test_two_paths_need_rank_two_and_give_the_exhaustive_best(hardware, size, rank):
    board = Board(1, size, 0.5, rank, hardware)
    states, result = designed(board.log(400, noise_db=0.1))
    best = board.dbm(np.array(list(itertools.product(range(len(board.values)), repeat=size)))).max()
    assert result["fit"]["rank"] == 2 and result["fit"]["held_out_rms_db"] < 0.15
    assert board.dbm(states) > best - 0.05
    assert 10 * np.log10(result["objective_upper_bound"]) > best - 0.1


@pytest.mark.slow
def test_the_commands_serve_two_receivers_in_groups(cli, tmp_path):
    boards = Board(2, 8), Board(3, 8)
    states = boards[0].log(120).states
    powers = np.column_stack([board.dbm(states) for board in boards])
    flag, out = write(tmp_path / "log.csv", states, powers), tmp_path / "d.json"
    assert_refused(cli("design", flag), "columns 9, 10", "--power_column")
    layout = (flag, "--power_column=9-10", "--irs_shape=2x4")
    made = result_of(cli, "design", *layout, "--group=column", "--combine=worst", f"--out={out}")
    every = np.tile(list(itertools.product((0, 1), repeat=4)), 2)
    worst = np.minimum(*(board.dbm(every) for board in boards))
    assert np.ravel(made["state_indices"]).tolist() == every[worst.argmax()].tolist()
    assert min(made["fit"]["predicted_dbm"]) == pytest.approx(worst.max(), abs=0.05)
    assert made["ergodic_rate"] is made["link_budget"] is made["hardware_loss_db"] is None
    scored = result_of(cli, "evaluate", f"--design={out}", *layout)["fit"]
    np.testing.assert_allclose(scored["predicted_dbm"], powers, atol=0.1)
    assert "RMS error on this log" in " ".join(
        cli("evaluate", f"--design={out}", *layout)[1].split()
    )


def test_a_saved_fit_predicts_a_new_log(cli, tmp_path):
    design, board = f"--design={FIXTURES / 'design_v3_measured.json'}", Board(4, 4)
    settings = np.array(list(itertools.product((0, 1), repeat=4)))
    states = np.tile(settings, 2)
    flag = write(tmp_path / "log.csv", states, board.dbm(settings) + 1)
    scored = result_of(cli, "evaluate", design, flag)
    assert scored["fit"]["rms_db"] == pytest.approx(1, abs=0.1) and scored["group"] == "column"
    assert cli("export", design, "--values=states")[1].split()[0] == ",".join(
        map(str, settings[board.dbm(settings).argmax()])
    )
    states[2, 0] = 1
    outcome = cli("evaluate", design, write(tmp_path / "log.csv", states, board.dbm(settings)))
    assert_refused(outcome, "line 3", "apart")
    assert_refused(cli("evaluate", design), "--measurements")
    for idle in ("--noise_dbm=-90", "--per_slot", "--objective=gp2", "--preset=paper"):
        assert_refused(cli("design", flag, idle), "no effect on measured powers")
    assert_refused(cli("evaluate", design, flag, "--group=row"), "--group has no effect")
    assert_refused(cli("design", "--power_unit=mW"), "--measurements")
    assert_refused(
        cli("design", write(tmp_path / "few.csv", states[3:9], -np.arange(1, 7.0))), "10"
    )


def test_a_log_of_the_designed_pattern_alone_checks_it(cli, tmp_path):
    design, out = f"--design={FIXTURES / 'design_v3_measured.json'}", tmp_path / "checked.json"
    (pattern := tmp_path / "pattern.csv").write_text(cli("export", design, "--values=states")[1])
    (listed := tmp_path / "listed.csv").write_text(",".join(pattern.read_text().split()))
    (log := tmp_path / "log.csv").write_text("pattern,path_loss_db\n1,50\n1,51\n")
    flags = (f"--measurements={log}", f"--patterns={listed}")
    fit = result_of(cli, "evaluate", design, *flags)["fit"]
    assert fit["measured_dbm"] == -50.5
    assert fit["bias_db"] == pytest.approx(fit["pattern_dbm"] + 50.5)
    assert_refused(cli("evaluate", design, *flags, f"--out={listed}"), "overwrite")

    bare = (f"--pattern={pattern}", "--values=states", "--phase_bits=1")
    summary = " ".join(cli("evaluate", *bare, *flags, f"--out={out}")[1].split())
    for words in (
        "2 rows of 8 elements",
        "column 2 ('path_loss_db'), in dB of loss",
        "at -50.50 dB.",
    ):
        assert words in summary
    assert "predicted" not in summary
    log.write_text("1,-53\n")
    assert result_of(cli, "evaluate", f"--design={out}", *flags)["fit"]["bias_db"] == pytest.approx(
        2.5
    )


@pytest.mark.slow
def test_a_measured_board_on_rows_that_the_fit_never_saw():
    path = Path(os.environ.get("IRSJAX_TEST_DATA", "")) / "board_powers.csv"
    if not path.exists():
        pytest.skip("IRSJAX_TEST_DATA has no board_powers.csv")
    log, seen = irsjax.read_measurements(path), np.arange(400) % 5 > 0
    fit = irsjax.fit_powers(irsjax.Measurements(log.states[seen], log.power_dbm[seen]))
    assert fit.groups.tolist() == [*range(16)] * 16
    error = np.sqrt(np.mean((fit.predict_dbm(log.states[~seen]) - log.power_dbm[~seen]) ** 2))
    print(error, fit.quality)
    assert error < 0.55 and fit.quality[0].held_out_rms_db == pytest.approx(error, abs=0.15)

"""Logs as labs write them, and the random patterns that they start from."""

import numpy as np
import pytest
from command_helpers import assert_refused

import irsjax

RNG = np.random.default_rng(0)
STATES, POWER = RNG.integers(2, size=(40, 24)), np.round(RNG.normal(-50, 3, 40), 2)
NAMES = ",".join(f"e{n}" for n in range(24))


def text(row, header=None):
    """`row` is a template for each line."""
    lines = [header] * (header is not None)
    for index, (states, power) in enumerate(zip(STATES, POWER, strict=True)):
        bits, joined = "".join(map(str, states)), lambda x, mark=",": mark.join(map(str, x))
        cells = {"i": index, "bits": bits, "hex": f"{int(bits, 2):06x}", "p": power}
        cells |= {"cols": joined(states), "spaced": joined(states, " "), "repeat": index % 3}
        cells |= {"signs": joined(1 - 2 * states), "deg": joined(180 * states), "q": power - 7}
        cells |= {"ones": joined(states + 1), "mw": 10 ** (power / 10), "on": index % 2}
        lines.append(row.format(**cells, comma=str(power).replace(".", ",")))
    return "\n".join(lines) + "\n"


def read(tmp_path, content, **options):
    (tmp_path / "log").write_text(content)
    return irsjax.read_measurements(tmp_path / "log", **options)


@pytest.mark.parametrize(
    "content",
    [
        text("0x{hex};{p}", "pattern;power_dbm"),
        text("{i};!0x{hex};{comma};1,5;45;"),
        text("#0X{hex}\t{p} dBm"),
        text("{hex} | {p}", "Bench 2\nword | RSSI"),
        text("{p} dBm {bits}"),
        text("2024-04-30 12:00:{i:02},0x{hex},{p},{q}", "time,pattern,Power (dBm),tx_dbm"),
        text("{cols},{p}"),
        text("{i} {spaced} {p}"),
        text("{i},{repeat},{cols},{p}"),
        text("{on},{cols},{mw}", f"door,{NAMES},power_mW"),
        text("{i},{cols},{p}", "," + ",".join(map(str, range(25)))),
        text("{signs},{p}"),
        text("{deg},{p}"),
        text("{ones},{p}"),
    ],
    ids=range(14),
)
def test_every_layout_gives_the_same_rows(tmp_path, content):
    log = read(tmp_path, content)
    assert log.states.tolist() == STATES.tolist()
    np.testing.assert_allclose(log.power_dbm, POWER[:, None])


def test_receivers_are_columns_or_rows(tmp_path):
    wide = read(tmp_path, text("0x{hex},{p},{q}", "pattern,rx1_dbm,rx2_dbm"))
    np.testing.assert_allclose(wide.power_dbm, POWER[:, None] - [0, 7])
    long = read(tmp_path, text("0x{hex},{on},{p}", "pattern,receiver,rssi"))
    np.testing.assert_allclose(long.power_dbm[1::2, 1], POWER[1::2])
    assert np.isnan(long.power_dbm[::2, 1]).all()
    chosen = read(tmp_path, text("0x{hex},{p},{mw}"), power_column=3, power_unit="W")
    np.testing.assert_allclose(chosen.power_dbm[:, 0], POWER + 30)


def test_numbered_elements_go_by_their_numbers(tmp_path):
    names = sorted(NAMES.split(","))
    log = read(tmp_path, text("{cols},{p}", ",".join([*names, "rssi"])))
    assert log.states[:, [int(name[1:]) for name in names]].tolist() == STATES.tolist()


def test_a_word_has_two_bits_for_each_of_four_states(tmp_path):
    log = read(tmp_path, text("0x{hex},{p}"), hardware=irsjax.Hardware(phase_bits=2))
    assert log.states.tolist() == (2 * STATES[:, ::2] + STATES[:, 1::2]).tolist()


@pytest.mark.parametrize("line", [1, 17, 40])
@pytest.mark.parametrize(
    ("row", "spoil", "message"),
    [
        ("0x{hex};{p}", lambda x: x[:3] + x[4:], "6 hex digits"),
        ("0x{hex};{p}", lambda x: x[:3] + "g" + x[4:], "6 hex digits"),
        ("0x{hex};{p}", lambda x: x[:9] + "timeout", "must be a number"),
        ("0x{hex};{p}", lambda x: x[:9] + "nan", "must be a number"),
        ("0x{hex};{p}", lambda x: x[:8], "1 values"),
        ("{cols},{p}", lambda x: x[2:], "24 values"),
        ("{cols},{p}", lambda x: "2" + x[1:], "none of the states"),
        ("{cols},{p}", lambda x: x[:48] + "-inf", "must be a number"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(tmp_path, line, row, spoil, message):
    lines = text(row).split("\n")
    lines[line - 1] = spoil(lines[line - 1])
    with pytest.raises(ValueError, match=rf"line {line}\b.*{message}"):
        read(tmp_path, "\n".join(lines))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (text("0x{hex},{p},{q}"), {}, "columns 2, 3; give --power_column"),
        (text("0x{hex},{p},{q}", "word,rssi,rsrp"), {}, "--power_column"),
        (text("0x{hex},{mw}"), {}, "--power_unit"),
        (text("0x{hex},{p}", "word,dBm"), {"power_unit": "mW"}, "in dBm and in mW"),
        (text("0x{hex},{p}"), {"power_column": "rssi"}, "by name or from 1 to 2"),
        (text("{cols},{p}"), {"irs_shape": (5, 5)}, "24 elements, not 5x5"),
        (text("{cols},{ones},{p}"), {}, "--phase_bits"),
        (text("{i},{cols},({p})", f"n,{NAMES},dBm"), {}, "line 2, column 26"),
        ("pattern,power\n", {}, "no rows"),
    ],
    ids=range(9),
)
def test_a_doubt_is_a_question(tmp_path, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, **options)


@pytest.mark.parametrize(
    ("bits", "flag"),
    [(1, "--format=hex"), (1, "--format=csv"), (2, "--values=degrees"), (3, "--values=phases")],
)
def test_random_patterns_read_back(cli, tmp_path, bits, flag):
    args = ("export", "--random=40", "--irs_shape=16x16", f"--phase_bits={bits}", "--group=column")
    lines = cli(*args, flag)[1].split()
    content = "".join(f"{line},{power}\n" for line, power in zip(lines, POWER, strict=True))
    states = read(tmp_path, content, hardware=irsjax.Hardware(phase_bits=bits)).states
    assert states.tolist() == np.loadtxt(cli(*args)[1].split(), delimiter=",").tolist()
    assert (states.reshape(40, 16, 16) == states[:, None, :16]).all()
    assert np.bincount(states[:, :16].ravel()) == pytest.approx([640 / 2**bits] * 2**bits, rel=0.35)
    assert cli(*args, flag, "--seed=1")[1].split() != lines


def test_random_patterns_need_a_board(cli):
    assert_refused(cli("export", "--random=4", "--phase_bits=1"), "--irs_shape")
    assert_refused(cli("export", "--random=4", "--irs_shape=2x2"), "--phase_bits")
    assert_refused(cli("export", "--random=0", "--irs_shape=2x2", "--phase_bits=1"), "random")
    assert_refused(cli("export", "--design=d.json", "--seed=1"), "is for --random")

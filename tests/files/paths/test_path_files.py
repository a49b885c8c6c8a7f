import dataclasses
import json
import pickle
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from path_tables import FIELDS, site_with, table, write_folder

from irsjax.channels.paths import table as plain
from irsjax.channels.paths.table import Paths
from irsjax.channels.site.source import Site
from irsjax.files.paths.reading import read_paths, trace_paths

pytestmark = pytest.mark.filterwarnings("error")

HEADER = ["from", "to", *plain.COLUMNS]
ROWS = [
    ["bs0", "surface0", "-80.5", "10.25", "3.5e-08", "20", "-5.5", "200", "5.5"],
    ["bs0", "surface0", "-90", "-170", "4e-08", "20", "-30", "200", "-30"],
    ["surface0", "user0", "-70", "45", "1e-08", "-100", "-20", "80", "20"],
    ["bs0", "user2", "-120", "0", "3e-08", "7", "-14", "-173", "14"],
]


def spelled(rows=ROWS, header=HEADER, separator=",", end="\n"):
    return "".join(separator.join(row) + end for row in [header, *rows])


@pytest.fixture
def read(tmp_path):
    def from_text(text, encoding="utf-8"):
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        return read_paths(tmp_path / "t.csv")

    return from_text


def test_a_table_is_read(read, tmp_path):
    paths = read(spelled())
    assert (len(paths), paths.num_users) == (4, 3)
    assert paths.links.tolist() == [[0, 0, 0], [0, 0, 0], [1, 0, 0], [2, 0, 2]]
    assert paths.values[0].tolist() == [-80.5, 10.25, 3.5e-8, 20, -5.5, 200, 5.5]
    # Saved results hold the checksum, so it must never change.
    assert paths.record() == {"file": str(tmp_path / "t.csv"), "checksum": 2848185257}
    assert paths != read(spelled().replace("-90", "-90.001"))
    assert paths.strongest(1).values[:, 0].tolist() == [-80.5, -70, -120]
    assert paths.strongest(1).record()["file"] is None


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (spelled(end="\r\n"), "utf-8-sig"),
        (spelled(separator="\t"), "utf-16"),
        (spelled(separator="   "), "ascii"),
        ("sep=;\nMünchen; 28 GHz\n" + spelled(separator=";").replace(".", ","), "cp1252"),
        (spelled(separator=" , ", end=",\n,,,\n\n").upper(), "ascii"),
        (spelled([[f'"{x.replace(".", ",")}"' for x in row] for row in ROWS]), "ascii"),
        (spelled([["7", *row[::-1]] for row in ROWS[::-1]], ["", *HEADER[::-1]]), "ascii"),
        (spelled().replace("gain_db", "Gain (dB)").replace(",-", ",\u2212"), "utf-8"),
        (spelled().replace(",200,", ",-160,").replace("user2", "User_02"), "ascii"),
        ("# " + spelled(ROWS[:2]) + "# more\n" + spelled(ROWS[2:]), "ascii"),
        (spelled() + "surface0,user1,,,,,,,\nbs0,user1,-inf,0,0,0,0,0,0\n", "ascii"),
        (spelled() + "surface0,user0,-240,0,-1,0,90,0,90\n", "ascii"),
        (spelled([[f"#{i}", *row] for i, row in enumerate(ROWS)], ["#", *HEADER]), "ascii"),
        (spelled([[f"#ray{i}", *row] for i, row in enumerate(ROWS)], ["id", *HEADER]), "ascii"),
        (spelled() + "#" + ",".join(ROWS[0]), "ascii"),
    ],
    ids=range(15),
)
def test_spelling_changes_nothing(read, text, encoding):
    paths, plainly = read(text, encoding), read(spelled())
    assert paths == plainly
    assert paths.record() == plainly.record()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("4e-08", "0", "row 3: delay_s is 0; the delays look normalised"),
        ("3.5e-08", "35", "row 2: delay_s is 35; .* nanoseconds"),
        ("-14,", "104,", "row 5: departure_elevation_deg is 104; .* zenith"),
        ("-70", "4", "row 4: gain_db is 4; .* dBm"),
        ("10.25", "nan", "row 2: phase_deg is nan"),
        ("10.25", "", "row 2: phase_deg is empty"),
        ("-90", "=A1", "row 3: gain_db is '=A1', not a number"),
        ("10.25", "10,25", "row 2: it has 10 cells.* decimal commas"),
        (",-173,14", "", "row 5: it has 7 cells"),
        ("user2", "ue2", "row 5: to is 'ue2'; a node is"),
        ("user2", "user99999999", "row 5: to is"),
        ("surface0,user0", "user0,surface0", "row 4: .* swap the nodes"),
        ("gain_db", "power_dbm", "row 1: the column gain_db is missing; .* transmit power"),
        ("delay_s", "delay_ns", "delay_s is missing; .* give seconds"),
        ("phase_deg", "gain_db", "gain_db appears twice"),
        (spelled([]), "", "has no header"),
        (spelled(), "\n", "is empty"),
        (spelled(), spelled(ROWS[:2]), "no path to any user"),
        (spelled(), spelled([]), "no path to any user"),
    ],
    ids=range(19),
)
def test_mistakes_name_their_row_and_cause(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(spelled().replace(old, new))


def test_only_traced_phases_need_the_column(read, tmp_path):
    table().save(tmp_path / "whole.csv")
    rows = [line.split(",") for line in (tmp_path / "whole.csv").read_text().split()]
    header, *rows = (row[:3] + row[4:] for row in rows)
    read(spelled(rows, header)).save(tmp_path / "again.csv")
    paths = read_paths(tmp_path / "again.csv")
    np.testing.assert_array_equal(np.delete(paths.values, 1, 1), np.delete(table().values, 1, 1))
    with pytest.raises(ValueError, match="no phase_deg"):
        site_with(paths).replace(path_phases="traced")


def test_users_past_the_limit_are_refused_at_once(read):
    with pytest.raises(ValueError, match="up to user69999, and the limit is 65,536"):
        site_with(read(spelled().replace("user2", "user69999")), users=[])


def test_level_paths_from_the_zenith_are_caught(read):
    with pytest.raises(ValueError, match=r"row 2: .* zenith"):
        read(spelled([[*row[:6], "90", row[7], "90"] for row in ROWS]))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([*ROWS, ROWS[1]], "row 6 repeats"),
        ([[*row[:5], *(str(float(x) / 57.3) for x in row[5:])] for row in ROWS], "radians"),
        ([[*row[:7], *row[5:7]] for row in ROWS], "row 2: .* must point back"),
    ],
)
def test_likely_mistakes_are_warned_of(read, rows, message):
    with pytest.warns(UserWarning, match=message):
        read(spelled(rows))


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.permutations(range(32)), st.integers(17, 32), st.integers(3, 6))
def test_saving_loses_nothing(tmp_path_factory, order, count, users):
    whole, file = table(), tmp_path_factory.mktemp("paths") / "t.csv"
    paths = Paths(whole.links[order[:count]], whole.values[order[:count]], users)
    paths.save(file)
    again = read_paths(file)
    assert again == paths == pickle.loads(pickle.dumps(paths))
    assert again.num_users == users
    np.testing.assert_array_equal(again.values, paths.values)


def test_paths_are_frozen_and_pass_through_jit(read):
    paths, traces = read(spelled()), []
    through = jax.jit(lambda given: traces.append(given) or given)
    assert through(paths).values.dtype == np.float64
    assert isinstance(through(read(spelled(separator=";"))), Paths)
    through(Paths(paths.links, paths.values, paths.num_users))
    assert len(traces) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        paths.num_users = 9


def test_a_folder_may_hold_mat_files(tmp_path):
    write_folder(tmp_path, "mat")
    assert read_paths(tmp_path, site=Site(**FIELDS)) == table()


def test_a_folders_transmitters_get_their_roles(tmp_path):
    write_folder(tmp_path)
    assert read_paths(tmp_path, site=Site(**FIELDS)) == table()
    assert read_paths(tmp_path, base_stations=[3, 1], surfaces=[2, 0]) == table()
    backwards = {group: FIELDS[group][::-1] for group in ("base_stations", "surfaces")}
    assert read_paths(tmp_path).links.tolist() == table(FIELDS | backwards).links.tolist()
    few = read_paths(tmp_path, site=Site(**FIELDS), users=slice(1, None))
    assert few == table(FIELDS | {"users": FIELDS["users"][1:]})
    assert few.record()["file"] is None


def test_a_folders_faults_are_named(tmp_path):
    with pytest.raises(ValueError, match="has no file such as power_"):
        read_paths(tmp_path)
    write_folder(tmp_path)
    with warnings.catch_warnings(action="ignore"):
        moved = Site(**FIELDS).replace(**{"surfaces[0].position_m[2]": 5})
    for choice, message in [
        ({"site": moved}, r"surfaces\[0\], \(9, 4, 5\); the nearest is at \(9, 4, 2\)"),
        ({"surfaces": [1]}, "no receiver stands at transmitter 1"),
        ({"surfaces": [4]}, "from 0 to 3"),
        ({"surfaces": [0], "base_stations": [0]}, "both a base station and a surface"),
        ({"users": [3]}, "among the 3 users"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_paths(tmp_path, **choice)
    np.savez(tmp_path / "delay_t000_tx003_r001.npz", delay=np.ones((2, 3)))
    with pytest.raises(ValueError, match=r"delay_t000_tx003_r001.npz has shape \(2, 3\)"):
        read_paths(tmp_path)
    (tmp_path / "params.json").write_text(json.dumps({"txrx_sets": {"s": {"num_ant": 4}}}))
    with pytest.raises(ValueError, match="traced with 4 antennas"):
        read_paths(tmp_path)


def test_tracing_checks_its_arguments_before_it_needs_sionna():
    with pytest.raises(ValueError, match="no users to trace"):
        trace_paths(None, Site(**FIELDS | {"users": []}))
    with pytest.raises(ValueError, match=r"results of sionna.rt.PathSolver, got str"):
        Paths.from_sionna("paths")

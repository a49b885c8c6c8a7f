"""DeepMIMO's and InSite's files, written as each tool writes them, for one known table."""

import json

import numpy as np
import pytest
from path_tables import FIELDS, table, write_folder

from irsjax.channels.paths.table import node_names
from irsjax.channels.site.source import Site
from irsjax.files.paths.reading import read_paths
from irsjax.files.sources.sites import load_site
from irsjax.numerics import limits

SITE = Site(**FIELDS)
GROUPS = {"bs": "base_stations", "surface": "surfaces", "user": "users"}


@pytest.fixture
def folder(tmp_path):
    write_folder(tmp_path)
    return tmp_path


def rewrite(folder, pattern, change):
    for file in folder.glob(pattern):
        with np.load(file) as arrays:
            changed = {name: change(array) for name, array in arrays.items()}
        np.savez(file, **changed)


def load(folder, **changes):
    (folder / "site.json").write_text(json.dumps(FIELDS | changes))
    return load_site(folder / "site.json", paths=folder).paths


def test_matlabs_phases_are_lags_and_its_powers_include_the_transmitters(folder):
    rewrite(folder, "phase_*", np.negative)
    rewrite(folder, "power_*", lambda gain: gain + 10)
    tracer = {"raytracer_name": "MATLAB Ray Tracing", "tx_power_dbw": 10, "synthetic_array": True}
    (folder / "params.json").write_text(json.dumps({"rt_params": tracer}))
    assert read_paths(folder, site=SITE) == table()


@pytest.mark.parametrize(
    ("nodes", "tracer", "message"),
    [
        ({"dual_pol": True}, {}, "2 antennas"),
        ({"ant_rel_positions": [[0] * 4] * 3}, {}, "4 antennas"),
        ({"name": "tx_array"}, {"raw_params": {"tx_array_num_ant": 8}}, "8 antennas"),
        ({}, {"raytracer_name": "Aerial Omniverse Digital Twin"}, "NVIDIA's Aerial"),
        ({}, {"tx_power_dbw": "10"}, "tx_power_dbw must be"),
    ],
)
def test_what_the_files_cannot_hold_is_refused(folder, nodes, tracer, message):
    params = {"txrx_sets": {"txrx_set_0": {"num_ant": 1} | nodes}, "rt_params": tracer}
    (folder / "params.json").write_text(json.dumps(params))
    with pytest.raises(ValueError, match=message):
        read_paths(folder)


@pytest.mark.parametrize(
    ("name", "message"), [("tx_pos", "BS-to-BS"), ("rx_pos", "receivers in different places")]
)
def test_files_that_disagree_on_a_position_are_refused(folder, name, message):
    rewrite(folder, f"{name}_t000_tx001_r000*", lambda point: point + 5)
    with pytest.raises(ValueError, match=message):
        read_paths(folder, base_stations=[3, 1], surfaces=[])


@pytest.mark.filterwarnings("ignore::irsjax.FacingWarning")
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"base_stations": [{"position_m": [0, 0, 2], "power_dbm": 0}]},
            r"no transmitter was traced at base_stations\[0\], \(0, 0, 2\); the nearest is at",
        ),
        ({"base_stations": [{"position_m": [8, 1, 1], "power_dbm": 0}]}, "Only a receiver stands"),
        ({"users": [{"position_m": [7, 3, 1]}]}, r"no user was traced at users\[0\]"),
        ({"users": [{"position_m": [7, y, 1]} for y in (2, 2.1)]}, "several of the site's users"),
    ],
)
def test_a_node_that_was_not_traced_is_named(folder, changes, message):
    with pytest.raises(ValueError, match=message):
        load(folder, **changes)


@pytest.mark.filterwarnings("ignore::irsjax.PathWarning")
def test_nodes_are_picked_by_position(folder):
    for order in ([2], [2, 0], [1, 2, 0]):
        users = [FIELDS["users"][u] for u in order]
        assert load(folder, users=users) == table(FIELDS | {"users": users})
    area = {"x_m": [7, 7], "y_m": [2, 2], "z_m": 1.2, "points": [1, 1]}
    assert load(folder, users=None, area=area) == table(FIELDS | {"users": FIELDS["users"][2:]})
    assert load(folder, base_stations=[FIELDS["base_stations"][0], {"power_dbm": 0}]) == table()
    # A result that was made with the users in the tracer's order still finds its paths.
    record = {"file": str(folder), "checksum": table().record()["checksum"]}
    saved = FIELDS | {"users": FIELDS["users"][::-1], "paths": record}
    (folder / "saved.json").write_text(json.dumps({"format_version": 2, "site": saved}))
    assert load_site(folder / "saved.json").paths == table()


def test_too_many_users_are_refused_with_a_way_to_choose(folder, monkeypatch):
    monkeypatch.setattr(limits, "MAX_USERS", 2)
    with pytest.raises(ValueError, match=r"3 users, and the limit is 2; .*area.*users=slice"):
        read_paths(folder)
    assert read_paths(folder, users=[0, 1]).num_users == 2


def write_insite(folder, sent_dbm=0, phases=True, paths=None):
    """Transmitter set 1 has the surfaces and set 4 the BSs. Set 2 has the users."""
    paths = table() if paths is None else paths
    names = [node_names(link) for link in paths.links]

    def point(name):
        return " {:.7E} {:.7E} {:.7E}".format(
            *FIELDS[GROUPS[name[:-1]]][int(name[-1])]["position_m"]
        )

    for group, kind in ((1, "surface"), (4, "bs")):
        for t, (r, other, count) in [
            (t, x) for t in (0, 1) for x in ((1, "surface", 2), (2, "user", 3))
        ]:
            lines = ["# Receiver Set: points", "# <number of receiver points>", f"   {count}"]
            for i in range(count):
                link = f"{kind}{t}", f"{other}{i}"
                rows = paths.values[[name == link for name in names]]
                lines += [f"  {i + 1}  {len(rows)}", *["-80.0 0.1E-06 0.8E-08"] * bool(len(rows))]
                for k, (gain, phase, delay, az_t, el_t, az_r, el_r) in enumerate(rows):
                    cells = [
                        gain + sent_dbm,
                        *[phase] * phases,
                        delay,
                        90 - el_r,
                        az_r,
                        90 - el_t,
                        az_t,
                    ]
                    lines += [f" {k + 1} {k} " + " ".join(map(str, cells)), f"Tx-{'R-' * k}Rx "]
                    lines += [point(link[0]), *[" 1.0 2.0 0.0"] * k, point(link[1])]
            file = folder / f"hall.paths.t{t + 1:03}_{group:02}.r{r:03}.p2m"
            file.write_text("\n".join(lines) + "\n", newline="\r\n")
    return file


@pytest.mark.filterwarnings("error")
def test_insites_files_give_the_table(tmp_path):
    whole = table(blockage_db=0)
    file = write_insite(tmp_path, paths=whole)
    assert read_paths(tmp_path, site=SITE) == read_paths(file, site=SITE) == whole
    with pytest.warns(UserWarning, match="0 dBm is assumed, with no line of sight"):
        assert read_paths(tmp_path) == whole
    write_insite(tmp_path, 10, paths=whole)
    with pytest.warns(UserWarning, match=r"\+10.0 dB off free space"):
        read_paths(tmp_path, site=SITE)
    assert read_paths(tmp_path, transmit_power_dbm=10) == whole
    write_insite(tmp_path, phases=False, paths=whole)
    old = read_paths(tmp_path, site=SITE)
    assert not old.origin.has_phases
    np.testing.assert_allclose(np.delete(old.values, 1, 1), np.delete(whole.values, 1, 1), 0, 1e-12)


def test_insites_path_loss_file_places_a_receiver_that_nothing_reaches(tmp_path):
    whole = table()
    kept = whole.numbers("user") != 2
    file = write_insite(tmp_path, paths=type(whole)(whole.links[kept], whole.values[kept], 3))
    choice = {"site": SITE.replace(users=SITE.users[:0:-1]), "transmit_power_dbm": 0}
    with pytest.raises(ValueError, match=r"no user was traced at users\[0\]"):
        read_paths(file, **choice)
    rows = "# <X(m)> <Y(m)> <Z(m)>\n1 8 1 1 9 80\n2 9 -1 1.5 9 80\n3 7 2 1 9 250\n"
    file.with_name(file.name.replace("paths", "pl")).write_text(rows)
    assert set(read_paths(file, **choice).numbers("user")) == {-1, 1}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: text.rindex("Tx-")], "cut short"),
        (lambda text: text + "4 0\n", "goes on after its last receiver"),
        (lambda text: text.replace(" 2 1 ", " 2 2 ", 1), r"line \d+: expected a point"),
        (lambda text: text.replace("   3", "3e99", 1), "cut short"),
        (lambda text: text.replace("-80.0", "******", 1), "line 5: expected a receiver's power"),
        (lambda text: "1\n1 0\n", "not of one run"),
    ],
)
def test_a_damaged_insite_file_is_refused(tmp_path, change, message):
    file = write_insite(tmp_path)
    file.write_text(change(file.read_text()))
    with pytest.raises(ValueError, match=message):
        read_paths(tmp_path)
    with pytest.raises(ValueError, match="not named as InSite's"):
        read_paths(file.rename(tmp_path / "hall.power.t001_01.r002.p2m"))

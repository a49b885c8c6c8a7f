"""MSI files, cell tables and Touchstone files."""

import numpy as np
import pytest

from irsjax import Site, load_site, read_cell, read_msi

LOSSES = np.minimum(np.arange(360), 360 - np.arange(360)) / 8
MSI = "NAME test\nFREQUENCY 3500\nGAIN 15.5 dBd\nCOMMENT a gain of 3, in tests\n" + "".join(
    f"{cut} 360\n" + "".join(f"{i} {x * scale}\n" for i, x in enumerate(LOSSES))
    for cut, scale in (("HORIZONTAL", 1), ("VERTICAL", 2))
)
TABLE = "frequency_hz,state,magnitude_db,phase_deg\n"
TABLE += "3e9,0,-1,170\n5e9,0,-3,-150\n5e9,1,0,10\n3e9,1,0,0\n"
AT_4_GHZ = [10**-0.1 * np.exp(1j * np.radians(190)), np.exp(1j * np.radians(5))]


def written(folder, name, text):
    (folder / name).write_bytes(text.encode())
    return folder / name


@pytest.mark.parametrize(
    "text",
    [
        MSI,
        MSI.lower().replace("\n", "\r\n").replace(" ", "\t"),
        MSI.replace(".", ","),
        MSI.replace("15.5 dBd", "17.65dBi"),
        MSI.replace("GAIN 15.5 dBd", "GAIN (dBi) 17.65"),
        "MAKE someone\nVERTICAL BEAMWIDTH 7\n\n" + MSI.replace(" dBd", "") + "360 0\nCOMMENT end",
    ],
    ids=range(6),
)
def test_msi_as_vendors_ship_it(tmp_path, text):
    found = read_msi(written(tmp_path, "a.msi", text))
    assert found.gain_dbi == pytest.approx(17.65)
    np.testing.assert_allclose([found.horizontal_db, found.vertical_db], [LOSSES, 2 * LOSSES])


@pytest.mark.parametrize("length", [60, 200, len(MSI) // 2, len(MSI) - 30, len(MSI) - 6])
def test_a_cut_off_msi_is_refused(tmp_path, length):
    with pytest.raises(ValueError, match=r"a\.msi.*cut off"):
        read_msi(written(tmp_path, "a.msi", MSI[:length]))


def test_a_cell_table_is_interpolated_unwrapped(tmp_path):
    cell = read_cell(written(tmp_path, "cell.csv", TABLE))
    np.testing.assert_allclose(cell.at(np.array(4e9)), AT_4_GHZ)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [(",1,0,", ",2,0,", "count up from 0"), ("-3", "3", "passive"), ("5e9,0", "3e9,0", "once")],
)
def test_bad_cell_tables(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        read_cell(written(tmp_path, "cell.csv", TABLE.replace(old, new)))


def test_touchstone_files_hold_the_same(tmp_path):
    pytest.importorskip("skrf")
    first = written(tmp_path, "0.s1p", "! off\n# GHz S DB R 377\n3 -1 170\n5 -3 -150\n")
    second = written(tmp_path, "1.s1p", "# MHz S MA R 377\n2000 1 -5\n5000 1 10\n")
    np.testing.assert_allclose(read_cell([first, second]).at(np.array(4e9)), AT_4_GHZ)
    with pytest.raises(ValueError, match=r"1\.s1p"):
        read_cell([first, written(tmp_path, "1.s1p", "# MHz S MA R 377\n2000 1 -5\n5000 1")])


def test_a_site_keeps_the_parts_that_its_file_names(tmp_path):
    text = """
    frequency_hz = "4 GHz"
    bandwidth_hz = "100 MHz"
    noise_figure_db = "7 dB"
    overhead = "14%"
    cell = "cell.csv"
    base_stations = [{position_m = [0, 0, 3], power_dbm = 20, pattern = "a.MSI", name = "7"}]
    surfaces = [{position_m = [9, 0, 3], facing_deg = [170, 0], size_m = "30 cm"}]
    users = [{position_m = [5, 3, 1]}]
    """
    written(tmp_path, "a.MSI", MSI), written(tmp_path, "cell.csv", TABLE)
    site = load_site(written(tmp_path, "site.toml", text))
    assert site.base_stations[0].gain_dbi == pytest.approx(17.65) and site.irs_shape == (8, 8)
    assert site.radio.noise_dbm == pytest.approx(-87) and site.overhead == 0.14
    kept = Site.from_dict(site.to_dict())
    assert (kept.cell, kept.base_stations[0].pattern) == (site.cell, site.base_stations[0].pattern)

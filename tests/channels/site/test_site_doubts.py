"""Sites that are allowed, but that nobody means."""

import pytest
from path_tables import site_with

from irsjax import PathWarning, Site, SiteWarning, preset
from irsjax.channels.site.nodes import BaseStation, Surface
from irsjax.numerics.checks import respelled

pytestmark = pytest.mark.filterwarnings("error")

# The surface is 0.69 m wide, and hangs on the wall.
ROOM = Site(
    frequency_hz=3.5e9,
    noise_dbm=-90,
    base_stations=[{"position_m": [4, -2, 2], "power_dbm": 20}],
    surfaces=[{"position_m": [0, 0, 2], "facing_deg": [0, 0], "shape": [4, 16]}],
    walls=[{"from_m": [0, y], "to_m": [0, y + 5], "loss_db": 20} for y in (-5, 0)],
    users=[{"position_m": [3, 2, 1]}],
)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"surfaces[0].position_m[0]": -0.01}, r"0.01 m behind walls\[.\], and loses 20 dB"),
        ({"surfaces[0].facing_deg[0]": 20}, r"surfaces\[0\] passes through walls"),
        ({"walls[1].from_m": (-1, 0.2), "walls[1].to_m": (1, 0.2)}, r"through walls\[1\]"),
        ({"surfaces[0].spacing_m": 0.5}, r"surfaces\[0\].spacing_m comes to 5.84 wavelengths"),
        ({"bs_shape": (1, 2), "base_stations[0].spacing_m": 4}, "46.7 wavelengths"),
        ({"noise_dbm": 87}, "did you mean -87"),
        # By Friis, the direct link alone loses 55.9 dB.
        ({"users[0].gain_dbi": 70, "irs_shape": (1, 1)}, r"receive 14.1 dB more power"),
        ({"exponent_bs_irs": 0, "exponent_irs_user": 0, "irs_shape": (128, 128)}, "more power"),
    ],
)
def test_nonsense_is_warned_of_once(changes, message):
    with pytest.warns(SiteWarning, match=message):
        site = ROOM.replace(**changes)
    site.replace(delta_direct=0.1)


def test_what_is_only_unusual_passes():
    for changes in (
        {"surfaces[0].position_m[0]": 0.01},
        {"surfaces[0].facing_deg[1]": -5},
        {"irs_shape": (256, 256), "users[0].position_m": (0.3, 0, 2)},
        {"base_stations[0].spacing_m": 4, "base_stations[0].gain_dbi": 25},
    ):
        assert ROOM.replace(**changes) != ROOM
    assert preset("office", irs_shape=(128, 128), bs_shape=(32, 32)).num_users == 70


def test_traced_paths_may_not_amplify_either():
    with pytest.warns(PathWarning, match="more power than a BS sends"):
        site_with().replace(**{"base_stations[1].gain_dbi": 90})


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        *[(name, None) for name in ("span_m", "eirp_dbm", "noise_rise_db", "rician_bs_user")],
        *[(name, None) for name in ("height_m", "spacing", "exponent", "power_density_dbm", "")],
        ("power_w", "power_dbm"),
        ("freq_ghz", "frequency_hz"),
        ("postion", "position_m"),
        ("NoiseDBm", "noise_dbm"),
    ],
)
def test_a_hint_never_leads_to_another_quantity(given, meant):
    names = {name for kind in (Site, BaseStation, Surface) for name in kind.field_names()}
    assert respelled(given, names | {"weight"}) == meant

"""Placing and sizing, against a brute-force link budget and an independent model."""

import base64
import html.parser
import itertools
import json
import re

import numpy as np
import pytest
from command_helpers import FIXTURES, assert_refused, result_of, strict
from conditions_oracle import er_db
from site_oracle import Oracle

import irsjax
from irsjax.channels.site.nodes import Mount
from irsjax.plots.site import plan_bounds
from irsjax.scores import Distribution
from irsjax.studies.place import search, sizer, sizing
from irsjax.studies.place.allowances import allowances
from irsjax.studies.place.spots import SpotPowers, Spots
from irsjax.studies.request import Request
from irsjax.studies.targets import Target

pytestmark = pytest.mark.usefixtures("float64")

MARKUP = "<script>alert('$x^$')</script>"
# Two walls hide all of the long mount from the user, but for a gap that is far from both ends.
STREET = {
    "frequency_hz": 10e9,
    "noise_dbm": -100,
    "rician_bs_irs": np.inf,
    "rician_irs_user": np.inf,
    "base_stations": [{"position_m": [0, 0.1, 3], "power_dbm": 30}],
    "surfaces": [{"shape": [4, 8]}],
    "users": [{"position_m": [20, 0, 1]}],
    "walls": [
        {"from_m": [10, -9], "to_m": [10.1, 1], "loss_db": 200},
        {"from_m": [7, 4], "to_m": [16.0, 4.01], "loss_db": 40},
        {"from_m": [16.3, 4], "to_m": [40, 4.01], "loss_db": 40},
    ],
    "mounts": [
        {"from_m": [-5, 8, 3], "to_m": [30, 8.1, 3], "facing_deg": [-90, 0], "swivel_deg": [30, 5]},
        {"from_m": [21, 6, 2], "to_m": [21, 6, 2], "facing_deg": [-130, 0], "name": MARKUP},
    ],
}
CORRIDOR = {
    "frequency_hz": 26e9,
    "noise_dbm": -84,
    "base_stations": [{"position_m": [1, 1.5, 2.5], "shape": [1, 2], "power_dbm": 40}],
    "surfaces": [{"shape": [4, 8], "facing_tolerance_deg": 1}],
    "area": {"x_m": [12.5, 15.5], "y_m": [5, 14], "z_m": [0.8, 1.6]},
    "walls": [
        {"from_m": [-1, 3], "to_m": [12, 3], "loss_db": 70},
        {"from_m": [16, 3], "to_m": [31, 3], "loss_db": 70},
    ],
    "mounts": [{"from_m": [13, 0, 2.5], "to_m": [13, 0, 2.5], "facing_deg": [110, 0]}],
}


def street(**changes):
    return irsjax.Site(**STREET | changes)


def focused_db(site, position, facing):
    """The best SNR of one user of a single antenna, with the direct link shut."""
    surface = site.surfaces[0].replace(position_m=position, facing_deg=facing)
    links = Oracle(site.unchecked(vars(site) | {"surfaces": (surface,)}))
    return 10 * np.log10(links.snr * abs(links.g * links.h[:, 0]).sum() ** 2 + 1e-30)


def brute_force_db(site):
    """Positions first, as walls do not care for the facing, and then every facing at the best."""
    best = -np.inf
    for mount in site.mounts:
        points = np.unique(np.linspace(mount.from_m, mount.to_m, 351), axis=0)
        points = sorted(points, key=lambda p: -focused_db(site, p, mount.facing_deg))[:12]
        turns = itertools.product(*(np.linspace(-x, x, 7) for x in mount.swivel_deg * np.ones(2)))
        for point, turn in itertools.product(points, set(turns)):
            best = max(best, focused_db(site, point, mount.facing_deg + turn))
    return best


@pytest.mark.parametrize(
    ("text", "figure", "level"),
    [
        ("10dB", "sinr_db", 10),
        ("−85 dBm", "received_dbm", -85),
        ("2.5bit/s/Hz", "ergodic_rate", 2.5),
        ("500Mbps", "throughput_mbps", 500),
        ("1.2 Gbit/s", "throughput_mbps", 1200),
    ],
)
def test_a_targets_unit_says_what_it_is(text, figure, level):
    assert Target.parse(text) == (figure, level) == Target.parse(str(Target.parse(text)))


@pytest.mark.parametrize("text", ["500", "dB", "5 MBps", "0Mbit/s", "1e999dB", "3 m", 7])
def test_other_targets_are_refused(text):
    with pytest.raises(ValueError, match="target must be"):
        Target.parse(text)


def test_a_share_has_the_binomial_error():
    values = np.random.default_rng(0).normal(size=32 * 500)
    spread = Distribution(values, np.ones_like(values), sections=32)
    share, error = spread.share_above(-1)
    assert error == pytest.approx((0.8413 * 0.1587 / values.size) ** 0.5, rel=0.3)
    assert abs(share - 0.8413) < 4 * error
    verdicts = (
        sizing.judged(spread, Target("sinr_db", -1), share - n * error, street().radio)
        for n in (1, 3)
    )
    assert [(met, spare > 0) for met, spare in verdicts] == [(False, False), (True, True)]


@pytest.mark.parametrize("seed", range(20))
def test_the_smallest_size_takes_few_attempts(seed):
    rng, counts, asked = np.random.default_rng(seed), [2 * n * n for n in range(1, 97)], []
    spare = rng.uniform(8, 20) * np.log10(np.array(counts) / 10 ** rng.uniform(0, 4.6))

    def attempt(index):
        asked.append(index)
        return spare[index] >= 0, spare[index]

    assert sizing.smallest(counts, 31, attempt) == next(iter(np.flatnonzero(spare >= 0)), None)
    assert len(asked) == len(set(asked)) <= 5


def test_sizes_keep_their_proportions_and_fit_a_mount():
    short = Mount((0, 8, 3), (0.5, 8, 3), (-90, 0))
    sizes = [shapes[0] for shapes in sizing.ladder(street(mounts=[short]), 9, (1, 1))]
    assert sizes[-1][1] == int(0.5 / 0.01499) and all(abs(r - c / 2) <= 0.5 for r, c in sizes)
    tiled = np.array(sizing.ladder(street(), 0.3, (2, 4)))[:, 0]
    assert not (tiled % (2, 4)).any() and tiled[-1, 1] == 20


def test_a_panel_keeps_to_its_mount_and_off_walls_and_other_panels():
    site = street(surfaces=[{"shape": [4, 40]}])
    surface, mount = site.surfaces[0], Mount((8, 0.5, 3), (14, 0.5, 3), (90, 0))
    other = surface.replace(position_m=(12, 0.5, 3), facing_deg=(90, 0))
    spots = Spots.of(site, mount, surface, [other])
    x = spots.positions_m[spots.fitting, 0]
    gaps = (x - 8).min(), (14 - x).min(), abs(x - 10.095).min(), abs(x - 12).min()
    np.testing.assert_allclose(gaps, [0.3, 0.3, 0.3, 0.6], atol=0.026)
    assert len(Spots.of(site, site.mounts[1], surface, []).fitting) == 1
    assert not len(Spots.of(site, mount.replace(to_m=(8.5, 0.5, 3)), surface, []).fitting)


def test_the_budget_follows_the_independent_model():
    site = street()
    spots = Spots.of(site, site.mounts[0], site.surfaces[0], [])
    budget, some = SpotPowers.of(site, spots, site.surfaces[0], []), slice(None, None, 97)
    places = zip(spots.positions_m[spots.fitting][some], budget.turn_deg[some], strict=True)
    wanted = [focused_db(site, point, spots.facing_deg(turn)) for point, turn in places]
    assert np.ptp(10 / np.log(10) * budget.level[some] - wanted) < 0.05


def test_mounts_are_saved_and_an_unplaced_surface_has_no_model():
    site = street()
    assert irsjax.Site.from_dict(site.to_dict()) == site
    assert "mounts" not in irsjax.preset("office").to_dict()
    with pytest.raises(ValueError, match="irsjax place"):
        irsjax.channel_model(site)


def test_a_distant_interferer_stays_out_of_the_frame():
    near = irsjax.preset("office")
    far = near.replace(**{"base_stations[1].position_m": (3000, 1.5, 2.5)})
    low, high = plan_bounds(far)
    assert (high - low).max() < 35 and (low < (0, 0)).all() and (high > (31, 14)).all()


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"coverage": 0.9}, "coverage has no effect"),
        ({}, {"target": "5Mbit/s"}, "bandwidth_hz"),
        ({}, {"target": "5dB", "coverage": 95}, "coverage must"),
        ({}, {"target": "5dB", "max_size_m": 0.001}, "no room"),
        ({"mounts": [Mount((0, 8, 3), (0.05, 8, 3), (-90, 0))]}, {}, "fits on no mount"),
        (CORRIDOR | {"users": ()}, {"target": "5dB", "coverage": 1}, "at most 0.999"),
        (CORRIDOR | {"users": ()}, {"combine": "worst"}, "use 'tail'"),
    ],
)
def test_bad_requests_are_refused_before_any_design(changes, options, message, monkeypatch):
    monkeypatch.delattr(search, "_trial")
    with pytest.raises(ValueError, match=message):
        irsjax.place(street(**changes), **options)


def test_the_commands_refuse_what_has_no_site(cli, tmp_path):
    assert_refused(cli("place"), "site with mounts")
    assert_refused(cli("place", "--preset=office"), "give --site")
    assert_refused(cli("place", f"--site={FIXTURES / 'street.toml'}"), "no mounts")
    assert_refused(cli("design", "--target=3dB"), "needs a site")
    assert_refused(cli("design", f"--report={tmp_path / 'a.html'}"), "needs a site")
    assert_refused(cli("design", "--preset=office", f"--report={tmp_path / 'a.pdf'}"), ".html")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_search_matches_brute_force_in_one_compilation(seed, monkeypatch):
    user = np.add((20, 0, 1), np.random.default_rng(seed).uniform(-1, 1, 3))
    away = {"from_m": [0, 9, 3], "to_m": [5, 9, 3], "facing_deg": [90, 0]}
    site = street(users=[{"position_m": user}], mounts=[*STREET["mounts"], away])
    traces, iterate = [], search.iterate
    monkeypatch.setattr(search, "iterate", lambda *args: traces.append(0) or iterate(*args))
    with pytest.warns(irsjax.FacingWarning, match=r"mounts\[2\] faces away"):
        run = irsjax.place(site, channel="gaussian", certify=False)
    (surface,), rows = run.source.surfaces, run.result["placement"]["mounts"]
    reached = focused_db(site, surface.position_m, surface.facing_deg)
    assert reached > brute_force_db(street(users=site.users)) - 0.05
    assert 10 * np.log10(run.result["objective_value"]) == pytest.approx(reached, abs=0.01)
    assert [row["chosen"] for row in rows] == [True, False, False]
    assert rows[1]["position_m"] == [21, 6, 2] and len(traces) <= 1


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_from_a_file_to_the_smallest_surface_and_its_report(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    site = street(users=[STREET["users"][0] | {"name": MARKUP}])
    (tmp_path / "site.json").write_text(json.dumps(site.to_dict()).replace("Infinity", '"inf"'))
    # 4x7 is 1.2 dB below 4x8.
    level = brute_force_db(site) - 0.5
    code, out, err = cli(
        "place", "--site=site.json", f"--target={level}dB", "--out=d.json", "--report=plan.html"
    )
    assert (code, err) == (0, "") and out.startswith("Mount a surface of 4x8 elements on mounts[0]")
    plan = strict((tmp_path / "d.json").read_text())["placement"]
    assert [(x["shapes"], x["met"]) for x in plan["sizes"]] == [([[4, 7]], False), ([[4, 8]], True)]
    placed = irsjax.load_site("d.json")
    assert placed.surfaces[0].position_m.tolist() == plan["mounts"][0]["position_m"]

    page = Page(tmp_path / "plan.html")
    assert f'"{MARKUP}"' in page.text and f"irsjax {irsjax.__version__}" in page.text
    assert not {"script", "link", "a", "iframe"} & {tag for tag, _ in page.tags}
    sources = [attrs["src"].split(",") for _, attrs in page.tags if "src" in attrs]
    assert [kind for kind, _ in sources] == ["data:image/svg+xml;base64"] * 3
    for _, data in sources:
        drawn = re.sub(rb"(?s)<!--.*?-->", b"", base64.b64decode(data))
        assert b"<script" not in drawn and b'href="http' not in drawn

    for extra, share in (((), 1), (("--noise_dbm=-99",), 0), (("--target=-300dBm",), 1)):
        found = result_of(cli, "evaluate", "--design=d.json", *extra)["coverage"]
        assert found["share_meeting_target"] == share
    code, out, _ = cli("place", "--site=site.json", "--target=90dB", "--max_size_m=0.12")
    assert code == 1 and out.startswith("No surface of up to 0.12 m a side gives 90 dB. The best")
    code, out, _ = cli("place", "--site=site.json", "--target=-200dB")
    assert code == 0 and out.startswith("No surface is needed")


@pytest.fixture
def stopped_at_the_sixth_candidate(monkeypatch):
    """Scores that need no design, and the sites that got them."""
    seen = {}

    def score_db(key, site, request):
        if len(seen) == 5:
            raise KeyboardInterrupt
        seen[score := [1.0, 2.0, 7.0, 3.0, 4.0][len(seen)]] = site
        return score

    monkeypatch.setattr(search, "score_db", score_db)
    return seen


@pytest.mark.parametrize("target", [None, "10dB"])
def test_an_interrupted_search_keeps_its_best_site(stopped_at_the_sixth_candidate, target):
    kept = []
    with pytest.raises(KeyboardInterrupt) as stop:
        irsjax.place(street(), target=target, keep=kept.append)
    best = stopped_at_the_sixth_candidate[7.0].surfaces
    assert len(kept) == 3 and kept[-1].surfaces == best
    assert f"4x8 elements at ({best[0].position_m[0]:.3f}"[:-2] in stop.value.__notes__[0]


def test_an_interrupted_command_saves_that_site_and_replaces_no_file(
    cli, tmp_path, monkeypatch, stopped_at_the_sixth_candidate
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "site.json").write_text(json.dumps(street().to_dict()).replace("Infinity", '"inf"'))
    earlier = [tmp_path / name for name in ("d.json", "d.interrupted.json")]
    for path in earlier:
        path.write_text("earlier")
    code, out, err = cli("place", "--site=site.json", "--out=d.json")
    assert (code, out, err.count("\n")) == (130, "", 1) and "--site=d.interrupted-2.json" in err
    assert [path.read_text() for path in earlier] == ["earlier"] * 2
    best = stopped_at_the_sixth_candidate[7.0].surfaces
    assert irsjax.load_site("d.interrupted-2.json") == street().replace(surfaces=best)


@pytest.mark.slow
def test_an_allowed_error_costs_one_db_in_the_independent_model():
    site = street(surfaces=[{"shape": [4, 8], "position_m": [21, 2, 3], "facing_deg": [-170, 0]}])
    site = site.replace(walls=[{"from_m": [10, -9], "to_m": [10.1, 0.5], "loss_db": 200}])
    links, surface = Oracle(site), site.surfaces[0]
    v = np.exp(1j * np.angle(links.g * links.h[:, 0]))
    (found,) = allowances(site, v, Request())
    for sign, side in ((-1, 0), (1, 1)):
        for moved in (
            {"position_m": np.add(surface.position_m, [sign * found["x"][side], 0, 0])},
            {"facing_deg": np.add(surface.facing_deg, [sign * found["azimuth"][side], 0])},
            {"spacing_wavelengths": 0.5 * (1 + sign * found["size"][side])},
        ):
            power = Oracle(site.replace(surfaces=[surface.replace(**moved)])).power(v)
            assert 10 * np.log10(links.power(v) / power) == pytest.approx(1, abs=0.06), moved


@pytest.mark.slow
def test_reported_coverage_is_the_independent_models():
    site = irsjax.Site(**CORRIDOR)
    run = irsjax.place(
        site, target="-3dB", coverage=0.99, max_size_m=0.047, channel="gaussian", certify=False
    )
    found, count = run.result["coverage"], 2000
    share = np.mean(er_db(run.source.to_dict(), np.asarray(run.design.v), count) >= -3)
    assert 0.1 < share < 0.99
    error = np.hypot(found["standard_error"]["share_meeting_target"], (0.25 / count) ** 0.5)
    assert abs(found["share_meeting_target"] - share) < 3 * error
    chosen = [
        x for x in run.result["placement"]["sizes"] if x["shapes"] == [list(run.source.irs_shape)]
    ]
    assert chosen[0]["share_meeting_target"] == found["share_meeting_target"]


@pytest.mark.slow
def test_neighbouring_sizes_share_programs_and_the_design_is_of_the_true_size(monkeypatch):
    lengths, solve = [], sizer.solve

    def spy(key, problem, **options):
        lengths.append(problem.ensemble.num_elements)
        return solve(key, problem, **options)

    monkeypatch.setattr(sizer, "solve", spy)
    site = street(surfaces=[{"shape": [4, 8]}] * 2)
    # Two panels add 6 dB, 2 bits lose under 1 dB, and 4x7 is 1.2 dB below 4x8.
    level, hardware = brute_force_db(street()) + 4.6, irsjax.Hardware(phase_bits=2)
    run = irsjax.place(site, target=f"{level}dB", hardware=hardware, channel="gaussian")
    assert len(lengths) > 1 and set(lengths) == {80}
    assert run.design.state_indices.shape == run.source.irs_shape == (1, 64)
    value = float(irsjax.objective_value(run.source, run.design.v))
    assert 10 * np.log10(value) > level
    assert run.design.objective_value == pytest.approx(value, rel=1e-9)
    assert value <= run.result["objective_upper_bound"] < 1.05 * value


@pytest.mark.slow
def test_two_surfaces_stand_apart_and_add_up():
    site = street(surfaces=[{"shape": [4, 8]}] * 2)
    run = irsjax.place(site, channel="gaussian", certify=False)
    first, second = (surface.position_m for surface in run.source.surfaces)
    assert np.linalg.norm(first - second) >= 8 * 0.0149
    gain_db = 10 * np.log10(run.result["objective_value"]) - brute_force_db(street())
    assert gain_db == pytest.approx(6.02, abs=0.2)

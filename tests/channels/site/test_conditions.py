"""Whole areas and tolerances, against NumPy, and designs for them on draws they have not seen."""

import jax
import numpy as np
import pytest
from conditions_oracle import er_db, levels
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.path import Path
from members import of_each
from scipy import stats

import irsjax
from irsjax.channels.reductions import Tail
from irsjax.evaluation.coverage import LEVELS
from irsjax.objectives.making import make_problem
from irsjax.proofs import many, statistical
from irsjax.surface.regions import in_polygon

KEY = jax.random.key(0)
SURFACE = {"position_m": (0, 0, 2), "facing_deg": (50, -5), "shape": (4, 8)}
ROOM = {
    "frequency_hz": 28e9,
    "noise_dbm": -100,
    "base_stations": [{"position_m": (6, 0.5, 2), "shape": (1, 2), "power_dbm": 20}],
    "surfaces": [SURFACE],
    "walls": [{"from_m": (2, 1.5), "to_m": (9, 1.6), "loss_db": 70}],
}
AREA = {"x_m": (0.5, 2), "y_m": (3, 6), "z_m": (0.8, 1.6)}
LOOSE = {
    "position_tolerance_m": (0.1, 0.2, 0),
    "facing_tolerance_deg": (8, 3),
    "phase_error_deg": 30,
    "dead_share": 0.2,
}
USERS = [
    {"position_m": (1, 4, 1), "position_tolerance_m": 0.3, "weight": 3},
    {"position_m": (0.5, 6, 1.5)},
]
CHIRP = np.exp(-0.1j * np.arange(32) ** 2)


def room(surface=(), **changes):
    return ROOM | {"surfaces": [SURFACE | dict(surface)]} | changes


def assert_agrees(found, db):
    expected, spread = levels(db)
    ours, error = ([getattr(x, name) for name in LEVELS] for x in (found, found.standard_error))
    assert np.all(abs(np.array(ours) - expected) < 3 * np.hypot(spread, error)), (ours, expected)
    assert max(error) < 0.5


@pytest.mark.parametrize(
    "fields",
    [
        room(LOOSE, area=AREA),
        pytest.param(room(LOOSE, users=USERS), marks=pytest.mark.slow),
        pytest.param(
            ROOM
            | {"area": AREA, "surfaces": [SURFACE | {"shape": (2, 8), "dead_share": 0.5}] * 1}
            | {"base_stations": [ROOM["base_stations"][0] | {"position_tolerance_m": 0.4}]},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["area", "users", "station"],
)
def test_coverage_matches_numpy(fields):
    site = irsjax.Site(**fields)
    v = np.asarray(
        irsjax.aligned_phases(irsjax.channel_model(site.as_stated().replace(users=USERS[1:])))
    )
    assert_agrees(irsjax.coverage(KEY, site, v), er_db(fields, v, 2000))


@pytest.mark.slow
def test_two_surfaces_in_map_coordinates():
    second = {"position_m": (-1, 1, 2.5), "facing_deg": (20, 0), "shape": (2, 4)}
    fields = ROOM | {"area": AREA, "surfaces": [SURFACE | LOOSE, second | {"dead_share": 0.3}]}
    origin, v = np.array([512345.5, 5400045.5, 0]), np.exp(-0.1j * np.arange(40) ** 2)

    def moved(node):
        ends = {k: node[k] + origin[: len(node[k])] for k in node if k[:4] in ("from", "to_m")}
        return node | (ends or {"position_m": node["position_m"] + origin})

    far = fields | {k: list(map(moved, fields[k])) for k in ("base_stations", "surfaces", "walls")}
    far["area"] = AREA | {"x_m": AREA["x_m"] + origin[0], "y_m": AREA["y_m"] + origin[1]}
    assert_agrees(irsjax.coverage(KEY, irsjax.Site(**far), v), er_db(fields, v, 2000))


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(3, 12), st.integers(0, 10**6))
def test_places_fill_a_polygon_evenly(count, seed):
    rng = np.random.default_rng(seed)
    angles = 2 * np.pi * (np.arange(count) + rng.uniform(0, 0.4, count)) / count
    corners = rng.uniform(1, 4, (count, 1)) * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    ours, box = in_polygon(corners, rng.random((3000, 2))), rng.uniform(-4, 4, (20_000, 2))
    assert Path(corners).contains_points(ours).mean() > 0.999
    expected = box[Path(corners).contains_points(box)]
    for direction in ((1, 0), (0, 1), (1, 1)):
        assert stats.ks_2samp(ours @ direction, expected @ direction).pvalue > 1e-4


def test_a_polygon_with_level_sides_and_a_notch():
    corners = [(0, 0), (3, 0), (3, 2), (2, 2), (2, 1), (1, 1), (1, 2), (0, 2), (0, 0)]
    area = irsjax.Area(polygon_m=corners, z_m=1)
    places = np.asarray(jax.jit(area.places_m)(np.random.default_rng(0).random((5000, 3))))
    counts = np.histogram2d(*places[:, :2].T, (3, 2), ((0, 3), (0, 2)))[0]
    assert counts.ravel() == pytest.approx([1000, 1000, 1000, 0, 1000, 1000], abs=100)


@pytest.mark.parametrize(
    "fields, words",
    [
        (
            room({"facing_tolerance_deg": -1}, area=AREA),
            r"facing_tolerance_deg must be in \[0, 180",
        ),
        (room({"position_tolerance_m": (1, 2)}, area=AREA), "one number, or three"),
        (room({"dead_share": 10}, area=AREA), r"dead_share must be in \[0, 1\]"),
        (room(area=AREA | {"z_m": (2, 1)}), "area.z_m must run from low to high"),
        (room(area=AREA | {"points": (2, 2)}), "leave it out for a range of heights"),
        (room(area={"polygon_m": [(1, 3), (2, 4), (2, 3), (1, 4)], "z_m": 1}), "crosses itself"),
        (room(area={"polygon_m": [(1, 3), (2, 4), (3, 5)], "z_m": 1}), "has no area"),
        (room(area=AREA | {"polygon_m": [(1, 3), (2, 4), (2, 3)]}), "both given"),
        (room(area={"x_m": (1, 2), "z_m": 1}), "area.y_m is missing"),
        (room(area={"x_m": (5, 7), "y_m": (0, 1), "z_m": (1, 3)}), r"base_stations\[0\] is inside"),
    ],
)
def test_bad_conditions_are_named(fields, words):
    with pytest.raises(ValueError, match=words):
        irsjax.Site(**fields)


def test_what_has_no_meaning_is_refused():
    model = irsjax.channel_model(irsjax.Site(**room(LOOSE, area=AREA)))
    estimate = np.ones((1024, 32, 2)), np.ones((1024, 2))
    for call, words in (
        (lambda: irsjax.design_phases(KEY, model, combine="worst"), "use 'tail'"),
        (lambda: irsjax.design_phases(KEY, model, serve="together"), "list them"),
        (lambda: irsjax.design_phases(KEY, model, weights=[1]), "list the users"),
        (lambda: irsjax.design_phases(KEY, model, solver="certified"), "one user"),
        (lambda: irsjax.design_phases(KEY, model, tail_share=0.1), "no effect"),
        (lambda: irsjax.design_phases(KEY, model, combine="tail", tail_share=5), "tail_share must"),
        (lambda: irsjax.calibrate(KEY, model, CHIRP), "cannot cover conditions"),
        (lambda: irsjax.transmit(model, CHIRP, estimate), r"model.user\(i\)"),
        (lambda: irsjax.draw_estimate(KEY, model), r"model.user\(i\)"),
    ):
        with pytest.raises(ValueError, match=words):
            call()


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from([0.05, 0.3, 1.0]))
def test_the_tail_is_rockafellar_and_uryasevs_maximum(seed, share):
    rng = np.random.default_rng(seed)
    logs, shares = rng.normal(size=12), rng.dirichlet(np.ones(12))
    best = max(t - shares @ np.maximum(t - logs, 0) / share for t in logs)
    found = jax.jit(Tail(share))(np.exp(logs), shares)
    assert float(np.log(found)) == pytest.approx(best, abs=1e-4)


@pytest.mark.slow
def test_gradients_pass_through_conditions(float64):
    site = irsjax.Site(
        **room({k: x for k, x in LOOSE.items() if k != "dead_share"}, area=AREA, walls=())
    )

    @jax.jit
    @jax.value_and_grad
    def value(x):
        names = ("surfaces[0].facing_tolerance_deg", "surfaces[0].phase_error_deg", "area.z_m[1]")
        changed = site.replace(**dict(zip(names, x, strict=True)))
        return irsjax.objective_value(irsjax.channel_model(changed), CHIRP)

    x, step = np.array([5.0, 20, 1.6]), np.diag([1e-3, 1e-2, 1e-5])
    differences = [(value(x + h)[0] - value(x - h)[0]) / (2 * h.sum()) for h in step]
    assert np.asarray(value(x)[1]) == pytest.approx(np.array(differences), rel=1e-3)


@pytest.mark.slow
def test_a_design_for_the_tail_lifts_it_on_other_draws():
    fields = room(LOOSE, area=AREA)
    model = irsjax.channel_model(irsjax.Site(**fields))
    design = irsjax.design_phases(KEY, model, combine="tail")
    ours, aligned = (
        levels(er_db(fields, np.asarray(v), 1000))[0] for v in (design.v, np.ones(32, complex))
    )
    assert ours[1] > aligned[1] + 3
    assert 10 * np.log10(design.objective_value) == pytest.approx(ours[1], abs=1)
    assert (design.combine, design.tail_share, design.optimality_gap) == ("tail", 0.05, None)


@pytest.mark.slow
@pytest.mark.parametrize("hardware", [None, irsjax.Hardware(phase_bits=1)], ids=["ideal", "1_bit"])
def test_a_tolerance_of_nothing_gives_the_stated_optimum(hardware):
    loud = {"position_m": (5, 1.2, 2.3), "power_dbm": 30}
    site = irsjax.Site(**room(users=USERS[1:], base_stations=[*ROOM["base_stations"], loud]))
    stated, loose = map(
        irsjax.channel_model, (site, site.replace(**{"surfaces.facing_tolerance_deg": 0}))
    )
    best = irsjax.design_phases(KEY, stated, hardware=hardware, certify=False).objective_value
    design = irsjax.design_phases(KEY, loose, hardware=hardware, certify=False)
    assert irsjax.objective_value(stated, design.v) > best * 10 ** (-0.03)


@pytest.mark.slow
def test_users_served_together_under_a_tolerance():
    fields = room({"facing_tolerance_deg": 15}, users=[{"position_m": (1, 4, 1)}])
    site = irsjax.Site(**fields | {"rician_bs_irs": np.inf, "rician_irs_user": np.inf})
    model = irsjax.channel_model(site)
    design = irsjax.design_phases(KEY, model, serve="together")
    stated = irsjax.aligned_phases(irsjax.channel_model(site.as_stated()))
    # One user with no fading has the rate of its SNR.
    steady = fields | {"rician_bs_irs": 1e12, "rician_irs_user": 1e12, "walls": ROOM["walls"]}
    ours, narrow = (
        np.log2(1 + 10 ** (er_db(steady, np.asarray(v), 1500) / 10)) for v in (design.v, stated)
    )
    assert ours.mean() > narrow.mean()
    assert float(design.objective_value) == pytest.approx(ours.mean(), rel=0.03)
    found = irsjax.coverage(KEY, site, design.v, serve="together")
    assert 10 ** (float(found.median_db) / 10) == pytest.approx(np.median(ours), rel=0.05)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_loose_office_reaches_the_best_known():
    site = irsjax.preset("corridor", **{"surfaces[0].facing_tolerance_deg": 2})
    model = irsjax.channel_model(site)
    chirp = irsjax.coverage(KEY, site, np.exp(-0.1j * np.arange(1024) ** 2))
    assert [float(chirp.fair_db), float(chirp.tail_db)] == pytest.approx([-14.94, -20.99], abs=0.15)
    fair = irsjax.design_phases(KEY, model)
    reached = irsjax.coverage(KEY, site, fair.v).fair_db
    assert reached > 1.3 - 0.3
    for seed in range(3):  # A short run leaves a null in the area for most seeds.
        tail = irsjax.design_phases(jax.random.key(seed), model, combine="tail")
        assert irsjax.coverage(KEY, site, tail.v).tail_db > -4.47
    assert fair.bound_kind == "statistical"
    assert 1.3 < 10 * np.log10(fair.objective_upper_bound) < reached + 2


@pytest.mark.slow
def test_phase_errors_undo_the_correlation_of_scatter():
    dense = {"phase_error_deg": 360, "spacing_wavelengths": 0.125}
    site = irsjax.Site(**room(dense, users=USERS[1:], rician_bs_irs=0, rician_irs_user=0))
    white, isotropic = (
        irsjax.objective_value(irsjax.channel_model(changed), np.ones(32), combine="mean")
        for changed in (site, site.replace(scattering="isotropic"))
    )
    assert float(isotropic) == pytest.approx(float(white), rel=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::irsjax.PathWarning")
@pytest.mark.parametrize("phases", ["random", "traced"])
def test_tolerances_move_arrays_against_traced_rays(phases):
    """In free space, the traced rays are the lines of sight."""
    surface = {"position_tolerance_m": 0.3, "facing_tolerance_deg": 10, "dead_share": 0.3}
    fields = room(surface, users=USERS[:1], walls=[ROOM["walls"][0] | {"loss_db": 300}])
    nodes = [np.array(x[0]["position_m"]) for x in (ROOM["base_stations"], [SURFACE], USERS)]

    def row(line):
        length, wavelength = np.linalg.norm(line), 299792458 / 28e9
        angles = [
            np.degrees([np.arctan2(y, x), np.arcsin(z / length)]) for x, y, z in (line, -line)
        ]
        gain = 20 * np.log10(wavelength / (4 * np.pi * length))
        return [gain, -360 * length / wavelength % 360, length / 299792458, *np.ravel(angles)]

    rows = [row(nodes[1] - nodes[0]), row(nodes[2] - nodes[1])]
    paths = irsjax.Paths([[0, 0, 0], [1, 0, 0]], rows, 1)
    site = irsjax.Site(**fields | {"walls": (), "paths": paths, "path_phases": phases})
    v = np.asarray(irsjax.aligned_phases(irsjax.channel_model(site.as_stated())))
    steady = fields | {"rician_bs_irs": 1e12, "rician_irs_user": 1e12}
    # Over keys, one tail's error is 0.3 to 0.55 dB here, so four are pooled.
    found = [irsjax.coverage(jax.random.key(seed), site, v) for seed in range(4)]
    mean = jax.tree.map(lambda *x: np.mean(x), *found)
    error = jax.tree.map(lambda *x: np.linalg.norm(x) / 4, *(x.standard_error for x in found))
    assert_agrees(mean.replace(standard_error=error), er_db(steady, v, 2000))


@pytest.mark.slow
def test_a_sample_of_mountings_has_the_bound_of_its_plain_users(float64):
    site = irsjax.preset("corridor", irs_shape=(2, 4))
    problem = make_problem(irsjax.channel_model(site, "gaussian"))
    sample = jax.jit(statistical.sample)(problem, 0)
    mountings = sample.ensemble
    users = irsjax.Users(of_each(mountings, lambda one: one), mountings.probabilities())
    plain = make_problem(users)
    nested, flat = (float(jax.jit(many.upper_bound)(each)) for each in (sample, plain))
    assert nested == pytest.approx(flat, rel=1e-6)


@pytest.mark.slow
def test_an_area_with_one_bs_is_designed_and_bounded():
    site = room(area=AREA)
    design = irsjax.design_phases(KEY, irsjax.channel_model(irsjax.Site(**site)))
    (mean_db, *_), (error_db, *_) = levels(er_db(site, np.asarray(design.v), 2000))
    assert 10 * np.log10(design.objective_value) == pytest.approx(mean_db, abs=4 * error_db)
    assert 0 < 10 * np.log10(design.objective_upper_bound / design.objective_value) < 1.5


@pytest.mark.parametrize(
    ("irs_shape", "bs_shape"), [((32, 32), (2, 4)), ((64, 64), (32, 32)), ((512, 512), (2, 4))]
)
def test_a_sample_of_conditions_has_a_bounded_size(irs_shape, bs_shape):
    site = irsjax.preset("corridor", irs_shape=irs_shape, bs_shape=bs_shape)
    sample = jax.eval_shape(lambda: site.ensemble().sample(np.zeros(2, np.uint32), 512))
    assert sum(leaf.size for leaf in jax.tree.leaves(sample)) < 2**27
    assert sample.user_shape[0] == min(512, 2**23 // np.prod(irs_shape))

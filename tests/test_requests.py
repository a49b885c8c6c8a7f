"""Valid requests with none, one and several of everything, across pairs of features.

A request picks one option of each feature. It must work, unless it holds one of the `CLASHES`,
which may be refused in one line. `jax.eval_shape` traces it, so nothing is compiled or run.
Only public names are used, so that these tests outlast any change to the modules behind them.

It takes about 100 requests for every two options to meet. The first of them hold most of the pairs,
and only those run by default. With IRSJAX_TEST_SEED set, all of that seed's requests run.
"""

import itertools
import math
import os
import random
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irsjax

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# The first option of each feature is the plainest.
COMMON = {
    "interferers": (0, 1, 2),
    "antennas": (2, 1),
    "elements": ((2, 3), (1, 1), (1, 2)),
    "csi_error": (0.3, 0.0, "lmmse", "ls"),
    "objective": ("er", "exact", "ergodic_rate", "goodput_gp2", "function", "Objective"),
    "hardware": ("ideal", "one bit", "lossy", "Control"),
    "group": (None, "1x1", "column", "whole"),
    "codebook": (None, 1, 3),
    "serve": (None, "together"),
    "combine": (None, "mean", "worst", "tail"),
    "call": ("ssca", "evaluate", "optax", "certified", "simulate", "per_slot", "tiles"),
}
SITES = COMMON | {
    "source": ("site", "gaussian site", "traced site", "coherent traced site"),
    "users": (1, 3, "grid", "one point", "area"),
    "surfaces": (1, 2),
    "walls": (0, 1, 2),
    "subbands": (None, 1, 2, "cell"),
    "tolerance": (None, "facing", "positions", "elements"),
    "scattering": ("white", "isotropic"),
    "call": (*COMMON["call"], "coverage"),
}
OTHERS = COMMON | {
    "source": ("scenario", "physical scenario", "samples", "one sample", "fitted samples"),
    "users": (1, 3),
}
DESIGNS = ("ssca", "optax", "certified")
EACH_SLOT = ("per_slot", "tiles")
TRACED = ("traced site", "coherent traced site")
TOLERANCES = SITES["tolerance"][1:]
# What cannot be had. A request holds a clash if it has an option of each entry.
CLASHES = [
    {"source": TRACED, "users": ["area"]},
    {"combine": ["worst"], "users": ["area"]},
    {"combine": ["worst"], "tolerance": TOLERANCES},
    {"serve": ["together"], "users": ["area"]},
    {"serve": ["together"], "objective": ["exact", "goodput_gp2", "function", "Objective"]},
    {"serve": ["together"], "combine": ["mean", "worst", "tail"]},
    {"serve": ["together"], "codebook": [1, 3]},
    {"codebook": [1, 3], "users": [1, "one point"], "call": DESIGNS},
    {"call": ["tiles"], "hardware": ["lossy", "Control"]},
    {"call": ["tiles"], "group": COMMON["group"][1:]},
    {"call": ["per_slot", "tiles"], "subbands": [2, "cell"]},
    {"call": ["certified"], "users": [3, "grid", "area"]},
    {"call": ["certified"], "tolerance": TOLERANCES},
    {"call": ["certified"], "subbands": [2, "cell"]},
    {"call": ["certified"], "serve": ["together"]},
    {"call": ["certified"], "objective": ["ergodic_rate", "goodput_gp2", "function", "Objective"]},
    {"call": ["certified"], "objective": ["exact"], "scattering": ["isotropic"]},
    {
        "call": ["certified"],
        "objective": ["exact"],
        "source": ["traced site", "samples", "one sample"],
    },
    {"hardware": ["Control"], "call": ["certified", "per_slot"]},
    {"hardware": ["Control"], "group": COMMON["group"][1:]},
    {"hardware": ["Control"], "codebook": [1, 3]},
    {"objective": ["Objective"], "codebook": [1, 3]},
    {"objective": ["Objective"], "source": TRACED},
    {"objective": ["Objective"], "tolerance": TOLERANCES},
    {"objective": ["Objective"], "users": ["area"]},
    {"objective": ["Objective"], "subbands": [2, "cell"]},
    {"objective": ["Objective"], "combine": COMMON["combine"][1:]},
    {"objective": ["Objective"], "call": ["simulate", "coverage"]},
    {"subbands": ["cell"], "hardware": COMMON["hardware"][1:]},
]
# Options that a call has no argument for, so that the two would meet only in name.
UNUSED = [
    {"call": ["evaluate", "simulate", "coverage"], "hardware": COMMON["hardware"][1:]},
    {"call": ["evaluate", "simulate", "coverage"], "group": COMMON["group"][1:]},
    {"call": ["evaluate", "simulate", "coverage", *EACH_SLOT], "combine": COMMON["combine"][1:]},
    {"call": EACH_SLOT, "objective": COMMON["objective"][1:]},
    {"call": EACH_SLOT, "codebook": [1, 3]},
    {"source": OTHERS["source"][2:], "csi_error": ["lmmse", "ls"]},
    {"source": ["scenario", "physical scenario"], "users": [3]},
]


def estimates(request):
    if isinstance(error := request["csi_error"], str):
        return {"coherence_symbols": 100, "pilot_power_dbm": 10, "estimator": error}
    return dict.fromkeys(("delta_cascaded", "delta_direct"), error)


def make_site(request):
    count = request["interferers"] + 1
    stations = [
        {
            "position_m": [1 + 9 * k, 1.5 + k, 2.5],
            "shape": [1, request["antennas"]],
            "power_dbm": 20,
        }
        for k in range(count)
    ]
    surfaces = [
        {"position_m": [14 + k, 0, 2.5], "facing_deg": [120, 0], "shape": request["elements"]}
        for k in range(request["surfaces"])
    ]
    fields = {
        "frequency_hz": 28e9,
        "noise_dbm": -84,
        "base_stations": stations,
        "surfaces": surfaces,
        "walls": [
            {"from_m": [0, 3 + k], "to_m": [12, 3 + k], "loss_db": 20}
            for k in range(request["walls"])
        ],
        "scattering": request["scattering"],
        **estimates(request),
    }
    if isinstance(request["users"], int):
        fields["users"] = [{"position_m": [13, 5 + k, 1.2]} for k in range(request["users"])]
    else:
        points = {"grid": (2, 2), "one point": (1, 1), "area": None}[request["users"]]
        fields["area"] = {"x_m": [12.5, 15.5], "y_m": [5, 14], "z_m": 1.2, "points": points}
    if request["subbands"] == "cell":
        cell = irsjax.Cell([27e9, 29e9], [[-1, -2], [-2, -1]], [[0, -20], [170, 140]])
        fields |= {"bandwidth_hz": 4e8, "subbands": 2, "cell": cell}
    elif request["subbands"]:
        fields |= {"bandwidth_hz": 4e8, "subbands": request["subbands"]}
    if request["tolerance"] == "facing":
        surfaces[-1]["facing_tolerance_deg"] = 1
    if request["tolerance"] == "elements":
        surfaces[0] |= {"phase_error_deg": 10, "dead_share": 0.1}
    if request["tolerance"] == "positions":
        for node in (stations[-1], *fields.get("users", [])):
            node["position_tolerance_m"] = 0.1
    if request["source"] in TRACED:
        users = {"grid": 4, "one point": 1, "area": 1}.get(request["users"], request["users"])
        fields["paths"] = make_paths(count, len(surfaces), users)
        fields["path_phases"] = "traced" if "coherent" in request["source"] else "random"
    return irsjax.Site(**fields)


def make_paths(stations, surfaces, users):
    """Links have none, one or two paths, and the first of each kind has one."""
    ends = [(stations, surfaces), (surfaces, users), (stations, users)]
    links = [
        (kind, i, j)
        for kind, counts in enumerate(ends)
        for i, j in np.ndindex(counts)
        for _ in range((1 + i + j) % 3)
    ]
    values = [[-70 - k, 40 * k, 5e-8, 100 + k, 0, 140 - k, 0] for k in range(len(links))]
    return irsjax.Paths(links, values, users)


def make_samples(request):
    rng = np.random.default_rng(0)
    count = 1 if request["source"] == "one sample" else 12
    lead = (count,) if request["users"] == 1 else (count, request["users"])
    size, antennas = math.prod(request["elements"]), request["antennas"]
    shapes = {"cascaded": (size, antennas), "direct": (antennas,)}
    if others := request["interferers"]:
        shapes |= {f"interferer_{name}": (others, *shape) for name, shape in shapes.items()}
    arrays = {
        name: 1e-6 * (2 + rng.normal(size=(*lead, *shape, 2)) @ [1, 1j])
        for name, shape in shapes.items()
    }
    return irsjax.ChannelData(**arrays, irs_shape=request["elements"])


def make_source(request):
    """The site, the scenario, or the model of samples."""
    errors = estimates(request)
    if "site" in request["source"]:
        return make_site(request)
    if "scenario" in request["source"]:
        return irsjax.preset(
            bs_xy_m=[(0, 0), (600, 0), (300, 500)][: request["interferers"] + 1],
            bs_shape=(1, request["antennas"]),
            irs_shape=request["elements"],
            **errors,
        )
    make = irsjax.fit_model if request["source"] == "fitted samples" else irsjax.sample_model
    return make(make_samples(request), power_dbm=30, noise_dbm=-80, **errors)


def direct_and_reflected(model, v):
    budget = irsjax.link_budget(model, v)
    return 10 ** (budget.direct_db / 10) + 10 ** (budget.reflected_db / 10)


def slot_power(key, source, v):
    if isinstance(source, irsjax.Site | irsjax.Scenario):
        rows = irsjax.draw_links(key, source, over_noise=True).effective(v)
        return (rows.real**2 + rows.imag**2).sum()
    return direct_and_reflected(source, v).sum()


OBJECTIVES = {"function": direct_and_reflected, "Objective": irsjax.Objective(slot_power, slots=8)}
HARDWARE = {
    "ideal": None,
    "one bit": irsjax.Hardware(phase_bits=1),
    "lossy": irsjax.Hardware(amplitude=irsjax.PhaseDependentAmplitude()),
    "Control": irsjax.Control(jnp.angle, lambda angles: jnp.exp(1j * angles)),
}


def carry_out(request, source, key):
    """Make the request's call. Return a figure, which must be a real number, and any v."""
    rows, columns = request["elements"]
    call, serve, codebook = request["call"], request["serve"], request["codebook"]
    channel = {"gaussian site": "gaussian", "physical scenario": "physical"}.get(request["source"])
    model = source if "sample" in request["source"] else irsjax.channel_model(source, channel)
    model = source if request["objective"] == "Objective" else model
    objective = OBJECTIVES.get(request["objective"], request["objective"])
    surface = {
        "group": f"{rows}x{columns}" if request["group"] == "whole" else request["group"],
        "hardware": HARDWARE[request["hardware"]],
    }
    if call in DESIGNS:
        options = {"codebook": codebook, "serve": serve, "combine": request["combine"], **surface}
        design = irsjax.design_phases(key, model, objective, call, **options)
        return design.objective_value, design.v
    v = jnp.ones(request.get("surfaces", 1) * rows * columns, complex)
    v = irsjax.Codebook(jnp.stack([v] * codebook)) if codebook else v
    if call in EACH_SLOT:
        surface |= {"tile": f"1x{columns}", "initial_v": v} if call == "tiles" else {}
        return irsjax.per_slot(key, model, slots=4, serve=serve, **surface).ergodic_rate, v
    if call == "coverage":
        return irsjax.coverage(key, source, v, objective, channel=channel, serve=serve).fair_db, v
    if call == "simulate":
        report = irsjax.simulate(key, model, v, 64, objective=objective, serve=serve)
    else:
        report = irsjax.evaluate(model, v, objective, serve=serve)
    return report.objective_value, v


def rounded_products(jaxpr):
    """Where it has matrix products whose factors a GPU would round to 10 bits."""
    for step in jaxpr.eqns:
        if step.primitive.name == "dot_general" and "HIGHEST" not in str(step.params["precision"]):
            yield str(step.source_info.traceback)
        for part in jax.tree.leaves(step.params):
            if hasattr(part, "eqns"):
                yield from rounded_products(part)


def check_works(request):
    source = make_source(request)
    trace = jax.make_jaxpr(lambda key: carry_out(request, source, key), return_shape=True)
    jaxpr, (figure, v) = trace(jax.random.key(0))
    assert next(rounded_products(jaxpr), None) is None
    assert figure.dtype == np.float32 and figure.ndim <= 1  # A report has one for each user.
    if request["call"] in (*DESIGNS, "coverage"):
        assert figure.shape == ()
    size = request.get("surfaces", 1) * math.prod(request["elements"])
    if request["codebook"]:
        assert v.v.shape == (request["codebook"], size)
    else:
        assert v.shape == (size,)


def holds(request, clash):
    return all(name in request and request[name] in options for name, options in clash.items())


def pairs_in(request):
    return set(map(frozenset, itertools.combinations(request.items(), 2)))


def completed(part, features, rng, met=frozenset()):
    """A request with no clash that holds `part` and many pairs not yet `met`, if one is found."""
    request = dict(part)
    for name in rng.sample(list(features), len(features)):
        options = (
            [request[name]] if name in part else rng.sample(features[name], len(features[name]))
        )
        longer = [request | {name: option} for option in options]
        longer = [each for each in longer if not any(holds(each, x) for x in CLASHES + UNUSED)]
        if not longer:
            return None
        request = max(
            longer, key=lambda each: sum({(name, each[name]), x} not in met for x in each.items())
        )
    return request


def pairwise(features, seed, most=math.inf):
    """Requests with no clash, in which every two options that can meet do so at least once."""
    rng = random.Random(seed)
    wanted = [
        {a: x, b: y}
        for a, b in itertools.combinations(features, 2)
        for x, y in itertools.product(features[a], features[b])
    ]
    rng.shuffle(wanted)
    requests, met = [], set()
    for pair in wanted:
        if len(requests) < most and not pairs_in(pair) <= met:
            found = [completed(pair, features, rng, met) for _ in range(20)]
            if found := [request for request in found if request]:
                requests.append(max(found, key=lambda request: len(pairs_in(request) - met)))
                met |= pairs_in(requests[-1])
    return requests


def plainest(**changes):
    return {name: options[0] for name, options in SITES.items()} | changes


def name_of(request):
    """The options that are not the plainest."""
    return ",".join(f"{name}={x}" for name, x in sorted(request.items()) if x != SITES[name][0])


def cases(features, quick, usual):
    """The first `quick` requests, and then the rest of the first `usual` as slow tests."""
    seed = os.environ.get("IRSJAX_TEST_SEED")
    requests = pairwise(features, int(seed)) if seed else pairwise(features, 0, usual)
    return [
        pytest.param(request, id=name_of(request), marks=[pytest.mark.slow] * (number >= quick))
        for number, request in enumerate(requests)
    ]


@pytest.mark.parametrize("given", [*cases(SITES, 2, 18), *cases(OTHERS, 3, 16)])
def test_a_valid_request_works(given):
    check_works(given)


@pytest.mark.parametrize(
    "given",
    [
        plainest(users="area"),
        plainest(users=3, tolerance="facing", serve="together", call="evaluate"),
        plainest(users=3, objective="function", group="column", codebook=3),
        plainest(interferers=1, scattering="isotropic", call="certified"),
    ],
    ids=name_of,
)
def test_a_request_that_once_crashed_works(given):
    check_works(given)


@pytest.mark.slow
@pytest.mark.parametrize(
    "given",
    [plainest(**{name: options[-1] for name, options in clash.items()}) for clash in CLASHES],
    ids=name_of,
)
def test_a_clash_works_or_is_refused_in_one_line(given):
    try:
        check_works(given)
    except ValueError as error:
        assert len(str(error).splitlines()) == 1
        # JAX and NumPy raise ValueError too, and JAX hides its own frames.
        place = traceback.extract_tb(error.__traceback__)[-1]
        assert place.filename.startswith(irsjax.__path__[0]) and place.line.startswith("raise ")

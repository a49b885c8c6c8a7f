"""Programs that were written against a release keep working.

Each fixtures/release_*.txt lists a release's public names, one to a line, and its commands' flags.
In a signature, `?` marks a default, and a leading `_` an argument that has no public keyword.
A new release adds its own file.
"""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import irsjax
from irsjax.commands.parsing import flags_of

FIXTURES = Path(__file__).parent / "fixtures"
LINES = sorted(
    {line for path in FIXTURES.glob("release_*.txt") for line in path.read_text().splitlines()}
)
FLAGS = [line.split()[1:] for line in LINES if line.startswith("irsjax ")]
NAMES = [line for line in LINES if not line.startswith("irsjax ")]
CONSTRUCTORS = [line for line in NAMES if re.match(r"[A-Z]\w*\((?!links)", line)]
# Each of these arguments has a default, but the class needs one of them.
NEEDS_ONE_OF = {
    irsjax.Area: {"x_m", "polygon_m"},
    irsjax.ChannelData: {"cascaded", "bs_irs"},
    irsjax.Hardware: {"phase_bits", "states", "amplitude"},
    irsjax.Site: {"noise_dbm", "noise_figure_db"},
    irsjax.Survey: {"path_gain_db", "received_dbm"},
    irsjax.Surface: {"shape", "size_m"},
}


def calls(line):
    """The ways to call a signature, each as (the names given by position, those by keyword)."""
    words = line[line.index("(") + 1 : -1].split()
    star = next((i for i, word in enumerate(words) if word.startswith("*")), len(words))
    for wanted in (r"(\w+)\??", r"(\w+)"):
        ordered, named = (
            [match[1] for word in part if (match := re.fullmatch(wanted, word))]
            for part in (words[:star], words[star:])
        )
        least = max((i + 1 for i, name in enumerate(ordered) if name[0] == "_"), default=0)
        for count in range(least, len(ordered) + 1):
            yield ordered[:count], ordered[count:] + named


def parameters(line):
    ordered, named = next(calls(line))
    return ordered + named


@pytest.fixture(scope="module")
def arguments():
    """For a class, a value for each argument, unlike that of any other argument."""
    scenario, site = irsjax.preset(), irsjax.preset("office")
    model = irsjax.channel_model(scenario)
    rng = np.random.default_rng(0)

    def normal(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    shared = ("interferers", "csi", "amplitude_scale", "irs_shape")
    common = {name: getattr(model, name) for name in shared}
    array = {"position_m": (1, 2, 3), "facing_deg": (10, 20), "shape": (2, 3), "spacing_m": 0.1}
    rules = ("objective_values", "goodput", "success_probability", "throughput")
    by_rule = {name: {"gp2": 0.1 + 0.1 * index} for index, name in enumerate(rules)}
    report = irsjax.evaluate(model, irsjax.aligned_phases(model))
    reports = by_rule | {"standard_error": report, "slow": report.replace(), "samples": 100}
    node = {"name": "one", "position_tolerance_m": (0.1, 0.2, 0.3), "facing_tolerance_deg": (1, 2)}
    node |= array | dict.fromkeys(("spacing_wavelengths", "pattern", "beamwidth_deg", "size_m"))
    cell = {"frequency_hz": (1e9, 2e9), "magnitude_db": ((0, -1), (-2, -3)), "carrier_hz": 1.5e9}
    log = {"states": np.eye(2, dtype=int), "power_dbm": [[-40], [-50]], "lines": (3, 4)}
    fitting = {
        "Area": node
        | {"x_m": (0, 1), "y_m": (2, 3), "z_m": 4, "points": (5, 6), "polygon_m": None},
        "BaseStation": node,
        "Surface": node,
        "User": node | {"facing_deg": None},
        "Wall": node | {"from_m": (0, 1), "to_m": (2, 3), "material": "brick"},
        **dict.fromkeys(("Floor", "Ceiling"), node | {"material": "concrete"}),
        "Survey": {"x_m": (0, 1, 0), "y_m": (0, 0, 1), "path_gain_db": (-80, -90, -100)}
        | dict.fromkeys(("z_m", "received_dbm", "bs")),
        "Mount": node | {"from_m": (0, 1, 2), "to_m": (2, 3, 4), "swivel_deg": (5, 6)},
        "Cell": cell | {"phase_deg": ((0, 10), (170, 160))},
        "Msi": {"horizontal_db": (0, 3, 9, 3), "vertical_db": (0, 5, 9, 5)},
        "Measurements": log | {"hardware": irsjax.Hardware(phase_bits=2), "irs_shape": (2, 1)},
        "Control": {"start": np.ones, "build": np.exp},
        "EachSlot": {"choose": np.exp},
        "Objective": {"slot": np.exp, "maximise": "rate", "slots": 64, "source": scenario}
        | {"at_least": (("power", 1.0),), "at_most": (("leak", 2.0),)},
        "Scenario": vars(scenario),
        "Site": {name: getattr(site, name) for name in site.field_names()},
        "ChannelModel": common | {"serving": model.serving, "departure": model.departure},
        "SampleModel": common
        | {
            "samples": irsjax.Channel(normal(2, 64, 3), normal(2, 3)),
            "mean": irsjax.Channel(normal(64, 3), normal(3)),
        },
        "ChannelData": {
            "cascaded": normal(5, 4, 3),
            "direct": normal(5, 3),
            "interferer_cascaded": normal(5, 2, 4, 3),
            "interferer_direct": normal(5, 2, 3),
            "irs_shape": (2, 2),
        }
        | dict.fromkeys(("bs_irs", "irs_user", "estimates")),
        "Users": {
            "each": jax.tree.map(lambda leaf: np.stack([leaf] * 2), model),
            "weights": np.array([1.0, 2.0]),
            "shared": (),
            "combine": "worst",
            "serve": "in_turn",
        },
        "SweepTable": {"axes": {"scheme": np.array(["proposed"])}, "figures": np.ones((1, 9))},
        "Certified": {"rounds": 3, "restarts": 2},
        "SSCA": {
            "iterations": 7,
            "batch_size": 4,
            "starts": 2,
            "averaging_decay": 0.6,
            "step_decay": 0.9,
            "sampler": "matrix",
            "literal": False,
            "history": True,
        },
        "Optax": {"optimizer": optax.sgd(0.1), "iterations": 7, "batch_size": 4, "history": True},
        "Hardware": {
            "phase_bits": 2,
            "states": None,
            "amplitude": irsjax.PhaseDependentAmplitude(),
        },
        **dict.fromkeys(("Report", "Trial", "MeasuredRates", "PerSlot"), reports),
    }

    def of(line):
        numbers = {name: (index + 1) / 32 for index, name in enumerate(parameters(line))}
        return {n: fitting.get(line.partition("(")[0], {}).get(n, x) for n, x in numbers.items()}

    return of


@pytest.mark.filterwarnings("ignore::irsjax.OptimizerWarning")
@pytest.mark.parametrize("line", CONSTRUCTORS, ids=lambda line: line.partition("(")[0])
def test_a_constructor_puts_each_argument_in_its_attribute(line, arguments):
    kind, values = getattr(irsjax, line.partition("(")[0]), arguments(line)
    for ordered, named in calls(line):
        if kind in NEEDS_ONE_OF and not NEEDS_ONE_OF[kind] & {*ordered, *named}:
            continue
        made = kind(*(values[n] for n in ordered), **{n: values[n] for n in named})
        for name in ordered + named:
            if name[0] != "_" and name != "figures" and values[name] is not None:
                found = getattr(made, name)
                same = found is values[name] or np.array_equal(found, values[name])
                assert same, (ordered, name)


@pytest.mark.parametrize("line", sorted({*NAMES} - {*CONSTRUCTORS}))
def test_a_name_is_there_and_takes_its_released_calls(line, arguments):
    name, _, member = line.partition("(")[0].partition(".")
    assert name in irsjax.__all__
    found = getattr(irsjax, name)
    if member and "(" not in line:
        fields = dataclasses.fields(found) if dataclasses.is_dataclass(found) else ()
        if not hasattr(found, member) and member not in [field.name for field in fields]:
            built = next(other for other in CONSTRUCTORS if other.startswith(f"{name}("))
            assert hasattr(found(**arguments(built)), member)
    if "(" not in line:
        return
    own = member and inspect.isfunction(inspect.getattr_static(found, member))
    signature = inspect.signature(getattr(found, member) if member else found)
    for ordered, named in calls(line):
        bound = signature.bind(*["self"] * bool(own), *ordered, **{n: n for n in named})
        for keyword, value in bound.arguments.items():
            assert not isinstance(value, str) or value == keyword or value[0] == "_"
    kinds = {parameter.kind for parameter in signature.parameters.values()}
    assert inspect.Parameter.VAR_KEYWORD in kinds or "**" not in line
    assert inspect.Parameter.VAR_POSITIONAL in kinds or not re.search(r"[( ]\*\w", line)


@pytest.mark.parametrize("command", sorted({words[0] for words in FLAGS}))
def test_a_command_has_its_released_flags(command):
    known = flags_of(importlib.import_module(f"irsjax.commands.{command}"))
    released = {flag[2:] for name, *flags in FLAGS if name == command for flag in flags}
    assert not released - set(known)


def test_a_model_in_the_first_order_gives_the_same_figures():
    new = irsjax.channel_model(irsjax.preset())
    old = irsjax.ChannelModel(
        new.serving, new.interferers, new.csi, new.departure, new.amplitude_scale, new.irs_shape
    )
    v = irsjax.aligned_phases(new)
    assert irsjax.objective_value(old, v) == irsjax.objective_value(new, v)


def test_a_users_own_model_as_the_manual_gave_it():
    names = {}
    exec((FIXTURES / "blocked_0.2.1.txt").read_text(), names)
    assert 0 <= names["design"].optimality_gap < 0.01
    assert names["trial"].goodput["gp2"] > 0

"""The flags that choose the objective, the solver and the surface's hardware."""

import cmath
import dataclasses
import math
import re
from typing import Any

from absl import flags

from irsjax.channels.scenario.slips import warn_of_slips
from irsjax.commands.options import INTEGER, NUMBER, SWITCH, Option, given
from irsjax.files.quantities import parse_number, parse_quantity
from irsjax.files.sources.scenarios import unit_of
from irsjax.numerics import limits
from irsjax.numerics.checks import check_choice, show
from irsjax.problem import Problem
from irsjax.solvers.choice import SOLVERS, Solver, resolve_solver
from irsjax.surface.hardware import Hardware, PhaseDependentAmplitude

# Each option is a field of the solvers that take it.
OPTIONS = {
    "iterations": Option("The number of iterations.", INTEGER),
    "batch_size": Option("The slots L drawn in each iteration.", INTEGER),
    "starts": Option("The runs from different phases, of which the best is kept.", INTEGER),
    "tau": Option(
        "The surrogate's curvature τ [the objective's unit]; for pilots, see --pilots.", NUMBER
    ),
    "averaging_decay": Option("The a in the averaging step t^-a, in [0, 1].", NUMBER),
    "step_decay": Option("The a in the phases' step t^-a, in [0, 1].", NUMBER),
    "sampler": Option(
        "How slots are drawn: scalar (fast) or matrix (whole matrices, with the same law)."
    ),
    "literal": Option("Run Algorithm 1 as printed, with a constant τ.", SWITCH),
    "tolerance": Option("The relative improvement that is not worth seeking.", NUMBER),
    "rounds": Option("The most dual problems to solve.", INTEGER),
    "restarts": Option("The most local searches to run.", INTEGER),
}

_AMPLITUDE = {
    "minimum": "The least amplitude β_min [linear], or as -14dB.",
    "offset_rad": "The offset φ₀ [rad], or as 77deg.",
    "steepness": "The exponent κ [no unit].",
}
HARDWARE_FLAGS = {
    "group": Option(
        "The elements that share one setting: column, row, or a tile as ROWSxCOLUMNS. "
        "Default: each element has its own."
    ),
    "phase_bits": Option(
        f"Each element has 2^B evenly spaced phases [bits], 1 to {limits.MAX_PHASE_BITS}. "
        "Default: continuous phases.",
        INTEGER,
    ),
    "states": Option(
        "The element's reflection coefficients in index order. Each is a complex number or "
        "AMPLITUDE@ANGLE, as in 1,-5dB@92deg or 0.9@0deg,0.8@1.6rad or 1,-0.1+0.5j. Default: none."
    ),
    "phase_dependent_amplitude": Option(
        "The amplitude follows β(φ) = (1 - β_min) ((sin(φ - φ₀) + 1)/2)^κ + β_min. Any of the "
        "next three flags implies this one.",
        SWITCH,
        False,
    ),
    **{
        f"amplitude_{name}": Option(
            f"{meaning} Default: {getattr(PhaseDependentAmplitude, name):.4g}."
        )
        for name, meaning in _AMPLITUDE.items()
    },
}


def _takers(option: str) -> list[str]:
    return [name for name, solver in SOLVERS.items() if option in vars(solver)]


def _with_defaults(name: str, option: Option) -> Option:
    """The option, with each solver's default in its help."""
    takers: dict[object, list[str]] = {}
    for solver in _takers(name):
        usual = getattr(SOLVERS[solver], name)
        shown = ("on" if usual else "off") if option.kind is SWITCH else usual or "automatic"
        takers.setdefault(shown, []).append(solver)
    defaults = "; ".join(f"{shown} for {', '.join(names)}" for shown, names in takers.items())
    return option._replace(help=f"{option.help} Default on a scenario: {defaults}.")


CERTIFY = Option(
    "Bound how much better any pattern could be. Default: on; --nocertify is quicker.", SWITCH, True
)
OBJECTIVE_FLAGS = {
    "objective": Option(
        "What to maximise. er is the mean SINR. gp1, gp2 and exact are the mean SINR that is left "
        "once that rate rule has backed off for the estimation error. ergodic_rate, goodput_gp1, "
        "goodput_gp2 and goodput_exact are rates in bit/s/Hz.",
        default="er",
    ),
}
SOLVER_FLAGS = {
    "solver": Option(
        "ssca (stochastic successive convex approximation, with the steps that suit the problem), "
        "paper (the paper's Algorithm 1 as printed), certified (a global search, for one user) or "
        "optax (Adam).",
        default="ssca",
    ),
    "seed": Option("The seed of every random draw.", INTEGER, 0),
    **{name: _with_defaults(name, option) for name, option in OPTIONS.items()},
}
CERTIFY_FLAGS = {
    "certify": Option(
        "Bound how much better any pattern could be at each point, for optimality_gap. "
        "Default: on; --nocertify is quicker.",
        SWITCH,
        True,
    ),
}


def solver_options(flag_values: flags.FlagValues) -> dict[str, Any]:
    """The solver's options that were given. An option of another solver is refused."""
    name = check_choice("solver", flag_values["solver"].value, SOLVERS)
    options = given(flag_values, OPTIONS)
    for option in options:
        if name not in _takers(option):
            raise ValueError(
                f"--{option} has no effect with --solver={name}; "
                f"it is for {' and '.join(x for x in _takers(option) if x != 'paper')}"
            )
    return options


def solver_from_flags(flag_values: flags.FlagValues, problem: Problem | None = None) -> Solver:
    """The solver for this problem, with its options."""
    options = solver_options(flag_values)
    return dataclasses.replace(resolve_solver(flag_values.solver, problem), **options)


def hardware_from_flags(flag_values: flags.FlagValues) -> Hardware | None:
    """The hardware, or None for ideal elements."""
    texts = {name: flag_values[f"amplitude_{name}"].value for name in _AMPLITUDE}
    curve = {n: _parse_curve(f"amplitude_{n}", t) for n, t in texts.items() if t is not None}
    switch = flag_values["phase_dependent_amplitude"]
    if curve and switch.present and not switch.value:
        raise ValueError(f"--amplitude_{next(iter(curve))} needs --phase_dependent_amplitude on")
    amplitude = PhaseDependentAmplitude(**curve) if curve or switch.value else None
    bits, states = flag_values["phase_bits"].value, flag_values["states"].value
    if states is None:
        ideal = bits is None and amplitude is None
        return None if ideal else Hardware(phase_bits=bits, amplitude=amplitude)
    if bits is not None or amplitude is not None:
        raise ValueError(
            "--states gives each state's phase and amplitude, so it cannot go with --phase_bits "
            "or the amplitude flags"
        )
    return Hardware(states=[_parse_state(text) for text in states.strip(" []").split(",")])


def _parse_curve(name: str, text: str) -> float:
    if name == "amplitude_minimum" and text.strip().lower().endswith("db"):
        return math.sqrt(parse_quantity(name, text, "linear"))
    value = parse_quantity(name, text, unit_of(name))
    warn_of_slips({name: value})
    return value


def _parse_state(text: str) -> complex:
    word = "".join(text.split()).lower().replace("−", "-").replace("°", "deg")
    try:
        if polar := re.fullmatch(r"([^@]+?)(db)?(?:@([^@]+)(deg|rad))?", word):
            size, in_db, angle, unit = polar.groups()
            if in_db or angle:
                amplitude, turn = parse_number("", size), parse_number("", angle or "0")
                amplitude = 10 ** (amplitude / 20) if in_db else amplitude
                if amplitude >= 0:
                    return cmath.rect(amplitude, math.radians(turn) if unit == "deg" else turn)
        return complex(re.sub("i$", "j", word))
    except (ValueError, OverflowError):
        raise ValueError(
            f"states must be complex numbers or AMPLITUDE@ANGLE with the angle's unit, such as "
            f"-0.1+0.5j, -5dB@92deg or 0.8@1.6rad, got {show(text)}"
        ) from None

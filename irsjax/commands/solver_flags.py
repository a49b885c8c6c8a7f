"""The flags that choose the objective, the solver and the surface's hardware."""

import cmath
import dataclasses
import math
import re
from typing import Any

from absl import flags

from irsjax.channels.slips import warn_of_slips
from irsjax.channels.users import AnyModel
from irsjax.files.quantities import parse_number, parse_quantity
from irsjax.files.scenarios import unit_of
from irsjax.numerics import limits
from irsjax.numerics.checks import check_choice, show
from irsjax.solvers.choice import SOLVERS, Solver, resolve_solver
from irsjax.surface.hardware import Hardware, PhaseDependentAmplitude

# Each option is a field of the solvers that take it.
OPTIONS: dict[str, tuple[Any, str]] = {
    "iterations": (flags.DEFINE_integer, "The number of iterations T."),
    "batch_size": (flags.DEFINE_integer, "The slots L drawn in each iteration."),
    "starts": (flags.DEFINE_integer, "The runs from different phases, of which the best is kept."),
    "tau": (flags.DEFINE_float, "The surrogate's curvature τ [the objective's unit]."),
    "averaging_decay": (flags.DEFINE_float, "The a in the averaging step t^-a, in [0, 1]."),
    "step_decay": (flags.DEFINE_float, "The a in the phases' step t^-a, in [0, 1]."),
    "sampler": (flags.DEFINE_string, "scalar (fast) or matrix (whole estimates); the same law."),
    "literal": (flags.DEFINE_boolean, "Run Algorithm 1 as printed, with a constant τ."),
    "tolerance": (flags.DEFINE_float, "The relative improvement that is not worth seeking."),
    "rounds": (flags.DEFINE_integer, "The most dual problems to solve."),
    "restarts": (flags.DEFINE_integer, "The most local searches to run."),
}
_UNSET = {"literal": "off"}
_AMPLITUDE = {
    "minimum": "The least amplitude β_min [linear], or as -14dB.",
    "offset_rad": "The offset φ₀ [rad], or as 77deg.",
    "steepness": "The exponent κ [no unit].",
}
HARDWARE_FLAGS = (
    "phase_bits",
    "states",
    "phase_dependent_amplitude",
    *(f"amplitude_{name}" for name in _AMPLITUDE),
)


def define_solver_flags(flag_values: flags.FlagValues) -> None:
    """Define --objective, --solver, --seed and every solver's options."""
    flags.DEFINE_string(
        "objective",
        "er",
        "What to maximise: er, gp1, gp2 or exact for that rule's mean SINR, or a true rate in "
        "bit/s/Hz: ergodic_rate, goodput_gp1, goodput_gp2 or goodput_exact.",
        flag_values=flag_values,
    )
    flags.DEFINE_string(
        "solver",
        "ssca",
        "ssca (the paper's Algorithm 1), certified (the global optimum) or optax (Adam).",
        flag_values=flag_values,
    )
    flags.DEFINE_integer("seed", 0, "The seed of every random draw.", flag_values=flag_values)
    for name, (define, meaning) in OPTIONS.items():
        defaults = ", ".join(f"{_default(name, solver)} for {solver}" for solver in _takers(name))
        define(name, None, f"{meaning} Default on a scenario: {defaults}.", flag_values=flag_values)


def define_certify_flag(flag_values: flags.FlagValues) -> None:
    """Define the switch of a study's proofs."""
    flags.DEFINE_boolean(
        "certify",
        True,
        "Prove each point's bound, for optimality_gap. Default: on; --nocertify is quicker.",
        flag_values=flag_values,
    )


def solver_options(flag_values: flags.FlagValues) -> dict[str, Any]:
    """The solver's options that were given. An option of another solver is refused."""
    name = check_choice("solver", flag_values["solver"].value, SOLVERS)
    given = {n: flag_values[n].value for n in OPTIONS if flag_values[n].value is not None}
    for option in given:
        if name not in _takers(option):
            raise ValueError(
                f"--{option} has no effect with --solver={name}; "
                f"it is for {' and '.join(_takers(option))}"
            )
    return given


def solver_from_flags(flag_values: flags.FlagValues, model: AnyModel | None = None) -> Solver:
    """The solver for this model, with its options."""
    options = solver_options(flag_values)
    return dataclasses.replace(resolve_solver(flag_values.solver, model), **options)


def define_hardware_flags(flag_values: flags.FlagValues) -> None:
    """Define the flags that describe real elements."""
    flags.DEFINE_integer(
        "phase_bits",
        None,
        f"Each element has 2^B evenly spaced phases [bits], 1 to {limits.MAX_PHASE_BITS}. "
        "Default: continuous phases.",
        flag_values=flag_values,
    )
    flags.DEFINE_string(
        "states",
        None,
        "The element's reflection coefficients in index order. Each is a complex number or "
        "AMPLITUDE@ANGLE, as in 1,-5dB@92deg or 0.9@0deg,0.8@1.6rad or 1,-0.1+0.5j. Default: none.",
        flag_values=flag_values,
    )
    flags.DEFINE_boolean(
        "phase_dependent_amplitude",
        False,
        "The amplitude follows β(φ) = (1 - β_min) ((sin(φ - φ₀) + 1)/2)^κ + β_min. Any of the "
        "next three flags implies this one.",
        flag_values=flag_values,
    )
    for name, meaning in _AMPLITUDE.items():
        text = f"{meaning} Default: {getattr(PhaseDependentAmplitude, name):.4g}."
        flags.DEFINE_string(f"amplitude_{name}", None, text, flag_values=flag_values)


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


def _takers(option: str) -> list[str]:
    return [name for name, solver in SOLVERS.items() if option in vars(solver)]


def _default(option: str, solver: str) -> str:
    usual = getattr(SOLVERS[solver], option)
    return _UNSET.get(option, "automatic") if usual is None or usual is False else str(usual)

"""Choose the surface's phases for a scenario or for channel samples.

  irsjax design --preset=paper --objective=gp2 --out=design.json
  irsjax design --irs_shape=16x16 --phase_bits=1 --plot=design.png
  irsjax design --channels=site.npz --power_dbm=30 --noise_dbm=-80

With channel samples, --power_dbm and --noise_dbm are required and each δ defaults to 0.
"""

import dataclasses

import jax
import numpy as np
from absl import flags

from irsjax.commands import outputs, scoring, setting
from irsjax.commands.channel_flags import channel_source
from irsjax.commands.scenario_flags import (
    define_scenario_flags,
    scenario_changes,
    scenario_from_flags,
)
from irsjax.commands.solver_flags import (
    define_hardware_flags,
    define_solver_flags,
    hardware_from_flags,
    key_from_flags,
    solver_from_flags,
)
from irsjax.files.channel_source import read_source, source_files
from irsjax.files.designs import design_keys, header
from irsjax.plots.design import plot_design
from irsjax.plots.style import FORMATS, figure_format
from irsjax.solvers.certified import Certified
from irsjax.solvers.design import design_phases, no_certificate_reason

_HOLDOUT = 0.2
_TRAINED_ON = ("checksum", "samples", "holdout", "split_seed")


def define_flags(flag_values: flags.FlagValues) -> None:
    """Define the command's flags."""
    outputs.define_output_flags(flag_values)
    flags.DEFINE_string(
        "plot",
        None,
        "Draw the convergence, the phases and the beam pattern to this file "
        f"({', '.join(FORMATS)}). Default: none.",
        flag_values=flag_values,
    )
    define_solver_flags(flag_values)
    define_hardware_flags(flag_values)
    scoring.define_calibration_flags(flag_values)
    define_scenario_flags(flag_values)
    setting.define_sample_flags(
        flag_values,
        "The share of the samples that is kept out of the design, and that the figures come "
        f"from, in [0, 1). Default: {_HOLDOUT}.",
    )


def run(flag_values: flags.FlagValues) -> None:
    """Check everything, design, and report."""
    fv, source = flag_values, channel_source(flag_values)
    outputs.check_outputs(
        [("out", fv.out), ("plot", fv.plot)], [fv.scenario, *source_files(source)]
    )
    if fv.plot is not None:
        figure_format(fv.plot)
    key, hardware = key_from_flags(fv), hardware_from_flags(fv)
    use = setting.sample_use(fv, setting.SampleUse(_HOLDOUT, fv.seed, False, None))
    if source:
        fields = setting.sample_fields(scenario_changes(fv), {})
        where = setting.sample_setting(read_source(source), source, fields, use)
    else:
        setting.refuse_sample_flags(fv)
        where = setting.scenario_setting(scenario_from_flags(fv))
    solver = solver_from_flags(fv, where.model)
    if isinstance(solver, Certified):
        if reason := no_certificate_reason(where.model, fv.objective):
            raise ValueError(
                f"--solver=certified does not apply: {reason}; add --rank=1, or use ssca or optax"
            )
    elif fv.plot is not None:
        solver = dataclasses.replace(solver, history=True)
    calibration_draws = scoring.calibration_draws(fv, where, "physical", fv.seed)

    design = jax.device_get(
        design_phases(key, where.model, fv.objective, solver, hardware=hardware)
    )
    result = {
        **header("design", int(fv.precision)),
        **design_keys(design),
        "seed": fv.seed,
        "no_certificate_reason": no_certificate_reason(where.model, fv.objective, hardware),
    }
    v, calibration, draws = np.asarray(design.v), None, None
    if where.channels is not None:
        result["trained_on"] = {name: where.channels[name] for name in _TRAINED_ON}
        where.warn_of_overfit(v)
    if calibration_draws is not None:
        calibration = scoring.calibration_key(where, v, calibration_draws)
        if where.scenario is not None:
            draws = calibration_draws._replace(samples=scoring.DEFAULT_SLOTS)
    result |= scoring.score(where, v, fv.objective, calibration, draws)
    if fv.plot is not None:
        plot_design(design, where.scenario, fv.plot)
    outputs.report(fv, result)

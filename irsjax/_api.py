"""The public names."""

from irsjax._version import __version__
from irsjax.channels.fitting import fit_model, sample_model
from irsjax.channels.gaussian import ChannelModel
from irsjax.channels.matrices import Channel
from irsjax.channels.presets import preset
from irsjax.channels.sampled import SampleModel
from irsjax.channels.samples import ChannelData
from irsjax.channels.scenario import Scenario
from irsjax.channels.source import (
    channel_model,
    draw_error,
    draw_estimate,
    draw_links,
    draw_physical,
)
from irsjax.channels.users import Users
from irsjax.evaluation.calibration import calibrate
from irsjax.evaluation.holdout import SampleDesign, design_from_samples
from irsjax.evaluation.merit import LinkBudget, evaluate, link_budget
from irsjax.evaluation.reports import Report, Trial
from irsjax.evaluation.simulation import OutageWarning, simulate
from irsjax.evaluation.transmission import Calibration, Slot, transmit
from irsjax.files.channels import read_channels
from irsjax.files.designs import SavedDesign, load_design, save_design
from irsjax.files.scenarios import load_scenario
from irsjax.objectives.batches import sampled_objective
from irsjax.objectives.means import objective_value
from irsjax.plots.design import plot_design
from irsjax.plots.paper_figures import PaperFigures, paper_figures
from irsjax.plots.sweep_table import SweepTable, load_sweep, sweep
from irsjax.solvers.certified import Certified
from irsjax.solvers.design import (
    Certificate,
    Design,
    aligned_phases,
    certify,
    design_phases,
    no_certificate_reason,
)
from irsjax.solvers.optax_solver import Optax
from irsjax.solvers.ssca import SSCA, SSCAState
from irsjax.studies.schemes import SCHEMES
from irsjax.surface.geometry import steering_vector
from irsjax.surface.hardware import Hardware, PhaseDependentAmplitude
from irsjax.surface.phases import from_phases, to_phases
from irsjax.terms import g0, gk

# The first name of `SampleDesign`, from before a site meant a place.
SiteDesign = SampleDesign

__all__ = [
    "SCHEMES",
    "SSCA",
    "Calibration",
    "Certificate",
    "Certified",
    "Channel",
    "ChannelData",
    "ChannelModel",
    "Design",
    "Hardware",
    "LinkBudget",
    "Optax",
    "OutageWarning",
    "PaperFigures",
    "PhaseDependentAmplitude",
    "Report",
    "SSCAState",
    "SampleDesign",
    "SampleModel",
    "SavedDesign",
    "Scenario",
    "SiteDesign",
    "Slot",
    "SweepTable",
    "Trial",
    "Users",
    "__version__",
    "aligned_phases",
    "calibrate",
    "certify",
    "channel_model",
    "design_from_samples",
    "design_phases",
    "draw_error",
    "draw_estimate",
    "draw_links",
    "draw_physical",
    "evaluate",
    "fit_model",
    "from_phases",
    "g0",
    "gk",
    "link_budget",
    "load_design",
    "load_scenario",
    "load_sweep",
    "no_certificate_reason",
    "objective_value",
    "paper_figures",
    "plot_design",
    "preset",
    "read_channels",
    "sample_model",
    "sampled_objective",
    "save_design",
    "simulate",
    "steering_vector",
    "sweep",
    "to_phases",
    "transmit",
]

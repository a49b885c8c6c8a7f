"""The public names."""

from irsjax._version import __version__
from irsjax.channels.band import Band
from irsjax.channels.codebook import Codebook
from irsjax.channels.gaussian import ChannelModel
from irsjax.channels.matrices import Channel, Links
from irsjax.channels.measured.data import Measurements
from irsjax.channels.measured.model import PowerFit, fit_powers
from irsjax.channels.paths.checks import PathWarning
from irsjax.channels.paths.table import Paths
from irsjax.channels.presets import preset
from irsjax.channels.samples.data import ChannelData
from irsjax.channels.samples.fitting import LevelWarning, fit_model, sample_model
from irsjax.channels.samples.model import SampleModel
from irsjax.channels.scenario.source import Scenario
from irsjax.channels.site.antennas import Msi
from irsjax.channels.site.nodes import Area, BaseStation, Ceiling, Floor, Mount, Surface, User, Wall
from irsjax.channels.site.slips import FacingWarning, SiteWarning
from irsjax.channels.site.source import Site
from irsjax.channels.site.survey import Survey
from irsjax.channels.source import (
    channel_model,
    draw_error,
    draw_estimate,
    draw_links,
    draw_physical,
)
from irsjax.channels.statistics import Covariances, covariances, mean_channel
from irsjax.channels.users import Users
from irsjax.controls.own import OwnControl as Control
from irsjax.evaluation.calibration import calibrate
from irsjax.evaluation.coverage import Coverage, coverage
from irsjax.evaluation.holdout import SampleDesign, design_from_samples
from irsjax.evaluation.merit import LinkBudget, evaluate, link_budget
from irsjax.evaluation.per_slot import per_slot
from irsjax.evaluation.simulation import OutageWarning, simulate
from irsjax.evaluation.transmission import Calibration, Slot, transmit
from irsjax.files.cache import enable_cache
from irsjax.files.channels.reading import read_channels
from irsjax.files.designs.loading import load_design
from irsjax.files.designs.saving import save_design
from irsjax.files.logs.reading import read_measurements
from irsjax.files.paths.reading import read_paths, trace_paths
from irsjax.files.patterns.formats import read_pattern
from irsjax.files.patterns.values import Pattern
from irsjax.files.sources.parts import read_cell, read_msi
from irsjax.files.sources.scenarios import load_scenario
from irsjax.files.sources.sites import load_site
from irsjax.files.surveys.table import read_survey
from irsjax.files.surveys.tracing import site_scene, trace_survey
from irsjax.files.sweeps.tables import load_sweep
from irsjax.objectives.making import objective_value, sampled_objective
from irsjax.objectives.own import OwnObjective as Objective
from irsjax.objectives.wmmse import wmmse
from irsjax.plots.design import plot_design
from irsjax.plots.report import write_report
from irsjax.report import MeasuredRates, PerSlot, Report, Trial
from irsjax.solvers.certified import Certified
from irsjax.solvers.design import (
    Certificate,
    Design,
    aligned_phases,
    certify,
    design_phases,
    no_certificate_reason,
)
from irsjax.solvers.optax import Optax, OptimizerWarning
from irsjax.solvers.shortfall import ShortfallWarning
from irsjax.solvers.ssca import SSCAState
from irsjax.solvers.surrogates import SSCA
from irsjax.studies.coverage import GridWarning
from irsjax.studies.paper.figures import PaperFigures, paper_figures
from irsjax.studies.place.run import place
from irsjax.studies.run.design import Run, run_design
from irsjax.studies.run.evaluation import run_evaluation
from irsjax.studies.run.saved import SavedDesign
from irsjax.studies.schemes import SCHEMES, EachSlot
from irsjax.studies.sweep.entry import sweep
from irsjax.studies.sweep.table import SweepTable
from irsjax.surface.cell import Cell
from irsjax.surface.geometry import steering_vector
from irsjax.surface.hardware import Hardware, PhaseDependentAmplitude
from irsjax.surface.phases import from_phases, to_phases
from irsjax.terms import g0, gk

# The first name of `SampleDesign`, from before a site meant a place.
SiteDesign = SampleDesign

__all__ = [
    "SCHEMES",
    "SSCA",
    "Area",
    "Band",
    "BaseStation",
    "Calibration",
    "Ceiling",
    "Cell",
    "Certificate",
    "Certified",
    "Channel",
    "ChannelData",
    "ChannelModel",
    "Codebook",
    "Control",
    "Covariances",
    "Coverage",
    "Design",
    "EachSlot",
    "FacingWarning",
    "Floor",
    "GridWarning",
    "Hardware",
    "LevelWarning",
    "LinkBudget",
    "Links",
    "MeasuredRates",
    "Measurements",
    "Mount",
    "Msi",
    "Objective",
    "Optax",
    "OptimizerWarning",
    "OutageWarning",
    "PaperFigures",
    "PathWarning",
    "Paths",
    "Pattern",
    "PerSlot",
    "PhaseDependentAmplitude",
    "PowerFit",
    "Report",
    "Run",
    "SSCAState",
    "SampleDesign",
    "SampleModel",
    "SavedDesign",
    "Scenario",
    "ShortfallWarning",
    "Site",
    "SiteDesign",
    "SiteWarning",
    "Slot",
    "Surface",
    "Survey",
    "SweepTable",
    "Trial",
    "User",
    "Users",
    "Wall",
    "__version__",
    "aligned_phases",
    "calibrate",
    "certify",
    "channel_model",
    "covariances",
    "coverage",
    "design_from_samples",
    "design_phases",
    "draw_error",
    "draw_estimate",
    "draw_links",
    "draw_physical",
    "enable_cache",
    "evaluate",
    "fit_model",
    "fit_powers",
    "from_phases",
    "g0",
    "gk",
    "link_budget",
    "load_design",
    "load_scenario",
    "load_site",
    "load_sweep",
    "mean_channel",
    "no_certificate_reason",
    "objective_value",
    "paper_figures",
    "per_slot",
    "place",
    "plot_design",
    "preset",
    "read_cell",
    "read_channels",
    "read_measurements",
    "read_msi",
    "read_paths",
    "read_pattern",
    "read_survey",
    "run_design",
    "run_evaluation",
    "sample_model",
    "sampled_objective",
    "save_design",
    "simulate",
    "site_scene",
    "steering_vector",
    "sweep",
    "to_phases",
    "trace_paths",
    "trace_survey",
    "transmit",
    "wmmse",
    "write_report",
]

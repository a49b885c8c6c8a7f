"""What `design`, `evaluate`, `place` or `sweep` was asked, and the one way to work that out."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, Self

import jax
import numpy as np

from irsjax.channels.ensemble import AnyModel
from irsjax.channels.measured.data import Measurements
from irsjax.channels.reductions import TAIL_SHARE
from irsjax.channels.samples.data import ChannelData
from irsjax.channels.site.source import Site
from irsjax.channels.source import CHANNELS, Source
from irsjax.channels.users import Weights, check_tail_share
from irsjax.controls.choice import AnyHardware, control_of
from irsjax.controls.control import Control
from irsjax.idle import names_given, refuse_idle
from irsjax.numerics.checks import check_choice, check_number
from irsjax.objectives.making import make_problem
from irsjax.objectives.means import OBJECTIVES
from irsjax.objectives.own import OwnObjective
from irsjax.problem import Objective, Problem
from irsjax.studies.run.saved import SavedDesign
from irsjax.studies.settings import CUSTOM, Json, key_from_seed
from irsjax.studies.targets import Target
from irsjax.surface.groups import Group


@dataclasses.dataclass(frozen=True)
class Request:
    """The options of one run, as `run_design`, `run_evaluation` and `place` describe them."""

    # What makes a `Problem` of a model.
    objective: Objective = "er"
    hardware: AnyHardware = None
    group: Group = None
    combine: str | None = None
    serve: str | None = None
    weights: Weights = None
    tail_share: float | None = None  # for coverage too, so it need not come with "tail"
    # How it is designed and scored.
    channel: str | None = None  # None is the source's own
    seed: int = 0
    codebook: int | None = None
    certify: bool = True
    per_slot: bool = False
    samples: int | None = None  # the slots to simulate
    calibrate: bool = False
    calibration_samples: int | None = None
    target: Target | None = None
    coverage: float | None = None
    margin_db: float | None = None  # the loss on every link that the target must bear
    max_size_m: float | None = None
    # How channel samples are split and modelled.
    holdout: float = 0.0
    split_seed: int = 0
    fit: bool = False
    rank: int | None = None

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    @property
    def control(self) -> Control:
        """That of the hardware and its groups."""
        return control_of(self.hardware, self.group)

    @property
    def goal(self) -> float:
        """The share of the users that should meet the target."""
        return self.coverage or round(1 - (self.tail_share or TAIL_SHARE), 9)

    @property
    def coupled(self) -> bool:
        """Whether the objective needs the source as well as its model."""
        return isinstance(self.objective, OwnObjective)

    def problem(self, model: AnyModel, source: Source | None = None) -> Problem:
        """The checked problem on this model."""
        if isinstance(objective := self.objective, OwnObjective):
            if source is None:
                raise ValueError("a result cannot hold an Objective; use design_phases or sweep")
            objective = dataclasses.replace(objective, source=source)
        share = self.tail_share if self.combine == "tail" else None
        return make_problem(
            model, objective, self.control, self.combine, self.serve, self.weights, share
        )

    def abstract_problem(self, source: Source) -> Problem:
        """The checked problem on a source, with the shapes of its arrays and no numbers."""
        return jax.eval_shape(lambda x: self.problem(x.ensemble(self.channel), x), source)

    def static(self) -> "Request":
        """Only what makes the problem, as a program's static argument: no seed compiles anew."""
        weights = None if self.weights is None else tuple(np.ravel(self.weights).tolist())
        users = (self.combine, self.serve, weights, self.tail_share)
        return Request(self.objective, self.control, None, *users)

    def check_share(self, covered: bool) -> None:
        """Refuse a `tail_share` that neither the design nor any coverage would use."""
        if self.tail_share is not None:
            check_tail_share(self.tail_share)
            if not (covered or self.combine == "tail"):
                refuse_idle("no tail or coverage", ["tail_share"])


Subject = Source | ChannelData | Measurements


def resolve(
    defaults: Request,
    saved: SavedDesign | None,
    given: Mapping[str, Any],
    subject: Subject,
    own: bool = False,
) -> Request:
    """The checked request: what is given, over what a saved design brings, over the defaults.

    Args:
        defaults: the command's.
        saved: the design that is to be scored, if any.
        given: options by name, where None stands for one that is left out. Names that are no
            fields of a request, such as a solver's options, are only checked for an effect.
        subject: what the run is on.
        own: whether that is what the saved design was made for.
    """
    given = {name: x for name, x in given.items() if x is not None}
    if "target" in given:
        given["target"] = Target.on(subject, given["target"])
    implied = {"rank": None, "fit": True} if given.keys() & {"fit", "rank"} else {}
    if given.get("calibrate") and isinstance(subject, Source):
        implied["channel"] = "physical"  # type: ignore[assignment]
    stated = implied | {name: x for name, x in given.items() if name in vars(defaults)}
    layer = {} if saved is None else _inherited(saved, stated, subject, own)
    layer = {name: x for name, x in layer.items() if x is not None}
    request = defaults.replace(**layer | stated)
    if "split_seed" not in layer:
        request = request.replace(split_seed=request.seed)
    asked = names_given(**given)
    for circumstance in _circumstances(request, given, subject, saved is not None):
        refuse_idle(circumstance, asked, "--")
    if isinstance(subject, Measurements):  # A log has no fields to change.
        refuse_idle(
            "log's fields", (x for x in asked if x not in (*vars(request), "sampler")), "--"
        )
    key_from_seed(request.seed)
    if request.margin_db is not None:
        request = request.replace(margin_db=check_number("margin_db", request.margin_db, 0, 100))
    if request.channel is not None:
        check_choice("channel", request.channel, CHANNELS)
    return request


def options_among(arguments: Mapping[str, Any]) -> Json:
    """Those of a public function's arguments that are fields of a request."""
    return {name: x for name, x in arguments.items() if name in vars(Request())}


def check_built_in(objective: str | None) -> None:
    """Refuse an objective that a result could not name."""
    if objective is not None:
        check_choice("objective", objective, OBJECTIVES)


def _circumstances(
    request: Request, given: Mapping[str, Any], subject: Subject, scores_a_design: bool
) -> Iterator[str]:
    """The rows of the table of idle options that apply to a run."""
    if isinstance(subject, Measurements):
        yield "later log" if scores_a_design else "log"
    elif isinstance(subject, Source):
        yield "source"
    elif not (scores_a_design and request.fit and not request.holdout):  # A fitted model is drawn.
        yield "samples"
    if given.get("fit") is False:
        yield "fit off"
    if not given.get("calibrate"):
        yield "no calibration"
    if request.target is None:
        yield "no target"


def _inherited(saved: SavedDesign, stated: Json, subject: Subject, own: bool) -> Json:
    """What a saved design brings, of what the user has left out."""
    found: Json = {"seed": saved.seed, "hardware": saved.hardware, "group": saved.group}
    if isinstance(subject, Measurements):
        return found
    if saved.objective != CUSTOM:
        found["objective"] = saved.objective
    elif "objective" not in stated:
        _warn("the design's objective was a Python function, so er stands in for it")
    text = (saved.result.get("coverage") or {}).get("target")
    if text is not None and not Target.parse(text).obstacle(subject):
        wished = saved.result["coverage"]
        found |= {"target": Target.on(subject, text), "margin_db": wished.get("required_margin_db")}
        found["coverage"] = wished.get("required_share") or (
            saved.result.get("placement") or {}
        ).get("coverage")
    if isinstance(subject, ChannelData):
        found |= _sample_use(saved, subject, own)
    elif "channel" not in stated:
        found["channel"] = saved_channel(saved, subject)
    return found | _service(saved, stated, subject, own)


def _service(saved: SavedDesign, stated: Json, subject: Source | ChannelData, own: bool) -> Json:
    """How the design's users were served and weighted. Another site brings its own weights."""
    result, site = saved.result, subject if isinstance(subject, Site) else None
    serve = stated.get("serve") or (None if "combine" in stated else result.get("serve"))
    combine = stated.get("combine") or (None if serve == "together" else result.get("combine"))
    share = saved.tail_share if own or combine == "tail" else None
    if combine == "worst" and site and site.uncertain:
        combine = "tail"  # Its nearest kin, over conditions.
    listed = [user.get("weight", 1) for user in result.get("users") or ()]
    weights = result.get("weights") if own else None
    if (own or not site) and len(listed) == (getattr(subject, "num_users", 1) or 1):
        # Those that the source has anyway are left to it, so that a sweep may vary its users.
        alike = np.allclose(listed, site.user_weights if site else 1, rtol=1e-6, atol=0)
        weights = weights if alike else listed
    return {"combine": combine, "serve": serve, "weights": weights, "tail_share": share}


def _sample_use(saved: SavedDesign, data: ChannelData, own: bool) -> Json:
    """Samples that the design knows keep their split and their fit."""
    records = [saved.result.get(key) or {} for key in ("channels", "trained_on")]
    checksum = data.checksum()
    known = next((one for one in records if one.get("checksum") == checksum), None)
    if own and known is not records[0]:
        _warn("the channel samples have changed since the design was saved")
    if not (known or own):
        return {}
    record = known or records[0]
    found = {name: record.get(name) or None for name in ("holdout", "fit", "rank")}
    return found | {"split_seed": int(record.get("split_seed") or 0)}


def saved_channel(saved: SavedDesign, source: Source) -> str | None:
    """The saved figures' channel, on a source of the same kind whose default is the other one."""
    name, own = saved.result.get("channel"), "physical" if isinstance(source, Site) else "gaussian"
    alike = type(source) is type(saved.scenario) and not source.traced
    if not alike or name == own:
        return None
    if name == "gaussian":  # A very large site gets this channel unasked.
        _warn(
            "the figures are the Gaussian model's, as the design's were, and may be far from "
            "true; give --channel=physical for the true ones"
        )
    return name


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=5)

"""The figures that `design`, `evaluate` and `save_design` report for a set of phases."""

import math
import warnings
from collections.abc import Mapping

import jax
import numpy as np

from irsjax.channels.codebook import Phases
from irsjax.channels.model import SOLVED_AS_GAUSSIAN
from irsjax.channels.reductions import TAIL_SHARE
from irsjax.channels.site.source import Site
from irsjax.controls.control import IDEAL
from irsjax.effort import PAPERS_SLOTS
from irsjax.evaluation import per_slot
from irsjax.evaluation.calibration import MOST_CALIBRATION_SLOTS, calibrate, check_calibrable
from irsjax.evaluation.score import no_surface, score, scores_of
from irsjax.evaluation.simulation import (
    check_drawable,
    for_objective,
    measure,
    warn_of_outage,
)
from irsjax.evaluation.transmission import Calibration
from irsjax.idle import refuse_idle
from irsjax.numerics import limits
from irsjax.numerics.checks import check_count
from irsjax.objectives.figures import LINK_POWERS
from irsjax.objectives.making import as_phases
from irsjax.problem import Problem
from irsjax.report import Report
from irsjax.scores import Scores, snr
from irsjax.studies import coverage
from irsjax.studies.margin import Judge
from irsjax.studies.plate import as_plate
from irsjax.studies.request import Request
from irsjax.studies.run import keys, rivals
from irsjax.studies.run.baselines import aligned_baseline
from irsjax.studies.run.channels import Channels
from irsjax.studies.run.doubt import warn_of_gaussian_model
from irsjax.studies.settings import Json, key_from_seed

# The usual and the most. The usual measures a success of 0.95 to about 0.001.
CALIBRATION_SLOTS = (40_000, MOST_CALIBRATION_SLOTS)
# A rarer outage gets the slots to fail this often, which measures it to about 15%.
CALIBRATION_FAILURES = 50
_COMPARED = ("objective_value", "ergodic_rate", "sum_rate", "net_rate", "pilots")
# A user whose rate falls by less than this is not counted as worse off.
_NEGLIGIBLE_SHARE = 1e-3


def checked(request: Request, channels: Channels, several: bool) -> Request:
    """The request with its counts of slots, once all that it asks of these channels can be done.

    `several` says that the phases are a codebook.
    """
    if request.samples is not None:
        check_count("samples", request.samples, 2, limits.MAX_SAMPLES)
        if channels.scored.ensemble.num_samples and channels.perfect_csi:
            refuse_idle("perfect samples", ["samples"], "--")
    if request.channel == "physical" and channels.source is None:
        raise ValueError("--channel=physical needs a scenario; a fitted model is gaussian")
    if request.calibrate:
        request = request.replace(calibration_samples=_calibration_slots(request, channels))
        if channels.source and request.samples is None:  # It is then checked on other slots.
            request = request.replace(samples=PAPERS_SLOTS)
    if request.samples:
        check_drawable(channels.scored.ensemble)
    if request.per_slot:
        per_slot.check_per_slot(channels.problem)
        if several and channels.problem.control != IDEAL:
            raise ValueError("--per_slot goes with a codebook only for ideal elements")
    return request


def _calibration_slots(request: Request, channels: Channels) -> int:
    check_calibrable(channels.problem)
    if channels.perfect_csi:
        refuse_idle("perfect CSI", ["calibrate"], "--")
    outage, (usual, most) = 1 - channels.fields["success_probability"], CALIBRATION_SLOTS
    if outage * most < 1:
        raise ValueError(f"--calibrate needs a success_probability of at most {1 - 1 / most}")
    if (slots := request.calibration_samples) is None:
        slots = min(max(usual, round(CALIBRATION_FAILURES / outage)), most)
    slots = check_count("calibration_samples", slots, max(math.ceil(1 / outage - 1e-6), 2), most)
    if channels.samples and not channels.samples["held_out_samples"]:
        warnings.warn(
            "no samples are held out, so the calibration is not checked on fresh ones", stacklevel=1
        )
    return slots


def _calibration(request: Request, channels: Channels, v: Phases) -> Json:
    """Calibrate the exact rule, and return the result's record of it."""
    model, slots = channels.training or channels.model, request.calibration_samples
    assert slots is not None
    found = calibrate(
        key_from_seed(request.seed), model, v, slots, None, objective=request.objective
    )
    return {
        "nominal_outage": keys.finite("the calibration", found.nominal_outage),
        "channel": "samples" if channels.samples else request.channel,
        "samples": slots,
        "seed": request.seed,
    }


def result_keys(
    request: Request,
    channels: Channels,
    v: Phases,
    calibrated: Json | None = None,
    compared: bool = True,
) -> Json:
    """The channels' keys, and every figure of v that a `checked` request asks for.

    `calibrated` is the record of a calibration that is there already. A result that is `compared`
    also has the link budget, and the figures of the aligned phases and of no surface. Those are all
    uncalibrated, and never simulated.
    """
    problem, source, key = channels.scored, channels.source, key_from_seed(request.seed)
    calibrated = _calibration(request, channels, v) if request.calibrate else calibrated
    target = request.target
    radio, share = source.radio if source else None, request.tail_share or TAIL_SHARE
    patterns = {"design": as_phases(problem, v)}
    if compared:
        patterns["aligned"] = aligned_baseline(channels)
    if compared or radio:
        patterns["no_irs"] = no_surface(problem.ensemble)
    scores = score(key, problem, patterns, with_rules=["design"], radio=radio)
    found, stated = _figures(request, channels, patterns["design"], scores["design"], calibrated)
    result: Json = channels.record | {"calibration": calibrated} | found
    result |= _user_keys(request, channels, stated, scores if "no_irs" in scores else None)
    # A simulation has far fewer conditions than a percentile needs.
    shown = scores if problem.ensemble.sampled else scores | {"design": stated}
    result["no_irs_caveat"] = source.caveat if source else None
    if radio:
        result |= coverage.radio_means(shown["design"], problem.traits.serve == "together")
        result["service"] = _service(shown, share)
    if source and (channels.covered or target):
        both = {name: patterns[name] for name in ("design", "no_irs")}
        wanted = [target.figure] if target else []
        whole = coverage.whole_scores(key, source, problem, both, shown, wanted)
        result["coverage"] = _coverage(whole, share if channels.covered else None)
        if target and isinstance(source, Site):
            _add_target(
                result["coverage"], _judge(request, channels), source, both["design"], whole
            )
        if whole is not shown:
            coverage.warn_of_grid(shown["design"], whole["design"], share)
    if compared:
        warn_of_gaussian_model(request, channels, patterns["design"], scores["design"])
        result["link_budget"] = _link_budget(scores["design"])
        result["comparison"] = {name: _row(own) for name, own in scores.items()}
        if plate := as_plate(source):
            result["comparison"]["plate"] = _plate_row(request, channels, *plate)
    if request.per_slot:
        rows, result["contest"] = _per_slot_rows(request, channels, patterns["design"])
        result["comparison"] |= rows
    if result.get("pilots") == 0:
        warnings.warn(
            "the pilots leave no symbol for data, so every rate is 0; users served together "
            "each need their own, so give more coherence_symbols or fewer pilots",
            stacklevel=1,
        )
    return result


def _figures(
    request: Request, channels: Channels, v: Phases, plain: Scores, calibrated: Json | None
) -> tuple[Json, Scores]:
    """The keys of the design's own figures, and their scores: the `plain` ones, or as is asked."""
    problem, users, calibration = channels.scored, channels.scored.ensemble, None
    seed, slots = request.seed, request.samples
    if calibrated is not None:
        calibration = Calibration(jax.device_get(np.asarray(calibrated["nominal_outage"])))

    def scored_on(problem: Problem) -> Scores:
        options = {"with_rules": [""], "radio": plain.radio, "calibration": calibration}
        return score(key_from_seed(seed), problem, {"": v}, **options)[""]  # type: ignore[arg-type]

    if slots:
        report = measure(key_from_seed(seed), problem, v, slots, calibration)
        scores = scores_of(problem, report, v, plain.radio)
    else:
        scores = scored_on(problem) if calibration else plain
    assert scores.report is not None
    warn_of_outage(scores.report, calibration is not None)
    found: Json = {} if users.num_samples else {"channel": channels.name()}
    if problem.traits.exact and not (slots or users.sampled):
        return found | keys.figure_keys(scores.pooled()), scores
    kind = channels.name() if users.channel in SOLVED_AS_GAUSSIAN else users.channel
    sampling: Json = {"channel": kind, "samples": None}
    sampling |= {"slots": slots, "seed": seed if slots else None}
    found |= keys.trial_keys(scores, sampling)
    # The Gaussian model's figures go beside those that are simulated, or that its bound is not of.
    designed = channels.problem
    other = designed.objective != "er" or designed.traits.serve == "together"
    if (slots or not problem.traits.exact) and (designed.traits.exact or slots or other):
        gaussian = designed.replace(ensemble=designed.ensemble.on("gaussian"))
        if gaussian.traits.exact:
            found["quadrature"] = keys.figure_keys(scored_on(gaussian).pooled())
    return found, scores


def _user_keys(
    request: Request, channels: Channels, stated: Scores, compared: Mapping[str, Scores] | None
) -> Json:
    """How the users are served, and each listed one's figures. Nothing for a plain model."""
    problem, source = channels.problem, channels.source
    found: Json = (
        {"tail_share": request.tail_share or TAIL_SHARE} if problem.traits.combine == "tail" else {}
    )
    if problem.traits.serve is None:
        return found
    found |= {"combine": problem.traits.combine, "serve": problem.traits.serve}
    if problem.ensemble.sampled and problem.traits.per_member:
        given = request.weights
        return found | {"weights": None if given is None else np.asarray(given, float)}
    (count,), columns = problem.ensemble.user_shape, {}
    positions = source.user_positions if source else None
    users = keys.user_rows(stated, count, problem.traits.serve == "together", positions)
    if compared:
        designed, bare = (
            keys.each_user(compared[name]["net_rate"].values, count)
            for name in ("design", "no_irs")
        )
        for name in filter(users[0].__contains__, ("ergodic_rate", "net_rate")):
            columns[f"no_irs_{name}"] = keys.each_user(compared["no_irs"][name].values, count)
        columns["worse_off"] = designed < bare * (1 - _NEGLIGIBLE_SHARE)
    if stated.radio:
        with np.errstate(divide="ignore"):
            level = stated.radio.received_dbm(keys.each_user(snr(stated).values, count))
        columns["received_dbm"] = np.asarray(level)
    if coverage.has_band(source):
        columns["throughput_mbps"] = keys.each_user(stated["throughput_mbps"].values, count)
    for index, user in enumerate(users):
        user |= {name: values[index].item() for name, values in columns.items()}
    for user, node in zip(users, channels.fields.get("users", ()), strict=False):
        user |= {"name": node["name"]} if "name" in node else {}
    return found | {"users": users}


def _service(scores: Mapping[str, Scores], share: float) -> Json:
    """The median and the percentile of the level and the rates, with the surface and without."""
    ours = scores["design"]
    assert ours.radio is not None and ours.report is not None
    names = ("received_dbm", ours.radio.rate, "throughput_mbps")
    names = names if ours.radio.bandwidth_hz is not None else names[:2]  # type: ignore[assignment]
    found = {
        row: {name: coverage.percentiles(scores[row], name, share) for name in names}
        for row in ("design", "no_irs")
    }
    subbands = ours.report.rates_by_subband().shape[-1]
    return coverage.values_of(found) | {"tail_share": share, "subbands": subbands}


def _coverage(scores: Mapping[str, Scores], share: float | None) -> Json:
    """The levels, if there is a tail's `share`."""
    ours, bare = (
        {} if share is None else coverage.levels(scores[name], share)
        for name in ("design", "no_irs")
    )
    found = coverage.values_of(ours) | {"standard_error": coverage.values_of(ours, "error")}
    if share is not None:
        found |= {"tail_share": share, "conditions": scores["design"]["objective"].values.size}
    return found | {"no_irs": coverage.values_of(bare)}


def _judge(request: Request, channels: Channels) -> Judge:
    return Judge(key_from_seed(request.seed), request, channels.name())


def _add_target(
    found: Json, judge: Judge, site: Site, v: Phases, scores: Mapping[str, Scores]
) -> None:
    """Give a coverage the share that meets the target with any margin, and the whole margin."""
    target, loss_db = judge.request.target, judge.request.margin_db or 0
    assert target is not None
    ours, bare = (
        judge.figure(site.with_loss(loss_db), pattern) if loss_db else scores[name][target.figure]
        for name, pattern in (("design", v), ("no_irs", None))
    )
    share, error = map(float, ours.share_above(target.level))
    found["standard_error"]["share_meeting_target"] = error
    found["no_irs"]["share_meeting_target"] = float(bare.share_above(target.level).value)
    found |= {
        "target": str(target),
        "share_meeting_target": share,
        "required_share": judge.request.goal,
        "required_margin_db": loss_db or None,
        "margin_db": judge.margin_db(site, v, loss_db, ours),
    }


def _plate_row(request: Request, channels: Channels, site: Site, v: Phases) -> Json:
    """A flat plate's figures, with the share that meets any target."""
    plain = request.replace(hardware=None, group=None)
    judge, problem = _judge(plain, channels), plain.problem(site.ensemble(channels.name()))
    scores = score(judge.key, problem, {"": v}, radio=site.radio)[""]
    if (target := request.target) is None:
        return _row(scores)
    known = site.whole() is site and not request.margin_db
    faded = site.with_loss(request.margin_db or 0)
    figure = scores[target.figure] if known else judge.figure(faded, v)
    return _row(scores) | {"share_meeting_target": float(figure.share_above(target.level).value)}


def _link_budget(scores: Scores) -> dict[str, float]:
    """The users' weighted mean powers, in dB."""
    powers = {name: scores.power(name).mean().value for name in LINK_POWERS}
    powers = keys.finite("the link budget", powers)
    return {f"{name}_db": keys.ratio_db(powers[name], 1) for name in LINK_POWERS}


def _row(scores: Scores) -> Json:
    found = keys.figure_keys(scores.pooled())
    return {key: found[key] for key in _COMPARED if key in found}


def _per_slot_rows(request: Request, channels: Channels, v: Phases) -> tuple[Json, Json | None]:
    """The schemes that set phases in every slot, and with pilots, which scheme wins where."""
    key, channel, source = (
        key_from_seed(request.seed),
        request.channel or "physical",
        channels.source,
    )
    problem = channels.scored.replace(ensemble=channels.scored.ensemble.on(channel))
    reports = rivals.fast_reports(key, problem, v)
    named = {"channel": channels.name(problem.ensemble)} if source else {}
    rows = {name: _per_slot_row(problem, v, report) | named for name, report in reports.items()}
    if source is None or problem.ensemble.models.training is None:
        return rows, None
    return rows, rivals.contest(
        key, problem, lambda x: request.problem(x.ensemble(channel)), source, v, reports
    )


def _per_slot_row(problem: Problem, v: Phases, found: Report) -> Json:
    """Its figures, the error of its rate, and the share of that rate which slow phases keep."""
    assert found.slow and found.samples is not None
    fast = scores_of(problem, for_objective(found, problem.objective), v)
    row, slow = _row(fast), _row(scores_of(problem, found.slow, v))
    name = next(name for name in ("net_rate", "sum_rate", "ergodic_rate") if name in row)
    return row | {
        "standard_error": float(vars(fast.pooled().standard_error)[name]),
        "slots": int(found.samples),
        "share_kept": slow[name] / row[name] if row[name] else 1.0,
    }

"""What a saved design brings to `evaluate` and `sweep`, where the user gives nothing else."""

import math
import warnings

import numpy as np

from irsjax.channels.ensemble import Ensemble
from irsjax.channels.presets import DEFAULT_PRESET, preset
from irsjax.channels.site.source import Site
from irsjax.channels.source import Source
from irsjax.numerics.checks import check_choice
from irsjax.objectives.means import OBJECTIVES
from irsjax.studies.posing import Posing
from irsjax.studies.runs.saved import SavedDesign, reshaped, surface_shapes
from irsjax.studies.settings import CUSTOM, Json
from irsjax.studies.targets import Target


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)


def served_as_saved(
    saved: SavedDesign, given: Posing, model: Ensemble, source: Source | None, own: bool
) -> Posing:
    """The users' settings, on the design's `own` source or not. Another site brings its weights."""
    _, _, combine, serve, weights, share = given
    serve = serve or (None if combine else saved.result.get("serve"))
    if serve != "together":
        combine = combine or saved.result.get("combine")
    listed = [user.get("weight", 1) for user in saved.result.get("users") or ()]
    as_many = len(listed) == math.prod(model.user_shape)
    if weights is None and (own or not isinstance(source, Site)) and as_many:
        # Those that the source has anyway are left to it, so that a sweep may vary its users.
        stated = source.user_weights if isinstance(source, Site) else 1
        weights = None if np.allclose(listed, stated, rtol=1e-6, atol=0) else listed
    weights = saved.result.get("weights") if weights is None and own else weights
    if share is None and (own or combine == "tail"):
        share = saved.tail_share
    if combine == "worst" and model.endless and given.combine is None:
        combine = "tail"  # Its nearest kin, over conditions.
    return given._replace(combine=combine, serve=serve, weights=weights, tail_share=share)


def saved_target(saved: SavedDesign, source: Source | None) -> Target | None:
    """The design's own target, if this source has such a figure."""
    text = (saved.result.get("coverage") or {}).get("target")
    return None if text is None or (own := Target.parse(text)).obstacle(source) else own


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


def built_in_objective(given: str | None, saved: SavedDesign) -> str:
    """The objective to score a design by."""
    if given is not None:
        return check_choice("objective", given, OBJECTIVES)
    if saved.objective != CUSTOM:
        return saved.objective
    _warn("the design's objective was a Python function, so er stands in for it")
    return "er"


def source_for(saved: SavedDesign, given: Source | str | None, changes: Json) -> Source:
    """The source that is given, or the design's own. A preset takes the design's shape."""
    if given is None and saved.scenario is None and saved.result.get("site"):
        file = saved.result["site"]["paths"]["file"]
        cause = f"({file}) are missing or have changed" if file else "came from no file"
        raise ValueError(f"the design's traced paths {cause}; give --paths")
    given, shape = given or saved.scenario or DEFAULT_PRESET, saved.irs_shape
    source = preset(given) if isinstance(given, str) else given
    if isinstance(given, str):
        if saved.scenario is not None or shape[0] > 1:
            changes.setdefault("irs_shape", shape)
        elif "irs_shape" not in changes and math.prod(source.irs_shape) != shape[1]:
            raise ValueError(f"give --irs_shape, to lay out the design's {shape[1]} elements")
    if isinstance(source, Site):
        changes = _as_built(source, saved.scenario, changes) | changes
    source = source.replace(**changes)
    if "site" in (record := source.record()):
        _check_surfaces(saved, list(map(tuple, record.get("surfaces", [source.irs_shape]))))
    reshaped(saved, source.irs_shape)
    return source


def _as_built(site: Site, made_for: Source | None, changes: Json) -> Json:
    """The spacings in metres that keep a site's arrays at their size, at another frequency.

    An array that has the design's own spacing in wavelengths is the design's own array.
    """
    frequency, kept = changes.get("frequency_hz", site.frequency_hz), {}
    for group in ("base_stations", "surfaces"):
        built = getattr(made_for, group) if isinstance(made_for, Site) else ()
        for index, array in enumerate(getattr(site, group)):
            label, steps = f"{group}[{index}]", array.spacing_wavelengths
            setters: tuple[str, ...] = (f"{label}.spacing", f"{group}.spacing")
            setters += ("spacing_wavelengths",) * (group == "surfaces")
            if steps is None or group in changes or any(x.startswith(setters) for x in changes):
                continue
            own = index < len(built) and np.array_equal(built[index].spacing_wavelengths, steps)
            origin = made_for if own and isinstance(made_for, Site) else site
            if not np.array_equal(origin.frequency_hz, frequency):
                kept[f"{label}.spacing_m"] = steps * origin.wavelength_m
                if group == "surfaces" and origin.frequency_hz != site.frequency_hz:
                    _warn(
                        f"{label} keeps the size that it was designed with, at "
                        f"{origin.frequency_hz:.6g} Hz; to resize it, give its spacing_m"
                    )
    return kept


def _check_surfaces(saved: SavedDesign, shapes: list[tuple[int, int]]) -> None:
    """A pattern must be for surfaces of these shapes, in this order, or be one bare row."""
    own, size = surface_shapes(saved), sum(map(math.prod, shapes))
    if own == shapes or (own == [(1, size)] and not saved.result.get("site")):
        return
    theirs, ours = (" and ".join(f"{r}x{c}" for r, c in each) for each in (own, shapes))
    hint = f"; several surfaces take one row of all {size:,} elements" * (len(shapes) > 1)
    raise ValueError(f"the phases are for {theirs}, which does not fit the site's {ours}{hint}")

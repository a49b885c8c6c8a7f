"""The scenario or site that a saved design is scored on: its own, or another that it fits."""

import math
import warnings

import numpy as np

from irsjax.channels.field_paths import spelled_out
from irsjax.channels.presets import DEFAULT_PRESET, preset
from irsjax.channels.site.source import Site
from irsjax.channels.source import Source
from irsjax.studies.run.saved import SavedDesign, on_states, reshaped, surface_shapes
from irsjax.studies.settings import Json


def with_cell(saved: SavedDesign, source: object) -> SavedDesign:
    """The design on the states of the source's cell, if that has one."""
    cell = source.cell if isinstance(source, Site) else None
    return saved if cell is None else on_states(saved, cell.hardware)


def source_for(saved: SavedDesign, given: Source | str | None, changes: Json) -> Source:
    """The source that is given, or the design's own. A preset takes the design's shape."""
    if given is None and saved.scenario is None and saved.result.get("site"):
        file = saved.result["site"]["paths"]["file"]
        cause = f"({file}) are missing or have changed" if file else "came from no file"
        raise ValueError(f"the design's traced paths {cause}; give --paths")
    changes = spelled_out(changes)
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
                    warnings.warn(
                        f"{label} keeps the size that it was designed with, at "
                        f"{origin.frequency_hz:.6g} Hz; to resize it, give its spacing_m",
                        stacklevel=4,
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

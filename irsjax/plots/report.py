"""A site's plan as one page, which holds its own figures and runs no script."""

from __future__ import annotations

import base64
import html
import io
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from irsjax.channels.site.slips import slips
from irsjax.channels.site.source import Site
from irsjax.channels.source import channel_model
from irsjax.files.atomic import atomic_write, check_writable
from irsjax.files.designs.loading import from_result
from irsjax.files.text import show_path
from irsjax.objectives.making import as_phases
from irsjax.plots import planning
from irsjax.plots.style import styled
from irsjax.studies.coverage import has_band, with_and_without
from irsjax.studies.place import words
from irsjax.studies.place.allowances import ERRORS, allowances
from irsjax.studies.place.spots import size_m
from irsjax.studies.request import Request
from irsjax.studies.result import Result
from irsjax.studies.run.design import Run
from irsjax.studies.run.saved import SavedDesign
from irsjax.studies.settings import Json, key_from_seed
from irsjax.studies.targets import UNITS, Target

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Surface plan</title>
<style>
@page { margin: 16mm }
body { font: 10.5pt/1.4 system-ui, sans-serif; color: #111; background: #fff; max-width: 52em;
  margin: 0 auto; padding: 1em; overflow-wrap: anywhere }
h1 { font-size: 1.6em; margin: 0 }
h2 { font-size: 1.15em; margin: 1.4em 0 .4em; border-bottom: 1px solid #999; break-after: avoid }
.answer { font-size: 1.15em; border-left: 4px solid #0072b2; padding-left: .7em }
.note { color: #444; font-size: .9em; margin: .3em 0 }
table { border-collapse: collapse; width: 100%; margin: .7em 0; font-variant-numeric: tabular-nums }
th, td { text-align: right; padding: .2em .5em; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left }
img { width: 100% }
table, img, li, section { break-inside: avoid }
@media print { body { max-width: none; padding: 0 } }
</style>
<h1>Surface plan</h1>
"""
_DPI = 150  # of a map's colours; all else in a figure is drawn in lines
_MOST_LISTED = 12  # BSs, among the assumptions


def check_report_path(path: str | os.PathLike[str]) -> None:
    """Raise ValueError if `write_report` would refuse the path, so that no work is wasted."""
    check_writable(path)
    if os.path.splitext(path)[1].lower() not in (".html", ".htm"):
        raise ValueError(f"cannot write the report {show_path(path)}: end its name in .html")


def write_report(
    path: str | os.PathLike[str], design: Run | SavedDesign, warnings: Iterable[object] = ()
) -> None:
    """Write a site's design as one page, for those who decide on it and those who mount it.

    Args:
        path: the .html file.
        design: from `place`, `run_design`, `run_evaluation` or `load_design`.
        warnings: messages to list, beside the site's and the mounts' own.
    """
    check_report_path(path)
    if not isinstance(design, Run | SavedDesign):
        raise ValueError("design must come from place, run_design, run_evaluation or load_design")
    site = design.source if isinstance(design, Run) else design.scenario
    if not isinstance(site, Site):
        raise ValueError("a report needs a design for a site")
    result = Result.from_dict(design.result)
    if "no_irs" not in result.service:
        raise ValueError("the design was saved without its levels; give it to run_evaluation first")
    v = (from_result(design.result) if isinstance(design, Run) else design).v
    rows = result.placement.get("mounts", ())
    said = [*map(str, warnings), *slips(site)]
    said += [f"{words.mount_label(row)} {row['problem']}" for row in rows if row["problem"]]
    sections = {
        "Where the signal goes": _map(site, v),
        "How it is spread": _distribution(site, v, result),
        "What was compared": _comparison(result),
        "For the installer": _installer(site, v, result),
        "Assumptions": [_list(_assumptions(site, result))],
        "Warnings": [_list(dict.fromkeys(said or ["None."]))],
    }
    parts = [_HEAD, *_answer(result)]
    for title, section in sections.items():
        if body := "\n".join(section):
            parts.append(f"<section>{_tag('h2', title)}\n{body}</section>")
    seed = "" if result.seed is None else f", with the seed {result.seed}"
    parts.append(_note(f"Made by irsjax {result.irsjax_version}{seed}."))
    with atomic_write(path) as file:
        file.write("\n".join([*parts, "</html>\n"]).encode("utf-8", "replace"))


# All text reaches the page through `_tag` or `_image`, which escape it.


def _tag(name: str, text: str, kind: str = "") -> str:
    return f"<{name}" + f' class="{kind}"' * bool(kind) + f">{html.escape(text)}</{name}>"


def _note(text: str) -> str:
    return _tag("p", text, "note")


def _list(items: Iterable[str]) -> str:
    return "<ul>" + "".join(_tag("li", item) for item in items) + "</ul>"


def _table(rows: Sequence[Sequence[str]]) -> str:
    lines = ("".join(_tag("td" if i else "th", x) for x in row) for i, row in enumerate(rows))
    return "<table>" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"


def _image(figure: Figure, meaning: str) -> str:
    with styled():
        figure.savefig(svg := io.BytesIO(), format="svg", dpi=_DPI, metadata={"Date": None})
    data = base64.b64encode(svg.getvalue()).decode()
    return f'<img alt="{html.escape(meaning)}" src="data:image/svg+xml;base64,{data}">'


def _answer(result: Result) -> Iterator[str]:
    (ours, bare, rate, on_grid), names, found = result.levels, result.level_names, result.coverage

    def cells(name: str, level: str) -> list[str]:
        decimals = 2 if name == "ergodic_rate" else 1
        values = (float(table[name][level]) for table in (bare, ours))
        return [f"{x:,.{decimals}f} {UNITS[name]}" if x > -math.inf else "none" for x in values]

    many, (before, after) = len(names) > 1, cells(rate, "median")
    change = f"The surface takes the {'median' if many else 'user'} from {before} to {after}."
    said = (words.placement_sentence(result), words.target_sentence(result) or change)
    yield _tag("p", " ".join(said).strip(), "answer")
    rows = [
        [label + f", {word}" * many, *cells(name, level)]
        for name, label in ((rate, "Rate"), ("received_dbm", "Received level"))
        for level, word in names.items()
    ]
    if "target" in found:
        shares = (words.percent(x["share_meeting_target"]) for x in (found["no_irs"], found))
        rows.insert(0, [f"Meets {found['target']}", *shares])
    yield _table([["On the grid's points" * on_grid, "No surface", "With the surface"], *rows])


def _map(site: Site, v: np.ndarray) -> Iterator[str]:
    if site.user_positions is not None:
        yield _image(planning.map_figure(site, v), "The floor plan, with the surface and without")
        if site.paths is None:
            yield _note(
                "The map is of the Gaussian model, with no errors of mounting. The figures above "
                "include the site's tolerances."
            )


def _request(result: Result, serve: str | None) -> Request:
    """The mean SINR, with the result's weights and combination."""
    weights = result.weights or [user["weight"] for user in result.users]
    combine = None if serve else result.combine
    uneven = weights if len(set(weights)) > 1 else None
    return Request(combine=combine, serve=serve, weights=uneven, tail_share=result.tail_share)


def _distribution(site: Site, v: Any, result: Result) -> Iterator[str]:
    if not (site.uncertain or site.num_users > 1):
        return
    text = result.coverage.get("target")
    target = None if text is None else Target.parse(text)
    name, together = target.figure if target else result.levels.rate, result.together
    model = channel_model(site, None if site.traced else result.channel or "gaussian")
    problem = _request(result, "together" if together else None).problem(model)
    key = key_from_seed(result.seed or 0)
    both = with_and_without(key, site, problem, as_phases(problem, v), name)
    goal = result.placement.get("coverage")
    figure = planning.distribution_figure(both, name, target, goal, words.whom(result))
    yield _image(figure, "The share that reaches each level")


def _comparison(result: Result) -> Iterator[str]:
    if plan := result.placement:
        yield _image(planning.search_figure(plan), "Scores along the mounts, and sizes")
        yield _note("A star is a mount's best spot, after its position and facing are refined.")
        yield _table(words.mount_table(plan))
        if "sizes" in plan:
            yield _table(words.size_table(plan))


def _installer(site: Site, v: np.ndarray, result: Result) -> Iterator[str]:
    request = _request(result, None)
    if request.combine == "worst" and site.whole().uncertain:
        request = request.replace(combine="tail")
    allowed = [] if site.traced else allowances(site, jax.device_put(v), request)
    for number, surface in enumerate(site.surfaces):
        high, wide = size_m(site, surface)
        stated = (
            {} if surface.position_m is None else dict(zip("xyz", surface.position_m, strict=True))
        )
        values = {name: f"{x:z.3f} m" for name, x in stated.items()}
        values |= {
            n: f"{x:z.1f}°"
            for n, x in zip(("azimuth", "elevation"), surface.facing_deg, strict=True)
        }
        values["size"] = "{:.3f} m high, {:.3f} m wide ({}x{})".format(high, wide, *surface.shape)
        title = surface.name or "Surface" + f" {number}" * (len(site.surfaces) > 1)
        rows = [[title, "Value", "Error that costs 1 dB"]]
        for name, value in values.items():
            errors = _errors(name, allowed[number][name]) if allowed else "needs a new trace"
            rows.append([name, value, errors])
        yield _table(rows)
    yield _note(
        "The position is the panel's centre, with z up. Its front faces the azimuth, from +x "
        "towards +y, and the elevation above the horizon. Each error is taken alone, with the "
        "pattern unchanged and on top of the site's tolerances, and the loss is in the mean SINR "
        "as the design combines it. An error in size stretches the spacing of the elements."
    )


def _errors(name: str, ends: list[float]) -> str:
    field, _, most = ERRORS[name]
    scale, unit = {"position_m": (100, " cm"), "facing_deg": (1, "°")}.get(field, (100, "%"))
    if min(ends) == math.inf:
        return f"beyond ±{scale * most:g}{unit}"
    return " or ".join(
        f"{'beyond ' * (x == math.inf)}{sign}{float(f'{scale * min(x, most):.2g}'):g}{unit}"
        for sign, x in zip("−+", ends, strict=True)
    )


def _assumptions(site: Site, result: Result) -> Iterator[str]:
    fields = result.site
    band = f", {site.bandwidth_hz / 1e6:g} MHz wide" if has_band(site) else ""
    yield f"{site.frequency_hz / 1e9:g} GHz{band}, with {site.radio.noise_dbm:.1f} dBm of noise."
    if band:
        limits = _stated(fields, "max_bits_per_hz", "overhead")
        alone = " for a user who has the band alone" * (result.serve != "together")
        yield f"The throughput is Shannon's{alone}{f', with {limits}' * bool(limits)}."
    for index, station in enumerate(fields["base_stations"][:_MOST_LISTED]):
        yield f"{'Interferer' if index else 'Serving BS'}: {_stated(station, *station)}."
    if (more := len(site.base_stations) - _MOST_LISTED) > 0:
        yield f"{more} more interferers."
    for surface in fields["surfaces"]:
        own = [name for name in surface if name not in ("position_m", "facing_deg", "shape")]
        yield f"Surface: {_stated(surface, *own)}."
    if area := fields.get("area"):
        yield f"Area: {_stated(area, *area)}."
    if site.traced:
        yield f"The paths are traced, with {site.path_phases} phases."
    else:
        losses = sorted({f"{wall.loss_db:g}" for wall in site.walls}, key=float)
        span = " to ".join(dict.fromkeys(losses[:1] + losses[-1:]))
        walls = f"Walls: {len(site.walls)}, of {span} dB."
        yield f"{walls if losses else 'No walls.'} Nothing reflects but the surface."
        names = (name for name in fields if name.startswith(("exponent", "rician", "scattering")))
        yield f"Propagation: {_stated(fields, *names)}."
    yield f"Channel estimates: {_stated(fields, 'delta_cascaded', 'delta_direct')}."
    hardware = {name: x for name, x in result.hardware.items() if x}
    yield f"Elements: {_stated(hardware, *hardware) or 'any phase, with no loss'}."
    goal = _stated(vars(result), "objective", "combine", "tail_share", "serve", "group")
    yield f"Design: {goal}."
    if patterns := result.codebook:
        yield (
            f"Each place takes the best of {len(patterns)} patterns, so the surface must switch "
            "between them. The time that this takes is not counted."
        )
    yield (
        f"The figures are of the {result.channel or 'gaussian'} channel"
        + ", over places and mountings that the design has not seen" * result.has_conditions
        + "."
    )


def _stated(table: Json, *names: str) -> str:
    """Those of the fields that are set, under the names that the site's file has."""

    def shown(value: object) -> str:
        if isinstance(value, list):
            return f"({', '.join(map(shown, value))})"
        if isinstance(value, dict):  # An antenna's or a cell's table is too long to print.
            short = (k for k, x in value.items() if not isinstance(x, list | dict))
            return f"({_stated(value, *short) or 'a table'})"
        return f"{value:.9g}" if isinstance(value, float) else str(value)

    return ", ".join(f"{x} {shown(table[x])}" for x in names if table.get(x) is not None)

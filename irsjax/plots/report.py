"""A site's plan as one page, which holds its own figures and runs no script."""

from __future__ import annotations

import base64
import contextlib
import dataclasses
import decimal
import html
import io
import math
import os
import warnings as warning_filters
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from irsjax.channels.site.slips import slips
from irsjax.channels.site.source import Site
from irsjax.files.atomic import atomic_write, check_writable
from irsjax.files.designs.loading import from_result
from irsjax.files.text import show_path
from irsjax.numerics.progress import working
from irsjax.numerics.safe import complex_dtype
from irsjax.plots import planning
from irsjax.plots.style import styled
from irsjax.studies.coverage import percentiles, values_of
from irsjax.studies.options import WORSE_DB, Option, is_fixed, judge_of, losses_db, options
from irsjax.studies.place import words
from irsjax.studies.place.allowances import ERRORS, allowances, target_allowances
from irsjax.studies.place.assumptions import assumptions, in_plain_words, left_out
from irsjax.studies.place.spots import size_m
from irsjax.studies.result import Result
from irsjax.studies.run.design import Run
from irsjax.studies.run.saved import SavedDesign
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
.caveat { border-left: 4px solid #d55e00; padding-left: .7em }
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
_MOST_LISTED = 12  # users who are worse off
_OPTIONS = {
    "no_irs": "No surface",
    "plate": "Flat metal plate",
    "panel": "Fixed panel",
    "design": "This design",
}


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
    result = Result.from_dict(design.result | {"no_irs_caveat": site.caveat})
    if "no_irs" not in result.service:
        raise ValueError("the design was saved without its levels; give it to run_evaluation first")
    v = (from_result(design.result) if isinstance(design, Run) else design).v
    v = jax.tree.map(lambda x: np.asarray(x, complex_dtype()), v)
    with working(None, "scoring what else could be mounted"):
        found = options(site, v, result)
    result = _with_margin(site, v, result, found["design"])
    rows = result.placement.get("mounts", ())
    said = [*map(str, warnings), *slips(site)]
    said += [f"{words.mount_label(row)} {row['problem']}" for row in rows if row["problem"]]
    said = list(dict.fromkeys(in_plain_words(site, message) for message in said))
    with _text_for_a_browser():
        sections = {
            "What could be mounted": [*_side_by_side(result, found)],
            "Where the target is met": [*_target_map(site, v, result)],
            "Where the signal goes": [*_map(site, v)],
            "How it is spread": [*_distribution(site, result, found)],
            "Who gets worse": [*_worse(result, found)],
            "What was compared": [] if result.needless else [*_comparison(result)],
            "For the installer": [] if result.needless else [*_installer(site, v, result)],
            "What is left out": [_list(left_out(site, result))],
            "Assumptions": [_list(assumptions(site, result))],
            "Warnings": [_list(said or ["None."])],
        }
    parts = [_HEAD, *_answer(result)]
    for title, section in sections.items():
        if body := "\n".join(section):
            parts.append(f"<section>{_tag('h2', title)}\n{body}</section>")
    seed = "" if result.seed is None else f", with the seed {result.seed}"
    parts.append(_note(f"Made by irsjax {result.irsjax_version}{seed}."))
    with atomic_write(path) as file:
        file.write("\n".join([*parts, "</html>\n"]).encode("utf-8", "replace"))


def _with_margin(site: Site, v: Any, result: Result, design: Option) -> Result:
    """The result with its margin, which an earlier release did not save."""
    if "target" not in result.coverage or "margin_db" in result.coverage:
        return result
    judge = judge_of(site, result)
    margin = {"margin_db": judge.margin_db(site, v, 0, design.judged)}
    margin["required_share"] = judge.request.goal
    return dataclasses.replace(result, coverage=result.coverage | margin)


@contextlib.contextmanager
def _text_for_a_browser() -> Iterator[None]:
    """Keep a figure's text as text, so that the reader's browser finds the fonts for any script."""
    import matplotlib

    with matplotlib.rc_context({"svg.fonttype": "none"}), warning_filters.catch_warnings():
        warning_filters.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
        yield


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
    ours, bare, rate, _ = result.levels
    before, after = (_level(table[rate]["median"], rate) for table in (bare, ours))
    whose = "median" if len(result.level_names) > 1 else "user"
    change = (
        f"The surface takes the {whose} from {before}{result.mark} to {after}. No target was "
        "given, so this does not say whether one is needed."
    )
    said = (
        words.verdict_sentence(result, words.mount_name),
        words.target_sentence(result) or change,
        words.margin_sentence(result),
    )
    yield _tag("p", " ".join(filter(None, said)), "answer")
    if result.no_irs_caveat:
        yield _tag("p", f"* {result.no_irs_caveat} Survey the place before buying.", "caveat")


def _level(value: Any, figure: str) -> str:
    decimals = 2 if UNITS[figure] == "bit/s/Hz" else 1
    return f"{float(value):,.{decimals}f} {UNITS[figure]}" if float(value) > -math.inf else "none"


def _titles(result: Result, found: Iterable[str]) -> list[str]:
    return [_OPTIONS[name] + result.mark * (name == "no_irs") for name in found]


def _side_by_side(result: Result, found: dict[str, Option]) -> Iterator[str]:
    (ours, bare, rate, on_grid), names = result.levels, result.level_names
    title = "Rate" if result.net_rate is None else "Net rate"
    labels, share = {rate: title, "received_dbm": "Received level"}, result.service["tail_share"]
    tables = {
        name: values_of({figure: percentiles(x.scores, figure, share) for figure in labels})
        for name, x in found.items()
    }
    tables |= {"no_irs": bare, "design": ours} | ({"panel": ours} if is_fixed(result) else {})
    rows = [
        [label + f", {word}" * (len(names) > 1)]
        + [_level(table[figure][level], figure) for table in tables.values()]
        for figure, label in labels.items()
        for level, word in names.items()
    ]
    if "target" in result.coverage:
        level = Target.parse(result.coverage["target"]).level
        shares = (float(x.judged.share_above(level).value) for x in found.values())
        rows.insert(0, [f"Meets {words.wish(result)}", *map(words.percent, shares)])
    yield _table([["On the grid's points" * on_grid, *_titles(result, found)], *rows])
    plate = "The plate has the surface's size and place, and is turned to mirror the base station. "
    same = " This design is one such pattern, so it could be built as one." * is_fixed(result)
    yield _note(
        f"{plate * ('plate' in found)}A fixed panel is printed or bent to one pattern, and has no "
        f"electronics.{same}"
    )


def _target_map(site: Site, v: Any, result: Result) -> Iterator[str]:
    target = Target.on(site, result.coverage.get("target"))
    if target and site.user_positions is not None:
        margin = result.coverage.get("required_margin_db") or 0
        figure = planning.target_figure(site, v, target, margin)
        yield _image(figure, "The floor plan, and where on it the target is met")


def _map(site: Site, v: Any) -> Iterator[str]:
    if site.user_positions is not None:
        yield _image(planning.map_figure(site, v), "The floor plan, with the surface and without")
        if site.paths is None:
            yield _note(
                "A map is of one user at a time, with the surface mounted exactly, and with an "
                "approximation of the fading. The table's figures are the ones to go by."
            )


def _distribution(site: Site, result: Result, found: dict[str, Option]) -> Iterator[str]:
    if not (site.uncertain or site.num_users > 1):
        return
    request = judge_of(site, result).request
    shown = {name: x.judged for name, x in found.items() if name != "panel" or not is_fixed(result)}
    spreads = dict(zip(_titles(result, shown), shown.values(), strict=True))
    name = request.target.figure if request.target else result.levels.rate
    figure = planning.distribution_figure(
        spreads, name, request.target, request.goal, words.whom(result)
    )
    yield _image(figure, "The share that reaches each level")
    if request.margin_db:
        yield _note(f"These curves are with {request.margin_db:g} dB lost on every link.")


def _worse(result: Result, found: dict[str, Option]) -> Iterator[str]:
    lost = losses_db(found)
    share, most = float(lost.share_above(WORSE_DB).value), lost.values[lost.weights > 0].max()
    whom = words.whom(result)
    if not share:
        yield _tag("p", f"No one who was planned for loses as much as {WORSE_DB:g} dB.")
    else:
        yield _tag(
            "p",
            f"The surface lowers the signal's quality (SINR) for {max(share, 0.001):.1%} of "
            f"{whom}{result.mark}, by up to {most:.1f} dB.",
        )
    users = [(number, user) for number, user in enumerate(result.users) if user.get("worse_off")]
    bare, ours = f"no_irs_{result.rate}", result.rate
    users.sort(key=lambda x: x[1][ours] - x[1][bare])
    if share and users:
        rows = [
            [
                user.get("name") or f"User {number + 1}",
                f"{words.numbers(user['position_m'], 2)} m" if user["position_m"] else "",
                *(_level(user[x], ours) for x in (bare, ours)),
            ]
            for number, user in users[:_MOST_LISTED]
        ]
        yield _table([["Who loses most", "Where", *_titles(result, ("no_irs", "design"))], *rows])
    yield _note("People elsewhere, and other cells' users, are not counted.")


def _comparison(result: Result) -> Iterator[str]:
    if plan := result.placement:
        yield _image(planning.search_figure(plan), "Scores along the mounts, and sizes")
        yield _note("A star is a mount's best spot, after its position and facing are refined.")
        yield _table(words.mount_table(plan, words.mount_name))
        if "sizes" in plan:
            yield _table(words.size_table(plan))


def _installer(site: Site, v: Any, result: Result) -> Iterator[str]:
    judge = judge_of(site, result)
    asked = judge.request.margin_db or 0
    spare = float(result.coverage.get("margin_db", 0)) - asked
    if site.traced:
        allowed, limit = [], "Error allowed"
    elif spare > 0:
        with working(None, "finding the installer's limits"):
            allowed = target_allowances(site, v, judge, spare)
        limit = "Error that keeps the target"
    else:
        request = judge.request.replace(objective="er", serve=None)
        if request.combine == "worst" and site.whole().uncertain:
            request = request.replace(combine="tail")
        allowed, limit = allowances(site, v, request), "Error that costs 1 dB"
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
        title = surface.name or "Surface" + f" {number + 1}" * (len(site.surfaces) > 1)
        rows = [[title, "Value", limit]]
        for name, value in values.items():
            errors = _errors(name, allowed[number][name]) if allowed else "needs a new trace"
            rows.append([name, value, errors])
        yield _table(rows)
    yield _note(
        "The position is the panel's centre, with z up. Its front faces the azimuth, from +x "
        "towards +y, and the elevation above the horizon. Each error is taken alone, with the "
        "pattern unchanged and on top of any tolerance under Assumptions. Two at once can be too "
        "much. An error in size stretches the spacing of the elements."
    )


def _errors(name: str, ends: list[float]) -> str:
    """Rounded down, so that no limit flatters."""
    field, _, most = ERRORS[name]
    scale, unit = {"position_m": (100, " cm"), "facing_deg": (1, "°")}.get(field, (100, "%"))
    if min(ends) == math.inf:
        return f"beyond ±{scale * most:g}{unit}"
    down = decimal.Context(2, decimal.ROUND_FLOOR).create_decimal
    return " or ".join(
        f"{'beyond ' * (x == math.inf)}{sign}{float(down(f'{scale * min(x, most):.9g}')):g}{unit}"
        for sign, x in zip("−+", ends, strict=True)
    )

"""`place`: all that `irsjax place` computes."""

import dataclasses
import functools
import math
import re
import warnings

import jax
import numpy as np

from irsjax.channels.site.slips import FacingWarning, SiteWarning, slips
from irsjax.channels.site.source import Site
from irsjax.channels.users import Weights
from irsjax.numerics.checks import check_number, show
from irsjax.numerics.progress import progress_bar
from irsjax.solvers.design import solve
from irsjax.studies.coverage import has_coverage, with_and_without
from irsjax.studies.place import sizing
from irsjax.studies.place.search import Arrangement, search
from irsjax.studies.place.spots import size_m
from irsjax.studies.place.words import mount_label
from irsjax.studies.request import Request, check_built_in, options_among, resolve
from irsjax.studies.run import keys
from irsjax.studies.run.channels import source_channels
from irsjax.studies.run.design import Run, design_for
from irsjax.studies.settings import Json, key_from_seed
from irsjax.studies.targets import Target
from irsjax.surface.groups import Group
from irsjax.surface.hardware import Hardware

COVERAGE = 0.95
# The largest size that is tried by default, as a multiple of the given one's sides.
GROWTH = 3
# The mounts are searched again for a size with this many times the elements, or as many fewer.
_SEARCH_AGAIN = 3.0
_LEAST_TAIL = 1e-3


def place(
    site: Site,
    objective: str = "er",
    *,
    target: str | None = None,
    coverage: float | None = None,
    max_size_m: float | None = None,
    hardware: Hardware | None = None,
    group: Group = None,
    seed: int = 0,
    combine: str | None = None,
    serve: str | None = None,
    weights: Weights = None,
    tail_share: float | None = None,
    channel: str | None = None,
    progress: bool | None = None,
    certify: bool = True,
) -> Run:
    """Choose each surface's mount, position and facing, and with a target its size; then design.

    Args:
        site: one with `mounts`. Its surfaces' own positions and facings are replaced.
        target: a level with its unit: "10dB", "-85dBm", "2.5bit/s/Hz" or "500Mbit/s". The surfaces
            are then scaled to the smallest size that meets it.
        coverage: the share of the users or conditions that must meet it; 0.95 by default. Unless
            `combine` says otherwise, the design is for the rest, as its `tail`.
        max_size_m: the longest side to try. By default, three times the given one.

    The other arguments are as for `run_design`. The `Run`'s `source` is the site as it is placed,
    and its `result["placement"]["verdict"]` is "placed", "met", "not_met" or "not_needed".
    """
    given = options_among(locals())
    _check(site)
    check_built_in(objective)
    request = resolve(Request(coverage=COVERAGE), None, given, site)
    if (goal := request.target) is None:
        _check_request(site, request)
        layout, found = search(key_from_seed(seed), site, request, progress), {"verdict": "placed"}
    else:
        share = check_number("coverage", request.coverage, 0.01, 1)
        largest = GROWTH * sizing.longest_side_m(site) if max_size_m is None else max_size_m
        largest = check_number("max_size_m", largest, 1e-6, 1e4)
        site = site if serve == "together" or weights is not None else site.whole()
        request = _for_share(site, request, share)
        _check_request(site, request)
        layout, found = _Sizer(site, request, goal, share, progress).run(largest)
    _warn(site, layout)
    done = design_for(request, source_channels(layout.site, request), progress=progress)
    result = done.result | {"placement": found | {"mounts": layout.rows}}
    return done._replace(result=keys.result_object("design", result))


def _check(site: Site) -> None:
    if not isinstance(site, Site):
        raise ValueError(f"place needs a site with mounts, got {show(type(site).__name__)}")
    if site.paths is not None:
        raise ValueError("traced paths fix the surface's place; trace each one, and compare them")
    if not site.mounts:
        raise ValueError(
            "the site has no mounts; give each [[mounts]] a from_m, a to_m and a facing_deg"
        )
    if not site.num_users:
        raise ValueError("the site has no users: give users or an area")


def _check_request(site: Site, request: Request) -> None:
    """Refuse now what the last design would refuse after the search."""
    first = site.mounts[0]
    hung = tuple(x.replace(position_m=first.from_m, facing_deg=(0, 0)) for x in site.surfaces)
    anywhere = site.unchecked(vars(site) | {"surfaces": hung})
    problem = request.abstract_problem(anywhere)
    request.check_share(has_coverage(anywhere, problem))


def _for_share(site: Site, request: Request, share: float) -> Request:
    """A design for a share of the users lifts the worst of them."""
    if site.uncertain and share > 1 - _LEAST_TAIL:
        raise ValueError(
            f"over an area or a tolerance, coverage can be at most {1 - _LEAST_TAIL}: "
            "no draws can show that every place is covered"
        )
    if request.combine or request.serve == "together" or not (site.uncertain or site.num_users > 1):
        return request
    rest = max(round(1 - share, 9), _LEAST_TAIL)
    return request.replace(
        combine="tail", tail_share=rest if request.tail_share is None else request.tail_share
    )


def _warn(site: Site, layout: Arrangement) -> None:
    for row in layout.rows:
        if problem := row["problem"]:
            kind = FacingWarning if "position_m" in row else SiteWarning
            warnings.warn(f"{mount_label(row)} {problem}", kind, stacklevel=3)
    known = slips(site)
    for message, doubt in slips(layout.site).items():
        if message not in known:
            warnings.warn(message, doubt, stacklevel=3)


@dataclasses.dataclass
class _Sizer:
    """Places, designs and scores one size after another, just as the result will be."""

    site: Site
    request: Request
    target: Target
    goal: float
    progress: bool | None
    searched: dict[int, Arrangement] = dataclasses.field(default_factory=dict)  # by their elements
    tried: dict[sizing.Shapes, tuple[Arrangement, Json]] = dataclasses.field(default_factory=dict)
    needed: bool = True

    def run(self, largest_m: float) -> tuple[Arrangement, Json]:
        tile = re.fullmatch(r"(\d+)x(\d+)", self.request.control.group or "1x1")
        sizes = sizing.ladder(
            self.site, largest_m, (int(tile[1]), int(tile[2])) if tile else (1, 1)
        )
        counts = list(map(sizing.elements, sizes))
        first = int(abs(np.array(counts) - math.prod(self.site.irs_shape)).argmin())
        with progress_bar(self.progress, None, "sizes") as advance:

            @functools.cache
            def attempt(index: int) -> tuple[bool, float]:
                found = self.attempt(sizes[index])
                advance(1)
                return found

            attempt(first)
            index = sizing.smallest(counts, first, attempt) if self.needed else first
        rows = {shapes: self.tried[shapes][1] for shapes in sizes if shapes in self.tried}
        best = max(rows, key=lambda x: (rows[x]["share_meeting_target"], sizing.elements(x)))
        verdict = "not_met" if index is None else "met" if self.needed else "not_needed"
        return self.tried[best if index is None else sizes[index]][0], {
            "verdict": verdict,
            "coverage": self.goal,
            "max_size_m": sizing.longest_side_m(sizing.resized(self.site, sizes[-1])),
            "sizes": list(rows.values()),
        }

    def attempt(self, shapes: sizing.Shapes) -> tuple[bool, float]:
        key, count = key_from_seed(self.request.seed), sizing.elements(shapes)
        apart = {n: max(n / count, count / n) for n in self.searched}
        near = min((n for n in apart if apart[n] < _SEARCH_AGAIN), key=apart.__getitem__, default=0)
        site = sizing.resized(self.site, shapes)
        layout = search(key, site, self.request, self.progress, self.searched.get(near))
        if not near:
            self.searched[count] = layout
        with warnings.catch_warnings(action="ignore"):
            problem = source_channels(layout.site, self.request).problem
            design = solve(key, problem, certify=False, progress=self.progress)
        v, radio = jax.device_get(design.v), site.radio
        ours, bare = with_and_without(key, layout.site, problem, v, self.target.figure)
        if not self.tried:
            self.needed = not sizing.judged(bare, self.target, self.goal, radio)[0]
        met, spare_db = sizing.judged(ours, self.target, self.goal, radio)
        share, error = map(float, ours.share_above(self.target.level))
        self.tried[shapes] = (
            layout,
            {
                "shapes": shapes,
                "sizes_m": [size_m(site, surface) for surface in site.surfaces],
                "share_meeting_target": share,
                "standard_error": error,
                "met": met,
            },
        )
        return met, spare_db

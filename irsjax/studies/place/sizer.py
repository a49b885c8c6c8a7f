"""One size after another is placed, designed and scored, until the smallest is found."""

import dataclasses
import functools
import math
import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from irsjax.channels.padding import Sizes, can_pad, own_index, padded, surface_sizes
from irsjax.channels.site.source import Site
from irsjax.effort import spare_elements
from irsjax.numerics.progress import progress_bar
from irsjax.solvers.design import Design, solve
from irsjax.studies.margin import Judge
from irsjax.studies.place import sizing
from irsjax.studies.place.search import Arrangement, search
from irsjax.studies.place.spots import size_m
from irsjax.studies.request import Request
from irsjax.studies.run.channels import affordable_model
from irsjax.studies.settings import Json, key_from_seed
from irsjax.studies.targets import Target

# The mounts are searched again for a size with this many times the elements, or as many fewer.
_SEARCH_AGAIN = 3.0
# The sizes that follow are mostly within a few rows, so new programs get this share of room.
_ROOM = 0.25


class _Attempt(NamedTuple):
    layout: Arrangement
    design: Design
    row: Json  # for a result


@dataclasses.dataclass
class Sizer:
    """Each size has the design and the conditions that a result for it would have."""

    site: Site
    request: Request
    target: Target
    goal: float
    progress: bool | None
    leads: Callable[[Site], object]  # is told of the best site so far
    searched: dict[int, Arrangement] = dataclasses.field(default_factory=dict)  # by their elements
    tried: dict[sizing.Shapes, _Attempt] = dataclasses.field(default_factory=dict)
    compiled: list[Sizes] = dataclasses.field(default_factory=list)  # what sites were padded to
    spare: int = 0  # the most elements of padding that pay
    needed: bool = True

    def run(self, largest_m: float) -> tuple[Arrangement, Design, Json]:
        """The chosen size's layout, its design without a bound, and a result's `placement`."""
        tile = re.fullmatch(r"(\d+)x(\d+)", self.request.control.group or "1x1")
        sizes = sizing.ladder(
            self.site, largest_m, (int(tile[1]), int(tile[2])) if tile else (1, 1)
        )
        counts = list(map(sizing.elements, sizes))
        first = int(abs(np.array(counts) - math.prod(self.site.irs_shape)).argmin())
        with progress_bar(self.progress, None, "sizes") as advance:

            @functools.cache
            def attempt(index: int) -> tuple[bool, float]:
                found = self._attempt(sizes[index])
                self.leads(self._best().layout.site)
                advance(1)
                return found

            attempt(first)
            index = sizing.smallest(counts, first, attempt) if self.needed else first
        chosen = self._best() if index is None else self.tried[sizes[index]]
        placement = {
            "verdict": "not_met" if index is None else "met" if self.needed else "not_needed",
            "coverage": self.goal,
            "max_size_m": sizing.longest_side_m(sizing.resized(self.site, sizes[-1])),
            "sizes": [self.tried[shapes].row for shapes in sizes if shapes in self.tried],
        }
        return chosen.layout, chosen.design, placement

    def _best(self) -> _Attempt:
        """The smallest size tried that meets the target, or else the one that comes nearest."""
        rows = {shapes: own.row for shapes, own in self.tried.items()}
        if enough := [shapes for shapes in rows if rows[shapes]["met"]]:
            return self.tried[min(enough, key=sizing.elements)]
        nearest = max(rows, key=lambda x: (rows[x]["share_meeting_target"], sizing.elements(x)))
        return self.tried[nearest]

    def _attempt(self, shapes: sizing.Shapes) -> tuple[bool, float]:
        key, layout = key_from_seed(self.request.seed), self._placed(shapes)
        site, radio = layout.site, layout.site.radio
        sizes = self._padding(site)
        wide = site if sizes is None else padded(site, sizes)
        with warnings.catch_warnings(action="ignore"):
            problem = self.request.problem(affordable_model(wide, self.request.channel))
            design = jax.device_get(solve(key, problem, certify=False, progress=self.progress))
        judge = Judge(key, self.request, problem.ensemble.channel)
        faded = wide.with_loss(self.request.margin_db or 0)
        ours = judge.figure(faded, design.v)
        if not self.tried:
            bare = judge.figure(faded, None)
            self.needed = not sizing.judged(bare, self.target, self.goal, radio)[0]
        met, spare_db = sizing.judged(ours, self.target, self.goal, radio)
        share, error = map(float, ours.share_above(self.target.level))
        row = {
            "shapes": shapes,
            "sizes_m": [size_m(site, surface) for surface in site.surfaces],
            "share_meeting_target": share,
            "standard_error": error,
            "met": met,
        }
        design = design if sizes is None else _unpadded(design, site, sizes)
        self.tried[shapes] = _Attempt(layout, design, row)
        return met, spare_db

    def _placed(self, shapes: sizing.Shapes) -> Arrangement:
        key, count = key_from_seed(self.request.seed), sizing.elements(shapes)
        apart = {n: max(n / count, count / n) for n in self.searched}
        near = min((n for n in apart if apart[n] < _SEARCH_AGAIN), key=apart.__getitem__, default=0)
        site = sizing.resized(self.site, shapes)
        # A spot at a new size is no better than a size that has been scored.
        leads = (lambda site: None) if self.tried else self.leads
        layout = search(key, site, self.request, self.progress, leads, self.searched.get(near))
        if not near:
            self.searched[count] = layout
        return layout

    def _padding(self, site: Site) -> Sizes | None:
        """The sizes of programs that it can share, or of new ones. Groups know their rows."""
        control, own = self.request.control, surface_sizes(site)
        if control.group or not can_pad(site):
            return None
        if not self.compiled:
            users = self.request.abstract_problem(site).ensemble
            self.spare = spare_elements(users, 1, control.elements.grid is not None)
        for sizes in sorted(self.compiled, key=sum):
            if all(map(int.__ge__, sizes, own)) and sum(sizes) - sum(own) <= self.spare:
                return sizes
        self.compiled.append(tuple(n + min(int(_ROOM * n), self.spare // len(own)) for n in own))
        return self.compiled[-1]


def _unpadded(design: Design, site: Site, sizes: Sizes) -> Design:
    index = own_index(surface_sizes(site), sizes)
    phases, states = jax.tree.map(
        lambda grid: grid.ravel()[index].reshape(site.irs_shape),
        (design.phases_rad, design.state_indices),
    )
    return design.replace(v=design.v[index], phases_rad=phases, state_indices=states)

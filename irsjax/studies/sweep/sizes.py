"""Which of a sweep's array sizes are padded to a larger one, so that they share its programs."""

import functools
from collections.abc import Collection

import jax

from irsjax.channels.padding import Sizes, can_pad, padded, surface_sizes
from irsjax.channels.source import Source
from irsjax.effort import spare_elements
from irsjax.problem import Problem
from irsjax.proofs import bounds
from irsjax.studies import schemes
from irsjax.studies.sweep.grid import Grid
from irsjax.studies.sweep.kernel import Method, suits_padding


def shared_sizes(
    grid: Grid, method: Method, chosen: Collection[schemes.Scheme]
) -> list[Sizes | None]:
    """For each group of points, the sizes that its surfaces are padded to, or None for no padding.

    From the largest down, each joins the last that it can, where that saves more than it costs.
    """
    request = method.request.replace(channel=method.channel)
    sizes: list[Sizes | None] = [None] * grid.num_groups
    # Groups and the user's own code know the surface's rows, and would see the padding.
    own = bool(callable(request.objective) or request.control.obstacle or request.control.group)
    own |= any(isinstance(scheme, schemes.EachSlot) for scheme in chosen)
    if own or grid.num_groups == 1 or not suits_padding(method.solver):
        return sizes
    searching = request.control.elements.grid is not None or any(
        isinstance(scheme, schemes.Bits) or schemes.designs_each_slot(scheme) for scheme in chosen
    )
    points = [grid.first(group) for group in range(grid.num_groups)]

    @functools.cache
    def problem_of(group: int) -> Problem:
        return request.abstract_problem(padded(points[group], surface_sizes(points[group])))

    def joins(group: int, leader: int) -> bool:
        ours, theirs = surface_sizes(points[group]), surface_sizes(points[leader])
        if any(map(int.__gt__, ours, theirs)) or not _alike(points[group], points[leader]):
            return False
        problem = problem_of(leader)
        if sum(theirs) - sum(ours) > spare_elements(problem.ensemble, grid.group_size, searching):
            return False
        # A smaller surface may have a bound, or a tighter one, that the larger cannot afford.
        best = not method.certify or _bound(problem) in ("ideal", "hardware", "statistical")
        return best or _bound(problem) == _bound(request.abstract_problem(points[group]))

    leaders: list[int] = []
    paddable = (group for group, point in enumerate(points) if can_pad(point))
    for group in sorted(paddable, key=lambda group: -sum(surface_sizes(points[group]))):
        leader = next((one for one in reversed(leaders) if joins(group, one)), None)
        if leader is None:
            leaders.append(group)
        else:
            sizes[group] = sizes[leader] = surface_sizes(points[leader])
    return sizes


def _alike(first: Source, second: Source) -> bool:
    """Whether nothing static but their surfaces' sizes differs."""
    sizes = surface_sizes(second)
    return len({jax.tree.structure(padded(each, sizes)) for each in (first, second)}) == 1


def _bound(problem: Problem) -> str:
    """The kind of its bound, or why it has none."""
    return bounds.obstacle(problem) or bounds.kind(problem.ensemble, problem.control)

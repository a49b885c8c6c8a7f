"""`place`: all that `irsjax place` computes."""

import warnings
from collections.abc import Callable

from irsjax.channels.site.slips import FacingWarning, SiteWarning, slips
from irsjax.channels.site.source import Site
from irsjax.channels.users import Weights
from irsjax.numerics.checks import check_number, show
from irsjax.solvers.design import with_bound
from irsjax.studies.coverage import has_coverage
from irsjax.studies.place import sizing
from irsjax.studies.place.search import Arrangement, search
from irsjax.studies.place.sizer import Sizer
from irsjax.studies.place.words import best_so_far, mount_label
from irsjax.studies.request import Request, check_built_in, options_among, resolve
from irsjax.studies.run import keys
from irsjax.studies.run.channels import source_channels
from irsjax.studies.run.design import Run, design_for, run_of
from irsjax.studies.settings import Json, key_from_seed
from irsjax.surface.groups import Group
from irsjax.surface.hardware import Hardware

COVERAGE = 0.95
# The largest size that is tried by default, as a multiple of the given one's sides.
GROWTH = 3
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
    keep: Callable[[Site], object] | None = None,
    margin_db: float | None = None,
) -> Run:
    """Choose each surface's mount, position and facing, and with a target its size; then design.

    Args:
        site: one with `mounts`. Its surfaces' own positions and facings are replaced.
        target: a level with its unit: "10dB", "-85dBm", "2.5bit/s/Hz" or "500Mbit/s". The surfaces
            are then scaled to the smallest size that meets it.
        coverage: the share of the users or conditions that must meet it; 0.95 by default. Unless
            `combine` says otherwise, the design is for the rest, as its `tail`.
        max_size_m: the longest side to try. By default, three times the given one.
        keep: is given the best site so far, placed and sized, whenever that changes. A
            `KeyboardInterrupt` describes the last of them in a note.

    The other arguments are as for `run_design`. The `Run`'s `source` is the site as it is placed,
    and its `result["placement"]["verdict"]` is "placed", "met", "not_met" or "not_needed".
    """
    given = options_among(locals())
    _check(site)
    check_built_in(objective)
    request = resolve(Request(coverage=COVERAGE), None, given, site)
    best: list[Site] = []

    def leads(found: Site) -> None:
        with warnings.catch_warnings(action="ignore"):
            best[:] = [site.replace(surfaces=found.surfaces)]
        if keep:
            keep(best[0])

    try:
        return _placed(site, request, max_size_m, progress, leads)
    except KeyboardInterrupt as stop:
        if best:
            stop.add_note(best_so_far(best[0]))
        raise


def _placed(
    site: Site,
    request: Request,
    max_size_m: float | None,
    progress: bool | None,
    leads: Callable[[Site], object],
) -> Run:
    if (goal := request.target) is None:
        _check_request(site, request)
        layout = search(key_from_seed(request.seed), site, request, progress, leads)
        found: Json = {"verdict": "placed"}
        design = None
    else:
        share = check_number("coverage", request.coverage, 0.01, 1)
        largest = GROWTH * sizing.longest_side_m(site) if max_size_m is None else max_size_m
        largest = check_number("max_size_m", largest, 1e-6, 1e4)
        request = request.replace(coverage=share)
        site = site if request.serve == "together" or request.weights is not None else site.whole()
        request = _for_share(site, request, share)
        _check_request(site, request)
        layout, design, found = Sizer(site, request, goal, share, progress, leads).run(largest)
    leads(layout.site)
    _warn(site, layout)
    channels = source_channels(layout.site, request)
    if design is None:
        done = design_for(request, channels, progress=progress)
    else:
        design = with_bound(design, channels.problem, progress) if request.certify else design
        done = run_of(design, request, channels, progress)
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

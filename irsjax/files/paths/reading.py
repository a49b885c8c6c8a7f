"""Traced paths from any source: a table, DeepMIMO's or InSite's files, or a Sionna RT scene."""

import os
from collections.abc import Sequence

import numpy as np

from irsjax.channels.paths.table import INCOMING, Origin, Paths, Selection
from irsjax.channels.site.source import Site
from irsjax.files.containers import guarded
from irsjax.files.paths import deepmimo, insite, sionna
from irsjax.files.paths.checks import checked_paths
from irsjax.files.paths.nodes import from_trace
from irsjax.files.paths.table import read_rows
from irsjax.files.text import File
from irsjax.numerics.checks import check_choice, check_number, show


def read_paths(
    path: File,
    *,
    site: Site | None = None,
    base_stations: Sequence[int] | None = None,
    surfaces: Sequence[int] | None = None,
    users: Selection | None = None,
    transmit_power_dbm: float | None = None,
) -> Paths:
    """Read a path table (CSV), a DeepMIMO v4 scenario's folder, or Wireless InSite's .p2m files.

    A table names its nodes, but a tracer has only transmitters and receivers. By default a
    transmitter that has a receiver at its position is a surface. The other transmitters are the
    base stations, and the other receivers the users, in their order.

    Args:
        path: the file or folder. One .p2m file stands for all of its project's in its folder.
        site: a `Site`, whose base stations and surfaces are the transmitters at their positions.
            Its users, if it places them, are the receivers at theirs.
        base_stations: the transmitters that are base stations, counted from 0. The first serves.
        surfaces: the same for the surfaces.
        users: a slice, a mask or a list of the users to keep.
        transmit_power_dbm: that of InSite's transmitters, which its files omit; 0 by default.
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"paths are read from the name of a file or a folder, got {show(path)}")
    path = os.fspath(path)
    chosen = any(choice is not None for choice in (base_stations, surfaces, users))
    from_insite, sent_dbm = bool(insite.path_files(path)), transmit_power_dbm
    if sent_dbm is not None:
        if not from_insite:
            raise ValueError("transmit_power_dbm is for InSite's .p2m files; others hold gains")
        sent_dbm = check_number("transmit_power_dbm", sent_dbm, -300, 300)
    if from_insite or os.path.isdir(path):
        with guarded.one_child():
            if from_insite:
                frequency_hz = None if site is None else float(site.frequency_hz)
                trace = insite.read_trace(path, sent_dbm, frequency_hz)
            else:
                trace = deepmimo.read_trace(path)
            paths = from_trace(trace, site, base_stations, surfaces, users)
        # A saved result names its paths' file only if that alone brings them back.
        origin = paths.origin._replace(file=None if chosen or sent_dbm else path)
        return Paths(paths.links, paths.values, paths.num_users, origin)
    links, values, lines = read_rows(path)
    if chosen:
        raise ValueError(
            "base_stations, surfaces and users are for a folder; a table names its own"
        )
    count = links[links[:, 0] != INCOMING, 2].max(initial=-1) + 1
    return checked_paths(links, values, count, Origin(path), lines)


def trace_paths(scene: object, site: Site, *, polarization: str = "V", **options: object) -> Paths:
    """Trace all of a site's links in a Sionna RT scene, which is left as it was.

    Args:
        scene: from `sionna.rt.load_scene`. It needs no devices or arrays, and no surface.
        site: it gives the frequency, and the position of every BS, surface and user.
        polarization: "V" or "H", for the isotropic antenna at each node.
        options: for Sionna's `PathSolver`, such as `max_depth=2, diffraction=True`.
    """
    if not isinstance(site, Site):
        raise ValueError(f"site must be a Site, got {type(site).__name__}")
    check_choice("polarization", polarization, ("V", "H"))
    for group in ("base_stations", "surfaces", "users"):
        for index, node in enumerate(getattr(site, group)):
            if node.position_m is None:
                raise ValueError(f"{group}[{index}].position_m is missing; tracing needs it")
    if (users := site.user_positions) is None:
        raise ValueError("the site has no users to trace: give users or an area")
    stations, surfaces = (
        np.array([node.position_m for node in nodes])
        for nodes in (site.base_stations, site.surfaces)
    )
    runs = [(stations, np.vstack([surfaces, users])), (surfaces, users)]
    results = sionna.run_solver(scene, float(site.frequency_hz), runs, polarization, options)
    numbers = range(len(stations) + len(surfaces))
    return Paths.from_sionna(
        *results, base_stations=numbers[: len(stations)], surfaces=numbers[len(stations) :]
    )

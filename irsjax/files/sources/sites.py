"""Sites as people write them, in TOML or JSON."""

import contextlib
import os
import warnings
from pathlib import Path
from typing import Any

from irsjax.channels import presets
from irsjax.channels.fields import warn_of_doubts
from irsjax.channels.paths.table import Paths
from irsjax.channels.scenario.source import FIELD_NAMES
from irsjax.channels.site.checks import listed
from irsjax.channels.site.directions import DIRECTION_FIELDS
from irsjax.channels.site.nodes import Area, Node, User
from irsjax.channels.site.source import CHOICES, GROUP_FIELDS, GROUPS, Site, field_of
from irsjax.files.paths.reading import read_paths
from irsjax.files.quantities import parse_quantities
from irsjax.files.sources.scenarios import MAX_FILE_BYTES, parse_shape, parse_values, stripped
from irsjax.files.text import File, Table, naming, read_table, show_path
from irsjax.numerics.checks import check_choice, show


def load_site(path: File, paths: File | Paths | None = None) -> Site:
    """Read a site from a TOML or JSON file, or that of a saved design.

    Args:
        path: the file. The `paths` that it names are found relative to it.
        paths: a `Paths`, or their file or folder, in place of those.
    """
    table = read_table(path, MAX_FILE_BYTES)
    with naming(path):
        if "format_version" in table:
            if not isinstance(table.get("site"), dict):
                raise ValueError("it is a saved result without a site")
            table = table["site"]
        return site_from_table(table, os.path.dirname(path), paths)


def paths_files(path: File) -> list[str]:
    """Where the paths that a site's file names may be. A file that cannot be read names none."""
    try:
        table = read_table(path, MAX_FILE_BYTES) if os.path.isfile(path) else {}
    except ValueError:
        return []
    site = table.get("site") if "format_version" in table else table
    return places_of(site.get("paths"), os.path.dirname(path)) if isinstance(site, dict) else []


def places_of(named: object, folder: File) -> list[str]:
    """Where to look for the paths that a site file names, or that a saved result records."""
    record = named if isinstance(named, dict) else {"file": named}
    if not isinstance(name := record.get("file"), str) or not (name := name.strip()):
        return []
    files = [name if folder == os.curdir else os.path.join(folder, name)]
    if "checksum" not in record:
        return files
    # A saved result has the name as it was typed, which need not be relative to the result.
    above = (os.path.join(parent, name) for parent in Path(folder).resolve().parents)
    places = [*files, name, os.path.join(folder, os.path.basename(name)), *above]
    return [file for file in dict.fromkeys(places) if os.path.exists(file)] or files


def site_from_table(table: Table, folder: File = "", paths: File | Paths | None = None) -> Site:
    """A site from nested values that may hold text such as "28 GHz". A null is left out.

    A `preset` key names a site that gives the fields left out. The table's `paths` is read
    relative to `folder`, unless `paths` takes its place.
    """
    given = {name: value for name, value in table.items() if value is not None}
    if not given:
        raise ValueError("it sets nothing; give frequency_hz, noise_dbm, BSs, surfaces and users")
    base, named = given.pop("preset", None), given.pop("paths", None)
    fields = {_site_key(name): _parse(name, value) for name, value in given.items()}
    warn_of_doubts({name: fields[name] for name in fields.keys() & {"noise_dbm"}})
    if base is not None:
        base = check_choice("site preset", stripped(base), presets.SITE_PRESETS)

    def site_of(fields: Table) -> Site:
        return Site.from_dict(fields) if base is None else presets.preset(base, **fields)

    if paths is not None or named is not None:
        with warnings.catch_warnings(action="ignore"):
            bare = site_of({name: x for name, x in fields.items() if name not in ("users", "area")})
        fields["paths"] = (
            _named_paths(named, folder, bare) if paths is None else paths_for(paths, bare)
        )
    return site_of(fields)


def paths_for(paths: File | Paths, site: Site) -> Paths:
    """The paths in a file or folder. A folder's nodes are told by the site's, where those match."""
    if isinstance(paths, Paths):
        return paths
    if os.path.isdir(paths):
        with contextlib.suppress(ValueError):
            return read_paths(paths, site=site)
    return read_paths(paths)


class MissingPathsError(ValueError):
    """The paths that a site names cannot be read, or are not those that it recorded."""


def parse_entry(name: str, value: object) -> Any:
    """The value for a name that `Site.replace` takes, from text or numbers, with any units."""
    if name in CHOICES:
        return stripped(value)
    if name.endswith(("shape", "points")) and isinstance(value, str):
        return parse_shape(name, value)
    return parse_values(name, value, None if name in GROUP_FIELDS else field_of(name))


def _site_key(name: str) -> str:
    if name in GROUP_FIELDS:
        group, field = GROUP_FIELDS[name]
        raise ValueError(f"{name} is a scenario's key; a site has {field} in each of its {group}")
    if name in FIELD_NAMES and name not in Site.field_names():
        raise ValueError(f"{name} is a scenario's key; read this file as a scenario, not a site")
    return check_choice("key", name, Site.field_names())


def _parse(name: str, value: object) -> object:
    if name == "area":
        return _node(Area, name, value)
    if name not in GROUPS:
        return parse_entry(name, value)
    # One node may be written [surfaces], in place of [[surfaces]].
    nodes = listed(name, [value] if isinstance(value, dict) else value)
    return [_node(GROUPS[name], f"{name}[{index}]", node) for index, node in enumerate(nodes)]


def _node(kind: type[Node], label: str, table: Any) -> Table:
    if isinstance(table, dict):
        table = {name: value for name, value in table.items() if value is not None}
        for name in (name for name in table if name in Site.field_names()):
            raise ValueError(
                f"{label}.{name} belongs to the site itself; in TOML, put it above the first table"
            )
        if kind is User and table.keys() & DIRECTION_FIELDS.keys():
            return {name: _direction(f"{label}.{name}", name, x) for name, x in table.items()}
    kind.check_keys(table, f"{label}.")
    return {name: parse_entry(f"{label}.{name}", value) for name, value in table.items()}


def _direction(label: str, name: str, value: object) -> object:
    """An entry of users who are given by direction. It may be a range."""
    if isinstance(value, dict):
        return {key: _direction(f"{label}.{key}", name, x) for key, x in value.items()}
    if name in DIRECTION_FIELDS and isinstance(value, str):
        return parse_quantities(label, value, DIRECTION_FIELDS[name].unit)
    return value if name in (*DIRECTION_FIELDS, "surface") else parse_entry(label, value)


def _named_paths(named: object, folder: File, site: Site) -> Paths:
    """The table that a site file names, or that a saved result records with its checksum."""
    if not (files := places_of(named, folder)):
        raise MissingPathsError(f"paths must name a path table's file, got {show(named)}; give one")
    record, failures = named if isinstance(named, dict) else {}, []
    for file in files:
        try:
            paths = paths_for(file, site)
        except ValueError as error:
            failures.append(str(error))
            continue
        if record.get("checksum", paths.record()["checksum"]) == paths.record()["checksum"]:
            return paths
        failures.append(f"{show_path(file)} has changed since this result was saved")
    raise MissingPathsError(f"paths: {failures[0]}")

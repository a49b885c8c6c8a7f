"""Sites as people write them, in TOML or JSON."""

import contextlib
import dataclasses
import functools
import itertools
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from irsjax.channels import presets
from irsjax.channels.fields import Choice, Counts, Custom, Stated
from irsjax.channels.paths.table import Paths
from irsjax.channels.scenario.source import FIELD_NAMES
from irsjax.channels.site.antennas import PATTERNS
from irsjax.channels.site.checks import check_frequency, listed
from irsjax.channels.site.directions import DIRECTION_FIELDS, placed_users
from irsjax.channels.site.nodes import Node, Surface, User, Wall
from irsjax.channels.site.source import GROUP_FIELDS, GROUPS, SINGLES, Site, field_of
from irsjax.channels.site.survey import Survey
from irsjax.files.guard import OverwriteError, note_inputs
from irsjax.files.paths.reading import read_paths
from irsjax.files.quantities import check_decimal_point, parse_quantities
from irsjax.files.sources.parts import read_cell, read_msi
from irsjax.files.sources.scenarios import MAX_FILE_BYTES, parse_shape, parse_values, stripped
from irsjax.files.surveys.table import read_survey
from irsjax.files.text import File, Table, naming, read_table, show_path
from irsjax.numerics.checks import check_choice, respelled, show

# More errors than this in one file are one slip, repeated.
_MOST_ERRORS = 20


def load_site(
    path: File, paths: File | Paths | None = None, *, survey: Survey | bool = True
) -> Site:
    """Read a site from a TOML or JSON file, or that of a saved design.

    Args:
        path: the file. The other files that it names are found relative to it.
        paths: a `Paths`, or their file or folder, in place of those.
        survey: a `Survey` in place of the file's own, or False to leave that unread.
    """
    table = read_table(path, MAX_FILE_BYTES)
    with naming(path):
        if "format_version" in table:
            if not isinstance(table.get("site"), dict):
                raise ValueError("it is a saved result without a site")
            table = table["site"]
        table = table if survey is True else table | {"survey": survey}
        return site_from_table(table, os.path.dirname(path), paths)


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
    note_inputs(places_of(named, folder))  # They are not read if `paths` takes their place.
    survey = given.pop("survey", None)
    fields = _parsed(_with_parts(given, folder), complete=base is None)
    fields |= {} if survey is None else {"survey": _survey(survey, folder)}
    if base is not None:
        base = check_choice("site preset", stripped(base), presets.SITE_PRESETS)

    def site_of(fields: Table) -> Site:
        return Site.from_dict(fields) if base is None else presets.preset(base, **fields)

    if paths is not None or named is not None:
        with warnings.catch_warnings(action="ignore"):
            bare = site_of({name: x for name, x in fields.items() if name not in ("users", "area")})
        # Without its paths a site may not have users, but theirs are the positions to look at.
        placed = enumerate(placed_users(fields.get("users", ()), bare.surfaces))
        users, area = tuple(User.parse(x, f"users[{i}].") for i, x in placed), fields.get("area")
        if users or area:
            bare = bare.unchecked(vars(bare) | {"users": users, "area": area})
        fields["paths"] = (
            _named_paths(named, folder, bare) if paths is None else paths_for(paths, bare)
        )
    return site_of(fields)


def _survey(entry: object, folder: File) -> Survey | None:
    """From its file's name, a table with that name, or its own columns. False is none."""
    entry = {"file": entry} if isinstance(entry, str) else entry
    if not (isinstance(entry, dict) and "file" in entry):
        return None if entry is False else Survey.parse(entry)
    for key in entry:
        check_choice("key of survey", key, ("file", "rsrp_offset_db"))
    if not isinstance(name := entry["file"], str):
        raise ValueError(f"survey must name a file, got {show(name)}")
    offset = entry.get("rsrp_offset_db")
    offset = None if offset is None else parse_quantities("survey.rsrp_offset_db", offset, "dB")
    return read_survey(os.path.join(folder, name.strip()), rsrp_offset_db=offset)


def _with_parts(table: Table, folder: File) -> Table:
    """The table with the patterns and the cell that it names read in."""
    read = functools.cache(lambda name: read_msi(os.path.join(folder, name)))

    def node(entry: object) -> object:
        if isinstance(entry, list):
            return list(map(node, entry))
        if not isinstance(entry, dict) or not isinstance(name := entry.get("pattern"), str):
            return entry
        name = name.strip()
        # A bare word that names no file is left to be refused as a misspelt built-in pattern.
        is_file = "." in name or os.path.isfile(os.path.join(folder, name))
        return entry | {"pattern": read(name)} if is_file and name not in PATTERNS else entry

    found = {name: node(value) if name in GROUPS else value for name, value in table.items()}
    names = [cell] if isinstance(cell := table.get("cell"), str) else cell
    if isinstance(names, list) and all(isinstance(name, str) for name in names):
        found["cell"] = read_cell([os.path.join(folder, name.strip()) for name in names])
    return found


def paths_for(paths: File | Paths, site: Site) -> Paths:
    """The paths in a file or folder. A tracer's nodes are told by the site's positions."""
    return paths if isinstance(paths, Paths) else read_paths(paths, site=site)


class MissingPathsError(ValueError):
    """The paths that a site names cannot be read, or are not those that it recorded."""


def parse_entry(name: str, value: object) -> Any:
    """The value for a name that `Site.replace` takes, from text or numbers, with any units."""
    field = field_of(name)
    if isinstance(field, Choice | Custom) or name in ("cell", "subbands"):
        return stripped(value)
    if name.endswith((".z_m", ".size_m")) and isinstance(value, str):
        check_decimal_point(name, value)  # or "1,2" would pass for a pair
    if isinstance(field, Counts) and isinstance(value, str):
        return parse_shape(name, value)
    return parse_values(name, value, field)


def _site_key(name: str) -> str:
    if name in GROUP_FIELDS:
        group, field = GROUP_FIELDS[name]
        raise ValueError(f"{name} is a scenario's key; a site has {field} in each of its {group}")
    if name in FIELD_NAMES and name not in Site.field_names():
        raise ValueError(f"{name} is a scenario's key; read this file as a scenario, not a site")
    return check_choice("key", name, Site.field_names())


class _Errors(list[str]):
    """The refusals of a file's entries, to be given all at once."""

    @contextlib.contextmanager
    def noted(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            self.append(str(error))

    def note_missing(self, kind: type[Stated], table: Table, prefix: str = "") -> None:
        meant = {respelled(name, kind.field_names()) for name in table}
        needed = (x.name for x in dataclasses.fields(kind) if x.default is dataclasses.MISSING)
        self.extend(f"{prefix}{name} is missing" for name in needed if name not in {*table, *meant})

    def note_neither(
        self, kind: type[Stated], table: Table, usual: str, other: str, prefix: str = ""
    ) -> None:
        if not {usual, other} & {*table, *(respelled(x, kind.field_names()) for x in table)}:
            self.append(f"{prefix}{usual} is missing")


def _parsed(table: Table, complete: bool) -> Table:
    """Each entry as numbers, and checked by itself. A `complete` table has no preset behind it."""
    fields: Table = {}
    errors = _Errors()
    for name, value in table.items():
        with errors.noted():
            if _site_key(name) in SINGLES:
                fields[name] = _node(SINGLES[name], name, value, errors)
            elif name in GROUPS:
                # One node may be written [surfaces], in place of [[surfaces]].
                nodes = enumerate(listed(name, [value] if isinstance(value, dict) else value))
                fields[name] = [_node(GROUPS[name], f"{name}[{i}]", x, errors) for i, x in nodes]
            else:
                fields[name] = _entry(name, value)
    if complete:
        errors.note_missing(Site, table)
        errors.note_neither(Site, table, "noise_dbm", "noise_figure_db")
    if len(errors) > 1:
        shown = errors[:_MOST_ERRORS] + ["and so on"] * (len(errors) > _MOST_ERRORS)
        raise ValueError("\n  ".join([f"it has {len(errors):,} errors:", *shown]))
    if errors:
        raise ValueError(errors[0])
    return fields


def _entry(name: str, value: object) -> Any:
    parsed = parse_entry(name, value)
    if name == "frequency_hz":
        check_frequency(parsed)
    if (field := field_of(name)) and not isinstance(field, Custom):
        field.checked(name, parsed)
    return parsed


def _node(kind: type[Node], label: str, table: object, errors: _Errors) -> Node | Table | None:
    fields, before = {}, len(errors)
    if isinstance(table, dict):
        table = {name: value for name, value in table.items() if value is not None}
        by_direction = kind is User and table.keys() & DIRECTION_FIELDS.keys()
        for name, value in table.items():
            with errors.noted():
                if name in Site.field_names() and name not in kind.field_names():
                    raise ValueError(
                        f"{label}.{name} belongs to the site itself; in TOML, put it above the "
                        "first table"
                    )
                if by_direction:
                    fields[name] = _direction(f"{label}.{name}", name, value)
                    continue
                if name not in kind.field_names():
                    kind.check_keys({name: value}, f"{label}.")
                fields[name] = _entry(f"{label}.{name}", value)
        if by_direction:
            return fields
        errors.note_missing(kind, table, f"{label}.")
        if kind is Surface:
            errors.note_neither(kind, table, "shape", "size_m", f"{label}.")
        if kind is Wall:
            errors.note_neither(kind, table, "loss_db", "material", f"{label}.")
    if len(errors) == before:
        with errors.noted():
            return kind.parse(fields if isinstance(table, dict) else table, f"{label}.")
    return None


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
    # A result may also have been made with a tracer's users, or all its nodes, in their own order.
    views = [site, site.unchecked(vars(site) | {"users": (), "area": None}), None]
    for file, view in itertools.product(files, views if "checksum" in record else views[:1]):
        if view is not site and not os.path.isdir(file):
            continue
        try:
            paths = read_paths(file, site=view)
        except OverwriteError:
            raise
        except ValueError as error:
            failures.append(str(error))
            continue
        if record.get("checksum", paths.record()["checksum"]) == paths.record()["checksum"]:
            return paths
        failures.append(f"{show_path(file)} has changed since this result was saved")
    raise MissingPathsError(f"paths: {failures[0]}")

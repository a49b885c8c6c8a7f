"""Channel samples from .npz, .mat and HDF5 files."""

import difflib
import os
from typing import NamedTuple

import numpy as np

from irsjax.channels import sample_axes
from irsjax.channels.sample_axes import AXES, Layout, Reading, Shape
from irsjax.channels.samples import ChannelData, from_canonical, to_canonical
from irsjax.files import channel_hints as hints
from irsjax.files.containers import list_contents, refusing
from irsjax.files.specs import SYNTAX, Spec, parse_spec, resolve_index, stated_reading
from irsjax.files.stored import Contents, Index, Stored
from irsjax.files.text import show_path

_LEFT_OUT = "none"


class _Source(NamedTuple):
    """An array that has been found but not yet loaded. `shape` is that after slicing."""

    spec: Spec
    path: str
    stored: Stored
    selection: Index
    shape: Shape


def read_channels(
    path: str | os.PathLike[str] | None = None,
    *,
    cascaded: str | None = None,
    bs_irs: str | None = None,
    irs_user: str | None = None,
    direct: str | None = None,
    interferer_cascaded: str | None = None,
    interferer_direct: str | None = None,
) -> ChannelData:
    """Read channel samples from .npz, .npy, .mat (v5 to v7.3) or HDF5 files.

    Variables in `path` that have the names and axes of `ChannelData`'s arguments need nothing
    more. For any other, its keyword takes a spec, `FILE:conj(NAME[SLICE]):AXES`, of which each
    part is optional. For example, `irs_user="users.mat:conj(H[:,0,0:50]):element,sample"`.

    - FILE defaults to `path`, and NAME to the keyword.
    - SLICE is a 0-based NumPy slice of the shape that MATLAB or NumPy shows.
    - AXES names the axes that remain, from `sample`, `element`, `antenna` and `interferer`.
    - The spec "none" leaves out a variable that `path` holds.

    Raises:
        ValueError: a file is unreadable or too large, or its axes are ambiguous or mismatched.
    """
    values = (cascaded, bs_irs, irs_user, direct, interferer_cascaded, interferer_direct)
    texts = {name: text for name, text in zip(AXES, values, strict=True) if text is not None}
    for name, text in {"path": "" if path is None else path, **texts}.items():
        if not isinstance(text, str | os.PathLike):
            raise ValueError(
                f"{name} must be a string, not {type(text).__name__}; ChannelData takes arrays"
            )
    specs = {n: parse_spec(n, os.fspath(text)) for n, text in texts.items() if text != _LEFT_OUT}
    files: dict[str, Contents] = {}
    if path is not None:
        path = os.path.expanduser(path)
        files[path] = list_contents(path)
        specs |= _canonical_specs(path, files[path], specs, set(texts))
    sample_axes.check_variables(specs)
    located = {name: _locate(specs[name], path, files) for name in AXES if name in specs}
    sources = {n: s for n, s in located.items() if not sample_axes.is_absent(n, s.shape)}
    layout = _only_layout(sources, files)
    arrays = {name: _load(source, layout[name]) for name, source in sources.items()}
    try:
        return from_canonical(arrays)
    except (ValueError, MemoryError) as error:
        raise ValueError(f"{', '.join(map(show_path, files))}: {error}") from error


def _canonical_specs(
    path: str, contents: Contents, specs: dict[str, Spec], mentioned: set[str]
) -> dict[str, Spec]:
    """Specs for the variables that the file holds under their own names."""
    links = {"bs_irs", "irs_user"}
    names = {name for name in AXES if name in contents} - mentioned
    if links & set(specs):
        names.discard("cascaded")
    elif "cascaded" in specs or ("cascaded" in names and not links <= names):
        names -= links
    elif "cascaded" in names:
        raise ValueError(
            f"{show_path(path)} holds the cascade twice; choose --cascaded=cascaded, or "
            "--bs_irs=bs_irs --irs_user=irs_user"
        )
    given = names | set(specs)
    if "cascaded" not in given and not links <= given:
        example = hints.example_flags(contents)
        advice = f"; name the arrays and their true axes, as in {example}" if example else ""
        raise ValueError(
            "the channels need cascaded, or both bs_irs and irs_user, but "
            f"{hints.listing(path, contents)}{advice}"
        )
    unused = set(contents) - set(AXES) - {spec.name.lstrip("/") for spec in specs.values()}
    _check_spelling(path, sorted(unused), set(AXES) - links - {"cascaded"} - given - mentioned)
    return {name: Spec(name, name=name) for name in names}


def _check_spelling(path: str, unused: list[str], missing: set[str]) -> None:
    """A misspelt or nested optional link would otherwise be read as zero without a word."""
    for name in unused:
        word = hints.base_name(name).lower()[:80]
        for variable in difflib.get_close_matches(word, AXES, n=1, cutoff=0.82):
            if variable in missing:
                raise ValueError(
                    f"{show_path(path)} has {show_path(name)} but no {variable}; read it with "
                    f"{Spec(variable, name=name).flag()}, or leave it out with --{variable}=none"
                )


def _locate(spec: Spec, default_path: str | None, files: dict[str, Contents]) -> _Source:
    path = os.path.expanduser(spec.file) or default_path
    if path is None:
        raise ValueError(f"{spec.flag()} names no file; give --channels=FILE, or write {SYNTAX}")
    if path not in files:
        files[path] = list_contents(path)
    contents = files[path]
    name = spec.name.lstrip("/") or spec.variable
    if spec.file and not spec.name and name not in contents and len(contents) == 1:
        (name,) = contents
    if name not in contents:
        raise ValueError(
            f"--{spec.variable}: there is no array {show_path(name)}; "
            f"{hints.listing(path, contents)}"
        )
    stored, label = contents[name], f"{show_path(name)} in {show_path(path)}"
    if isinstance(stored, str):
        raise ValueError(f"{label} is {stored}; {spec.variable} must be a plain numeric array")
    spec = spec._replace(name=name)
    selection, shape = resolve_index(spec, stored.shape)
    if not sample_axes.is_absent(spec.variable, shape):
        sample_axes.check_entries(label, shape if stored.reads_part else stored.shape)
    return _Source(spec, path, stored, selection, shape)


def _readings(source: _Source) -> list[Reading]:
    spec = source.spec
    if spec.axes:
        return [stated_reading(spec, source.shape)]
    # Only the canonical name vouches for the canonical order.
    if hints.base_name(spec.name) == spec.variable:
        return sample_axes.canonical_readings(spec.variable, source.shape)
    return sample_axes.free_readings(spec.variable, source.shape)


def _only_layout(sources: dict[str, _Source], files: dict[str, Contents]) -> Layout:
    shapes = {name: source.shape for name, source in sources.items()}
    options = {name: _readings(source) for name, source in sources.items()}
    canonical = [n for n, (spec, *_) in sources.items() if spec.name == n and not spec.axes]
    users = {n: sample_axes.user_readings(n, shapes[n]) if n in canonical else [] for n in shapes}
    found = sample_axes.fitting_layouts(shapes, options, users, canonical)
    if len(found) != 1:
        specs = {name: source.spec for name, source in sources.items()}
        held = "; ".join(hints.listing(path, contents) for path, contents in files.items())
        raise ValueError(f"{held}; {hints.layout_problem(specs, shapes, found)}")
    try:
        sample_axes.check_limits(shapes, found[0])
    except ValueError as error:
        raise ValueError(f"{', '.join(map(show_path, files))}: {error}") from error
    return found[0]


def _load(source: _Source, reading: Reading) -> np.ndarray:
    with refusing(source.path):
        array = np.reshape(source.stored.load(source.selection), source.shape)
        array = to_canonical(source.spec.variable, array, reading)
        # Samples are drawn by row, and a slice must not keep the whole array alive.
        if not array.flags.c_contiguous or source.shape != source.stored.shape:
            array = array.copy()
        return np.conjugate(array, out=array) if source.spec.conjugate else array

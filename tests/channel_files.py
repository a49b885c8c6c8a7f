"""Writers of channel files, as NumPy, MATLAB and h5py save them."""

import re
import shlex
import uuid

import h5py
import numpy as np
import pytest
import scipy.io

from irsjax.commands.channel_flags import FLAGS, channel_source
from irsjax.commands.options import Option, define
from irsjax.files.channels.reading import read_channels
from irsjax.files.containers import guarded

FORMATS = ("npz", "npz_compressed", "v6", "v7", "v7.3", "hdf5")


def draw(*shape):
    rng = np.random.default_rng(shape)
    return 1e-3 * (rng.normal(size=shape) + 1j * rng.normal(size=shape))


@pytest.fixture(scope="module")
def shared_child():
    """One child process for a module's files, in place of one for each read."""
    with guarded.one_child():
        yield


def cells(array, count=1):
    """A cell array over the first `count` axes."""
    grid = np.empty(array.shape[:count], object)
    for index in np.ndindex(grid.shape):
        grid[index] = array[index]
    return np.atleast_2d(grid)


def structs(**fields):
    """A struct array from a cell array for each field."""
    array = np.empty(next(iter(fields.values())).shape, [(name, object) for name in fields])
    for name, values in fields.items():
        array[name] = values
    return array


def as_matlab(array):
    """MATLAB has at least two axes, and drops trailing ones of length 1."""
    if isinstance(array, dict):
        return {name: as_matlab(value) for name, value in array.items()}
    array = np.atleast_2d(array)
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array


def _write_v73(group, name, value):
    if isinstance(value, dict) or value.dtype.names:
        node, kind = group.create_group(name), "struct"
        for field in value if isinstance(value, dict) else value.dtype.names:
            written = _write_v73(node, field, value[field])
            if not isinstance(value, dict):
                del written.attrs["MATLAB_class"]
    elif value.dtype == object:
        store, kind = group.file.require_group("#refs#"), "cell"
        targets = [_write_v73(store, uuid.uuid4().hex, as_matlab(one)).ref for one in value.T.flat]
        node = group.create_dataset(
            name, data=np.reshape(np.array(targets, h5py.ref_dtype), value.T.shape)
        )
    else:
        data, real = np.ascontiguousarray(value.T), value.real.dtype
        if np.iscomplexobj(data):
            data = data.view([("real", real), ("imag", real)])
        node = group.create_dataset(name, data=data, compression="gzip")
        kind = "single" if real == "f4" else "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def _octave(name, value):
    head = f"# name: {name}\n# type: "
    if isinstance(value, dict):
        fields = "".join(_octave(field, one) for field, one in value.items())
        return f"{head}scalar struct\n# ndims: 2\n 1 1\n# length: {len(value)}\n{fields}\n\n"
    ndims = f"# ndims: {value.ndim}\n {' '.join(map(str, value.shape))}\n"
    sides = ndims if value.ndim > 2 else "# rows: {}\n# columns: {}\n".format(*value.shape)
    if names := value.dtype.names:
        fields = "".join(_octave(field, value[field]) for field in names)
        return f"{head}struct\n{ndims}# length: {len(names)}\n{fields}\n\n"
    if value.dtype == object:
        entries = "".join(_octave("<cell-element>", as_matlab(one)) for one in value.T.flat)
        return f"{head}cell\n{sides}{entries}\n\n"
    kind = "float " * (value.real.dtype == "f4") + "complex " * np.iscomplexobj(value)
    form = " ({0.real:.17g},{0.imag:.17g})" if np.iscomplexobj(value) else " {:.17g}"
    rows = value.T.reshape(-1, 1) if value.ndim > 2 else value
    body = "".join("".join(map(form.format, row)) + "\n" for row in rows)
    return f"{head}{kind}matrix\n{sides}{body}\n\n"


def save(path, kind, **arrays):
    if kind.startswith("npz"):
        with open(path, "wb") as file:
            (np.savez if kind == "npz" else np.savez_compressed)(file, **arrays)
    elif kind in ("v6", "v7"):
        scipy.io.savemat(path, as_matlab(arrays), do_compression=kind == "v7", appendmat=False)
    elif kind == "v4":
        scipy.io.savemat(path, as_matlab(arrays), format="4", appendmat=False)
    elif kind == "octave":
        blocks = (_octave(name, value) for name, value in as_matlab(arrays).items())
        path.write_text("# Created by Octave 9.2.0\n" + "".join(blocks))
    elif kind == "hdf5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value in as_matlab(arrays).items():
                _write_v73(file, name, value)
        with open(path, "r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\0\2IM")
    return path


def parse(*arguments):
    values = define(FLAGS | {"irs_shape": Option("The surface.")})
    assert values(["irsjax", *arguments]) == ["irsjax"]
    return channel_source(values)


def suggestions(message):
    """Each set of flags in a message, split as a shell would."""
    text = re.split(r"as in |they would with |use (?=--)", message)[-1]
    return [shlex.split(choice) for choice in text.split(" or ") if choice.startswith("--")]


def refusal(path=None, **specs):
    with pytest.raises(ValueError) as caught:
        read_channels(path, **specs)
    message = str(caught.value)
    assert message.isprintable()
    return message

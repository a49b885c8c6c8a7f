"""Writers of channel files, as NumPy, MATLAB and h5py save them."""

import h5py
import numpy as np
import pytest
import scipy.io

from irsjax.files.channels import read_channels

FORMATS = ("npz", "npz_compressed", "v6", "v7", "v7.3", "hdf5")


def draw(*shape):
    rng = np.random.default_rng(shape)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def as_matlab(array):
    """MATLAB has at least two axes, and drops trailing ones of length 1."""
    if isinstance(array, dict):
        return {name: as_matlab(value) for name, value in array.items()}
    array = np.atleast_2d(array)
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array


def _write_v73(group, arrays):
    for name, array in arrays.items():
        if isinstance(array, dict):
            group.create_group(name).attrs["MATLAB_class"] = np.bytes_("struct")
            _write_v73(group[name], array)
            continue
        data, real = np.ascontiguousarray(array.T), array.real.dtype
        if np.iscomplexobj(data):
            data = data.view([("real", real), ("imag", real)])
        dataset = group.create_dataset(name, data=data, compression="gzip")
        dataset.attrs["MATLAB_class"] = np.bytes_("single" if real == "f4" else "double")


def save(path, kind, **arrays):
    if kind.startswith("npz"):
        with open(path, "wb") as file:
            (np.savez if kind == "npz" else np.savez_compressed)(file, **arrays)
    elif kind in ("v6", "v7"):
        scipy.io.savemat(path, as_matlab(arrays), do_compression=kind == "v7", appendmat=False)
    elif kind == "hdf5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            _write_v73(file, as_matlab(arrays))
        with open(path, "r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\0\2IM")
    return path


def refusal(path=None, **specs):
    with pytest.raises(ValueError) as caught:
        read_channels(path, **specs)
    message = str(caught.value)
    assert message.isprintable()
    return message

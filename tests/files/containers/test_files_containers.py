"""The container formats, sound and damaged."""

import contextvars
import io
import pathlib
import pickle
import struct
import sys
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from channel_files import FORMATS, cells, draw, refusal, save, shared_child, structs  # noqa: F401
from numpy.testing import assert_array_equal

from irsjax.files.channels.reading import read_channels
from irsjax.files.containers import guarded
from irsjax.files.containers.opening import list_contents
from irsjax.files.containers.stored import Stored

pytestmark = pytest.mark.usefixtures("shared_child")


@pytest.mark.parametrize("kind", ["v6", "v7", "v7.3", "octave"])
def test_struct_fields(tmp_path, kind):
    site = {"f": 3.0, "inner": {"h": draw(3, 5)}, "cascaded": draw(5, 4, 3)}
    path = save(tmp_path / "a.mat", kind, site=site)
    assert "--cascaded=site.cascaded:sample,element,antenna" in refusal(path)
    data = read_channels(path, cascaded="site.cascaded", direct="site.inner.h")
    assert_array_equal(data.cascaded, draw(5, 4, 3))
    assert_array_equal(data.direct, draw(3, 5).T)


def test_files_saved_by_matlab():
    folder = pathlib.Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    paths = [path for path in folder.glob("test*_[4-7].*.mat") if "hdf5" not in path.name]
    if not paths:
        pytest.skip("SciPy was installed without its test files")
    compared = 0
    for path in paths:
        for name, entry in list_contents(str(path)).items():
            if isinstance(entry, Stored) and not entry.stacked:
                first, *fields = name.split(".")
                expected = scipy.io.loadmat(path)[first]
                for field in fields:
                    expected = expected[field][0, 0]
                while expected.dtype == object:  # A cell array of one entry.
                    expected = expected.item()
                assert_array_equal(entry.load(()), expected)
                compared += 1
    assert compared > 20


@pytest.mark.parametrize("kind", ["v7", "v7.3", "octave"])
def test_cell_and_struct_arrays(tmp_path, kind):
    cascaded, direct = draw(6, 4, 3), draw(6, 3)
    path = save(
        tmp_path / "a.mat",
        kind,
        cascaded=cells(cascaded),
        direct=cells(direct).T,
        grid=cells(cascaded.reshape(2, 3, 4, 3), 2),
        ch=structs(G=cells(cascaded), h=cells(direct[..., None])),
        nested=cells(cells(cascaded).reshape(2, 1, 3)),
        listed=cells(np.array([{"G": one} for one in cascaded])),
    )
    for specs in (
        {},
        {"cascaded": "grid:sample,sample,element,antenna"},
        {"cascaded": "nested:sample,sample,element,antenna"},
        {"cascaded": "listed.G:sample,element,antenna"},
        {"cascaded": "ch.G", "direct": "ch.h:sample,antenna"},
    ):
        data = read_channels(path, **specs)
        assert_array_equal(data.cascaded, cascaded, strict=True)
        assert_array_equal(data.direct, direct, strict=True)
    data = read_channels(path, cascaded="grid[1,::-2,1:]:sample,element,antenna", direct="none")
    assert_array_equal(data.cascaded, cascaded[[5, 3], 1:])


@pytest.mark.parametrize("kind", ["v7", "v7.3", "octave"])
def test_a_cell_for_each_user(tmp_path, kind):
    users, matrix, rows = draw(2, 5, 4, 3), draw(5, 4, 3), draw(2, 5, 4)
    path = save(tmp_path / "a.mat", kind, cascaded=cells(users))
    assert "--cascaded=cascaded:user,sample,element,antenna" in refusal(path)
    data = read_channels(path, cascaded="user,sample,element,antenna")
    assert_array_equal(data.user(1).cascaded, users[1])
    data = read_channels(save(path, kind, bs_irs=matrix, irs_user=cells(rows)))
    assert_array_equal(data.user(1).cascaded, rows[1][..., None] * matrix)
    ragged = cells(users)
    ragged[0, 1] = draw(6, 4, 3)
    assert "(6, 4, 3) in entry 1" in refusal(save(path, kind, cascaded=ragged))


def test_mat4(tmp_path):
    path = save(tmp_path / "a", "v4", bs_irs=draw(4, 3), irs_user=draw(5, 4))
    assert_array_equal(read_channels(path).cascaded, draw(5, 4)[..., None] * draw(4, 3))
    path.write_bytes(path.read_bytes()[:-9])
    assert "truncated" in refusal(path)


def test_octave_text_beside_other_variables(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text(
        "# name: note\n# type: string\n# elements: 1\n# length: 2\nhi\n\n"
        "# name: f\n# type: function handle\n@<anonymous>\n@(x) x + direct\n# length: 1\n"
        "# name: direct\n# type: scalar\n1\n\n\n"
        "# name: G\n# type: global complex matrix\n# rows: 2\n# columns: 2\n"
        " (0.01,0.02) (0.03,0)\n (0,-0.04) (5e-02,0)\n\n\n"
    )
    assert set(list_contents(str(path))) == {"note", "f", "G"}
    data = read_channels(path, cascaded="G:element,antenna")
    assert_array_equal(data.cascaded, [[[0.01 + 0.02j, 0.03], [-0.04j, 0.05]]])
    for cut in (6, 14):
        path.write_text(path.read_text()[:-cut] + "\n" * (cut == 14))
        assert "truncated" in refusal(path)


def test_a_matlab_object_does_not_hide_the_other_variables(tmp_path):
    path = save(tmp_path / "a.mat", "v6", cascaded=draw(5, 4, 3))
    # A string, table or datetime: class 17, with no shape.
    words = b"".join(struct.pack("<HH4s", 1, 4, word) for word in (b"name", b"MCOS", b"kind"))
    body = struct.pack("<4I", 6, 8, 17, 0) + words + struct.pack("<2I", 14, 0)
    whole = path.read_bytes()
    path.write_bytes(whole[:128] + struct.pack("<2I", 14, len(body)) + body + whole[128:])
    assert_array_equal(read_channels(path).cascaded, draw(5, 4, 3))


def test_pytorch_files_are_named_and_never_unpickled(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.pt", "w") as archive:
        archive.writestr("a/data.pkl", b"\x80\x02 not a pickle")
    (tmp_path / "old.pt").write_bytes(pickle.dumps(0x1950A86A20F9469CFC6C, 2))
    for name in ("a.pt", "old.pt"):
        assert "PyTorch" in refusal(tmp_path / name) and "numpy.savez" in refusal(tmp_path / name)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no flock")
@pytest.mark.parametrize("version", ["earliest", "latest"])
def test_hdf5_file_that_is_open_for_writing(tmp_path, version):
    path = tmp_path / "a.h5"
    with h5py.File(path, "w", libver=version, locking=True) as file:
        file["cascaded"] = draw(5, 4, 3)
        assert "still open for writing" in refusal(path)
        file.flush()
        if version == "latest":
            assert "still open for writing" in refusal(path)
        else:
            with pytest.warns(UserWarning, match="still open for writing"):
                assert_array_equal(read_channels(path).cascaded, draw(5, 4, 3))
    assert_array_equal(read_channels(path).cascaded, draw(5, 4, 3))


def test_matlab_variables_that_are_not_arrays(tmp_path):
    path = tmp_path / "a.mat"
    others = {"cell": np.array([1, "a"], object), "char": "a", "sparse": scipy.sparse.eye(2)}
    others["logical"] = np.ones((2, 2), bool)
    scipy.io.savemat(path, others | {"cascaded": draw(5, 4, 3), "direct": np.zeros((0, 0))})
    assert not read_channels(path).direct.any()
    for name in others:
        assert f"a MATLAB {name} array" in refusal(path, cascaded=name)


@pytest.mark.parametrize("kind", FORMATS)
def test_truncated(tmp_path, kind):
    path = save(tmp_path / "a", kind, cascaded=draw(20, 4, 3), direct=draw(20, 3))
    whole = path.read_bytes()
    for length in (100, len(whole) // 2, len(whole) - 3):
        path.write_bytes(whole[:length])
        assert "truncated" in refusal(path)


@pytest.mark.parametrize("kind", ["npz", "npz_compressed", "v6", "v7"])
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_each_damaged_byte_is_refused_or_read(tmp_path, kind):
    path = save(tmp_path / "a", kind, cascaded=draw(2, 2, 2))
    whole, refused = path.read_bytes(), 0
    for position, byte in enumerate(whole):
        path.write_bytes(whole[:position] + bytes([byte ^ 0x55]) + whole[position + 1 :])
        try:
            data = read_channels(path)
        except ValueError as error:
            assert str(path) in str(error) and str(error).isprintable()
            refused += 1
        else:
            assert kind == "v6" or np.array_equal(data.cascaded, draw(2, 2, 2))  # v6 has no CRC.
    assert refused > 40


@pytest.mark.parametrize("code", ["import os; os._exit(1)", "import time; time.sleep(600)"])
def test_hdf5_crash_or_stall_is_a_refusal(tmp_path, monkeypatch, code):
    (tmp_path / "worker.py").write_text(code)
    monkeypatch.setattr(guarded, "_WORKER", str(tmp_path / "worker.py"))
    monkeypatch.setattr(guarded, "_PATIENCE_S", 0.2)
    path = save(tmp_path / "a", "hdf5", cascaded=draw(2, 2, 2))
    assert "crashed or stalled" in contextvars.Context().run(refusal, path)  # With its own child.


def test_other_files(tmp_path):
    path = tmp_path / "a.npz"
    assert "No such file" in refusal(path) and "folder" in refusal(tmp_path)
    for content, cause in (
        (b"", "empty"),
        (b"words\n", "not a .npz"),
        (pickle.dumps(1), "pickled"),
    ):
        path.write_bytes(content)
        assert cause in refusal(path)
    np.savez(path, cascaded={"a": 1}, G=draw(2, 3))
    assert "pickled" in refusal(path)
    assert read_channels(path, cascaded="G:sample,element").num_elements == 3


@pytest.mark.parametrize(("shape", "cause"), [((10**6,) * 3, "limit"), ((10**4, 99, 9), "trunc")])
def test_declared_size_is_checked_first(tmp_path, shape, cause):
    header = io.BytesIO()
    fields = {"descr": "<c16", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("cascaded.npy", header.getvalue())
    path = save(tmp_path / "a.mat", "v6", cascaded=draw(2, 3, 4))
    path.write_bytes(
        path.read_bytes().replace(struct.pack("3i", 2, 3, 4), struct.pack("3i", *shape))
    )
    assert cause in refusal(tmp_path / "a.npz") and cause in refusal(path)


def test_hdf5_limit_applies_to_the_slice(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("site/G", (10**10, 4, 3), "c8", chunks=(5, 4, 3))[:5] = draw(5, 4, 3)
    assert "limit" in refusal(tmp_path / "a.h5", cascaded="site/G:sample,element,antenna")
    data = read_channels(tmp_path / "a.h5", cascaded="/site/G[:5]:sample,element,antenna")
    assert_array_equal(data.cascaded, draw(5, 4, 3).astype("c8"))


def test_hdf5_never_reads_another_file(tmp_path):
    other = str(save(tmp_path / "other.h5", "hdf5", G=np.ones((2, 2, 2))))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["link"] = h5py.ExternalLink(other, "G")
        file["soft"] = h5py.SoftLink("/link")
        file["loop"] = file["/"]
        file.create_dataset("raw", (2, 2, 2), "f8", external=[(other, 0, 64)])
        layout = h5py.VirtualLayout((2, 2, 2), "f8")
        layout[:] = h5py.VirtualSource(other, "G", (2, 2, 2))
        file.create_virtual_dataset("virtual", layout)
    contents = list_contents(str(tmp_path / "a.h5"))
    assert set(contents) == {"link", "soft", "raw", "virtual"}
    assert all(isinstance(entry, str) for entry in contents.values())
    assert "never followed" in refusal(tmp_path / "a.h5", cascaded="link")


def test_hdf5_datasets_that_cannot_be_decoded(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("packed", (2, 2), "f8", compression=40000, allow_unknown_filter=True)
        h5py.h5d.create(file.id, b"time", h5py.h5t.UNIX_D32LE, h5py.h5s.create_simple((2,)))
        file["text"] = "a"
    message = refusal(tmp_path / "a.h5")
    assert "plug-in" in message and "NumPy lacks" in message and "text (an array" in message


def test_missing_h5py_names_the_extra(tmp_path, monkeypatch):
    path = save(tmp_path / "a.mat", "v7.3", cascaded=draw(2, 2, 2))
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert "irsjax[hdf5]" in refusal(path)


@pytest.mark.parametrize("kind", ["npz", "v7", "v7.3"])
def test_memory_is_a_small_multiple_of_the_data(tmp_path, kind):
    array = np.full((10_000, 16, 4), 1e-3j)
    path = save(tmp_path / "a", kind, cascaded=array)
    tracemalloc.start()
    try:
        data = read_channels(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_array_equal(data.cascaded, array)
    assert peak < 2.5 * array.nbytes

"""Specs, layouts, flags and the public data set."""

import os
import re

import numpy as np
import pytest
from channel_files import FORMATS, draw, parse, refusal, save, shared_child, suggestions  # noqa: F401
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from irsjax.channels.samples.axes import AXES
from irsjax.files.channels.reading import read_channels, read_source
from irsjax.files.channels.specs import Spec, parse_spec, resolve_index

pytestmark = pytest.mark.usefixtures("shared_child")


@pytest.mark.parametrize("kind", [*FORMATS, "octave"])
def test_canonical_file(tmp_path, kind):
    arrays = {
        "cascaded": draw(5, 4, 3).astype("c8"),
        "direct": draw(5, 3),
        "interferer_cascaded": draw(5, 2, 4, 1),
        "interferer_direct": draw(5, 2, 1),
    }
    data = read_channels(save(tmp_path / "no suffix", kind, **arrays, frequency=np.array(3e9)))
    for name, array in arrays.items():
        assert_array_equal(getattr(data, name), array)
    assert data.cascaded.dtype == np.complex64 and data.cascaded.flags.c_contiguous


@pytest.mark.parametrize("kind", ["npz", "v7", "v7.3", "hdf5"])
def test_slice_order_and_conjugate_across_files(tmp_path, kind):
    matrix, users = draw(4, 3), draw(4, 2, 9)
    first = save(tmp_path / "run (1) [a].mat", kind, H=matrix)
    second = save(tmp_path / "users", kind, h=users)
    data = read_channels(
        bs_irs=f"{first}:element,antenna",
        irs_user=f"{second}:conj(h[::-1, -1, 1:8:2]):element,sample",
    )
    assert_allclose(data.cascaded, np.einsum("ns,nm->snm", users[::-1, 1, 1:8:2].conj(), matrix))
    assert not data.direct.any()


@pytest.mark.parametrize("kind", ["npz", "v7"])
@pytest.mark.parametrize("shape", [(5, 4, 1), (1, 4, 3), (1, 4, 1), (4, 4, 1), (1, 1, 1)])
def test_singleton_axes(tmp_path, kind, shape):
    cascaded, direct = draw(*shape), draw(shape[0], shape[2])
    path = save(tmp_path / "a", kind, cascaded=cascaded.squeeze(), direct=direct.squeeze())
    if shape != (4, 4, 1):  # Squeezed, that one is ambiguous.
        assert_array_equal(read_channels(path).cascaded, cascaded, strict=True)
    path = save(tmp_path / "b", kind, G=cascaded.transpose(1, 0, 2), h=direct)
    data = read_channels(
        path, cascaded="G[:,:,:]:element,sample,antenna", direct="h:sample,antenna"
    )
    assert_array_equal(data.cascaded, cascaded, strict=True)
    assert_array_equal(data.direct, direct, strict=True)


def test_sizes_settle_the_axes_when_they_can(tmp_path):
    path = save(tmp_path / "a", "v7", H=draw(4, 3, 9), r=draw(4, 9), d=draw(3, 9))
    data = read_channels(path, bs_irs="H", irs_user="r", direct="d")
    assert_allclose(data.cascaded, np.einsum("ns,nms->snm", draw(4, 9), draw(4, 3, 9)))


@pytest.mark.parametrize(
    ("shapes", "specs", "cause", "count"),
    [
        ({"G": (9, 9, 2)}, {"cascaded": "G"}, "ambiguous", 3),
        ({"cascaded": (9, 9)}, {}, "ambiguous", 2),
        ({"bs_irs": (9, 9), "irs_user": (9, 9)}, {}, "ambiguous", 2),
        ({"cascaded": (9, 9, 2), "h": (2, 9)}, {"cascaded": "conj(cascaded[0])"}, "ambiguous", 2),
        ({"cascaded": (4, 3, 9), "direct": (3, 9)}, {}, "do not match", 2),
        ({"cascaded": (9, 4, 3, 2, 2)}, {}, "too many axes", 0),
        ({"my G; $x": (4, 3, 9), "h": (3, 9)}, {}, "need cascaded", 1),
        ({"H": (4, 3, 9), "r": (4, 9), "d": (3, 9)}, {}, "need cascaded", 1),
        ({"all": (5, 3, 2, 9)}, {}, "need cascaded", 0),
    ],
)
def test_refusal_lists_shapes_and_flags_that_work(tmp_path, shapes, specs, cause, count):
    path = save(tmp_path / "a", "npz", **{name: draw(*shape) for name, shape in shapes.items()})
    message = refusal(path, **specs)
    assert cause in message and all(f"{name} {shape}" in message for name, shape in shapes.items())
    results = [read_source(parse(f"--channels={path}", *one)) for one in suggestions(message)]
    assert len({(data.cascaded.shape, data.cascaded.tobytes()) for data in results}) == count


@pytest.mark.parametrize(
    ("specs", "cause"),
    [
        ({"cascaded": "H"}, r"no array H.*cascaded \(5, 4, 3\)"),
        ({"cascaded": "cascaded[5]"}, "picks nothing from axis 0"),
        ({"cascaded": "cascaded[:,3:1]"}, "picks nothing from axis 1"),
        ({"cascaded": "cascaded[:,:,:,1]"}, "picks nothing from axis 3"),
        ({"cascaded": "cascaded[::0]"}, "cannot parse"),
        ({"cascaded": "cascaded[1:end]"}, "cannot parse"),
        ({"cascaded": "cascaded(:,:,1)"}, "square brackets"),
        ({"cascaded": ""}, "cannot parse"),
        ({"cascaded": "cascaded:sample,element"}, "names 2 of the axes"),
        ({"cascaded": "cascaded:sample,time,antenna"}, "must come from"),
        ({"cascaded": "cascaded:sample,row,antenna"}, "together replace"),
        ({"cascaded": "cascaded:sample,element,part"}, "part has length 2"),
        ({"cascaded": "cascaded:sample,element,antenna,part"}, "no axis of length 2"),
        ({"cascaded": "cascaded:sample,element*user,antenna"}, "all its lengths but one"),
        ({"cascaded": "complex(cascaded,cascaded):sample,element,antenna"}, "complex already"),
        ({"cascaded": "complex(cascaded,odd)"}, "the parts have the shapes"),
        ({"cascaded": "complex(cascaded)"}, "cannot parse"),
        ({"cascaded": "none_*.npy"}, "no file matches"),
        ({"cascaded_gain_db": "-30dBm"}, "in dB"),
        ({"cascaded_gain_db": float("nan")}, "finite"),
        ({"cascaded_gain_db": [-1, -2]}, "each of the 1"),
        ({"direct_gain_db": -30}, "no effect"),
        ({"element_order": "F"}, "allowed: row, column"),
        ({"element_order": "column"}, "needs irs_shape"),
        ({"element_order": "column", "irs_shape": (2, 3)}, "must hold"),
        ({"cascaded": draw(2)}, "ChannelData takes arrays"),
        ({"direct": "odd"}, "in any order"),
        ({"direct": "bad"}, "direct has NaN.*sample 0"),
        ({"direct": "missing.mat:h"}, "missing.mat: No such file"),
        ({"bs_irs": "cascaded"}, "both bs_irs and irs_user"),
    ],
)
@pytest.mark.filterwarnings("ignore:the values of")
def test_bad_specs(tmp_path, specs, cause):
    arrays = {"cascaded": draw(5, 4, 3), "odd": draw(7, 3), "bad": np.full((5, 3), np.nan)}
    assert re.search(cause, refusal(save(tmp_path / "a", "npz", **arrays), **specs))


def test_nothing_is_dropped_or_chosen_silently(tmp_path):
    path = save(tmp_path / "a", "npz", cascaded=draw(5, 4, 3), Direct=draw(5, 3))
    assert "--direct=Direct" in refusal(path)
    assert_array_equal(read_channels(path, direct="Direct").direct, draw(5, 3))
    assert not read_channels(path, direct="none").direct.any()
    save(path, "npz", cascaded=draw(5, 4, 3), bs_irs=draw(4, 2), irs_user=draw(5, 4))
    assert "twice" in refusal(path)
    assert read_channels(path, cascaded="cascaded").num_antennas == 3
    assert read_channels(path, bs_irs="bs_irs").num_antennas == 2
    save(path, "v7", site={"cascaded": draw(5, 4, 3), "direct": draw(5, 3)})
    assert "--direct=site.direct" in refusal(path, cascaded="site.cascaded")
    save(path, "npz", cascaded=draw(5, 1, 3))
    assert "no array direct" in refusal(path, direct="sample,antenna")


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        (r"C:\my data\a.mat", (r"C:\my data\a.mat",)),
        (r"C:\a.mat:conj(h[0:2]):Samples", (r"C:\a.mat", "h", "0:2", True, ("sample",))),
        ("C:/x,y/a.h5:/site/h", ("C:/x,y/a.h5", "/site/h")),
        ("conj(a.npy[..., 0])", ("a.npy", "", "...,0", True)),
        ("antenna, sample", ("", "", "", False, ("antenna", "sample"))),
        ("data:", ("data",)),
        ("a.mat:user", ("a.mat", "user")),
        (
            "a:conj(complex(x, y)[0,:])",
            ("a", "x", "0,:", True, (), Spec("direct", "a", "y", "0,:")),
        ),
        ("complex(a.csv,b:y[:,1])", ("a.csv", "", "", False, (), Spec("direct", "b", "y", ":,1"))),
    ],
)
def test_spec_parts(text, parts):
    spec = Spec("direct", *parts)
    assert parse_spec("direct", text) == spec
    if spec.name:
        assert parse_spec("direct", spec.flag().partition("=")[2].strip("'")) == spec


BOUND = st.none() | st.integers(-7, 7)
ITEM = st.integers(-6, 6) | st.builds(slice, BOUND, BOUND, st.sampled_from([None, 2, -1, -3]))


@settings(derandomize=True, deadline=None)
@given(st.lists(ITEM, max_size=3), st.integers(0, 3))
def test_slices_match_numpy(items, gap):
    array = np.arange(120).reshape(4, 5, 6)
    words = [re.sub(r"slice|None|[() ]", "", str(item)).replace(",", ":") for item in items]
    spec = parse_spec("cascaded", f"G[{','.join([*words[:gap], '...', *words[gap:]])}]")
    try:
        expected = array[(*items[:gap], ..., *items[gap:])]
    except IndexError:
        expected = np.empty(0)
    if expected.size == 0:
        with pytest.raises(ValueError, match="picks nothing"):
            resolve_index(spec, array.shape)
    else:
        index, shape = resolve_index(spec, array.shape)
        assert shape == expected.shape
        assert_array_equal(array[index], expected)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.integers(1, 3), min_size=4, max_size=4), st.data())
def test_any_stated_order_survives_matlab(tmp_path_factory, lengths, choose):
    sizes = dict(zip(AXES["interferer_cascaded"], lengths, strict=True))
    arrays, stored, specs = {}, {}, {}
    for name in ("cascaded", "direct", "interferer_cascaded", "interferer_direct"):
        order = choose.draw(st.permutations(AXES[name]))
        arrays[name] = draw(*(sizes[axis] for axis in AXES[name]))
        stored[name] = arrays[name].transpose([AXES[name].index(axis) for axis in order])
        specs[name] = ",".join(order)
    data = read_channels(save(tmp_path_factory.getbasetemp() / "order", "v7", **stored), **specs)
    for name, array in arrays.items():
        assert_array_equal(getattr(data, name), array, strict=True)


def test_flags(tmp_path):
    assert parse() == {}
    np.save(tmp_path / "G.npy", draw(4, 3, 5))
    spec = f"{tmp_path / 'G.npy'}:element,antenna,sample"
    assert parse(f"--cascaded={spec}") == {"cascaded": spec}
    data = read_source(parse(f"--cascaded={spec}"))
    assert_array_equal(data.cascaded, draw(4, 3, 5).transpose(2, 0, 1))
    for flag, cause in (("--cascaded=G", "names no file"), ("--channels=", "cannot read")):
        with pytest.raises(ValueError, match=cause):
            read_source(parse(flag))
    for flag in ("--direct_gain_db=-3", "--element_order=row"):
        with pytest.raises(ValueError, match="no effect without a file"):
            parse(flag)


@pytest.mark.parametrize(
    "arguments",
    [
        (
            "--channels=H_total.mat",
            "--cascaded=H_total[0:16,:,0,0:50]:element,antenna,sample",
            "--direct=H_total[16,:,0,0:50]:antenna,sample",
        ),
        (
            "--bs_irs=H_BI_ALL.mat:H_BI_ALL[:,:,0:50]:element,antenna,sample",
            "--irs_user=H_IU_ALL.mat:conj(H_IU_ALL[:,0,0:50]):element,sample",
            "--direct=H_BU_ALL.mat:conj(H_BU_ALL[:,0,0:50]):antenna,sample",
        ),
    ],
)
def test_public_data(monkeypatch, arguments):
    folder = os.environ.get("IRSJAX_TEST_DATA", "")
    if not os.path.isdir(folder):
        pytest.skip("IRSJAX_TEST_DATA does not name the folder of the public channel files")
    monkeypatch.chdir(folder)
    data = read_source(parse(*arguments))
    assert data.cascaded.shape == (50, 16, 6)
    for row, rate in ((data.direct, 4.34542), (data.direct + data.cascaded.sum(1), 4.38860)):
        snr = 10 ** ((30 + 80) / 10) * np.sum(np.abs(row) ** 2, axis=1)
        assert np.log2(1 + snr).mean() == pytest.approx(rate, abs=1e-5)


def test_public_data_with_users(monkeypatch):
    folder = os.environ.get("IRSJAX_TEST_DATA", "")
    if not os.path.isdir(folder):
        pytest.skip("IRSJAX_TEST_DATA does not name the folder of the public channel files")
    monkeypatch.chdir(folder)
    apart = read_channels(
        bs_irs="H_BI_ALL.mat",
        irs_user="conj(H_IU_ALL.mat):element,user,sample",
        direct="conj(H_BU_ALL.mat)",
    )
    whole = read_channels(
        "H_total.mat",
        cascaded="H_total[:16]:element,antenna,user,sample",
        direct="H_total[16]:antenna,user,sample",
    )
    assert whole.cascaded.shape == (200, 4, 16, 6)
    assert_allclose(apart.cascaded, whole.cascaded)
    assert_allclose(apart.direct, whole.direct)
    with pytest.warns(UserWarning, match="normalised"):
        assert read_channels("four_users.npz").cascaded.shape == (100, 4, 100, 4)

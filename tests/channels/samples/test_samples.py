"""ChannelData: accepted shapes, refusals, and splitting."""

import dataclasses
import pickle
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from irsjax.channels.samples.data import ChannelData


def draw(*shape):
    rng = np.random.default_rng(shape)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def sizes(data):
    return data.num_samples, data.num_elements, data.num_antennas, data.num_interferers


@pytest.mark.parametrize("fixed", [False, True])
def test_cascade_is_diag_of_row_times_matrix(fixed):
    matrix, row = draw(4, 3) if fixed else draw(5, 4, 3), draw(5, 4)
    data = ChannelData(bs_irs=matrix, irs_user=row)
    for s in range(5):
        expected = np.diag(row[s]) @ (matrix if fixed else matrix[s])
        np.testing.assert_allclose(data.cascaded[s], expected)


@pytest.mark.parametrize(
    ("shapes", "expected"),
    [
        ({"cascaded": (7, 7, 7)}, (7, 7, 7, 0)),
        ({"cascaded": (5, 1, 1)}, (5, 1, 1, 0)),
        ({"cascaded": (4,), "direct": ()}, (1, 4, 1, 0)),
        ({"cascaded": (1, 4)}, (1, 4, 1, 0)),
        ({"cascaded": (4, 3), "direct": (3,)}, (1, 4, 3, 0)),
        ({"cascaded": (4, 3), "direct": (3, 1)}, (1, 4, 3, 0)),
        ({"cascaded": (5, 4), "direct": (5,)}, (5, 4, 1, 0)),
        ({"cascaded": (5, 4), "direct": (1, 5)}, (5, 4, 1, 0)),
        ({"cascaded": (4, 4), "direct": (4, 1)}, (4, 4, 1, 0)),
        ({"cascaded": (4, 4), "direct": (1, 4)}, (1, 4, 4, 0)),
        ({"cascaded": (5, 4, 3, 1), "direct": (0, 0)}, (5, 4, 3, 0)),
        ({"bs_irs": (4, 3), "irs_user": (4,)}, (1, 4, 3, 0)),
        ({"bs_irs": (5, 4), "irs_user": (5, 4)}, (5, 4, 1, 0)),
        ({"bs_irs": (1, 4, 3), "irs_user": (5, 4)}, (5, 4, 3, 0)),
        ({"cascaded": (5, 4, 3), "interferer_cascaded": (5, 2, 4)}, (5, 4, 3, 2)),
        ({"cascaded": (5, 4, 3), "interferer_cascaded": (5, 4, 2)}, (5, 4, 3, 1)),
        ({"cascaded": (5, 4, 3), "interferer_direct": (5, 2, 6)}, (5, 4, 3, 2)),
    ],
)
@pytest.mark.filterwarnings("ignore:cascaded has shape")
def test_unambiguous_shapes(shapes, expected):
    data = ChannelData(**{name: np.ones(shape) for name, shape in shapes.items()})
    assert sizes(data) == expected
    s, n, m, k = expected
    assert data.direct.shape == (s, m)
    assert data.interferer_cascaded.shape == (s, k, n, data.interferer_direct.shape[2])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "need cascaded"),
        ({"bs_irs": draw(2, 3, 4)}, "bs_irs alone"),
        ({"cascaded": draw(2, 3, 4), "irs_user": draw(2, 3)}, "not cascaded and irs_user"),
        ({"cascaded": draw(5, 4)}, r"ambiguous.*\(1, 5, 4\) or \(5, 4, 1\)"),
        ({"bs_irs": draw(4, 4), "irs_user": draw(4, 4)}, "bs_irs has the ambiguous"),
        ({"cascaded": draw(5, 4, 3), "interferer_direct": draw(5, 2)}, "ambiguous"),
        ({"cascaded": draw(5, 4, 3), "direct": draw(3, 5)}, "do not match"),
        ({"cascaded": draw(5, 4, 3), "direct": draw(5)}, "do not match"),
        ({"cascaded": draw(5, 4, 3, 2, 2)}, "do not match"),
        ({"bs_irs": draw(5, 4, 3), "irs_user": draw(6, 4)}, "do not match"),
        ({"cascaded": draw(5, 2, 4, 3), "direct": draw(5, 3)}, "do not match"),
        ({"cascaded": draw(5, 2, 4), "direct": draw(5, 2)}, "do not match"),
        ({"cascaded": draw(5, 4, 3), "interferer_cascaded": draw(6, 4, 3)}, "do not match"),
        ({"cascaded": draw(5, 4, 3), "irs_shape": (2, 3)}, "2x3 must hold the data's 4"),
        ({"cascaded": np.ones((0, 4, 3))}, "empty"),
        ({"cascaded": [[[1.0]], [[np.nan]]]}, "NaN.*sample 1"),
        ({"cascaded": [[[1.0]]], "direct": [[np.inf]]}, "direct has NaN"),
        ({"bs_irs": [[[1e200]]], "irs_user": [[1e200]]}, "product"),
        ({"cascaded": "site.npz"}, "read_channels"),
        ({"cascaded": np.ones((2, 2, 2), bool)}, "real or complex"),
        ({"cascaded": [[1, 2], [3]]}, "rectangular"),
        ({"cascaded": np.ma.masked_all((2, 2, 2))}, "masked"),
        ({"cascaded": np.ones((1, 1, 5000))}, "5,000 antennas"),
        ({"cascaded": np.broadcast_to(1.0, (10**6, 1000, 100))}, "limit"),
        ({"bs_irs": np.ones((1000, 100)), "irs_user": np.broadcast_to(1, (10**4, 1000))}, "limit"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        ChannelData(**arguments)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("given_type", "kept"),
    [("f4", "c8"), (">c8", "c8"), ("f2", "c8"), ("f8", "c16"), ("i2", "c16"), ("c16", "c16")],
)
def test_precision(given_type, kept):
    data = ChannelData(np.zeros((2, 3, 4), given_type))
    assert {x.dtype for x in vars(data).values() if x is not None} == {np.dtype(kept)}


def test_frozen_without_copying():
    array = draw(5, 4, 3)
    data = ChannelData(array, interferer_direct=draw(5, 2, 3))
    assert np.shares_memory(data.cascaded, array) and array.flags.writeable
    assert not data.cascaded.flags.writeable
    assert not any(data.take([3, 1]).interferer_cascaded.strides)
    with pytest.raises(dataclasses.FrozenInstanceError):
        data.direct = None


def test_replace_and_pickle():
    data = dataclasses.replace(ChannelData(draw(5, 4, 3)), direct=draw(5, 3))
    assert sizes(data) == (5, 4, 3, 0)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(data)).direct, draw(5, 3))


@pytest.mark.parametrize("antennas", [1, 3])
@pytest.mark.parametrize("users", [2, 4])
def test_user_axis(users, antennas):
    matrix, rows, direct = draw(5, 4, antennas), draw(5, users, 4), draw(5, users, antennas)
    data = ChannelData(bs_irs=matrix, irs_user=rows, direct=direct, irs_shape=(2, 2))
    assert sizes(data) == (5, 4, antennas, 0) and data.num_users == users
    assert data.interferer_cascaded.shape == (5, users, 0, 4, 1)
    for user in range(users):
        alone = ChannelData(bs_irs=matrix, irs_user=rows[:, user], direct=direct[:, user])
        assert data.user(user).checksum() == alone.checksum()
        assert data.user(user).num_users is None and alone.user(0) is alone
        assert np.shares_memory(data.user(user).cascaded, data.cascaded)
    for other in (data.take([1, 2]), *data.split(0.4, 0), dataclasses.replace(data)):
        assert (other.num_users, other.irs_shape) == (users, (2, 2))
    with pytest.raises(ValueError, match="user must be"):
        data.user(users)


@pytest.mark.parametrize("antennas", [1, 3])
def test_one_user_has_no_axis(antennas):
    data = ChannelData(draw(5, 1, 4, antennas), interferer_direct=draw(5, 1, 2, 6))
    assert data.num_users is None and sizes(data) == (5, 4, antennas, 2)


def test_a_last_axis_of_one_that_may_hide_users_warns():
    with pytest.warns(UserWarning, match="users of one antenna"):
        assert sizes(ChannelData(draw(5, 2, 4, 1))) == (5, 2, 4, 0)
    assert ChannelData(draw(5, 2, 4, 1), direct=draw(5, 2, 1)).num_users == 2


@pytest.mark.parametrize("varying", ["bs_irs", "irs_user", "direct"])
def test_fixed_links_equal_repeated_ones(varying):
    fixed = {"bs_irs": draw(4, 3), "irs_user": draw(4), "direct": draw(3)}
    fixed[varying] = draw(5, *fixed[varying].shape)
    repeated = {n: a if n == varying else np.stack([a] * 5) for n, a in fixed.items()}
    assert ChannelData(**fixed).checksum() == ChannelData(**repeated).checksum()


def test_checksum_is_that_which_saved_designs_record():
    cascaded, direct, other = draw(5, 4, 3), draw(5, 3), draw(5, 2, 3)
    data = ChannelData(cascaded, direct=direct, interferer_direct=other, irs_shape=(2, 2))
    parts = (direct, np.zeros((5, 2, 4, 3), complex), other, cascaded)
    assert data.checksum() == zlib.crc32(b"".join(part.tobytes() for part in parts))


def test_take():
    data = ChannelData(draw(5, 4, 3), direct=draw(5, 3))
    np.testing.assert_array_equal(data.take(slice(1, 3)).direct, draw(5, 3)[1:3])
    np.testing.assert_array_equal(data.take(-1).cascaded, draw(5, 4, 3)[4:])
    for bad in ([5], [], slice(2, 2), [0.5], [[0]], "a"):
        with pytest.raises(ValueError, match="samples 0 to 4"):
            data.take(bad)


@pytest.mark.filterwarnings("ignore:the values of")
@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.integers(1, 40), st.floats(0, 1, exclude_max=True), st.integers(0, 2**40))
def test_split_is_a_seeded_partition(count, holdout, seed):
    labels = np.arange(count)
    data = ChannelData(labels.reshape(-1, 1, 1), direct=labels[:, None])
    training, held = data.split(holdout, seed)
    if holdout == 0 or count == 1:
        assert training is data and held is None
        return
    assert abs(held.num_samples - holdout * count) <= 1
    assert sorted([*training.direct.real.flat, *held.direct.real.flat]) == list(labels)
    np.testing.assert_array_equal(held.cascaded[:, 0], data.split(holdout, seed)[1].direct)


@pytest.mark.parametrize(("holdout", "seed"), [(1, 0), (-0.1, 0), (np.nan, 0), ("a", 0), (0.2, -1)])
def test_split_refusals(holdout, seed):
    with pytest.raises(ValueError, match=r"holdout|seed"):
        ChannelData(draw(5, 4, 3)).split(holdout, seed)

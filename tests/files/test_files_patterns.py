"""Exported patterns, read back by other code."""

import io

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from irsjax.files.patterns import to_csv, to_hex, to_mat


def test_csv():
    assert to_csv([[0, 1, 2], [3, 0, 1]]) == b"0,1,2\n3,0,1\n"
    phases = np.random.default_rng(0).uniform(0, 6.28, (3, 5))
    np.testing.assert_array_equal(np.loadtxt(io.BytesIO(to_csv(phases)), delimiter=","), phases)


def test_mat():
    grid = np.arange(6.0).reshape(2, 3)
    loaded = scipy.io.loadmat(io.BytesIO(to_mat({"phases": grid, "v": 1j * grid, "name": "er"})))
    np.testing.assert_array_equal(loaded["phases"], grid)
    np.testing.assert_array_equal(loaded["v"], 1j * grid)
    assert loaded["name"] == ["er"]


def test_hex_examples():
    bits = np.zeros((16, 16), int)
    bits[0, 0] = 1
    assert to_hex(bits, 2) == b"!0x8" + b"0" * 63 + b"\n"
    bits[:, :8] = 1
    assert to_hex(bits.T.copy().T, 2) == b"!0x" + b"FF00" * 16 + b"\n"


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 2**256 - 1))
def test_hex_is_the_number_whose_bits_are_the_rows(number):
    bits = np.reshape([int(digit) for digit in f"{number:0256b}"], (16, 16))
    assert to_hex(bits, 2) == f"!0x{number:064X}\n".encode()


@pytest.mark.parametrize(
    ("function", "arguments", "cause"),
    [
        (to_hex, (np.zeros((16, 16)), 4), "4 states"),
        (to_hex, (np.zeros((16, 16)), None), "continuous"),
        (to_hex, (np.zeros((8, 32)), 2), "not 8x32"),
        (to_hex, (np.full((16, 16), 2), 2), "0 or 1"),
        (to_csv, ([["=1+1"]],), "real numbers"),
        (to_csv, ([[np.nan]],), "finite"),
        (to_mat, ({"_a": 1},), "MATLAB name"),
        (to_mat, ({"a": None},), "numbers or text"),
    ],
)
def test_refusals(function, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        function(*arguments)

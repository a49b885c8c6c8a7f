"""Walls on round coordinates, where lines meet their ends and joints exactly."""

from fractions import Fraction

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from irsjax.surface.arrays import wall_loss_db

POINTS = np.indices((7, 7)).reshape(2, -1).T
point = st.tuples(st.integers(0, 6), st.integers(0, 6))
plans = st.lists(st.tuples(point, point).filter(lambda w: w[0] != w[1]), min_size=1, max_size=5)
# A scale and an origin, neither of which a float holds exactly.
maps = st.sampled_from([(1, 0), (0.1, 0.3), (0.7, 5400045.6)])
quick = settings(derandomize=True, deadline=None, max_examples=60)


def losses(walls, loss_db, scale=1, origin=0, function=wall_loss_db):
    """Between every pair of POINTS."""
    points, walls = POINTS * scale + origin, np.array(walls, float)[None, None] * scale + origin
    ends = points[:, None, None], points[None, :, None], walls[..., 0, :], walls[..., 1, :]
    return np.asarray(function(*ends, np.array(loss_db, float)[None, None]))


@quick
@given(plans, st.sampled_from([1 / 2, 1 / 3, 3 / 4]), maps)
def test_cutting_turning_or_mirroring_walls_changes_nothing(walls, share, where):
    loss_db = 2.0 ** np.arange(len(walls))
    whole = losses(walls, loss_db)
    cuts = [np.add(a, share * np.subtract(b, a)) for a, b in walls]
    halves = [(end, cut) for wall, cut in zip(walls, cuts, strict=True) for end in wall]
    np.testing.assert_array_equal(losses(halves, loss_db.repeat(2), *where), whole)
    np.testing.assert_array_equal(whole.T, whole)
    mirrored = losses(np.flip(walls, -1), loss_db).reshape(7, 7, 7, 7).transpose(1, 0, 3, 2)
    np.testing.assert_array_equal(mirrored.reshape(49, 49), whole)


@quick
@given(plans, st.integers(0, 48), st.integers(0, 48))
def test_against_exact_fractions(walls, i, j):
    (px, py), (dx, dy) = POINTS[i].tolist(), (POINTS[j] - POINTS[i]).tolist()

    def crossed(shift, a, b):
        wx, wy, rx, ry = b[0] - a[0], b[1] - a[1], a[0] - px, a[1] - py
        if not (det := dx * wy - dy * wx):
            return False
        along_wall = (rx * dy - ry * dx + shift) / det
        return 0 < Fraction(rx * wy - ry * wx, det) < 1 and 0 < along_wall < 1

    sides = [sum(crossed(Fraction(s, 1000), *wall) for wall in walls) for s in (1, -1)]
    assert losses(walls, np.ones(len(walls)))[i, j] == min(sides)


@pytest.mark.parametrize("function", [wall_loss_db, jax.jit(wall_loss_db)])
@pytest.mark.parametrize("loss_db", [60, np.inf])
def test_a_closed_room_has_no_leak(function, loss_db):
    corners = [(1, 1), (5, 1), (5, 5), (1, 5)]
    walls = list(zip(corners, np.roll(corners, 1, axis=0), strict=True))
    found = losses(walls, [loss_db] * 4, 0.1, 0.3, function)
    ring = abs(POINTS - 3).max(axis=1)
    assert (found[ring == 3][:, ring < 2] == loss_db).all()
    assert not found[ring <= 2][:, ring <= 2].any()

import jax
import pytest

from irsjax.numerics.records import Record, static


class Inner(Record, kw_only=True):
    size: float
    unit: str = static(default="m")

    def __post_init__(self):
        if self.size < 0:
            raise ValueError("negative")


class Outer(Record, also_ordered="count inner"):
    inner: Inner
    count: int


def test_jax_rebuilds_a_record_without_its_checks():
    flipped = jax.tree.map(lambda x: -x, Inner(size=2.0, unit="km"))
    assert (flipped.size, flipped.unit) == (-2.0, "km")
    with pytest.raises(ValueError, match="negative"):
        flipped.replace()
    paths = jax.tree.leaves_with_path(Outer(flipped, 3))
    assert [jax.tree_util.keystr(path) for path, _ in paths] == [".inner.size", ".count"]


def test_either_order_and_no_other_call():
    inner = Inner(size=1.0)
    for made in (Outer(inner, 3), Outer(3, inner), Outer(inner, count=3), Outer(3, inner=inner)):
        assert (made.inner, made.count) == (inner, 3)
    for call in (lambda: Outer(3, inner, 4), lambda: Outer(3, count=4), lambda: Inner(1.0)):
        with pytest.raises(TypeError):
            call()

import jax
import numpy as np
import pytest

from irsjax.channels.link import Link

USERS, PATHS, SIZE = 32, 5, 12


def normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def link_of(rng, users=USERS):
    one = np.ones((users, 2))
    los = np.broadcast_to(normal(rng, 2, 3, SIZE), (users, 2, 3, SIZE))
    return Link(los, None, 2 * one, one, one, normal(rng, users, PATHS, SIZE))


def test_a_packed_link_has_the_power_of_every_pair_of_paths(float64):
    rng = np.random.default_rng(0)
    link, v = link_of(rng), normal(rng, SIZE)
    pairs = np.einsum("ukrn,uqn,n->ukqr", link.los, link.outgoing, v.conj())
    packed = link.packed()
    assert packed.gram.shape == (USERS, SIZE, SIZE)
    found = jax.vmap(lambda one: one.los_power(v))(packed)
    assert np.asarray(found) == pytest.approx(2 * (abs(pairs) ** 2).sum(axis=(2, 3)), rel=1e-12)


def test_packing_is_dropped_with_its_paths_and_not_made_for_few_users():
    rng = np.random.default_rng(0)
    packed = link_of(rng).packed()
    assert packed.replace(outgoing=2 * packed.outgoing).gram is None
    assert packed.times(2.0, 1.0, 1.0).gram is not None
    assert link_of(rng, 4).packed().gram is None

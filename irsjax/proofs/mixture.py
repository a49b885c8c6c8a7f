"""Many users' quadratic forms, and their weighted sum, without a matrix for each user."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from irsjax.channels import stacks
from irsjax.channels.ensemble import Ensemble
from irsjax.channels.link import Link
from irsjax.channels.model import Model
from irsjax.numerics.safe import complex_dtype, scaled
from irsjax.proofs.forms import Form, count_rows, is_white, stays_thin


class UserLinks(NamedTuple):
    """One link of each user. The arrays that they share have no axis of users."""

    link: Link
    axes: Link | int  # as `vmap` takes them: 0 where nothing is shared
    users: int
    sets: int = 0  # or the length of a first axis more, for sets of users who share those arrays

    def of_set(self, link: Link) -> "UserLinks":
        return UserLinks(link, self.axes, self.users)

    def map(self, function: Callable[..., Array], *each: Array) -> Array:
        """`function(link, *each)` for every user."""
        if self.sets:
            own = (x.reshape(self.sets, self.users, *x.shape[1:]) for x in each)
            found = jax.vmap(lambda link, *x: self.of_set(link).map(function, *x))(self.link, *own)
            return found.reshape(self.sets * self.users, *found.shape[2:])
        axes = (self.axes, *[0] * len(each))
        return jax.vmap(function, axes, axis_size=self.users)(self.link, *each)

    def one(self) -> Link:
        """The shapes of one user's link."""
        if self.sets:
            return self.of_set(jax.tree.map(lambda x: x[0], self.link)).one()
        each = jax.eval_shape(
            jax.vmap(lambda link: link, (self.axes,), 0, None, self.users), self.link
        )
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), each)

    def powers(self, v: Array) -> Array:
        """Each user's form, summed over V's columns."""
        return self.map(lambda link: _power(link, v))


def gather(users: Ensemble, link_of: Callable[[Model], Link]) -> UserLinks:
    """The users' links, where the BS's side stays one array if it is the same for all.

    They are of one frequency, and each mounting's users make a set.
    """
    mountings, count, _ = users.axes
    assert count is not None
    if mountings:
        axes = []

        def of_set(own: Ensemble) -> Link:
            found = gather(own, link_of)
            axes.append(found.axes)
            return found.link

        return UserLinks(users.map_mountings(of_set), axes[0], count, mountings)

    def common(path: tuple) -> bool:
        return jax.tree_util.keystr(path).endswith((".los", ".kernels"))

    def parts(one: Ensemble) -> tuple[dict, Link]:
        link = link_of(one.models)
        return {str(path): x for path, x in jax.tree.leaves_with_path(link) if common(path)}, link

    try:
        each = stacks.in_axes(users, users.shared_along("users"))
        shared, link = jax.vmap(parts, (each,), (None, 0))(users)
    except ValueError:  # vmap found that they differ
        return UserLinks(users.map_users(lambda one: link_of(one.models)), 0, count)
    axes = jax.tree.map_with_path(lambda path, _: None if common(path) else 0, link)
    link = jax.tree.map_with_path(lambda path, x: shared.get(str(path), x), link)
    return UserLinks(link, axes, count)


def _power(link: Link, v: Array) -> Array:
    """A link's form, summed over V's columns, in products that many users can share."""

    def mean_power(column: Array) -> Array:
        offset = None if link.offset is None else link.offset * column[-1].conj()
        return link.replace(offset=offset).los_power(column[:-1])

    power, v = jax.vmap(mean_power, 1)(v).sum(), v[:-1].conj()
    if is_white(link):
        return power
    assert link.profile is not None
    kernels, factors = link.profile.kernels, link.profile.factors
    kernels = kernels * (v @ v.conj().T).reshape(*[1] * (kernels.ndim - 2), len(v), len(v))
    spread = jnp.einsum("...tnm,tm->...tn", kernels, factors.conj())
    return power + (link.cascaded_scatter * jnp.einsum("...tn,tn->...", spread, factors).real).sum()


def mixture(links: UserLinks, weights: Array, dense: bool = False) -> Form:
    """Σ pᵤ times user u's form. A shared BS's side is multiplied in once, and not for each user."""
    link, count = links.link, len(weights)
    one = links.one()
    size, rows = one.los.shape[-1], count_rows(one)
    thin = not dense and stays_thin(count * rows, size + 1, is_white(one))
    if links.sets and not thin:

        def add(total: Array, own: tuple[Link, Array]) -> tuple[Array, None]:
            return total + mixture(links.of_set(own[0]), own[1], True).dense(), None

        zero = jnp.zeros((size + 1, size + 1), complex_dtype())
        return Form(None, lax.scan(add, zero, (link, weights.reshape(links.sets, -1)))[0])
    if thin or links.axes == 0 or link.outgoing is None:
        stacked = links.map(lambda link, p: scaled(link.rows(), jnp.sqrt(p)), weights)
        form = Form(stacked.reshape(-1, size + 1))
        if thin:
            return form
        matrix = form.dense()
    else:
        matrix = _shared_means(link, weights)
    if is_white(one):
        return Form(None, matrix)
    if links.axes == 0:
        each = links.map(lambda link, p: scaled(link.covariance(), p), weights)
        return Form(None, matrix + jnp.pad(each.sum(axis=0), (0, 1)))
    assert link.profile is not None
    gains = (link.cascaded_scatter.reshape(count, -1) * weights[:, None]).T
    factors = link.profile.factors.swapaxes(0, 1)
    kernels = link.profile.kernels.reshape(len(gains), *factors.shape[:1], size, size)
    for gain, own in zip(gains, kernels, strict=True):
        for factor, kernel in zip(factors, own, strict=True):
            matrix = matrix.at[:-1, :-1].add(kernel * _gram(factor, gain))
    return Form(None, matrix)


def _gram(rows: Array, weights: Array) -> Array:
    return scaled(rows, weights[:, None]).T @ rows.conj()


def _shared_means(link: Link, weights: Array) -> Array:
    """The mixture of the means, whose block in v is (Σᵤ pᵤ ggᴴ) ∘ (HHᴴ) for each BS."""
    assert link.outgoing is not None
    count, paths, size = link.outgoing.shape
    los = link.los.reshape(-1, *link.los.shape[-2:])
    gains = link.los_gain.reshape(count, -1) * weights[:, None]
    outgoing = link.outgoing.reshape(-1, size)

    def add(block: Array, bs: tuple[Array, Array]) -> tuple[Array, None]:
        users = _gram(outgoing, jnp.repeat(bs[1], paths))
        return block + users * (bs[0].T @ bs[0].conj()), None

    block = lax.scan(add, jnp.zeros((size, size), complex_dtype()), (los, gains.T))[0]
    if link.offset is None:
        return jnp.pad(block, (0, 1))
    offset = link.offset.reshape(count, *los.shape[:2])
    weighted = scaled(offset.conj(), gains[..., None])
    edge = (jnp.einsum("ukr,un->krn", weighted, link.outgoing[:, 0]) * los).sum(axis=(0, 1))
    corner = (weighted * offset).sum().reshape(1, 1)
    return jnp.block([[block, edge[:, None]], [edge.conj()[None], corner]])

"""The mean power of one BS's channel, as a quadratic form in the phases."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from irsjax.numerics.chunks import MEMORY
from irsjax.numerics.records import Record, static
from irsjax.numerics.safe import Tree, abs2, product, safe_sqrt, scaled

# Packing pays for so many users. With this many elements for each path it takes 4 times the memory.
_MANY_USERS, _MOST_PACKED = 32, 8


class Profile(Record):
    """A scatter covariance Σₜ (fₜ fₜᴴ) ∘ Kₜ. Many users share the kernels."""

    factors: Array  # (T, N): the user's side
    kernels: Array  # (..., T, N, N): the BS's side; or (..., T, N, 1), the diagonal, if white

    @property
    def white(self) -> bool:
        """Whether the elements scatter independently."""
        return self.kernels.shape[-1] == 1

    def _kernel_diagonals(self) -> Array:
        return (self.kernels[..., 0] if self.white else jnp.diagonal(self.kernels, 0, -2, -1)).real

    def diagonal(self) -> Array:
        """Each element's own variance, (..., N)."""
        return jnp.einsum("...tn,tn->...n", self._kernel_diagonals(), abs2(self.factors))

    def form(self, v: Array | None) -> Array:
        """vᴴCv. None stands for independent uniform phases, and gives the trace."""
        if v is None or self.white:
            # v goes with the BS's side, so that many users and many v make one matrix product.
            shared = self._kernel_diagonals()
            shared = shared if v is None else shared * jnp.broadcast_to(abs2(v), shared.shape)
            over_elements = (((0, 1), (shared.ndim - 2, shared.ndim - 1)), ((), ()))
            return lax.dot_general(abs2(self.factors), shared, over_elements, lax.Precision.HIGHEST)
        w = self.factors.conj() * v[None]
        spread = product("...tnm,tm->...tn", self.kernels, w)
        return jnp.maximum(product("...tn,tn->...", spread, w.conj()).real, 0)


class Link(Record):
    """A mean of any rank, and scatter around it. The interferers share one, with a leading axis.

    The mean has the power `los_gain`·‖`los` conj(v) + `offset`‖², summed over the serving BS's
    antennas but averaged over an interferer's. A BS of lower rank than another has rows of zeros.
    """

    los: Array  # (..., R, N): the mean cascade's factor on the IRS side; u in the rank-one model
    offset: Array | None  # (..., R): the direct link's mean in the same basis, if it has one
    los_gain: Array
    cascaded_scatter: Array  # σ², for the covariance C = σ²·profile of a column of G
    direct_scatter: Array  # variance of each entry of h
    # (Q, N), for every BS: each row of `los` is multiplied by each of these. Kept apart, they let
    # many users share `los`. With an offset, Q is 1.
    outgoing: Array | None = None
    profile: Profile | None = None  # None is the identity
    # Whether white scatter is that of |vₙ| = 1, whatever v is.
    fixed_norm: bool = static(default=False)
    # (N, N): the real plus the imaginary part of Σ ggᴴ over `outgoing`, in a link that is `packed`.
    gram: Array | None = None

    def replace(self, **changes: Any) -> Self:
        """A copy with these fields changed. Another `outgoing` leaves it unpacked."""
        return super().replace(**({"gram": None} if "outgoing" in changes else {}) | changes)

    def packed(self) -> Self:
        """The link of many users, with their many paths summed once, for a search of many steps.

        A power then takes N² products, and not 4·Q·R·N. It rounds more, so no figure comes from it.
        """
        if (g := self.outgoing) is None or self.offset is not None:
            return self
        *users, paths, size = g.shape
        if math.prod(users) < _MANY_USERS or not paths >= max(size / _MOST_PACKED, 2):
            return self
        first, second = (g.real, g.imag), (g.real - g.imag, g.real + g.imag)
        parts = (jnp.concatenate(pair, axis=-2) for pair in (first, second))
        return self.replace(gram=product("...qn,...qm->...nm", *parts))

    @property
    def white(self) -> bool:
        """Whether unit-modulus phases all see the same scatter."""
        return self.profile is None or self.profile.white

    @property
    def rank(self) -> int:
        """The number of each BS's amplitudes."""
        return self.los.shape[-2] * (1 if self.outgoing is None else self.outgoing.shape[-2])

    def amplitudes(self, v: Array) -> Array:
        """`los` conj(v) + `offset`, of shape (..., rank)."""
        if self.outgoing is not None and self.los.size > MEMORY:
            # Each v would need a copy of so large a BS's side, so it goes with the user's.
            sums = product("qn,...rn->...qr", self.outgoing * v.conj()[None], self.los)
        else:
            rows = self.los * jnp.broadcast_to(v.conj(), self.los.shape)
            sums = rows.sum(axis=-1) if self.outgoing is None else _pairs(self.outgoing, rows)
        reflected = sums.reshape(*self.los.shape[:-2], self.rank)
        return reflected if self.offset is None else reflected + self.offset

    def los_power(self, v: Array) -> Array:
        """The power of the mean effective channel."""
        if self.gram is not None and len(v) <= 4 * self.rank:
            rows = self.los * jnp.broadcast_to(v.conj(), self.los.shape)
            pairs = product("...rn,...rm->...nm", rows, rows.conj())
            power = product("nm,...nm->...", self.gram, pairs.real - pairs.imag)
            return self.los_gain * jnp.maximum(power, 0)
        return self.los_gain * abs2(self.amplitudes(v)).sum(axis=-1)

    def direct_power(self, antennas: int) -> Array:
        """E‖h‖², which is the `power` with no surface."""
        steady = 0 if self.offset is None else self.los_gain * abs2(self.offset).sum(axis=-1)
        return steady + antennas * self.direct_scatter

    def reflected(self, v: Array) -> ArrayLike:
        """n = vᴴCv/σ², which is ‖v‖² without a profile."""
        if self.profile is None:
            return float(len(v)) if self.fixed_norm else abs2(v).sum()
        return self.profile.form(None if self.fixed_norm and self.white else v)

    def scatter_power(self, v: Array) -> Array:
        """The variance of each entry of the effective channel."""
        return self.reflected(v) * self.cascaded_scatter + self.direct_scatter

    def power(self, v: Array, antennas: int) -> Array:
        """E‖e‖², over this many antennas."""
        return self.los_power(v) + antennas * self.scatter_power(v)

    def rows(self) -> Array:
        """Every BS's rows [los, offset] with the gain folded in: the power is ‖rows conj([v; 1])‖².

        Do not map this over many users, whom `outgoing` spares a copy of `los` each.
        """
        los, size = self.los, self.los.shape[-1]
        if self.outgoing is not None:
            pairs = jnp.einsum("...rn,qn->...qrn", los, self.outgoing)
            los = pairs.reshape(*los.shape[:-2], self.rank, size)
        offset = jnp.zeros(los.shape[:-1], los.dtype) if self.offset is None else self.offset
        rows = jnp.concatenate([los, offset[..., None]], axis=-1)
        return scaled(rows, safe_sqrt(self.los_gain)[..., None, None]).reshape(-1, size + 1)

    def covariance(self) -> Array:
        """C, summed over the BSs: its diagonal (N,) if it is white, else (N, N)."""
        size, gain = self.los.shape[-1], jnp.ravel(self.cascaded_scatter)
        if self.profile is None:
            return jnp.full(size, gain.sum())
        if self.white:
            return product("k,kn->n", gain, self.profile.diagonal().reshape(-1, size))
        factors, kernels = self.profile.factors, self.profile.kernels
        kernels = scaled(kernels.reshape(-1, *kernels.shape[-3:]), gain[:, None, None, None])
        return (factors[:, :, None] * factors.conj()[:, None] * kernels.sum(axis=0)).sum(axis=0)

    def is_heard(self) -> Array:
        """Whether any phases at all bring the user some power."""
        lit = (self.los != 0).any(axis=-2)
        lit = lit if self.outgoing is None else lit & (self.outgoing != 0).any(axis=0)
        mean = lit.any() if self.offset is None else lit.any() | (self.offset != 0).any()
        spread = 1.0 if self.profile is None else self.profile.form(None)
        return (mean & (self.los_gain > 0)) | (
            spread * self.cascaded_scatter + self.direct_scatter > 0
        )

    def times(self, los: ArrayLike, cascaded: ArrayLike, direct: ArrayLike) -> "Link":
        """The link with the power of its mean, and of each scatter, multiplied by these."""
        return self.replace(
            los_gain=self.los_gain * los,
            cascaded_scatter=self.cascaded_scatter * cascaded,
            direct_scatter=self.direct_scatter * direct,
        )


def with_links(tree: Tree, change: Callable[[Link], Link]) -> Tree:
    """A model, or a stack of them, with each of its links changed."""

    def is_link(part: object) -> bool:
        return isinstance(part, Link)

    return jax.tree.map(lambda x: change(x) if is_link(x) else x, tree, is_leaf=is_link)


def _pairs(outgoing: Array, rows: Array) -> Array:
    """Σₙ outgoing[q, n]·rows[..., r, n], of shape (..., Q, R).

    A real product is several times quicker, and in this order the users' side is never transposed.
    """
    own, parts = (jnp.stack([z.real, z.imag]) for z in (outgoing, rows))
    over_elements = (((2,), (parts.ndim - 1,)), ((), ()))
    sums = lax.dot_general(own, parts, over_elements, lax.Precision.HIGHEST)
    pairs = lax.complex(sums[0, :, 0] - sums[1, :, 1], sums[0, :, 1] + sums[1, :, 0])
    return jnp.moveaxis(pairs, 0, -2)

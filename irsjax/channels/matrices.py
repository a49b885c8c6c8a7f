"""Whole channel matrices, in true units: linear amplitudes that include path loss."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax.channels.csi import CsiError, estimator_noise, mmse_error
from irsjax.numerics import draws, limits
from irsjax.numerics.safe import precise, product, safe_sqrt, scaled


class Channel(NamedTuple):
    """A channel, its estimate or its error. The effective channel is vᴴ `cascaded` + `direct`."""

    cascaded: Any  # (N, M): G
    direct: Any  # (M,): the row hᴴ


class Links(NamedTuple):
    """The physical links from one BS to the user."""

    bs_irs: Array  # (N, M): H
    irs_user: Array  # (N,): the row hᵣᴴ
    direct: Array  # (M,): the row hᴴ

    def cascade(self) -> Channel:
        """G = diag(hᵣᴴ) H, with the direct link."""
        return Channel(self.irs_user[..., None] * self.bs_irs, self.direct)

    def effective(self, v: Array) -> Array:
        """Each user's row vᴴG + hᴴ, (M,) or (U, M). v is (N,), or (U, N) for one each."""
        reflected = self.irs_user * jnp.broadcast_to(jnp.conj(v), self.irs_user.shape)
        return product("...n,nm->...m", reflected, self.bs_irs) + self.direct


@precise
def effective(channel: Channel, v: Any) -> Array:
    """The row e = vᴴG + hᴴ. The channel may have leading axes."""
    # A batch of row-times-matrix products reads G in place, where an einsum would transpose it.
    rows = v.__array_namespace__().broadcast_to(v.conj(), (*channel.cascaded.shape[:-2], 1, len(v)))
    return (rows @ channel.cascaded)[..., 0, :] + channel.direct


def check_matrix_size(num_elements: int, num_antennas: int, count: int = 1) -> None:
    """Refuse to draw `count` whole matrices at once if they would not fit in memory."""
    if count * num_elements * num_antennas > limits.MAX_MATRIX_ENTRIES:
        raise ValueError(
            f"{count} whole {num_elements}x{num_antennas} matrices (irs_shape by bs_shape) pass "
            f"the limit of {limits.MAX_MATRIX_ENTRIES:,} entries; evaluate needs no matrices"
        )


def white_noise(
    key: Array, stream: int, shape: tuple[int, ...], variances: tuple[Array, Array], scale: Array
) -> Channel:
    """Independent Gaussian entries, for a cascade of this shape and its direct link.

    The `variances` are in a model's units, whose amplitudes are `scale` times the true ones.
    """
    cascaded, direct = (safe_sqrt(variance) / scale for variance in variances)
    white = draws.complex_normal(key, stream, (*shape[:-2], shape[-2] + 1, shape[-1]))
    return Channel(scaled(white[..., :-1, :], cascaded), scaled(white[..., -1, :], direct))


def mmse_estimate(
    key: Array, true: Channel, mean: Channel, csi: CsiError, scale: Array
) -> tuple[Channel, Channel]:
    """The linear MMSE estimate of each entry, and its error. `true` may have leading axes."""
    noise = white_noise(key, 1, true.cascaded.shape, estimator_noise(csi), scale)
    return estimate_under(noise, true, mean, csi)


def estimate_under(
    noise: Channel, true: Channel, mean: Channel, csi: CsiError
) -> tuple[Channel, Channel]:
    """`mmse_estimate` for a given draw of the estimator's noise."""
    centres = map(jnp.broadcast_to, mean, (part.shape for part in true))
    error = Channel(*map(mmse_error, true, centres, (csi.cascaded_share, csi.direct_share), noise))
    return Channel(true.cascaded - error.cascaded, true.direct - error.direct), error


def cascade_shape(model: Any) -> tuple[int, ...]:
    """The shape of one slot's G."""
    return (*model.user_shape, model.num_elements, model.num_antennas)


def as_estimate(estimate: Any, shape: tuple[int, ...]) -> Channel:
    """A user's pair of arrays as a Channel whose cascades have this shape."""
    got = type(estimate).__name__
    if isinstance(estimate, tuple | list) and len(estimate) == 2:
        cascaded, direct = [x if hasattr(x, "shape") else np.asarray(x) for x in estimate]
        sizes = cascaded.shape
        if sizes[-len(shape) :] == shape and direct.shape == sizes[:-2] + shape[-1:]:
            return Channel(cascaded, direct)
        got = f"{sizes} and {direct.shape}"
    whole, row = (", ".join(map(str, sizes)) for sizes in (shape, shape[:-2] + shape[-1:]))
    raise ValueError(
        f"estimate must be (cascaded, direct) of shapes (..., {whole}) and (..., {row}), got {got}"
    )

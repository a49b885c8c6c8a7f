"""Surfaces of every size as models of one shape, so that they share their compiled programs.

All of this works on NumPy copies of a scenario's model, and compiles nothing.
"""

import math

import numpy as np

from irsjax.channels.gaussian import ChannelModel
from irsjax.channels.link import Link


def corner(model: ChannelModel, side: int) -> ChannelModel:
    """The model of the surface's first `side` rows and columns.

    Steering vectors start at that corner, so only GP1's radius ε₁ has to be found again.
    """
    from scipy.special import gammainccinv

    def cut(link: Link) -> Link:
        leading = link.los.shape[:-1]
        grid = link.los.reshape(*leading, *model.irs_shape)
        return link.replace(los=grid[..., :side, :side].reshape(*leading, side * side))

    csi = model.csi
    quantile = gammainccinv(model.num_antennas * side * side, float(csi.outage))
    return model.replace(
        serving=cut(model.serving),
        interferers=cut(model.interferers),
        csi=csi.replace(cascaded_radius=np.sqrt(csi.cascaded * float(quantile))),
        irs_shape=(side, side),
    )


def padded(model: ChannelModel, shape: tuple[int, int]) -> ChannelModel:
    """An equivalent model of a larger shape, whose first N elements are the real ones.

    The rest have no line of sight, so their phases change nothing. The scatter and the error are
    spread over all elements, which keeps n·variance and ε₁√n for unit-modulus v and for v = 0.
    """
    extra = math.prod(shape) - model.num_elements
    share = model.num_elements / math.prod(shape)

    def pad(link: Link) -> Link:
        widths = [(0, 0)] * (link.los.ndim - 1) + [(0, extra)]
        return link.replace(
            los=np.pad(link.los, widths), cascaded_scatter=link.cascaded_scatter * share
        )

    csi = model.csi
    return model.replace(
        serving=pad(model.serving),
        interferers=pad(model.interferers),
        csi=csi.replace(
            cascaded=csi.cascaded * share, cascaded_radius=csi.cascaded_radius * math.sqrt(share)
        ),
        irs_shape=shape,
    )

"""Surfaces of every size as models of one shape, so that they share their compiled programs.

This works on NumPy copies of a scenario's model, and compiles nothing.
"""

import math

import numpy as np

from irsjax.channels.gaussian import ChannelModel
from irsjax.channels.link import Link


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

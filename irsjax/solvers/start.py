"""Where the solvers start."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from irsjax.channels.protocol import Model
from irsjax.numerics import draws
from irsjax.numerics.safe import abs2, phasor, ratio, safe_sqrt, scaled, unit

_MOST_SAMPLES = 1024


def aligned(model: Model) -> Array:
    """The phases that maximise the mean signal power and ignore interference.

    For a rank-one line of sight that is v = u₀. Otherwise it is a local maximum, reached by
    projected power iteration from the strongest row.
    """
    link = model.thinned(_MOST_SAMPLES).signal
    if len(link.los) == 1 and link.offset is None and link.outgoing is None:
        return unit(link.los[0])
    rows = link.rows()[:, :-1]
    rows = scaled(rows, ratio(1.0, safe_sqrt(abs2(rows).max())))

    def ascend(_: int, v: Array) -> Array:
        amplitudes = link.amplitudes(v)
        amplitudes = scaled(amplitudes, ratio(1.0, safe_sqrt(abs2(amplitudes).max())))
        v = unit(amplitudes.conj() @ rows, v)
        if link.offset is None:
            return v
        # Power iteration is slow to turn all phases together; the best turn has a closed form.
        overlap = link.offset.conj() @ (rows @ v.conj())
        return v * unit(scaled(overlap, ratio(1.0, jnp.abs(overlap))))

    return lax.fori_loop(0, 40, ascend, unit(rows[abs2(rows).sum(axis=1).argmax()]))


def perturbed(key: Array, v: Array, spread_rad: ArrayLike) -> Array:
    """v with normal noise on each phase. Alignment itself can be a saddle point."""
    return v * phasor(draws.real_normal(key, 2**31, v.shape) * (spread_rad * 2**0.5))

"""Where the solvers start."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from irsjax.channels.gaussian import Link
from irsjax.channels.sampled import Model, SampleModel
from irsjax.numerics import draws
from irsjax.numerics.safe import abs2, phasor, ratio, safe_sqrt, scaled, unit

_MOST_SAMPLES = 1024


def signal_link(model: Model) -> Link:
    """A Link whose `los_power` is the part of the mean signal power that the phases steer."""
    if not isinstance(model, SampleModel):
        return model.serving
    cascaded, direct = (scaled(part, model.amplitude_scale) for part in model.samples)
    rows, zero = cascaded.swapaxes(1, 2).reshape(-1, model.num_elements), jnp.zeros(())
    return Link(rows, direct.ravel(), zero + 1 / model.num_samples, zero, zero)


def aligned(model: Model) -> Array:
    """The phases that maximise the mean signal power and ignore interference.

    For a rank-one line of sight that is v = u₀. Otherwise it is a local maximum, reached by
    projected power iteration from the strongest row.
    """
    link = signal_link(model.thinned(_MOST_SAMPLES) if isinstance(model, SampleModel) else model)
    if len(link.los) == 1 and link.offset is None:
        return unit(link.los[0])
    rows = scaled(link.los, ratio(1.0, safe_sqrt(abs2(link.los).max())))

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

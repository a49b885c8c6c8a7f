"""What the phases are chosen to maximise: exactly, and as a mini-batch estimate."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from irsjax import terms
from irsjax.channels import matrices
from irsjax.channels.gaussian import ChannelModel
from irsjax.channels.sampled import Model, SampleModel, estimate_samples
from irsjax.numerics import draws
from irsjax.numerics.checks import check_choice
from irsjax.numerics.quadrature import mean_capacity, power_nodes
from irsjax.numerics.safe import abs2, ratio, real_dtype, safe_sqrt, scaled
from irsjax.terms import Statistics, Uncertainty

Objective = str | Callable[[Any, Array], Array]

# The paper's objectives, P₀E[g₀]/I, are named after their rule. The rest are true mean rates.
RULE_OF: Mapping[str, str] = {
    **{rule: rule for rule in terms.RULES},
    "ergodic_rate": "er",
    **{f"goodput_{rule}": rule for rule in terms.GOODPUT_RULES},
}
OBJECTIVES = tuple(RULE_OF)

# Figures on samples draw their estimation noise from this key, so that they repeat.
FIXED_KEY: Any = np.array([0, 0x1B5], np.uint32)


def check_objective(objective: Objective) -> Objective:
    """A built-in objective's name, or a function of (model, v)."""
    return objective if callable(objective) else check_choice("objective", objective, OBJECTIVES)


def slot_value(name: str, x: Array, interference: Array, u: Uncertainty) -> Array:
    """γ(x) = P₀g₀/I, or for a goodput ρ log₂(1 + γ): what one slot adds to the objective."""
    power = terms.RULES[RULE_OF[name]](x, u).power
    if name in terms.RULES:
        return ratio(power, interference)
    return (1 - u.outage) * terms.rate(power, interference)


def _slot_mean(name: str, x: Array, interference: Array, u: Uncertainty) -> Array:
    """The mean of `slot_value`. Where that is linear in g₀, it takes only one division."""
    if name in terms.RULES:
        return ratio(terms.RULES[name](x, u).power.mean(), interference)
    return slot_value(name, x, interference, u).mean()


def expected_value(name: str, stats: Statistics, num_antennas: int) -> Array:
    """A built-in objective under the Gaussian model (Problems 3, 7 and 10, or a true rate)."""
    los, scatter, interference, u = stats
    if name == "er":
        return slot_value(name, los + num_antennas * scatter, interference, u)
    if name == "ergodic_rate":
        los, scatter, error = (ratio(power, interference) for power in (los, scatter, u.error))
        return mean_capacity(los, scatter, error, num_antennas)
    x, weights = power_nodes(los, scatter, num_antennas, terms.threshold(RULE_OF[name], u))
    return weights @ slot_value(name, x, interference, u)


def beamformed(estimate: Array, error: Array) -> tuple[Array, Array]:
    """For w = êᴴ/‖ê‖: the estimated power x = |êw|², and by how much |ew|² exceeds it.

    The excess is formed from the error, so that it survives rounding however small that is.
    """
    x = abs2(estimate).sum(axis=-1)
    root = safe_sqrt(x)
    along = scaled((error * estimate.conj()).sum(axis=-1), ratio(1.0, root))
    along = jnp.where(x > 0, along, error[..., 0])
    return x, 2 * root * along.real + abs2(along)


def _sample_mean(name: str, key: Array, model: SampleModel, v: Array, n: ArrayLike) -> Array:
    x, excess = beamformed(*estimate_samples(key, model, v, n))
    interference = terms.interference(model.interferers, v, n)
    if name == "ergodic_rate":
        return terms.rate(x + excess, interference).mean()
    return _slot_mean(name, x, interference, terms.uncertainty(model.csi, n))


def value(objective: Objective, model: Model, v: Array, n: ArrayLike | None = None) -> Array:
    """The objective at v: by quadrature on a model, as a mean on samples. n defaults to ‖v‖²."""
    if callable(objective):
        result = jnp.asarray(objective(model, v))
        if result.shape != () or jnp.iscomplexobj(result):
            raise ValueError(
                f"objective must return one real number, got {result.dtype} of shape {result.shape}"
            )
        return result.astype(real_dtype())
    n = terms.reflected_power(v) if n is None else n
    if isinstance(model, SampleModel):
        return _sample_mean(objective, jnp.asarray(FIXED_KEY), model, v, n)
    return expected_value(objective, terms.statistics(model, v, n), model.num_antennas)


class Estimator(NamedTuple):
    """An unbiased estimate of the objective for unit-modulus v, with n held at N."""

    draws: Any  # one entry for each iteration, along the leading axis
    value: Callable[[Array, Any], Array]  # of v and one iteration's entry


# Scalar draws up to this count are made before the loop, where they vectorise best.
_MOST_DRAWN_AHEAD = 2**18


def estimator(
    key: Array,
    objective: Objective,
    model: Model,
    iterations: int,
    batch_size: int | None,
    sampler: str = "scalar",
) -> Estimator:
    """Mini-batches of `batch_size` slots; None means the exact objective at every iteration."""
    n, antennas = float(model.num_elements), model.num_antennas
    if batch_size is None or (callable(objective) and isinstance(model, ChannelModel)):
        return Estimator(None, lambda v, _: value(objective, model, v, n))

    def keys() -> Array:
        return draws.subkey(key, jnp.arange(iterations))

    if isinstance(model, SampleModel):
        return Estimator(keys(), lambda v, k: _resampled(k, objective, model, v, batch_size))
    assert isinstance(objective, str)

    statistics = terms.statistics_of_phases(model)

    def mean_value(stats: Statistics, x: Array) -> Array:
        if objective == "ergodic_rate":
            known = stats._replace(scatter=jnp.zeros_like(stats.scatter))
            each = jax.vmap(lambda power: expected_value(objective, known._replace(los=power), 1))
            return each(x.ravel()).mean()
        return _slot_mean(objective, x, stats.interference, stats.uncertainty)

    def from_scalars(v: Array, scalars: tuple[Array, Array]) -> Array:
        stats, (z, gamma) = statistics(v), matrices.mirrored(*scalars, batch_size)
        return mean_value(stats, matrices.scalar_power(stats.los, stats.scatter, z, gamma))

    def from_matrices(v: Array, key: Array) -> Array:
        slot_keys = draws.subkey(key, jnp.arange(batch_size))
        estimates = jax.vmap(matrices.draw_estimate, (0, None))(slot_keys, model)
        x = abs2(scaled(matrices.effective(estimates, v), model.amplitude_scale)).sum(axis=-1)
        return mean_value(statistics(v), x)

    if sampler == "matrix":
        matrices.check_matrix_size(model.num_elements, antennas, batch_size)
        return Estimator(keys(), from_matrices)
    if iterations * batch_size <= _MOST_DRAWN_AHEAD:
        return Estimator(matrices.draw_scalars(key, iterations, batch_size, antennas), from_scalars)
    return Estimator(
        keys(), lambda v, k: from_scalars(v, matrices.draw_scalars(k, 1, batch_size, antennas))
    )


def _resampled(key: Array, objective: Objective, model: SampleModel, v: Array, size: int) -> Array:
    """The objective on `size` samples picked at random, or on all where there are no more."""
    if size < model.num_samples:
        model = model.take(draws.integers(key, 1, (size,), model.num_samples))
    if callable(objective):
        return value(objective, model, v)
    return _sample_mean(objective, key, model, v, float(model.num_elements))

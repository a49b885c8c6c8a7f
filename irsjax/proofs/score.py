"""An objective as a function of the two quadratic forms that the phases change.

S is the form of the estimated signal, and L that of the interferers. Each holds the mean's power,
and the scatter's too where that is not white. White scatter and the error depend on the moduli
|vₙ| alone, and take their most favourable values.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from irsjax import terms
from irsjax.channels.link import Link
from irsjax.channels.model import FIXED_KEY, Draw, Model
from irsjax.numerics.quadrature import power_nodes
from irsjax.numerics.safe import abs2, complex_dtype, ratio, safe_sqrt
from irsjax.objectives import means
from irsjax.surface.elements import Moduli


class Score(NamedTuple):
    """No v has an objective above `value`(S, I), where I = `floor` + L.

    For `er`, that is (S + `constant`)/I. With ideal elements it is the objective itself.
    """

    signal: Link
    constant: Array
    floor: Array
    value: Callable[[Array, Array], Array]


def score(model: Model, objective: str, moduli: Moduli) -> Score:
    """One user's objective. It rises with S and falls with I."""
    signal, antennas, ideal = model.estimated, model.num_antennas, not moduli.lossy

    def uniform(link: Link, modulus: float) -> Array:
        return jnp.full(model.num_elements, modulus * link.white, complex_dtype())

    def spread(modulus: float) -> tuple[Array, terms.Uncertainty]:
        at = uniform(signal, modulus)
        return signal.scatter_power(at), terms.uncertainty(model.csi, model.reflected(at))

    floor = 1 + model.interferers.scatter_power(uniform(model.interferers, moduli.least)).sum()
    scatter, error = spread(moduli.most)
    constant = antennas * scatter + error.error
    if not signal.white:
        cascaded = antennas * signal.cascaded_scatter + model.csi.cascaded
        signal = signal.replace(cascaded_scatter=cascaded)
    if moduli.lossy and model.num_samples:
        signal, constant = _with_noise(model, signal, constant, moduli.least)

    def value(los: Array, interference: Array) -> Array:
        if objective == "er":
            return (los + constant) / interference
        stats = terms.Statistics(los, scatter, interference, error)
        # The ergodic rate rises with both the scatter and the error.
        if ideal or objective == "ergodic_rate":
            return means.expected_value(objective, stats, antennas)
        return _lossy_value(objective, stats, *spread(moduli.least), antennas)

    return Score(signal, constant, floor, value)


def _with_noise(model: Model, signal: Link, constant: Array, least: float) -> tuple[Link, Array]:
    """Cover the change δ in the samples' estimator noise: (√S + δ)² ≤ (1 + t)(S + δ²/t)."""
    v, draw = jnp.full(model.num_elements, least, complex_dtype()), Draw(jnp.asarray(FIXED_KEY))
    change = model.sampler(v)(draw)[1] - model.with_fixed_norm().sampler(v)(draw)[1]
    shift = safe_sqrt(abs2(change).sum(axis=-1).mean())
    typical = safe_sqrt(abs2(signal.rows()).sum()) + shift
    return signal.times(1 + ratio(shift, typical), 1.0, 1.0), constant + shift * (shift + typical)


def _lossy_value(
    objective: str, most: terms.Statistics, scatter: Array, least: terms.Uncertainty, antennas: int
) -> Array:
    """A bound for any scatter and error between these least ones and the most.

    Each g₀ is greatest at one end of the error's range, and is convex in ê, so that its mean
    rises with the scatter. A mean rate need not. It is bounded by Jensen's inequality, and by
    scaling the mean up as much as the scatter.
    """
    rule = means.RULE_OF[objective]
    growth = jnp.ones(1) if rule == objective else jnp.stack([1, ratio(most.scatter, scatter)])
    x, weights = jax.vmap(power_nodes, (0, None, None, None))(
        most.los * jnp.clip(growth, 1, 1e6), most.scatter, antennas, terms.threshold(rule, least)
    )
    ends = jax.tree.map(lambda *pair: jnp.stack(pair), least, most.uncertainty)
    power = jax.vmap(lambda u: terms.RULES[rule](x.ravel(), u).power)(ends).max(axis=0)
    power = power.reshape(x.shape)
    mean = (weights[0] * power[0]).sum()
    if rule == objective:
        return mean / most.interference
    scaled = (weights[1] * terms.rate(power[1], most.interference)).sum()
    scaled = jnp.where(most.scatter <= 1e6 * scatter, scaled, jnp.inf)
    return (1 - least.outage) * jnp.minimum(terms.rate(mean, most.interference), scaled)

"""Ways to choose the phases: the proposed design, the paper's four baselines, and two floors.

A scheme is a function `scheme(key, model, objective, solver)` that returns v. All are scored
with the true interference, and beamform on the estimate.
"""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import Array

from irsjax.channels.gaussian import ChannelModel
from irsjax.channels.matrices import check_gaussian
from irsjax.numerics import draws
from irsjax.numerics.safe import complex_dtype, phasor
from irsjax.objectives.means import RULE_OF, Objective
from irsjax.solvers import certified
from irsjax.solvers.design import Solver, aligned_phases, design_phases

Scheme = Callable[[Array, ChannelModel, Objective, str | Solver], Array]


def proposed(key: Array, model: ChannelModel, objective: Objective, solver: str | Solver) -> Array:
    """The solver on the objective."""
    return design_phases(key, model, objective, solver, certify=False).v


def nonrobust_no_interference(
    key: Array, model: ChannelModel, objective: Objective, solver: str | Solver
) -> Array:
    """Phases aligned to the serving line of sight: v = u₀."""
    return aligned_phases(model)


def nonrobust_interference(
    key: Array, model: ChannelModel, objective: Objective, solver: str | Solver
) -> Array:
    """The best mean SINR if the CSI were perfect and BS 1 the only interferer."""
    check_gaussian(model)
    first = jnp.arange(len(model.interferers.los)) == 0
    return _best_sinr(key, _with_interferers(model, first))


def robust_no_interference(
    key: Array, model: ChannelModel, objective: Objective, solver: str | Solver
) -> Array:
    """The proposed design with every Pₖ = 0.

    With a rank-one line of sight, every built-in objective is then highest at v = u₀ exactly.
    """
    if certified.obstacle(model, objective) is None:
        return aligned_phases(model)
    return proposed(key, _with_interferers(model, jnp.zeros(())), objective, solver)


def robust_interference(
    key: Array, model: ChannelModel, objective: Objective, solver: str | Solver
) -> Array:
    """The best SINR of the lines of sight alone: P₀‖vᴴḠ₀‖²/(σ² + Σₖ Pₖ‖vᴴḠₖ‖²).

    As printed, ‖vᴴḠₖ‖² lacks the 1/Mₖ of gₖ. Every BS is taken to have the serving one's M.
    """
    check_gaussian(model)
    serving, interferers = (
        link.replace(
            cascaded_scatter=jnp.zeros_like(link.cascaded_scatter),
            direct_scatter=jnp.zeros_like(link.direct_scatter),
        )
        for link in (model.serving, model.interferers)
    )
    lines_of_sight = model.replace(
        serving=serving,
        interferers=interferers.replace(los_gain=model.num_antennas * interferers.los_gain),
    )
    return _best_sinr(key, lines_of_sight)


def random(key: Array, model: ChannelModel, objective: Objective, solver: str | Solver) -> Array:
    """One draw of independent, uniform phases."""
    return phasor(2 * jnp.pi * draws.uniform(draws.key_words(key), 0, (model.num_elements,)))


def no_irs(key: Array, model: ChannelModel, objective: Objective, solver: str | Solver) -> Array:
    """No surface at all: v = 0."""
    return jnp.zeros(model.num_elements, complex_dtype())


SCHEMES: Mapping[str, Scheme] = {
    scheme.__name__: scheme
    for scheme in (
        proposed,
        nonrobust_no_interference,
        nonrobust_interference,
        robust_no_interference,
        robust_interference,
        random,
        no_irs,
    )
}


def default_rule(scheme: str, objective: Objective) -> str:
    """The rate rule behind a scheme's goodput in the paper: the objective's own, or else GP1."""
    own = None if callable(objective) else RULE_OF[objective]
    return own if scheme == "proposed" and own is not None and own != "er" else "gp1"


def _with_interferers(model: ChannelModel, share: Array) -> ChannelModel:
    """The model with each interferer's power multiplied by `share`."""
    link = model.interferers
    powers = ("los_gain", "cascaded_scatter", "direct_scatter")
    return model.replace(interferers=link.replace(**{p: getattr(link, p) * share for p in powers}))


def _best_sinr(key: Array, model: ChannelModel) -> Array:
    """The phases with the best mean SINR under perfect CSI."""
    perfect = jax.tree.map(jnp.zeros_like, model.csi).replace(outage=model.csi.outage)
    solver = "optax" if certified.obstacle(model, "er") else "certified"
    return proposed(key, model.replace(csi=perfect), "er", solver)

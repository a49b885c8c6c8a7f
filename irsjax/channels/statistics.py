"""A model's means and covariances as plain arrays, for a user's own scheme."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax.channels.ensemble import AnyModel, Ensemble
from irsjax.channels.link import Link
from irsjax.channels.matrices import Channel, check_matrix_size
from irsjax.channels.model import Model
from irsjax.channels.source import Source, as_ensemble
from irsjax.numerics.checks import is_traced
from irsjax.numerics.programs import program
from irsjax.numerics.safe import Tree, in_precision, product, scaled


class Covariances(NamedTuple):
    """Matrices Q, (N + 1, N + 1), that give a mean power over the noise as xᴴQx for x = [v; 1]."""

    signal: Array  # P₀E‖vᴴG + hᴴ‖²/σ²
    scatter: Array | None  # the same without the mean channel's part, where the model has one
    interference: Array  # Σₖ Pₖgₖ(v)/σ²


def mean_channel(model: AnyModel | Source) -> Channel:
    """The serving link's mean, in true units: `cascaded` (N, M) and `direct` (M,).

    Several users give both a leading axis. Outside `jax.jit` they are NumPy arrays.
    """
    model = as_ensemble(model)
    check_matrix_size(model.num_elements, model.num_antennas, *model.user_shape)
    if (found := _means(model)) is None:
        raise ValueError("this model has no one mean channel; use covariances(model).signal")
    return _plain(found)


def covariances(model: AnyModel | Source) -> Covariances:
    """The quadratic forms of the mean signal and interference, summed over the BS's antennas.

    Several users give each a leading axis. Outside `jax.jit` they are NumPy arrays.
    """
    model = as_ensemble(model)
    check_matrix_size(model.num_elements, model.num_elements, *model.user_shape)
    return _plain(_covariances(model))


@program()
def _means(model: Ensemble) -> Channel | None:
    return _of_each(model, lambda one: one.mean_channel())


@program()
def _covariances(model: Ensemble) -> Covariances:
    def one(model: Model) -> Covariances:
        signal, scatter = _form(model.signal, model.num_antennas), None
        if (mean := model.mean_channel()) is not None:
            scatter = signal - _gram(scaled(jnp.vstack(mean).T, model.amplitude_scale))
        return Covariances(signal, scatter, _form(model.interferers, 1))

    return _of_each(model, one)


def _of_each(users: Ensemble, function: Callable[[Model], Tree]) -> Tree:
    """With an axis of sub-bands only where there is a band."""
    found = in_precision(users).map(lambda model, _: function(model))
    return (
        found
        if users.axes.subbands
        else jax.tree.map(lambda x: x.squeeze(len(users.user_shape)), found)
    )


def _gram(rows: Array) -> Array:
    return product("rn,rk->nk", rows, rows.conj())


def _form(link: Link, antennas: int) -> Array:
    spread = link.covariance()
    spread = jnp.pad(jnp.diag(spread) if link.white else spread, (0, 1))
    return _gram(link.rows()) + antennas * spread.at[-1, -1].set(jnp.sum(link.direct_scatter))


def _plain(found: Tree) -> Tree:
    return found if is_traced(found) else jax.tree.map(np.array, found)

"""The estimates of a scheme that sets its phases in every slot, and the pilots that it spends."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax import terms
from irsjax.channels.csi import Overhead
from irsjax.channels.ensemble import Ensemble
from irsjax.channels.matrices import Channel
from irsjax.channels.model import FIXED_KEY, Draw, Model
from irsjax.channels.pilots import EachRow, Prior, best_pilots
from irsjax.numerics.chunks import at_once
from irsjax.numerics.safe import ratio, scaled
from irsjax.numerics.types import Scalar
from irsjax.objectives.together import sum_rate
from irsjax.solvers.per_slot import aligned_starts, slots_for

# Each number of pilots is tried on this share of the scheme's slots. All meet the same ones.
_TRIAL_SHARE, _FEWEST_TRIAL_SLOTS = 1 / 32, 2


def drawn(users: Ensemble, draw: Draw) -> tuple[Channel, Channel, Channel]:
    """Some slots' estimates, errors and `expected` channels, in the model's units.

    The users are all in each slot, and their axis comes before the antennas'.
    """

    def one(user: Ensemble, number: Array) -> tuple[Channel, ...]:
        model = user.models
        estimate, error = model.draw_many(draw._replace(user=number))
        parts = (estimate, error, model.expected(estimate))
        return jax.tree.map(lambda part: scaled(part, model.amplitude_scale), parts)

    found = users.map_users(one, np.arange(users.user_shape[0], dtype=np.uint32))
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2), found)


def counted_sinrs(
    model: Model, rules: Iterable[str], v: Array, rows: Array, expected: Array
) -> dict[str, Array]:
    """Each rule's P₀g₀/I in one slot, from its one user's estimated and expected rows, (1, M)."""
    beam, interference = terms.matched(rows), terms.interference(model.interferers, v)
    # The beam is the estimate's, and the rules count on what is expected along it.
    rows = rows + ((expected - rows) * beam).sum() * beam.conj()
    return {x: ratio(terms.slot_rule(model, v, x)(rows).power[0], interference) for x in rules}


def sounded(users: Ensemble, slots: int) -> Ensemble:
    """Users who share their slots, with every row estimated from pilots, if they have any.

    Their best number is found with the aligned phases of each slot, which cost no search.
    """
    if (training := users.first().training) is None:
        return users
    priors = users.map_users(lambda user: Prior.of(*user.models.row_moments()))
    count, rows = users.user_shape[0], priors.present[:, :-1].sum(axis=1).max() + 1

    def with_pilots(spent: Overhead) -> Ensemble:
        def one(model: Model, prior: Prior) -> Model:
            return EachRow.of(model, training, prior, spent).with_csi()

        models = users.map_users(lambda user, prior: one(user.models, prior), priors)
        return users.replace(models=models, shared=())

    def rate(pilots: Scalar) -> Scalar:
        trial, key = with_pilots(Overhead(pilots, pilots)), jnp.asarray(FIXED_KEY)
        most = max(int(slots * _TRIAL_SHARE), _FEWEST_TRIAL_SLOTS)
        size = at_once(count * users.models.slot_entries * 4, most)
        estimate, error, expected = drawn(trial, Draw(key, size))
        known = slots_for(count)(trial, estimate)
        starts = aligned_starts(key, known)
        v, beamformers, _ = known.best(known.choice(starts.reshape(-1, starts.shape[-1])))
        if training.rule == "er":
            return sum_rate(known.rates(error, v, beamformers), known.weights).mean()
        rows = known.rows(v), known.replace(channel=expected).rows(v)
        sinrs = jax.vmap(lambda *x: counted_sinrs(trial.first(), [training.rule], *x))(v, *rows)
        return jnp.log1p(sinrs[training.rule]).mean()

    return with_pilots(best_pilots(rate, training, rows, count))

"""The objective of single slots, each with phases of its own.

One user's is that slot's (‖ê‖² + d)/I, and several users' their weighted sum rate. The BS knows the
interferers only by their statistics, as it does for slow phases.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax import terms
from irsjax.channels.ensemble import Ensemble
from irsjax.channels.matrices import Channel
from irsjax.channels.model import Model
from irsjax.numerics.records import Record
from irsjax.numerics.safe import abs2, product, safe_sqrt, scaled, tiny
from irsjax.objectives import means
from irsjax.objectives.together import sum_rate
from irsjax.objectives.wmmse import ITERATIONS, user_rates, wmmse
from irsjax.solvers.coordinates import Power

_WARM_ITERATIONS = 2  # of WMMSE, which follow the phases through one small step


class Candidate(NamedTuple):
    """Phases and what goes with them, along a leading axis."""

    v: Array
    beamformers: Array | None  # (..., U, M); None stands for the matched one
    score: Array  # the logarithm of the objective


class Slots(Record):
    """One user's estimated channels in the model's units. Phases are (S·K, N): K for each slot."""

    users: Ensemble
    channel: Channel  # (S, N, U, M) and (S, U, M)

    # K, of which the slow phases are one; the most steps from each; and the ascents in a row.
    # Steps are cheap here, and a narrow interference null takes many.
    starts: ClassVar[int] = 3
    steps: ClassVar[int] = 200
    rounds: ClassVar[int] = 1

    @property
    def weights(self) -> Array:
        return self.users.probabilities()

    def rows(self, v: Array) -> Array:
        """The effective channels, (S·K, U, M)."""
        cascaded, direct = self.channel
        rows = product("skn,snum->skum", v.conj().reshape(len(direct), -1, v.shape[-1]), cascaded)
        return (rows + direct[:, None]).reshape(-1, *direct.shape[1:])

    def noise(self, v: Array) -> tuple[Array, Array]:
        """I and d, each (S·K, U)."""

        def one(model: Model, v: Array) -> tuple[Array, Array]:
            return terms.interference(model.interferers, v), terms.uncertainty_of(model, v).error

        return jax.vmap(lambda v: self.users.map_users(lambda user: one(user.models, v)))(v)

    def choice(self, v: Array, initial: Array | None = None) -> Candidate:
        """These phases with their beamformers, found afresh or from those of phases nearby."""
        interference, error = self.noise(v)
        power = abs2(self.rows(v)).sum(axis=-1) + error + tiny()
        return Candidate(v, None, jnp.log(power / interference + tiny())[:, 0])

    def rates(self, error: Channel, v: Array, beamformers: Array | None) -> Array:
        """What the true channels carry, (S·K, U)."""
        x, excess = means.beamformed(self.rows(v), self.replace(channel=error).rows(v))
        return terms.rate(jnp.maximum(x + excess, 0), self.noise(v)[0])

    def targets(self) -> Channel:
        """For each start the channel to align to, (S, K, N, M) and (S, K, M). K may be 1."""
        return Channel(self.channel.cascaded.swapaxes(1, 2), self.channel.direct)

    def powers(
        self, rows: Array, beamformers: Array | None, error: Power, interference: Power
    ) -> tuple[Power, Power]:
        """Two powers whose ratio each user wants high, for one slot's [Ĝ; ĥᴴ], (N + 1, U, M)."""
        return Power.of(rows.swapaxes(1, 2), error.scatter, error.floor), interference


class SharedSlots(Slots):
    """Those of several users at once, whose beamformers come from WMMSE."""

    # Steps are dear, and the local maxima many. A second ascent may take back a dropped user.
    starts, steps, rounds = 5, 50, 2

    def choice(self, v: Array, initial: Array | None = None) -> Candidate:
        noise, error = self.noise(v)
        rows, errors = scaled(self.rows(v), lax.rsqrt(noise)[..., None]), error / noise
        weights, steps = self.weights, ITERATIONS if initial is None else _WARM_ITERATIONS
        w = wmmse(rows, weights, steps, initial, errors)
        total = sum_rate(user_rates(rows, w, errors), weights / weights.max())
        return Candidate(v, w, jnp.log(total + tiny()))

    def rates(self, error: Channel, v: Array, beamformers: Array | None) -> Array:
        assert beamformers is not None
        rows = self.rows(v) + self.replace(channel=error).rows(v)
        return user_rates(scaled(rows, lax.rsqrt(self.noise(v)[0])[..., None]), beamformers)

    def targets(self) -> Channel:
        """Those of the most promising users. The slow phases will replace the first start."""
        cascaded, direct = self.channel
        most = safe_sqrt(abs2(cascaded).sum(axis=-1)).sum(axis=1) + safe_sqrt(abs2(direct).sum(-1))
        noise = jnp.add(*self.noise(jnp.ones_like(cascaded[:1, :, 0, 0])))
        order = jnp.argsort(-self.weights[None] * jnp.log1p(most**2 / noise), axis=1)
        picked = order[:, (np.arange(self.starts) - 1) % len(self.weights)]
        cascaded = jnp.take_along_axis(cascaded.swapaxes(1, 2), picked[:, :, None, None], axis=1)
        return Channel(cascaded, jnp.take_along_axis(direct, picked[:, :, None], axis=1))

    def powers(
        self, rows: Array, beamformers: Array | None, error: Power, interference: Power
    ) -> tuple[Power, Power]:
        """All that a user hears, and all but its own stream: its rate is the log of their ratio."""
        assert beamformers is not None
        leaks = jnp.concatenate([interference.los, interference.offset])
        heard = jnp.concatenate([product("num,sm->nsu", rows, beamformers), leaks], axis=1)
        own = np.eye(heard.shape[1], heard.shape[2], dtype=bool)[None]

        def power(heard: Array, sent: Array | float) -> Power:
            scatter = interference.scatter + sent * error.scatter
            return Power.of(heard, scatter, interference.floor + sent * error.floor)

        others = jnp.maximum(1 - abs2(beamformers).sum(axis=-1), 0)
        return power(heard, 1.0), power(jnp.where(own, 0, heard), others)


def slots_for(count: int) -> type[Slots]:
    """The slots of so many users at once. One user's best beamformer has a closed form."""
    return Slots if count == 1 else SharedSlots

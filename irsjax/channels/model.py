"""The law of one user's channels at one frequency.

A model's powers are scaled by their BS's transmit power over the noise power, once. Raw powers
near 1e-13 W would overflow float32 gradients. Whole matrices stay in true units.
"""

import math
from collections.abc import Callable
from dataclasses import field
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from irsjax.channels.csi import CsiError, Overhead, Training
from irsjax.channels.link import Link, with_links
from irsjax.channels.matrices import Channel, effective
from irsjax.channels.posterior import Posterior, independent
from irsjax.numerics import draws
from irsjax.numerics.checks import check_index
from irsjax.numerics.records import Record, static
from irsjax.numerics.safe import abs2, complex_dtype, scaled
from irsjax.numerics.types import Grid, Key, Rows, Scalar, V
from irsjax.surface.groups import WHOLE_SURFACE, Tiles

# Figures that need slots draw them from this key, so that they repeat.
FIXED_KEY: Any = np.array([0, 0x1B5], np.uint32)
# The channels whose solvers and proofs take the estimate as Gaussian, with `estimated` as its whole
# law, so that quadrature replaces the slots. Reports do that only on the first.
SOLVED_AS_GAUSSIAN = ("gaussian", "physical")
# Those on which users in turn meet the same slots. On any other each draws its own variates, and a
# report needs few, since the known mean powers serve as control variates.
COMMON_SLOTS = ("gaussian", "samples")
BATCHED = "model holds a batch of models; use jax.vmap"


class Draw(NamedTuple):
    """Which slots a model is asked for."""

    key: Key
    size: int | None = None  # None: all of its samples, or else its `num_slots`
    first: Array | int = 0  # slots from different ranges [first, first + size) are independent
    user: Array | None = None  # a number that tells apart users who are in the same slots

    @classmethod
    def chunk(cls, key: Key, model: "Model", size: int, index: Array | int) -> "Draw":
        """The chunk of that index: `size` new slots, or one more pass over a model's samples."""
        if model.num_samples is not None:
            return cls(draws.subkey(key, index))
        return cls(key, size, index * size)

    def own_key(self) -> Key:
        """The key of what differs between users. What they have in common comes from `key`."""
        return (
            self.key if self.user is None else draws.subkey(self.key, np.uint32(2**30) + self.user)
        )


# From the slots that are asked for to each one's estimated effective channel ê, and its error.
Sampler = Callable[[Draw], tuple[Rows, Rows]]


class Model(Record):
    """One user's channels. A new kind gives `num_antennas`, `signal`, `estimated` and `draw`.

    The rest have defaults, which a kind overrides where it knows a quicker way. Sizes are read from
    the arrays' last axes, so they also hold for a stack of models.
    """

    interferers: Link
    csi: CsiError
    amplitude_scale: Scalar  # √(P₀/σ²), which turns a true channel into the model's units
    irs_shape: Grid = static()
    # The shapes of several surfaces, whose elements `irs_shape` puts in one row.
    surfaces: tuple[Grid, ...] = static(default=(), kw_only=True)
    # With pilots, `csi` only serves solvers and bounds. Figures are of `pilots.under(model, v)`.
    training: Training | None = field(default=None, kw_only=True)

    # The rate rules that use the `posterior`. The others are the paper's.
    posterior_rules: ClassVar[tuple[str, ...]] = ("exact",)

    # What `Users` and `Band` have too.
    serve: ClassVar[str] = "in_turn"
    cell: ClassVar[None] = None
    user_shape: ClassVar[tuple[int, ...]] = ()

    def user(self, index: int) -> Self:
        """The model itself, which is that of user 0."""
        check_index("user", index, 1)
        return self

    @property
    def channel(self) -> str:
        """What its slots are: "gaussian", "physical", "samples", or by default "traced"."""
        return "traced"

    @property
    def has_quadrature(self) -> bool:
        """Whether its figures need no slots: its estimate and error are independent Gaussians."""
        linear_mmse = self.training is None or self.training.estimator == "lmmse"
        return self.channel == "gaussian" and linear_mmse

    @property
    def overhead(self) -> Overhead | None:
        """What its estimates cost, where it pays for them."""
        return None

    @property
    def num_elements(self) -> int:
        return math.prod(self.irs_shape)

    @property
    def num_antennas(self) -> int:
        raise NotImplementedError

    @property
    def num_samples(self) -> int | None:
        """How many channels it holds, or None where it draws new ones without end."""
        return None

    @property
    def num_slots(self) -> int:
        """The slots behind a mean that has no closed form."""
        return self.num_samples or 2048

    @property
    def slot_entries(self) -> int:
        """The numbers that a `sampler` holds for each slot, which sets the size of a chunk."""
        return (self.num_elements + 1) * self.num_antennas

    @property
    def signal(self) -> Link:
        """The true channel's mean power: E‖e‖² = los_power + M·scatter_power."""
        raise NotImplementedError

    @property
    def estimated(self) -> Link:
        """The same for the estimate, E‖ê‖². That of samples holds only for ideal elements."""
        raise NotImplementedError

    def mean_channel(self) -> Channel | None:
        """The serving link's mean in true units, where it has one."""
        return None

    def reflected(self, v: V) -> ArrayLike:
        """The n in the error's power n·d₁ + d₂."""
        return float(len(v)) if self.interferers.fixed_norm else abs2(v).sum()

    def draw(self, key: Key) -> tuple[Channel, Channel]:
        """One slot's estimate and its error, as whole matrices."""
        raise NotImplementedError

    def draw_many(self, draw: Draw) -> tuple[Channel, Channel]:
        """`draw` along an axis of slots. A kind whose users share a link shares it here."""
        index = draw.first + jnp.arange(draw.size or self.num_slots)
        return jax.vmap(self.draw)(draws.subkey(draw.own_key(), index))

    def draw_true(self, draw: Draw) -> Channel:
        """The true channels of those slots, which are all that pilots need."""
        return jax.tree.map(jnp.add, *self.draw_many(draw))

    def sampler(self, v: V) -> Sampler:
        """The way to slots under v, in the model's units. What they share is worked out once."""

        def rows(draw: Draw) -> tuple[Rows, Rows]:
            parts = self.draw_many(draw)
            estimate, error = (scaled(effective(x, v), self.amplitude_scale) for x in parts)
            return estimate, error

        return rows

    def posterior(self, v: V) -> Posterior | None:
        """The error's law given ê. None is the paper's: white, and independent of ê."""
        return None

    def expected(self, estimate: Channel) -> Channel:
        """The channel that slots' rules start from, given their estimates: by default, those."""
        return estimate

    def moments(self, v: V, tiles: Tiles) -> tuple[Array, Array]:
        """The true means (K + 1, M) and covariances of each tile's part of vᴴG, and then of hᴴ.

        They are in the model's units. Only pilots need them.
        """
        raise NotImplementedError

    def row_moments(self) -> tuple[Array, Array]:
        """The `moments` of the rows that `draw` gives."""
        each = np.arange(self.num_elements)[:, None]
        return self.moments(jnp.ones(len(each), complex_dtype()), Tiles(each))

    # The same user under a changed law. Each is the model itself where it does not apply.

    def on(self, channel: str) -> "Model":
        """The model with the same mean powers on the "gaussian" or the "physical" channel.

        "reduced" is the physical one with slots whose cost does not grow with the surface.
        """
        return self

    def steady(self) -> "Model":
        """The model without the serving link's scatter, where that can be told from its mean."""
        return self

    def thinned(self, most: int) -> Self:
        """The model with at most this many `num_slots`, for searches that score many phases."""
        return self

    def resampled(self, key: Key, size: int) -> Self:
        """A mini-batch of its samples."""
        return self

    def with_fixed_norm(self) -> Self:
        """The model with white scatter and its error as they are for |vₙ| = 1, whatever v is.

        The paper holds ‖v‖² at N in this way while it differentiates.
        """
        return with_links(self, lambda link: link.replace(fixed_norm=True))


def posterior_of_moments(model: Model, v: V) -> Posterior:
    """The `posterior` of a kind that gives its `moments`."""
    means, covariances = model.moments(v, WHOLE_SURFACE)
    return Posterior.of(model.csi, model.reflected(v), means.sum(0), independent(*covariances))


class Several(Record):
    """The base of all that holds a stack of `models`, whose sizes it has."""

    if TYPE_CHECKING:

        @property
        def models(self) -> Model: ...

    else:

        def __getattr__(self, name: str) -> NoReturn:
            raise AttributeError(
                f"several users or sub-bands have no one {name!r}; model.user(u) is one user's "
                "model, and its .subband(k) that of one part of a band"
            )

    @property
    def irs_shape(self) -> Grid:
        return self.models.irs_shape

    @property
    def surface_shapes(self) -> tuple[Grid, ...]:
        return self.models.surfaces or (self.irs_shape,)

    @property
    def num_elements(self) -> int:
        return self.models.num_elements

    @property
    def num_antennas(self) -> int:
        return self.models.num_antennas

    @property
    def num_samples(self) -> int | None:
        return self.models.num_samples

    @property
    def channel(self) -> str:
        return self.models.channel

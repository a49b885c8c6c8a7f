"""One user's sub-bands, which share the pattern. Each has its own beamformer and rate."""

from typing import ClassVar, Self

from jax import Array

from irsjax.channels.model import Model, Several
from irsjax.channels.stacks import take
from irsjax.numerics.checks import check_index
from irsjax.numerics.records import static
from irsjax.surface.arrays import namespace
from irsjax.surface.cell import Cell

NO_ONE_CHANNEL = "a band has no one channel; take a user's sub-band, model.user(u).subband(k)"


class Band(Several):
    """Models at several frequencies, whose figures pool into those of one user.

    It goes wherever one model does, and may be a member of `Users`.
    """

    each: Model  # every array has a leading axis of sub-bands
    size: int = static()
    # With a `cell`, each state's v in each sub-band over its v at the carrier, (K, states).
    drift: Array | None = None
    cell: Cell | None = static(default=None)

    serve: ClassVar[str] = "in_turn"
    user_shape: ClassVar[tuple[int, ...]] = ()

    @property
    def models(self) -> Model:
        return self.each

    def user(self, index: int) -> Self:
        """The band itself, which is that of user 0."""
        check_index("user", index, 1)
        return self

    def subband(self, index: int) -> Model:
        """One part's model, counted from the lowest frequency."""
        check_index("subband", index, self.size)
        return take(self.each, (), index)


def flat_sinr(sinrs: Array) -> Array:
    """The SINR of a flat channel with the same mean of log(1 + SINR) over the last axis."""
    if sinrs.shape[-1] == 1:
        return sinrs[..., 0]
    xp = namespace(sinrs)
    return xp.expm1(xp.log1p(sinrs).mean(axis=-1))

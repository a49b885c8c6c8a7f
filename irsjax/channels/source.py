"""A description of channels, such as a scenario or a site, and the way to its model."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax.channels.band import NO_ONE_CHANNEL
from irsjax.channels.csi import outage_of
from irsjax.channels.ensemble import AnyModel, Ensemble, ensemble_of
from irsjax.channels.field_paths import ALIASES, COUNT, FieldPath, shape_of_part
from irsjax.channels.fields import Stated, traced_validity
from irsjax.channels.matrices import Channel, Links, check_matrix_size
from irsjax.channels.model import Draw
from irsjax.channels.radio import Radio
from irsjax.idle import refuse_idle
from irsjax.numerics.checks import check_choice, is_traced
from irsjax.numerics.draws import key_words
from irsjax.numerics.safe import from_db, nan_unless, scaled
from irsjax.numerics.types import Quantity

CHANNELS = ("gaussian", "physical")


class Source:
    """A frozen pytree of what the user states."""

    success_probability: Any
    if TYPE_CHECKING:  # A field of some sources, and a property of others.

        @property
        def irs_shape(self) -> tuple[int, int]: ...

    def replace(self, **changes: Any) -> Self:
        """Return a checked copy with the given fields changed."""
        raise NotImplementedError

    def get(self, path: str) -> Any:
        """The value under a name that `replace` takes, such as "power_dbm[1]"."""
        known = self.variables()
        first, *others = map(FieldPath.parse, ALIASES.get(path, (path,)))
        if others or path == COUNT:
            raise ValueError(f"{path} is only for setting; get {' or '.join(ALIASES[path])}")
        whole = known[check_choice("field", first.field, known)]
        if not first.part:
            return whole
        shape_of_part(path, first, np.shape(whole))
        return (np.array(whole) if isinstance(whole, tuple) else whole)[first.part]

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain numbers and lists."""
        raise NotImplementedError

    def build(self, outage: Array, physical: bool = False) -> Any:
        """The model, as a pure function that checks nothing. `outage` is 1 − ρ.

        The slots of a `physical` model are true products of links, with linear MMSE estimates.
        Each source has its own default.
        """
        raise NotImplementedError

    def model(self, outage: Array, channel: str | None = None) -> Any:
        """`build` for a channel by its name. None is the source's own."""
        if channel is None:
            return self.build(outage)
        return self.build(outage, check_choice("channel", channel, CHANNELS) == "physical")

    def ensemble(self, channel: str | None = None) -> Ensemble:
        """That model's ensemble, for its own `success_probability`. It checks no field."""
        return ensemble_of(self.model(outage_of(self.success_probability), channel))

    @property
    def traced(self) -> bool:
        """Whether its channel is given path by path, and so has no Gaussian approximation."""
        return getattr(self, "paths", None) is not None

    def check_study(self, channel: str | None) -> None:
        """Refuse a study that could not end, such as one on a channel that it lacks."""
        if channel == "gaussian" and self.traced:
            refuse_idle("traced channel", ["channel 'gaussian'"])

    def snr_db(self, bs: int) -> Quantity:
        """A BS's transmit power over the noise power."""
        raise NotImplementedError

    def links(self, key: Array, bs: int) -> Links:
        """One draw of a BS's physical links."""
        raise NotImplementedError

    @property
    def user_positions(self) -> np.ndarray | None:
        """(U, 3) in metres, where it has them."""
        return None

    @property
    def radio(self) -> Radio | None:
        """What gives its figures in dBm and Mbit/s, if it is a real place."""
        return None

    @property
    def has_area(self) -> bool:
        """Whether its users stand for a whole area."""
        return False

    @property
    def caveat(self) -> str | None:
        """Why its figures with no surface may be far from true, in words, or else None."""
        return None

    def whole(self) -> Self:
        """The source with every place of its area in place of a grid, where it knows of them."""
        return self

    def rigid(self) -> Self:
        """The source with arrays that keep their size in metres at another frequency."""
        return self

    def record(self) -> dict[str, Any]:
        """The keys that describe it in a result."""
        return {"scenario": self.to_dict()}

    def variables(self) -> dict[str, np.ndarray]:
        """What a sweep may vary, under the names that `replace` takes."""
        return {name: x for name, x in vars(self).items() if x is not None}

    def targets(self, path: FieldPath, vectors: bool = False) -> list[FieldPath]:
        """The paths of the variables that a path stands for. Its values may be `vectors`."""
        return [path]

    def batch(self, changes: Mapping[str, np.ndarray], count: int) -> Self:
        """`count` changed copies along a leading axis. Each change has a row for each copy.

        They serve to build models, so their origin may be moved to where float32 holds them.
        """
        rows = {name: values.tolist() for name, values in changes.items()}
        with warnings.catch_warnings(action="ignore"):
            copies = [self.replace(**{n: x[i] for n, x in rows.items()}) for i in range(count)]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *self.alike(copies))

    def alike(self, copies: list[Self]) -> list[Self]:
        """Changed copies, with the same static fields."""
        return copies

    def doubtful(self, changes: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """Which of those copies `replace` may refuse, or warn of: (count,)."""
        return np.ones(count, bool)


def checked_source(source: Source) -> Source:
    """The source, checked again. A traced value out of its range makes the noise NaN.

    A model's powers are all relative to the noise, so every figure is then NaN.
    """
    if not isinstance(source, Source):
        raise ValueError(f"scenario must be a Scenario or a Site, got {type(source).__name__}")
    # Pytree operations bypass the constructor, so its checks run again.
    source = source.replace()
    if not isinstance(source, Stated) or (valid := traced_validity(source)) is None:
        return source
    name = "noise_figure_db" if vars(source)["noise_dbm"] is None else "noise_dbm"
    return source.unchecked(vars(source) | {name: nan_unless(valid, vars(source)[name])})


def channel_model(scenario: Source, channel: str | None = None) -> Any:
    """The statistics of a scenario's or a site's links. Several users give a `Users`.

    Args:
        scenario: a `Scenario` or a `Site`.
        channel: what its figures, its draws and its `exact` rule are of. "physical", a site's
            default, is true products of Rician links. "gaussian", a scenario's, is the paper's
            model, with the same mean powers. Traced paths are their own channel under either.
    """
    source = checked_source(scenario)
    return source.model(outage_of(source.success_probability), channel)


def as_ensemble(model: AnyModel | Source) -> Ensemble:
    """The checked ensemble of a model, a scenario or a site."""
    return checked_source(model).ensemble() if isinstance(model, Source) else ensemble_of(model)


def draw_links(key: Array, scenario: Source, bs: int = 0, *, over_noise: bool = False) -> Links:
    """One slot's Rician H and hᵣ, and the direct link, from one BS to every user.

    Args:
        key: a JAX key. One key gives every BS the same hᵣ.
        scenario: a `Scenario` or a `Site`. Several users give `irs_user` and `direct` an axis.
        bs: which BS, counted from 0.
        over_noise: multiply H and the direct link by √(P/σ²), so that under a beam w of unit norm
            |`effective(v)` w|² is an SNR.
    """
    source = checked_source(scenario)
    links = source.links(key_words(key), bs)
    if is_traced(source):
        valid = ~jnp.isnan(jnp.asarray(source.snr_db(bs)))
        links = jax.tree.map(lambda link: nan_unless(valid, link), links)
    if not over_noise:
        return links
    scale = from_db(jnp.asarray(source.snr_db(bs)) / 2)
    return links._replace(bs_irs=scaled(links.bs_irs, scale), direct=scaled(links.direct, scale))


def draw_physical(key: Array, scenario: Source) -> tuple[Channel, Channel]:
    """An estimate and its error for a true Rician-product channel, which is their sum.

    The error has the paper's variance, but depends on the estimate.
    """
    return _draw(key, channel_model(scenario, "physical"))


def draw_estimate(key: Array, model: AnyModel | Source) -> Channel:
    """One slot's estimate (Ĝ, ĥ), on the model's own channel."""
    return _draw(key, model)[0]


def draw_error(key: Array, model: AnyModel | Source) -> Channel:
    """The error (ΔG, Δh) of that key's estimate. On a Gaussian model it is independent of it."""
    return _draw(key, model)[1]


def _draw(key: Array, model: AnyModel | Source) -> tuple[Channel, Channel]:
    """One slot. Several users have a leading axis."""
    users = as_ensemble(model)
    if users.num_samples is not None:
        raise ValueError("model must come from channel_model or fit_model; samples are not drawn")
    if users.models.training is not None:
        raise ValueError(
            "with pilots, what is estimated depends on the scheme, so a slot has no one estimate; "
            "use simulate, per_slot or draw_links"
        )
    if users.axes.subbands:
        raise ValueError(NO_ONE_CHANNEL)
    if users.sampled and users.serve != "together":
        raise ValueError("conditions have no one channel to draw; use one of them, model.user(i)")
    check_matrix_size(users.num_elements, users.num_antennas, *users.user_shape)
    key = key_words(key)
    if not users.user_shape:
        return users.models.draw(key)
    numbers = np.arange(users.user_shape[0], dtype=np.uint32)
    drawn = users.map_users(lambda one, u: one.models.draw_many(Draw(key, 1, user=u)), numbers)
    return jax.tree.map(lambda part: part[:, 0], drawn)

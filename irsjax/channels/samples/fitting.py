"""From a user's channel samples to a model: the samples themselves, or a Gaussian fit to them.

This is NumPy code that runs once, in float64, a block of samples at a time. It is not for jit.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from irsjax.channels.band import Band
from irsjax.channels.csi import CsiError, csi_error, outage_of
from irsjax.channels.ensemble import AnyModel
from irsjax.channels.gaussian import ChannelModel
from irsjax.channels.link import Link
from irsjax.channels.matrices import Channel
from irsjax.channels.model import Model
from irsjax.channels.samples.axes import AXES
from irsjax.channels.samples.data import ChannelData, shape_of_elements
from irsjax.channels.samples.model import EstimatedModel, SampleModel
from irsjax.channels.scenario.source import (
    FIELDS,
    Scenario,
    absolute_error_conflict,
    as_field,
    too_strong,
)
from irsjax.channels.users import Users
from irsjax.numerics import limits
from irsjax.numerics.checks import check_choice, check_count, is_traced
from irsjax.numerics.chunks import at_once
from irsjax.numerics.programs import program
from irsjax.numerics.safe import in_precision, nan_unless, real_dtype
from irsjax.numerics.types import Grid, Numbers

Data = ChannelData | Mapping[str, ArrayLike]

# Below the first no receiver locks on, and above the second any would saturate.
_PLAUSIBLE_SNR_DB = (-50, 90)


class LevelWarning(UserWarning):
    """The channels and the powers give an SNR that no real link has."""


def as_data(data: Data) -> ChannelData:
    """A ChannelData, from one or from a mapping of its arrays by name."""
    if isinstance(data, ChannelData):
        return data
    if not isinstance(data, Mapping):
        raise ValueError(
            f"data must be a ChannelData or a dict such as {{'cascaded': G, 'direct': h}}, "
            f"got {type(data).__name__}"
        )
    return ChannelData(**{check_choice("channel variable", k, AXES): data[k] for k in data})  # type: ignore[arg-type]


def sample_model(
    data: Data,
    *,
    power_dbm: Numbers,
    noise_dbm: float,
    delta_cascaded: float = 0.0,
    delta_direct: float = 0.0,
    delta_units: str = "relative",
    success_probability: float = 0.95,
    irs_shape: Grid | None = None,
) -> Any:
    """A model that is the samples themselves, for `design_phases`, `evaluate` and `transmit`.

    Args:
        data: the true channels of S slots, as a `ChannelData` or a dict of its arguments. With a
            user axis, the result is a `Users`.
        power_dbm: one number, or (K + 1,) for the serving BS and K interferers.
        noise_dbm: as for a `Scenario`, like `delta_units` and `success_probability`.
        delta_cascaded: the CSI error, relative to the samples' scatter about their mean; and
            likewise `delta_direct`. Data that have `estimates` take neither.
        irs_shape: (rows, columns). By default the data's own, or else one row.
    """
    deltas = (delta_cascaded, delta_direct)

    def build(data: ChannelData, levels: _Levels) -> SampleModel:
        mean = levels.serving.mean / math.sqrt(levels.snr[0])
        model = SampleModel(
            samples=in_precision(Channel(data.cascaded, data.direct)),
            mean=in_precision(Channel(mean[:-1], mean[-1])),
            interferers=_exact_interference(data, levels.snr[1:]),
            csi=_csi(levels, deltas, delta_units, success_probability),
            amplitude_scale=in_precision(np.sqrt(levels.snr[0])),
            irs_shape=levels.irs_shape,
        )
        if data.estimates is None:
            return model
        return EstimatedModel(**vars(model), errors=in_precision(_errors(data, data.estimates)))

    return _for_each_user(build, as_data(data), power_dbm, noise_dbm, irs_shape)


def held_out_model(data: ChannelData, training: Any, **settings: Any) -> Any:
    """`sample_model` for held-out samples, whose estimator knows the training samples only."""
    blind: dict[str, Any] = settings | {"delta_cascaded": 0, "delta_direct": 0}
    with warnings.catch_warnings(action="ignore", category=LevelWarning):
        fresh = sample_model(data, **blind)

    def informed(fresh: Any, known: Any) -> Any:
        if isinstance(known, SampleModel):
            return fresh.replace(mean=known.mean, csi=known.csi, seen=known.samples)
        return known.replace(each=informed(fresh.each, known.each))

    return informed(fresh, training)


def fit_model(
    data: Data,
    *,
    power_dbm: Numbers,
    noise_dbm: float,
    delta_cascaded: float = 0.0,
    delta_direct: float = 0.0,
    delta_units: str = "relative",
    success_probability: float = 0.95,
    irs_shape: Grid | None = None,
    rank: int | None = None,
) -> Any:
    """The Gaussian model with the samples' mean, and white scatter of the samples' power.

    Args:
        data: as for `sample_model`, like all but the last argument.
        rank: how many singular vectors of each mean to keep. The rest counts as scatter.
    """
    if rank is not None:
        rank = check_count("rank", rank, 1, limits.MAX_ANTENNAS)

    def build(data: ChannelData, levels: _Levels) -> ChannelModel:
        serving, departure = _fit_link(levels.serving, rank, 1.0)
        scatter = np.array([serving.cascaded_scatter, serving.direct_scatter])
        kept = levels._replace(serving=levels.serving._replace(scatter=scatter))
        csi = _csi(kept, (delta_cascaded, delta_direct), delta_units, success_probability)
        per_antenna = 1 / data.interferer_direct.shape[-1]
        links = [
            _fit_link(_moments(*_interferer(data, k), snr), rank, per_antenna)[0]
            for k, snr in enumerate(levels.snr[1:])
        ]
        # With no interferer, the serving link lends its shapes to an empty stack.
        others = jax.tree.map(lambda *leaves: np.stack(leaves)[: len(links)], *links or [serving])
        return ChannelModel(
            serving=in_precision(serving),
            interferers=in_precision(others),
            csi=csi,
            departure=in_precision(cast(Array, departure)),
            amplitude_scale=in_precision(np.sqrt(levels.snr[0])),
            irs_shape=levels.irs_shape,
        )

    return _for_each_user(build, as_data(data), power_dbm, noise_dbm, irs_shape)


class _Moments(NamedTuple):
    """One BS's samples in the model's units. The direct link is row N."""

    mean: np.ndarray  # (N + 1, M)
    scatter: np.ndarray  # the mean variance of an entry of G, and of h

    def power(self) -> float:
        """The mean received power under random phases."""
        rows, antennas = self.mean.shape
        return np.sum(np.abs(self.mean) ** 2) + antennas * self.scatter @ [rows - 1, 1]


class _Levels(NamedTuple):
    snr: np.ndarray  # Pₖ/σ² for each BS
    serving: _Moments
    irs_shape: Grid
    error: np.ndarray | None  # of the data's own estimates: its power in an entry of G, and of h


def _errors(data: ChannelData, estimates: ChannelData) -> Channel:
    return Channel(data.cascaded - estimates.cascaded, data.direct - estimates.direct)


def _levels(data: ChannelData, snr: np.ndarray, shape: Grid) -> _Levels:
    error = None
    if data.estimates is not None:
        found = _moments(*_errors(data, data.estimates), snr[0])
        error = found.scatter + _by_link(np.abs(found.mean) ** 2)
    return _Levels(snr, _moments(data.cascaded, data.direct, snr[0]), shape, error)


def _for_each_user(
    build: Callable[[ChannelData, _Levels], Model],
    data: ChannelData,
    power_dbm: Numbers,
    noise_dbm: float,
    irs_shape: Grid | None,
) -> AnyModel:
    powers = np.asarray(as_field("power_dbm", power_dbm, data.num_interferers + 1))
    if np.isneginf(powers[0]):
        raise ValueError("power_dbm must be finite for the serving BS")
    snr = 10 ** ((powers - float(as_field("noise_dbm", noise_dbm))) / 10)
    shape = data.irs_shape or (1, data.num_elements)
    shape = shape if irs_shape is None else shape_of_elements(irs_shape, data.num_elements)
    if data.irs_shape not in (None, shape):
        raise ValueError(f"irs_shape is {shape}, but the data's rows and columns {data.irs_shape}")
    users, count = map(data.user, range(data.num_users or 1)), data.num_subcarriers or 1
    parts = [one.subcarrier(k) for one in users for k in range(count)]
    levels = [_levels(one, snr, shape) for one in parts]
    _warn_of_level(max(level.serving.power() for level in levels), data.num_elements)
    models: list[Any] = list(map(build, parts, levels))
    if data.num_subcarriers:
        models = [Band(_stacked(models[i : i + count]), count) for i in range(0, len(parts), count)]
    if data.num_users is None:
        return models[0]
    weights: Any = np.ones(len(models))
    return in_precision(Users(_stacked(models), weights))


def _stacked(models: list[Any]) -> Model:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *models)


def _warn_of_level(power: float, num_elements: int) -> None:
    """`power` is the SNR under random phases. The best phases give at most N + 1 times that."""
    if power > 10 ** (_PLAUSIBLE_SNR_DB[1] / 10):
        cause = "the channels may lack their path loss, or be in dB"
    elif 0 < power * (num_elements + 1) < 10 ** (_PLAUSIBLE_SNR_DB[0] / 10):
        cause = "the channels may be powers and not amplitudes, or have their path loss twice"
    else:
        return
    warnings.warn(
        f"a mean SNR of {10 * math.log10(power):.0f} dB is implausible: {cause}. Check power_dbm "
        "and noise_dbm, or give cascaded_gain_db and direct_gain_db when reading them",
        LevelWarning,
        stacklevel=4,
    )


def _interferer(data: ChannelData, k: int) -> tuple[np.ndarray, np.ndarray]:
    return data.interferer_cascaded[:, k], data.interferer_direct[:, k]


def _blocks(cascaded: np.ndarray, direct: np.ndarray, snr: float) -> Iterator[np.ndarray]:
    """The samples as (samples, N + 1, M) blocks, in float64 and the model's units."""
    step = at_once(cascaded[0].size)
    for first in range(0, len(direct), step):
        parts = cascaded[first : first + step], direct[first : first + step, None]
        block = np.concatenate(parts, axis=1, dtype=np.complex128)
        with np.errstate(over="ignore", invalid="ignore"):
            block *= math.sqrt(snr)
            peak = np.abs(block).sum(axis=1).max() * math.sqrt(block.shape[-1])
        if not peak <= 10 ** (limits.MAX_SNR_DB / 20):
            raise ValueError(too_strong(20 * np.log10(peak)) + "; do the gains include path loss?")
        yield block


def _moments(cascaded: np.ndarray, direct: np.ndarray, snr: float) -> _Moments:
    count = len(direct)
    mean = sum(block.sum(axis=0) for block in _blocks(cascaded, direct, snr)) / count
    squares = (np.abs(block - mean) ** 2 for block in _blocks(cascaded, direct, snr))
    variance = np.asarray(sum(square.sum(axis=0) for square in squares)) / count
    return _Moments(np.asarray(mean), _by_link(variance))


def _by_link(power: np.ndarray) -> np.ndarray:
    return np.array([power[:-1].mean(), power[-1].mean()])


_csi_error = program("num_elements", "num_antennas")(csi_error)


def _csi(
    levels: _Levels, deltas: tuple[float, float], units: str, success_probability: float
) -> CsiError:
    Scenario.schema["delta_units"].checked("delta_units", units)
    relative, variances = [], levels.serving.scatter
    names = ("delta_cascaded", "delta_direct")
    for name, given, scatter in zip(names, deltas, levels.serving.scatter, strict=True):
        delta = as_field(name, given)
        if units == "absolute" and delta > 0:
            broken, message = absolute_error_conflict(name, delta, scatter / levels.snr[0])
            if broken:
                raise ValueError(message)
            delta = np.minimum(delta * np.sqrt(levels.snr[0] / scatter), 1)
        relative.append(delta)
    if levels.error is not None:
        if np.any(relative):
            raise ValueError(
                "the data's estimates take the place of delta_cascaded and delta_direct"
            )
        # An error may exceed the scatter, and is then all that there is to the estimate's.
        variances = np.maximum(variances, levels.error)
        relative = list(np.sqrt(levels.error / np.where(variances > 0, variances, 1)))
    rows, antennas = levels.serving.mean.shape
    target: Any = as_field("success_probability", success_probability)
    if is_traced(target):
        target = nan_unless(FIELDS["success_probability"].contains(target), target)
    return _csi_error(
        np.array(relative, real_dtype()),
        variances.astype(real_dtype()),
        outage_of(target),
        rows - 1,
        antennas,
    )


def _fit_link(moments: _Moments, rank: int | None, gain: float) -> tuple[Link, np.ndarray]:
    """The link of the mean's strongest singular vectors, and their rows on the BS side."""
    left, strengths, right = np.linalg.svd(moments.mean, full_matrices=False)
    left, right = (left * strengths)[:, :rank], right[:rank]
    scatter = moments.scatter + _by_link(np.abs(moments.mean - left @ right) ** 2)
    size = np.sqrt(np.mean(np.abs(left) ** 2)) or 1.0
    factor, powers = left.T / size, np.append(gain * size**2, scatter)
    return Link(factor[:, :-1], factor[:, -1], *powers), right


def _exact_interference(data: ChannelData, snr: np.ndarray) -> Link:
    """Σₖ Pₖ E‖vᴴGₖ + hₖᴴ‖²/Mₖ over the samples, as one link with at most N + 1 rows.

    An interferer's beam serves its own user, so it is independent of this channel and
    isotropic. That gives the 1/Mₖ.
    """
    width = data.num_elements + 1
    count = data.num_samples * data.interferer_direct.shape[-1]
    blocks = (
        block.swapaxes(1, 2).reshape(-1, width)
        for k, gain in enumerate(snr)
        for block in _blocks(*_interferer(data, k), gain / count)
    )
    if len(snr) * count <= width:
        rows = np.concatenate([np.zeros((0, width), complex), *blocks])
    else:
        values, vectors = np.linalg.eigh(sum(block.conj().T @ block for block in blocks))
        rows = np.sqrt(np.maximum(values, 0))[:, None] * vectors.conj().T
    factor, zero = (in_precision(cast(Array, x)) for x in (rows[None], np.zeros(1)))
    return Link(factor[..., :-1], factor[..., -1], zero + 1, zero, zero)

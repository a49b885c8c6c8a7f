"""The scenario: where things stand, and what is known of the channels between them."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from irsjax.channels import pilot_fields
from irsjax.channels.field_paths import ALIASES, FieldPath, spelled_out, with_part
from irsjax.channels.fields import (
    BS_SHAPE,
    FAR_M,
    IRS_SHAPE,
    MIN_DISTANCE_M,
    Choice,
    Number,
    Stated,
)
from irsjax.channels.gaussian import ChannelModel
from irsjax.channels.matrices import Links
from irsjax.channels.scenario.model import LinkGains, build_model, fading_of, link_gains
from irsjax.channels.source import Source
from irsjax.numerics import limits
from irsjax.numerics.checks import check_choice, check_count, is_traced
from irsjax.numerics.types import AnyArray, Grid, Numbers, Quantity
from irsjax.surface.geometry import distance_m, steering_vector

# Room for any angle that is meant, even in degrees, which gets a warning.
_TURNS_RAD = 1e3
# The power at an element must fit float32 too, so a second hop excuses no more of it than this.
LEAST_ONWARD_DB = -60


def _place(meaning: str, per_bs: bool = False) -> Number:
    return Number(f"(x, y) of {meaning}", "m", -FAR_M, FAR_M, (2,), per_bs)


def _direction(meaning: str, per_bs: bool = False) -> Number:
    return Number(
        f"(azimuth, elevation) of {meaning}", "rad", -_TURNS_RAD, _TURNS_RAD, (2,), per_bs
    )


def _exponent(link: str) -> Number:
    return Number(f"path-loss exponent, {link}", "no unit", 0, 20)


def rician_factor(link: str, per_bs: bool = False) -> Number:
    return Number(f"Rician factor, {link}", "linear", 0, math.inf, per_bs=per_bs)


def _csi_error(symbol: str, link: str) -> Number:
    meaning = f"CSI error {symbol} of the {link} link, by default over its scatter's amplitude"
    return Number(meaning, "share", 0, 1)


class Scenario(Stated, Source, kw_only=True):
    """A serving BS, a user, an IRS and any number of interfering BSs: a frozen pytree.

    The two shapes and the two choices are static. Every other field is a traced array, checked
    whenever it is concrete. Of B BSs the first serves, and one entry may stand for all B.

    Args:
        bs_xy_m: (B, 2). `user_xy_m` and `irs_xy_m` are (2,).
        bs_shape: (rows, columns) of every BS's antennas, and `irs_shape` of the elements.
        power_dbm: (B,), transmitted. `noise_dbm` is the user's.
        exponent_direct: the path-loss exponent from a BS to the user, and likewise
            `exponent_bs_irs` and `exponent_irs_user`.
        rician_bs_irs: (B,), linear Rician factors. `rician_irs_user` is one number.
        arrival_rad: (B, 2), the (azimuth, elevation) of each BS at the IRS.
        departure_rad: (B, 2), those of the IRS at each BS.
        reflection_rad: (2,), those of the user at the IRS.
        delta_cascaded: the CSI error δ₁ of the cascade, and `delta_direct` δ₂ of the direct link.
        success_probability: ρ, the share of slots whose rate the channel must carry.
        reference_loss_db: the path loss at 1 m.
        blockage_db: an extra loss on the serving BS's direct link.
        spacing_wavelengths: one number, or (between rows, between columns), for IRS and BSs.
        delta_units: "relative" makes δ a share of the scattered part's standard deviation, and
            "absolute" that of each entry's error, path loss included.
        coherence_symbols: T, the symbols in a slot. With `pilot_power_dbm`, the user's, the
            estimates come from pilots and both δ are 0.
        pilots: τ, the symbols that those take. By default, each scheme takes its best number.
        estimator: "lmmse", or "ls" for least squares.
    """

    bs_xy_m: Quantity = _place("each BS; the first serves", per_bs=True).required()
    user_xy_m: Quantity = _place("the user").required()
    irs_xy_m: Quantity = _place("the IRS").required()
    bs_shape: Grid = BS_SHAPE.required()
    irs_shape: Grid = IRS_SHAPE.required()
    power_dbm: Quantity = Number("transmit power", "dBm", -math.inf, 300, per_bs=True).required()
    noise_dbm: Quantity = Number("noise power", "dBm", -300, 300).required()
    exponent_direct: Quantity = _exponent("BS to user").required()
    exponent_bs_irs: Quantity = _exponent("BS to IRS").required()
    exponent_irs_user: Quantity = _exponent("IRS to user").required()
    rician_bs_irs: Quantity = rician_factor("BS to IRS", per_bs=True).required()
    rician_irs_user: Quantity = rician_factor("IRS to user").required()
    arrival_rad: Quantity = _direction("each BS at the IRS", per_bs=True).required()
    departure_rad: Quantity = _direction("the IRS at each BS", per_bs=True).required()
    reflection_rad: Quantity = _direction("the user at the IRS").required()
    delta_cascaded: Quantity = _csi_error("δ₁", "cascaded").required()
    delta_direct: Quantity = _csi_error("δ₂", "direct").required()
    success_probability: Quantity = Number(
        "target ρ of each slot", "probability", 0, 1, open_ends=True
    ).required()
    reference_loss_db: Quantity = Number("path loss at 1 m", "dB", -300, 300).default(30.0)
    blockage_db: Quantity = Number(
        "extra loss on the serving direct link", "dB", 0, math.inf
    ).default(0.0)
    spacing_wavelengths: Quantity = Number(
        "element spacing, or that between rows and that between columns",
        "wavelengths",
        0,
        100,
        open_ends=True,
        parts=("rows", "columns"),
    ).default(0.5)
    delta_units: str = Choice(
        "relative: each δ is a share of the scatter's amplitude. absolute: it is the standard "
        "deviation of each entry's error, path loss included",
        ("relative", "absolute"),
    ).default("relative")
    coherence_symbols: Quantity = pilot_fields.NUMBERS["coherence_symbols"].default(None)
    pilot_power_dbm: Quantity = pilot_fields.NUMBERS["pilot_power_dbm"].default(None)
    pilots: Quantity = pilot_fields.NUMBERS["pilots"].default(None)
    estimator: str = pilot_fields.ESTIMATOR.default(pilot_fields.USUAL_ESTIMATOR)

    def __post_init__(self) -> None:
        num_bs = len(as_field("bs_xy_m", self.bs_xy_m))
        if num_bs > limits.MAX_INTERFERERS + 1:
            raise ValueError(
                f"bs_xy_m lists {num_bs - 1:,} interferers; the limit is {limits.MAX_INTERFERERS}"
            )
        values = {name: as_field(name, x, num_bs) for name, x in _numbers(vars(self)).items()}
        vars(self).update(values, **_checked_statics(vars(self)))
        if not is_traced(values):
            for broken, message in _conflicts(self):
                if broken:
                    raise ValueError(message)

    def replace(self, **changes: Any) -> Self:
        """Return a checked copy with the given fields changed.

        Where `bs_xy_m` keeps one BS, or only the first few, those keep their other fields. A
        per-BS field that is the same for every BS follows any change in their number. A name may
        be any that `sweep` varies, such as `delta`, `num_elements` or "power_dbm[1:]". Pilots
        take the place of a δ that is not among the changes.
        """
        changes = pilot_fields.replacing_deltas(vars(self), spelled_out(changes))
        paths = {name: FieldPath.parse(name) for name in changes}
        for path in paths.values():
            check_choice("scenario field", path.field, (*FIELD_NAMES, *ALIASES))
        parts = {name: changes.pop(name) for name, path in paths.items() if path.part}
        if "bs_xy_m" in changes:
            positions = as_field("bs_xy_m", changes["bs_xy_m"])
            count = len(positions)
            concrete = not is_traced((positions, self.bs_xy_m))
            first_few = count == 1 or (concrete and np.array_equal(positions, self.bs_xy_m[:count]))
            for name in (name for name, field in FIELDS.items() if field.per_bs):
                value = getattr(self, name)
                if first_few:
                    changes.setdefault(name, value[:count])
                elif not is_traced(value) and np.all(value == value[0]):
                    changes.setdefault(name, value[0])
        for name, value in parts.items():
            field = check_choice("scenario field", paths[name].field, FIELD_NAMES)
            whole = changes.get(field, getattr(self, field))
            if field in FIELDS:
                count = len(as_field("bs_xy_m", changes.get("bs_xy_m", self.bs_xy_m)))
                whole = FIELDS[field].in_parts(as_field(field, whole, count))
            changes[field] = with_part(name, paths[name], whole, value)
        return super().replace(**changes)

    def traced_rules(self) -> Iterator[AnyArray]:
        yield self.power_dbm[0] > -np.inf
        yield from (~broken for broken, _ in pilot_fields.pilot_conflicts(self))
        # These two leave room for float32's rounding.
        yield from (gap > MIN_DISTANCE_M / 2 for gap in _gaps(self).values())
        if self.delta_units == "absolute":
            gains = link_gains(jax.tree.map(jnp.asarray, _centred(self)))
            for name, power in serving_scatter(gains).items():
                yield getattr(self, name) <= 1.001 * power**0.5

    @property
    def present(self) -> AnyArray | None:
        """1 for each element and 0 for any padding, or None where there is none."""
        return None

    def irs_response(self, angles_rad: Any) -> Any:
        """The surface's steering vectors, (directions, N)."""
        return steering_vector(angles_rad, self.irs_shape, self.spacing_wavelengths)

    def build(self, outage: jax.Array, physical: bool = False) -> ChannelModel:
        return pilot_fields.with_pilots(
            _centred(self), self.power_dbm[0], lambda x: build_model(x, outage, physical)
        )

    def to_dict(self) -> dict[str, Any]:
        return pilot_fields.as_saved(super().to_dict())

    def snr_db(self, bs: int) -> Quantity:
        return self.power_dbm[bs] - self.noise_dbm

    def links(self, key: jax.Array, bs: int) -> Links:
        bs = check_count("bs", bs, 0, len(self.bs_xy_m) - 1)
        return fading_of(_centred(self), bs).links(key, key, bs)

    def batch(self, changes: Mapping[str, np.ndarray], count: int) -> "Scenario":
        """All at once, with no check of the numbers."""
        fields = vars(self).copy()
        fields |= {n: np.repeat(x[None], count, axis=0) for n, x in _numbers(fields).items()}
        fields |= {name: x if name in FIELDS else x[0] for name, x in changes.items()}
        return _centred(self.unchecked(fields | _checked_statics(fields)))

    def doubtful(self, changes: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        beyond = [abs(x).reshape(count, -1) > FAR_M for n, x in changes.items() if "xy_m" in n]
        return np.any([invalid(self.batch(changes, count)), *(x.any(axis=1) for x in beyond)], 0)


FIELDS = Scenario.numbers
FIELD_NAMES = (*FIELDS, *Scenario.static_names())


def as_field(name: str, value: Numbers, num_bs: int | None = None) -> np.ndarray:
    """A checked value for one of a scenario's numbers."""
    return FIELDS[name].checked(name, value, num_bs)


def _numbers(values: Mapping[str, Any]) -> dict[str, Any]:
    """A scenario's numbers, less those of pilots that it does not set."""
    return {n: values[n] for n in FIELDS if values[n] is not None or n not in pilot_fields.NUMBERS}


def _checked_statics(values: Mapping[str, Any]) -> dict[str, Any]:
    return {x: Scenario.schema[x].checked(x, values[x]) for x in Scenario.static_names()}


def _centred(s: Scenario) -> Scenario:
    """The same about the whole kilometre nearest the IRS, so that float32 holds a map's places."""
    if is_traced((s.bs_xy_m, s.user_xy_m, s.irs_xy_m)):
        return s
    origin = np.round(np.nan_to_num(s.irs_xy_m, posinf=0, neginf=0), -3)
    moved = {"user_xy_m": s.user_xy_m - origin, "irs_xy_m": s.irs_xy_m - origin}
    return s.unchecked(vars(s) | moved | {"bs_xy_m": s.bs_xy_m - origin[..., None, :]})


def invalid(scenarios: Scenario) -> np.ndarray:
    """Which of a batch of `unchecked` NumPy scenarios the constructor would refuse."""
    faults = [*_out_of_range(vars(scenarios)), *(broken for broken, _ in _conflicts(scenarios))]
    return np.any(np.broadcast_arrays(*faults), axis=0)


def _out_of_range(values: Mapping[str, np.ndarray]) -> Iterator[np.ndarray | np.bool]:
    """For each field, which scenarios along the leading axes have a value out of range."""
    fields = {name: FIELDS[name] for name in _numbers(values)}
    batch = max(values[name].ndim - f.ndim for name, f in fields.items() if not f.parts)
    for name, field in fields.items():
        # A pair has one axis more than the other fields' batch.
        own = field.ndim + (bool(field.parts) and values[name].ndim > batch > 0)
        yield ~np.all(field.contains(values[name]), axis=tuple(range(-own, 0)))


def _gaps(s: Scenario) -> dict[str, AnyArray]:
    """The distances between the nodes, under what to say if they are too small."""
    user, irs = s.user_xy_m[..., None, :], s.irs_xy_m[..., None, :]
    return {
        "user_xy_m is on top of a BS in bs_xy_m": distance_m(s.bs_xy_m, user),
        "user_xy_m is on top of irs_xy_m": distance_m(irs, user),
        "irs_xy_m is on top of a BS in bs_xy_m": distance_m(s.bs_xy_m, irs),
    }


def _conflicts(s: Scenario) -> Iterator[tuple[AnyArray, str]]:
    """Rules between fields: where each is broken, and what to say of the first scenario."""
    with np.errstate(all="ignore"):
        gaps = _gaps(s)
        gains = link_gains(s)
        cascade_db = gains.bs_irs_db + gains.irs_user_db
        peak_db = np.maximum(gains.direct_db, cascade_db + 20 * math.log10(math.prod(s.irs_shape)))
        snr_db = (peak_db + s.power_dbm).max(axis=-1) - s.noise_dbm
        snr_db = snr_db + 10 * math.log10(math.prod(s.bs_shape))
        scatter = serving_scatter(gains)
    for message, gap in gaps.items():
        yield gap.min(axis=-1) < MIN_DISTANCE_M, f"{message}; keep them {MIN_DISTANCE_M} m apart"
    yield from pilot_fields.pilot_conflicts(s)
    yield np.isneginf(s.power_dbm[..., 0]), "power_dbm must be finite for the serving BS"
    yield snr_db > limits.MAX_SNR_DB, too_strong(np.ravel(snr_db)[0])
    if s.delta_units == "absolute":
        for name, power in scatter.items():
            yield absolute_error_conflict(name, getattr(s, name), power)


def serving_scatter(gains: LinkGains) -> dict[str, AnyArray]:
    """For each δ, the variance of the serving link's entries, of which its error is part."""
    cascade = 10 ** ((gains.bs_irs_db + gains.irs_user_db) / 10) * gains.scatter_share
    return {"delta_cascaded": cascade[..., 0], "delta_direct": 10 ** (gains.direct_db[..., 0] / 10)}


def too_strong(snr_db: float) -> str:
    """The message for a link budget past the limit."""
    return (
        f"power_dbm, noise_dbm and the channel gains give an SNR of up to {snr_db:.0f} dB; "
        f"the limit is {limits.MAX_SNR_DB:.0f} dB"
    )


def absolute_error_conflict(
    name: str, delta: AnyArray, scatter_power: AnyArray
) -> tuple[AnyArray, str]:
    """Whether an absolute δ exceeds the scatter that it is part of, and the message for it."""
    most = np.sqrt(scatter_power)
    return delta > most * (1 + 1e-12), (
        f"absolute {name} = {np.ravel(delta)[0]:g} exceeds the scattered channel itself; "
        f"it may be at most {np.ravel(most)[0]:.4g}, or use delta_units=relative"
    )

"""All that a command found, and the JSON object that it prints and saves."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from irsjax._version import __version__
from irsjax.channels.radio import THERMAL_DBM_PER_HZ
from irsjax.studies.settings import Json, precision_bits, strict_json

FORMAT_VERSION = 4


def _key(empty: Callable[[], Any] = lambda: None, since: int = 1, vital: Any = bool) -> Any:
    """A field, and the format version that first had it.

    Below version 4, keys of version 3 are written only where they apply.
    `vital` says of such a key's value whether
    a reader that skipped it would misread the rest, which makes the result one of that version.
    """
    return dataclasses.field(default_factory=empty, metadata={"since": since, "vital": vital})


def _never(value: object) -> bool:
    return False


class Levels(NamedTuple):
    """A site's medians and percentiles, each as `table[figure]["median"]`."""

    ours: Json
    bare: Json  # with no surface
    rate: str  # the figure that stands for the rate
    on_grid: bool  # whether they are only of an area's points


@dataclasses.dataclass(frozen=True, kw_only=True)
class Result:
    """Each field is a key of the saved JSON, which docs/commands.md describes, in its order.

    One that does not apply is None, or empty if it is a table or a list.
    """

    irsjax_version: str = _key(lambda: __version__)
    made_by: str = _key()
    seed: int | None = _key()
    precision: int = _key(precision_bits)
    scenario: Json = _key(dict)
    site: Json = _key(dict, 2)
    channels: Json = _key(dict)
    trained_on: Json = _key(dict)
    objective: str = _key()
    combine: str | None = _key(since=2)
    serve: str | None = _key(since=2)
    solver: Json = _key(dict)
    hardware: Json = _key(dict)
    calibration: Json = _key(dict)
    surfaces: list[list[int]] = _key(list, 2)
    phases_rad: list[list[float]] = _key(list)
    amplitudes: list[list[float]] = _key(list)
    state_indices: list[list[int]] = _key(list)
    objective_value: float = _key()
    objective_values: dict[str, float] = _key(dict)
    ergodic_rate: float = _key()
    ergodic_rate_bound: float | None = _key()
    goodput: dict[str, float] = _key(dict)
    success_probability: dict[str, float] = _key(dict)
    throughput: dict[str, float] = _key(dict)
    sum_rate: float | None = _key(since=2)
    objective_upper_bound: float | None = _key()
    optimality_gap: float | None = _key()
    bound_kind: str | None = _key()
    no_certificate_reason: str | None = _key()
    ideal_objective_value: float | None = _key()
    hardware_loss_db: float | str | None = _key()
    link_budget: Json = _key(dict)
    comparison: Json = _key(dict)
    sampling: Json = _key(dict)
    standard_error: Json = _key(dict)
    confidence_interval: Json = _key(dict)
    quadrature: Json = _key(dict)
    users: list[Json] = _key(list, 2)
    tail_share: float | None = _key(since=3)
    weights: list[float] = _key(list, 3)
    coverage: Json = _key(dict, 3)
    bound_confidence: float | None = _key(since=3)
    channel: str | None = _key(since=3, vital="physical".__eq__)
    group: str | None = _key(since=3)
    # A codebook's K grids of each kind. The keys of one pattern then hold its first.
    codebook: list = _key(list, 3)
    codebook_amplitudes: list = _key(list, 3)
    codebook_states: list = _key(list, 3)
    fit: Json = _key(dict, 3)
    placement: Json = _key(dict, 3)
    received_dbm: float | str | None = _key(since=3, vital=_never)
    service: Json = _key(dict, 3, _never)
    throughput_mbps: float | None = _key(since=3, vital=lambda _: True)
    no_irs_caveat: str | None = _key(since=3, vital=_never)
    net_rate: float | None = _key(since=4)
    pilots: float | None = _key(since=4)
    contest: Json = _key(dict, 4)

    @classmethod
    def from_dict(cls, table: Mapping[str, Any]) -> Self:
        """From a result's keys. Any other, such as a user's note, is passed over."""
        return cls(**{k: x for k, x in strict_json(table).items() if k in _SINCE and x is not None})

    def to_dict(self) -> Json:
        """Strict JSON values, in the oldest format that holds them."""
        values = {k: None if x in ({}, []) else x for k, x in strict_json(vars(self)).items()}
        later = {key: values[key] for key in LATER_KEYS if values[key] is not None}
        newer = any(values[key] is not None for key in VERSION_2_KEYS)
        newer |= "per_slot" in self.comparison
        newer |= np.ndim(self.scenario.get("spacing_wavelengths", 0)) > 0
        newest = any(_FIELDS[key].metadata["vital"](value) for key, value in later.items())
        version = 3 if newest else 2 if newer else 1
        if self._needs_version_4():
            return {"format_version": 4} | values
        usual = {key: x for key, x in values.items() if _SINCE[key] <= min(version, 2)}
        return {"format_version": version} | usual | later

    def _needs_version_4(self) -> bool:
        sheets = any("material" in wall for wall in self.site.get("walls", ()))
        sheets |= bool(self.site.keys() & {"survey", "floor", "ceiling"})
        return sheets or bool(self.coverage.get("required_margin_db")) or self.pilots is not None

    # What the summary and the report both say of it.

    @property
    def fields(self) -> Json:
        """Those of its site, its scenario or its samples."""
        return self.site or self.scenario

    @property
    def shapes(self) -> list:
        """Each surface's rows and columns."""
        return self.surfaces or [np.shape(self.phases_rad)]

    @property
    def noise_dbm(self) -> float:
        if "noise_dbm" in (fields := self.fields):
            return fields["noise_dbm"]
        thermal = THERMAL_DBM_PER_HZ + 10 * math.log10(fields["bandwidth_hz"])
        return thermal + fields["noise_figure_db"]

    @property
    def rate(self) -> str:
        """The key of the rate that users get: with pilots, the net one."""
        return "ergodic_rate" if self.net_rate is None else "net_rate"

    @property
    def together(self) -> bool:
        return self.serve == "together"

    @property
    def has_conditions(self) -> bool:
        """Whether its coverage is of drawn conditions, and not just of its own users."""
        return self.coverage.get("conditions", 0) > max(len(self.users), 1)

    @property
    def mark(self) -> str:
        """What stands beside each figure with no surface, and each gain, to point to the caveat."""
        return "*" * bool(self.no_irs_caveat)

    @property
    def needless(self) -> bool:
        """Whether there is a target, and the site meets it with no surface."""
        if "verdict" in self.placement and "target" in self.coverage:
            return self.placement["verdict"] == "not_needed"
        bare = self.coverage.get("no_irs", {}).get("share_meeting_target", 0)
        return bare >= self.coverage.get("required_share", 1) - 1e-9

    @property
    def levels(self) -> Levels:
        """Those of the whole area where it has them, and else those of its own users."""
        rate = "throughput_mbps" if "bandwidth_hz" in self.site else self.rate
        if rate in self.coverage and self.has_conditions:
            return Levels(self.coverage, self.coverage["no_irs"], rate, False)
        on_grid = bool(self.users and self.site.get("area"))
        return Levels(self.service["design"], self.service["no_irs"], rate, on_grid)

    @property
    def level_names(self) -> dict[str, str]:
        """The words for each of those levels that tells something, by its key."""
        if len(self.users) < 2 and not self.has_conditions:
            return {"median": "the user"}
        return {"median": "median", "percentile": f"{100 * self.service['tail_share']:g}% level"}


_FIELDS = {field.name: field for field in dataclasses.fields(Result)}
_SINCE = {name: field.metadata["since"] for name, field in _FIELDS.items()}
KEYS = ("format_version", *(name for name, since in _SINCE.items() if since < 3))
VERSION_2_KEYS, LATER_KEYS = ([k for k, since in _SINCE.items() if since == n] for n in (2, 3))

"""The site: a real place in three dimensions, with any number of BSs, surfaces and users."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np

from irsjax.channels import pilot_fields
from irsjax.channels.ensemble import AnyModel, as_given, ensemble_of
from irsjax.channels.field_paths import ALIASES, FieldPath, shape_of_part, spelled_out, with_part
from irsjax.channels.fields import Choice, Field, Number, Stated
from irsjax.channels.matrices import Links
from irsjax.channels.paths import model as path_model
from irsjax.channels.paths.checks import check_paths
from irsjax.channels.paths.table import Paths
from irsjax.channels.radio import THERMAL_DBM_PER_HZ, Radio
from irsjax.channels.scenario.source import FIELDS, Scenario, as_field, rician_factor
from irsjax.channels.site import checks as site_checks
from irsjax.channels.site import direct
from irsjax.channels.site.conditions import Conditions
from irsjax.channels.site.directions import placed_users
from irsjax.channels.site.layout import layout_of
from irsjax.channels.site.model import build_model, site_links
from irsjax.channels.site.mounting import TOLERANCES, Drift, has_tolerance
from irsjax.channels.site.nodes import (
    Area,
    BaseStation,
    Ceiling,
    Floor,
    Mount,
    Node,
    Surface,
    User,
    Wall,
)
from irsjax.channels.site.slips import SiteWarning, slips
from irsjax.channels.site.subbands import Subbands, usual_subbands
from irsjax.channels.site.survey import Survey
from irsjax.channels.source import Source
from irsjax.idle import refuse_idle
from irsjax.numerics import limits
from irsjax.numerics.checks import check_choice, check_count, is_traced
from irsjax.numerics.records import static
from irsjax.numerics.types import AnyArray, Grid, Numbers, Quantity, Usual
from irsjax.surface.arrays import SPEED_OF_LIGHT, namespace
from irsjax.surface.cell import Cell

_NOISES = ("noise_dbm", "noise_figure_db")
GROUPS: Mapping[str, type[Node]] = {
    "base_stations": BaseStation,
    "surfaces": Surface,
    "users": User,
    "walls": Wall,
    "mounts": Mount,
}
# The parts that a site has at most one of.
SINGLES: Mapping[str, type[Node]] = {"area": Area, "floor": Floor, "ceiling": Ceiling}
_NODES: Mapping[str, type[Node]] = {**GROUPS, **SINGLES}
# A scenario's names for what is set on every BS, or on every surface.
GROUP_FIELDS = {
    "power_dbm": ("base_stations", "power_dbm"),
    "bs_shape": ("base_stations", "shape"),
    "irs_shape": ("surfaces", "shape"),
    "spacing_wavelengths": ("surfaces", "spacing_wavelengths"),
}
_NOT_VARIED = (".name", ".size_m", ".pattern", ".material")
# For a site that is traced from the start, and so has no numbers to choose by.
_BLIND_SUBBANDS = 16
_STATED_BY_PATHS = re.compile(
    r"exponent|rician|scattering|.*\.transmittance|walls|area\.\w+_m|.*\.position_m"
)


class Site(Stated, Source, kw_only=True):
    """BSs (the first serves), surfaces, walls, and `users` or an `area`: a frozen pytree.

    Counts, shapes and the choices are static. All else is traced, and checked whenever it is
    concrete. A node may be given as a table of its fields.

    Args:
        frequency_hz: the carrier's.
        noise_dbm: the noise power at each user.
        base_stations: a list of `BaseStation`, and likewise `surfaces`, `users` and `walls`.
        area: an `Area` of users, in place of `users`.
        exponent_direct: the path-loss exponent from a BS to a user, and likewise
            `exponent_bs_irs` and `exponent_irs_user`.
        rician_direct: that link's linear Rician factor, and likewise the other two.
        scattering: "white", or "isotropic" for scatter that is correlated between elements.
        delta_cascaded: as for a `Scenario`, like `delta_direct` and `success_probability`.
        paths: traced `Paths`, in place of the exponents, Rician factors and walls. The users are
            then the table's, and `users` or `area` only places and weights them.
        path_phases: "random", or "traced" for the one channel that the paths' own phases give.
        bandwidth_hz: that of the band about the carrier, which one pattern must serve.
        noise_figure_db: in place of `noise_dbm`, which is then the band's thermal noise and this.
        max_bits_per_hz: caps each sub-band's rate in `throughput_mbps`.
        overhead: the share that is taken off `throughput_mbps`.
        subbands: the band's equal parts. By default, so many that twice as many change little.
        cell: a `Cell`, whose states every surface's elements then have.
        mounts: a list of `Mount`, where `place` may put the surfaces.
        survey: a `Survey`, which gives the direct link's power in place of the model's own.
        floor: a `Floor`, and likewise `ceiling`, for `trace_survey` and `site_scene`.
        coherence_symbols: as for a `Scenario`, like `pilot_power_dbm`, `pilots` and `estimator`.
    """

    frequency_hz: Quantity = Number("carrier frequency", "Hz", 1e6, 1e15).required()
    noise_dbm: Quantity = FIELDS["noise_dbm"].default(None)
    base_stations: Sequence[BaseStation]
    surfaces: Sequence[Surface]
    users: Sequence[User] = ()
    area: Area | None = None
    walls: Sequence[Wall] = ()
    exponent_direct: Quantity = FIELDS["exponent_direct"].default(2.0)
    exponent_bs_irs: Quantity = FIELDS["exponent_bs_irs"].default(2.0)
    exponent_irs_user: Quantity = FIELDS["exponent_irs_user"].default(2.0)
    rician_direct: Quantity = rician_factor("BS to user").default(0.0)
    rician_bs_irs: Quantity = rician_factor("BS to IRS").default(10.0)
    rician_irs_user: Quantity = FIELDS["rician_irs_user"].default(10.0)
    scattering: str = Choice(
        "white, or isotropic for scatter that is correlated over a surface", ("white", "isotropic")
    ).default("white")
    delta_cascaded: Quantity = FIELDS["delta_cascaded"].default(0.0)
    delta_direct: Quantity = FIELDS["delta_direct"].default(0.0)
    success_probability: Quantity = FIELDS["success_probability"].default(0.95)
    paths: Paths | None = None
    path_phases: str = Choice(
        "random (new in every slot) or traced (the table's own)", ("random", "traced")
    ).default("random")
    bandwidth_hz: Quantity = Number("width of the band", "Hz", 1, 2e15).default(None)
    noise_figure_db: Quantity = Number(
        "the receivers' noise figure, in place of noise_dbm", "dB", 0, 100
    ).default(None)
    max_bits_per_hz: Quantity = Number(
        "the most bit/s/Hz that a sub-band carries", "no unit", 1e-3, 1e3
    ).default(None)
    overhead: Quantity = Number("share of the throughput that is not data", "share", 0, 1).default(
        None
    )
    subbands: int | None = static(default=None)
    cell: Cell | None = static(default=None)
    mounts: Sequence[Mount] = ()
    survey: Survey | None = None
    floor: Floor | None = None
    ceiling: Ceiling | None = None
    coherence_symbols: Quantity = pilot_fields.NUMBERS["coherence_symbols"].default(None)
    pilot_power_dbm: Quantity = pilot_fields.NUMBERS["pilot_power_dbm"].default(None)
    pilots: Quantity = pilot_fields.NUMBERS["pilots"].default(None)
    estimator: str = pilot_fields.ESTIMATOR.default(pilot_fields.USUAL_ESTIMATOR)

    def __post_init__(self) -> None:
        self._check()
        for message, kind in slips(self).items():
            warnings.warn(message, kind, stacklevel=3)

    def _check(self, before: "Site | None" = None) -> None:
        values = vars(self)
        site_checks.check_frequency(self.frequency_hz)
        self.check_fields()
        if isinstance(self.subbands, Usual):
            values["subbands"] = None if self.bandwidth_hz is None else self.subbands
        elif self.subbands is not None:
            values["subbands"] = check_count("subbands", self.subbands, 1, limits.MAX_SUBBANDS)
        site_checks.check_radio(self)
        for broken, message in pilot_fields.pilot_conflicts(self):
            if not is_traced(broken) and broken:
                raise ValueError(message)
        if self.cell is not None:
            values["cell"] = site_checks.checked_cell(self)
        for name, kind in GROUPS.items():
            nodes = site_checks.listed(name, values[name])
            nodes = placed_users(nodes, values["surfaces"]) if kind is User else nodes
            values[name] = tuple(kind.parse(x, f"{name}[{i}].") for i, x in enumerate(nodes))
        values["surfaces"] = tuple(
            x.fitted(self.wavelength_m, f"surfaces[{i}]") for i, x in enumerate(self.surfaces)
        )
        for name, kind in SINGLES.items():
            values[name] = None if values[name] is None else kind.parse(values[name], f"{name}.")
        if self.survey is not None:
            values["survey"] = direct.checked_survey(self)
        site_checks.check_site(self)
        if self.paths is not None:
            check_paths(self, self.paths, before)
        if self.bandwidth_hz is not None and isinstance(self.subbands, Usual | None):
            kept = self.subbands or Usual(_BLIND_SUBBANDS)
            concrete = not is_traced(self) and jax.tree.map(np.asarray, self)
            values["subbands"] = usual_subbands(concrete) if concrete else kept

    def traced_rules(self) -> Iterator[AnyArray]:
        yield from site_checks.traced_rules(self)
        yield from (~broken for broken, _ in pilot_fields.pilot_conflicts(self))

    def replace(self, **changes: Any) -> Self:
        """Return a checked copy with the given fields changed.

        A name may reach into a node, as "surfaces[0].facing_deg" or "area.x_m[1]" do. `power_dbm`
        and `bs_shape` act on every BS, and `irs_shape` and `spacing_wavelengths` on every surface.
        New `users` take the place of an `area`, and the other way round. So it is with
        `noise_dbm` and `noise_figure_db`. A name may be any that `sweep` varies, such as `delta`
        or `num_elements`. Pilots take the place of a δ that is not among the changes.
        """
        changes = pilot_fields.replacing_deltas(vars(self), spelled_out(changes))
        values = {name: changes.get(name, getattr(self, name)) for name in self.field_names()}
        if "area" not in changes and len(site_checks.listed("users", changes.get("users"))):
            values["area"] = None
        if "users" not in changes and changes.get("area") is not None:
            values["users"] = ()
        if any(changes.get(name) is not None for name in _NOISES):
            values |= {name: changes.get(name) for name in _NOISES}
        edits: dict[tuple[str, int], dict[str, object]] = {}
        # Entries come last, so that one node's own value wins over that for all.
        for name in sorted(changes.keys() - values.keys(), key=lambda x: (x.count("."), len(x))):
            _edit(values, edits, name, changes[name])
        for (group, index), fields in edits.items():
            if group in SINGLES:
                values[group] = SINGLES[group].parse(values[group], f"{group}.", **fields)
            else:
                nodes = values[group] = list(values[group])
                nodes[index] = GROUPS[group].parse(nodes[index], f"{group}[{index}].", **fields)
        site = self.unchecked(values)
        site._check(self if changes else site)
        found = slips(site) if changes else {}
        known = slips(self) if found else {}
        if changes and "survey" not in changes and (stale := direct.outdated(self, site)):
            found[stale] = SiteWarning
        for message in (message for message in found if message not in known):
            warnings.warn(message, found[message], stacklevel=2)
        return site

    def entries(self) -> dict[str, Any]:
        """Every value that is set, but for `paths`, under the name that `replace` takes."""
        found = {name: getattr(self, name) for name in self.schema}
        nodes = {f"{g}[{i}]": node for g in GROUPS for i, node in enumerate(getattr(self, g))}
        for label, node in (nodes | ({"area": self.area} if self.area else {})).items():
            found |= {f"{label}.{name}": getattr(node, name) for name in node.field_names()}
        return {name: value for name, value in found.items() if value is not None}

    def variables(self) -> dict[str, np.ndarray]:
        """The `entries`, and the names that set a field of every BS or every surface."""
        found = {k: x for k, x in self.entries().items() if not k.endswith(_NOT_VARIED)}
        # A spacing may be varied in either unit, whichever the site states.
        for group in ("base_stations", "surfaces"):
            for index, array in enumerate(getattr(self, group)):
                pitch = array.pitch_m(self.wavelength_m)
                pitch = pitch[0] if pitch[0] == pitch[1] else pitch
                found.setdefault(f"{group}[{index}].spacing_m", pitch)
                found.setdefault(f"{group}[{index}].spacing_wavelengths", pitch / self.wavelength_m)
        # A tolerance that is not stated is zero.
        for group in ("base_stations", "surfaces", "users"):
            for index, node in enumerate(getattr(self, group)):
                for name in set(TOLERANCES) & set(node.field_names()):
                    found.setdefault(f"{group}[{index}].{name}", np.zeros(()))
        for index in range(len(self.surfaces)):
            found.setdefault(f"surfaces[{index}].element_exponent", np.ones(()))
            found.setdefault(f"surfaces[{index}].transmittance", np.zeros(()))
        found |= {name: found[f"{group}[0].{key}"] for name, (group, key) in GROUP_FIELDS.items()}
        return found | {"power_dbm": np.array([bs.power_dbm for bs in self.base_stations])}

    def targets(self, path: FieldPath, vectors: bool = False) -> list[FieldPath]:
        """A field of all nodes stands for each node's own, so that the nodes keep the rest."""
        check_effect(path.field, self.paths is not None, f"varying {path.field}")
        if path.field not in GROUP_FIELDS or (path.field == "power_dbm" and vectors):
            return [path]
        group, key = GROUP_FIELDS[path.field]
        nodes, part = np.arange(len(getattr(self, group))), path.part
        if key == "power_dbm":
            nodes, part = np.ravel(nodes[part]), ()
        return [FieldPath(key, part, group, node) for node in nodes.tolist()]

    def batch(self, changes: Mapping[str, np.ndarray], count: int) -> Self:
        """Every copy keeps the shape that a `size_m` gave, since its arrays must be alike."""
        sized = {
            f"surfaces[{i}].shape": x.shape[:] for i, x in enumerate(self.surfaces) if x.size_m
        }
        return Source.batch(self.replace(**sized) if sized else self, changes, count).centred()

    def alike(self, copies: list[Self]) -> list[Self]:
        most = max((copy.subbands for copy in copies), key=lambda count: count or 0)
        return [copy.unchecked(vars(copy) | {"subbands": most}) for copy in copies]

    def record(self) -> dict[str, Any]:
        shapes = [list(surface.shape) for surface in self.surfaces]
        return {"site": self.to_dict()} | ({"surfaces": shapes} if len(shapes) > 1 else {})

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain values, with `paths` by file name and checksum."""
        record = None if self.paths is None else self.paths.record()
        stated = None if isinstance(self.subbands, Usual) else self.subbands
        bare = {"mounts": self.mounts or None, "subbands": stated}
        plain = Stated.to_dict(self.unchecked(vars(self) | {"paths": record} | bare))
        return pilot_fields.as_saved(plain)

    def __eq__(self, other: object) -> bool:
        """Traced paths count by their content, wherever their file is."""
        if not isinstance(other, Site):
            return False
        ours, theirs = self.to_dict(), other.to_dict()
        for fields in (ours, theirs):
            fields.get("paths", {}).pop("file", None)
        return ours == theirs

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Self:
        """The reverse of `to_dict`. It reads no file, so `paths` must be the table itself."""
        cls.check_keys(fields)
        return cls(**fields)

    @property
    def uncertain(self) -> bool:
        """Whether its model is one of conditions: it has a tolerance, or an area with no grid."""
        return has_tolerance(self) or self.gridless

    @property
    def gridless(self) -> bool:
        """Whether its users are every place of an area."""
        return self.area is not None and self.area.points is None

    @property
    def radio(self) -> Radio:
        noise_dbm, band = self.noise_dbm, self.bandwidth_hz
        if noise_dbm is None:
            noise_dbm = THERMAL_DBM_PER_HZ + 10 * namespace(band).log10(band) + self.noise_figure_db
        rate = "net_rate" if pilot_fields.has_pilots(vars(self)) else "ergodic_rate"
        return Radio(noise_dbm, band, self.max_bits_per_hz, self.overhead, rate)

    @property
    def unplaced(self) -> bool:
        """Whether a surface still waits for `place` to give it a position or a facing."""
        waiting = (s.position_m is None or s.facing_deg is None for s in self.surfaces)
        return bool(self.mounts) and self.paths is None and any(waiting)

    @property
    def has_area(self) -> bool:
        return self.area is not None

    def check_study(self, channel: str | None) -> None:
        Source.check_study(self, channel)
        if self.has_area:  # Its coverage is of all of it.
            site_checks.check_sampled_size(self)

    def whole(self) -> Self:
        if self.area is None or self.area.points is None or self.paths is not None:
            return self
        return self.unchecked(
            vars(self) | {"area": Area.unchecked(vars(self.area) | {"points": None})}
        )

    def rigid(self) -> Self:
        arrays = (
            (g, i, x) for g in ("base_stations", "surfaces") for i, x in enumerate(getattr(self, g))
        )
        return self.replace(
            **{f"{g}[{i}].spacing_m": x.pitch_m(self.wavelength_m) for g, i, x in arrays}
        )

    def with_loss(self, loss_db: float) -> Self:
        """The site with this much more loss between every BS and every user. It is not checked."""
        stations = (
            x.unchecked(vars(x) | {"power_dbm": np.asarray(x.power_dbm - loss_db)})
            for x in self.base_stations
        )
        uplink = (
            None if self.pilot_power_dbm is None else np.asarray(self.pilot_power_dbm - loss_db)
        )
        changes = {"base_stations": tuple(stations), "pilot_power_dbm": uplink}
        return self.unchecked(vars(self) | changes)

    @property
    def caveat(self) -> str | None:
        return direct.caveat(self)

    def as_stated(self) -> Self:
        """The site without its tolerances."""

        def exact(node: Node) -> Node:
            return node.unchecked(
                {k: None if k in TOLERANCES else x for k, x in vars(node).items()}
            )

        groups = {name: tuple(map(exact, getattr(self, name))) for name in GROUPS}
        return self.unchecked(vars(self) | groups)

    @property
    def drift(self) -> Drift | None:
        """How it differs from a stated site, if it is one that was drawn."""
        return None

    def as_built(self, stations: Sequence[Node], surfaces: Sequence[Node], drift: Drift) -> "Site":
        """The site with these arrays, and only the users that `drift` keeps."""
        moved = {"base_stations": tuple(stations), "surfaces": tuple(surfaces), "built": drift}
        return _BuiltSite.unchecked(vars(self) | moved)

    def centred(self) -> Self:
        """The same site about its first surface, so that float32 holds any map's coordinates.

        It is not checked again, and may have leading batch axes.
        """
        origin = self.surfaces[0].position_m
        if self.paths is not None or origin is None:
            return self
        x, y = origin[..., :1], origin[..., 1:2]
        flat = origin * np.array([1, 1, 0]).reshape(*[1] * (origin.ndim - 1), 3)
        shifts = {"position_m": flat, "x_m": x, "y_m": y, "polygon_m": origin[..., None, :2]}
        shifts |= dict.fromkeys(("from_m", "to_m"), origin[..., :2])

        def moved(path: tuple, leaf: np.ndarray) -> np.ndarray:
            return leaf - shifts[path[-1].name] if path[-1].name in shifts else leaf

        return jax.tree.map_with_path(moved, self.unchecked(vars(self) | {"mounts": ()}))

    @property
    def wavelength_m(self) -> np.ndarray:
        return SPEED_OF_LIGHT / self.frequency_hz

    @property
    def irs_shape(self) -> Grid:
        """One surface's shape. Several are one row of all their elements, surface after surface."""
        if len(self.surfaces) == 1:
            return self.surfaces[0].shape
        return 1, sum(surface.size for surface in self.surfaces)

    @property
    def bs_shape(self) -> Grid:
        """The serving BS's shape."""
        return self.base_stations[0].shape

    @property
    def num_users(self) -> int:
        placed = self.area.count if self.area else len(self.users)
        # A table cannot show that its last users exist if no path reaches them.
        return placed if self.paths is None else max(placed, self.paths.num_users)

    @property
    def user_positions(self) -> np.ndarray | None:
        """(U, 3), or None unless every user has a position."""
        if self.area:
            return self.area.positions_m()
        positions = [user.position_m for user in self.users]
        known = positions and all(position is not None for position in positions)
        return namespace(positions).stack(positions) if known else None

    @property
    def user_weights(self) -> np.ndarray:
        """(U,)."""
        return self._of_users("weight", 1.0)

    @property
    def user_gains_dbi(self) -> np.ndarray:
        """(U,)."""
        return self._of_users("gain_dbi", self.area.gain_dbi if self.area else 0.0)

    def _of_users(self, name: str, fallback: Numbers) -> np.ndarray:
        values = [getattr(user, name) for user in self.users] or [fallback]
        xp = namespace(values)
        return xp.broadcast_to(xp.stack(values), (self.num_users,))

    def build(self, outage: jax.Array, physical: bool | None = None) -> AnyModel:
        if self.unplaced:
            raise ValueError(
                "a surface has no position_m or facing_deg; give them, or let irsjax place choose"
            )
        if physical is None:
            physical = self.paths is not None or site_checks.affords_products(self)
        if self.uncertain:
            return Conditions.of(self, outage, physical)
        power_dbm = self.base_stations[0].power_dbm
        return pilot_fields.with_pilots(self, power_dbm, lambda x: x._model(outage, physical))

    def _model(self, outage: jax.Array, physical: bool) -> AnyModel:
        if self.paths is not None:
            model = path_model.build_model(self, self.paths, outage)
        else:
            model = build_model(layout_of(self), outage, physical, Subbands.of(self))
        shapes = tuple(surface.shape for surface in self.surfaces)
        if len(shapes) == 1:
            return model
        users = ensemble_of(model)
        return as_given(users.replace(models=users.models.replace(surfaces=shapes)))

    def snr_db(self, bs: int) -> Quantity:
        return self.base_stations[bs].power_dbm - self.radio.noise_dbm

    def links(self, key: jax.Array, bs: int) -> Links:
        """With several users, `irs_user` and `direct` have a leading axis of them."""
        if self.paths is not None:
            raise ValueError("a site with paths has no Rician links; use draw_physical")
        if Subbands.of(self) is not None:
            raise ValueError("a site with sub-bands or a cell has no one set of links")
        if self.uncertain:
            raise ValueError("a site with a tolerance or a whole area has no one set of links")
        bs = check_count("bs", bs, 0, len(self.base_stations) - 1)
        return site_links(key, layout_of(self), bs, self.base_stations[bs].size)


class _BuiltSite(Site, kw_only=True):
    """One mounting of a site, in which nothing is unknown."""

    built: Drift

    uncertain = property(lambda self: False)
    drift = property(lambda self: self.built)
    user_positions = property(lambda self: self.built.positions)
    user_gains_dbi = property(lambda self: self.built.gains_dbi)
    user_weights = property(lambda self: 1 + 0 * self.built.gains_dbi)


def check_effect(name: str, traced: bool, label: str) -> None:
    """Refuse to set an entry that a site with traced paths, or without, makes no use of."""
    idle = _STATED_BY_PATHS.match(name) if traced else name == "path_phases"
    refuse_idle("traced paths" if traced else "no paths", [label] * bool(idle))


def field_of(name: str) -> Field | None:
    """What the schema says of a path in a site, or else of one in a scenario."""
    path = FieldPath.parse(name)
    if path.group is None:
        return Site.schema.get(path.key) or Scenario.schema.get(path.key)
    return _NODES.get(path.group, Node).schema.get(path.key)


def _edit(values: dict[str, Any], edits: dict, name: str, value: Any) -> None:
    """Note in `edits` which fields of which nodes a name sets."""
    path = FieldPath.parse(name)
    if path.group is not None:
        _edit_node(values, edits, name, path, value)
        return
    check_choice("site field", path.key, (*Site.field_names(), *GROUP_FIELDS, *ALIASES))
    if path.key not in GROUP_FIELDS:
        raise ValueError(f"{name}: {path.key} has no parts to set; give it whole")
    group, key = GROUP_FIELDS[path.key]
    nodes = np.arange(len(values[group]))
    part, each = path.part, [value] * len(nodes)
    if key == "power_dbm":  # Its parts are the BSs.
        shape_of_part(name, path, nodes.shape)
        nodes, part = np.ravel(nodes[part]), ()
        each = list(as_field(key, value, len(nodes)))
    for node, own in zip(nodes.tolist(), each, strict=True):
        _edit_node(values, edits, name, FieldPath(key, part, group, node), own)


def _edit_node(values: dict[str, Any], edits: dict, name: str, path: FieldPath, value: Any) -> None:
    group, index, key = check_choice("part of a site", path.group, _NODES), path.node or 0, path.key
    nodes = [values[group]] * (values[group] is not None) if group in SINGLES else values[group]
    if index >= len(nodes):
        raise ValueError(f"{name}: the site has {len(nodes) or 'no'} {group}, counted from 0")
    if path.node is None and len(nodes) > 1:
        raise ValueError(f"{name}: say which of the {group}, as in {group}[0].{key}")
    fields = edits.setdefault((group, index), {})
    if path.part:
        node = _NODES[group].parse(nodes[index], f"{group}[{index}].")
        whole: Any = fields.get(key, getattr(node, check_choice("key", key, node.field_names())))
        whole = 0.0 if whole is None and key in TOLERANCES else whole
        if whole is None:
            raise ValueError(f"{name}: the site does not set {key} there")
        if key in node.numbers:
            whole = node.numbers[key].in_parts(node.numbers[key].checked(name, whole))
        value = with_part(name, path, whole, value)
    fields[key] = value

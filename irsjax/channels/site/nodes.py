"""What stands in a site: BSs, surfaces, users, walls, and an area of users."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, Self, cast

import numpy as np

from irsjax.channels.fields import (
    BS_SHAPE,
    FAR_M,
    IRS_SHAPE,
    MIN_DISTANCE_M,
    Choice,
    Counts,
    Custom,
    Number,
    Stated,
)
from irsjax.channels.scenario.source import FIELDS
from irsjax.channels.site.antennas import Pattern, as_pattern, usual_gain_dbi
from irsjax.channels.site.materials import MATERIALS
from irsjax.numerics import limits
from irsjax.numerics.checks import is_traced, show
from irsjax.numerics.types import AnyArray, Grid, Numbers, Quantity
from irsjax.surface import regions
from irsjax.surface.arrays import element_offsets, from_centre, namespace

# The places that stand for an area without a grid while a site is checked.
_PROBES = 64
_MOST_CORNERS = 256  # drawing a place costs their square
_BESIDE_POLYGON = "and polygon_m are both given; keep one"
_LONGEST_NAME = 80
_LEAST_COSINE_DBI = 3.01  # the gain of a pattern that is even over the half-space in front
# Setting either of a pair clears the other.
_EITHER = (("spacing_m", "spacing_wavelengths"), ("shape", "size_m"), ("loss_db", "material"))


class _Fitted(tuple):
    """A shape that follows from a `size_m`, and changes with the spacing."""


class _Elements(Counts):
    """A surface's shape, which may be `_Fitted`."""

    def checked(self, name: str, value: Any) -> Grid:
        return value if isinstance(value, _Fitted) else super().checked(name, value)


class _Sides(Number):
    """A height and a width. They fix the number of elements, and so are static."""

    static = True

    def checked(self, name: str, value: Any, num_bs: int | None = None) -> tuple[float, ...]:
        if is_traced(value):
            raise ValueError(f"{name} is static: pass plain numbers, not traced values")
        return tuple(self.in_parts(super().checked(name, value)).tolist())


class _Corners(Number):
    """A polygon that does not cross itself. The last corner may repeat the first."""

    def checked(self, name: str, value: Any, num_bs: int | None = None) -> np.ndarray:
        try:
            corners = super().checked(name, value)
        except ValueError:
            raise ValueError(f"{name} must list finite corners (x, y), got {show(value)}") from None
        if is_traced(corners):
            return corners
        corners = corners[(corners != np.roll(corners, -1, axis=0)).any(axis=1)]
        if not 3 <= len(corners) <= _MOST_CORNERS:
            raise ValueError(f"{name} must have 3 to {_MOST_CORNERS} corners, got {len(corners)}")
        if edges := regions.crossing_edges(corners):
            first, second = (show(corners[edge]) for edge in edges)
            raise ValueError(f"{name} crosses itself, on its sides from {first} and from {second}")
        if regions.polygon_area(corners) < MIN_DISTANCE_M**2:
            raise ValueError(f"{name} has no area; for a line, give x_m and y_m")
        corners.flags.writeable = False
        return corners


def _as_name(name: object) -> str:
    if not (isinstance(name, str) and name.isprintable() and 0 < len(name) <= _LONGEST_NAME):
        raise ValueError(
            f"name must be one line of 1 to {_LONGEST_NAME} characters, got {show(name)}"
        )
    return name


def _metres(meaning: str, *shape: int, parts: tuple[str, ...] = ()) -> Number:
    return Number(meaning, "m", -FAR_M, FAR_M, shape, parts=parts)


# The fields that several kinds of node have.
_ANGLES = ("azimuth", "elevation")
_POSITION = _metres("(x, y, z) of the centre", 3)
_FACING = Number("(azimuth, elevation) of the normal", "deg", -3600, 3600, (2,))
_SPACING = FIELDS["spacing_wavelengths"]
_SPACING_M = dataclasses.replace(_SPACING, unit="m")
_GAIN = Number("antenna gain", "dBi", -300, 300)
_PATTERN = Custom("each antenna's pattern", as_pattern)
_BEAMWIDTH = Number("width at −3 dB", "deg", 0.1, 360, parts=("horizontal", "vertical"))
_POSITION_TOLERANCE = Number("± on each axis", "m", 0, 1e4, parts=("x", "y", "z"))
_FACING_TOLERANCE = Number("± on each angle", "deg", 0, 180, parts=_ANGLES)
_MATERIAL = Choice("what it is made of", tuple(MATERIALS))
_THICKNESS = Number("thickness", "m", 1e-4, 10)


class Node(Stated):
    """A part of a site. Its messages start with the field's name, so that a site can add to it.

    Any node may have a `name`, which reports and plans show.
    """

    _: dataclasses.KW_ONLY
    name: str | None = Custom("its label", _as_name).default(None)

    def __post_init__(self) -> None:
        self.check_fields()
        self._settle()
        # Pytree operations bypass the constructor, and so this mark.
        vars(self)["_checked"] = True

    def _settle(self) -> None:
        """Rules between fields."""

    def replace(self, **changes: Numbers | None) -> Self:
        """Return a checked copy with the given fields changed."""
        return self.parse(self, **changes)

    @classmethod
    def parse(cls, given: Any, prefix: str = "", /, **changes: object) -> Self:
        """A checked node from one, or from a table of its fields. Messages start with `prefix`."""
        if isinstance(given, cls):
            if not changes and "_checked" in vars(given):
                return given
            given = {name: getattr(given, name) for name in cls.field_names()}
        if changes:
            pairs = (pair for pair in _EITHER if changes.keys() & pair)
            cleared = {x: None for pair in pairs for x in pair if x in cls.field_names()}
            cleared |= {"thickness_m": None} if changes.get("loss_db") is not None else {}
            if "pattern" in changes and "pattern" in given:  # What was the old one's own goes.
                gain, usual = given.get("gain_dbi"), usual_gain_dbi(given["pattern"])
                cleared |= {"gain_dbi": None} if not is_traced(gain) and gain == usual else {}
                cleared |= {} if changes["pattern"] == "tr38901" else {"beamwidth_deg": None}
            given = {**given, **cleared, **changes}
        cls.check_keys(given, prefix)
        try:
            return cls(**given)
        except ValueError as error:
            raise ValueError(f"{prefix}{error}") from None


class ArrayNode:
    """A flat, rectangular array. One spacing is set: a number, or (between rows, columns)."""

    position_m: Quantity
    facing_deg: Quantity
    shape: Grid
    spacing_wavelengths: Quantity
    spacing_m: Quantity
    position_tolerance_m: Quantity
    facing_tolerance_deg: Quantity

    def _settle(self) -> None:
        if self.spacing_m is None and self.spacing_wavelengths is None:
            vars(self)["spacing_wavelengths"] = _SPACING.checked("spacing_wavelengths", 0.5)
        if self.spacing_m is not None and self.spacing_wavelengths is not None:
            raise ValueError("spacing_m and spacing_wavelengths are both given; keep one")

    @property
    def size(self) -> int:
        """The number of its elements or antennas."""
        return math.prod(self.shape)

    def pitch_m(self, wavelength_m: AnyArray) -> AnyArray:
        """The distance between rows, then that between columns."""
        spacing = self.spacing_m
        spacing = self.spacing_wavelengths * wavelength_m if spacing is None else spacing
        return namespace(spacing).broadcast_to(spacing, (2,))

    @property
    def _from_centre(self) -> AnyArray:
        return from_centre(self.shape)

    def offsets_m(self, wavelength_m: AnyArray) -> AnyArray:
        """Each element's place relative to the centre, (size, 3)."""
        return element_offsets(self._from_centre, self.facing_deg, self.pitch_m(wavelength_m))


class Radiator:
    """A node whose antennas have a `pattern` about its facing, with the peak `gain_dbi`."""

    pattern: Pattern
    gain_dbi: Quantity
    beamwidth_deg: Quantity
    facing_deg: Quantity

    @property
    def directional(self) -> bool:
        return self.pattern not in (None, "isotropic")

    def traced_rules(self) -> Iterator[AnyArray]:
        if self.pattern == "cosine":
            yield self.gain_dbi >= _LEAST_COSINE_DBI

    def _settle_pattern(self) -> None:
        if self.gain_dbi is None:
            vars(self)["gain_dbi"] = _GAIN.checked("gain_dbi", usual_gain_dbi(self.pattern))
        if self.beamwidth_deg is not None and self.pattern != "tr38901":
            raise ValueError("beamwidth_deg has no effect without the pattern tr38901")
        if not is_traced(self.gain_dbi) and not all(self.traced_rules()):
            raise ValueError(
                "gain_dbi sets the width of a cosine pattern, and must be at least "
                f"{_LEAST_COSINE_DBI}, got {self.gain_dbi:g}"
            )
        if self.directional and self.facing_deg is None:
            raise ValueError("facing_deg is missing; a pattern needs it")


class BaseStation(Radiator, ArrayNode, Node):
    """An array of like antennas.

    Args:
        position_m: (x, y, z) of its centre, with z up. Only traced paths make it optional.
        power_dbm: transmitted, by all the antennas together.
        facing_deg: (azimuth from +x towards +y, elevation) of its normal.
        shape: (rows, columns) of its antennas.
        spacing_wavelengths: one number, or (between rows, between columns); 0.5 by default.
        spacing_m: the same in metres, in its place.
        position_tolerance_m: it is uniform within ± this of its position: one number, or three.
        facing_tolerance_deg: likewise for its facing: one number, or two.
        pattern: each antenna's: "isotropic" (the default), "cosine", "tr38901" or an `Msi`.
        gain_dbi: its peak. By default 8 for "tr38901", an `Msi`'s own, and otherwise 0.
        beamwidth_deg: (horizontal, vertical) or one number, for "tr38901"; 65 by default.
    """

    position_m: Quantity = _POSITION.default(None)
    _: dataclasses.KW_ONLY
    power_dbm: Quantity = dataclasses.replace(FIELDS["power_dbm"], per_bs=False).required()
    facing_deg: Quantity = _FACING.default((0.0, 0.0))
    shape: Grid = BS_SHAPE.default((1, 1))
    spacing_wavelengths: Quantity = _SPACING.default(None)
    spacing_m: Quantity = _SPACING_M.default(None)
    gain_dbi: Quantity = _GAIN.default(None)
    position_tolerance_m: Quantity = _POSITION_TOLERANCE.default(None)
    facing_tolerance_deg: Quantity = _FACING_TOLERANCE.default(None)
    pattern: Pattern = _PATTERN.default(None)
    beamwidth_deg: Quantity = _BEAMWIDTH.default(None)

    def _settle(self) -> None:
        super()._settle()
        self._settle_pattern()


class Surface(ArrayNode, Node):
    """An IRS. Seen from the front, rows run from top to bottom and columns from left to right.

    Args:
        position_m: (x, y, z) of its centre, with z up. Traced paths or mounts make it optional.
        facing_deg: (azimuth from +x towards +y, elevation) of its normal. Mounts make it optional.
        shape: (rows, columns) of its elements.
        spacing_wavelengths: one number, or (between rows, between columns); 0.5 by default.
        spacing_m: the same in metres, in its place.
        position_tolerance_m: it is uniform within ± this of its position: one number, or three.
        facing_tolerance_deg: likewise for its facing: one number, or two.
        phase_error_deg: the deviation of each element's own Gaussian error in phase.
        dead_share: the probability that an element reflects nothing.
        transmittance: each element's power gain behind the surface, over that in front. With 1,
            waves pass through as well as they are reflected. By default none do.
        size_m: (height, width), or one number, in place of `shape`: as many elements as fit.
        element_exponent: q in each element's gain G cos^q θ; 1 by default.
        element_gain_dbi: G, which by default is 4πA/λ² for a cell of area A.
    """

    position_m: Quantity = _POSITION.default(None)
    _: dataclasses.KW_ONLY
    facing_deg: Quantity = _FACING.default(None)
    shape: Grid = _Elements(IRS_SHAPE.meaning, IRS_SHAPE.most).default(None)
    spacing_wavelengths: Quantity = _SPACING.default(None)
    spacing_m: Quantity = _SPACING_M.default(None)
    position_tolerance_m: Quantity = _POSITION_TOLERANCE.default(None)
    facing_tolerance_deg: Quantity = _FACING_TOLERANCE.default(None)
    phase_error_deg: Quantity = Number("deviation of each element's phase", "deg", 0, 360).default(
        None
    )
    dead_share: Quantity = Number("share of elements that reflect nothing", "share", 0, 1).default(
        None
    )
    transmittance: Quantity = Number(
        "an element's gain behind it, over that in front", "linear", 0, 1
    ).default(None)
    size_m: tuple[float, float] | None = _Sides(
        "the most that it may measure", "m", 0, 1e4, parts=("height", "width")
    ).default(None)
    element_exponent: Quantity = Number(
        "q of an element's gain G cos^q θ", "no unit", 0, 100
    ).default(None)
    element_gain_dbi: Quantity = Number("an element's peak gain G", "dBi", -300, 300).default(None)

    def _settle(self) -> None:
        super()._settle()
        if self.size_m is None and self.shape is None:
            raise ValueError("shape is missing; give it, or size_m")
        if self.size_m is not None and not isinstance(self.shape, _Fitted | None):
            raise ValueError("shape and size_m are both given; keep one")

    @property
    def present(self) -> AnyArray | None:
        """1 for each element and 0 for any padding, or None where there is none."""
        return None

    def aperture_m2(self, wavelength_m: AnyArray) -> AnyArray:
        """An element's effective area, head on."""
        if self.element_gain_dbi is None:
            return self.pitch_m(wavelength_m).prod()
        return 10 ** (self.element_gain_dbi / 10) * wavelength_m**2 / (4 * np.pi)

    def fitted(self, wavelength_m: AnyArray, label: str) -> Self:
        """The surface with the shape that its `size_m` has room for, or if traced, its last."""
        if self.size_m is None or (self.shape and is_traced(self.pitch_m(wavelength_m))):
            return self
        counts = np.floor(np.array(self.size_m) / self.pitch_m(wavelength_m) + 1e-6).astype(int)
        if counts.min() < 1:
            raise ValueError(f"{label}.size_m, {show(self.size_m)}, has no room for one element")
        shape = IRS_SHAPE.checked(f"{label}.size_m: its shape", counts)
        return self.unchecked(vars(self) | {"shape": _Fitted(shape)})

    def to_dict(self) -> dict[str, Any]:
        return {k: x for k, x in super().to_dict().items() if k != "shape" or not self.size_m}


class User(Radiator, Node):
    """One antenna.

    Args:
        position_m: (x, y, z). Only traced paths make it optional.
        gain_dbi: the antenna's peak gain.
        weight: its weight among several users.
        position_tolerance_m: as for a `BaseStation`, as are `pattern` and `beamwidth_deg`.
        facing_deg: (azimuth, elevation) of the pattern's normal.
    """

    position_m: Quantity = _POSITION.default(None)
    gain_dbi: Quantity = _GAIN.default(None)
    weight: Quantity = Number("the user's weight", "no unit", 0, 1e12).default(1.0)
    position_tolerance_m: Quantity = _POSITION_TOLERANCE.default(None)
    _: dataclasses.KW_ONLY
    pattern: Pattern = _PATTERN.default(None)
    beamwidth_deg: Quantity = _BEAMWIDTH.default(None)
    facing_deg: Quantity = _FACING.default(None)

    def _settle(self) -> None:
        self._settle_pattern()
        if self.facing_deg is not None and self.pattern is None:
            raise ValueError("facing_deg has no effect on a user without a pattern")


class Wall(Node):
    """An upright sheet between two points on the floor.

    Args:
        from_m: (x, y) of one end, and `to_m` of the other.
        loss_db: the loss of a link that crosses it.
        height_m: the z of its top, above which a link passes freely. By default it has none.
        material: in place of `loss_db`, which then follows from this and `thickness_m`. Only a
            traced survey or traced paths have its reflections.
    """

    from_m: Quantity = _metres("(x, y) of one end", 2).required()
    to_m: Quantity = _metres("(x, y) of the other end", 2).required()
    loss_db: Quantity = Number("loss of a link that crosses it", "dB", 0, math.inf).default(None)
    height_m: Quantity = _metres("z of its top").default(None)
    _: dataclasses.KW_ONLY
    material: str | None = _MATERIAL.default(None)
    thickness_m: Quantity = _THICKNESS.default(None)

    def _settle(self) -> None:
        if self.loss_db is None and self.material is None:
            raise ValueError("loss_db is missing; give it, or a material and its thickness_m")
        if self.loss_db is not None and self.material is not None:
            raise ValueError("loss_db and material are both given; keep one")
        if (self.material is None) != (self.thickness_m is None):
            raise ValueError(
                "thickness_m " + ("is missing" if self.material else "goes only with a material")
            )
        ends = (self.from_m, self.to_m)
        if not is_traced(ends) and math.dist(*ends) < MIN_DISTANCE_M:
            gap = f"only {math.dist(*ends):.3g} m from" if math.dist(*ends) else "the same point as"
            raise ValueError(
                f"to_m is {gap} from_m, {show(ends[0])}; a wall must be at least "
                f"{MIN_DISTANCE_M} m long, and its ends are in metres"
            )


class Floor(Node):
    """The floor at z = 0, of a `material` and a `thickness_m`. Only tracing makes use of it."""

    material: str = _MATERIAL.required()
    thickness_m: Quantity = _THICKNESS.required()


class Ceiling(Floor):
    """The same at `height_m`."""

    height_m: Quantity = Number("z of the ceiling", "m", MIN_DISTANCE_M, FAR_M).required()


class Mount(Node):
    """A line on which `place` may put a surface's centre. One of no length is a single spot.

    Args:
        from_m: (x, y, z) of one end, and `to_m` of the other.
        facing_deg: (azimuth, elevation) of a surface that hangs straight on it.
        swivel_deg: the ± that its bracket allows about that: one number, or one for each angle.
    """

    from_m: Quantity = _metres("(x, y, z) of one end", 3).required()
    to_m: Quantity = _metres("(x, y, z) of the other end", 3).required()
    facing_deg: Quantity = _FACING.required()
    swivel_deg: Quantity = Number("± that a bracket turns", "deg", 0, 180, parts=_ANGLES).default(
        0.0
    )


class Area(Node):
    """Where a user may be: anywhere in it with equal chance, or on a level grid of `points`.

    Args:
        x_m: (first, last), and likewise `y_m`.
        z_m: the height, or without `points` a range (low, high).
        points: the number of users (along x, along y), with both ends included.
        gain_dbi: the gain of each one's antenna.
        polygon_m: (C, 2), the corners in order, in place of `x_m`, `y_m` and `points`.
    """

    x_m: Quantity = _metres("first and last x", 2).default(None)
    y_m: Quantity = _metres("first and last y", 2).default(None)
    z_m: Quantity = _metres("height", parts=("low", "high")).default(None)
    points: Grid | None = Counts(
        "the users of a grid", limits.MAX_USERS, "(along x, along y)"
    ).default(None)
    gain_dbi: Quantity = _GAIN.default(0.0)
    polygon_m: Quantity = _Corners(
        "(x, y) of each corner", "m", -FAR_M, FAR_M, (2,), per_bs=True
    ).default(None)

    def _settle(self) -> None:
        polygon = self.polygon_m is not None
        for name in ("x_m", "y_m", "z_m"):
            ends = getattr(self, name)
            if (ends is None) != (polygon and name != "z_m"):
                raise ValueError(f"{name} " + ("is missing" if ends is None else _BESIDE_POLYGON))
            if self.points is None and np.ndim(ends) and not is_traced(ends) and ends[0] > ends[1]:
                raise ValueError(f"{name} must run from low to high, got {show(ends)}")
        if self.points is not None and (polygon or self.z_m.ndim):
            raise ValueError(
                "points is a level grid on a rectangle; leave it out for "
                + ("a polygon" if polygon else "a range of heights")
            )

    def traced_rules(self) -> Iterator[AnyArray]:
        if self.points is None:
            yield from (x[0] <= x[1] for x in (self.x_m, self.y_m, self.z_m) if np.ndim(x))

    @property
    def count(self) -> int:
        """The number of its `positions_m`."""
        return math.prod(self.points) if self.points else _PROBES

    def outline_m(self) -> np.ndarray:
        """Its corners on the floor, (C, 2)."""
        if self.polygon_m is not None:
            return self.polygon_m
        return np.stack([self.x_m[[0, 1, 1, 0]], self.y_m[[0, 0, 1, 1]]], axis=1)

    def places_m(self, u: AnyArray) -> AnyArray:
        """Places (P, 3) that are uniform in the whole of it if `u` (P, 3) is in the unit cube."""
        xp = namespace(self, u)

        def between(ends: AnyArray, axis: int) -> AnyArray:
            low, high = xp.broadcast_to(ends, (2,))
            return low + (high - low) * u[:, axis]

        if self.polygon_m is None:
            return xp.stack(
                [between(x, i) for i, x in enumerate((self.x_m, self.y_m, self.z_m))], 1
            )
        return xp.column_stack([regions.in_polygon(self.polygon_m, u[:, :2]), between(self.z_m, 2)])

    def probes_m(self, count: int) -> np.ndarray:
        """So many places (count, 3) that fill the whole of it evenly."""
        return cast(np.ndarray, self.places_m((regions.lattice(count, 3) + 0.5) % 1))

    def positions_m(self) -> np.ndarray:
        """The grid's positions, (U, 3), with x changing fastest, or else a few spread over it."""
        if self.points is None:
            return self.probes_m(_PROBES)
        xp = namespace(self)
        x, y = (
            xp.linspace(ends[0], ends[1], count)
            for ends, count in zip((self.x_m, self.y_m), self.points, strict=True)
        )
        x, y = (grid.ravel() for grid in xp.meshgrid(x, y))
        return xp.stack([x, y, xp.broadcast_to(self.z_m, x.shape)], axis=-1)

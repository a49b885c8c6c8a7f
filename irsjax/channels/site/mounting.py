"""One draw from a site's tolerances: the site as it was really built, with some of its places."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from irsjax.numerics import draws
from irsjax.numerics.safe import phasor, real_dtype, scaled
from irsjax.surface.regions import lattice

if TYPE_CHECKING:
    from irsjax.channels.site.nodes import Surface
    from irsjax.channels.site.source import Site

_MOVES = ("position_tolerance_m", "facing_tolerance_deg")
_FAULTS = ("phase_error_deg", "dead_share")
TOLERANCES = (*_MOVES, *_FAULTS)


class Drift(NamedTuple):
    """What a mounted site has beyond the site's own fields. Its arrays' facings have moved too."""

    picked: Array | None  # (P,): which of the listed users it keeps
    positions: Array | None  # (P, 3), where they have any
    gains_dbi: Array  # (P,)
    # How far each BS (B, 3), surface (S, 3) and user (P, 3) is from where it was stated.
    stations: Array
    surfaces: Array
    users: Array
    faults: Array | None  # (N,): what multiplies each element's reflection


def _has(nodes: object, names: tuple[str, ...]) -> bool:
    return any(path[-1].name in names for path, _ in jax.tree.leaves_with_path(nodes))


def drifts(site: "Site") -> bool:
    """Whether a BS or a surface has a tolerance."""
    return _has((site.base_stations, site.surfaces), TOLERANCES)


def has_tolerance(site: "Site") -> bool:
    return drifts(site) or _has(site.users, TOLERANCES)


def spread(key: Array, stream: int, count: int, dimensions: int) -> Array:
    """Points (count, dimensions), each uniform in the unit cube, that fill it evenly together."""
    even = lattice(count, dimensions).astype(real_dtype())
    return (even + draws.uniform(key, stream, (1, dimensions))) % 1


def mounted(
    site: "Site", places: Array, key: Array | None, which: tuple[Array, int] | None
) -> "Site":
    """A site with nothing unknown. It is not checked, and is only good for `build`.

    Args:
        site: the site as it is stated.
        places: the numbers of listed users (P,), or points of the unit cube (P, 3) for an area.
        key: that of a round of mountings. None leaves everything as it is stated.
        which: this mounting's number in its round, and how many that has.
    """
    site = jax.tree.map(lambda leaf: jnp.asarray(leaf, real_dtype()), site)
    if site.area and site.gridless:
        places = places if places.ndim == 2 else jnp.full((len(places), 3), 0.5)
        picked, positions = None, site.area.places_m(places)
        gains = jnp.broadcast_to(site.area.gain_dbi, len(places))
    else:
        picked, positions, gains = places, site.user_positions, site.user_gains_dbi
        positions, gains = jax.tree.map(lambda x: jnp.asarray(x)[places], (positions, gains))
    own = None if key is None or which is None else draws.subkey(key, 2**16 + which[0])

    def error(tolerance: Array | None, stream: int, size: int) -> Array:
        if tolerance is None or key is None or which is None:
            return jnp.zeros(size, real_dtype())
        # Each tolerance takes its own order of the mountings, so that none follows another.
        order = jnp.argsort(draws.uniform(key, 2 * stream + 1, (which[1],)))
        return tolerance * (2 * spread(key, 2 * stream + 2, which[1], size)[order[which[0]]] - 1)

    arrays, shifts = [], []
    for index, array in enumerate((*site.base_stations, *site.surfaces)):
        shifts.append(error(array.position_tolerance_m, 2 * index, 3))
        moved = {
            "facing_deg": array.facing_deg + error(array.facing_tolerance_deg, 2 * index + 1, 2)
        }
        if array.position_m is not None:
            moved["position_m"] = array.position_m + shifts[-1]
        arrays.append(array.unchecked(vars(array) | moved))

    strayed = jnp.zeros((len(places), 3), real_dtype())
    if own is not None and _has(site.users, TOLERANCES):
        each = [
            0.0 if u.position_tolerance_m is None else u.position_tolerance_m for u in site.users
        ]
        limits = jnp.stack([jnp.broadcast_to(limit, 3) for limit in each])[places]
        strayed = limits * (2 * draws.uniform(own, 0, strayed.shape) - 1)
    faults = None
    if _has(site.surfaces, _FAULTS):
        faults = jnp.concatenate([_faults(s, own, 1 + 2 * i) for i, s in enumerate(site.surfaces)])

    count, shift = len(site.base_stations), jnp.stack(shifts)
    positions = None if positions is None else positions + strayed
    drift = Drift(picked, positions, gains, shift[:count], shift[count:], strayed, faults)
    return site.as_built(arrays[:count], arrays[count:], drift)


def _faults(surface: "Surface", key: Array | None, stream: int) -> Array:
    """Each element's phase error, as a phasor, or zero where it is dead."""
    factors = phasor(jnp.zeros(surface.size, real_dtype()))
    if key is not None and surface.phase_error_deg is not None:
        normal = 2**0.5 * draws.real_normal(key, stream, factors.shape)
        factors = phasor(jnp.deg2rad(surface.phase_error_deg) * normal)
    if key is not None and (share := surface.dead_share) is not None:
        alive = draws.uniform(key, stream + 1, factors.shape) >= share
        # A draw has no derivative in its probability, so it is given that of its mean.
        mean = (1 - share) / lax.stop_gradient(jnp.maximum(1 - share, 1e-6))
        factors = scaled(factors, alive * (1 + mean - lax.stop_gradient(mean)))
    return factors

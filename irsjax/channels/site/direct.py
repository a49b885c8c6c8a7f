"""What is known of a site's direct links, and so how far its figures with no surface hold."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np

from irsjax.channels.site.layout import centre_links, placed_users, surveyed, wall_ends
from irsjax.channels.site.survey import Survey
from irsjax.numerics.checks import is_traced

if TYPE_CHECKING:
    from irsjax.channels.site.source import Site

NO_SURVEY = (
    "Walls shade the users, and there is no survey. These walls only absorb, but real ones "
    "reflect. So the figures with no surface may be tens of dB too low, and the surface's gain too "
    "high by as much."
)
_PROBES = 1024  # places that stand for a whole area
_MOST_UNSURVEYED = 0.1  # of the users or the area


def checked_survey(site: Site) -> Survey:
    """The site's survey, as path gains and with its raster."""
    survey = Survey.parse(site.survey)
    if site.paths is not None:
        raise ValueError("survey and paths are both given; traced paths hold the direct link")
    stations, needed = site.base_stations, (survey, [(x.from_m, x.to_m) for x in site.walls])
    if is_traced(needed) or (survey.path_gain_db is None and is_traced(site)):
        if survey.raster is None:
            raise ValueError("give the site its survey before anything in it is traced")
        return survey

    walls = np.stack(wall_ends(site), axis=1) if site.walls else np.zeros((0, 2, 2))
    return survey.in_site(
        [x.name for x in stations], lambda: _sent_dbm(site), np.asarray(walls, float)
    )


def user_places(site: Site) -> np.ndarray:
    """The users' positions, or places that fill their area evenly, (P, 3)."""
    if site.area is not None and site.gridless:
        return np.asarray(site.area.probes_m(_PROBES))
    return placed_users(site)[0]


def _unsurveyed(site: Site) -> Iterator[tuple[float, str]]:
    """For each surveyed BS, the share of the places that it leaves out, and that in words."""
    site = jax.tree.map(np.asarray, site)
    assert site.survey is not None and site.survey.raster is not None
    places = user_places(site)
    known = surveyed(site, places)[1]
    for bs in site.survey.raster.stations:
        if share := 1 - float(known[:, bs].mean()):
            x, y, _ = places[known[:, bs].argmin()]
            yield (
                share,
                (
                    f"the survey{f' of base_stations[{bs}]' * bool(bs)} has no point near "
                    f"{max(share, 0.01):.0%} of the {'area' if site.area else 'users'}, such as at "
                    f"({x:.2f}, {y:.2f}) m"
                ),
            )


def check_reach(site: Site) -> None:
    """Refuse a survey that misses the users."""
    assert site.survey is not None
    for share, words in _unsurveyed(site):
        if share > _MOST_UNSURVEYED:
            x, y = (
                f"{np.min(c):.9g} to {np.max(c):.9g}" for c in (site.survey.x_m, site.survey.y_m)
            )
            raise ValueError(
                f"{words}. Its points have x from {x} and y from {y}, and none counts through a "
                "wall; check that they are in metres, in the site's coordinates"
            )


def gaps(site: Site) -> Iterator[str]:
    """A warning for each BS whose survey leaves out a few of the users."""
    for _, words in _unsurveyed(site):
        yield f"{words}; there the walls only absorb, so the level with no surface is too low"


def outdated(before: Site, site: Site) -> str | None:
    """A warning where a site keeps its survey, though what that was made with has changed."""
    if before.survey is None or before.survey.raster is None or is_traced((before, site)):
        return None
    names = ("position_m", "facing_deg", "gain_dbi", "pattern", "beamwidth_deg")

    def parts(site: Site) -> dict[str, object]:
        stations = [x.to_dict() for x in site.base_stations]
        return {
            "the frequency": float(site.frequency_hz),
            "a BS's place or antenna": [
                [station.get(name) for name in names]
                for number, station in enumerate(stations)
                if number in surveyed_stations(before)
            ],
            "a wall": [wall.to_dict() | {"name": None} for wall in site.walls],
        }

    old = parts(before)
    changed = [what for what, part in parts(site).items() if part != old[what]]
    if not changed:
        return None
    return f"{changed[0]} has changed, but the survey has not; the direct link keeps its old levels"


def surveyed_stations(site: Site) -> tuple[int, ...]:
    """The numbers of the BSs that have a survey."""
    return site.survey.raster.stations if site.survey and site.survey.raster else ()


def survey_levels_dbm(site: Site, places: np.ndarray) -> np.ndarray:
    """What the survey says that users receive from each BS, (P, B), or else NaN."""
    gains, known = surveyed(site, places)
    return np.where(known, gains + _sent_dbm(site)[None], np.nan)


def _sent_dbm(site: Site) -> np.ndarray:
    """What a user would receive from each BS's beam over a path gain of 0 dB."""
    sent = np.array([x.power_dbm + 10 * np.log10(x.size) for x in site.base_stations])
    return sent + (np.median(site.user_gains_dbi) if site.num_users else 0)


def caveat(site: Site) -> str | None:
    """Why the figures with no surface cannot be trusted, or None where they can."""
    if site.paths is not None or not site.walls or 0 in surveyed_stations(site):
        return None
    # The surfaces play no part, and may have no place yet.
    site = jax.tree.map(np.asarray, site.unchecked(vars(site) | {"surfaces": site.base_stations}))
    places = user_places(site)
    loss_db = -centre_links(site, places, np.zeros(len(places)))[2].gain_db[:, 0]
    return NO_SURVEY if (loss_db + site.base_stations[0].gain_dbi > 1e-6).any() else None

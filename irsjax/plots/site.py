"""Maps of what a site's places get, and the distribution of its users' rates."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from irsjax.channels.csi import outage_of
from irsjax.channels.ensemble import AnyModel
from irsjax.channels.pilot_fields import with_pilots
from irsjax.channels.site.direct import surveyed_stations, user_places
from irsjax.channels.site.layout import layout_of, placed_users, surveyed
from irsjax.channels.site.model import build_model
from irsjax.channels.site.nodes import Area, User
from irsjax.channels.site.source import Site
from irsjax.channels.site.subbands import Subbands
from irsjax.channels.source import channel_model
from irsjax.evaluation.score import no_surface, score
from irsjax.numerics.chunks import at_once
from irsjax.objectives.making import as_phases, make_problem
from irsjax.plots.floor import UNKNOWN, cell_centres, draw_floor, plan_bounds, plan_legend
from irsjax.plots.style import COLOURS, Style
from irsjax.scores import FIGURES, Distribution, Scores, in_db
from irsjax.studies.settings import key_from_seed
from irsjax.studies.targets import Target

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A map's points times what each one costs: about a second's work.
_MAP_ENTRIES = 3 * 2**23
# The quadrature's nodes for each point, and the most points that a site's few users are padded to.
_NODES, _MOST_AT_ONCE = 128, 1024
# A map has from 40 × 40 cells to about 180 × 180.
_FEWEST_POINTS, _MOST_POINTS = 1600, 2**15
# A map's colours start this far below the users' weakest level or the noise, and at the lowest
# this far below the noise.
_BELOW_DB, _DEEPEST_DB = 5, 35
_MET = {
    "met with no surface": "#56B4E9",
    "met only with the surface": "#009E73",
    "met only without it": "#D55E00",
    "missed": "#F4F4F4",
}
_FREQUENCIES = 65  # on a plot of the gain across the band
# A legend under its panel, where it hides no curve.
_BELOW: Style = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.22), "frameon": False}
_FLAT_DB = 0.5  # an SINR that varies less across the band is not worth a plot


class Rates(NamedTuple):
    """Rates with the surface and without, and what they are of."""

    spreads: list[Distribution]
    net: bool  # whether the pilots' share of the slot has been taken off
    serve: str = "in_turn"
    whom: str = "users"


class AcrossBand(NamedTuple):
    """The users' mean SINR against frequency, with the surface and without."""

    frequencies_ghz: np.ndarray
    sinr_db: np.ndarray  # (2, 3, frequencies): the 10%, 50% and 90% levels

    @property
    def is_flat(self) -> bool:
        """Whether the band hardly changes what the surface gives."""
        return all(np.allclose(x, x.min(), rtol=0, atol=_FLAT_DB) for x in self.sinr_db[0])


def _scores(
    site: Site, model: AnyModel, v: Any, figures: Collection[str] = FIGURES, seed: int = 0
) -> list[Scores]:
    """Those of users in turn, with the phases v and with no surface."""
    problem = make_problem(model)
    patterns = {
        "with": as_phases(problem, v),
        "without": no_surface(problem.ensemble),
    }
    return list(score(key_from_seed(seed), problem, patterns, figures, radio=site.radio).values())


def _mapped(site: Site, model: AnyModel, v: Any, names: Sequence[str]) -> np.ndarray:
    """Those figures of each user, with the surface and without: (figures, 2, users)."""
    both = _scores(site, model, v, names)
    return np.array([[scores[name].values for scores in both] for name in names])


def _point_cost(site: Site) -> int:
    elements, stations = math.prod(site.irs_shape), len(site.base_stations)
    per_element = 1 + sum(station.size for station in site.base_stations) // 64
    per_element += (site.scattering != "white") * stations * elements // 32
    walls = len(site.walls) * (stations + len(site.surfaces))
    return (elements * per_element + _NODES) * (site.subbands or 1) + walls


def rates_at(site: Site, v: np.ndarray, points_m: np.ndarray, gains_dbi: ArrayLike) -> np.ndarray:
    """The rate of a user at each point, with the phases v and with no surface: (2, points)."""
    return _figures_at(site, v, points_m, gains_dbi, ["net_rate"])[0]


def _figures_at(
    site: Site, v: np.ndarray, points_m: np.ndarray, gains_dbi: ArrayLike, names: Sequence[str]
) -> np.ndarray:
    """What `_mapped` gives for a user at each point, on the Gaussian model."""
    count, entries = len(points_m), math.prod(site.irs_shape) + len(site.walls) + _NODES
    size = max(at_once(entries * (site.subbands or 1), _MOST_AT_ONCE), 2)
    gains = np.broadcast_to(gains_dbi, count)
    found = []
    for first in range(0, count, size):
        # The last chunk repeats the last point, so that one program serves every chunk.
        index = np.minimum(first + np.arange(size), count - 1)
        build = functools.partial(_model_at, points_m[index], gains[index])
        model = with_pilots(site, site.base_stations[0].power_dbm, build)
        found.append(_mapped(site, model, v, names))
    return np.concatenate(found, axis=2)[..., :count]


def _model_at(points_m: np.ndarray, gains_dbi: np.ndarray, site: Site) -> AnyModel:
    layout, outage = layout_of(site, points_m, gains_dbi), outage_of(site.success_probability)
    return build_model(layout, outage, False, Subbands.of(site))


def user_rates(site: Site, v: np.ndarray) -> np.ndarray:
    """Each user's rate when served in turn, with the phases v and with no surface: (2, U)."""
    if site.paths is None and not any(user.directional for user in site.users):
        return rates_at(site, v, *placed_users(site))
    return _own_figures(site, v, ["net_rate"])[0]


def model_rates(site: Site, v: np.ndarray, seed: int) -> list[Distribution]:
    """The rates of the site's conditions, with the phases v and with no surface."""
    return [scores["net_rate"] for scores in _scores(site, channel_model(site), v, seed=seed)]


def draw_levels(site: Site, v: Any, pair: np.ndarray) -> None:
    """The received level over the plan, with the surface and without, in one scale of colours."""
    from matplotlib.colors import Normalize

    (levels,), where = _maps(site, v, ["received_dbm"])
    if site.paths is None:
        places = user_places(site)
        (own,) = _figures_at(site, v, places, np.median(site.user_gains_dbi), ["received_dbm"])
    else:
        own = levels
    noise = float(site.radio.noise_dbm)
    low = max(
        min(np.percentile(own.clip(noise - _DEEPEST_DB), 2), noise) - _BELOW_DB, noise - _DEEPEST_DB
    )
    scale = Normalize(low, max(np.nanpercentile(levels.clip(low), 99.5), own.max(), noise + 10))
    titles = ("With the designed surface", f"With no surface{caveat_mark(site)}")
    for axes, shown, title in zip(pair, levels, titles, strict=True):
        image = _draw_map(site, shown.clip(low), axes, axes is pair[0], norm=scale)
        axes.set_title(title)
    pair[0].set_ylabel("y (m)")
    bar = pair[1].inset_axes((1.025, 0, 0.03, 1))
    pair[1].figure.colorbar(image, cax=bar, label=f"received level (dBm){where}", extend="min")
    plan_legend(pair[0], unknown_key(levels))


def draw_met(site: Site, v: Any, target: Target, margin_db: float, axes: Axes) -> None:
    """Where on the plan a target is met with that margin, with the surface and without."""
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    (values,), where = _maps(site.with_loss(margin_db), v, [target.figure])
    ours, bare = values >= target.level
    kinds = np.where(np.isnan(values[0]), np.nan, np.where(ours, ~bare, 3 - bare))
    colours = ListedColormap(list(_MET.values()))
    _draw_map(site, kinds, axes, True, cmap=colours, vmin=-0.5, vmax=3.5)
    spare = f" with {margin_db:g} dB to spare" * bool(margin_db)
    wanted = "a net rate of " * (target.figure == "net_rate") + str(target)
    axes.set(title=f"Where {wanted} is met{spare}{where.replace(chr(10), ', ')}", ylabel="y (m)")
    marks = [
        Patch(fc=colour, ec="#999999", label=label + caveat_mark(site) * (number < 2))
        for number, (label, colour) in enumerate(_MET.items())
        if (kinds == number).any()
    ]
    plan_legend(axes, [*marks, *unknown_key(kinds)])


def caveat_mark(site: Site) -> str:
    """What stands beside a label of no surface, where the site has a caveat."""
    return "*" * bool(site.caveat)


def unknown_key(values: np.ndarray) -> list:
    """The legend's entry for the part of a map that a survey does not reach, if there is any."""
    from matplotlib.patches import Patch

    return [Patch(fc=UNKNOWN, label="not surveyed")] * bool(np.isnan(values).any())


def _own_figures(site: Site, v: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """What `_mapped` gives for the site's own users, on its own channel."""
    return _mapped(site, channel_model(site.as_stated()), v, names)


def _maps(site: Site, v: np.ndarray, names: Sequence[str]) -> tuple[np.ndarray, str]:
    """Figures at the centres of cells, (figures, 2, y, x), and the words for their height.

    They are NaN where a survey says nothing. Traced paths give only those of their own users.
    """
    if site.paths is not None:
        return _own_figures(site, v, names), ""
    height = float(np.median(user_places(site)[:, 2]))
    count = int(np.clip(_MAP_ENTRIES // _point_cost(site), _FEWEST_POINTS, _MOST_POINTS))
    points, shape = cell_centres(plan_bounds(site), height, count)
    found = _figures_at(site, v, points, np.median(site.user_gains_dbi), names)
    if 0 in surveyed_stations(site):
        found[..., ~surveyed(site, points)[1][:, 0]] = np.nan
    return found.reshape(len(names), 2, *shape), f"\nat a height of {height:.2g} m"


def _draw_map(site: Site, values: np.ndarray, axes: Axes, surfaces: bool, **style: Any) -> Any:
    bounds, users = plan_bounds(site), placed_users(site)[0]
    if site.paths is None:
        style |= {"origin": "lower", "extent": bounds.T.ravel(), "interpolation": "nearest"}
        image: Any = axes.imshow(values, **style)
    else:
        image = axes.scatter(
            users[:, 0], users[:, 1], np.clip(4000 / len(users), 6, 60), values, **style
        )
    draw_floor(site, axes, bounds, surfaces)
    return image


def across_band(site: Site, v: np.ndarray) -> AcrossBand:
    """What the phases v give on a site that has a bandwidth, with its surfaces mounted exactly."""
    site = site.as_stated()
    if site.area is not None and site.paths is None:
        area = Area.unchecked(vars(site.area) | {"points": None})
        site = site.unchecked(
            vars(site)
            | {"area": None, "users": tuple(User(x, area.gain_dbi) for x in area.positions_m())}
        )
    count = max(site.subbands or 1, at_once(site.num_users * len(v), _FREQUENCIES))
    fine = site.unchecked(vars(site) | {"subbands": count})
    model = fine.build(outage_of(site.success_probability), False)
    offsets = site.bandwidth_hz * ((np.arange(count) + 0.5) / count - 0.5)
    levels = []
    for scores in _scores(site, model, v, ["sinr_db"]):
        sinrs = scores.powers["sinr"].T
        spread = Distribution(sinrs, np.broadcast_to(scores.members.weights, sinrs.shape))
        levels.append([spread.percentile(share, in_db).value for share in (0.1, 0.5, 0.9)])
    return AcrossBand((site.frequency_hz + offsets) / 1e9, np.array(levels))


def _both_styles(mark: str) -> tuple[tuple[str, str, str], ...]:
    return ("surface", COLOURS[0], "-"), (f"no surface{mark}", COLOURS[1], "--")


def draw_band(band: AcrossBand, mark: str, axes: Axes) -> None:
    """The mean SINR against frequency. Of several users: the median, and all but the end tenths."""
    ghz, levels = band
    for (low, middle, high), (label, colour, dash) in zip(levels, _both_styles(mark), strict=True):
        axes.plot(ghz, middle, dash, color=colour, label=label)
        axes.fill_between(ghz, low, high, color=colour, alpha=0.2, lw=0)
    several = not np.array_equal(levels[:, 0], levels[:, 2])
    title = "SINR across the band" + "\n(median, and 10% to 90% of users)" * several
    axes.set(title=title, xlabel="frequency (GHz)", ylabel="mean SINR (dB)")
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.locator_params(axis="x", nbins=4)
    axes.legend(**_BELOW)


def draw_distribution(rates: Rates, mark: str, axes: Axes) -> None:
    """The share of the users at or below each rate, with the surface and without."""
    for spread, (label, colour, dash) in zip(rates.spreads, _both_styles(mark), strict=True):
        (values, below), median = spread.cumulative(), spread.percentile(0.5).value
        steps = ([values[0], *values], [0, *100 * below], dash)
        axes.step(*steps, where="post", color=colour, label=f"{label}: median {median:.3g}")
    served = f"Users' rates, served {rates.serve.replace('_', ' ')}"
    axes.set(
        title=served if rates.whom == "users" else f"Rates over all {rates.whom}",
        xlabel=f"{'net rate after pilots' if rates.net else 'ergodic rate'} (bit/s/Hz)",
        ylabel=f"{rates.whom} at or below (%)",
    )
    axes.legend(**_BELOW)

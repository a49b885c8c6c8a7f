"""The first lines of a site's report, in an engineer's units."""

import math
from collections.abc import Iterator

import numpy as np

from irsjax.studies.result import Result
from irsjax.studies.targets import UNITS
from irsjax.surface.arrays import SPEED_OF_LIGHT

_MOST_NAMED = 12  # users who get a line each


def opening(result: Result) -> Iterator[str]:
    """The band, the panels, and the level and throughput with the surface and without."""
    if not (service := result.service):
        return
    site, users = result.site, result.users
    band = f", {_hertz(site['bandwidth_hz'])} wide" if "bandwidth_hz" in site else ""
    band += f" in {service['subbands']} sub-bands" * (service["subbands"] > 1)
    yield f"{_hertz(site['frequency_hz'])}{band}, with {result.noise_dbm:.1f} dBm of noise"
    shapes = result.shapes
    for index, (surface, shape) in enumerate(zip(site["surfaces"], shapes, strict=True)):
        wavelength = SPEED_OF_LIGHT / site["frequency_hz"]
        pitch = surface.get("spacing_m") or np.multiply(surface["spacing_wavelengths"], wavelength)
        high, wide = np.multiply(shape, pitch)
        label = f' "{surface["name"]}"' if "name" in surface else f" {index}" * (len(shapes) > 1)
        yield f"Panel{label}: {wide:.3g} m wide and {high:.3g} m high"

    ours, bare, rate, on_grid = result.levels

    def cells(level: float | str, speed: float) -> str:
        heard = f"{float(level):.1f} dBm" if float(level) > -math.inf else "no signal"
        return f"{heard:>14}{f'{speed:,.{1 if band else 2}f} {UNITS[rate]}':>17}"

    yield f"{'On the grid' * on_grid:<16}{'with the surface':>31}{'without' + result.mark:>31}"
    for key, label in result.level_names.items():
        both = (cells(table["received_dbm"][key], table[rate][key]) for table in (ours, bare))
        yield f"  {label:<14}" + "".join(both)
    for user in [user for user in users if "name" in user][:_MOST_NAMED]:
        yield f"  {user['name']:<14}{cells(user['received_dbm'], user[rate])}"
    if band:
        limits = [f"at most {site[k]:g} bit/s/Hz" for k in ("max_bits_per_hz",) if k in site]
        limits += [f"less {100 * site[k]:g}% of overhead" for k in ("overhead",) if k in site]
        alone = result.serve == "in_turn"
        whose = " for a user who has the band alone" * alone
        yield ", ".join([f"The throughput is Shannon's{whose}", *limits]) + "."


def _hertz(value: float) -> str:
    power = min(max(int(math.log10(value) // 3), 0), 4)
    return f"{value / 1000**power:.6g} {['', *'kMGT'][power]}Hz"

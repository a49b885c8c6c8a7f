"""A site's `er` over random conditions, in NumPy with whole matrices and no shared code."""

import numpy as np


def _offsets(node, facing, wavelength):
    azimuth, elevation = np.radians(facing)
    normal = np.array([np.cos(azimuth), np.sin(azimuth), 0]) * np.cos(elevation)
    normal[2] = np.sin(elevation)
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    rows, columns = node.get("shape", (1, 1))
    r, c = np.divmod(np.arange(rows * columns), columns)
    along, up = c - (columns - 1) / 2, (rows - 1) / 2 - r
    return wavelength / 2 * (np.outer(along, right) + np.outer(up, np.cross(normal, right))), normal


def _built(node, rng, wavelength):
    def off(name, size):
        return np.asarray(node.get(name, 0)) * rng.uniform(-1, 1, size)

    facing = np.add(node.get("facing_deg", (0, 0)), off("facing_tolerance_deg", 2))
    centre = node["position_m"] + off("position_tolerance_m", 3)
    offsets, normal = _offsets(node, facing, wavelength)
    return centre, centre + offsets, normal


def _place(site, rng):
    if "area" not in site:
        weights = np.array([user.get("weight", 1) for user in site["users"]], float)
        return _built(site["users"][rng.choice(len(weights), p=weights / weights.sum())], rng, 1)[0]
    area = site["area"]
    z = np.broadcast_to(area["z_m"], 2)
    return np.array([rng.uniform(*ends) for ends in (area["x_m"], area["y_m"], z)])


def _through_walls(site, start, end):
    loss = 0
    for wall in site.get("walls", ()):
        along = np.subtract(wall["to_m"], wall["from_m"])
        matrix = np.column_stack([(end - start)[:2], -along])
        shares = np.linalg.solve(matrix, wall["from_m"] - start[:2])
        loss += wall["loss_db"] * ((shares > 0) & (shares < 1)).all()
    return 10 ** (-loss / 20)


def er_db(site, v, count, seed=0):
    """For a site's fields with one BS, Rayleigh direct links and perfect CSI: (count,)."""
    rng, wavelength, found = np.random.default_rng(seed), 299792458 / site["frequency_hz"], []
    steady = np.prod([1 - 1 / (1 + site.get(k, 10)) for k in ("rician_bs_irs", "rician_irs_user")])
    station = site["base_stations"][0]
    for _ in range(count):
        (centre, antennas, _), user, rows = _built(station, rng, wavelength), _place(site, rng), []
        for surface in site["surfaces"]:
            middle, elements, normal = _built(surface, rng, wavelength)

            def hop(points, middle=middle, elements=elements, normal=normal):
                lines = points[None] - elements[:, None]
                d = np.linalg.norm(lines, axis=-1)
                size = np.sqrt(wavelength**2 / 4 * np.maximum(lines @ normal / d, 0) / (4 * np.pi))
                wall = _through_walls(site, middle, points.mean(axis=0))
                return wall * size / d * np.exp(-2j * np.pi * d / wavelength)

            errors = np.radians(surface.get("phase_error_deg", 0)) * rng.normal(size=len(elements))
            alive = rng.random(len(elements)) >= surface.get("dead_share", 0)
            rows.append((alive * np.exp(1j * errors))[:, None] * hop(user[None]) * hop(antennas))
        cascade = np.vstack(rows)
        direct = wavelength / (4 * np.pi * np.linalg.norm(antennas - user, axis=1))
        power = steady * (abs(v.conj() @ cascade) ** 2).sum()
        power += (1 - steady) * (abs(v[:, None] * cascade) ** 2).sum()
        power += (direct**2).sum() * _through_walls(site, centre, user) ** 2
        found.append(10 * np.log10(power) + station["power_dbm"] - site["noise_dbm"])
    return np.array(found)


def levels(db, share=0.05):
    """The mean, the tail's mean, the percentile and the median, each with its standard error."""

    def of(x):
        x = np.sort(x)
        cut = round(share * len(x))
        return np.array([x.mean(), x[:cut].mean(), x[cut], np.median(x)])

    rng = np.random.default_rng(1)
    return of(db), np.std([of(rng.choice(db, len(db))) for _ in range(100)], axis=0)

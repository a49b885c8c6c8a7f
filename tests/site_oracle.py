"""A site in float64 NumPy with whole matrices, from its `to_dict()`. It shares no code."""

import numpy as np

LIGHT = 299_792_458.0

# Two surfaces, three BSs of different shapes, and a wall that only some links cross.
YARD = {
    "frequency_hz": 5e9,
    "noise_dbm": -80,
    "base_stations": [
        {"position_m": [0, 0, 3], "facing_deg": [10, -5], "shape": [1, 3], "power_dbm": 20},
        {"position_m": [9, -7, 2], "shape": [2, 2], "power_dbm": 0, "gain_dbi": 3},
        {"position_m": [-4, 1, 2], "power_dbm": -5},
    ],
    "surfaces": [
        {
            "position_m": [5, 3, 2],
            "facing_deg": [-95, 8],
            "shape": [2, 3],
            "spacing_m": [0.01, 0.02],
        },
        {"position_m": [8, 0, 2], "facing_deg": [170, 0], "shape": [2, 1], "spacing_m": 0.015},
    ],
    "users": [
        {"position_m": [5.3, 2.2, 1.8], "gain_dbi": 2, "weight": 2},
        {"position_m": [7.1, 0.4, 1.9]},
    ],
    "walls": [{"from_m": [3, -3], "to_m": [3, 1.5], "loss_db": 45}],
    "exponent_direct": 2.6,
    "exponent_irs_user": 2.2,
    "rician_direct": 1.5,
    "rician_bs_irs": 2,
    "rician_irs_user": 0.7,
    "delta_cascaded": 0.4,
    "delta_direct": 0.6,
}


def array(node, wavelength):
    """Its elements' positions, its normal and one element's area."""
    az, el = np.radians(node.get("facing_deg", (0, 0)))
    normal = np.array([np.cos(az) * np.cos(el), np.sin(az) * np.cos(el), np.sin(el)])
    right = np.array([-np.sin(az), np.cos(az), 0])
    up = np.cross(normal, right)
    spacing = node.get("spacing_m") or np.multiply(node.get("spacing_wavelengths", 0.5), wavelength)
    (down, along), (rows, columns) = np.broadcast_to(spacing, 2), node.get("shape", (1, 1))
    points = [
        node["position_m"]
        + right * (c - (columns - 1) / 2) * along
        + up * ((rows - 1) / 2 - r) * down
        for r in range(rows)
        for c in range(columns)
    ]
    return np.array(points), normal, down * along


class Oracle:
    """One BS's links to one user."""

    def __init__(self, site, bs=0, user=0):
        fields = site.to_dict()
        self.walls, self.wavelength = fields["walls"], LIGHT / fields["frequency_hz"]
        station, user = fields["base_stations"][bs], fields["users"][user]
        self.snr = 10 ** ((station["power_dbm"] - fields["noise_dbm"]) / 10)
        self.a, self.b, self.c = (
            1 - 1 / (1 + fields[f"rician_{link}"]) for link in ("bs_irs", "irs_user", "direct")
        )
        surfaces = fields["surfaces"]
        self.h = np.vstack([self.hop(s, station, fields["exponent_bs_irs"]) for s in surfaces])
        self.g = 1j * np.vstack([self.hop(s, user, fields["exponent_irs_user"]) for s in surfaces])
        self.g = self.g[:, 0]
        d = np.linalg.norm(array(station, self.wavelength)[0] - user["position_m"], axis=1)
        self.direct = self.wavelength / (4 * np.pi * d ** (fields["exponent_direct"] / 2))
        self.direct = self.direct * self.turn(d) * self.gain(station, user)
        self.r = np.eye(len(self.g))
        if fields["scattering"] == "isotropic":
            first = 0
            for points in (array(surface, self.wavelength)[0] for surface in surfaces):
                apart = np.linalg.norm(points[:, None] - points, axis=2)
                block = slice(first, first := first + len(points))
                self.r[block, block] = np.sinc(2 * apart / self.wavelength)

    def turn(self, d):
        return np.exp(-2j * np.pi * d / self.wavelength)

    def gain(self, one, other):
        db = one.get("gain_dbi", 0) + other.get("gain_dbi", 0)
        p, q = (np.array(node["position_m"][:2]) for node in (one, other))
        for wall in self.walls:
            start, end = np.array(wall["from_m"]), np.array(wall["to_m"])
            shares = np.linalg.solve(np.column_stack([q - p, start - end]), start - p)
            db -= wall["loss_db"] if ((shares > 0) & (shares < 1)).all() else 0
        return 10 ** (db / 20)

    def hop(self, surface, node, exponent):
        points, normal, area = array(surface, self.wavelength)
        towards = array(node, self.wavelength)[0] - points[:, None]
        d = np.linalg.norm(towards, axis=2)
        power = area * np.maximum(towards @ normal / d, 0) / (4 * np.pi * d**exponent)
        return np.sqrt(power) * self.turn(d) * self.gain(surface, node)

    def mean(self, v):
        cascade = np.sqrt(self.a * self.b) * (v.conj() * self.g) @ self.h
        return np.sqrt(self.snr) * (cascade + np.sqrt(self.c) * self.direct)

    def scatter(self, v):
        """The variances that the cascade and the direct link give each antenna, on average."""
        h, g, antennas = self.h, self.g, len(self.direct)
        of_h = (1 - self.a) * abs(h) @ abs(h).T / antennas * self.r
        of_g = (1 - self.b) * np.outer(abs(g), abs(g)) * self.r
        c = self.a * h @ h.conj().T / antennas * of_g
        c += of_h * (self.b * np.outer(g, g.conj()) + of_g)
        direct = (1 - self.c) * np.mean(abs(self.direct) ** 2)
        return self.snr * np.array([(v.conj() @ c @ v).real, direct])

    def power(self, v):
        """The mean power, averaged over the antennas."""
        return np.mean(abs(self.mean(v)) ** 2) + self.scatter(v).sum()

    def rows(self, v, count, rng):
        """The effective channel in `count` slots, from whole Rician matrices."""
        values, vectors = np.linalg.eigh(self.r)
        root = vectors * np.sqrt(values.clip(0))

        def rician(los, share, root):
            white = rng.normal(size=(count, *los.shape, 2)) @ [1, 1j] / np.sqrt(2)
            return np.sqrt(share) * los + np.sqrt(1 - share) * abs(los) * (root @ white)

        h, g = rician(self.h, self.a, root), rician(self.g[:, None], self.b, root)
        direct = rician(self.direct[None], self.c, np.eye(1))[:, 0]
        return np.sqrt(self.snr) * (v.conj() @ (g * h) + direct)


# Tewes et al., RUB-DCS/RIS-S21-Measurement-Dataset: S21 in dB for the best 1-bit pattern.
TEWES_DB = [
    [-2.54, -5.48, -7.58, -10.87, -15.19, -17.87],
    [-7.87, -10.37, -12.79, -16.07, -19.92, -22.66],
    [-11.28, -13.73, -16.35, -19.02, -24.01, -25.95],
]

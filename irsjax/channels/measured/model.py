"""The model that measured powers give: a power ‖x F‖² in the reflection coefficients x."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from irsjax.channels.csi import CsiError
from irsjax.channels.ensemble import AnyModel
from irsjax.channels.gaussian import ChannelModel
from irsjax.channels.link import Link
from irsjax.channels.measured.data import Measurements, count_states
from irsjax.channels.measured.receiver import Quality, Readings, fit_receiver
from irsjax.channels.users import Users
from irsjax.numerics.checks import check_count
from irsjax.numerics.safe import complex_dtype, real_dtype
from irsjax.surface.hardware import Hardware

# Each of five folds then holds out two patterns.
FEWEST_PATTERNS = 10
# What a power of zero is shown as, in mW.
_LEAST_MW = 1e-30


@dataclasses.dataclass(frozen=True, eq=False)
class PowerFit:
    """The result of `fit_powers`. It knows G groups of elements, and U receivers.

    Attributes:
        groups: (N,), each element's group. One that never changed from the state s has −1 − s.
        factors: (U, G + 1, rank). The power in mW is ‖[x, 1] F‖², for the groups' coefficients x.
        hardware: that of x, and of a design on `model`. Two states count as +1 and −1.
        quality: one for each receiver.
        folds: for each receiver, K other factors (K, G + 1, rank) that explain the log as well.
        readings: for each receiver, its level in time and the readings that were distrusted.
    """

    groups: np.ndarray
    factors: np.ndarray
    hardware: Hardware
    quality: tuple[Quality, ...] = ()
    folds: tuple[np.ndarray, ...] = ()
    readings: tuple[Readings, ...] = ()

    @property
    def unit_mw(self) -> float:
        """The power that is 1 in `model`: about that of a random pattern."""
        return float(np.sum(abs(self.factors) ** 2) / len(self.factors))

    @property
    def is_open(self) -> bool:
        """Whether some receiver has too few patterns to settle each group's complex gain."""
        return any(one.patterns < 2 * self.factors.shape[1] for one in self.quality)

    @property
    def model(self) -> AnyModel:
        """A row of G elements whose `er` is the power over `unit_mw`. Its rates mean nothing."""
        zero, size = np.zeros((), real_dtype()), self.factors.shape[1] - 1
        csi = CsiError(*[zero] * 8, zero + 0.05)  # type: ignore[call-arg, arg-type]
        none = np.zeros(0, real_dtype())
        others = Link(np.zeros((0, 1, size), complex_dtype()), None, none, none, none)  # type: ignore[arg-type]

        def one(factor: np.ndarray) -> ChannelModel:
            rows = (factor.T / np.sqrt(self.unit_mw)).astype(complex_dtype())
            link = Link(rows[:, :-1], rows[:, -1], zero + 1, zero, zero)  # type: ignore[arg-type]
            return ChannelModel(others, csi, zero + 1, (1, size), link, None)  # type: ignore[arg-type]

        models = list(map(one, self.factors))
        return Users(models, None) if models[1:] else models[0]  # type: ignore[arg-type]

    def pattern(self, settings: ArrayLike) -> np.ndarray:
        """Every element's state, (N,), from the groups' `state_indices`."""
        chosen = np.ravel(settings)[np.maximum(self.groups, 0)]
        return np.where(self.groups < 0, -1 - self.groups, chosen)

    def random_patterns(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Patterns (count, N) in which each group's state is uniform."""
        size = count, self.factors.shape[1] - 1
        chosen = rng.integers(count_states(self.hardware), size=size, dtype=np.uint8)
        return np.where(self.groups < 0, -1 - self.groups, chosen[:, np.maximum(self.groups, 0)])

    def unknown(self, states: np.ndarray) -> np.ndarray:
        """Which patterns (R, N) part a group, or change an element that never changed."""
        free = self.groups >= 0
        leaders = _leaders(self.groups)[self.groups[free]]
        parted = (states[:, free] != states[:, leaders]).any(axis=1)
        return parted | (states[:, ~free] != -1 - self.groups[~free]).any(axis=1)

    def predict_dbm(self, states: ArrayLike) -> np.ndarray:
        """The powers (R, U) of R patterns of N states each. NaN where a pattern is `unknown`."""
        return self._power_dbm(np.reshape(states, (-1, len(self.groups))), self.factors)

    def alternatives_dbm(self, states: ArrayLike) -> np.ndarray:
        """The powers (R, K, U) of R patterns, by each of the other fits that explain the log."""
        states = np.reshape(states, (-1, len(self.groups)))
        return np.stack([self._power_dbm(states, others) for others in self.folds], axis=-1)

    def uncertainty_db(self, states: ArrayLike) -> np.ndarray:
        """One pattern's, (U,): the held-out error, and how far the other fits differ about it."""
        apart = self.alternatives_dbm(states)[0] - self.predict_dbm(states)
        return np.hypot([one.strong_rms_db for one in self.quality], np.sqrt((apart**2).mean(0)))

    def _power_dbm(self, states: np.ndarray, factors: np.ndarray) -> np.ndarray:
        coefficients = _coefficients(self.hardware)
        if states.dtype.kind not in "iu" or np.any((states < 0) | (states >= len(coefficients))):
            raise ValueError(f"states must be whole numbers from 0 to {len(coefficients) - 1}")
        x = coefficients[states[:, _leaders(self.groups)]]
        powers = (abs(x @ factors[:, :-1] + factors[:, -1:]) ** 2).sum(axis=-1).T
        return np.where(self.unknown(states)[:, None], np.nan, to_dbm(powers))

    def tied(self, labels: np.ndarray) -> "PowerFit":
        """The fit for designs in which elements with the same label, (N,), share a state too."""
        from scipy.sparse import coo_array, csgraph

        size, fixed = self.factors.shape[1] - 1, self.groups < 0
        leaders = self.groups[_leaders(labels)][labels]
        if np.any((fixed | (leaders < 0)) & (leaders != self.groups)):
            raise ValueError(
                "--group ties an element that the log never changes to a different one"
            )
        links = (np.ones((~fixed).sum()), (self.groups[~fixed], leaders[~fixed]))
        count, merged = csgraph.connected_components(coo_array(links, (size, size)), directed=False)
        sums = np.arange(count + 1)[:, None] == np.append(merged, count)
        groups = np.where(fixed, self.groups, merged[np.maximum(self.groups, 0)])
        return PowerFit(groups, sums @ self.factors, self.hardware)


def to_dbm(power_mw: ArrayLike) -> np.ndarray:
    """10 log₁₀, which stays finite."""
    return 10 * np.log10(np.maximum(power_mw, _LEAST_MW))


def fit_powers(measurements: Measurements, seed: int = 0) -> PowerFit:
    """Learn a board from rows of patterns and powers, by phase retrieval.

    Elements that never differ form a group. Repeats are averaged in dB, and held out together.
    Outliers are left out, and readings at a meter's floor or ceiling count as bounds. A level that
    jumps or drifts is taken out, so the fit is for the level at the end of the log.

    Args:
        measurements: the log.
        seed: of the starts, and of the rows that are held out to choose the rank and the ridge.
    """
    if not isinstance(measurements, Measurements):
        raise ValueError(f"measurements must be Measurements, got {type(measurements).__name__}")
    check_count("seed", seed, 0, 2**63 - 1)
    states, hardware = measurements.states, learnable(measurements.hardware)
    fixed = (states == states[0]).all(axis=0)
    groups = -1 - states[0].astype(int)
    groups[~fixed] = classes(states.T[~fixed])
    settings = states[:, _leaders(groups)]
    found = [_fit_one(settings, power, hardware, seed) for power in measurements.power_dbm.T]
    factors, folds, quality, readings = zip(*found, strict=True)
    rank = max(one.rank for one in quality)
    factors = np.stack([np.pad(f, ((0, 0), (0, rank - f.shape[1]))) for f in factors])
    return PowerFit(groups, factors, hardware, quality, folds, readings)


def mean_power(measurements: Measurements) -> PowerFit:
    """The fit of a log of one pattern. It has no groups, and knows that pattern's power alone."""
    amplitudes = 10 ** (np.nanmean(measurements.power_dbm, axis=0) / 20)
    groups = -1 - measurements.states[0].astype(int)
    return PowerFit(groups, amplitudes[:, None, None] + 0j, learnable(measurements.hardware))


def learnable(hardware: Hardware | None) -> Hardware:
    """The hardware that a fit is in. Any two states give the same powers as +1 and −1 can."""
    return Hardware(phase_bits=1) if hardware is None or count_states(hardware) == 2 else hardware


def _coefficients(hardware: Hardware) -> np.ndarray:
    return np.real_if_close(np.asarray(hardware.coefficients))


def _leaders(groups: np.ndarray) -> np.ndarray:
    """The first element of each group."""
    labels, first = np.unique(groups, return_index=True)
    return first[labels >= 0]


def classes(rows: np.ndarray) -> np.ndarray:
    """One number for equal rows, in the order in which they first appear."""
    seen: dict[bytes, int] = {}
    rows = np.ascontiguousarray(rows)
    return np.array([seen.setdefault(row.tobytes(), len(seen)) for row in rows], int)


def _fit_one(
    settings: np.ndarray, power_dbm: np.ndarray, hardware: Hardware, seed: int
) -> tuple[np.ndarray, np.ndarray, Quality, Readings]:
    settings = settings[~np.isnan(power_dbm)]
    patterns = classes(settings)
    if (count := patterns.max(initial=-1) + 1) < FEWEST_PATTERNS:
        raise ValueError(
            f"a fit needs at least {FEWEST_PATTERNS} different patterns for each receiver, got "
            f"{count}; with so few, take the best one"
        )
    values = _coefficients(hardware)
    if not (deviation := values.std()) > 1e-6:
        raise ValueError("the hardware's states are all the same")
    scaled = (values / deviation).astype("F" if np.iscomplexobj(values) else "f")
    features = np.pad(scaled[settings[_leaders(patterns)]], ((0, 0), (0, 1)), constant_values=1)
    means = features[:, :-1].mean(axis=0)
    features[:, :-1] -= means
    factor, others, quality, readings = fit_receiver(features, patterns, power_dbm, seed)

    def in_coefficients(factor: np.ndarray) -> np.ndarray:
        slopes = factor[..., :-1, :].astype(complex)
        offset = factor[..., -1:, :] - means[None] @ slopes
        return np.concatenate([slopes / deviation, offset], axis=-2)

    return in_coefficients(factor), in_coefficients(others), quality, readings

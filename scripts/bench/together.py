"""Users served at once: WMMSE against batched NumPy, and phases in every slot."""

from collections.abc import Iterator

import jax
import numpy as np

import irsjax
from bench.timing import duration, measure, print_table
from irsjax.objectives.wmmse import ITERATIONS, wmmse

# Users, antennas, slots, and the SNR in dB of one antenna's link.
SIZES = ((4, 4, 100, 5), (4, 4, 4096, 5), (4, 16, 1024, 20), (16, 8, 512, 20))


def _power(z: np.ndarray) -> np.ndarray:
    return z.real**2 + z.imag**2


def _score(h: np.ndarray, weights: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, ...]:
    """The sum rate, and each user's signal and noise, for rows wᵤ."""
    heard = _power(h @ w.swapaxes(1, 2))
    signal = np.einsum("suu->su", heard)
    noise = np.einsum("suj,uj->su", heard, 1 - np.eye(len(weights), dtype=heard.dtype)) + 1
    return np.log2(1 + signal / noise) @ weights, signal, noise


def _regularised(h: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The columns of (AᴴA + 1)⁻¹Aᴴ as rows, through the smaller Gram matrix."""
    a = h * np.sqrt(shares / shares.sum(1, keepdims=True))[..., None]
    adjoint, one = a.conj().swapaxes(1, 2), np.eye(min(a.shape[1:]), dtype=a.dtype)
    if a.shape[1] <= a.shape[2]:
        return (np.linalg.inv(a @ adjoint + one) @ a).conj()
    return (np.linalg.inv(adjoint @ a + one) @ adjoint).swapaxes(1, 2)


def numpy_wmmse(h: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`wmmse` in NumPy: the same two starts and steps, with every slot in each call."""
    slots, users, antennas = h.shape
    every, tries = np.arange(slots), min(users, antennas)

    def step(shares: np.ndarray, powers: np.ndarray | None) -> tuple[np.ndarray, ...]:
        beams = _regularised(h, shares)
        own = np.einsum("sum->su", _power(beams))
        powers = shares / np.maximum(own, 1e-30) if powers is None else powers
        w = beams * np.sqrt(powers / (powers * own).sum(1, keepdims=True))[..., None]
        return w, *_score(h, weights, w)

    def climb(state: tuple[np.ndarray, ...], steps: int) -> tuple[np.ndarray, ...]:
        for _ in range(steps):
            signal, noise = state[2:]
            state = step(
                weights * signal / (signal + noise) / noise, weights * (1 + signal / noise)
            )
        return state

    def better(a: tuple[np.ndarray, ...], b: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
        return tuple(np.where(a[1] > b[1], x.T, y.T).T for x, y in zip(a, b, strict=True))

    left, chosen, few = h, np.zeros((slots, users), bool), None
    for count in range(1, tries + 1):
        gains = _power(left).sum(2)
        pick = np.where(chosen, -1, weights * np.log1p(gains / count)).argmax(1)
        chosen[every, pick], row = True, left[every, pick]
        along = left @ row.conj()[..., None] / (count + gains[every, pick])[:, None, None]
        left, tried = left - along * row[:, None], step(weights * chosen, None)
        few = tried if few is None else better(tried, few)
    assert few is not None
    alike = np.tile(weights, (slots, 1))
    return better(climb(few, ITERATIONS), climb(step(alike, alike), ITERATIONS + tries - 1))[0]


def _beamformers() -> Iterator[tuple[str, ...]]:
    rng = np.random.default_rng(0)
    for users, antennas, slots, snr_db in SIZES:
        h = rng.standard_normal((slots, users, antennas, 2), np.float32).view(np.complex64)[..., 0]
        h *= (10 ** (snr_db / 10) / 2) ** 0.5
        weights = rng.uniform(0.5, 1, users).astype(np.float32)
        ours, peer = measure(
            lambda h=h, weights=weights: wmmse(h, weights),  # type: ignore[misc]
            lambda h=h, weights=weights: numpy_wmmse(h, weights),  # type: ignore[misc]
        )
        rates = (_score(h, weights, np.asarray(side.result))[0].mean() for side in (ours, peer))
        yield (
            f"{users} users, {antennas} antennas, {slots:,} slots at {snr_db} dB",
            *(duration(side.seconds / slots) for side in (ours, peer)),
            f"{peer.seconds / ours.seconds:.1f}×",
            ", ".join(f"{rate:.4f}" for rate in rates),
            duration(ours.setup_seconds),
        )


def _every_slot() -> Iterator[tuple[str, ...]]:
    key = jax.random.key(0)
    for name, serve in (("near_irs", "in_turn"), ("office", "in_turn"), ("office", "together")):
        model = irsjax.channel_model(irsjax.preset(name))
        (timing,) = measure(lambda m=model, s=serve: irsjax.per_slot(key, m, serve=s), rounds=1)  # type: ignore[misc]
        times = duration(timing.seconds), duration(timing.setup_seconds)
        yield f"`{name}`, `{serve}`", f"{timing.result.samples}", *times


def together() -> None:
    """WMMSE in single precision on both sides, and then `per_slot` with its defaults."""
    header = ("WMMSE, each slot", "irsjax", "NumPy", "Speed", "Sum rates", "Set-up")
    print_table(header, _beamformers())
    print_table(("`per_slot`", "Slots", "Time", "Set-up"), _every_slot())


PARTS = {"together": together}

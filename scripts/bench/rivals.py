"""irsjax against each peer, on near_irs, through its public functions."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np
from numpy.typing import ArrayLike

import irsjax
from bench import peers
from bench.timing import Timing, duration, measure

HEADER = (
    "Work",
    "irsjax",
    "Peer",
    "Ratio",
    "Compile",
    "Even after",
    "Quality: irsjax, peer",
)
BATCH, DRAWS, SLOTS = 1024, 10_000, 4096
QUALITY, SEEDS = 0.999, 9

Row = tuple[str, ...]


def _row(
    work: str,
    ours: Timing,
    peer: Timing,
    quality: str,
    counts: tuple[int, int] = (1, 1),
) -> Row:
    own, other = ours.seconds / counts[0], peer.seconds / counts[1]
    ratio = other / own
    shown = f"{ratio:,.0f}×" if ratio >= 10 else f"{ratio:.2f}×"
    return (
        work,
        duration(own),
        duration(other),
        shown,
        duration(ours.setup_seconds),
        f"{math.ceil(ours.setup_seconds / (other - own)):,}" if ratio > 1 else "never",
        quality,
    )


def _shares(problem: peers.Problem, bound: ArrayLike, *designs: ArrayLike) -> str:
    """Each design's objective as a share of the proven bound: the worst, for a batch."""
    return ", ".join(f"{np.min(problem.er(np.asarray(v)) / bound):.3%}" for v in designs)


def near_irs() -> irsjax.ChannelModel:
    """The model on which the rivals meet."""
    return irsjax.channel_model(irsjax.preset("near_irs"))


def variants() -> irsjax.ChannelModel:
    """Variants of near_irs, so that no solver gains from identical problems."""
    rng = np.random.default_rng(0)

    def build(x: jax.Array, noise: jax.Array) -> irsjax.ChannelModel:
        return irsjax.channel_model(irsjax.preset("near_irs", user_xy_m=[x, 0], noise_dbm=noise))

    return jax.jit(jax.vmap(build))(rng.uniform(290, 310, BATCH), rng.uniform(-110, -98, BATCH))


def _batched(solver: str | irsjax.SSCA, certify: bool) -> Callable[..., irsjax.Design]:
    return jax.jit(
        jax.vmap(lambda key, model: irsjax.design_phases(key, model, "er", solver, certify=certify))
    )


def _fewest(shares: Iterable[float]) -> int:
    """The first step at which a run's shares of the bound reach the quality."""
    return next(step for step, share in enumerate(shares, 1) if share >= QUALITY)


def ssca() -> Iterator[Row]:
    """SSCA against the paper's Algorithm 1 in NumPy, and against itself in NumPy.

    The default design and Algorithm 1 both start from the aligned phases, and Algorithm 1 has the
    steps that bring its median seed to 99.9%. Both batches have those that bring all of ours there.
    """
    key, rng, model, models = jax.random.key(0), np.random.default_rng(0), near_irs(), variants()
    one, many, keys = peers.problem(model), peers.problem(models), jax.random.split(key, BATCH)
    bound = np.asarray(jax.jit(irsjax.certify)(model, np.ones(64)).objective_upper_bound)
    bounds = np.asarray(_batched("certified", certify=True)(keys, models).objective_upper_bound)

    start = jax.device_get(irsjax.aligned_phases(model))

    def papers(seed: int) -> Iterator[np.ndarray]:
        return peers.algorithm_1(np.random.default_rng(seed), one, start)

    climbs = _batched(irsjax.SSCA(history=True), certify=False)(keys, models).history
    most = _fewest((climbs.objective_value / bounds[:, None]).min(axis=0))  # type: ignore[union-attr]
    needs = [(_fewest(one.er(peers.unit(v)) / bound for v in papers(s)), s) for s in range(SEEDS)]
    theirs, seed = sorted(needs)[SEEDS // 2]
    batched = _batched(irsjax.SSCA(most), certify=False)
    usual, paper, batch, own_batch = measure(
        lambda: irsjax.design_phases(key, model, initial_v=start),
        lambda: peers.unit(next(itertools.islice(papers(seed), theirs - 1, None))),
        lambda: batched(keys, models),
        lambda: peers.our_ssca(rng, many, most),
        rounds=9,
    )
    work = f"The default design with its certificate, against Algorithm 1 in {theirs} steps"
    yield _row(work, usual, paper, _shares(one, bound, usual.result.v, paper.result))
    quality = _shares(many, bounds, batch.result.v, own_batch.result)
    work = f"1,024 designs in {most} steps, each, against our own algorithm in batched NumPy"
    yield _row(work, batch, own_batch, quality, (BATCH, BATCH))


def certified() -> Iterator[Row]:
    """The certified solver against CVXPY and pymanopt."""
    key, model = jax.random.key(0), near_irs()
    one = peers.problem(model)
    ours, relaxed, climbed = measure(
        lambda: irsjax.design_phases(key, model, "er", "certified"),
        lambda: peers.relaxation(one),
        lambda: peers.conjugate_gradient(one),
        rounds=3,
    )
    bound = ours.result.objective_upper_bound
    quality = _shares(one, bound, ours.result.v, relaxed.result[0])
    quality += f"; bounds {bound:.4f}, {relaxed.result[1]:.4f}"
    yield _row("One certified design, against CVXPY with SCS", ours, relaxed, quality)
    quality = _shares(one, bound, ours.result.v, climbed.result)
    yield _row("The same, against pymanopt, which proves nothing", ours, climbed, quality)


def evaluation() -> Iterator[Row]:
    """Quadrature and Monte Carlo against NumPy's Monte Carlo."""
    key, rng, model = jax.random.key(0), np.random.default_rng(0), near_irs()
    v, problem = irsjax.aligned_phases(model), peers.problem(model)
    exact, drawn, peer = measure(
        lambda: irsjax.evaluate(model, v),
        lambda: irsjax.simulate(key, model, v, DRAWS),
        lambda: peers.monte_carlo(rng, problem, np.asarray(v), DRAWS),
    )
    for work, ours in (("`evaluate`", exact), ("`simulate`", drawn)):
        quality = f"rate {ours.result.ergodic_rate:.4f}, {peer.result['ergodic_rate']:.4f}"
        yield _row(f"{work}, against 10,000 NumPy draws", ours, peer, quality)


def transmit() -> Iterator[Row]:
    """The per-slot policy, for a batch of estimates."""
    model = near_irs()
    v, problem, scale = (
        irsjax.aligned_phases(model),
        peers.problem(model),
        float(model.amplitude_scale),
    )
    keys = jax.random.split(jax.random.key(0), SLOTS)
    estimates = jax.jit(jax.vmap(irsjax.draw_estimate, (0, None)))(keys, model)
    host, host_v = jax.device_get((estimates, v))
    ours, from_numpy, einsum, matmul = measure(
        lambda: irsjax.transmit(model, v, estimates),
        lambda: irsjax.transmit(model, v, host),
        lambda: peers.transmit(problem, host_v, host, scale, einsum=True),
        lambda: peers.transmit(problem, host_v, host, scale, einsum=False),
    )
    quality = f"rates within {np.abs(ours.result.rate - einsum.result[1]).max():.0e}"
    work = "`transmit`, each of 4,096 slots, against einsum"
    yield _row(work, ours, einsum, quality, (SLOTS, SLOTS))
    yield _row(
        "The same from NumPy arrays, against matmul", from_numpy, matmul, quality, (SLOTS, SLOTS)
    )


PARTS = {part.__name__: part for part in (ssca, certified, evaluation, transmit)}

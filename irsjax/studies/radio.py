"""A site's figures in dBm and Mbit/s, as a result's keys and as a sweep's columns."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax.channels.radio import Radio
from irsjax.channels.source import Source
from irsjax.evaluation.levels import mean_snr
from irsjax.evaluation.merit import report_on
from irsjax.objectives.choosing import taken
from irsjax.objectives.problem import Problem
from irsjax.objectives.report import Report
from irsjax.studies.settings import Json

COLUMNS = ("throughput_mbps", "received_dbm")


def has_band(source: Source | None) -> bool:
    return source is not None and source.radio is not None and source.radio.bandwidth_hz is not None


def columns(key: Array, problem: Problem, v: Array, source: Source) -> list[Array]:
    """The `COLUMNS` at one point of a sweep: the users' weighted means, as in a result."""
    problem, v = taken(problem, v)
    users, radio = problem.ensemble, source.radio
    assert radio is not None
    mbps = radio.throughput_mbps(report_on(problem, v).rates_by_subband())
    mbps = users.average(mbps) if problem.value_shape else jnp.sum(mbps)
    return [mbps, radio.received_dbm(users.average(mean_snr(users, v)))]


def radio_keys(
    radio: Radio,
    problem: Problem,
    weights: np.ndarray,
    patterns: Mapping[str, tuple[Array, Report]],
    share: float,
) -> tuple[Json, Mapping[str, np.ndarray]]:
    """The keys `received_dbm`, `throughput_mbps` and `service`, and the first two for each user.

    Args:
        radio: the site's.
        problem: what the reports are of.
        weights: (U,), the users' or the conditions'.
        patterns: v and its report, for "design", and for any other row of `service`.
        share: the lowest share, for its `percentile`.
    """
    each, service = {}, {}
    for name, (v, report) in patterns.items():
        snr = np.ravel(mean_snr(problem.ensemble, v)).astype(float)
        rates = np.asarray(jax.device_get(report).rates_by_subband(), float).reshape(len(snr), -1)
        with np.errstate(divide="ignore"):
            own = {"received_dbm": radio.received_dbm(snr), "ergodic_rate": rates.mean(axis=1)}
            pooled = {"received_dbm": radio.received_dbm(np.average(snr, weights=weights))}
        if radio.bandwidth_hz is not None:
            mbps = own["throughput_mbps"] = radio.throughput_mbps(rates)
            # Users in turn each have the band while it is their turn. Together, they share it.
            mean = np.average(mbps, weights=weights)
            pooled["throughput_mbps"] = mean if problem.value_shape else mbps.sum()
        each[name] = pooled, {key: own[key] for key in pooled}
        service[name] = {key: _levels(x, weights, share) for key, x in own.items()}
    pooled, of_users = each["design"]
    return pooled | {
        "service": service | {"tail_share": share, "subbands": rates.shape[1]}
    }, of_users


def _levels(values: Array, weights: np.ndarray, share: float) -> Json:
    levels = np.quantile(values, [0.5, share], weights=weights, method="inverted_cdf")
    return dict(zip(("median", "percentile"), levels.tolist(), strict=True))

"""Reports of many users who have few slots each."""

import jax
import numpy as np
import pytest
from scipy import special

from irsjax.objectives.figures import controlled
from irsjax.report import Report

USERS, SLOTS = 2500, 256


def report_of(successes, pooled=USERS * SLOTS):
    return Report(
        None,
        success_probability={"exact": successes / SLOTS},
        samples=np.full(USERS, SLOTS),
        target_success=np.full(USERS, 0.95),
        pooled_samples=pooled,
    )


def test_a_small_miss_for_everyone_shows_in_the_pool():
    successes = np.random.default_rng(0).binomial(SLOTS, 0.945, USERS)
    assert report_of(successes).missed_rules() == ["exact"]
    assert report_of(successes, None).missed_rules() == []


def test_a_large_miss_shows_for_one_user():
    assert report_of(np.r_[200, np.full(USERS - 1, 244)]).missed_rules() == ["exact"]


def test_chance_alone_seldom_looks_like_a_miss():
    trials = np.random.default_rng(0).binomial(SLOTS, 0.95, (1000, USERS))
    assert sum(bool(report_of(successes).missed_rules()) for successes in trials) <= 4


def test_control_variates_leave_no_bias_in_a_mean_of_many_users():
    powers = np.random.default_rng(0).exponential(size=(10_000, 1, 64)).astype(np.float32)

    def mean_rate(power):
        rates = Report(jax.numpy.log1p(10 * power[0]))
        return controlled(rates, power, np.ones(1, np.float32)).objective_value.mean()

    means = np.asarray(jax.jit(jax.vmap(mean_rate))(powers), float)
    assert means.mean() == pytest.approx(np.exp(0.1) * special.exp1(0.1), abs=4 * means.std() / 100)
    assert means.std() < 0.6 * np.log1p(10 * powers).mean(axis=-1).std()

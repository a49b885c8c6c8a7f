"""A scenario's check on the true channel is skipped only where it could find nothing."""

import jax
import numpy as np
import pytest

import irsjax
from irsjax.evaluation.score import score
from irsjax.objectives.making import make_problem
from irsjax.studies.run.doubt import surely_gaussian


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::irsjax.OutageWarning")
def test_what_is_surely_gaussian_has_the_figures_of_true_products():
    rng, sure = np.random.default_rng(0), 0
    for seed in range(100):
        scenario = irsjax.preset(
            irs_shape=(2, 3),
            bs_shape=(1, 2),
            rician_bs_irs=10 ** rng.uniform(-2, 3),
            rician_irs_user=10 ** rng.uniform(-2, 3),
            blockage_db=rng.uniform(0, 25),
            delta_cascaded=rng.uniform(0, 0.9) ** 3,
            delta_direct=rng.uniform(0, 0.9),
            noise_dbm=rng.uniform(-110, -80),
            power_dbm=[30, *rng.uniform(0, 30, 2)],
        )
        model = irsjax.channel_model(scenario)
        v = np.asarray(irsjax.aligned_phases(model))
        scores = score(None, problem := make_problem(model), {"": v}, with_rules=[""])[""]
        stated = scores.pooled()
        if not surely_gaussian(problem.ensemble, v, scores):
            continue
        sure += 1
        low, high = irsjax.simulate(jax.random.key(seed), scenario, v, 40_000, "physical").interval(
            0.9999
        )
        for figure in (lambda x: x.ergodic_rate, lambda x: x.goodput["gp2"]):
            slack = 0.01 * max(figure(stated), 0.1)
            assert figure(low) - slack <= figure(stated) <= figure(high) + slack
        success = [x.success_probability["gp2"] for x in (low, stated, high)]
        assert success[0] - 0.01 <= success[1] <= success[2] + 0.01
    assert 10 <= sure <= 90

"""Large jobs take other routes, which must lead to the same numbers."""

import jax
import numpy as np
import pytest
from path_tables import site_with
from site_oracle import YARD

import irsjax
from irsjax.channels import link, stacks
from irsjax.channels.paths import checks
from irsjax.numerics import limits


@pytest.mark.slow
@pytest.mark.parametrize("traced", [True, False])
def test_chunks_change_no_value_and_no_gradient(traced, monkeypatch, float64):
    users = [*YARD["users"], {"position_m": [6, 1, 1.5]}]
    site = site_with() if traced else irsjax.Site(**YARD | {"users": users})
    angles = np.arange(np.prod(site.irs_shape)) ** 2.0

    def found():
        jax.clear_caches()
        model = irsjax.channel_model(site)
        at = jax.value_and_grad(lambda x: irsjax.objective_value(model, jax.numpy.exp(1j * x)))
        return jax.tree.leaves((model, jax.jit(at)(angles)))

    whole = found()
    monkeypatch.setattr(stacks, "_entries_at_once", lambda count, _: min(count, 2))
    monkeypatch.setattr(link, "MEMORY", 0)
    for chunked, expected in zip(found(), whole, strict=True):
        np.testing.assert_allclose(chunked, expected, rtol=1e-9)
    jax.clear_caches()


def test_past_a_limit_the_user_is_told(monkeypatch):
    monkeypatch.setattr(limits, "MAX_PHYSICAL_ENTRIES", 23)
    site, outage = irsjax.Site(**YARD), np.float32(0.05)
    with pytest.warns(UserWarning, match="come to 24, so the figures are of the Gaussian model"):
        assert jax.eval_shape(site.build, outage).channel == "gaussian"
    assert jax.eval_shape(lambda x: site.model(x, "physical"), outage).channel == "physical"
    monkeypatch.setattr(checks, "MAX_PADDED_PATHS", 23)
    with pytest.raises(ValueError, match="the most paths of any come to 24"):
        site_with()

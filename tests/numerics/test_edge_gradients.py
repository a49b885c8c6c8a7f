"""Every figure's gradient in every scenario field, against one-sided differences in float64."""

import functools
import itertools
from math import inf

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irsjax
from irsjax.channels.scenario.source import FIELDS


def deltas(cascaded, direct):
    return {"delta_cascaded": cascaded, "delta_direct": direct}


def rician(bs_irs, irs_user):
    return {"rician_bs_irs": bs_irs, "rician_irs_user": irs_user}


EDGES = [
    {},
    *(deltas(*pair) for pair in itertools.product((0, 1), repeat=2)),
    deltas(0.3, 0),
    deltas(1e-6, 1e-6),
    deltas(1 - 2**-20, 1 - 2**-20),
    rician(0, 10),
    rician(10, 0),
    rician(0, 10) | deltas(1, 1),
    rician(1e7, 1e7) | {"blockage_db": 70},
    rician(inf, inf),
    rician(inf, inf) | {"blockage_db": inf},
    {"blockage_db": inf},
    {"success_probability": 1 - 2**-20},
    {"success_probability": 2**-13},
    {"power_dbm": [30, -inf, -inf]},
    {"noise_dbm": -200},
]
PHASES = ("aligned", "chirp", "off")
CASES = list(itertools.product(EDGES, PHASES))
RULES = ("gp1", "gp2", "exact")
FIGURES = [
    ("objective_values", "er"),
    ("ergodic_rate", None),
    *itertools.product(("objective_values", "goodput", "success_probability", "throughput"), RULES),
]
SET = [name for name in FIELDS if getattr(irsjax.preset(), name) is not None]
OWNERS = np.array([name for name in SET for _ in range(getattr(irsjax.preset(), name).size)])


def figures(bs_shape, fields, v):
    base = irsjax.preset(bs_shape=bs_shape)
    parts = {name: fields[name == OWNERS].reshape(getattr(base, name).shape) for name in SET}
    report = irsjax.evaluate(irsjax.channel_model(base.replace(**parts)), v)
    found = [
        getattr(report, name)[rule] if rule else getattr(report, name) for name, rule in FIGURES
    ]
    return jnp.stack(found)


def inward(name, value):
    """The change in a field that counts as large, in a direction that stays in range."""
    if name.startswith("delta"):
        return -1.0 if value > 0.5 else value or 1.0
    if name.startswith("rician"):
        return np.clip(value, 0.01, 1e9)
    if name == "success_probability":
        return min(value, 1 - value)
    return 5.0 if name.endswith(("_m", "_db", "_dbm")) else 0.1


@functools.cache
def reference(bs_shape):
    """The cases, their figures, and the changes over `inward` by second-order differences."""
    aligned = np.asarray(irsjax.channel_model(irsjax.preset()).serving.los[0], complex)
    choices = {"aligned": aligned, "chirp": np.exp(0.1j * np.arange(64) ** 2), "off": 0 * aligned}
    v = np.array([choices[phases] for _, phases in CASES])
    scenarios = [irsjax.preset(**edge) for edge, _ in CASES]
    fields = np.array([np.hstack([getattr(s, name).ravel() for name in SET]) for s in scenarios])
    fields = fields.astype(np.float32).astype(float)
    sizes = np.array([list(map(inward, OWNERS, row)) for row in fields])
    with jax.enable_x64(True):
        compiled = jax.jit(jax.vmap(functools.partial(figures, bs_shape)))

        def at(change):
            return np.asarray(compiled(fields + change * sizes, v))

        values, steps = at(0), 1e-6 * np.eye(len(OWNERS))
        slopes = np.stack([(4 * at(h) - at(2 * h) - 3 * values) / 2e-6 for h in steps], axis=-1)
    return fields, v, sizes, values, slopes


@pytest.mark.parametrize(
    ("bs_shape", "bits"), [((4, 4), 32), ((1, 1), 64)], ids=["float32", "float64_one_antenna"]
)
@pytest.mark.slow
def test_gradients_at_the_edges(bs_shape, bits):
    fields, v, sizes, values, expected = reference(bs_shape)
    with jax.enable_x64(bits == 64):
        jacobian = jax.jit(jax.vmap(jax.jacrev(functools.partial(figures, bs_shape))))
        found = np.asarray(jacobian(fields, v)) * sizes[:, None]

    # With no error every slot succeeds, and with the least error some fail. Across that jump,
    # the success probability has the gradient 0, and the throughput that of the mean rate.
    jumps = (abs(expected) > 1e3 * values[..., None] + 1) & (fields == 0)[:, None]
    assert {FIGURES[i][0] for i in jumps.nonzero()[1]} == {"success_probability", "throughput"}
    assert set(OWNERS[jumps.nonzero()[2]]) == {"delta_cascaded", "delta_direct"}
    rho = fields[:, OWNERS == "success_probability"]
    without = np.zeros_like(expected)
    without[:, -3:] = expected[:, -9:-6] / rho[..., None]
    expected = np.where(jumps, without, expected)

    relative, floor = (1e-2, 1e-3) if bits == 32 else (1e-3, 1e-5)
    wrong = ~(abs(found - expected) <= relative * abs(expected) + floor * values[..., None] + 1e-9)
    faults = [
        (CASES[case], FIGURES[i], OWNERS[j], found[case, i, j], expected[case, i, j])
        for case, i, j in np.argwhere(wrong)[:5]
    ]
    assert not faults

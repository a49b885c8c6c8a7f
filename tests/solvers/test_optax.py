import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import contrib

import irsjax
from irsjax import Optax
from irsjax.solvers import optax as optax_solver
from irsjax.solvers.optax import OptimizerWarning

ADAM = optax.adam(0.03)
WANTED = np.exp(1j * np.arange(16) ** 2).astype(np.complex64)
START = WANTED * np.exp(0.8j * np.cos(np.arange(16))).astype(np.complex64)


def gain(v):
    """At most 1e-9, which WANTED reaches."""
    return 1e-9 * jnp.abs((v * WANTED.conj()).mean()) ** 2


def run(solver):
    def steps():
        advance = lambda _, state: solver.step(state, gain)[0]  # noqa: E731
        return solver.result(jax.lax.fori_loop(0, solver.iterations, advance, solver.init(START)))

    return np.asarray(jax.jit(steps)())


def share(v):
    return abs((v * WANTED.conj()).mean()) ** 2


@pytest.fixture
def untried(monkeypatch):
    """Skip the trial, which would double the programs to compile."""
    monkeypatch.setattr(optax_solver, "check_optimizer", lambda solver: None)


KINDS = {
    "momo": contrib.momo(),
    "sophia": contrib.sophia(0.03),
    "lookahead": optax.lookahead(ADAM, 5, 0.5),
    "schedule_free": contrib.schedule_free_adamw(0.05),
    "sam": contrib.sam(ADAM, optax.chain(contrib.normalize(), optax.sgd(0.5))),
    "opaque_sam": contrib.sam(ADAM, optax.sgd(0.01), opaque_mode=True),
    "plateau": optax.chain(optax.sign_sgd(0.3), contrib.reduce_on_plateau(0.5, patience=3)),
    "backtracking": optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(10)),
}


@pytest.mark.parametrize("name", KINDS)
def test_optimisers_with_needs_of_their_own(name, untried):
    # An odd count ends SAM on its adversarial step, and lookahead between two syncs.
    assert share(run(Optax(KINDS[name], 301))) > 0.999


def test_polyak_steps_on_a_real_problem_bare_and_on_batches():
    model, key = irsjax.channel_model(irsjax.preset()), jax.random.key(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for solver in (optax.polyak_sgd(), Optax(optax.polyak_sgd(), batch_size=10)):
            design = irsjax.design_phases(key, model, solver=solver, certify=False)
            assert design.objective_value == pytest.approx(50.2906, rel=1e-3)


def test_the_best_phases_survive_a_blow_up(untried):
    rate = optax.join_schedules([lambda _: 0.3, lambda _: 30.0, lambda _: jnp.nan], [100, 110])
    assert share(run(Optax(optax.sgd(rate), 120))) > 0.999


@pytest.mark.parametrize(
    ("optimizer", "words"),
    [
        (optax.scale_by_adam(), "does not lower its loss; give it a learning_rate"),
        (contrib.dpsgd(0.1, 1.0, 0.1, 0), "cannot work on one vector"),
    ],
    ids=["no_rate", "per_example"],
)
def test_refusals_give_the_reason(optimizer, words):
    with pytest.raises(ValueError, match=words):
        Optax(optimizer)


def test_a_hopeless_learning_rate_draws_a_warning():
    with pytest.warns(OptimizerWarning, match="reaches .* may be poor") as caught:
        Optax(optax.adam(1e-5))
    assert caught[0].filename == __file__


def test_a_traced_learning_rate():
    def reached(rate):
        solver = Optax(optax.sgd(rate), 1)
        return gain(solver.result(solver.step(solver.init(START), gain)[0]))

    still, moved = jax.jit(jax.vmap(reached))(np.array([0, 0.2]))
    assert still == pytest.approx(1e-9 * share(START), rel=1e-5, abs=0)
    assert moved > 1.1 * still

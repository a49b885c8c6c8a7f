"""What each solver runs, and the paper's algorithm against its equations in NumPy."""

import jax
import numpy as np
import pytest

import irsjax
from irsjax.objectives.making import make_problem, with_codebook
from irsjax.solvers.choice import algorithm_of, resolve_solver

KEY = jax.random.key(0)
SMALL = irsjax.preset(irs_shape=(2, 3), bs_shape=(1, 2))


def test_each_problem_names_the_algorithm_that_it_gets():
    office, corridor = (
        make_problem(irsjax.preset(x, num_elements=6)) for x in ("office", "corridor")
    )
    one, own = make_problem(SMALL), make_problem(SMALL, lambda model, v: v.real.sum())
    cases = [
        ("gauss_newton", "ssca", one),
        ("lbfgs", "ssca", own),
        ("lbfgs", "ssca", office),
        ("adam", "ssca", corridor),
        ("adam", "ssca", with_codebook(office, 2)),
        ("paper", "paper", corridor),
        ("constant_tau", irsjax.SSCA(tau=1.0), one),
        ("optax", "optax", one),
        ("certified", "certified", one),
    ]
    for name, solver, problem in cases:
        assert algorithm_of(resolve_solver(solver, problem), problem) == name


@pytest.mark.usefixtures("float64")
def test_the_papers_solver_follows_its_equations():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(20, 5)) + 1j * rng.normal(size=(20, 5))
    v = np.exp(1j * rng.normal(size=5))
    solver = resolve_solver("paper")
    step = jax.jit(lambda state, a: solver.step(state, lambda v: abs(v.conj() @ a) ** 2)[0])
    state, c0, c1, tau = solver.init(v), 0, 0, None
    for t, a in enumerate(rows, 1):
        rho, omega = t**-0.55, t**-0.6
        c0 = (1 - rho) * c0 + rho * abs(v.conj() @ a) ** 2
        c1 = (1 - rho) * c1 + rho * a * (a.conj() @ v)
        tau = tau or abs(c1).mean()
        v = (1 - omega) * v + omega * (tau * v + c1) / abs(tau * v + c1)
        state = step(state, a)
    for ours, theirs in zip(state[:3], (v, c0, c1), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)


@pytest.mark.slow
def test_a_result_says_what_ran_and_its_history_has_the_running_means(tmp_path):
    run = irsjax.run_design(SMALL, solver="paper", solver_options={"history": True})
    history, c0 = run.design.history, 0
    assert run.design.algorithm == run.result["solver"]["algorithm"] == "paper"
    for t, gamma in enumerate(history.batch_value, 1):
        c0 += t**-0.55 * (gamma - c0)
        assert history.c0[t - 1] == pytest.approx(c0, rel=1e-4)
    assert history.c1_norm.shape == (300,) and np.all(history.c1_norm > 0)
    irsjax.save_design(tmp_path / "design.json", run)
    assert irsjax.load_design(tmp_path / "design.json").solver == irsjax.SSCA(literal=True)

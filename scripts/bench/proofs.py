"""The proofs: against CVXPY's semidefinite relaxation, on real hardware, and at large sizes."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import irsjax
from bench.timing import duration, measure, print_table, run_python


def street(side: int) -> irsjax.Site:
    """A user behind a wall, with an interferer in plain view of the surface."""
    fields: dict[str, Any] = {
        "frequency_hz": 3.5e9,
        "noise_dbm": -94,
        "delta_cascaded": 0.3,
        "delta_direct": 0.3,
        "exponent_direct": 3.0,
        "base_stations": [
            {"position_m": [0, 0, 10], "facing_deg": [0, 0], "shape": [2, 4], "power_dbm": 30},
            {
                "position_m": [120, -30, 10],
                "facing_deg": [150, 0],
                "shape": [2, 2],
                "power_dbm": 10,
            },
        ],
        "surfaces": [{"position_m": [60, 12, 5], "facing_deg": [-100, 0], "shape": [side, side]}],
        "users": [{"position_m": [62, 4, 1.5]}],
        "walls": [{"from_m": [40, -5], "to_m": [40, 6], "loss_db": 25}],
    }
    return irsjax.Site(**fields)


def _matrices(model: irsjax.ChannelModel) -> tuple[np.ndarray, np.ndarray]:
    """A and B with `er` = ṽᴴAṽ/ṽᴴBṽ for unit-modulus ṽ = [v; 1]."""
    signal, others, ones = model.signal, model.interferers, jnp.ones(model.num_elements) + 0j
    error = model.reflected(ones) * model.csi.cascaded + model.csi.direct
    constants = (
        model.num_antennas * model.estimated.scatter_power(ones) + error,
        1 + others.scatter_power(ones).sum(),
    )
    a, b = (np.asarray(link.rows(), complex) for link in (signal, others))
    eye = np.eye(a.shape[1]) / a.shape[1]
    return a.T @ a.conj() + float(constants[0]) * eye, b.T @ b.conj() + float(constants[1]) * eye


def _cvxpy_bound(a: np.ndarray, b: np.ndarray) -> float:
    """The relaxation of the ratio, after Charnes and Cooper's change of variables."""
    import cvxpy as cp

    x, t = cp.Variable(a.shape, hermitian=True), cp.Variable()
    top, bottom = np.trace(a).real, np.trace(b).real
    constraints = [x >> 0, cp.diag(x) == t, cp.real(cp.sum(cp.multiply(b.T / bottom, x))) == 1]
    problem = cp.Problem(cp.Maximize(cp.real(cp.sum(cp.multiply(a.T / top, x)))), constraints)
    return problem.solve(solver=cp.SCS) * top / bottom


def _against_cvxpy() -> None:
    model, key = irsjax.channel_model(street(8)), jax.random.key(0)
    a, b = _matrices(model)
    v = irsjax.design_phases(key, model, "er", "certified").v
    proof, design, rival = measure(
        lambda: irsjax.certify(model, v).objective_upper_bound,  # type: ignore[union-attr]
        lambda: irsjax.design_phases(key, model, "er", "certified").objective_upper_bound,
        lambda: _cvxpy_bound(a, b),
        rounds=2,
    )
    methods = {"CVXPY with SCS": rival, "`certify`": proof, "`Certified`, with its design": design}
    print_table(
        ["Bound on a site of 64 elements", "Time", "Speed-up", "Bound"],
        (
            (name, duration(t.seconds), f"{rival.seconds / t.seconds:,.0f}×", f"{t.result:.6g}")
            for name, t in methods.items()
        ),
    )


def _discrete() -> Iterator[tuple[str, ...]]:
    for side, bits in ((8, 1), (8, 2), (8, 3), (16, 1), (16, 2)):
        model = irsjax.channel_model(irsjax.preset("near_irs", irs_shape=(side, side)))
        hardware = irsjax.Hardware(phase_bits=bits)
        found = irsjax.design_phases(jax.random.key(0), model, hardware=hardware)
        figures = (f"{x:.5g}" for x in (found.objective_value, found.objective_upper_bound))
        yield f"{side}×{side}", str(bits), *figures, f"{found.optimality_gap:.2%}"


_LARGE = {
    "A site of 16,384 elements": """
from bench.proofs import street
found = irsjax.design_phases(key, irsjax.channel_model(street(128)), "er", "certified")
""",
    "A vmap of 4,097 `gp2` designs": """
def design(x):
    model = irsjax.channel_model(irsjax.preset("near_irs", user_xy_m=[x, 0]))
    return irsjax.design_phases(key, model, "gp2", "certified")
found = jax.jit(jax.vmap(design))(np.linspace(250, 330, 4097))
""",
}


def _large() -> Iterator[tuple[str, ...]]:
    folder = __file__.removesuffix("bench/proofs.py")
    head = f"import sys; sys.path.append({folder!r})\nimport irsjax, jax, numpy as np\n"
    for name, body in _LARGE.items():
        code = f"{head}key = jax.random.key(0){body}print(np.max(found.optimality_gap))"
        done = run_python(["-c", code])
        yield name, duration(done.seconds), f"{done.peak_mb:.0f} MB", f"{float(done.output):.4%}"


def proofs() -> None:
    """The speed, the tightness and the memory of the bounds."""
    with warnings.catch_warnings(action="ignore"):
        _against_cvxpy()
        print_table(["Surface", "Bits", "`er`", "Bound", "Gap"], _discrete())
    print_table(["`Certified`, in a new process", "Time", "Peak memory", "Worst gap"], _large())


PARTS = {"proofs": proofs}

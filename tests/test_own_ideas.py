"""The notebook's six cases, run once, against closed forms, NumPy and the built-in design."""

import types
import warnings
from pathlib import Path

import jax
import nbformat
import numpy as np
import pytest
from scipy.optimize import brentq

import irsjax

pytestmark = pytest.mark.slow

NOTEBOOK = Path(__file__).parents[1] / "notebooks" / "4_own_ideas.ipynb"
CELLS = [c.source for c in nbformat.read(NOTEBOOK, as_version=4).cells if c.cell_type == "code"]


@pytest.fixture(scope="module")
def book():
    names = {}
    with warnings.catch_warnings(action="error", category=UserWarning):
        for code in CELLS:
            exec(compile(code, NOTEBOOK.name, "exec"), names)
    found = types.SimpleNamespace(**names)
    found.built_in = irsjax.evaluate(irsjax.channel_model(found.site), found.plain.v)
    return found


def assert_plain(book, value, error):
    """A rate is that of the plain design, as the built-in report measures it on other slots."""
    spread = np.hypot(error, book.built_in.standard_error.ergodic_rate)
    assert spread < 0.01 and abs(value - book.built_in.ergodic_rate) < 4 * spread


def first_point(table, column):
    return table[column, "proposed"][0], table[f"{column}_standard_error", "proposed"][0]


def test_the_cases_are_short_and_public():
    assert max(len([line for line in code.splitlines() if line]) for code in CELLS) <= 30
    used = {word for code in CELLS for word in code.split("irsjax.")[1:]}
    assert {word.split("(")[0] for word in used} <= set(irsjax.__all__)


def test_one_antenna_has_the_built_in_rate(book):
    report = irsjax.evaluate(book.site, book.plain.v, book.mimo)
    assert_plain(book, report.objective_value, report.standard_error.objective_value)


def test_four_antennas_agree_with_numpy(book):
    steady = {f"rician_{link}": np.inf for link in ("bs_irs", "irs_user", "direct")}
    h, g, direct = jax.device_get(irsjax.draw_links(book.key, book.handset.replace(**steady)))
    rng, rates = np.random.default_rng(0), []

    def faded(mean, factor):
        scatter = abs(mean) * (rng.normal(size=(*mean.shape, 2)) @ [1, 1j]) / 2**0.5
        return (factor**0.5 * mean + scatter) / (1 + factor) ** 0.5

    for _ in range(2000):
        rows = faded(g, 10) * np.conj(np.asarray(book.plain.v)) @ faded(h, 10) + faded(direct, 0)
        gains = 1e9 * np.linalg.svd(rows, compute_uv=False) ** 2
        level = brentq(lambda x, g=gains: np.maximum(x - 1 / g, 0).sum() - 1, 0, 1e3)
        rates.append(np.log2(1 + gains * np.maximum(level - 1 / gains, 0)).sum())
    table = book.mimo_table
    spread = np.hypot(np.std(rates) / len(rates) ** 0.5, table["rate_standard_error", "design"][1])
    assert abs(table["rate", "design"][1] - np.mean(rates)) < 4 * spread < 0.1
    assert (table["rate", "proposed"] > table["rate", "design"] - 3 * spread).all()


def test_a_deaf_eavesdropper_gives_the_plain_design(book):
    table = book.secrecy_table
    assert_plain(book, *first_point(table, "objective_value"))
    assert table["objective_value", "proposed"][1] > table["objective_value", "design"][1] + 1
    assert 6.5 <= table["bob", "proposed"][1] < 6.65
    assert table["constraints_met"].all() and np.isnan(table["optimality_gap"]).all()
    assert "no certified upper bound" in repr(table)


def test_all_power_to_one_side_gives_the_plain_design(book):
    table = book.star_table
    assert_plain(book, *first_point(table, "front"))
    assert table["passed", "proposed"] == pytest.approx([0, 0.5], abs=0.1)
    # Half of the power costs about one bit.
    assert table["front", "proposed"][1] == pytest.approx(table["front", "mirror"][1] - 1, abs=0.15)


def test_an_active_surface_reaches_its_closed_form(book):
    """Cauchy and Schwarz give Σ |gₙhₙ|²/(|gₙ|² + (|hₙ|² + 1)/B), for a budget B over the noise."""
    links = jax.device_get(irsjax.draw_links(book.key, book.clear))
    g, h = (abs(x.astype(complex)) ** 2 for x in (links.irs_user, links.bs_irs[:, 0]))
    best = [(g * h * snr / (g + (h * snr + 1) / 1e8)).sum() for snr in (1e8, 1e9)]
    np.testing.assert_allclose(2 ** book.active_table["rate", "proposed"] - 1, best, rtol=3e-3)
    assert book.active_table["sent_mw"].max() <= 1


def test_a_fully_connected_surface_reaches_the_product_of_the_norms(book):
    for found, factor in zip(book.connected_table["gain", "proposed"], (0, 10), strict=True):
        site = book.rich.replace(rician_bs_irs=factor, rician_irs_user=factor)
        h, g, _ = irsjax.draw_links(book.key, site)
        assert found == pytest.approx(1e11 * (np.linalg.norm(g) * np.linalg.norm(h)) ** 2, rel=1e-3)


def test_one_cell_off_gives_the_plain_design(book):
    table = book.cells_table
    assert_plain(book, *first_point(table, "total"))
    assert table["total", "proposed"][1] > table["total", "design"][1] + 4 * np.hypot(
        *table["total_standard_error"][1]
    )

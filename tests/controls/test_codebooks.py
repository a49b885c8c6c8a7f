"""Several patterns, of which each place takes its best."""

import json

import jax
import numpy as np
import pytest
from conditions_oracle import er_db, levels
from path_tables import site_with
from shapes import ROOM

import irsjax

KEY = jax.random.key(0)
USERS = [{"position_m": [x, 4, 1.5]} for x in (-2, 0, 2)]
PATTERNS = np.exp(0.1j * np.outer([1, 2, -3], np.arange(32) ** 2))


@pytest.fixture(scope="module")
def model():
    return irsjax.channel_model(irsjax.Site(**ROOM, users=USERS))


def test_each_user_takes_its_best_pattern(model):
    lossy = PATTERNS * np.linspace(0.2, 1, 32)
    each = [[er_db(ROOM | {"users": [user]}, v, 1)[0] for v in lossy] for user in USERS]
    found = irsjax.objective_value(model, irsjax.Codebook(lossy))
    assert 10 * np.log10(found) == pytest.approx(np.max(each, axis=1).mean(), abs=1e-3)


def test_each_traced_user_takes_its_best_pattern():
    model = irsjax.channel_model(site_with(delta_cascaded=0.3, delta_direct=0.3))
    patterns = PATTERNS[:, : model.num_elements]
    each = [[irsjax.objective_value(model.user(user), v) for v in patterns] for user in range(3)]
    found = irsjax.objective_value(model, irsjax.Codebook(patterns), combine="mean")
    assert found == pytest.approx(np.average(np.max(each, axis=1), weights=[1, 2, 1]), rel=1e-4)
    assert len(set(np.argmax(each, axis=1))) > 1


def test_an_objective_of_ones_own_gets_the_pattern_that_its_user_takes(model):
    def second_element(model, v):
        return v[1].real

    each = [[irsjax.objective_value(model.user(user), v) for v in PATTERNS] for user in range(3)]
    found = irsjax.objective_value(model, irsjax.Codebook(PATTERNS), second_element, combine="mean")
    assert found == pytest.approx(PATTERNS[np.argmax(each, axis=1), 1].real.mean(), rel=1e-5)


def test_what_a_codebook_cannot_do_is_refused(model):
    for call, words in (
        (lambda: irsjax.design_phases(KEY, model, codebook=4), "from 1 to 3"),
        (lambda: irsjax.design_phases(KEY, model, codebook=2, serve="together"), "in turn"),
        (lambda: irsjax.evaluate(model, irsjax.Codebook(PATTERNS[:, :5])), r"shape \(K, 32\)"),
        (lambda: irsjax.certify(model, irsjax.Codebook(PATTERNS)), "one of its patterns"),
    ):
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.slow
def test_a_pattern_for_each_user_reaches_each_ones_own_optimum(model):
    design = irsjax.design_phases(KEY, model, codebook=3, certify=False)
    assert design.phases_rad.shape == (3, 4, 8)
    best = [irsjax.design_phases(KEY, model.user(u)).objective_upper_bound for u in range(3)]
    assert float(design.objective_value) == pytest.approx(np.prod(best) ** (1 / 3), rel=0.01)


@pytest.mark.slow
@pytest.mark.usefixtures("little_effort")
def test_a_boards_codebook_is_saved_exported_and_read_back(cli, tmp_path):
    surface = ROOM["surfaces"][0] | {"shape": [16, 16], "facing_tolerance_deg": 1}
    area = {"x_m": [-1, 2], "y_m": [3, 6], "z_m": 1.2}
    fields = ROOM | {"surfaces": [surface], "area": area}
    (site := tmp_path / "s.json").write_text(json.dumps(fields))
    saved, flags = tmp_path / "d.json", ("--phase_bits=1", "--group=column", "--codebook=3")
    code, out, err = cli("design", f"--site={site}", *flags, f"--out={saved}", f"--plot={site}.png")
    assert code == 0 and "best of 3 patterns" in " ".join(out.split()), err
    design = irsjax.load_design(saved)
    assert design.state_indices.shape == (3, 16, 16)
    assert (design.state_indices == design.state_indices[:, :1]).all()

    # The same seed gives every pattern the same conditions.
    expected, error = levels(np.max([er_db(fields, v, 600) for v in design.v.v], axis=0))
    assert abs(design.result["coverage"]["fair_db"] - expected[0]) < 3.3 * error[0]
    for kind in ("csv", "mat", "hex"):
        assert cli("export", f"--design={saved}", f"--out={tmp_path}/p.{kind}")[0] == 0
        back = irsjax.read_pattern(tmp_path / f"p.{kind}")
        assert back.v.v == pytest.approx(design.v.v, abs=1e-6)
    assert cli("export", f"--design={saved}", "--entry=2", f"--out={tmp_path}/one.csv")[0] == 0
    assert irsjax.read_pattern(tmp_path / "one.csv").v == pytest.approx(design.v.v[2], abs=1e-6)
    code, out, err = cli("evaluate", f"--pattern={tmp_path}/p.hex", f"--site={site}", "--json")
    assert json.loads(out)["objective_value"] == pytest.approx(design.result["objective_value"]), (
        err
    )


@pytest.mark.slow
@pytest.mark.parametrize("count, best_db", [(4, 7.84)])
@pytest.mark.usefixtures("optimised")
def test_the_office_reaches_the_best_known(count, best_db):
    site = irsjax.preset("corridor").as_stated()
    design = irsjax.design_phases(KEY, irsjax.channel_model(site), codebook=count, certify=False)
    assert irsjax.coverage(KEY, site, design.v).fair_db > best_db - 0.3


@pytest.mark.slow
@pytest.mark.usefixtures("little_effort")
def test_a_sweep_goes_from_one_pattern_to_one_in_every_slot(model):
    site, vary = irsjax.Site(**ROOM, users=USERS), {"noise_dbm": [-100]}
    design = irsjax.design_phases(KEY, model, codebook=2, certify=False)
    names = ["proposed", "2_patterns", "per_slot"]
    table = irsjax.sweep(KEY, site, vary, design=design, schemes=names)
    held, one, two, every = np.ravel(table["objective_value"])
    assert one < 0.9 * two < 0.9 * every
    assert [held, two] == pytest.approx([float(design.objective_value)] * 2, rel=1e-3)
    assert np.isnan(table["optimality_gap", "2_patterns"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_few_users_are_shared_out_in_the_best_way(model, seed):
    def best(*weights):
        design = irsjax.design_phases(KEY, model, weights=weights, certify=False)
        return float(design.objective_value) ** sum(weights)

    ways = [best(*alone) * best(*(1 - alone)) for alone in np.eye(3)]
    design = irsjax.design_phases(jax.random.key(seed), model, codebook=2, certify=False)
    assert design.objective_value == pytest.approx(max(ways) ** (1 / 3), rel=2e-3)

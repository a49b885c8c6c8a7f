"""Scenarios and sites with figures from an independent model, in fixtures/known_values.toml."""

import tomllib
from pathlib import Path

_ALL = tomllib.loads((Path(__file__).parent / "fixtures" / "known_values.toml").read_text())
OBJECTIVES = ("er", "gp1", "gp2", "exact")
_FIGURES = {"aligned", "chirp", "best", "best_er", "no_irs_er", "chirp_er", "er_bound", "num_users"}


def _cases(group, fields):
    """Each case's figures, with all its other keys under `fields`."""
    cases = {}
    for name, table in _ALL[group].items():
        base = cases[table.pop("like")][fields] if "like" in table else {}
        cases[name] = {key: table.pop(key) for key in _FIGURES & set(table)} | {
            fields: base | table
        }
    return cases


def _report(row):
    return {
        "objective_values": dict(zip(OBJECTIVES, row[:4], strict=True)),
        "ergodic_rate": row[4],
        "ergodic_rate_bound": row[5],
        "goodput": dict(zip(OBJECTIVES[1:], row[6:], strict=True)),
    }


PRESETS = {name: _ALL["presets"]["paper"] | fields for name, fields in _ALL["presets"].items()}
# `changes` are the arguments of `irsjax.preset`. The chirp is vₙ = exp(−0.1j n²).
SCENARIOS = {
    name: case
    | {kind: _report(case[kind]) for kind in ("aligned", "chirp")}
    | {"best": dict(zip(OBJECTIVES, case["best"], strict=True))}
    for name, case in _cases("scenarios", "changes").items()
}
HARD_LAYOUTS = _cases("hard_layouts", "changes")
# Here `chirp` is the line-of-sight power, the scatter, the interference and the mean SINR.
ONE_USER = _cases("one_user", "site")
MANY_USERS = _cases("many_users", "site")

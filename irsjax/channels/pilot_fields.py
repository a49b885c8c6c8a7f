"""The fields that give a scenario or a site pilots in place of δ, and the model that follows."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax.channels.csi import Training, with_delta
from irsjax.channels.ensemble import AnyModel, Ensemble, as_given, ensemble_of
from irsjax.channels.fields import Choice, Number
from irsjax.channels.model import Model
from irsjax.channels.pilots import relative_error, under
from irsjax.idle import refuse_idle
from irsjax.numerics import limits
from irsjax.numerics.programs import program
from irsjax.numerics.safe import abs2, from_db, in_precision, ratio, scaled, unit
from irsjax.numerics.types import AnyArray

NUMBERS = {
    "coherence_symbols": Number(
        "T, the symbols in a slot; with pilot_power_dbm it replaces the CSI errors δ",
        "no unit",
        2,
        1e12,
    ),
    "pilot_power_dbm": Number("power of the user's pilots", "dBm", -300, 300),
    "pilots": Number(
        "τ, the symbols that a user spends on pilots, in place of each scheme's best number",
        "no unit",
        1,
        1e12,
    ),
}
ESTIMATOR = Choice("How pilots become an estimate: lmmse, or ls (least squares)", ("lmmse", "ls"))
USUAL_ESTIMATOR = "lmmse"
_DELTAS = ("delta_cascaded", "delta_direct")


def has_pilots(fields: Mapping[str, Any]) -> bool:
    return any(fields.get(name) is not None for name in NUMBERS)


def replacing_deltas(fields: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """The changes to some fields. Pilots that are new take the place of a δ that is not."""
    new = has_pilots(changes) and not has_pilots(fields)
    return dict.fromkeys(_DELTAS * new, 0.0) | dict(changes)


def as_saved(fields: dict[str, Any]) -> dict[str, Any]:
    """Plain fields, less an estimator that says nothing and that earlier releases would refuse."""
    idle = not has_pilots(fields) and fields["estimator"] == USUAL_ESTIMATOR
    return {name: x for name, x in fields.items() if not (idle and name == "estimator")}


def pilot_conflicts(source: Any) -> Iterator[tuple[AnyArray, str]]:
    """The rules between the fields: where each is broken, and what to say."""
    for name in _DELTAS * has_pilots(vars(source)):
        message = (
            f"{name} and pilots both give the estimation error; set it to 0, or set "
            "coherence_symbols and pilot_power_dbm to none"
        )
        yield getattr(source, name) != 0, message
    if source.pilots is not None and source.coherence_symbols is not None:
        message = "pilots must be no more than coherence_symbols, the symbols in a slot"
        yield source.pilots > source.coherence_symbols, message


def with_pilots(source: Any, power_dbm: Any, build: Callable[[Any], AnyModel]) -> Any:
    """`build(source)`, with the `training` of any pilots. The serving BS has this power."""
    fields = vars(source)
    if not has_pilots(fields):
        refuse_idle("no pilots", ["estimator"] * (source.estimator != USUAL_ESTIMATOR))
        return build(source)
    if missing := [name for name in list(NUMBERS)[:2] if fields[name] is None]:
        raise ValueError(f"estimates from pilots need {' and '.join(missing)} too")
    if (antennas := math.prod(source.bs_shape)) > limits.MAX_PILOT_ANTENNAS:
        raise ValueError(
            f"estimates from pilots take up to {limits.MAX_PILOT_ANTENNAS} antennas at the serving "
            f"BS, got {antennas:,}; give delta_cascaded and delta_direct instead"
        )
    blind = dict.fromkeys(_DELTAS, np.ones(())) | {"delta_units": "relative"}
    users = ensemble_of(build(source.unchecked({n: blind.get(n, x) for n, x in fields.items()})))
    levels = (source.coherence_symbols, power_dbm - source.pilot_power_dbm, source.pilots)
    changes = _trained(users, *levels, source.estimator)
    return as_given(users.replace(models=users.models.replace(**changes)))


@program("estimator")
def _trained(
    users: Ensemble, symbols: Array, weaker_db: Array, pilots: Array | None, estimator: str
) -> dict[str, Any]:
    """The new fields of models that have δ = 1. The pilots are `weaker_db` below the BS's power."""
    users, symbols, weaker_db, pilots = in_precision((users, symbols, weaker_db, pilots))
    noise = from_db(jnp.clip(weaker_db, -limits.MAX_SNR_DB, limits.MAX_SNR_DB))

    def of_model(model: Model, _: None) -> dict[str, Any]:
        found = _with_training(model, Training(symbols, noise, pilots, model.csi, estimator))
        return {"training": found.training, "csi": found.csi}

    found = users.map(of_model, entries=users.num_antennas * users.num_elements)
    return jax.tree.map(lambda x: x.reshape(users.models.csi.outage.shape), found)


def for_rule(users: Ensemble, rule: str) -> Ensemble:
    """The ensemble whose schemes take the pilots that are best for this rate rule."""
    training = users.models.training
    idle = training is None or training.pilots is not None or rule in ("er", training.rule)
    return users if idle else _all_for_rule(users, rule)


@program("rule")
def _all_for_rule(users: Ensemble, rule: str) -> Ensemble:
    return users.changed(_one_for_rule, rule)


def _one_for_rule(model: Model, rule: str) -> Model:
    assert model.training is not None
    return _with_training(model, model.training.replace(rule=rule))


def _with_training(model: Model, training: Training) -> Model:
    """Its `csi`, for solvers and bounds, is then that of the δ which its aligned phases have."""
    model = model.replace(training=training)
    seen: Any = under(model, _on_the_strongest_path(model))
    return model.replace(csi=with_delta(training.blind, relative_error(seen)))


def _on_the_strongest_path(model: Model) -> Array:
    """The aligned phases where the mean has rank one, and else a quick likeness of them."""

    def strongest(rows: Array) -> Array:
        row = jax.lax.stop_gradient(rows[abs2(rows).sum(axis=-1).argmax()])
        return unit(scaled(row, ratio(1.0, jnp.abs(row).max())))

    link = model.signal
    return strongest(link.los) * (1 if link.outgoing is None else strongest(link.outgoing))

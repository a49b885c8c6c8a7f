"""Phases designed anew in every slot: the reference that shows what slow phases give up."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax import terms
from irsjax.channels.codebook import Codebook, Phases
from irsjax.channels.ensemble import AnyModel, Ensemble, T, stored_part, with_users_axis
from irsjax.channels.matrices import Channel, check_matrix_size
from irsjax.channels.model import Draw
from irsjax.channels.source import Source
from irsjax.channels.users import Weights
from irsjax.controls.choice import AnyHardware, control_of, control_on
from irsjax.controls.control import IDEAL, Control
from irsjax.controls.tiles import can_turn, tiled, tiles_of
from irsjax.evaluation.merit import report_on, with_users
from irsjax.evaluation.simulation import model_to_draw, warn_of_outage
from irsjax.evaluation.sounding import counted_sinrs, drawn, sounded
from irsjax.evaluation.transmission import problem_for_figures
from irsjax.numerics import draws
from irsjax.numerics.checks import check_count
from irsjax.numerics.chunks import CACHE, at_once, even_chunks
from irsjax.numerics.gradients import without_gradient
from irsjax.numerics.moments import standard_error
from irsjax.numerics.programs import program
from irsjax.numerics.safe import epsilon, in_precision
from irsjax.objectives.together import sum_rate
from irsjax.problem import Problem, folded, relaxed, thinned
from irsjax.report import OF_A_USER, PerSlot, Report
from irsjax.solvers.per_slot import slot_phases, slots_for
from irsjax.surface.groups import Group, Tiles
from irsjax.surface.phases import as_v

# Slots of all the users together. A few figures are kept for each.
MAX_SLOTS = 2**22
# The default: enough for a standard error to mean something, and for it to be about 1%.
_FEWEST_SLOTS, _MOST_SLOTS = 8, 512
# With pilots, no pairing with the slow phases cuts the noise.
_MOST_UNPAIRED_SLOTS = 2048
# The products in one step from every start of every slot, which keeps the default to seconds.
_BUDGET = 2**24
# The figures that are plain means over the slots, and never a gain over the slow phases'.
_DELIVERED = ("success_probability", "throughput")
# A success this many standard errors below its target is no bad luck.
_SIGMAS = 4


def per_slot(
    key: Array,
    model: Source | AnyModel,
    *,
    hardware: AnyHardware = None,
    group: Group = None,
    slots: int | None = None,
    initial_v: Array | None = None,
    serve: str | None = None,
    weights: Weights = None,
    channel: str | None = None,
    tile: Group = None,
) -> Report:
    """The mean rates when the phases are designed for each slot's estimate.

    They are scored on the true channels. Users in turn each get their own phases in their own
    slots, and each figure then has an axis of users. It has no gradient.

    Args:
        key: a JAX key.
        model: any model, or a `Scenario` or a `Site`.
        hardware: real elements.
        group: the elements that share a setting, as for `design_phases`.
        slots: how many to design for. The default is 8 to 512, or with pilots to 2,048, and the
            fewer the larger the problem. Of channel samples it takes at most that many, evenly
            spread, and each once.
        initial_v: (N,), the slow phases, which become a start in every slot. Where that cuts the
            noise, a figure is `evaluate`'s for them plus the mean gain over them on the same slots.
        serve: "in_turn" or "together", in place of the model's own.
        weights: (U,), for the sum rate of users served together.
        channel: "gaussian" or "physical". The default is true products of the links wherever
            the model knows them, as a scenario's does.
        tile: a size such as "2x2". Each tile of `initial_v` then only turns as a whole.

    With pilots, the BS estimates a row for each element, group or tile, and one for the direct
    link. `net_rate` is what is then left, and `slow` has the slow phases' own pilots.
    """
    model = model_to_draw(model, channel)
    model = model.on("physical") if channel is None else model
    problem = problem_for_figures(model, "er", serve, weights)
    problem = problem.replace(control=control_on(model, control_of(hardware, group)))
    slow = None if initial_v is None else as_v(initial_v, model.irs_shape, "initial_v")
    if tile is not None and slow is None:
        raise ValueError("tiles are those of a slow pattern; give it as initial_v")
    tiles = None if tile is None else tiles_of(tile, model.surface_shapes)
    found = per_slot_report(draws.key_words(key), problem, slow, slots, tiles=tiles)
    warn_of_outage(found, calibrated=True)  # No calibration would hold for every slot's phases.
    return with_users(without_gradient("per_slot", found, (problem, slow)), model.user_shape)


def per_slot_report(
    key: Array,
    problem: Problem,
    slow: Phases | None,
    slots: int | None = None,
    given: Array | None = None,
    tiles: Tiles | None = None,
    with_rules: bool = True,
) -> Report:
    """`per_slot` for a problem, on its own channel and with no warning.

    Phases that are `given` for the slots of `slot_estimates`, (*turns, slots, N), are scored as
    they are. With `tiles`, only those of the slow phases turn. Without the rate rules there is
    less to compile, and no goodput.
    """
    check_per_slot(problem, tiles is not None)
    problem, slots = _prepared(problem, slots)
    if slow is None:
        return _per_slot(key, problem, None, None, None, None, slots, with_rules)
    slow = _nearest(problem.control, slow)
    problem = problem if given is None else problem.replace(control=IDEAL)
    reference = report_on(relaxed(problem), slow, with_rules=with_rules)
    return _per_slot(key, problem, slow, reference, given, tiles, slots, with_rules)


@program()
def slot_estimates(key: Array, problem: Problem) -> tuple[Array, Channel]:
    """A key and the estimate, in true units, of each slot that `per_slot` has with this key.

    Their axes are the turns' and the slots'. The estimates' next is that of users served together.
    """
    problem, slots = _prepared(in_precision(problem), None)
    problem = thinned(problem, slots)
    slots = problem.ensemble.num_samples or slots

    def of_turn(key: Array, turn: Problem) -> tuple[Array, Channel]:
        users = sounded(with_users_axis(turn.ensemble), slots)

        def chunk(first: Array, size: int) -> Channel:
            found = users.map_users(
                lambda one, user: one.models.draw_many(Draw(key, size, first, user))[0],
                _numbers(turn),
            )
            shared = bool(turn.ensemble.user_shape)
            return jax.tree.map(lambda x: x.swapaxes(0, 1) if shared else x[0], found)

        return draws.subkey(_choosing(key), jnp.arange(slots)), _in_chunks(chunk, turn, slots)

    return _each_turn(of_turn, key, problem)


def check_per_slot(problem: Problem, tiles: bool = False) -> None:
    """Refuse a problem whose phases, or whose `tiles`, cannot be set slot by slot."""
    if problem.ensemble.axes.subbands:
        raise ValueError(
            "per_slot needs one channel for each user, and a band has several; give subbands=1, "
            "and no cell"
        )
    if problem.control.obstacle or problem.source is not None:
        raise ValueError("phases in every slot take no Control and no Objective")
    if tiles and not can_turn(problem.control):
        raise ValueError(
            "tiles of the slow pattern need ideal elements or plain phase_bits, and no group, "
            "since no others can turn as a whole; per_slot takes any"
        )


def _prepared(problem: Problem, slots: int | None) -> tuple[Problem, int]:
    """The problem of the mean SINR, and the checked count of slots."""
    model = problem.ensemble
    count = math.prod(model.user_shape)
    sharing = 1 if problem.traits.per_member else count
    matrices = 1 if model.models.training is None else 4 * model.num_antennas
    check_matrix_size(model.num_elements, model.num_antennas, sharing * matrices)
    slots = _default_slots(model, count, sharing) if slots is None else slots
    slots = check_count("slots", slots, 2, max(MAX_SLOTS // count, _FEWEST_SLOTS))
    return problem.replace(objective="er"), slots


@functools.partial(jax.jit, static_argnums=0)
def _nearest(control: Control, v: Phases) -> Phases:
    return jax.tree.map(jnp.vectorize(control.nearest, signature="(n)->(n)"), v)


def _default_slots(model: Ensemble, count: int, sharing: int) -> int:
    """For `count` users, of whom `sharing` are in each slot."""
    size, antennas = model.num_elements, model.num_antennas
    others = jax.eval_shape(lambda model: model.first().interferers, model)
    # Beside the channel itself, the solver's own arrays, the interferers' and WMMSE cost something.
    work = size * (antennas + 4 + others.los.shape[-3] * (others.rank + size * (not others.white)))
    work += 16 * antennas * (count + antennas) * (sharing > 1)
    work *= count * slots_for(sharing).starts
    most = _MOST_SLOTS if model.models.training is None else _MOST_UNPAIRED_SLOTS
    return max(at_once(work, most, _BUDGET), _FEWEST_SLOTS)


@program("slots", "with_rules")
def _per_slot(
    key: Array,
    problem: Problem,
    slow: Array | None,
    reference: Report | None,
    given: Array | None,
    tiles: Tiles | None,
    slots: int,
    with_rules: bool,
) -> PerSlot:
    problem, slow, reference = lax.stop_gradient((in_precision(problem), slow, reference))
    whole = (problem.ensemble.num_samples or math.inf) <= slots
    slow = jax.tree.map(problem.control.init, slow)
    problem = folded(thinned(problem, slots))
    slots = problem.ensemble.num_samples or slots
    own, kept = _each_turn(
        lambda key, turn, given: _each_slot(key, turn, slow, given, tiles, slots),
        key,
        problem,
        given,
    )
    if not with_rules:
        own, kept = own.without_rules(), kept and kept.without_rules()
    users = problem.ensemble
    # The slow phases have pilots of their own, and so other estimates than these slots'.
    summary = _summary(
        own, kept if users.models.training is None else None, reference, slots, whole
    )
    target = jnp.broadcast_to(1 - users.models.csi.outage, users.user_shape)
    return _as_delivered(summary, target) if own.goodput else summary


def _each_turn(function: Callable[..., T], key: Array, problem: Problem, *each: Array | None) -> T:
    """`function(key, turn, *each)`, where every turn has a key of its own."""
    turns = problem.value_shape
    keys = draws.subkey(key, np.arange(math.prod(turns), dtype=np.uint32).reshape(turns))
    return each_turn(lambda turn, key, *own: function(key, turn, *own), problem, keys, *each)


def each_turn(function: Callable[..., T], problem: Problem, *each: Any) -> T:
    """`function(problem, *each)` for each set of users who share their slots, one by one."""
    users = problem.ensemble
    if not problem.traits.per_member:  # Under tolerances they are as the site states them.
        return function(problem.replace(ensemble=stored_part(users)), *each)
    return users.map_users(
        lambda user, *own: function(problem.replace(ensemble=user), *own), *each, batch_size=1
    )


def _in_chunks(function: Callable[[Array, int], T], turn: Problem, slots: int) -> T:
    """`function(first, size)` over all of a turn's slots, which lead its results."""
    users, count = turn.ensemble, len(_numbers(turn))
    # Each start holds some 8 vectors of angles.
    entries = users.num_elements * (count * users.num_antennas + 8 * slots_for(count).starts)
    chunks, size = even_chunks(slots, at_once(entries, budget=CACHE))
    found = lax.map(lambda first: function(first, size), size * jnp.arange(chunks))
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:slots], found)


def _numbers(turn: Problem) -> np.ndarray:
    return np.arange(math.prod(turn.ensemble.user_shape), dtype=np.uint32)


def _choosing(key: Array) -> Array:
    """The key of the choices of phases, apart from that of the channels."""
    return draws.subkey(key, np.uint32(2**31))


def _summary(
    own: Report, kept: Report | None, reference: Report | None, slots: int, whole: bool
) -> PerSlot:
    """The means over the slots. `whole` says that these are all the samples behind `reference`."""
    each = jax.tree.map

    def moments(rates: Report) -> tuple[Report, Report]:
        errors = each(lambda x: standard_error(x.var(axis=-1), slots), rates)
        return each(lambda x: x.mean(axis=-1), rates), errors

    mean, error = moments(own)
    slow = gain_error = None
    if reference is not None:
        delivered = {name: vars(mean)[name] for name in _DELIVERED}
        their_errors = {name: vars(error)[name] for name in _DELIVERED}
        own, mean, error, slow = map(_rates_of, (own, mean, error, reference))
        spread = reference.standard_error
        spread = each(jnp.zeros_like, slow) if spread is None else _rates_of(spread)
        gain_error = each(jnp.hypot, error, spread)
        if kept is not None:
            gain, gain_error = moments(each(jnp.subtract, own, _rates_of(kept)))
            # Where the slow phases fade and the slot's own do not, pairing would only add noise.
            paired = each(lambda a, b, x, y: (a <= b) | (x < y), gain_error, error, mean, slow)
            if paired.sum_rate is not None:  # The users' rates must still add up to it.
                paired = paired.replace(ergodic_rate=paired.sum_rate)
            mean = each(jnp.where, paired, each(jnp.add, slow, gain), mean)
            if not whole:
                error = each(jnp.where, paired, each(jnp.hypot, gain_error, spread), error)
        mean, error = mean.replace(**delivered), error.replace(**their_errors)
    count = jnp.asarray(slots)
    return PerSlot(**vars(mean)).replace(
        standard_error=error, samples=count, slow=slow, gain_error=gain_error
    )


def _as_delivered(report: PerSlot, target: Array) -> PerSlot:
    """The report with the throughput in place of the goodput of each rule that misses its target.

    The goodput ρ E[r] takes the target for granted. But phases that are fitted to a noisy estimate
    can add up its noise, and then no slot carries its rate.
    """
    error = report.standard_error
    assert error is not None and report.samples is not None
    variance = target * (1 - target) / report.samples

    def misses(success: Array) -> Array:
        """Users with few slots each may show it only in their mean."""
        short = target - success
        pooled = short.mean() > _SIGMAS * jnp.sqrt(variance.mean() / short.size)
        return (short > _SIGMAS * jnp.sqrt(variance)) | pooled

    missed = jax.tree.map(misses, report.success_probability)
    goodput, errors = (
        jax.tree.map(jnp.where, missed, part.throughput, part.goodput) for part in (report, error)
    )
    users = report.ergodic_rate.size
    return report.replace(
        goodput=goodput,
        standard_error=error.replace(goodput=errors),
        target_success=target,
        pooled_samples=users * report.samples if users > 1 else None,
    )


def _rates_of(r: Report) -> Report:
    return Report(r.objective_value, **{n: vars(r)[n] for n in (*OF_A_USER, "goodput", "sum_rate")})


def _each_slot(
    key: Array,
    turn: Problem,
    slow: Array | None,
    given: Array | None,
    tiles: Tiles | None,
    slots: int,
) -> tuple[Report, Report | None]:
    """Each slot's figures along a last axis: with its own phases, and with the slow ones."""
    slow = slow.seen_by(turn.ensemble) if isinstance(slow, Codebook) else slow
    users, numbers = turn.ensemble, _numbers(turn)
    if tiles is not None:
        pattern: Any = slow
        users = users.changed(lambda model: tiled(model, pattern, tiles))
        slow = jnp.ones_like(pattern, shape=users.num_elements)
    users = sounded(with_users_axis(users), slots)
    kind, figures = slots_for(len(numbers)), _of_a_user if turn.traits.per_member else _of_sharers

    def chunk(first: Array, size: int) -> tuple[Report, Report | None]:
        estimate, error, expected = drawn(users, Draw(key, size, first))
        known = kind(users, estimate)

        def score(choice: tuple[Array, Array | None]) -> Report:
            v, rates = choice[0], known.rates(error, *choice)
            rows = known.rows(v), known.replace(channel=expected).rows(v)
            return jax.vmap(functools.partial(figures, users))(v, *rows, rates)

        held: Any = None if slow is None else jnp.tile(slow, (size, 1))
        if given is None:
            starts = draws.subkey(_choosing(key), first)
            best, beside = slot_phases(starts, known, turn.control.elements, slow)
        else:
            assert len(given) == slots
            best = known.choice(given.take(first + jnp.arange(size), 0, mode="clip"))
            beside = known.choice(held).beamformers
        if slow is None:
            return score(best[:2]), None
        # In a loop, the rate rules are compiled once for both.
        both = lax.map(score, jax.tree.map(lambda *x: jnp.stack(x), best[:2], (held, beside)))
        own, kept = jax.tree.map(lambda x: x[0], both), jax.tree.map(lambda x: x[1], both)
        if given is not None:
            return own, kept
        # A rule's rate is known before the slot is sent, so the BS may keep the slow phases for it.
        higher = jax.tree.map(jnp.greater, kept.goodput, own.goodput)
        sent = {
            name: jax.tree.map(jnp.where, higher, vars(kept)[name], vars(own)[name])
            for name in ("goodput", *_DELIVERED)
        }
        return own.replace(**sent), kept

    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), _in_chunks(chunk, turn, slots))


def _of_a_user(users: Ensemble, v: Array, rows: Array, expected: Array, rates: Array) -> Report:
    """One slot's figures, from its one user's estimated and expected rows (1, M) and true rate."""
    model = users.first()
    sinrs = counted_sinrs(model, terms.RULES, v, rows, expected)
    sent = {rule: terms.rate(sinrs[rule], jnp.ones(())) for rule in terms.GOODPUT_RULES}
    # With no error the two rates are equal, but for their rounding.
    carried = rates[0] * (1 + 64 * epsilon())
    success = {rule: (rate <= carried).astype(rate.dtype) for rule, rate in sent.items()}
    return Report(
        sinrs["er"],
        ergodic_rate=rates[0],
        goodput={rule: (1 - model.csi.outage) * rate for rule, rate in sent.items()},
        success_probability=success,
        throughput={rule: rate * success[rule] for rule, rate in sent.items()},
    ).net(model.overhead)


def _of_sharers(users: Ensemble, v: Array, rows: Array, expected: Array, rates: Array) -> Report:
    """The same for users who are served together."""
    total = sum_rate(rates, users.probabilities())
    return Report(total, ergodic_rate=rates, sum_rate=total).net(users.first().overhead)

"""All that decides a sweep's result, checked before any work starts."""

import functools
import hashlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from irsjax.checks import check_choice, is_traced, show
from irsjax.draws import key_words
from irsjax.hardware import Hardware
from irsjax.model import build_model, outage_of
from irsjax.objectives import Objective, check_objective
from irsjax.scenario import Scenario
from irsjax.schemes import SCHEMES, Scheme, default_rule
from irsjax.solvers.design import Solver, check_hardware, resolve_solver
from irsjax.sweeps import kernel
from irsjax.sweeps.grid import Grid
from irsjax.terms import GOODPUT_RULES

Schemes = str | Scheme | Iterable[str | Scheme] | Mapping[str, str | Scheme]

BUILT_IN = {scheme: name for name, scheme in SCHEMES.items()}
_LONGEST_NAME = 100


class Study(NamedTuple):
    """A checked sweep."""

    key: np.ndarray
    grid: Grid
    method: kernel.Method
    schemes: dict[str, Scheme]
    rules: dict[str, str]  # the rate rule behind each scheme's goodput

    def first_point(self, group: int) -> Scenario:
        """A batch of one point, which has the group's shapes."""
        return self.grid.batch(group, np.zeros(1, int))

    def block_size(self, group: int) -> int:
        """The points that one device takes at once."""
        return kernel.block_size(self.first_point(group), self.grid.group_size, self.method)


def make_study(
    key: Any,
    grid: Grid,
    objective: Objective,
    solver: str | Solver,
    schemes: Schemes,
    rule: str | None,
    hardware: Hardware | None,
) -> Study:
    """Check every setting and every point."""
    if is_traced(key):
        raise ValueError("sweep cannot be traced; use jax.vmap over design_phases instead")
    check_hardware(hardware)
    method = kernel.Method(check_objective(objective), resolve_solver(solver), hardware)
    if rule is not None:
        check_choice("rule", rule, GOODPUT_RULES)
    named = _named_schemes(schemes)
    rules = {
        name: rule or default_rule(BUILT_IN.get(scheme, ""), objective)
        for name, scheme in named.items()
    }
    grid.check(len(named))
    return Study(np.asarray(key_words(key)), grid, method, named, rules)


def _named_schemes(schemes: Schemes) -> dict[str, Scheme]:
    entries: list[tuple[Any, Any]] = []
    if isinstance(schemes, Mapping):
        entries += schemes.items()
    else:
        several = isinstance(schemes, Iterable) and not isinstance(schemes, str)
        listed: Any = schemes if several else [schemes]
        for entry in listed:
            if isinstance(entry, str):
                entries += SCHEMES.items() if entry == "all" else [(entry, entry)]
            else:
                name = getattr(entry, "__name__", "")
                entries.append((name if name.isidentifier() else f"scheme_{len(entries)}", entry))
    named: dict[str, Scheme] = {}
    for name, entry in entries:
        scheme: Any = entry if callable(entry) else SCHEMES[check_choice("scheme", entry, SCHEMES)]
        fits = isinstance(name, str) and name.strip() and len(name) <= _LONGEST_NAME
        if not (fits and name.isprintable()):
            raise ValueError(
                f"a scheme's name must be one line of up to {_LONGEST_NAME} characters, "
                f"got {show(name)}"
            )
        if name in named:
            raise ValueError(f"schemes has {name!r} twice; a mapping can give each its own name")
        # Compiled programs are found by the function's hash.
        named[name] = scheme if type(scheme).__hash__ is not None else functools.partial(scheme)
    if not named:
        raise ValueError(f"schemes is empty; give 'all', functions or some of {', '.join(SCHEMES)}")
    return named


def trace_own_code(study: Study) -> str | None:
    """Trace the user's functions at every array size, and return a digest of what they compute.

    A faulty function is thus refused before the work, and an edited one is told from the original
    even if only a constant changed. None means that the settings hold no function.
    """
    objective, solver, _ = study.method
    own_method = callable(objective) or any(
        callable(part) or hasattr(part, "update") for part in vars(solver).values()
    )
    traced = {n: s for n, s in study.schemes.items() if own_method or s not in BUILT_IN}
    if not traced:
        return None
    digest = hashlib.sha256()
    for group in range(study.grid.num_groups):
        point = jax.tree.map(lambda leaf: leaf[0], study.first_point(group))
        model = jax.eval_shape(build_model, point, outage_of(point.success_probability))
        if callable(objective):
            v = jax.ShapeDtypeStruct((model.num_elements,), model.departure.dtype)
            digest.update(_program("objective", objective, model, v))
        for name, scheme in traced.items():
            phases = functools.partial(kernel.choose_phases, scheme=scheme, method=study.method)
            digest.update(_program(f"scheme {name!r}", phases, study.key, model))
    return digest.hexdigest()


def _program(name: str, function: Any, *arguments: Any) -> bytes:
    try:
        return jax.jit(lambda *given: function(*given)).lower(*arguments).as_text().encode()
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"{name} must work under jax.jit: use jax.numpy, and jnp.where in place of if "
            f"({type(error).__name__})"
        ) from error
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error

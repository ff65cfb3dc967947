"""Cutting a traced function into what each result needs, and into what no draw affects."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend.core import Literal
from jax.interpreters.partial_eval import dce_jaxpr


class Slice(NamedTuple):
    """One result. The function's closure may hold draws, which an outer trace follows."""

    inputs: list[int]  # the arguments that it depends on
    known: Callable[..., list[Any]]  # from those: the result or, if it is drawn, what `rest` takes
    rest: Callable[..., list[Any]]
    is_drawn: bool

    @staticmethod
    def of_each(function: Callable[..., dict[str, Any]], examples: list[Any]) -> dict[str, Slice]:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
        whole = closed.jaxpr
        whole = whole.replace(constvars=[], invars=[*whole.constvars, *whole.invars])
        return {name: _slice(whole, closed.consts, at) for at, name in enumerate(sorted(shapes))}


def needed_part(jaxpr: Any, results: list[bool]) -> tuple[Any, list[bool]]:
    """The part of a jaxpr that these results need, and which inputs it still takes."""
    return dce_jaxpr(jaxpr, results)


def _slice(whole: Any, consts: list[Any], result: int) -> Slice:
    jaxpr, is_used = needed_part(whole, [at == result for at in range(len(whole.outvars))])
    values = [value for value, used in zip(consts, is_used, strict=False) if used]
    inputs = [at for at, used in enumerate(is_used[len(consts) :]) if used]
    closure = dict(zip(jaxpr.invars, values, strict=False))
    draws = {var: value for var, value in closure.items() if isinstance(value, jax.core.Tracer)}
    fixed = {var: value for var, value in closure.items() if var not in draws}

    early: list[Any] = []
    late: list[Any] = []
    drawn = set(draws)
    for step in jaxpr.eqns:
        is_late = any(var in drawn for var in _variables(step.invars))
        (late if is_late else early).append(step)
        drawn.update(step.outvars if is_late else ())
    taken = dict.fromkeys(var for step in late for var in _variables(step.invars))
    between = [var for var in taken if var not in drawn and var not in fixed]

    def part(closed: dict[Any, Any], takes: list[Any], steps: list[Any], gives: list[Any]) -> Any:
        cut = jaxpr.replace(invars=[*closed, *takes], eqns=steps, outvars=gives)
        return lambda *arguments: jax.core.eval_jaxpr(cut, [], *closed.values(), *arguments)

    return Slice(
        inputs,
        part(fixed, jaxpr.invars[len(values) :], early, between if draws else jaxpr.outvars),
        part(closure, between, late, jaxpr.outvars),
        bool(draws),
    )


def _variables(atoms: list[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]

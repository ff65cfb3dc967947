"""Factored POMDPX with tables. The factors are multiplied out sparsely, a variable at a time."""

from __future__ import annotations

import math
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._compile.rebuild import table_from_entries
from mcbrl_ppl._io.export_notes import read_note
from mcbrl_ppl._io.names import from_name
from mcbrl_ppl._io.parsing import (
    MOST_STATES,
    Malformed,
    choose_discount,
    index_at,
    is_index,
    require_size,
    to_number,
)
from mcbrl_ppl._io.patches import ALL, EACH, Patches
from mcbrl_ppl._io.rewards import FileRewards, reward_table
from mcbrl_ppl._io.xml_tree import Element, parse_xml
from mcbrl_ppl._model.labels import Label, Names
from mcbrl_ppl._model.named import named
from mcbrl_ppl._model.table_worlds import rebuilt_world
from mcbrl_ppl._model.world import World
from mcbrl_ppl._support.errors import MCBRLError, unknown
from mcbrl_solver.base.arrays import Floats, Ints, members, offsets

_PARENTS = {
    "InitialStateBelief": ("state",),
    "StateTransitionFunction": ("action", "state", "next"),
    "ObsFunction": ("action", "next", "observation"),
    "RewardFunction": ("action", "state", "next", "observation"),
}
_CHILDREN: dict[str, tuple[str, ...] | None] = {
    "pomdpx": ("Description", "Discount", "Variable", *_PARENTS),
    "Variable": ("StateVar", "ActionVar", "ObsVar", "RewardVar"),
    **dict.fromkeys(("StateVar", "ActionVar", "ObsVar"), ("ValueEnum", "NumValues")),
    "RewardVar": (),
    **dict.fromkeys(_PARENTS, ("CondProb",)),
    "RewardFunction": ("Func",),
    **dict.fromkeys(("CondProb", "Func"), ("Var", "Parent", "Parameter")),
    "Parameter": ("Entry", "DAG", "SubDAGTemplate"),
    "Entry": ("Instance", "ProbTable", "ValueTable"),
    **dict.fromkeys(("Description", "DAG", "SubDAGTemplate")),
}


class _Variable(NamedTuple):
    """A variable that the file declares. A state variable is two: before and after a step."""

    name: str
    role: str  # "state", "next", "action" or "observation"
    values: Names
    stride: int  # in the flat number of its role, where the last declared changes fastest
    visible: bool


class _Factor(NamedTuple):
    """One conditional distribution, or one reward function, of the file."""

    variables: list[_Variable]  # its parents and, but for a reward, then its own
    table: Patches


class _Product(NamedTuple):
    """Entries of a product of factors, with a flat number for each role."""

    numbers: dict[str, Ints]
    prob: Floats

    def places(self, variable: _Variable) -> Ints:
        return self.numbers[variable.role] // variable.stride % len(variable.values)


def read_pomdpx(text: str, discount: float | None, horizon: int | None) -> World:
    root = parse_xml(text, "pomdpx")
    root.check(_CHILDREN)
    variables = _variables(root.one("Variable"))
    states, actions, observations = (
        _labels(variables, role) for role in ("state", "action", "observation")
    )
    require_size(root.line, len(states) * len(actions), "pairs of a state and an action")
    shape = len(states), len(actions), len(states)
    state, action = np.divmod(np.arange(len(states) * len(actions)), len(actions))
    is_mdp = all(variable.visible for variable in variables.values() if variable.role == "state")

    start = np.full(len(states), 1 / len(states))
    if root.all("InitialStateBelief") or not is_mdp:
        joint = _multiply(root, "InitialStateBelief", variables, "state", _Product({}, np.ones(1)))
        start = np.bincount(joint.numbers["state"], joint.prob, len(states))
    rows = _Product({"state": state, "action": action}, np.ones(len(state)))
    moves = _multiply(root, "StateTransitionFunction", variables, "next", rows)
    row = moves.numbers["state"] * len(actions) + moves.numbers["action"]
    arrival = moves.numbers["next"]
    stated = root.one("Discount") if root.all("Discount") else None
    number = None if stated is None else to_number(" ".join(stated.words), stated.line)
    note = read_note(" ".join(word for part in root.all("Description") for word in part.words))
    if note is not None and not note.is_whole:  # we export means over the next state
        note = note._replace(is_whole=True, means_over=("transition", *note.means_over))
    rewards = _rewards(root, variables, len(observations))
    reward, caveats = reward_table(rewards, shape, row * len(states) + arrival, note)
    common: dict[str, Any] = {
        "transition": table_from_entries(shape, row, arrival, moves.prob),
        "reward": reward,
        "discount": choose_discount(number, discount, horizon, (stated or root).line),
        "horizon": horizon,
        "start": start,
        "states": states,
        "actions": actions,
    }
    if is_mdp:
        return rebuilt_world(caveats, **common)
    rows = _Product({"next": state, "action": action}, rows.prob)
    seen = _multiply(root, "ObsFunction", variables, "observation", rows)
    row = seen.numbers["next"] * len(actions) + seen.numbers["action"]
    table = table_from_entries(
        (*shape[:2], len(observations)), row, seen.numbers["observation"], seen.prob
    )
    parts = [variable for variable in variables.values() if variable.role == "state"]
    shown = [at for at, variable in enumerate(parts) if variable.visible]
    names = _names([parts[at] for at in shown])
    visible = [_single(names, [label[at] for at in shown]) for label in states] if shown else None
    return rebuilt_world(
        caveats, observation=table, observations=observations, visible=visible, **common
    )


def _single(names: tuple[str, ...], parts: Any) -> Label:
    return parts[0] if len(parts) == 1 else named(names, parts)


def _names(variables: list[_Variable]) -> tuple[str, ...]:
    """A state variable's name is by custom followed by its time, as in rock_0."""
    short = tuple(v.name.removesuffix("_0" * (v.role == "state")) or v.name for v in variables)
    return short if len(set(short)) == len(short) else tuple(v.name for v in variables)


def _labels(variables: dict[str, _Variable], role: str) -> list[Any]:
    own = [variable for variable in variables.values() if variable.role == role]
    names = _names(own)
    return (
        [_single(names, parts) for parts in product(*(v.values for v in own))] if own else ["none"]
    )


def _variables(section: Element) -> dict[str, _Variable]:
    variables: dict[str, _Variable] = {}
    for tag, names in (
        ("StateVar", {"vnamePrev": "state", "vnameCurr": "next"}),
        ("ActionVar", {"vname": "action"}),
        ("ObsVar", {"vname": "observation"}),
    ):
        elements = section.all(tag)
        if not elements and tag != "ObsVar":
            raise Malformed(section.line, f"<Variable> needs at least one <{tag}>.")
        domains: list[Names] = []
        for element in elements:
            domains.append(_domain(element))
            require_size(
                element.line, math.prod(map(len, domains)), f"joint values of <{tag}>", MOST_STATES
            )
        for at, element in enumerate(elements):
            visible = tag == "StateVar" and _is_visible(element)
            for attribute, role in names.items():
                if (name := element.attribute(attribute)) in variables:
                    raise Malformed(element.line, f"the variable {name!r} is declared twice.")
                variables[name] = _Variable(
                    name, role, domains[at], math.prod(map(len, domains[at + 1 :])), visible
                )
    return variables


def _is_visible(element: Element) -> bool:
    element.allow_attributes("vnamePrev", "vnameCurr", "fullyObs")
    word = element.attributes.get("fullyObs", "false").strip()
    if word.lower() not in ("true", "1", "false", "0"):
        raise Malformed(element.line, f"fullyObs must be 'true' or 'false', not {word[:40]!r}.")
    return word.lower() in ("true", "1")


def _domain(element: Element) -> Names:
    given = element.one("ValueEnum", "NumValues")
    words = given.words
    if given.tag == "NumValues" and words:
        if len(words) > 1 or not is_index(words[0]):
            raise Malformed(given.line, f"<NumValues> needs a count, not {' '.join(words)[:40]!r}.")
        require_size(given.line, int(words[0]), "values", MOST_STATES)
        words = [f"{element.tag[0].lower()}{number}" for number in range(int(words[0]))]
    if not words:
        raise Malformed(given.line, "a variable needs at least one value.")
    try:
        return Names(map(from_name, words), "value")
    except MCBRLError as error:
        raise Malformed(given.line, error) from None


def _factor(
    element: Element, variables: dict[str, _Variable], section: str, role: str | None
) -> _Factor:
    def look_up(name: str, roles: tuple[str | None, ...], line: int) -> _Variable:
        allowed = [other for other, variable in variables.items() if variable.role in roles]
        if name not in allowed:
            raise Malformed(
                line, unknown(f"variable, for this place in <{section}>,", name[:40], allowed)
            )
        return variables[name]

    parent, parameter = element.one("Parent"), element.one("Parameter")
    scope = [
        look_up(name, _PARENTS[section], parent.line) for name in parent.words if name != "null"
    ]
    if role is not None:
        scope.append(look_up(" ".join(element.one("Var").words), (role,), element.one("Var").line))
    parameter.allow_attributes("type")
    is_table = parameter.attributes.get("type", "TBL").strip() == "TBL"
    if not is_table or parameter.all("DAG", "SubDAGTemplate"):
        raise Malformed(
            parameter.line, "only tables (type TBL) can be read, not decision diagrams."
        )
    table = Patches([len(variable.values) for variable in scope] or [1], element.line)
    for entry in parameter.all("Entry"):
        instance, numbers = entry.one("Instance"), entry.one("ProbTable", "ValueTable")
        if len(instance.words) != len(scope):
            raise Malformed(
                instance.line, f"<Instance> needs a word for each of {[v.name for v in scope]}."
            )
        selector = [
            _place(word, v, instance.line) for word, v in zip(instance.words, scope, strict=True)
        ] or [0]
        words, line, runs = numbers.words, numbers.line, table.sizes(selector)
        if role and words == ["uniform"]:
            table.set([ALL if at == EACH else at for at in selector], [1 / table.shape[-1]], line)
        elif role and words == ["identity"] and len(runs) == 2 and runs[0] == runs[1]:
            table.set_identity(selector, line)
        else:
            values, count = [to_number(word, line) for word in words], table.count(selector)
            if len(values) != count:
                raise Malformed(
                    line, f"this entry needs {count:,} numbers, but has {len(words):,}."
                )
            table.set(selector, values, line)
    return _Factor(scope, table)


def _place(word: str, variable: _Variable, line: int) -> int:
    if word in ("*", "-"):
        return ALL if word == "*" else EACH
    if (label := from_name(word)) in variable.values.numbers:
        return variable.values.numbers[label]
    if is_index(word):
        return index_at(
            word, line, f"a value of {variable.name}, or a position", len(variable.values)
        )
    raise Malformed(line, unknown(f"value of {variable.name}", word[:40], variable.values))


def _section(root: Element, tag: str) -> Element:
    """A section may come in several pieces."""
    pieces = root.all(tag) or [root.one(tag)]
    return Element(tag, {}, pieces[0].line, [child for part in pieces for child in part.children])


def _multiply(
    root: Element, section: str, variables: dict[str, _Variable], role: str, joint: _Product
) -> _Product:
    """Extend each entry by every joint value of the variables of `role`."""
    joint = _Product({**joint.numbers, role: np.zeros(len(joint.prob), np.int64)}, joint.prob)
    wanted = [name for name, variable in variables.items() if variable.role == role]
    if not wanted and not root.all(section):
        return joint
    element = _section(root, section)
    waiting = [_factor(child, variables, section, role) for child in element.all("CondProb")]
    if sorted(factor.variables[-1].name for factor in waiting) != sorted(wanted):
        raise Malformed(element.line, f"<{section}> needs one <CondProb> for each of {wanted}.")
    while waiting:
        later = {factor.variables[-1].name for factor in waiting}
        ready = [f for f in waiting if not later & {parent.name for parent in f.variables[:-1]}]
        if not ready:
            raise Malformed(element.line, f"{sorted(later)} depend on each other in a circle.")
        waiting = [factor for factor in waiting if factor is not ready[0]]
        joint = _extend(joint, ready[0])
    return joint


def _extend(joint: _Product, factor: _Factor) -> _Product:
    *parents, own = factor.variables

    def describe(places: Any) -> str:
        given = ", ".join(
            f"{v.name} = {v.values[at]}" for v, at in zip(parents, places, strict=True)
        )
        return f"the distribution of {own.name}{f' given {given}' if given else ''}"

    row, column, prob = factor.table.distributions(describe)
    starts, wanted = offsets(np.bincount(row)), np.zeros(len(joint.prob), np.int64)
    for parent in parents:
        wanted = wanted * len(parent.values) + joint.places(parent)
    require_size(factor.table.line, np.diff(starts)[wanted].sum(), "entries in a table")
    entry, source = members(starts, wanted)
    numbers = {role: number[source] for role, number in joint.numbers.items()}
    numbers[own.role] += own.stride * column[entry]
    return _Product(numbers, joint.prob[source] * prob[entry])


def _rewards(root: Element, variables: dict[str, _Variable], num_observations: int) -> FileRewards:
    """The functions add up."""
    section = _section(root, "RewardFunction")
    factors = [_factor(child, variables, section.tag, None) for child in section.children]
    roles = [
        {v.role for axis, v in enumerate(factor.variables) if factor.table.varies_along(axis)}
        for factor in factors
    ]

    def at(state: Ints, action: Ints, arrival: Ints) -> Floats:
        count, total = len(state), np.zeros(len(state))
        numbers = {"state": state, "action": action, "next": arrival, "move": np.arange(count)}
        for factor, own in zip(factors, roles, strict=True):
            joint = _Product({**numbers, "observation": 0 * state}, np.ones(count))
            if "observation" in own:
                joint = _multiply(root, "ObsFunction", variables, "observation", joint)
            cells = [joint.places(variable).astype(np.int32) for variable in factor.variables]
            values = factor.table.at(cells or [np.zeros(count, np.int32)])
            total += np.bincount(joint.numbers["move"], joint.prob * values, count)
        return total

    varying = {role for own in roles for role in own}
    low, high = np.sum([(0.0, 0.0), *(factor.table.limits() for factor in factors)], axis=0)
    spread = num_observations if "observation" in varying else 1
    return FileRewards(at, varying, spread, (low, high))

"""`rulebook`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.site_values import belief_texts
from mcbrl_ppl._policies.graphs.analysis import mark_use
from mcbrl_ppl._policies.graphs.convert import to_networkx
from mcbrl_ppl._policies.rules.rulebook import Chart, Rulebook
from mcbrl_ppl._policies.rules.text import mode_name, pages_of, value_texts
from mcbrl_ppl._policies.rules.vocabulary import Vocabulary
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._policies.vectors import AlphaVectors
from mcbrl_ppl._support.errors import MCBRLError, counted, expect, seed_number, whole_number
from mcbrl_ppl._support.machine import all_cores
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_solver.base.arrays import Ints
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.compress.graphs.automaton import Automaton
from mcbrl_solver.compress.graphs.measures import mean_value, measure_use
from mcbrl_solver.compress.graphs.merging import equivalent
from mcbrl_solver.compress.rules import tuning
from mcbrl_solver.compress.rules.language import DecisionLists, book_length
from mcbrl_solver.compress.rules.search import RuleSearch, books
from mcbrl_solver.policies.controller import postorder

DEFAULT_MODES, DEFAULT_RULES = 3, 20
_MOST_MODES = 32
_SHOWN_BELIEFS = 3


class Written(NamedTuple):
    vocabulary: Vocabulary
    book: DecisionLists
    automaton: Automaton
    mode: Ints  # [node]
    value: float  # on all the problem's worlds


# The report, `max_nodes` and `rulebook` may all ask for the same ones.
_WRITTEN: WeakKeyDictionary[AlphaVectors, dict[tuple[int, int, int], list[Written]]]
_WRITTEN = WeakKeyDictionary()


def rulebook(
    solution: Solution, *, max_modes: int = 3, max_rules: int = 20, seed: int = 0
) -> Rulebook:
    """The best policy that we can find in a few modes of short rules over the named variables.

    It is a local search on the solution's worlds, and a rule is kept only if it earns its place.

    Args:
        solution: of the problem.
        max_modes: the modes are the policy's only memory, so with 1 it has none.
        max_rules: every line that gives an action or a switch counts.
        seed: for the random starts of the search.

    Returns:
        A `Rulebook`, whose `graph` serves for evaluation, agents and both regret bounds.

    Example:
        >>> import mcbrl_ppl as mc
        >>> def step(state, order):
        ...     return mc.Step({"stock": (state.stock + 1) % 4}, -abs(3 - state.stock - order))
        >>> shop = mc.Dynamics(step, {"stock": range(4)}, {"order": range(4)}, discount=0.9)
        >>> print(mc.rulebook(mc.solve(shop)))
        Mode A (start)
          always: order = 3 − stock
    """
    expect("solution", solution, Solution, "the result of solve")
    limits = checked_limits(max_modes, max_rules)
    with progress_bar("Writing the rulebook"), all_cores() as workers:
        found = written_books(solution, *limits, seed_number(seed), workers)
        if not found:
            raise MCBRLError(
                f"We found no rulebook of {counted(max_rules, 'rule')} that gives an available "
                f"action in every state, within a graph of {tuning.MOST_EDGES:,} edges. "
                "Raise max_rules."
            )
        problem = record_of(solution.problem)
        price = tuning.PRICE * problem.tables.tolerance_scale
        best = max(found, key=lambda own: own.value - price * book_length(own.book))
        return _presented(best, problem, workers)


def checked_limits(max_modes: int, max_rules: int) -> tuple[int, int]:
    if whole_number("max_modes", max_modes) > _MOST_MODES:
        raise MCBRLError(f"max_modes is {max_modes:,}, and the limit is {_MOST_MODES}.")
    rules = whole_number("max_rules", max_rules)
    return min(int(max_modes), (rules + 1) // 2), rules  # a further mode takes two rules


def written_books(
    policy: Solution | AlphaVectors, modes: int, rules: int, seed: int, workers: Workers
) -> list[Written]:
    """For one mode, and then for more."""
    vectors = policy.alpha_vectors if isinstance(policy, Solution) else policy
    known = _WRITTEN.setdefault(vectors, {})
    if modes <= DEFAULT_MODES and (longer := known.get((DEFAULT_MODES, rules, seed))):
        return longer[:modes]
    if (modes, rules, seed) not in known:
        goal = policy.upper if isinstance(policy, Solution) else np.inf
        found = _write(record_of(policy.problem), modes, rules, goal, seed, workers)
        known[modes, rules, seed] = list(found)
    return known[modes, rules, seed]


def _write(
    problem: Problem, modes: int, rules: int, goal: float, seed: int, workers: Workers
) -> Iterator[Written]:
    if problem.tables.num_full_obs > tuning.MOST_EDGES:
        return
    vocabulary = Vocabulary.of(problem)
    rule_search = RuleSearch(problem.space, vocabulary.language, rules, goal, seed, workers)
    for found in books(rule_search, modes):
        book = tuple(map(vocabulary.language.without_idle_sums, found))
        try:
            automaton, mode = _smallest(*vocabulary.language.automaton(book))
        except OverflowError:
            return
        yield Written(
            vocabulary, book, automaton, mode, mean_value(problem.space, automaton, workers)
        )


def _smallest(automaton: Automaton, mode: Ints) -> tuple[Automaton, Ints]:
    """The nodes that a start can lead to, with those that do alike in one mode merged."""
    kind = equivalent(automaton, mode * (automaton.action.max() + 1) + automaton.action)
    reached = np.sort(postorder(automaton.edge_start, automaton.head, automaton.start))
    name = np.full(automaton.size, -1)
    first, name[reached] = np.unique(kind[reached], return_index=True, return_inverse=True)[1:]
    return automaton.renamed(name), mode[reached[first]]


def _presented(written: Written, problem: Problem, workers: Workers) -> Rulebook:
    vocabulary, book, automaton, mode, _ = written
    spec, use = problem.spec, measure_use(problem.space, automaton, workers, 1e-4)
    graph = to_networkx(automaton, spec)
    graph.graph["start"] = int(automaton.start[problem.space.start_visible[0]])
    if len(np.unique(automaton.start)) == 1:
        graph.graph.pop("start_nodes", None)
    mark_use(graph, spec, use)
    for node, data in graph.nodes(data=True):
        data["mode"] = mode_name(int(mode[node]))
    visits = np.array([use.visits[mode == number].sum(axis=0) for number in range(len(book))])
    believed = belief_texts(problem, visits, _SHOWN_BELIEFS) if len(book) > 1 else [[]]
    notes = [", ".join(texts) for texts in believed]
    notes[0] = "; ".join(filter(None, ["start", notes[0]]))
    visible_use = np.bincount(
        use.full_obs // spec.num_observations, use.flow, problem.tables.num_visible
    )
    chart = _chart(written, problem, int(visible_use.argmax()))
    return Rulebook(pages_of(book, vocabulary, spec.actions, notes), chart, graph)


def _chart(written: Written, problem: Problem, busiest: int) -> Chart:
    """Over the two features on which the actions turn most, with the others as in a busy case."""
    features, language = written.vocabulary.for_actions, written.vocabulary.language
    codes = language.cases.codes
    actions = np.array([language.actions(mode.actions) for mode in written.book])
    plain = [at for at, f in enumerate(features) if " + " not in f.name and len(f.values) > 1]

    def effect(at: int) -> int:
        """How many cases differ in action from another that differs only in this feature."""
        group = np.unique(codes[:, [f for f in plain if f != at]], axis=0, return_inverse=True)[1]
        first = np.unique(group, return_index=True)[1]
        return int((actions != actions[:, first[group.ravel()]]).sum())

    shown = sorted(sorted(filter(effect, plain), key=effect)[-2:]) or plain[:1]
    held = [at for at in plain if at not in shown and effect(at)]
    usual = codes[np.argmax((language.case_visible == busiest) + (codes >= 0).all(axis=1) / 2)]
    cases = np.flatnonzero(
        (codes[:, held] == usual[held]).all(axis=1) & (codes[:, shown] >= 0).all(axis=1)
    )
    shape = [len(features[at].values) for at in shown]
    labels = written.vocabulary.for_switches[language.num_visible_features].values
    place = np.array([labels.index(action) for action in problem.spec.actions])
    cells = np.full((len(actions), int(np.prod(shape))), -1)
    cells[:, np.ravel_multi_index(codes[cases][:, shown].T, shape) if shown else 0 * cases] = place[
        actions[:, cases]
    ]
    axes = [(features[at].name, value_texts(features[at].values)) for at in shown]
    note = ", ".join(
        f"{features[at].name} = {value_texts(features[at].values)[usual[at]]}" for at in held
    )
    return Chart(axes, written.vocabulary.action, value_texts(labels), cells.tolist(), note)

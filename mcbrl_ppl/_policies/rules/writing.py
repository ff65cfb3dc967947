"""`rulebook`: the rules that a search found, in the user's labels."""

import math

from mcbrl_ppl._policies.rules.labelling import labelled
from mcbrl_ppl._policies.rules.rulebook import Rulebook
from mcbrl_ppl._policies.rules.text import mode_name
from mcbrl_ppl._policies.search import DEFAULT_MODES, DEFAULT_RULES, FoundRules, PolicySearch
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._support.errors import MCBRLError, counted, expect, not_negative, warn, whole_number
from mcbrl_ppl._support.machine import all_cores
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_ppl._support.rounding import figure
from mcbrl_solver.compress.rules.language import MOST_EDGES
from mcbrl_solver.compress.rules.ranges import without_dead_values
from mcbrl_solver.compress.rules.ties import find_ties, preferring

_MOST_MODES = 32


def rulebook(
    solution: Solution,
    *,
    max_modes: int = 3,
    max_rules: int = 20,
    seed: int = 0,
    time_limit: float | None = None,
) -> Rulebook:
    """The best policy that we can find in a few modes of short rules over the named variables.

    It is a local search on the solution's worlds, and a rule is kept only if it earns its place.
    A warning says if the result is worth less than the best rule that we find without memory.

    Args:
        solution: of the problem.
        max_modes: the modes are the policy's only memory, so with 1 it has none.
        max_rules: every line that gives an action or a switch counts.
        seed: for the random starts of the search.
        time_limit: seconds, after which the search ends with the best rules so far. Finding the
            first rules and evaluating the last are not cut short. By default the search does a
            counted amount of work, so its result repeats.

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
    return best_rulebook(PolicySearch(solution, seed), max_modes, max_rules, time_limit, warns=True)


def best_rulebook(
    search: PolicySearch,
    max_modes: int = DEFAULT_MODES,
    max_rules: int = DEFAULT_RULES,
    time_limit: float | None = None,
    *,
    warns: bool = False,
) -> Rulebook:
    problem, limits = search.problem, checked_limits(max_modes, max_rules)
    seconds = math.inf if time_limit is None else not_negative("time_limit", time_limit)
    with progress_bar("Writing the rulebook"), all_cores() as workers:
        if not (found := search.rules(*limits, workers, seconds)).candidates:
            raise MCBRLError(
                f"We found no rulebook of {counted(max_rules, 'rule')} that gives an available "
                f"action in every state, within a graph of {MOST_EDGES:,} edges. Raise max_rules."
            )
        vocabulary, policy, _, value = found.candidates[-1]
        if warns and value < found.floor:
            warn(_shortfall_text(value, found))
        language = vocabulary.language
        ties = find_ties(problem.space, language, policy, search.rule_config, workers)
        if vocabulary.idle is not None:
            policy = preferring(vocabulary.idle, policy, ties, language, limits[1])
        policy = without_dead_values(policy, language)
        names = [mode_name(number) for number in range(len(policy))]
        return labelled(policy, names, ties, vocabulary, problem, workers)


def _shortfall_text(value: float, found: FoundRules) -> str:
    if found.enough:
        remedy = f"With max_rules={found.enough} it would earn as much, or very nearly."
    elif not found.is_complete:
        remedy = "The search ran out of time, so a longer time_limit may help."
    else:
        remedy = "We found no list of rules that matches that one, but a policy graph can."
    best = found.without_memory
    return (
        f"The rulebook earns {figure(value, 5, [best])}, which is {figure(best - value, 2)} less "
        f"than the {figure(best, 5, [value])} of the best rule found without memory. {remedy}"
    )


def checked_limits(max_modes: int, max_rules: int) -> tuple[int, int]:
    if whole_number("max_modes", max_modes) > _MOST_MODES:
        raise MCBRLError(f"max_modes is {max_modes:,}, and the limit is {_MOST_MODES}.")
    rules = whole_number("max_rules", max_rules)
    return min(int(max_modes), (rules + 1) // 2), rules  # a further mode takes two rules

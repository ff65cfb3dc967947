"""`BeliefPolicy`, and the choice of the best one that a certificate can afford to simulate."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.contest import best_of_choosers
from mcbrl_ppl._policies.fewer_worlds import KeptWorlds
from mcbrl_ppl._policies.gaps import usual_steps
from mcbrl_ppl._policies.optimistic import GroupChooser
from mcbrl_ppl._policies.passive import passive_chooser
from mcbrl_ppl._policies.passive_choosers import PassiveMDP
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._policies.vector_choosers import VectorChooser
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import counted
from mcbrl_ppl._support.machine import single_threaded_blas
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_solver.acting.filtering import update_cost
from mcbrl_solver.acting.group_posteriors import choose_blocks, independent_groups
from mcbrl_solver.acting.optimistic_values import solving_cost

BeliefChooser: TypeAlias = VectorChooser | GroupChooser | PassiveMDP


@dataclass(frozen=True)
class BeliefConfig:
    """What a belief policy may cost to find and to run, in counted nanoseconds."""

    budget: float = 8e9  # for finding it
    passive_share: float = 0.15  # of that
    run_cost: float = 1e6  # of one simulated run
    least_step_cost: float = 5e3  # that a step is allowed, however long the runs are
    overrun: float = 4  # times those, for a policy that simulation shows to be better
    ranks: tuple[int, ...] = 48, 32, 24, 16  # directions that the vectors keep, if they fit
    solved_gap: float = 1e-4  # of the tables' `tolerance_scale`; no rival can then gain much
    block_sizes: tuple[int, int] = 24, 128  # the fewest and the most worlds for a group
    block_worlds: int = 1500  # for all the groups together, if each then has enough
    bonuses: tuple[float, ...] = 0.0, 0.2, 0.3, 0.45, 0.7  # times the root of the steps ahead


@dataclass(frozen=True, eq=False, repr=False)
class BeliefPolicy:
    """A policy that tracks the posterior, and chooses each action from it.

    `plan(model, policy="belief")` makes one. It prints as a sentence or two on how it chooses.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> mc.plan(mcbrl_models.tiger_world(), policy="belief").policy.problem.num_samples
        1
    """

    _chooser: BeliefChooser

    @property
    def problem(self) -> MOMDP:
        """The worlds that its belief is over, which need not be all or only those of the plan."""
        return MOMDP(self._chooser.problem)

    def __chooser__(self) -> BeliefChooser:
        return self._chooser

    def __repr__(self) -> str:
        chooser, problem = self._chooser, self._chooser.problem
        if isinstance(chooser, GroupChooser):
            bonus = ", with a bonus for actions that it can learn from" if chooser.bonus else ""
            return (
                f"Tracks a posterior for each of {len(chooser.groups.worlds):,} groups of unknowns."
                f"\nAt every step it acts as is best in the posterior's mean world{bonus}."
            )
        belief = f"the posterior over {counted(problem.num_worlds, 'world')}"
        if problem.tables.class_sizes.max() > 1:
            belief += " and the hidden state"
            belief = belief if problem.num_worlds > 1 else "a belief about the hidden state"
        if isinstance(chooser, PassiveMDP):
            return f"Tracks {belief}.\nIt acts as if the posterior's mean world were the true one."
        vectors = counted(chooser.scorer.vectors.nodes.size, "alpha-vector")
        if chooser.rank is None:
            return f"Tracks {belief}.\nIt looks one step ahead, to the values of {vectors}."
        return f"Tracks {belief}.\nIt takes the action of the best of {vectors} at that belief."


def best_belief_policy(solution: Solution, seed: int, share: float = 1.0) -> BeliefPolicy:
    """The best vector's action, unless a short simulation shows another policy to earn more."""
    config, problem = config_of(BeliefConfig), record_of(solution.problem)
    tables, rng = problem.tables, np.random.default_rng(seed)
    allowed = max(config.run_cost / usual_steps(tables), config.least_step_cost)
    usual = _best_vector(solution, allowed, rng, config)
    is_solved = solution.upper - solution.lower <= config.solved_gap * tables.tolerance_scale
    if is_solved and problem.is_whole_prior:
        return BeliefPolicy(usual)

    budget, most = share * config.budget, config.overrun * allowed
    with progress_bar("Choosing a belief policy"):
        rivals: list[BeliefChooser] = [replace(usual, rank=None)]
        with single_threaded_blas():
            rivals += _optimists(problem, most, rng, config)
        if tables.class_sizes.max() <= 1 and not isinstance(rivals[-1], GroupChooser):
            passive = passive_chooser(problem, seed, config.passive_share * budget)
            rivals += [passive] if isinstance(passive, PassiveMDP) else []
            budget *= 1 - config.passive_share
        choosers = [usual, *(rival for rival in rivals if rival.step_cost <= most)]
        return BeliefPolicy(choosers[best_of_choosers(choosers, problem, budget, seed)])


def _best_vector(
    solution: Solution, allowed: float, rng: np.random.Generator, config: BeliefConfig
) -> VectorChooser:
    """With as many worlds, and then as many directions, as fit in the cost that is allowed."""
    problem, chooser = record_of(solution.problem), VectorChooser.of(solution, min(config.ranks))
    share = allowed / (update_cost(problem.tables) + chooser.step_cost)
    chooser = VectorChooser.of(solution, min(config.ranks), KeptWorlds.within(problem, share, rng))
    # Directions add little after the first few, and the certificate has a better use for the time.
    left = allowed / 2 - update_cost(chooser.problem.tables)
    larger = (replace(chooser, rank=rank) for rank in config.ranks)
    return next((own for own in larger if own.step_cost <= left), chooser)


def _optimists(
    problem: Problem, most: float, rng: np.random.Generator, config: BeliefConfig
) -> list[GroupChooser]:
    """One for each size of the bonus, if the unknowns fall into independent groups."""
    tables = problem.tables
    if problem.is_whole_prior or tables.class_sizes.max() > 1 or solving_cost(tables) > most:
        return []
    if (of_pair := independent_groups(tables)) is None:
        return []
    size = int(np.clip(config.block_worlds / (of_pair.max() + 1), *config.block_sizes))
    chooser = GroupChooser.of(problem, choose_blocks(tables, of_pair, size, rng), 0.0)
    unit = float(np.sqrt(tables.objective.total(1.0)))
    return [replace(chooser, bonus=unit * bonus) for bonus in config.bonuses]

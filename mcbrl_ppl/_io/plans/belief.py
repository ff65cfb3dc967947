"""The belief policy of a saved plan. The plan's own worlds and vectors are saved beside it."""

import math

import numpy as np

from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._io.plans.checked import Arrays, Header, floats, indices, require, typed
from mcbrl_ppl._policies.belief_policy import BeliefPolicy
from mcbrl_ppl._policies.fewer_worlds import KeptWorlds, kept_problem
from mcbrl_ppl._policies.optimistic import GroupChooser
from mcbrl_ppl._policies.passive_choosers import BeliefGrid, PassiveMDP
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._policies.vector_choosers import VectorChooser
from mcbrl_solver.acting.group_posteriors import Groups
from mcbrl_solver.base.arrays import Floats, owners

_SUM_TOLERANCE = 1e-9
_MOST_RANK = 1 << 20


def belief_parts(policy: BeliefPolicy) -> tuple[Header, Arrays]:
    """A header of its own, and arrays whose names all begin with "belief/"."""
    chooser = policy.__chooser__()
    header: Header
    if isinstance(chooser, GroupChooser):
        of_pair, worlds, weights = chooser.groups
        header = {"kind": "groups", "bonus": chooser.bonus}
        arrays = {"group": of_pair, "worlds": worlds.ravel(), "weights": weights}
    else:
        arrays = {} if chooser.kept is None else chooser.kept._asdict()
        header = {"keeps_all_worlds": chooser.kept is None}
        if isinstance(chooser, VectorChooser):
            header |= {"kind": "vectors", "rank": chooser.rank}
        else:
            header |= {"kind": "passive"}
            arrays |= {**vars(chooser.grid), "values": chooser.values}
    return header, {f"belief/{name}": array for name, array in arrays.items()}


def read_belief_policy(header: Header, arrays: Arrays, solution: Solution) -> BeliefPolicy:
    """From the header that `belief_parts` gave, and all the plan's arrays."""
    problem, kind = record_of(solution.problem), typed(header, "belief", dict)["kind"]
    require(kind in ("vectors", "groups", "passive"), "belief")
    if kind == "groups":
        bonus = typed(header["bonus"], "bonus", float)
        require(0 <= bonus < math.inf, "bonus")
        return BeliefPolicy(GroupChooser.of(problem, _groups(arrays, problem), float(bonus)))
    kept = None
    if not typed(header["keeps_all_worlds"], "keeps_all_worlds", bool):
        worlds = indices(arrays, "belief/worlds", None, problem.num_worlds)
        kept = KeptWorlds(worlds, _weights(arrays, worlds.shape))
    if kind == "passive":
        return BeliefPolicy(_passive(arrays, problem, kept))
    rank = typed(header["rank"], "rank", int, or_null=True)
    require(rank is None or 0 < rank <= _MOST_RANK, "rank")
    return BeliefPolicy(VectorChooser.of(solution, rank, kept))


def _weights(arrays: Arrays, shape: tuple[int | None, ...]) -> Floats:
    weights = floats(arrays, "belief/weights", shape)
    require(weights.size and ((weights >= 0) & (weights <= 1)).all(), "belief/weights")
    require((np.abs(weights.sum(axis=-1) - 1) <= _SUM_TOLERANCE).all(), "belief/weights")
    return weights


def _groups(arrays: Arrays, problem: Problem) -> Groups:
    tables, weights = problem.tables, _weights(arrays, (None, None))
    worlds = indices(arrays, "belief/worlds", weights.size, problem.num_worlds)
    of_pair = indices(arrays, "belief/group", tables.pairs.size, len(weights), least=-1)
    groups = Groups(of_pair, worlds.reshape(weights.shape), weights)
    require(tables.class_sizes.max() <= 1, "belief")
    # A pair's unknowns must all be in its own group, or its probabilities would not sum to 1.
    for table in (tables.moves, tables.mean_reward):
        varies = table.source > 0
        own = of_pair[owners(table.start)[varies]]
        fits = (groups.of_rows(table)[table.source[varies]] == own) & (own >= 0)
        require(fits.all(), "belief/group")
    return groups


def _passive(arrays: Arrays, planned: Problem, kept: KeptWorlds | None) -> PassiveMDP:
    problem = kept_problem(planned, kept)
    tables = problem.tables
    coordinates = floats(arrays, "belief/coordinates", (problem.num_worlds, None))
    centres = floats(arrays, "belief/centres", (None, coordinates.shape[1]))
    shape = tables.objective.num_stages, len(centres), tables.num_states + 1
    values = np.ascontiguousarray(floats(arrays, "belief/values", shape))
    require(len(centres) and tables.class_sizes.max() <= 1, "belief")
    return PassiveMDP(problem, kept, BeliefGrid(coordinates, centres), values)

"""Saving and reading plans, in the format of docs/plan-format.md.

A change that an earlier release would misread needs a new version, and a migration.
"""

from mcbrl_ppl._analysis.results import PlanResults
from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._io.label_objects import decoded, encoded, has_objects
from mcbrl_ppl._io.names import json_fallback
from mcbrl_ppl._io.plans import version_1
from mcbrl_ppl._io.plans.checked import Header
from mcbrl_ppl._io.plans.placing import on_supports
from mcbrl_ppl._io.plans.policy import policy_parts
from mcbrl_ppl._io.plans.problem import problem_arrays, problem_header, read_problem
from mcbrl_ppl._io.plans.results import read_results, results_header
from mcbrl_ppl._io.plans.vectors import SavedVectors
from mcbrl_ppl._policies.vectors import from_nodes, nodes_of
from mcbrl_ppl._support.archive import opened_archive, write_archive
from mcbrl_ppl._support.disk import PathLike, require_version
from mcbrl_ppl._support.errors import expect

VERSION = 4


def save_plan(plan: PlanResults, path: PathLike) -> None:
    """Save a plan whole. If saving fails, an earlier file at `path` is left as it was.

    Args:
        plan: the result of `plan`.
        path: by custom it ends in `.mcbrl`.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> mc.save_plan(mc.plan(mcbrl_models.chain_world()), "chain.mcbrl")
    """
    expect("plan", plan, PlanResults, "the result of plan")
    problem = record_of(plan.problem)
    packed = nodes_of(plan.solution.alpha_vectors)
    vectors = SavedVectors.of(problem.space_of(packed), packed)
    header, arrays = policy_parts(plan)
    header = encoded(problem_header(problem)) | results_header(plan) | header
    arrays = problem_arrays(problem) | vectors.arrays() | arrays
    write_archive(
        path, {"mcbrl_plan_version": _version(plan, header), **header}, arrays, json_fallback
    )


def _version(plan: PlanResults, header: Header) -> int:
    """The lowest that holds this plan, so that earlier releases open what they can read rightly."""
    if plan.graph is None or plan.certificate.scope != "prior" or "has_final_reward" in header:
        return 4
    if "present" in header or "units" in header or "goal" in header:
        return 4
    return 3 if has_objects(header) else 2


def read_plan(path: PathLike) -> PlanResults:
    """What a saved plan holds, from any version of the format."""
    with opened_archive(path, "a saved plan", decoded) as (header, arrays):
        require_version(header["mcbrl_plan_version"], VERSION)
        if header["mcbrl_plan_version"] == 1:
            header, arrays = version_1.migrated(header, arrays)
        problem = read_problem(header, arrays)
        is_clockless = problem.spec.horizon is not None and not arrays["vectors/steps_left"].any()
        space = problem.space_without_stages if is_clockless else problem.space
        packed = on_supports(space, SavedVectors.read(arrays, space.tables))
        vectors = from_nodes(MOMDP(problem), packed._replace(is_clockless=is_clockless))
        return read_results(header, arrays, vectors)

"""`save_plan` and `load_plan`, in the format of docs/plan-format.md.

A change that an earlier release would misread needs a new version, and a migration.
"""

from mcbrl_ppl._files.archive import opened_archive, write_archive
from mcbrl_ppl._files.label_objects import encoded, has_objects
from mcbrl_ppl._files.plans import version_1
from mcbrl_ppl._files.plans.placing import on_contexts
from mcbrl_ppl._files.plans.problem import problem_arrays, problem_header, read_problem
from mcbrl_ppl._files.plans.results import read_results, results_header
from mcbrl_ppl._files.plans.vectors import SavedVectors
from mcbrl_ppl._plan import Plan
from mcbrl_ppl._problem.face import MOMDP, record_of
from mcbrl_ppl._support.disk import PathLike, require_version
from mcbrl_ppl._support.errors import expect
from mcbrl_ppl._vectors import from_nodes, nodes_of

VERSION = 3
_PLAIN_VERSION = 2  # written if all labels are numbers, strings or plain tuples


def save_plan(plan: Plan, path: PathLike) -> None:
    """Save a plan whole. If saving fails, an earlier file at `path` is left as it was.

    Args:
        plan: the result of `plan`.
        path: by custom it ends in `.mcbrl`.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> mc.save_plan(mc.plan(mcbrl_models.chain_world()), "chain.mcbrl")
    """
    expect("plan", plan, Plan, "the result of plan")
    problem = record_of(plan.problem)
    packed = nodes_of(plan.solution.alpha_vectors)
    vectors = SavedVectors.of(problem.space_of(packed), packed)
    header = encoded(problem_header(problem)) | results_header(plan)
    header = {"mcbrl_plan_version": VERSION if has_objects(header) else _PLAIN_VERSION, **header}
    write_archive(path, header, problem_arrays(problem) | vectors.arrays())


def load_plan(path: PathLike) -> Plan:
    """Open a saved plan. It can act and be analysed, but has no model to draw fresh worlds from.

    Args:
        path: a file that `save_plan` or `write_report` wrote, in this release or an earlier one.

    Returns:
        A `Plan`.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> mc.save_plan(mc.plan(mcbrl_models.chain_world()), "chain.mcbrl")
        >>> mc.advise(mc.load_plan("chain.mcbrl")).action
        'a'
    """
    with opened_archive(path, "a saved plan") as (header, arrays):
        require_version(header["mcbrl_plan_version"], VERSION)
        if header["mcbrl_plan_version"] == 1:
            header, arrays = version_1.migrated(header, arrays)
        problem = read_problem(header, arrays)
        is_clockless = problem.frame.horizon is not None and not arrays["vectors/steps_left"].any()
        space = problem.space_without_stages if is_clockless else problem.space
        packed = on_contexts(space, SavedVectors.read(arrays, space.tables))
        vectors = from_nodes(MOMDP(problem), packed._replace(is_clockless=is_clockless))
        return read_results(header, vectors)

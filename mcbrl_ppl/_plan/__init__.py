"""`plan`, which runs the whole pipeline in one call, and `Plan`, which is its result."""

from mcbrl_ppl._plan.frontiers import frontier
from mcbrl_ppl._plan.planning import plan
from mcbrl_ppl._plan.result import Plan, load_plan

__all__ = ["Plan", "frontier", "load_plan", "plan"]

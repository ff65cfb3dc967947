"""Passive adaptive management and a user's own policies, beside a plan's policy."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mcbrl_ppl._analysis.baselines import Baseline, value_places, world_error
from mcbrl_ppl._bounds.effort import CertificateConfig
from mcbrl_ppl._bounds.planned import PlannedScores
from mcbrl_ppl._compile.momdp import MOMDP
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.agents.chooser_agent import ChooserAgent
from mcbrl_ppl._policies.kinds import ExactPolicy, SimulatedPolicy, prepared, require_policy
from mcbrl_ppl._policies.passive import passive_chooser
from mcbrl_ppl._policies.reading import read_rulebook
from mcbrl_ppl._policies.run_budget import least_cost, run_cost
from mcbrl_ppl._policies.simulated_values import RunDesign
from mcbrl_ppl._policies.values import SampledValues, known_values, sampled_within
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import MCBRLError, expect
from mcbrl_ppl._support.escaping import printable
from mcbrl_ppl._support.machine import counted_work
from mcbrl_ppl._support.rounding import fixed

PASSIVE = "passive adaptive management"
_PASSIVE_SHARE = 0.08  # of a certificate's budget, to set it up, and again to run it
_FEWEST_RUNS = 50  # of a baseline that nobody asked for


def require_rivals(policies: Any) -> None:
    expect("baselines", policies, Mapping, "a dict from a name to a policy")
    for name, policy in policies.items():
        expect("A baseline's name", name, str, "a string")
        if not isinstance(policy, Path):
            require_policy(f"The baseline {name!r}", policy)


def rival_scores(
    policies: Mapping[str, Any], problem: Problem, seed: int, seconds: float | None = None
) -> dict[str, PlannedScores | None]:
    """Each policy's values on the problem's worlds. None if passive management is too costly."""
    config, found = config_of(CertificateConfig), dict[str, PlannedScores | None]()
    budget, known = config.budget, cache(lambda: known_values(problem))
    if seconds is not None:
        shares = config.pilot_share * len(policies) + 2 * _PASSIVE_SHARE
        budget = min(budget, counted_work(seconds) / shares)
    for name, policy in policies.items():
        try:
            is_file = isinstance(policy, Path)
            ready = prepared(read_rulebook(policy, MOMDP(problem)) if is_file else policy, problem)
            if isinstance(ready, ExactPolicy):
                found[name] = PlannedScores.of(ready, problem, 0, seed)
            else:
                runs = sampled_within(ready, known(), config.pilot_share * budget, seed)
                found[name] = PlannedScores(ready, problem, runs)
        except MCBRLError as error:
            raise MCBRLError(f"In the baseline {name!r}: {error}") from error.__cause__
    if problem.num_worlds > 1 and PASSIVE not in found:  # one world leaves nothing to learn
        found[PASSIVE], budget = None, _PASSIVE_SHARE * budget
        if least_cost(problem.tables) < budget and (own := passive_chooser(problem, seed, budget)):
            passive = SimulatedPolicy(ChooserAgent(own).__runner__())
            if _FEWEST_RUNS * run_cost(passive, known()) <= budget:
                runs = sampled_within(passive, known(), budget, seed)
                found[PASSIVE] = PlannedScores(passive, problem, runs)
    return found


def rival_rows(
    planned: PlannedScores, value: float, error: float, rivals: Mapping[str, PlannedScores | None]
) -> dict[str, Baseline]:
    """`value` is the best estimate of the plan's own policy, and `error` what runs add to it."""
    rows = {}
    for name, rival in rivals.items():
        if rival is None:
            continue
        if planned.pilot and rival.pilot:  # the same runs, in which much of the luck cancels
            mine, theirs = _common_runs(planned.pilot, rival.pilot)
            lead, by_world = mine.mean - theirs.mean, mine.by_world - theirs.by_world
            noise = mine._replace(gaps=mine.gaps - theirs.gaps).standard_error
        else:
            lead, by_world = value - rival.mean, planned.by_world - rival.by_world
            noise = math.hypot(error, rival.pilot.standard_error if rival.pilot else 0.0)
        # The spread between worlds holds the runs' noise too.
        spread = world_error(by_world, planned.problem)
        rows[name] = Baseline(name, value - lead, lead, max(noise, spread))
    return rows


def _common_runs(*both: SampledValues) -> list[SampledValues]:
    count = min(len(own.gaps) for own in both)
    design = RunDesign(*(np.asarray(part)[:count] for part in both[0].design))
    return [own._replace(design=design, gaps=own.gaps[:count]) for own in both]


def rival_cells(rows: Mapping[str, Baseline], problem: Problem) -> list[tuple[str, str, str]]:
    """For each baseline its name, its value, and the policy's lead with two standard errors."""
    places, cells = value_places([row.value for row in rows.values()], problem), []
    for name, row in rows.items():
        lead = fixed(row.difference or 0.0, places, sign="+")
        if round(error := 2 * (row.standard_error or 0.0), places):
            lead += f" ± {fixed(error, places)}"
        title = name.capitalize() if name == PASSIVE else printable(name)
        cells.append((title, fixed(row.value, places), lead))
    return cells

"""From a user's labels to the situation of an agent that keeps a belief."""

from __future__ import annotations

import numpy as np

from mcbrl_ppl._model.labels import Label, Names
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._policies.situations import Chooser, Situations
from mcbrl_ppl._support.errors import MCBRLError, listing, warn
from mcbrl_solver.base.arrays import Ints
from mcbrl_solver.problem.tables import Tables

ONLY_RUN = np.zeros(1, np.int64)
NO_SEED = np.zeros(1, np.int64)  # of a single run whose policy makes no random choice


def visible_start(spec: ModelSpec, tables: Tables, start: Label) -> Ints:
    """[1], the visible state that the user means."""
    if start is not None:
        return np.array([spec.visible_states.number(start)])
    possible = np.unique(tables.visible[tables.start.column])
    if len(possible) > 1:
        raise MCBRLError(
            "The agent sees its start, so call reset with one of: "
            f"{listing(spec.visible_states[at] for at in possible)}."
        )
    return possible


def require_steps_left(spec: ModelSpec, steps: Ints) -> None:
    if spec.horizon is not None and (steps >= spec.horizon).any():
        raise MCBRLError(
            f"The agent has taken all {spec.horizon:,} steps of the horizon that it planned for. "
            "Call next_episode or reset, or plan for a longer horizon."
        )


def step_numbers(
    spec: ModelSpec, action: Label, observation: Label, done: bool | None, visible: int, steps: int
) -> tuple[int, int]:
    """The numbers of a step's action and full observation. `visible` and `steps` are before it."""
    if done not in (None, False, True):
        raise MCBRLError(f"done must be True, False or None, not {done!r}.")
    taken = spec.actions.number(action)
    if done or steps + 1 == spec.horizon:
        return taken, spec.last_full_obs(observation, visible)
    return taken, spec.full_observations.number(observation)


def known_numbers(numbers: Ints, theirs: Ints, labels: Names) -> Ints:
    """The agent's own numbers for what a world showed, from `ModelSpec.numbers_of`."""
    for at in theirs[numbers[theirs] < 0][:1]:
        raise MCBRLError(f"The world showed {labels[at]!r}, which no world of the agent's can.")
    return numbers[theirs]


def observe_labels(
    now: Situations, action: Label, observation: Label, done: bool | None
) -> tuple[int, int]:
    """Take one step of a single run, and return the numbers of its labels."""
    spec = now.problem.spec
    taken, seen = step_numbers(
        spec, action, observation, done, int(now.visible[0]), int(now.steps[0])
    )
    spec.require_available(now.visible, np.array([taken]))
    now.update(ONLY_RUN, np.array([taken]), np.array([seen]))
    if done is not None and spec.can_end:
        now.filters.see_ending(now.problem.tables, 0, bool(done))
    return taken, seen


def chosen_label(chooser: Chooser, now: Situations) -> Label:
    """What the chooser does in a single run."""
    spec = chooser.problem.spec
    require_steps_left(spec, now.steps)
    return spec.actions.given(chooser.choose(now, ONLY_RUN)[0])


def warn_of_unmarked_ending(now: Situations) -> None:
    has_ended, mass = now.filters.endings(now.problem.tables, 0)
    if mass[has_ended].any() and mass[~has_ended].any():
        warn(
            "The last observation does not show whether that episode ended, which is evidence "
            "about the world. Say so with observe(…, done=True), or done=False if it was cut "
            "short."
        )

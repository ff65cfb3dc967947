"""A few simulated runs of a policy, with the belief narrowing as they go."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from mcbrl_ppl._compile.momdp import MOMDP
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.site_values import choices, site_columns
from mcbrl_ppl._model.labels import label_text
from mcbrl_ppl._policies.agents.base import Agent
from mcbrl_ppl._policies.agents.simulation import simulate
from mcbrl_ppl._policies.rule_vocabulary import columns_of
from mcbrl_ppl._report.plots import label_axis, literal, stacked_panels
from mcbrl_solver.acting.filtering import Filters, advance
from mcbrl_solver.base.arrays import Floats, Ints

_LEVELS = 0.15, 0.85  # a poor world and a rich one
_MOST_PANELS = 2  # of each kind
_MOST_VALUES = 12  # of an unknown that is shown as a choice


class _SimulatedRun(NamedTuple):
    """One run of a policy in one world, with the belief after each step."""

    states: Ints  # [step + 1]
    actions: Ints
    worlds: Floats  # [step + 1, world], the posterior
    hidden: Floats  # [step + 1, state]


def run_figures(
    agent: Agent, problem: Problem, parameters: list[str], best: Floats, steps: int
) -> Iterator[Figure]:
    """`parameters` are the numbers to show, and `best[world]` says how kind each world is.

    A run in which nothing changes gets no picture.
    """
    numbers, discrete = site_columns(problem.draws), {
        name: found for name, found in choices(problem).items() if len(found[0]) <= _MOST_VALUES
    }  # fmt: skip
    shown = [*discrete, *(name for name in parameters if name not in discrete)][:_MOST_PANELS]
    order = np.argsort(best, kind="stable")
    worlds = order[np.searchsorted(np.cumsum(problem.weights[order]), _LEVELS)]
    spec = problem.spec
    states, visible = (columns_of("state", own) for own in (spec.states, spec.visible_states))
    is_hidden = {name: _varies_unseen(own, spec.visible_of_state) for name, own in states.items()}
    hidden = [name for name in states if is_hidden[name]][:_MOST_PANELS]
    seen = [name for name in states if not is_hidden[name] and visible][:_MOST_PANELS]
    for seed, world in enumerate(worlds.tolist()):
        run = _simulated(agent, problem, world, seed, steps)
        if not any(np.ptp(own, axis=0).any() for own in run if len(own)):
            continue
        figure, panels = stacked_panels(len(seen) + len(hidden) + 1 + len(shown))
        axes = iter(panels)
        for name in seen + hidden:
            _path(
                next(axes), name, states[name], run.states, run.hidden if is_hidden[name] else None
            )
        _path(next(axes), spec.action_name or "action", list(spec.actions), run.actions)
        for name in shown:
            if name in discrete:
                _probs(next(axes), name, *discrete[name], run.worlds, world)
            else:
                _band(next(axes), name, numbers[name], run.worlds, world)
        panels[0].set_title(f"Run {seed + 1}", fontsize="medium")
        panels[-1].set(xlabel="step")
        yield figure


def _varies_unseen(column: list[Any], visible: Ints) -> bool:
    return len(set(zip(column, visible.tolist(), strict=True))) > len(set(visible.tolist()))


def _simulated(agent: Agent, problem: Problem, world: int, seed: int, steps: int) -> _SimulatedRun:
    tables, only = problem.tables, np.zeros(1, np.int64)
    runs = simulate(agent, MOMDP(problem.select(np.array([world]))), steps=steps, seed=seed)
    count = int((runs.actions >= 0).sum())
    states, actions = runs.states[0, 0, : count + 1], runs.actions[0, 0, :count]
    full_observations = [
        tables.visible[states[0]] * tables.num_observations,
        *runs.observations[0, 0, :count],
    ]
    filters, joints = Filters.of_prior(tables, 1), []
    for action, full_obs in zip([-1, *actions], full_observations, strict=True):
        advance(tables, filters, only, only + action, only + full_obs)
        joint = filters.joint(tables, 0) * filters.scale[0]
        joints.append((joint.sum(axis=0) / joint.sum(), joint.sum(axis=1) / joint.sum()))
    return _SimulatedRun(states, actions, *map(np.array, zip(*joints, strict=True)))


def _path(axes: Any, name: str, column: list[Any], at: Ints, belief: Floats | None = None) -> None:
    values = list(dict.fromkeys(column))
    values = sorted(values) if all(isinstance(v, int | float) for v in values) else values
    number = {value: place for place, value in enumerate(values)}
    place = np.array([number[value] for value in column])
    if belief is not None:
        probs = np.array([np.bincount(place, row, len(values)) for row in belief]).T
        axes.imshow(
            probs,
            cmap="Blues",
            vmin=0,
            vmax=1.3,
            aspect="auto",
            origin="lower",
            interpolation="none",
        )
    axes.step(
        np.arange(len(at)),
        place[at],
        where="mid",
        color="C0" if belief is None else "C1",
        linewidth=1.2,
    )
    label_axis(axes.yaxis, list(map(label_text, values)), 5)
    axes.set(
        ylabel=literal(name) + "\n(hidden)" * (belief is not None), ylim=(-0.5, len(values) - 0.5)
    )


def _band(axes: Any, name: str, values: Floats, posterior: Floats, world: int) -> None:
    order = np.flatnonzero(~np.isnan(values))
    order = order[np.argsort(values[order])]
    below = np.cumsum(posterior[:, order], axis=1)
    low, middle, high = (
        values[order][(below >= level * below[:, -1:]).argmax(axis=1)]
        for level in (0.05, 0.5, 0.95)
    )
    axes.fill_between(np.arange(len(low)), low, high, alpha=0.3, linewidth=0)
    axes.plot(middle, linewidth=1.2)
    axes.axhline(values[world], color="C1", linestyle="--", linewidth=1.2)
    axes.set(ylabel=literal(name))


def _probs(
    axes: Any, name: str, values: list[Any], is_value: Any, posterior: Floats, world: int
) -> None:
    probs, truth = posterior @ is_value, (np.arange(posterior.shape[1]) == world) * 1.0 @ is_value
    labels = [
        f" {literal(label_text(v))}{' (true)' * bool(t)}"
        for v, t in zip(values, truth, strict=True)
    ]
    areas = axes.stackplot(np.arange(len(probs)), probs.T, alpha=0.75, step="mid")
    axes.legend(
        areas[::-1],
        labels[::-1],
        fontsize="x-small",
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        handlelength=0.8,
        handletextpad=0.1,
    )
    axes.set(ylabel=f"probability of\n{literal(name)}", ylim=(0, 1))

"""`compare`."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mcbrl_ppl._analysis.comparison import Comparison, shared_out
from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._model.world import World
from mcbrl_ppl._policies.agents.base import Agent
from mcbrl_ppl._policies.agents.simulation import Runs, simulate
from mcbrl_ppl._support.archive import opened_archive, write_archive
from mcbrl_ppl._support.disk import PathLike, make_folder, require_version
from mcbrl_ppl._support.errors import MCBRLError, expect, seed_number, whole_number
from mcbrl_ppl._support.executors import run_jobs
from mcbrl_solver.base.arrays import Ints

_VERSION = 1
_KEPT = ("rewards", "actions", "observations", "states")  # the weights come from the problem


def compare(
    agents: Mapping[str, Agent | Callable[[int], Agent]],
    worlds: MOMDP | World,
    *,
    steps: int,
    runs: int = 1,
    repeats: int = 1,
    seed: int = 0,
    executor: Executor | None = None,
    folder: PathLike | None = None,
) -> Comparison:
    """Run several agents in the same worlds, with common random numbers.

    Args:
        agents: by name. In place of an agent, give a function from a seed to an agent: it is called
            once for each repeat, so that the errors take in the luck of planning.
        worlds: one world, which every repeat uses, or a problem whose worlds the repeats share out.
        steps: the most in a run.
        runs: in each world, for each repeat.
        repeats: how many times each agent is made and run.
        seed: for the runs, and for the functions that make agents.
        executor: any `concurrent.futures` executor, such as Dask's `client.get_executor()`. By
            default, local processes. Seeds do not depend on it.
        folder: keeps each finished repeat, so that an interrupted experiment resumes. Results are
            found by the agent's name and these settings: rename an agent that you change.

    Returns:
        A `Comparison`, which prints as a table.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> agents = {"kind": mcbrl_models.pavlov(), "mean": mcbrl_models.always_defect()}
        >>> agents = {name: mc.GraphAgent(graph) for name, graph in agents.items()}
        >>> found = mc.compare(agents, mcbrl_models.ipd_world([1] * 4), steps=10, runs=2)
        >>> found.mean("kind"), found.mean("mean")
        (30.00 ± 0.00, 50.00 ± 0.00)
    """
    expect("agents", agents, Mapping, "a dict from name to agent")
    if not agents:
        raise MCBRLError("compare needs at least one agent.")
    for name, agent in agents.items():
        expect("An agent's name", name, str, "a string")
        if isinstance(agent, type) and issubclass(agent, Agent):
            raise MCBRLError(f"Agent {name!r} is a class. Pass an instance: {agent.__name__}(…).")
        if not callable(agent):
            expect(f"Agent {name!r}", agent, Agent, "an Agent, or a function from a seed to one")
    problem, count = record_of(worlds), whole_number("repeats", repeats)
    if problem.num_worlds > 1 and problem.num_worlds % count:
        raise MCBRLError(
            f"{problem.num_worlds} worlds cannot be shared equally among {count} repeats."
        )
    settings = [
        problem.fingerprint,
        whole_number("steps", steps),
        whole_number("runs", runs),
        count,
        seed_number(seed),
    ]
    store = None if folder is None else make_folder(folder)

    def path(name: str, repeat: int) -> Path:
        digest = hashlib.sha256(repr([name, *settings]).encode()).hexdigest()[:16]
        return (store or Path()) / f"{digest}-{repeat}.runs"

    def share(repeat: int) -> Ints:
        return shared_out(problem.num_worlds, repeat, count)

    def job(name: str, repeat: int) -> partial[Runs]:
        seeds = np.random.SeedSequence([seed, repeat]).generate_state(2).tolist()
        return partial(
            _run, agents[name], MOMDP(problem.select(share(repeat))), steps, runs, *seeds
        )

    wanted = [(name, repeat) for name in agents for repeat in range(count)]
    results = {task: _load(path(*task)) for task in wanted if store and path(*task).exists()}
    missing = [task for task in wanted if task not in results]
    for number, result in run_jobs(
        (job(*task) for task in missing), len(missing), executor, "Comparing agents"
    ):
        results[missing[number]] = result
        if store:
            arrays = {field: getattr(result, field) for field in _KEPT}
            header = {
                "mcbrl_runs_version": _VERSION,
                "agent": missing[number][0],
                "discount": result.discount,
            }
            write_archive(path(*missing[number]), header, arrays)
    weights, is_whole = problem.weights, problem.is_whole_prior and count == 1
    weighted = {
        task: replace(results[task], weights=weights[share(task[1])], is_whole_prior=is_whole)
        for task in wanted
    }
    return Comparison(
        {name: [weighted[name, repeat] for repeat in range(count)] for name in agents},
        MOMDP(problem.without_source()),
    )


def _run(
    agent: Agent | Callable[[int], Agent],
    worlds: MOMDP,
    steps: int,
    runs: int,
    planning_seed: int,
    seed: int,
) -> Runs:
    made = agent if isinstance(agent, Agent) else agent(planning_seed)
    return simulate(made, worlds, steps=steps, runs=runs, seed=seed)


def _load(path: Path) -> Runs:
    with opened_archive(path, "a saved repeat") as (header, arrays):
        require_version(header["mcbrl_runs_version"], _VERSION)
        return Runs(**arrays, discount=header["discount"])

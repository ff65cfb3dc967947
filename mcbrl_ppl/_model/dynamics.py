"""`Dynamics`. Making one lists nothing, and importing it does not load JAX."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType, SimpleNamespace
from typing import Any, Self

from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._model.listed import Listed, described
from mcbrl_ppl._model.objects import fresh_copy
from mcbrl_ppl._model.outcome_list import OutcomeList
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.spec_checks import is_traced
from mcbrl_ppl._model.steps.step import StepFunction
from mcbrl_ppl._model.world import World, spec_of


class Dynamics(World):
    """A world written as a step function over named variables. It serves wherever an `MDP` does.

    The agent sees the variables that are not hidden, each step's `observation`, and whether the
    run is done. Printing a world shows its variables, and `outcomes` what one step can do.

    Args:
        step: `step(state, action)` returns a `Step`. `state` is a named tuple, and `action` one of
            your labels. Its `numpyro.sample` sites are luck, drawn anew at every step, and each
            must have finitely many values: see `binned` and `rounded`. Any Python will do, and
            `jax.numpy` is quicker for a large world.
        variables: each name with its values. May be empty. A value is a number, a word, a member
            of an enum, or a tuple, named tuple, dataclass or array of them. `step` and `available`
            get it as it was given. An array, a list or a dataclass that is not frozen comes as a
            new copy, which they may change: compare it by its contents, and not with `is`.
        actions: a list of such values, or a dict of one entry that also names them.
        discount: from 0 to 1. For 1, either give a horizon, or every policy must end the run.
        start: a dict of variables, or a function with sites that returns one. A variable that is
            left out starts at its first value.
        horizon: the number of steps in a run, at most 100,000. By default there is no limit. The
            last step may give a value that its variable lacks, as one that is `done` may.
        hidden: the names of the variables that the agent does not see.
        available: `available(state, action)`, whether the action may be taken. `step` need not
            make sense where it may not.
        observations: all that a step can give as its `observation`. Needed only if that depends
            on a draw, other than through the probabilities of sites.
        reward_range: (least, most) of any reward in any world of the prior. Regret bounds need it
            only if a reward itself uses a draw, or if JAX cannot trace the draws.
        value_range: as for `MDP`.
        undiscounted: the names of the steps' metrics whose totals are plain sums. It needs a
            horizon.
        final_reward: `final_reward(state)`, what a run gets that reaches the horizon without having
            ended, such as a salvage value. It may use draws, but has no sites. It is discounted as
            one more step's reward would be, and `reward_range` covers it too.

    Example:
        >>> import numpyro, numpyro.distributions as dist, mcbrl_ppl as mc
        >>> def step(state, order):
        ...     sold = min(state.stock + order, numpyro.sample("demand", dist.Bernoulli(0.75)))
        ...     return mc.Step({"stock": min(state.stock + order - sold, 2)}, 3 * sold - order)
        >>> shop = mc.Dynamics(step, {"stock": range(3)}, {"order": [0, 1]}, discount=0.9)
        >>> shop.outcomes({"stock": 0}, 1)
        probability  next state  reward
               0.75     stock=0       2
               0.25     stock=1      -1
    """

    def __init__(
        self,
        step: Callable[[Any, Any], Any],
        variables: Mapping[str, Iterable[Label]],
        actions: Iterable[Label] | Mapping[str, Iterable[Label]],
        *,
        discount: float,
        start: Mapping[str, Any] | Callable[[], Any] = MappingProxyType({}),
        horizon: int | None = None,
        hidden: Iterable[str] = (),
        available: Callable[[Any, Any], Any] | None = None,
        observations: Iterable[Label] | None = None,
        reward_range: tuple[float, float] | None = None,
        value_range: tuple[float, float] | None = None,
        undiscounted: Iterable[str] = (),
        final_reward: Callable[[Any], Any] | None = None,
    ) -> None:
        self._arguments: dict[str, Any] = {
            "step": step, "variables": _kept(variables), "actions": _kept(actions),
            "discount": discount, "start": _kept(start), "horizon": horizon,
            "hidden": _kept(hidden), "available": available, "observations": _kept(observations),
            "reward_range": reward_range, "value_range": value_range,
            "undiscounted": _kept(undiscounted), "final_reward": final_reward,
        }  # fmt: skip
        # Under `jax.jit` even `jnp.arange(7)` is traced. Such a call only stands for a plain one.
        lists = [self._arguments[name] for name in ("variables", "actions")]
        if not any(is_traced([*v.values()] if isinstance(v, dict) else v) for v in lists):
            _ = self._step_fn

    @cached_property
    def _step_fn(self) -> StepFunction:
        return StepFunction.checked(**self._arguments)

    @cached_property
    def _listed(self) -> Listed:
        from mcbrl_ppl._model.steps.listing import list_world
        from mcbrl_ppl._model.steps.reachable import Scope

        return list_world(self._step_fn, Scope())[0]

    @property
    def _spec(self) -> ModelSpec:  # type: ignore[override]
        return spec_of(self._listed)

    @property
    def _stated(self) -> ModelSpec:
        return self._step_fn.spec

    @property
    def transition(self) -> Any:
        """The probability of each move, as a dense array `[state, action, next state]`.

        It raises an `MCBRLError` if the world has an observation or a hidden variable, or if a run
        can both end and go on in one state. `outcomes` works for any world.
        """
        return self._listed.transition

    @property
    def reward(self) -> Any:
        """The mean reward of each move, as a dense array `[state, action, next state]`.

        It is 0 for a move that cannot happen, and exists where `transition` does.
        """
        return self._listed.reward

    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments changed.

        Args:
            changes: any arguments of `Dynamics`.

        Returns:
            A `Dynamics`.

        Example:
            >>> import mcbrl_models
            >>> mcbrl_models.perishable(mean=4).replace(horizon=20).horizon
            20
        """
        return type(self)(**self._arguments | changes)

    def outcomes(self, state: Label, action: Label) -> OutcomeList:
        from mcbrl_ppl._model.steps.listing import step_outcomes

        return step_outcomes(self._step_fn, state, action)

    def __repr__(self) -> str:
        step_fn = self._step_fn
        about = SimpleNamespace(**vars(step_fn.spec) | {"variables": step_fn.variables})
        return described("Dynamics", about, f"up to {step_fn.variables.size:,} states")

    def __getstate__(self) -> dict[str, Any]:
        return {"_arguments": self._arguments}


def step_fn_of(dynamics: Dynamics) -> StepFunction:
    return dynamics._step_fn  # noqa: SLF001


def listed(world: World) -> World:
    """A `Dynamics` as its list of outcomes, and any other world as it is."""
    return world._listed if isinstance(world, Dynamics) else world  # noqa: SLF001


def on_one_spec(worlds: Sequence[World]) -> list[World]:
    """Each `Dynamics` is listed over every state and observation that any of the worlds has."""
    found = list(map(listed, worlds))
    specs = list(map(spec_of, found))
    variables = specs[0].variables
    can_be_widened = variables and all(spec.variables == variables for spec in specs)
    if not can_be_widened or all(spec == specs[0] for spec in specs):
        return found
    from mcbrl_ppl._model.steps.listing import widened

    step_fn = [step_fn_of(world) if isinstance(world, Dynamics) else None for world in worlds]
    return widened(found, step_fn)


def _kept(given: Any) -> Any:
    """A copy of an argument, safe from later changes and from the end of an iterator."""
    if isinstance(given, Mapping):
        return {name: _kept(part) for name, part in given.items()}
    return fresh_copy(list(given) if hasattr(given, "__next__") else given)

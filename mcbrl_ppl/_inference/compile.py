"""`compile_prior`."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from mcbrl_ppl._compile.momdp import MOMDP
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._support.errors import MCBRLError, expect, seed_number, unknown, warn, whole_number

if TYPE_CHECKING:
    from mcbrl_ppl._inference.programs import BoundModel

_WORLDS_TO_CHECK_A_LOG = 500
_SAMPLINGS = "independent", "balanced", "exact"


def compile_prior(
    model: Callable[..., Any],
    num_samples: int | None = None,
    *,
    seed: int = 0,
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    samples: Any = None,
    sampling: str = "independent",
    samples_include_log: bool | None = None,
) -> MOMDP:
    """Draw K worlds from a NumPyro model that returns a world, and compile them.

    With one seed, a smaller K gives the first independent draws of a larger one. A model with
    `obs=` or `factor` sites means its posterior, which is sampled by sequential Monte Carlo; that
    keeps the solver's bounds, but no regret bound holds, because the draws are not exact.

    Args:
        model: a NumPyro model: a function that draws the unknowns and returns a world.
        num_samples: K. With `samples` it may be left out, to use them all; fewer are spread evenly
            over them.
        seed: picks the draws.
        model_args, model_kwargs: passed to the model.
        samples: your own draws. A dict from site to array, with the draw as first axis; a finished
            `numpyro.infer.MCMC`; a data frame with a row for each draw; a fit of ArviZ, PyMC or
            CmdStanPy; or the path of a NetCDF or CSV file, or a list of them, such as Stan writes.
            Sites that it lacks are drawn from the prior.
        sampling: "balanced" spreads the draws evenly over the prior, best at a K that is a power of
            2. Fewer worlds then plan as well, and the certificate holds, but not Theorem 1. "exact"
            lists every world of a prior whose sites are all finite, up to 10,000, with its exact
            probability, also after data. `num_samples` and `seed` then play no part.
        samples_include_log: for a model from `condition_on`, whether `samples` were fitted to its
            log. If not, they are weighed by it. Left out, an `MCMC`'s own model decides, and other
            draws are weighed, with a warning.

    Returns:
        A `MOMDP`.

    Example:
        >>> import mcbrl_ppl as mc
        >>> import numpyro, numpyro.distributions as dist
        >>> def coin():
        ...     p = numpyro.sample("p", dist.Beta(2, 2))
        ...     return mc.MDP([[[1 - p, p]], [[1 - p, p]]], [[0], [1]], 0.9)
        >>> mc.compile_prior(coin, 100).draws["p"].shape
        (100,)
    """
    return compile_with_held_out(
        model, num_samples, seed=seed, model_args=model_args, model_kwargs=model_kwargs,
        samples=samples, sampling=sampling, samples_include_log=samples_include_log,
        most_held_out=0,
    )[0]  # fmt: skip


def compile_with_held_out(
    model: Callable[..., Any],
    num_samples: int | None = None,
    *,
    seed: int = 0,
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    samples: Any = None,
    sampling: str = "independent",
    samples_include_log: bool | None = None,
    most_held_out: int = 4000,
) -> tuple[MOMDP, Problem | None]:
    """As `compile_prior`, with a second problem of `samples` that the first does not use.

    The later half of the chains is held out, or of the draws if there is one chain; less only if
    `num_samples` needs more. Without `num_samples`, at most 1,000 draws plan. The second problem
    is None if there are no `samples`, and otherwise only with a warning.
    """
    from mcbrl_ppl._inference.draws import Streams
    from mcbrl_ppl._inference.enumeration import compile_exact
    from mcbrl_ppl._inference.given import compile_given, given_draws
    from mcbrl_ppl._inference.likelihood import Conditioned
    from mcbrl_ppl._inference.running import HasEvidence
    from mcbrl_ppl._inference.sampling import Prior
    from mcbrl_ppl._inference.sources import ModelSource

    bound = bind(model, model_args, model_kwargs)
    prior, streams = Prior(bound, bound.config), Streams(seed_number(seed))
    is_exact = checked_sampling(sampling) == "exact"
    if sampling != "independent" and samples is not None:
        verb = "lists" if is_exact else "makes"
        raise MCBRLError(
            f'samples gives the draws, and sampling="{sampling}" {verb} them. Choose one.'
        )
    if samples_include_log is not None:
        expect("samples_include_log", samples_include_log, bool, "True or False")
        if samples is None:
            raise MCBRLError("samples_include_log is about samples, but none were given.")
    given, held_out, worlds = None, None, None
    if samples is not None:
        own = model
        while isinstance(own, Conditioned):  # which would list a step function
            own = own.model
        unlisted = partial(own, *model_args, **(model_kwargs or {}))
        given = given_draws(samples, unlisted, streams, num_samples, most_held_out)
    if isinstance(model, Conditioned):
        unconditioned = bind(model.model, model_args, model_kwargs, like=bound)
        with suppress(HasEvidence):
            if is_exact:
                worlds = compile_exact(unconditioned)
            else:
                source = ModelSource(Prior(unconditioned, bound.config), streams)
                worlds = source.draw(_WORLDS_TO_CHECK_A_LOG, "explore")
            model.check_log(worlds)
    if is_exact:
        problem = compile_exact(bound)
    elif given is not None:
        problem, held_out = compile_given(prior, streams, given, samples, samples_include_log)
    else:
        count, source = whole_number("num_samples", num_samples), ModelSource(prior, streams)
        is_balanced = sampling == "balanced"
        try:
            problem = source.draw_balanced(count) if is_balanced else source.draw(count, "plan")
        except HasEvidence:
            if is_balanced:
                raise MCBRLError(
                    'sampling="balanced" is for a prior, but this model has data, and a posterior '
                    "is sampled in its own way. Leave sampling out."
                ) from None
            problem = source.with_data().draw(count, "plan")
    warn_of_rewards(problem)
    if isinstance(model, Conditioned):
        if worlds is not None:
            model.check_units(worlds, problem)
        problem = replace(problem, records=model.digests(problem.spec))
        held_out = held_out and replace(held_out, records=problem.records)
    return MOMDP(problem), held_out


def warn_of_rewards(problem: Problem) -> None:
    if problem.spec.has_joint_outcomes:
        _ask_for_reward_range(problem)
    elif problem.rewards.vary:
        warn(
            "The rewards depend on a draw, and the agent does not observe rewards. That is fine if "
            "what it does observe tells it enough. To let it learn from a payoff, put the outcome "
            "in the state: have states such as 'lost' and 'won', draw the probability of reaching "
            "each, and pay a fixed reward on arrival."
        )


def _ask_for_reward_range(problem: Problem) -> None:
    """Now, and not after a long solve."""
    spec, vary = problem.spec, problem.rewards.vary
    is_stated = spec.reward_range is not None or spec.value_range is not None
    if problem.provenance.is_of_prior and vary is not False and not is_stated:
        cause = (
            "A reward uses a draw"
            if vary
            else "JAX cannot trace the draws, so a reward may use one"
        )
        warn(f"{cause}. For a regret bound, give Dynamics reward_range=(least, most).")


def checked_sampling(sampling: str) -> str:
    if not isinstance(sampling, str) or sampling not in _SAMPLINGS:
        raise unknown("kind of sampling", sampling, _SAMPLINGS)
    return sampling


def bind(
    model: Callable[..., Any],
    args: Sequence[Any],
    kwargs: Mapping[str, Any] | None,
    like: BoundModel | None = None,
) -> BoundModel:
    from mcbrl_ppl._inference.programs import BoundModel

    if isinstance(model, BoundModel) and not args and not kwargs:
        return model
    if not callable(model):
        raise MCBRLError(
            f"The model must be a function that returns a world, not a {type(model).__name__}. "
            "Pass the function without calling it, or use compile_worlds for given worlds."
        )
    try:
        with suppress(ValueError):  # some callables have no signature
            inspect.signature(model, follow_wrapped=False).bind(*args, **(kwargs or {}))
    except TypeError as error:
        raise MCBRLError(
            f"The model cannot be called: {error}. Give its arguments as model_args or "
            "model_kwargs (--arg NAME=VALUE in a command), or give them defaults."
        ) from None
    return (like.alike if like else BoundModel)(partial(model, *args, **(kwargs or {})))

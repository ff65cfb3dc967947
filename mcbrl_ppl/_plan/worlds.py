"""From what `plan` is given to the worlds that it plans on, and those that it holds out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from mcbrl_ppl._bounds.effort import CertificateConfig
from mcbrl_ppl._compile.momdp import MOMDP, compile_worlds, record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.provenance import Provenance
from mcbrl_ppl._inference.compile import bind, checked_sampling, compile_with_held_out
from mcbrl_ppl._logs.overlap import already_used
from mcbrl_ppl._logs.resuming import Weighing
from mcbrl_ppl._model.world import World
from mcbrl_ppl._plan.today import Today
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import MCBRLError, expect, listing

DEFAULT_SAMPLES = 1000
_GIVEN = MOMDP, World, Mapping, list, tuple


class WorldOptions(NamedTuple):
    """The arguments of `plan` that say what its worlds are."""

    num_samples: int | None
    seed: int
    model_args: Sequence[Any]
    model_kwargs: Mapping[str, Any] | None
    sampling: str
    weights: Any
    test: Any
    samples: Any
    samples_include_log: bool | None
    today: Today


def planning_worlds(model: Any, options: WorldOptions) -> MOMDP:
    today, test = options.today, None
    if options.test is not None:
        test = _test_worlds(options.test, today)
    if isinstance(model, _GIVEN) and not callable(model):
        given = _given(today.listed_from_start(model), options)
        if test is None and today.is_empty:
            return given
        problem = today.weighed(record_of(given))
    elif options.weights is not None:
        raise MCBRLError("weights is for given worlds. A model states its own probabilities.")
    else:
        problem = _drawn(model, options)
    if test is not None:
        problem = _with_test_worlds(problem, test)
        if today.log:  # they stand for the prior, so the records weigh them too
            weighed = Weighing(today.log, bool(today.per_unit)).applied(test)
            problem = replace(problem, held_out=weighed)
    return MOMDP(today.resumed(problem))


def _drawn(model: Any, options: WorldOptions) -> Problem:
    from mcbrl_ppl._inference.likelihood import Conditioned
    from mcbrl_ppl._inference.units.compile import compile_per_unit

    today, count = options.today, options.num_samples
    count = DEFAULT_SAMPLES if count is None and options.samples is None else count
    shared: dict[str, Any] = {
        "seed": options.seed, "model_args": options.model_args,
        "model_kwargs": options.model_kwargs, "sampling": checked_sampling(options.sampling),
    }  # fmt: skip
    bind(model, options.model_args, options.model_kwargs)  # to name a fault in the user's own terms
    if not isinstance(model, Conditioned):  # whose log begins at the model's own start
        model = today.listed_from_start(model)
    if today.per_unit:
        if count is None or options.samples is not None or options.test is not None:
            raise MCBRLError("per_unit draws the worlds itself. Leave out samples and test.")
        return compile_per_unit(model, today.per_unit, today.log, count, **shared)
    # Balanced draws are of the prior, so the log weighs them.
    log = None if options.sampling == "balanced" else today.log
    problem, held_out = compile_with_held_out(
        model if log is None else Conditioned(model, log), count,
        samples=options.samples, samples_include_log=options.samples_include_log,
        most_held_out=config_of(CertificateConfig).held_out if options.test is None else 0,
        **shared,
    )  # fmt: skip
    record = replace(record_of(problem), held_out=held_out)
    earlier = model.digests(record.spec) if log and isinstance(model, Conditioned) else ()
    if log and already_used(log.steps(record.spec), earlier).any():
        raise MCBRLError(
            "The model was conditioned on records that log has too, so they would count twice. "
            "Pass the model without condition_on."
        )
    return record if log else today.weighed(record)


def _given(worlds: Any, options: WorldOptions) -> MOMDP:
    sampling, weights = checked_sampling(options.sampling), options.weights
    if options.num_samples is not None:
        raise MCBRLError(
            "num_samples needs a model to draw from. Pass the function itself, not its result."
        )
    if options.samples is not None or options.samples_include_log is not None:
        raise MCBRLError("samples are draws of a model's sites. Pass the model, not its worlds.")
    if isinstance(worlds, MOMDP) and weights is not None:
        raise MCBRLError("This problem has its weights already. Give them to compile_worlds.")
    problem = worlds if isinstance(worlds, MOMDP) else compile_worlds(worlds, weights=weights)
    if sampling == "balanced" and problem.origin != sampling:
        raise MCBRLError(f'sampling="balanced" needs a model to draw from, not {problem!r}.')
    if sampling == "exact" and not record_of(problem).is_whole_prior:
        raise MCBRLError(
            f'sampling="exact" needs a model, or a dict of named worlds, not {problem!r}.'
        )
    return problem


def _test_worlds(test: Any, today: Today) -> Problem:
    expect("test", test, _GIVEN, "a list or a dict of worlds, or a compiled problem")
    test = today.listed_from_start(test)
    return record_of(test if isinstance(test, MOMDP) else compile_worlds(test)).without_source()


def _with_test_worlds(problem: Problem, test: Problem) -> Problem:
    spec = problem.spec
    visible, full_obs = spec.numbers_of(test.spec, "test")
    for name in ("discount", "horizon"):
        if (theirs := getattr(test.spec, name)) != (mine := getattr(spec, name)):
            raise MCBRLError(
                f"test has the {name} {theirs}, but the worlds to plan on have {mine}."
            )
    if (visible < 0).any() or (full_obs < 0).any():
        unseen = (test.spec.full_observations[at] for at in (full_obs < 0).nonzero()[0])
        raise MCBRLError(
            f"The test worlds can show {listing(unseen)}, which no world to plan on can. Plan on "
            "worlds that can reach them."
        )
    if (spec.visible_mask[visible] != test.spec.visible_mask).any():
        raise MCBRLError("The test worlds must have the same available actions in each state.")
    # Worlds that are tested against others are a sample, and not the whole prior.
    is_listed = problem.world_names is not None
    origin = Provenance.GIVEN_WORLDS if is_listed else problem.provenance
    return replace(problem, held_out=test, provenance=origin)

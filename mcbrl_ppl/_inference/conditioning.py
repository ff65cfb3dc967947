"""`condition_on`, kept apart so that importing the package does not load JAX."""

from collections.abc import Callable
from typing import Any

from mcbrl_ppl._logs.log import AnyLog, records_of


def condition_on(model: Callable[..., Any], log: AnyLog) -> Callable[..., Any]:
    """The model given logged experience. The world's own tables supply the likelihood.

    A plan for it is about a run from the world's `start`. `plan(model, log=log)` and `advise` go
    on from where the log ends.

    Args:
        model: a NumPyro model that returns a world.
        log: the result of `read_log`, or a list of episodes, each a list of (action, observation)
            pairs. An episode starts from the world's `start`. To say which state it was seen to
            start in, begin it with (None, state). That is evidence, unless no world can start
            there. A step may have a third item, True or False: whether it reached a terminal state.
            In a POMDP that is evidence. An observation of None was not recorded, and is summed
            over.

    Returns:
        A model of the posterior, for `plan` or `compile_prior`.

    Example:
        >>> import mcbrl_ppl as mc
        >>> import numpyro, numpyro.distributions as dist
        >>> def coin():
        ...     p = 0.9 if numpyro.sample("is_bent", dist.Bernoulli(0.5)) else 0.3
        ...     return mc.MDP([[[1 - p, p]], [[1 - p, p]]], [[0], [1]], 0.9, actions=["toss"])
        >>> mc.compile_prior(mc.condition_on(coin, [[("toss", 1)]]), sampling="exact").weights
        array([0.25, 0.75])
    """
    from mcbrl_ppl._inference.likelihood import Conditioned

    return Conditioned(model, records_of(log))

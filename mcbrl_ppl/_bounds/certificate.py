"""`Certificate`: what `certify` found, and how it reads."""

from __future__ import annotations

from dataclasses import dataclass

from mcbrl_ppl._support.errors import counted
from mcbrl_ppl._support.rounding import (
    decimals,
    figure,
    fixed,
    percent_confidence,
    round_down,
    round_up,
    short_bound,
)

HELD_OUT = "held-out draws"
REMEDIES = {
    "effort": "raise effort",
    "num_fresh": "raise num_fresh, or leave it out",
    "num_samples": "raise num_samples",
    "size": "allow a larger policy, by max_nodes, max_modes or max_rules",
    "policy": "choose a better policy, since this one gives up much of the bound",
    "time_limit": "raise time_limit",
    "max_iterations": "raise max_iterations",
    "memory_limit": "raise memory_limit",
    "precision": "lower precision",
    "finish": "let the solver finish",
    "value_range": "state the narrowest value_range that holds for every policy in every world",
    "available": "use available= instead of a large penalty on an action that the policy never "
    "takes, and narrow any stated range to match",
    "offset": "subtract the large constant that all rewards share, as it adds numerical error",
    "several": "try a longer solve, more samples and more effort, as no one setting stands out",
    "none": "no setting would shrink it much",
}
_OF_PARTS = {  # for a saved certificate that names no remedy
    "solver": "time_limit", "generalisation": "num_samples", "fresh_draws": "effort",
    "planning_draws": "effort",
}  # fmt: skip
_SMALL = 1e-3  # of the value, or of 1


@dataclass(frozen=True, kw_only=True, repr=False)
class Certificate:
    """Guarantees about a policy, on average over the prior. Those that do not apply are None.

    The regret bound and the value interval each hold with confidence 1 − `tau`, separately; or
    for certain, if the policy is a graph and the problem is its whole prior.
    *Loss* is what a policy gives up in a world, against a bound on all policies in that world.

    Attributes:
        tau: the probability that the bound fails, and likewise the interval.
        scope: what the average is over. "prior", or "held-out draws" for a posterior, given draws
            or `test=` worlds. The bounds are then about those `num_fresh` draws, which the policy
            never saw.
        held_out_standard_error: what their being few adds to the regret, if they are independent.
        num_listed: if the user listed the prior's worlds, how many. The list is taken to be whole.
        sample_value: the policy's value on the K worlds.
        delta: no policy is worth more than this above it there. For a graph it always holds.
        num_runs, sample_standard_error: for a policy that is simulated, the runs behind the bounds,
            and the standard error of `sample_value` and `delta`, which are then estimates.
        regret: the Bayes-optimal policy is worth no more than this above this one.
        value_lower, value_upper: an interval for the policy's value.
        reason: why a guarantee is missing.
        warning: says so if the policy has fitted its K worlds rather than the prior.
        num_fresh: the new draws of the prior that the policy was scored in.
        fresh_value, fresh_standard_error: its mean value there, which is out of sample.
        loss_upper: above the policy's mean loss, with confidence 1 − `tau`/2.
        optimal_loss_lower: below the Bayes-optimal policy's, likewise. `regret` is the difference.
        num_pooled: the draws behind `optimal_loss_lower`.
        parts: `regret` as a sum. "solver": δ. "fresh_draws" and "planning_draws": the margins of
            `loss_upper` and of `optimal_loss_lower`. "generalisation": the rest, which may be
            negative.
        could_be_exact: whether the prior is finite, so that `sampling="exact"` would serve.
        estimate, estimate_standard_error: the same without its margins. It tends to lie above the
            true regret, but is no bound. A prior with no known range of rewards gets only this.
        relative_regret: the same as a share of the policy's value, where that means something.
        remedy: the setting that `advice` is about. Otherwise "size", for that of the policy;
            "policy", for a better one than your own;
            "finish", after Ctrl-C in the solver; "offset", for a large constant in the rewards;
            "several", if no one setting stands out; or "none", if the bound is only numerical
            error.
        was_interrupted: whether Ctrl-C cut the work short. The bounds hold all the same.

    Example:
        >>> import mcbrl_ppl as mc
        >>> certificate = mc.plan(mc.MDP([[[1]]], [[2]], 0.5)).certificate
        >>> certificate.regret < 1e-3, certificate.advice
        (True, 'no setting would shrink it much')
    """

    tau: float
    sample_value: float
    delta: float
    regret: float | None = None
    value_lower: float | None = None
    value_upper: float | None = None
    reason: str | None = None
    warning: str | None = None
    num_fresh: int = 0
    fresh_value: float | None = None
    fresh_standard_error: float | None = None
    loss_upper: float | None = None
    optimal_loss_lower: float | None = None
    num_pooled: int = 0
    parts: dict[str, float] | None = None
    could_be_exact: bool = False
    estimate: float | None = None
    estimate_standard_error: float | None = None
    relative_regret: float | None = None
    remedy: str | None = None
    was_interrupted: bool = False
    scope: str = "prior"
    held_out_standard_error: float | None = None
    num_listed: int = 0
    num_runs: int = 0
    sample_standard_error: float | None = None

    @property
    def is_certain(self) -> bool:
        """Whether the bounds cannot fail, because they rest on no draw.

        Example:
            >>> import mcbrl_ppl as mc
            >>> mc.plan(mc.MDP([[[1]]], [[2]], 0.5)).certificate.is_certain
            True
        """
        return self.regret is not None and not self.num_fresh and not self.num_runs

    @property
    def advice(self) -> str | None:
        """The setting that is forecast to shrink the bound most."""
        if self.could_be_exact:
            return 'list the prior\'s few worlds, with sampling="exact"'
        if (parts := self.parts) is None:
            return None
        is_large = (self.regret or 0.0) > _SMALL * max(abs(self.sample_value), 1.0)
        if self.remedy == "none" and is_large and not self.is_certain:
            return REMEDIES["several"]  # earlier releases saved "none" whenever they were unsure
        return REMEDIES[self.remedy or _OF_PARTS[max(parts, key=lambda name: parts[name])]]

    def __repr__(self) -> str:
        return "\n".join([*claim_lines(self), f"worth {value_text(self)}", *detail_lines(self)])


def claim_lines(own: Certificate) -> list[str]:
    if own.regret is None:
        lines = [f"none, because {own.reason}"]
        if own.estimate is not None and own.estimate_standard_error is not None:
            lines.append(
                f"An estimate, which is not a bound: within {_rough(own.estimate)} of the best "
                f"possible policy, with a standard error of {_rough(own.estimate_standard_error)}."
            )
        return lines
    share = ""
    if own.relative_regret is not None:
        percent = f"{float(round_up(100 * own.relative_regret, 2)):#.2g}".rstrip(".")
        share = " (under 0.01%)" if own.relative_regret < 1e-4 else f" ({percent}%)"
    sureness = "certainty" if own.is_certain else percent_confidence(own.tau)
    best = "the best possible policy"
    if own.scope == HELD_OUT:
        best = f"the best policy for {counted(own.num_fresh, 'held-out draw')}"
    claim = f"within {short_bound(own.regret)}{share} of {best}, with {sureness}"
    if own.num_listed:
        claim += f", if the true world is one of the {own.num_listed:,} listed"
    lines = [claim + ("" if own.estimate is None else f"; probably within {_likely(own)}")]
    if own.held_out_standard_error is not None:
        lines.append(
            "For the distribution that they came from, add a standard error of "
            f"{_rough(own.held_out_standard_error)}, or more if they are not independent."
        )
    return lines


def _rough(number: float) -> str:
    return figure(float(f"{number:.2g}"), 2)


def _likely(own: Certificate) -> str:
    """Noise can bring the estimate down to 0, which would promise too much."""
    likely = max(own.estimate or 0.0, own.estimate_standard_error or 0.0)
    return min(round_up(likely, 2), short_bound(own.regret or 0.0), key=_number)


def _number(text: str) -> float:
    return float(text.replace(",", ""))


def value_text(own: Certificate) -> str:
    shown = own.sample_value, own.fresh_value, own.value_lower, own.value_upper
    places = decimals([value for value in shown if value is not None], least=3)
    if own.is_certain and (own.value_lower or 0.0) <= 0 <= (own.value_upper or 0.0):
        places = 3  # further ones would show only the error of the evaluation
    planned = fixed(own.sample_value, places)
    interval, runs = "", f" in {counted(own.num_runs, 'run')}" * bool(own.num_runs)
    is_exact = own.is_certain or (own.scope == HELD_OUT and not runs)
    if own.value_lower is not None and own.value_upper is not None and not is_exact:
        ends = f"{round_down(own.value_lower)} to {round_up(own.value_upper)}"
        interval = f" ({ends}, with {percent_confidence(own.tau)})"
    if own.fresh_value is None and own.regret is not None:
        return planned + runs + interval
    if own.sample_standard_error is not None:
        planned += f" ± {fixed(2 * own.sample_standard_error, places)}"
    if own.fresh_value is None:
        return f"{planned} on the worlds planned for"
    worlds = counted(own.num_fresh, "held-out draw" if own.scope == HELD_OUT else "fresh world")
    text = f"{fixed(own.fresh_value, places)}{runs} on {worlds}{interval}"
    return f"{text}; {planned} on those planned for"


def shortfall_text(own: Certificate) -> str:
    if own.sample_standard_error is None:
        return round_up(own.delta, 3)
    return f"about {round_up(own.delta, 3)} ± {_rough(2 * own.sample_standard_error)}"


def detail_lines(own: Certificate) -> list[str]:
    lines = ["Ctrl-C cut it short."] if own.was_interrupted else []
    if own.regret is None:
        lines.append(
            "On average over the problem's own worlds, no policy beats this one by more than "
            f"{shortfall_text(own)}."
        )
        return lines + ([f"To get a bound, {own.advice}."] if own.could_be_exact else [])
    is_final = own.advice == REMEDIES["none"]
    if not own.is_certain:
        sizes = own.parts or {}
        if not own.num_fresh:
            sizes = {"solver": sizes["solver"], "runs": sizes["fresh_draws"]}
        parts = (f"{name.replace('_', ' ')} {_rough(size)}" for name, size in sizes.items())
        lines.append(f"The bound's parts: {', '.join(parts)}.")
    elif is_final:
        return lines
    advice = (
        "No setting would shrink the bound much." if is_final else f"To shrink it, {own.advice}."
    )
    return [*lines, advice]

"""`Certificate`: what `certify` found, and how it reads."""

from __future__ import annotations

from dataclasses import dataclass

from mcbrl_ppl._support.rounding import confidence, round_down, round_up

_REMEDIES = {
    "solver": "solve for longer, or allow the graph more nodes",
    "generalisation": "refine the graph, or plan with more samples",
    "fresh_draws": "raise num_fresh, or state a narrower value_range",
    "planning_draws": "raise pooled_samples, or plan with more samples",
}


@dataclass(frozen=True, kw_only=True, repr=False)
class Certificate:
    """Guarantees about a graph, on average over the prior. Those that do not apply are None.

    The regret bound and the value interval each hold with confidence 1 − `tau`, separately; or
    for certain, if the problem is its whole prior.
    *Loss* is what a policy gives up in a world, against a bound on all policies in that world.

    Attributes:
        regret: the Bayes-optimal policy is worth no more than this above the graph.
        value_lower, value_upper: an interval for the graph's value.
        reason: why a guarantee is missing.
        warning: says so if the graph has fitted its K worlds rather than the prior.
        sample_value: the graph's value on the K worlds.
        delta: no policy is worth more than this above it there. It always holds.
        fresh_value, fresh_standard_error: an estimate of its value, from `num_fresh` new worlds.
        loss_upper: above the graph's mean loss, with confidence 1 − `tau`/2.
        optimal_loss_lower: below the Bayes-optimal policy's, likewise. `regret` is the difference.
        num_pooled: the draws behind `optimal_loss_lower`.
        parts: `regret` as a sum. "solver": δ. "generalisation": the graph's extra loss on fresh
            worlds, which luck can make negative. "fresh_draws" and "planning_draws": the margins
            for the finite number of each.
        could_be_exact: whether the prior is finite, so that `sampling="exact"` would serve.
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

    @property
    def is_certain(self) -> bool:
        """Whether the bounds cannot fail, because they rest on no draw.

        Example:
            >>> import mcbrl_ppl as mc
            >>> mc.plan(mc.MDP([[[1]]], [[2]], 0.5)).certificate.is_certain
            True
        """
        return self.regret is not None and not self.num_fresh

    @property
    def advice(self) -> str | None:
        """The setting that would shrink the bound most."""
        if self.could_be_exact:
            return 'list the prior\'s few worlds, with sampling="exact"'
        parts = self.parts
        return None if parts is None else _REMEDIES[max(parts, key=lambda name: parts[name])]

    def __repr__(self) -> str:
        if self.regret is None or self.value_lower is None or self.value_upper is None:
            lines = [f"none, because {self.reason}"]
            lines.append(
                "On the problem's own worlds, no policy beats the graph by more than "
                f"{round_up(self.delta, 3)}."
            )
            lines += [f"To get one, {self.advice}."] if self.could_be_exact else []
        elif self.is_certain:
            lines = [f"regret ≤ {round_up(self.regret, 3)}, with certainty"]
        else:
            parts = ", ".join(
                f"{name.replace('_', ' ')} {size:.2g}" for name, size in (self.parts or {}).items()
            )
            lines = [
                f"regret ≤ {round_up(self.regret, 3)}, with confidence {confidence(self.tau)}",
                f"value in [{round_down(self.value_lower)}, {round_up(self.value_upper)}], with "
                f"confidence {confidence(self.tau)}",
                f"The bound's parts: {parts}.",
                f"To shrink it, {self.advice}.",
                "To keep the best of several tries, split tau among them.",
            ]
        return "\n".join(lines)

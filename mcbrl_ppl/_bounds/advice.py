"""Which one setting would shrink a certificate most. No bound uses these forecasts."""

import numpy as np

from mcbrl_ppl._bounds.evidence import MORE, Evidence
from mcbrl_ppl._bounds.scores import Measures
from mcbrl_ppl._bounds.terms import standard_error
from mcbrl_ppl._solving import Solution

_WORTH_NAMING = 0.1  # of the bound
_NEGLIGIBLE = 2e-4  # of the value


def remedy(gains: dict[str, float], regret: float, value: float) -> str:
    """A key of the certificate's `REMEDIES`."""
    best = max(gains, key=lambda name: gains[name])
    return best if gains[best] > max(_WORTH_NAMING * regret, _NEGLIGIBLE * abs(value)) else "none"


def policy_gains(solution: Solution, sample_value: float, is_certain: bool) -> dict[str, float]:
    """From a larger policy, and from a longer solve."""
    gap, history = solution.upper - solution.lower, solution.history
    earlier = next(row for row in history if row.seconds >= history[-1].seconds / MORE)
    # Only a certain bound uses this solve's upper bound. The others gain from a better policy.
    longer = gap if is_certain else min(gap, (solution.lower - earlier.lower) / 2)
    limit = {"iterations": "max_iterations", "memory": "memory_limit", "precision": "precision"}
    return {
        "size": solution.lower - sample_value,
        limit.get(solution.stop_reason, "time_limit"): gap / 2 if len(history) < 3 else longer,
    }


def gains(
    solution: Solution, own: Measures, evidence: Evidence, parts: dict[str, float]
) -> dict[str, float]:
    """From each setting, for a bound that rests on draws."""
    assert evidence.fresh is not None
    loss, count = evidence.fresh.loss, len(own.loss)
    luck = np.hypot(loss.std() / np.sqrt(count), standard_error(loss))
    overfitting = loss.mean() - own.loss.mean() - 2 * luck
    if count < MORE * evidence.replicate_size:  # otherwise it is the replicates that are too small
        overfitting = max(overfitting, parts["generalisation"] - evidence.slack)
    return policy_gains(solution, float(own.value.mean()), is_certain=False) | {
        "num_samples": float(overfitting) / 2,
        "num_fresh": parts["fresh_draws"] * 0.6 * evidence.is_count_given,
        "effort": np.inf if evidence.was_interrupted else evidence.gain_from_effort,
    }

"""From paths to a spec and a pattern of outcomes, whose numbers are functions of the terms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from mcbrl_ppl._model.labels import Names, label_order
from mcbrl_ppl._model.pattern import Pattern, Scaled
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.spec_checks import with_mask
from mcbrl_ppl._model.steps.paths import FAULTY
from mcbrl_ppl._model.steps.reachable import ReachablePaths, Scope
from mcbrl_ppl._model.steps.step import StepFunction
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import Ints, distinct, first_members, group_numbers, owners
from mcbrl_solver.problem.table import proportional_rows

MOST_FULL_OBSERVATIONS = 5_000_000


@dataclass(frozen=True, eq=False)
class Assembly:
    """A step function's outcomes, and how their probabilities and rewards follow from a draw."""

    spec: ModelSpec
    pattern: Pattern
    rows: Ints  # [row of the pattern], the same row among all combinations of values
    products: Ints  # [product, site], the terms that it multiplies
    sums: sparse.csr_array  # [source of a probability, product]
    reward_terms: Ints  # [source of a reward]

    def pools(self, terms: Any) -> dict[str, Any]:
        """The pools of probabilities and rewards, from the values of all terms after term 0."""
        if not len(terms):
            return {"prob": np.ones(1), "reward": np.ones(1)}
        terms, sums = jnp.append(1.0, terms), self.sums
        shares = sums.data * terms[self.products].prod(axis=1)[sums.indices]
        prob = jax.ops.segment_sum(shares, owners(sums.indptr), sums.shape[0], True)
        is_drawn = len(self.reward_terms) > 1
        return {"prob": prob, "reward": terms[self.reward_terms] if is_drawn else np.ones(1)}


def assemble(
    step_fn: StepFunction, scope: Scope, found: ReachablePaths, places: Ints | None = None
) -> Assembly:
    """`places[term − 1]` renumbers the terms, from 0, so that equal ones are one."""
    paths, num_actions = found.paths, len(step_fn.actions)
    is_faulty, is_start = paths.state == FAULTY, paths.row == step_fn.start_row
    is_step = ~is_faulty & ~is_start
    codes = distinct(
        np.concatenate(
            [found.live, paths.state[~is_faulty], scope.named, [0][: not len(found.live)]]
        )
    )
    codes = codes.astype(np.int64)
    met = list(found.registry.observations)
    alphabet = alphabet_of(found)
    spec = _spec(step_fn, codes, found, alphabet, scope.may_end or bool(paths.done.any()))

    number = np.full(step_fn.variables.size + 1, len(codes))
    number[codes] = np.arange(len(codes))
    origin, action = np.divmod(paths.row, num_actions)
    row = number[origin] * num_actions + action
    state = np.where(is_faulty, number[origin] % len(codes), number[paths.state])
    seen = (
        np.array([*(alphabet.numbers.get(label, 0) for label in met), 0])[paths.observation]
        * is_step
    )
    term = np.arange(found.registry.num_terms) if places is None else np.append(0, places + 1)
    reward_terms, reward_source = np.unique(
        np.append(0, term[paths.reward_term]), return_inverse=True
    )
    fixed = paths.reward[is_step & (paths.reward_term == 0)]
    limits = (fixed.min(), fixed.max()) if len(fixed) else (np.inf, -np.inf)
    filling = np.clip(0.0, *(spec.reward_range or (limits if len(fixed) else (0, 0))))
    reward = np.where(is_step, paths.reward, filling)

    # Paths that end alike are one outcome. Its probability is a sum of products of terms.
    paid = reward_source[1:], np.searchsorted(distinct(reward), reward)
    outcome = group_numbers(row, state, seen, paths.done, *paid, is_faulty, paths.must_be_last)
    terms = (
        np.column_stack([0 * row, term[paths.terms]]) if not paths.terms.size else term[paths.terms]
    )
    terms = np.concatenate([0 * terms[:1], terms])  # so that product 0, and source 0, are 1
    product = group_numbers(*terms.T)
    prob = np.append(1.0, np.maximum(paths.prob, np.finfo(float).tiny))
    sums, source, scale = proportional_rows(
        sparse.csr_array((prob, (np.append(0, outcome + 1), product)))
    )
    first = first_members(outcome)
    pattern = Pattern(
        row[first], state[first], seen[first], paths.done[first], is_faulty[first],
        Scaled(source[1:], scale[1:]), Scaled(paid[0][first], reward[first]),
        (float(limits[0]), float(limits[1])), must_be_last=paths.must_be_last[first],
    )  # fmt: skip
    rows = np.append(codes[:, None] * num_actions + np.arange(num_actions), step_fn.start_row)
    return Assembly(spec, pattern, rows, terms[first_members(product)], sums, reward_terms)


def alphabet_of(found: ReachablePaths) -> Names:
    paths, met = found.paths, list(found.registry.observations)
    is_step = (paths.state != FAULTY) & (paths.row != paths.row[0])  # the start comes first
    used = sorted((met[at] for at in distinct(paths.observation[is_step])), key=label_order)
    return found.registry.alphabet or Names(used or [None], "observation")


def _spec(
    step_fn: StepFunction, codes: Ints, found: ReachablePaths, alphabet: Names, may_end: bool
) -> ModelSpec:
    """A state that only an ending leads to is terminal."""
    variables = step_fn.variables
    states = Names(map(variables.label, codes.tolist()), "state")
    is_mdp = bool(variables.names) and not variables.hidden and alphabet == (None,)
    is_live = np.isin(codes, found.live)
    spec = replace(
        step_fn.spec,
        states=states,
        observations=None if is_mdp else alphabet,
        visible=tuple(map(variables.visible_part, states))
        if variables.visible and not is_mdp
        else None,
        terminal=tuple(np.flatnonzero(~is_live).tolist()),
        variables=variables,
        may_end=may_end,
    )
    if (count := len(spec.visible_states) * len(alphabet)) > MOST_FULL_OBSERVATIONS:
        raise MCBRLError(
            f"The visible variables and {len(alphabet):,} observations have {count:,} "
            f"combinations, and the limit is {MOST_FULL_OBSERVATIONS:,}. Use coarser values."
        )
    mask = np.ones((len(codes), len(step_fn.actions)), bool)
    mask[is_live] = found.mask
    return with_mask(spec, mask)


def joined_observations(alphabets: list[Names]) -> Names:
    if all(alphabet == alphabets[0] for alphabet in alphabets):
        return alphabets[0]
    return Names(
        sorted({label for each in alphabets for label in each}, key=label_order), "observation"
    )

"""From paths to a spec and a pattern of outcomes, whose numbers are functions of the terms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from mcbrl_ppl._model.final_reward import FINAL_REWARD
from mcbrl_ppl._model.labels import Names, label_order
from mcbrl_ppl._model.metric_names import metric_key
from mcbrl_ppl._model.pattern import Pattern, Scaled
from mcbrl_ppl._model.sparse_rows import rows_up_to_scale
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.spec_checks import with_mask
from mcbrl_ppl._model.steps.paths import FAULTY, Paths
from mcbrl_ppl._model.steps.reachable import ReachablePaths, Scope
from mcbrl_ppl._model.steps.step import StepFunction
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import (
    Bools,
    Floats,
    Ints,
    distinct,
    first_members,
    group_numbers,
    owners,
)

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
    metric_terms: dict[str, Ints]  # the same for each metric
    final: Scaled | None  # [state], the final reward, with a term as its source

    def pools(self, terms: Any) -> dict[str, Any]:
        """The pools of probabilities and rewards, from the values of all terms after term 0."""
        if not len(terms):
            return {"prob": np.ones(1), "reward": np.ones(1)} | self.constants
        terms, sums = jnp.append(1.0, terms), self.sums
        shares = sums.data * terms[self.products].prod(axis=1)[sums.indices]
        prob = jax.ops.segment_sum(shares, owners(sums.indptr), sums.shape[0], True)
        is_drawn = len(self.reward_terms) > 1
        pools = {"prob": prob, "reward": terms[self.reward_terms] if is_drawn else np.ones(1)}
        for name, own in self.metric_terms.items():
            if len(own) > 1:
                pools[metric_key(name)] = terms[own]
        if self.final is not None:
            pools[FINAL_REWARD] = self.final.of(terms)
        return pools | self.constants

    @property
    def constants(self) -> dict[str, Any]:
        """The final rewards, if there are any and no draw affects them."""
        if self.final is None or self.final.source.any():
            return {}
        return {FINAL_REWARD: self.final.scale}


def assemble(
    step_fn: StepFunction, scope: Scope, found: ReachablePaths, places: Ints | None = None
) -> Assembly:
    """`places[term − 1]` renumbers the terms, from 0, so that equal ones are one."""
    paths, num_actions = found.paths, len(step_fn.actions)
    is_faulty = paths.state == FAULTY
    is_step = ~is_faulty & (paths.row != step_fn.start_row)
    codes = distinct(
        np.concatenate(
            [found.live, paths.state[~is_faulty], scope.named, [0][: not len(found.live)]]
        )
    )
    codes = codes.astype(np.int64)
    alphabet = alphabet_of(found)
    spec = _spec(step_fn, codes, found, alphabet, scope.may_end or bool(paths.done.any()))

    row, state = _renumbered(step_fn, paths, codes)
    met = [*(alphabet.numbers.get(label, 0) for label in found.registry.observations), 0]
    seen = np.array(met)[paths.observation] * is_step
    term = np.arange(found.registry.num_terms) if places is None else np.append(0, places + 1)
    reward_terms = distinct(np.append(0, term[paths.reward_term]))
    reward_source = np.searchsorted(reward_terms, term)[paths.reward_term]
    limits = _limits(paths.reward[is_step & (paths.reward_term == 0)])
    filling = np.clip(0.0, *(spec.reward_range or (limits if limits[0] <= limits[1] else (0, 0))))
    reward = np.where(is_step, paths.reward, filling)
    metric_terms, metrics = _metrics(found, term, is_step)
    kinds = (kind for own in metrics.values() for kind in (own.source, _ranks(own.scale)))

    # Paths that end alike are one outcome. Its probability is a sum of products of terms.
    outcome = group_numbers(
        row, state, seen, paths.done, reward_source, _ranks(reward), is_faulty,
        paths.must_be_last, *kinds,
    )  # fmt: skip
    first = first_members(outcome)
    row, state, seen = row[first], state[first], seen[first]  # which frees the longer arrays
    reward_source, reward = reward_source[first], reward[first]
    products, matrix = _sums_of_products(paths, term, outcome)
    sums, source, scale = rows_up_to_scale(matrix)
    pattern = Pattern(
        row, state, seen, paths.done[first], is_faulty[first], Scaled(source[1:], scale[1:]),
        Scaled(reward_source, reward), limits, must_be_last=paths.must_be_last[first],
        metrics={name: Scaled(m.source[first], m.scale[first]) for name, m in metrics.items()},
    )  # fmt: skip
    rows = np.append(codes[:, None] * num_actions + np.arange(num_actions), step_fn.start_row)
    final, live = None, ~spec.is_terminal
    if found.final is not None:
        final = Scaled(np.zeros(len(codes), np.int64), np.zeros(len(codes)))
        final.source[live], final.scale[live] = term[found.final.source], found.final.scale
    return Assembly(spec, pattern, rows, products, sums, reward_terms, metric_terms, final)


def _metrics(
    found: ReachablePaths, term: Ints, is_step: Bools
) -> tuple[dict[str, Ints], dict[str, Scaled]]:
    """For each metric, the term of each of its sources, and its amount on each path."""
    paths, terms, amounts = found.paths, {}, {}
    for name, number in found.registry.metrics.items():
        own: Ints = np.zeros(len(is_step), np.int64)
        scale: Floats = np.zeros(len(is_step))
        if number < paths.metrics.shape[1]:
            own = term[paths.metric_terms[:, number] * is_step]
            scale = np.where(is_step, paths.metrics[:, number], 0.0)
        terms[name] = distinct(np.append(0, own))
        amounts[name] = Scaled(np.searchsorted(terms[name], own), scale)
    return terms, amounts


def _ranks(values: Any) -> Ints:
    return np.searchsorted(distinct(values), values)


def _renumbered(step_fn: StepFunction, paths: Paths, codes: Ints) -> tuple[Ints, Ints]:
    """Each path's row and next state, among the states with these codes. A faulty one stays."""
    number = np.full(step_fn.variables.size + 1, len(codes))
    number[codes] = np.arange(len(codes))
    origin, action = np.divmod(paths.row, len(step_fn.actions))
    state = np.where(paths.state == FAULTY, number[origin] % len(codes), number[paths.state])
    return number[origin] * len(step_fn.actions) + action, state


def _limits(rewards: Floats) -> tuple[float, float]:
    return float(rewards.min(initial=np.inf)), float(rewards.max(initial=-np.inf))


def _sums_of_products(paths: Paths, term: Ints, outcome: Ints) -> tuple[Ints, sparse.csr_array]:
    """The terms `[product, site]`, and `[1 + outcome, product]` the factor of each product.

    Product 0 and row 0 stand for the number 1.
    """
    terms = np.zeros((1 + len(outcome), max(paths.terms.shape[1], 1)), np.int32)
    terms[1:, : paths.terms.shape[1]] = term.astype(np.int32)[paths.terms]
    product = group_numbers(*terms.T)
    prob = np.append(1.0, np.maximum(paths.prob, np.finfo(float).tiny))
    matrix = sparse.csr_array((prob, (np.append(0, outcome + 1), product)))
    return terms[first_members(product)].astype(np.int64), matrix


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

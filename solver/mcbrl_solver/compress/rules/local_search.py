"""Local search over rulebooks. First-order gains propose an edit, and exact values decide."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mcbrl_solver.compress.evaluator import Evaluation
from mcbrl_solver.compress.rules.evaluation import RuleEvaluator
from mcbrl_solver.compress.rules.language import Mode, RulePolicy, num_rules
from mcbrl_solver.compress.rules.lists import (
    DecisionList,
    Gains,
    edits,
    fitted,
    length_of,
    most_urgent,
    variants,
)
from mcbrl_solver.compress.rules.scoring import Scoring


class ScoredRules(NamedTuple):
    """A policy of decision lists, with its values and its score."""

    policy: RulePolicy
    evaluation: Evaluation
    score: float


class Edit(NamedTuple):
    """A replacement for one of a policy's decision lists."""

    gain: float  # in score, to first order
    mode: int
    kind: int  # 0 for its actions, and 1 for its switches
    rules: DecisionList

    def of(self, policy: RulePolicy) -> RulePolicy:
        mode = policy[self.mode]._replace(**{Mode._fields[self.kind]: self.rules})
        return (*policy[: self.mode], mode, *policy[self.mode + 1 :])


class RuleLocalSearch:
    """Edits a policy's decision lists, until its work is spent or `is_over` says so.

    Attributes:
        scoring: what the edits raise. The search's caller may change it.
    """

    def __init__(
        self,
        evaluator: RuleEvaluator,
        scoring: Scoring,
        most_rules: int,
        is_over: Callable[[], bool],
    ) -> None:
        self.evaluator, self.config, self.most_rules = evaluator, evaluator.config, most_rules
        self.scoring, self.is_over = scoring, is_over
        self._longest = min(most_rules, int(np.clip(most_rules // 4, *self.config.longest_list)))

    def is_spent(self, limit: float) -> bool:
        return self.evaluator.cost > limit or self.is_over()

    def scored(self, policy: RulePolicy, like: ScoredRules | None = None) -> ScoredRules | None:
        """Evaluate a policy and charge for its length. The result is None if it is not feasible."""
        evaluator = self.evaluator
        if (table := evaluator.tabulated(policy)) is None:
            return None
        evaluation = evaluator.evaluate(table, like and like.evaluation)
        score = self.scoring.score(evaluation.value, policy, evaluator.language)
        if not evaluator.language.reads_observation:
            # Runs from anywhere count a little, so that rare states get a sensible action. With
            # hidden states there is no sensible belief to start them from.
            anywhere = evaluation.vectors.mean(axis=0) @ evaluator.space.tables.weights
            score += self.config.exploring_starts * anywhere
        return ScoredRules(policy, evaluation, score)

    def imitating(self, table: Evaluation) -> ScoredRules | None:
        """Rules that do much as a tabular policy does. They may be too many."""
        # First-order losses miss what a run of small departures adds up to.
        penalty = self.config.departure_penalty * self.evaluator.scale
        modes, price = [], self.scoring.price
        for number, (actions, switches) in enumerate(self.evaluator.gains(table, (), penalty)):
            going = fitted(switches, price, np.array([number]), self._longest + 1, self.config)
            modes.append(Mode(self.actions_for(actions), going))
        return self.scored(tuple(modes))

    def actions_for(self, gains: Gains) -> DecisionList:
        # A last rule need not be good, or available, where an earlier one can take over.
        worst = np.where(gains.table > gains.table.min(), gains.table, 0).min(axis=1, keepdims=True)
        promise = np.maximum(gains.table, worst)
        order = np.argsort(-promise.sum(axis=0), kind="stable")
        defaults = gains.outcomes[order[: self.config.defaults_tried]]
        self.evaluator.cost += self.config.fitting_edits * self.evaluator.editing_cost(gains)
        return fitted(gains, self.scoring.price, defaults, self._longest, self.config)

    def joined(self, present: ScoredRules, share: float) -> RulePolicy | None:
        """The policy with the best switch to its last mode, for this share of a mode's steps."""
        policy, found = present.policy, []
        for number, (_, gains) in enumerate(self.gains(present)[:-1]):
            rules, last = policy[number].switches, np.array([len(policy) - 1])
            to_last = gains._replace(table=gains.table[:, -1:], outcomes=last)
            gain, first = most_urgent(
                to_last, gains.of(rules), share, self.scoring.price, self.config
            )
            found += [Edit(gain, number, 1, (first, *rules))] if first else []
        return max(found).of(policy) if found else None

    def improved(self, present: ScoredRules, budget: float) -> ScoredRules:
        """Edit until nothing gains, or this much work is done.

        One pass over the gains may edit every list, whereas the search for graphs stops at its
        first success. Doing that here changed the rules on four of five problems, three for worse.
        """
        limit, tried = self.evaluator.cost + budget, {present.policy}
        is_thorough = False
        while not self.is_spent(limit):
            before, began = present, self.evaluator.cost
            changed: set[tuple[int, int]] = set()
            found = sorted(self._edits(present, is_thorough), key=lambda edit: -edit.gain)
            proposing = self.evaluator.cost - began
            patience = self.evaluator.cost + max(proposing, budget / self.config.passes)
            for edit in found:
                is_spent = self.is_spent(patience if changed else limit)
                if is_spent or (edit.gain <= 0 and not is_thorough):
                    break
                if (edit.mode, edit.kind) in changed:
                    continue
                policy = self._with_room(edit, present.policy, found, changed)
                if policy is not None and policy not in tried:
                    tried.add(policy)
                    new = self.scored(policy, present)
                    if (
                        new
                        and new.score > present.score + self.scoring.price * self.config.least_gain
                    ):
                        changed |= {
                            (at, kind) for at, mode in enumerate(policy) for kind in (0, 1)
                            if mode[kind] != present.policy[at][kind]
                        }  # fmt: skip
                        present = new
            if present is before and is_thorough:
                break
            is_thorough = present is before
            present = self.tidied(present)
        return present

    def with_new_actions(self, present: ScoredRules, mode: int) -> ScoredRules:
        """Fit one mode's actions anew to the runs that come to it, if that gains."""
        actions = self.actions_for(self.gains(present)[mode][0])
        new = self.scored(Edit(0.0, mode, 0, actions).of(present.policy), present)
        return new if new and new.score > present.score else present

    def rewritten(self, present: ScoredRules) -> ScoredRules:
        """Fit each list anew to what it does, since edits leave rules that undo one another."""
        if self.is_over() or (again := self.imitating(present.evaluation)) is None:
            return present
        for number, mode in enumerate(again.policy):
            for kind, rules in enumerate(mode):
                if rules != (own := present.policy[number][kind]) and len(rules) <= len(own):
                    new = self.scored(Edit(0.0, number, kind, rules).of(present.policy), present)
                    fits = new and num_rules(new.policy) <= self.most_rules
                    present = new if new and fits and new.score > present.score else present
        return present

    def shortened(self, present: ScoredRules, budget: float) -> ScoredRules | None:
        """Drop the rules that are missed least, until no more are left than are allowed."""
        while (surplus := num_rules(present.policy) - self.most_rules) > 0:
            limit = self.evaluator.cost + budget / surplus
            options: list[ScoredRules] = []
            for edit in sorted(self._cuts(present), key=lambda edit: -edit.gain):
                if options and self.is_spent(limit):
                    break
                options += filter(None, [self.scored(edit.of(present.policy), present)])
            if not options:
                return None
            budget -= budget / surplus
            present = self.tidied(max(options, key=lambda option: option.score))
        return present

    def tidied(self, present: ScoredRules) -> ScoredRules:
        """Drop the modes that no rule leads to."""
        policy, kept = present.policy, [0]
        for mode in kept:
            targets = dict.fromkeys(rule.outcome for rule in policy[mode].switches)
            kept += [target for target in targets if target not in kept]
        if len(kept) == len(policy):
            return present
        return self.scored(renumbered(policy, kept)) or present

    def gains(self, present: ScoredRules) -> list[tuple[Gains, Gains]]:
        return self.evaluator.gains(present.evaluation, present.policy)

    def _edits(self, present: ScoredRules, is_thorough: bool) -> Iterator[Edit]:
        price = self.scoring.price_at(present.evaluation.value)
        for number, by_list in enumerate(self.gains(present)):
            for kind in range(2 if len(present.policy) > 1 else 1):
                rules, gains = present.policy[number][kind], by_list[kind]
                found = [*edits(rules, gains, price, self.config)]
                if is_thorough:
                    outcomes = gains.outcomes[: self.config.variant_outcomes]
                    found += variants(rules, gains.cases, outcomes)
                    found += [] if kind else [self.actions_for(gains)]
                self.evaluator.cost += len(rules) * self.evaluator.editing_cost(gains)
                yield from _rated(number, kind, rules, gains, found, price)

    def _cuts(self, present: ScoredRules) -> Iterator[Edit]:
        policy, by_list = present.policy, self.gains(present)
        price = self.scoring.price_at(present.evaluation.value)
        for number, mode in enumerate(policy):
            for kind, rules in enumerate(mode):
                found = [rules[:at] + rules[at + 1 :] for at in range(len(rules) - 1)]
                found += [(*rules[:-2], rules[-2]._replace(conditions=()))] if found else []
                found += [(*rules[:-1], rules[-1]._replace(outcome=number))] * kind
                for edit in _rated(number, kind, rules, by_list[number][kind], found, price):
                    if num_rules(edit.of(policy)) < num_rules(policy):
                        yield edit

    def _with_room(
        self, edit: Edit, policy: RulePolicy, others: list[Edit], changed: set[tuple[int, int]]
    ) -> RulePolicy | None:
        """Apply the edit. A policy that is full gives up a rule of another list for it."""
        if num_rules(longer := edit.of(policy)) <= max(self.most_rules, num_rules(policy)):
            return longer
        for other in others:
            is_apart = other[1:3] != edit[1:3] and other[1:3] not in changed
            if is_apart and len(other.rules) < len(policy[other.mode][other.kind]):
                shorter = other.of(longer)
                return shorter if num_rules(shorter) <= self.most_rules else None
        return None


def _rated(
    mode: int, kind: int, rules: DecisionList, gains: Gains, found: list[DecisionList], price: float
) -> Iterator[Edit]:
    def score(own: DecisionList) -> float:
        unprinted = kind and own[-1].outcome == mode
        return float(gains.of(own).sum()) - price * (length_of(own, gains.cases) - unprinted)

    present, outcomes = score(rules), set(gains.outcomes.tolist())
    for new in dict.fromkeys(found):
        if new != rules and all(rule.outcome in outcomes for rule in new):
            yield Edit(score(new) - present, mode, kind, new)


def renumbered(policy: RulePolicy, kept: list[int]) -> RulePolicy:
    """The policy with only these modes, in this order."""
    return tuple(
        policy[mode]._replace(
            switches=tuple(r._replace(outcome=kept.index(r.outcome)) for r in policy[mode].switches)
        )
        for mode in kept
    )

"""Point-based policy iteration. The bound is always the value of a controller that exists."""

from itertools import takewhile
from typing import NamedTuple

import numpy as np

from mcbrl_solver.arrays import Floats, Ints, largest, owners
from mcbrl_solver.backup import best_vectors
from mcbrl_solver.controller import Controller
from mcbrl_solver.evaluation import Values, solve_occupancy, solve_values
from mcbrl_solver.flow import branch_masses, follow
from mcbrl_solver.lower.draft import Draft
from mcbrl_solver.lower.exploration import sample_trials
from mcbrl_solver.lower.opening import first_controller
from mcbrl_solver.lower.policy import Policy, entry_beliefs
from mcbrl_solver.lower.thinning import find_stand_ins, replacements
from mcbrl_solver.model import Beliefs, Model
from mcbrl_solver.workers import Workers

_GROWTH = 0.3  # new nodes in a round, as a share of the old
_FEWEST_NEW_NODES = 16
_EDGES_PER_NODE = 2  # edges whose beliefs are backed up in a round
_TRIALS = 6, 256  # the fewest and the most in a round
_REVISIONS = 10  # times that a proposal may be cut back
_THINNING_BUDGETS = np.array([0.1, 0.01])  # shares of the latest gain, tried in turn
_OCCUPANCY_TOLERANCE = 0.2
_COPIES = 12  # arrays the size of the policy's vectors that a round holds at its peak


class Proposal(NamedTuple):
    """Another action and other children for some of the policy's nodes."""

    targets: Ints  # [change]
    nodes: Controller  # [change]


class LowerBound:
    def __init__(
        self,
        model: Model,
        precision: float,
        memory_limit: float,
        rng: np.random.Generator,
        workers: Workers,
    ) -> None:
        self.model, self.rng, self.workers = model, rng, workers
        self.entries = entry_beliefs(model)
        self.cost = 0.0  # of the latest round
        self.is_full = False
        self.num_trials = _TRIALS[0]
        self._tolerance = min(precision / 50, 1e-4 * model.tables.tolerance_scale)
        self._most_rows = memory_limit / (8 * _COPIES * (model.tables.num_hypotheses + 4))
        self._noise = 1e-11 * model.tables.tolerance_scale
        self._recent_gain = self._total_cost = 0.0
        self._thin_at = 64.0
        self._was_undone = False  # whether the last round rewired nodes, and gained next to nothing

        controller, entry_nodes = first_controller(model, workers)
        values = solve_values(model, controller, 1e-4 * model.tables.tolerance_scale, workers)
        occupancy = self._occupancy(controller, entry_nodes)
        self.policy = self.best = Policy(controller, entry_nodes, values, occupancy)

    @property
    def value(self) -> float:
        floor = self.model.tables.value_limits[0] - self.model.tables.rounding
        return max(self.best.guaranteed(self.model.roots), floor)

    def improve(self, informed: Floats, routes: tuple[Ints, Ints], gap: float) -> None:
        """One round. `routes` are promising runs from the start: a root and branches for each."""
        before, self.cost = self.policy.guaranteed(self.entries), 0.0
        if self.policy.controller.size > self._thin_at:
            self._thin()
        draft = self._explore(informed, *routes)
        exploring_cost = draft.cost
        proposal = self._rewire(draft)
        proposal, entry_nodes = self._split_edges(draft, proposal)
        self._adopt(draft, proposal, entry_nodes)

        if self.policy.guaranteed(self.model.roots) >= self.best.guaranteed(self.model.roots):
            self.best = self.policy
        self.cost += draft.cost
        gain = self.policy.guaranteed(self.entries) - before
        self._was_undone = gain < 0.05 * self._recent_gain + self._noise and not self._was_undone
        self._recent_gain = max(gain, 0.3 * self._recent_gain)
        # Trials swell the controller, so there are many only while little else works.
        self._total_cost += self.cost
        affordable = max(0.6 * self.cost, 0.08 * self._total_cost)
        wants_more = gain < 1e-3 * gap and exploring_cost < affordable
        self.num_trials = int(np.clip(self.num_trials * (1.5 if wants_more else 0.7), *_TRIALS))

    def _explore(self, informed: Floats, roots: Ints, routes: Ints) -> Draft:
        """Back up along trials, last step first, and offer the nodes that beat all others."""
        model, policy = self.model, self.policy
        # Half follow the routes; the others leave from wherever the policy spends its time.
        affordable = max(2, int(2 * self._most_rows / (routes.shape[1] * model.sizes.mean())))
        roots, routes = roots[:affordable], routes[:affordable].copy()
        num_guided = len(roots) // 2
        routes[num_guided:] = -1
        mass = policy.occupancy.totals()
        leaving = self.rng.choice(len(mass), len(roots) - num_guided, p=mass / mass.sum())
        origins = model.roots.take(roots[:num_guided]).join(policy.occupancy.take(leaving))
        trials = sample_trials(model, informed, origins, routes, self.rng)
        steps = list(takewhile(lambda _: not self.workers.stopped, trials))

        room = np.concatenate([origins.context[:0], *(step.context for step in steps)])
        draft = Draft(model, policy, room, self.workers)
        for beliefs in reversed(steps):
            backups = draft.back_up(beliefs)
            gain = backups.values - best_vectors(model, draft.offered, beliefs)[1]
            better = backups.nodes.take(
                model, np.flatnonzero(gain > self._noise + 0.3 * self._recent_gain)
            )
            draft.add(better.distinct(model)[0], offer=True)
        draft.cost = 2 * draft.cost + 7e5 * len(steps)  # small batches, and time in Python
        return draft

    def _rewire(self, draft: Draft) -> Proposal:
        """Back up each node at its own mean belief."""
        policy = self.policy
        if self._was_undone:  # then splitting edges may succeed alone
            nobody = policy.entry_nodes[:0]
            return Proposal(nobody, policy.controller.take(self.model, nobody))
        backups = draft.back_up(policy.occupancy)
        gain = backups.values - policy.occupancy.dot(draft.step_back(policy.controller))
        targets = np.flatnonzero(gain > self._noise * policy.occupancy.totals())
        return Proposal(targets, backups.nodes.take(self.model, targets))

    def _split_edges(self, draft: Draft, proposal: Proposal) -> tuple[Proposal, Ints]:
        """Back up the belief on each busy edge, and give it its own node where that gains most."""
        model, policy = self.model, self.policy
        size, occupancy = policy.controller.size, policy.occupancy
        rewired = _substitute(model, draft.nodes(), proposal)
        own = rewired.take(model, np.arange(size))
        flow = branch_masses(model, occupancy, own.action, own.edge_start)
        # A node that one edge feeds has just been backed up at this very belief.
        inflow = np.bincount(own.child, flow, minlength=draft.size)[own.child]
        shared = (flow < 0.999 * inflow) | (own.child >= size)
        luck = self.rng.exponential(size=len(flow))
        edges = np.sort(largest(flow * shared * luck, _EDGES_PER_NODE * size + 64))
        parent = owners(own.edge_start)[edges]
        beliefs = follow(model, occupancy, parent, own.action[parent], own.branches(model)[edges])
        beliefs = self.entries.join(beliefs)
        children = np.concatenate([policy.entry_nodes, own.child[edges]])

        backups = draft.back_up(beliefs)
        # A child's rewiring may yet be undone, so an entry does not count on it.
        is_entry = np.arange(len(children)) < len(policy.entry_nodes)
        present = rewired.join(model, policy.controller).take(
            model, children + is_entry * rewired.size
        )
        gain = backups.values - beliefs.dot(draft.step_back(present))
        gain[gain <= self._noise * beliefs.totals()] = 0
        room = (self._most_rows - policy.controller.row_start[-1]) / model.sizes.mean()
        self.is_full = room < 1
        chosen = largest(gain, int(np.clip(room, 0, _GROWTH * size + _FEWEST_NEW_NODES)))
        nodes, which = backups.nodes.take(model, chosen).distinct(model)
        children[chosen] = draft.add(nodes)[which]

        entry_nodes, edge_children = np.split(children, [len(policy.entry_nodes)])
        redirected = parent[own.child[edges] != edge_children]
        own.child[edges] = edge_children
        targets = np.union1d(proposal.targets, redirected)
        return Proposal(targets, own.take(model, targets)), entry_nodes

    def _adopt(self, draft: Draft, proposal: Proposal, entry_nodes: Ints) -> None:
        """Make the changes that help, evaluate the result, and keep it if it is worth more.

        A change moves the occupancy that it was chosen for, so it may do harm. The new occupancy
        d' tells exactly which do: V' − V = Σ_n d'(n)·(α'_n − α_n), with α' the one-step vectors.
        """
        model, nodes = self.model, draft.nodes()
        for attempts_left in range(_REVISIONS, -1, -1):
            candidate = _substitute(model, nodes, proposal)
            controller, kept, entries = candidate.pruned(model, entry_nodes)
            occupancy = self._occupancy(controller, entries)
            self.workers.raise_if_stopped()
            guess = draft.step_back(candidate.take(model, kept))
            gains = np.zeros(nodes.size)
            gains[kept] = occupancy.dot(guess - draft.vectors_of(kept))
            gains = gains[proposal.targets]
            harm = -gains[gains < 0].sum()
            if harm <= 0.3 * gains[gains > 0].sum() or not attempts_left:
                break
            harmless = np.flatnonzero(gains >= 0)
            proposal = Proposal(proposal.targets[harmless], proposal.nodes.take(model, harmless))

        values = self._values(controller, 0.02 * gains.sum(), guess)
        policy = Policy(controller, entries, values, occupancy)
        if policy.guaranteed(self.entries) > self.policy.guaranteed(self.entries):
            self.policy = policy

    def _thin(self) -> None:
        """Give up a little of the latest gain for a smaller controller."""
        model, policy = self.model, self.policy
        stand_in, loss = find_stand_ins(policy)
        for budget in _THINNING_BUDGETS * self._recent_gain:
            replacement = replacements(stand_in, loss, budget)
            merged = policy.controller._replace(child=replacement[policy.controller.child])
            controller, kept, entries = merged.pruned(model, replacement[policy.entry_nodes])
            values = self._values(controller, 0.2 * budget, policy.vectors_of(kept))
            thinned = Policy(controller, entries, values, policy.occupancy)
            if policy.guaranteed(self.entries) - thinned.guaranteed(self.entries) <= 3 * budget:
                self.policy = thinned._replace(occupancy=self._occupancy(controller, entries))
                break
        self._thin_at = 1.3 * self.policy.controller.size

    def _values(self, controller: Controller, tolerance: float, guess: Floats) -> Values:
        tolerance = max(tolerance, self._tolerance)
        values = solve_values(self.model, controller, tolerance, self.workers, guess)
        self.cost += values.sweeps * self.model.step_cost[controller.choices(self.model)].sum()
        return values

    def _occupancy(self, controller: Controller, entry_nodes: Ints) -> Beliefs:
        occupancy = solve_occupancy(
            self.model, controller, self.entries, entry_nodes, _OCCUPANCY_TOLERANCE, self.workers
        )
        self.cost += occupancy.sweeps * self.model.step_cost[controller.choices(self.model)].sum()
        return occupancy.beliefs


def _substitute(model: Model, nodes: Controller, proposal: Proposal) -> Controller:
    source = np.arange(nodes.size)
    source[proposal.targets] = nodes.size + np.arange(len(proposal.targets))
    return nodes.join(model, proposal.nodes).take(model, source)

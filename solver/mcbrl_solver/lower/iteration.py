"""Point-based policy iteration. The bound is always the value of a controller that exists."""

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, largest, owners
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.flow import branch_masses, follow
from mcbrl_solver.beliefs.space import Beliefs, Space
from mcbrl_solver.lower import tuning
from mcbrl_solver.lower.draft import Draft
from mcbrl_solver.lower.exploration import sample_trials, trial_length
from mcbrl_solver.lower.opening import first_controller
from mcbrl_solver.lower.thinning import find_stand_ins, replacements
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.policies.evaluation import Values, solve_occupancy, solve_values
from mcbrl_solver.policies.policy import Policy, entry_beliefs
from mcbrl_solver.policies.vectors import Vectors


class Proposal(NamedTuple):
    """Another choice and other children for some of the policy's nodes."""

    targets: Ints  # [change]
    nodes: Controller  # [change]


class LowerBound:
    revisions = tuning.REVISIONS

    def __init__(
        self,
        space: Space,
        precision: float,
        memory_limit: float,
        rng: np.random.Generator,
        workers: Workers,
        opening: tuple[Controller, Ints, Values] | None = None,
    ) -> None:
        self.space, self.rng, self.workers = space, rng, workers
        self.entries = entry_beliefs(space)
        self.cost = 0.0  # of the latest round
        self.is_full = False
        self.num_trials, self.trial_length = tuning.TRIALS[0], trial_length(space.tables.objective)
        rough = tuning.ROUGH_TOLERANCE * space.tables.tolerance_scale
        self._tolerance = min(tuning.PRECISION_SHARE * precision, rough)
        row_bytes = 8 * (space.tables.num_worlds + tuning.ROW_OVERHEAD)
        self._most_rows = memory_limit / (tuning.COPIES * row_bytes)
        self._noise = tuning.NOISE * space.tables.tolerance_scale
        self.recent_gain = self._total_cost = 0.0
        self._thin_at = float(tuning.FIRST_THINNING)
        self._was_undone = False  # whether the last round rewired nodes, and gained next to nothing

        controller, entry_nodes, values = opening or first_controller(space, workers)
        occupancy = self._occupancy(controller, entry_nodes)
        self.policy = self.best = Policy(controller, entry_nodes, values, occupancy)

    @property
    def value(self) -> float:
        floor = self.space.tables.value_limits[0] - self.space.tables.rounding
        return max(self.best.guaranteed(self.space.roots), floor)

    @property
    def size(self) -> int:
        return self.best.controller.size

    def vectors(self) -> Vectors:
        """Lowered by their numerical error."""
        controller, entry_nodes, values, _ = self.best
        return Vectors(controller, values.vectors - values.error, entry_nodes)

    def improve(self, informed: Floats, routes: tuple[Ints, Ints], gap: float) -> None:
        """One round. `routes` are promising runs from the start: a root and branches for each."""
        before, self.cost = self.policy.guaranteed(self.entries), tuning.ROUND_COST
        if self.policy.controller.size > self._thin_at:
            self._thin()
        draft = self._explore(informed, *routes)
        exploring_cost = draft.cost
        proposal = self._rewire(draft)
        proposal, entry_nodes = self._split_edges(draft, proposal)
        self._adopt(draft, proposal, entry_nodes)

        if self.policy.guaranteed(self.space.roots) >= self.best.guaranteed(self.space.roots):
            self.best = self.policy
        self.cost += draft.cost
        gain = self.policy.guaranteed(self.entries) - before
        is_stalled = gain < tuning.STALLED * self.recent_gain + self._noise
        self._was_undone = is_stalled and not self._was_undone
        self.recent_gain = max(gain, tuning.GAIN_MEMORY * self.recent_gain)
        # Trials swell the controller, so there are many only while little else works.
        self._total_cost += self.cost
        affordable = max(
            tuning.TRIALS_ROUND_SHARE * self.cost, tuning.TRIALS_TOTAL_SHARE * self._total_cost
        )
        wants_more = gain < tuning.SLOW_GAIN * gap and exploring_cost < affordable
        factor = tuning.MORE_TRIALS if wants_more else tuning.FEWER_TRIALS
        self.num_trials = int(np.clip(self.num_trials * factor, *tuning.TRIALS))

    def improve_alone(self, informed: Floats, gap: float) -> None:
        """One round, with no upper bound to suggest routes."""
        mass = self.space.roots.totals()
        roots = self.rng.choice(len(mass), self.num_trials, p=mass / mass.sum())
        self.improve(informed, (roots, np.full((len(roots), self.trial_length), -1)), gap)

    def _explore(self, informed: Floats, roots: Ints, routes: Ints) -> Draft:
        """Back up along trials, last step first, and offer the nodes that beat all others."""
        space, policy = self.space, self.policy
        # Half follow the routes; the others leave from wherever the policy spends its time.
        affordable = max(2, int(2 * self._most_rows / (routes.shape[1] * space.sizes.mean())))
        roots, routes = roots[:affordable], routes[:affordable].copy()
        num_guided = len(roots) // 2
        routes[num_guided:] = -1
        mass = policy.occupancy.totals()
        leaving = self.rng.choice(len(mass), len(roots) - num_guided, p=mass / mass.sum())
        origins = space.roots.take(roots[:num_guided]).join(policy.occupancy.take(leaving))
        trials = sample_trials(space, informed, origins, routes, self.rng, self.workers.stop_flag)
        draft = Draft(space, policy, trials.beliefs.support, self.workers)
        draft.learn_from(trials, self._noise + tuning.WORTHY_GAIN * self.recent_gain)
        return draft

    def _rewire(self, draft: Draft) -> Proposal:
        """Back up each node at its own mean belief."""
        policy = self.policy
        if self._was_undone:  # then splitting edges may succeed alone
            nobody = policy.entry_nodes[:0]
            return Proposal(nobody, policy.controller.take(self.space, nobody))
        backups = draft.back_up(policy.occupancy)
        gain = backups.values - draft.worth(policy.controller, policy.occupancy)
        targets = np.flatnonzero(gain > self._noise * policy.occupancy.totals())
        return Proposal(targets, backups.nodes.take(self.space, targets))

    def _split_edges(self, draft: Draft, proposal: Proposal) -> tuple[Proposal, Ints]:
        """Back up the belief on each busy edge, and give it its own node where that gains most."""
        space, policy = self.space, self.policy
        size, occupancy = policy.controller.size, policy.occupancy
        rewired = _substitute(space, draft.nodes(), proposal)
        own = rewired.take(space, np.arange(size))
        flow = branch_masses(space, occupancy, own.choice, own.edge_start)
        # A node that one edge feeds has just been backed up at this very belief.
        inflow = np.bincount(own.child, flow, minlength=draft.size)[own.child]
        shared = (flow < tuning.SOLE_FEEDER * inflow) | (own.child >= size)
        luck = self.rng.exponential(size=len(flow))
        count = tuning.EDGES_PER_NODE * size + tuning.FEWEST_EDGES
        edges = np.sort(largest(flow * shared * luck, count))
        parent = owners(own.edge_start)[edges]
        children = np.concatenate([policy.entry_nodes, own.child[edges]])
        # A child's rewiring may yet be undone, so an entry does not count on it.
        present = rewired.join(space, policy.controller)
        found = [self._gains(draft, self.entries, present, rewired.size + policy.entry_nodes)]
        branch, batches = own.branches(space)[edges], 1 + len(edges) // tuning.EDGES_AT_ONCE
        by_support = np.argsort(space.layout.branch_support[branch], kind="stable")
        for part in np.array_split(by_support, batches):
            beliefs = follow(space, occupancy, parent[part], own.choice[parent[part]], branch[part])
            found.append(self._gains(draft, beliefs, present, own.child[edges[part]]))
        order = np.append(np.arange(len(found[0][1])), len(found[0][1]) + np.argsort(by_support))
        backups = found[0][0].join(space, *(nodes for nodes, _ in found[1:])).take(space, order)
        gain = np.concatenate([gains for _, gains in found])[order]
        room = (self._most_rows - policy.controller.row_start[-1]) / space.sizes.mean()
        self.is_full = room < 1
        chosen = largest(
            gain, int(np.clip(room, 0, tuning.GROWTH * size + tuning.FEWEST_NEW_NODES))
        )
        nodes, which = backups.take(space, chosen).distinct(space)
        children[chosen] = draft.add(nodes)[which]

        entry_nodes, edge_children = np.split(children, [len(policy.entry_nodes)])
        redirected = parent[own.child[edges] != edge_children]
        own.child[edges] = edge_children
        targets = np.union1d(proposal.targets, redirected)
        return Proposal(targets, own.take(space, targets)), entry_nodes

    def _gains(
        self, draft: Draft, beliefs: Beliefs, nodes: Controller, present: Ints
    ) -> tuple[Controller, Floats]:
        """The best node at each belief, and its gain over the present one."""
        backups = draft.back_up(beliefs)
        gain = backups.values - draft.worth(nodes.take(self.space, present), beliefs)
        return backups.nodes, np.where(gain > self._noise * beliefs.totals(), gain, 0)

    def _adopt(self, draft: Draft, proposal: Proposal, entry_nodes: Ints) -> None:
        """Make the changes that help, evaluate the result, and keep it if it is worth more.

        A change moves the occupancy that it was chosen for, so it may do harm. The new occupancy
        d' tells exactly which do: V' − V = Σ_n d'(n)·(α'_n − α_n), with α' the one-step vectors.
        """
        space, nodes = self.space, draft.nodes()
        for attempts_left in range(self.revisions, -1, -1):
            candidate = _substitute(space, nodes, proposal)
            controller, kept, entries = candidate.pruned(space, entry_nodes)
            occupancy = own = self.entries  # lets go of the last attempt's
            occupancy = self._occupancy(controller, entries)
            self.workers.raise_if_stopped()
            # Only the nodes that were changed differ from their old vectors.
            place = np.full(nodes.size, -1)
            place[kept] = np.arange(len(kept))
            used = np.flatnonzero(place[proposal.targets] >= 0)
            own, gains = (
                occupancy.take(place[proposal.targets[used]]),
                np.zeros(len(proposal.targets)),
            )
            gains[used] = draft.worth(proposal.nodes.take(space, used), own)
            gains[used] -= draft.worth(nodes.take(space, proposal.targets[used]), own)
            harm = -gains[gains < 0].sum()
            if harm <= tuning.TOLERATED_HARM * gains[gains > 0].sum() or not attempts_left:
                break
            harmless = np.flatnonzero(gains >= 0)
            proposal = Proposal(proposal.targets[harmless], proposal.nodes.take(space, harmless))

        guess = draft.step_back(candidate.take(space, kept))
        values = self._values(controller, tuning.GAIN_SHARE * gains.sum(), guess)
        policy = Policy(controller, entries, values, occupancy)
        if policy.guaranteed(self.entries) > self.policy.guaranteed(self.entries):
            self.policy = policy

    def _thin(self) -> None:
        """Give up a little of the latest gain for a smaller controller."""
        space, policy = self.space, self.policy
        stand_in, loss = find_stand_ins(policy)
        for budget in np.array(tuning.THINNING_BUDGETS) * self.recent_gain:
            replacement = replacements(stand_in, loss, budget)
            merged = policy.controller._replace(child=replacement[policy.controller.child])
            controller, kept, entries = merged.pruned(space, replacement[policy.entry_nodes])
            values = self._values(
                controller, tuning.THINNING_TOLERANCE * budget, policy.vectors_of(kept)
            )
            thinned = Policy(controller, entries, values, policy.occupancy)
            lost = policy.guaranteed(self.entries) - thinned.guaranteed(self.entries)
            if lost <= tuning.THINNING_OVERRUN * budget:
                self.policy = thinned._replace(occupancy=self._occupancy(controller, entries))
                break
        self._thin_at = tuning.THINNING_GROWTH * self.policy.controller.size

    def _values(self, controller: Controller, tolerance: float, guess: Floats) -> Values:
        tolerance = max(tolerance, self._tolerance)
        values = solve_values(self.space, controller, tolerance, self.workers, guess)
        self.cost += values.sweeps * controller.step_cost(self.space)
        return values

    def _occupancy(self, controller: Controller, entry_nodes: Ints) -> Beliefs:
        occupancy = solve_occupancy(
            self.space,
            controller,
            self.entries,
            entry_nodes,
            tuning.OCCUPANCY_TOLERANCE,
            self.workers,
        )
        self.cost += occupancy.sweeps * controller.step_cost(self.space)
        return occupancy.beliefs


def _substitute(space: Space, nodes: Controller, proposal: Proposal) -> Controller:
    source = np.arange(nodes.size)
    source[proposal.targets] = nodes.size + np.arange(len(proposal.targets))
    return nodes.join(space, proposal.nodes).take(space, source)

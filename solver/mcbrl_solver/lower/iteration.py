"""Point-based policy iteration. The bound is always the value of a controller that exists."""

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, largest, owners
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.flow import branch_masses, follow
from mcbrl_solver.beliefs.space import Beliefs, Space
from mcbrl_solver.config import SolverConfig
from mcbrl_solver.lower.draft import Draft
from mcbrl_solver.lower.exploration import sample_trials, trial_length
from mcbrl_solver.lower.opening import best_part, first_controller
from mcbrl_solver.lower.thinning import find_stand_ins, replacements
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.policies.evaluation import Values, solve_occupancy, solve_values
from mcbrl_solver.policies.policy import Policy, entry_beliefs
from mcbrl_solver.policies.vectors import Vectors


class Proposal(NamedTuple):
    """A change to a policy: another choice and other children for some of its nodes."""

    targets: Ints  # [change]
    nodes: Controller  # [change]


class LowerBound:
    """A controller that improves round by round. `best` is the one worth most from the start."""

    def __init__(
        self,
        space: Space,
        precision: float,
        memory_limit: float,
        rng: np.random.Generator,
        workers: Workers,
        config: SolverConfig,
        opening: tuple[Controller, Ints, Values] | None = None,
    ) -> None:
        self.space, self.rng, self.workers, self.config = space, rng, workers, config
        self.entries = entry_beliefs(space, config)
        self.cost = 0.0  # of the latest round
        self.is_full = False
        self.num_trials = config.trials[0]
        self.trial_length = trial_length(space.tables.objective, config)
        rough = config.rough_tolerance * space.tables.tolerance_scale
        self._tolerance = min(config.precision_share * precision, rough)
        row_bytes = 8 * (space.tables.num_worlds + config.row_overhead)
        self._most_rows = memory_limit / (config.copies * row_bytes)
        self._noise = config.noise * space.tables.tolerance_scale
        self.recent_gain = self._total_cost = 0.0
        self._thin_at = float(config.first_thinning)
        self._was_undone = False  # whether the last round changed nodes, and gained next to nothing
        self.is_informed_above = True  # whether `informed` bounds this space's action values
        self._open(*(opening or first_controller(space, workers, config=config)))

    def _open(self, controller: Controller, entry_nodes: Ints, values: Values) -> None:
        occupancy = self._occupancy(controller, entry_nodes)
        self.policy = self.best = Policy(controller, entry_nodes, values, occupancy)

    def start_from(self, earlier: Vectors) -> None:
        """Use an earlier controller wherever it is better. Its values must not be overstated."""
        nodes = earlier.nodes.beside(self.space, self.best.controller)
        # Each part is lowered by its own error, so that the exact one is not charged for the other.
        values = Values(np.vstack([earlier.values, self.best.values.lowered]), 0.0, 0.0)
        self._open(*best_part(self.space, nodes, values, self.config, earlier.entry_nodes))
        self._thin_at = max(self._thin_at, self.config.thinning_growth * self.size)

    @property
    def value(self) -> float:
        floor = self.space.tables.value_limits[0] - self.space.tables.rounding
        return max(self.best.guaranteed(self.space.roots), floor)

    @property
    def size(self) -> int:
        return self.best.controller.size

    def vectors(self) -> Vectors:
        """The best controller's alpha-vectors, lowered by their numerical error."""
        controller, entry_nodes, values, _ = self.best
        return Vectors(controller, values.lowered, entry_nodes)

    def improve(self, informed: Floats, routes: tuple[Ints, Ints], gap: float) -> None:
        """One round. `routes` are promising runs from the start: a root and branches for each."""
        config = self.config
        before, self.cost = self.policy.guaranteed(self.entries), config.round_cost
        if self.policy.controller.size > self._thin_at:
            self._thin()
        draft = self._explore(informed, *routes)
        exploring_cost = draft.cost
        proposal = self._back_up_nodes(draft)
        proposal, entry_nodes = self._split_edges(draft, proposal)
        self._adopt(draft, proposal, entry_nodes)

        if self.policy.guaranteed(self.space.roots) >= self.best.guaranteed(self.space.roots):
            self.best = self.policy
        self.cost += draft.cost
        gain = self.policy.guaranteed(self.entries) - before
        is_stalled = gain < config.stalled * self.recent_gain + self._noise
        self._was_undone = is_stalled and not self._was_undone
        self.recent_gain = max(gain, config.gain_memory * self.recent_gain)
        # Trials swell the controller, so there are many only while little else works.
        self._total_cost += self.cost
        affordable = max(
            config.trials_round_share * self.cost, config.trials_total_share * self._total_cost
        )
        wants_more = gain < config.slow_gain * gap and exploring_cost < affordable
        factor = config.more_trials if wants_more else config.fewer_trials
        self.num_trials = int(np.clip(self.num_trials * factor, *config.trials))

    def improve_alone(self, informed: Floats, gap: float) -> None:
        """One round, with no upper bound to suggest routes."""
        mass = self.space.roots.totals()
        roots = self.rng.choice(len(mass), self.num_trials, p=mass / mass.sum())
        self.improve(informed, (roots, np.full((len(roots), self.trial_length), -1)), gap)

    def _explore(self, informed: Floats, roots: Ints, routes: Ints) -> Draft:
        """Back up along trials, last step first, and offer the nodes that beat all others."""
        space, policy, config = self.space, self.policy, self.config
        # Half follow the routes; the others leave from wherever the policy spends its time.
        affordable = max(2, int(2 * self._most_rows / (routes.shape[1] * space.sizes.mean())))
        roots, routes = roots[:affordable], routes[:affordable].copy()
        num_guided = len(roots) // 2
        routes[num_guided:] = -1
        mass = policy.occupancy.totals()
        leaving = self.rng.choice(len(mass), len(roots) - num_guided, p=mass / mass.sum())
        origins = space.roots.take(roots[:num_guided]).join(policy.occupancy.take(leaving))
        stop_flag = self.workers.stop_flag
        trials = sample_trials(space, informed, origins, routes, self.rng, stop_flag, config)
        ceilings = informed if self.is_informed_above else None
        draft = Draft(space, policy, trials.beliefs.support, self.workers, config, ceilings)
        draft.learn_from(trials, self._noise + config.worthy_gain * self.recent_gain)
        return draft

    def _back_up_nodes(self, draft: Draft) -> Proposal:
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
        space, policy, config = self.space, self.policy, self.config
        size, occupancy = policy.controller.size, policy.occupancy
        changed = _substitute(space, draft.nodes(), proposal)
        own = changed.take(space, np.arange(size))
        flow = branch_masses(space, occupancy, own.choice, own.edge_start)
        # A node that one edge feeds has just been backed up at this very belief.
        inflow = np.bincount(own.child, flow, minlength=draft.size)[own.child]
        shared = (flow < config.sole_feeder * inflow) | (own.child >= size)
        luck = self.rng.exponential(size=len(flow))
        count = config.edges_per_node * size + config.fewest_edges
        edges = np.sort(largest(flow * shared * luck, count))
        parent = owners(own.edge_start)[edges]
        children = np.concatenate([policy.entry_nodes, own.child[edges]])
        # A child's change may yet be undone, so an entry does not count on it.
        present = changed.join(space, policy.controller)
        found = [self._gains(draft, self.entries, present, changed.size + policy.entry_nodes)]
        branch, batches = own.branches(space)[edges], 1 + len(edges) // config.edges_at_once
        by_support = np.argsort(space.layout.branch_support[branch], kind="stable")
        for part in np.array_split(by_support, batches):
            beliefs = follow(space, occupancy, parent[part], own.choice[parent[part]], branch[part])
            found.append(self._gains(draft, beliefs, present, own.child[edges[part]]))
        order = np.append(np.arange(len(found[0][1])), len(found[0][1]) + np.argsort(by_support))
        backups = found[0][0].join(space, *(nodes for nodes, _ in found[1:])).take(space, order)
        gain = np.concatenate([gains for _, gains in found])[order]
        room = (self._most_rows - policy.controller.row_start[-1]) / space.sizes.mean()
        self.is_full = room < 1
        wanted = config.growth * size + config.fewest_new_nodes
        chosen = largest(gain, int(np.clip(room, 0, wanted)))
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
        space, nodes, config = self.space, draft.nodes(), self.config
        for attempts_left in range(config.revisions, -1, -1):
            candidate = _substitute(space, nodes, proposal)
            controller, kept, entries = candidate.pruned(space, entry_nodes)
            occupancy = own = self.entries  # lets go of the last attempt's
            occupancy = self._occupancy(controller, entries)
            self.workers.raise_if_stopped()
            # Only the nodes that were changed differ from their old vectors.
            place = np.full(nodes.size, -1)
            place[kept] = np.arange(len(kept))
            used = np.flatnonzero(place[proposal.targets] >= 0)
            own = occupancy.take(place[proposal.targets[used]])
            gains = np.zeros(len(proposal.targets))
            gains[used] = draft.worth(proposal.nodes.take(space, used), own)
            gains[used] -= draft.worth(nodes.take(space, proposal.targets[used]), own)
            harm = -gains[gains < 0].sum()
            if harm <= config.tolerated_harm * gains[gains > 0].sum() or not attempts_left:
                break
            harmless = np.flatnonzero(gains >= 0)
            proposal = Proposal(proposal.targets[harmless], proposal.nodes.take(space, harmless))

        guess = draft.step_back(candidate.take(space, kept))
        values = self._values(controller, config.gain_share * gains.sum(), guess)
        policy = Policy(controller, entries, values, occupancy)
        if policy.guaranteed(self.entries) > self.policy.guaranteed(self.entries):
            self.policy = policy

    def _thin(self) -> None:
        """Give up a little of the latest gain for a smaller controller."""
        space, policy, config = self.space, self.policy, self.config
        stand_in, loss = find_stand_ins(policy, config)
        for budget in np.array(config.thinning_budgets) * self.recent_gain:
            replacement = replacements(stand_in, loss, budget)
            merged = policy.controller._replace(child=replacement[policy.controller.child])
            controller, kept, entries = merged.pruned(space, replacement[policy.entry_nodes])
            values = self._values(
                controller, config.thinning_tolerance * budget, policy.vectors_of(kept)
            )
            thinned = Policy(controller, entries, values, policy.occupancy)
            lost = policy.guaranteed(self.entries) - thinned.guaranteed(self.entries)
            if lost <= config.thinning_overrun * budget:
                self.policy = thinned._replace(occupancy=self._occupancy(controller, entries))
                break
        self._thin_at = config.thinning_growth * self.policy.controller.size

    def _values(self, controller: Controller, tolerance: float, guess: Floats) -> Values:
        tolerance = max(tolerance, self._tolerance)
        values = solve_values(self.space, controller, tolerance, self.workers, guess)
        self.cost += values.sweeps * controller.step_cost(self.space)
        return values

    def _occupancy(self, controller: Controller, entry_nodes: Ints) -> Beliefs:
        space, tolerance, workers = self.space, self.config.occupancy_tolerance, self.workers
        found = solve_occupancy(space, controller, self.entries, entry_nodes, tolerance, workers)
        self.cost += found.sweeps * controller.step_cost(space)
        return found.beliefs


def _substitute(space: Space, nodes: Controller, proposal: Proposal) -> Controller:
    source = np.arange(nodes.size)
    source[proposal.targets] = nodes.size + np.arange(len(proposal.targets))
    return nodes.join(space, proposal.nodes).take(space, source)

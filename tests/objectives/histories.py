"""A slow and obvious oracle: one linear program over all histories of a small problem."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

import mcbrl_ppl as mc

HORIZON, DISCOUNT, FINAL = 3, 0.7, [4.0, -1.0]


class Small(NamedTuple):
    """Worlds with two states and two actions, which begin in the first state."""

    weights: np.ndarray  # [world]
    transition: np.ndarray  # [world, state, action, next state]
    sensor: np.ndarray | None  # [world, next state, action, observation], if states are hidden
    amounts: dict  # "reward", "fuel" and "harm", each [world, state, action]

    @staticmethod
    def random(seed, *, is_hidden=False):
        rng = np.random.default_rng(seed)
        transition, sensor = rng.dirichlet([0.7, 0.7], (2, 3, 2, 2))
        amounts = {name: rng.uniform(-1, 3, (3, 2, 2)) for name in ("reward", "fuel", "harm")}
        return Small(rng.dirichlet([3] * 3), transition, sensor if is_hidden else None, amounts)

    def compiled(self):
        worlds = {}
        for world, transition in enumerate(self.transition):
            metrics = {name: own[world] for name, own in self.amounts.items()}
            tables = {"transition": transition, "reward": metrics.pop("reward"), "metrics": metrics}
            tables |= {"discount": DISCOUNT, "horizon": HORIZON, "undiscounted": ["harm"]}
            tables["final_reward"] = FINAL
            if self.sensor is None:
                worlds[world] = mc.MDP(start=[1, 0], **tables)
            else:
                worlds[world] = mc.POMDP(start=[1, 0], observation=self.sensor[world], **tables)
        return mc.compile_worlds(worlds, weights=self.weights)

    def sequence_form(self):
        """y[h, a] is the probability that a policy takes the actions of h, and then a.

        The result is the rows of `flows @ y = (1, 0, 0, …)`, and each total as `[world, y]`.
        """
        parents, totals = [], {name: [] for name in self.amounts}

        def visit(mass, step, parent):  # mass[world, state]
            first = 2 * len(parents)
            parents.append(parent)
            for name, own in self.amounts.items():
                weight = 1 if name == "harm" else DISCOUNT**step
                is_last = name == "reward" and step + 1 == HORIZON
                paid = own + is_last * DISCOUNT * self.transition @ FINAL
                totals[name] += list(weight * np.einsum("ks,ksa->ak", mass, paid))
            for action, seen in np.ndindex(2, 2) if step + 1 < HORIZON else ():
                shown = np.eye(2)[seen] if self.sensor is None else self.sensor[:, :, action, seen]
                after = np.einsum("ks,kst->kt", mass, self.transition[:, :, action]) * shown
                visit(after, step + 1, first + action)

        visit(np.tile([1.0, 0], (3, 1)), 0, None)
        flows = np.kron(np.eye(len(parents)), [1, 1])
        flows[np.arange(1, len(parents)), parents[1:]] = -1
        return flows, {name: np.transpose(own) for name, own in totals.items()}

    def extreme(self, row, sign=1):
        """The greatest `row @ y`, or with `sign` -1 the least."""
        flows = self.sequence_form()[0]
        return -sign * linprog(-sign * row, A_eq=flows, b_eq=np.eye(len(flows))[0]).fun

    def total_range(self, name):
        row = self.weights @ self.sequence_form()[1][name]
        return self.extreme(row, -1), self.extreme(row)

    def optimum(self, level=1, of="value", at_most=None, at_least=None):
        """The best lottery's objective, z − Σ p · shortfall / α, or None if none is feasible."""
        flows, totals = self.sequence_form()
        value, size = totals["reward"], flows.shape[1]
        best = [self.extreme(row) * (of == "regret") for row in value]
        rows = [*np.column_stack([-value, -np.eye(3), np.ones(3)])]
        ends = [-own for own in best]
        for sign, limits in (1, at_most or {}), (-1, at_least or {}):
            rows += [np.pad(sign * self.weights @ totals[name], (0, 4)) for name in limits]
            ends += [sign * bound for bound in limits.values()]
        found = linprog(
            np.concatenate([np.zeros(size), self.weights / (level or 1e-6), [-1]]),
            rows, ends, np.pad(flows, ((0, 0), (0, 4))), np.eye(len(flows))[0],
            [(0, None)] * (size + 3) + [(None, None)],
        )  # fmt: skip
        return -found.fun if found.success else None

"""Random step functions, and a slow enumerator of what they mean that shares no code with ours."""

from collections import defaultdict
from itertools import product

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import mcbrl_ppl as mc

RATES = (0.2, 0.55, 0.9)  # the prior's three worlds
HORIZON, DISCOUNT = 3, 0.9
KINDS = ("bernoulli", "categorical", "poisson", "normal", "rounded", "binomial")


class Recipe:
    """x and y are the variables, and each result is a random table over them, action and luck."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.kinds = rng.choice(KINDS, rng.integers(1, 3)).tolist()
        self.sizes = rng.integers(2, 5), rng.integers(1, 3)
        self.hidden = [name for name in "xy" if rng.random() < 0.35]
        self.words = rng.random() < 0.5
        self.actions = ("go", "stay") if self.words else (0, 1)
        shape = (*self.sizes, 2, 7)
        self.next_x, self.next_y = (rng.integers(size, size=shape) for size in self.sizes)
        self.reward = rng.integers(-3, 4, shape).astype(float)
        self.seen = rng.integers(2, size=shape) if rng.random() < 0.7 else None
        self.done = rng.random(shape) < rng.choice([0, 0.2])
        self.allowed = (rng.random((self.sizes[0], 2)) < 0.7) | ("x" in self.hidden)
        self.allowed[:, 0] |= ~self.allowed[:, 1]
        self.row = rng.dirichlet(np.ones(3), self.sizes[0]) * [1, 1, rng.integers(2)]
        self.row /= self.row.sum(axis=1, keepdims=True)
        self.drawn_reward, self.drawn_move, self.random_start = rng.random(3) < 0.3

    def world(self, rate, in_jax):
        look = (
            (lambda table, at: jnp.asarray(table)[at]) if in_jax else (lambda t, at: t[at].item())
        )

        def site(kind, x):
            return {
                "bernoulli": lambda: dist.Bernoulli(rate / (1 + x)),
                "categorical": lambda: dist.Categorical(
                    jnp.asarray(self.row)[x] if in_jax else self.row[x]
                ),
                "poisson": lambda: mc.binned(dist.Poisson(rate * x), range(3)),
                "normal": lambda: mc.binned(dist.Normal(x * rate, 0.7), [0, 1, 3]),
                "rounded": lambda: mc.rounded(1.3 * x * rate, range(3)),
                "binomial": lambda: dist.Binomial(x, rate),
            }[kind]()

        def step(state, action):
            luck = sum(
                numpyro.sample(f"site {at}", site(kind, state.x))
                for at, kind in enumerate(self.kinds)
            )
            at = state.x, state.y, self.actions.index(action) if self.words else action, luck
            x = look(self.next_x, at)
            return mc.Step(
                {"x": x * (rate > 0.5) if self.drawn_move else x, "y": look(self.next_y, at)},
                look(self.reward, at) * (rate if self.drawn_reward else 1),
                None if self.seen is None else look(self.seen, at),
                look(self.done, at),
            )

        def start():
            return {"x": numpyro.sample("first", dist.Bernoulli(rate))}

        return mc.Dynamics(
            step, {"x": range(self.sizes[0]), "y": range(self.sizes[1])}, self.actions,
            discount=DISCOUNT, horizon=HORIZON, hidden=self.hidden, reward_range=(-3, 3),
            start=start if self.random_start else {"x": 1},
            available=lambda state, action: self.allowed[state.x, self.actions.index(action)],
        )  # fmt: skip

    def model(self, in_jax):
        def prior():
            which = numpyro.sample("which", dist.Categorical(np.ones(3) / 3))
            return self.world(jnp.array(RATES)[which], in_jax)

        return prior

    def probs(self, kind, x, rate):
        if kind == "bernoulli":
            return {0: 1 - rate / (1 + x), 1: rate / (1 + x)}
        if kind == "categorical":
            return dict(enumerate(self.row[x]))
        if kind == "poisson":
            none, one = stats.poisson.pmf([0, 1], rate * x)
            return {0: none, 1: one, 2: stats.poisson.sf(1, rate * x)}
        if kind == "normal":
            low, high = stats.norm.cdf([0.5, 2], x * rate, 0.7)
            return {0: low, 1: high - low, 3: 1 - high}
        if kind == "rounded":
            whole, part = divmod(min(1.3 * x * rate, 2), 1)
            return {int(whole): 1 - part, int(whole) + 1: part}
        return {count: stats.binom.pmf(count, x, rate) for count in range(x + 1)}

    def outcomes(self, state, action, rate):
        """{(next state, observation, reward, done): probability}"""
        found = defaultdict(float)
        for picks in product(*(self.probs(kind, state[0], rate).items() for kind in self.kinds)):
            if chance := np.prod([chance for _, chance in picks]):
                at = *state, self.actions.index(action), sum(value for value, _ in picks)
                x = self.next_x[at] * (rate > 0.5 or not self.drawn_move)
                reward = round(self.reward[at] * (rate if self.drawn_reward else 1), 9)
                seen = None if self.seen is None else self.seen[at]
                found[(x, self.next_y[at]), seen, reward, self.done[at]] += chance
        return found

    def starts(self):
        """{visible part: {(state, rate): probability}}"""
        beliefs = defaultdict(dict)
        for rate in RATES:
            for x, chance in enumerate([1 - rate, rate]) if self.random_start else [(1, 1)]:
                beliefs[self.visible((x, 0))][(x, 0), rate] = chance / 3
        return beliefs

    def visible(self, state):
        return tuple(v for name, v in zip("xy", state, strict=True) if name not in self.hidden)

    def after(self, belief, action):
        """The mean reward, and the belief after each (visible part, observation, done)."""
        earned, beliefs = 0.0, defaultdict(lambda: defaultdict(float))
        for (state, rate), mass in belief.items():
            for (arrival, seen, reward, done), chance in self.outcomes(state, action, rate).items():
                earned += mass * chance * reward
                beliefs[self.visible(arrival), seen, done][arrival, rate] += mass * chance
        return earned, beliefs

    def choices(self, belief):
        (state, _), *_ = belief
        return [action for at, action in enumerate(self.actions) if self.allowed[state[0], at]]

    def best_value(self, belief, steps):
        values = []
        for action in self.choices(belief) if steps else ():
            earned, beliefs = self.after(belief, action)
            future = (self.best_value(b, steps - 1) for key, b in beliefs.items() if not key[2])
            values.append(earned + DISCOUNT * sum(future))
        return max(values, default=0.0)

    def optimum(self):
        return sum(self.best_value(belief, HORIZON) for belief in self.starts().values())

"""Random step functions as source text, full of the arithmetic where JAX and Python part ways."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import mcbrl_ppl as mc

SIZE, ACTIONS = 50, (0, 1, 7)
DRAWS = (7, 49, 70)
NAMES = {
    "jnp": jnp, "np": np, "mc": mc, "dist": dist, "sample": numpyro.sample,
    "table": jnp.arange(60.0) ** 2, "weights": np.array([1, 7, 49]),
}  # fmt: skip

# Numbers are {n}, truth values {b} and constants {c}.
NUMBERS = (
    "({n} / {c})", "({n} / {c})", "({n} / {n})", "({n} * {c} + {c})", "({n} - {n})", "({n} // {c})",
    "({n} % {c})", "({c} % {n})", "({n} ** 2)", "({n} ** -1)", "round({n})", "round({n} / 40, 2)",
    "abs({n} - {c})", "({b} + {b})", "({b} * {n})", "jnp.minimum({n}, {c})", "jnp.floor({n})",
    "jnp.where({b}, {n}, {n})", "jnp.round({n} / 40, 2)", "jnp.divide({n}, {c})",
    "jnp.asarray({n})",
    "jnp.mean(jnp.array([{n}, {n}, 1.0]))", "table[x + 5 * k + a]", "table[jnp.minimum(2 * x, 70)]",
    "(weights * {n} / 49).max()", "np.round({n} / 40, 2)", "({n} if a == 7 else {n})",
    "({n} if {b} else {n})", "[3, 49, 0.7][a]", "jnp.floor_divide({n}, 0.1)",
)  # fmt: skip
TRUTHS = (
    "({n} == {c})", "({n} >= {c})", "({n} < {n})", "({n} / 49 >= 1)", "({n} / 10 == 0.7)",
    "({n} * 0.1 + 0.2 > 0.9)", "({b} & {b})", "jnp.logical_not({b})",
    "np.array_equal([x, a], [49, 7])", "(isinstance(x, int) & (x == 49))", "((x == 49) is True)",
    "(str(x) == '49')",
)  # fmt: skip
CONSTANTS = "49", "10", "7", "1", "0.1", "0.7", "0.3", "np.float32(0.7)"
# The last few of both lists cannot be traced, so that most steps should have none of them.
RARITY = {"np.array_equal": 0.1, "isinstance": 0.1, " is True": 0.1, "str(": 0.1, " if {b}": 0.1}


def expression(rng, kind, depth, leaves):
    if kind == "c":
        return rng.choice(CONSTANTS)
    if kind == "n" and depth <= 0:
        return rng.choice(leaves)
    forms = NUMBERS if kind == "n" else TRUTHS[:6] if depth <= 0 else TRUTHS
    shares = np.array([min([1, *(p for word, p in RARITY.items() if word in f)]) for f in forms])
    text, *rest = rng.choice(forms, p=shares / shares.sum()).split("{")
    for part in rest:
        text += expression(rng, part[0], depth - rng.integers(1, 3), leaves) + part[2:]
    return text


def source_of(seed, uses_draw=False):
    rng, leaves = np.random.default_rng(seed), ["x", "x", "a", "k", *["d"] * 3 * uses_draw]
    before = [leaf for leaf in leaves if leaf != "k"]
    coin = expression(rng, "b", 1, before).replace("5 * k", "5")
    return f"""
def step(state, a):
    x = state.x
    k = sample("k", dist.Bernoulli(0.25 + 0.5 * {coin}))
    after = (x + 1 + {expression(rng, "b", 2, leaves)}) % {SIZE}
    return mc.Step({{"x": after}}, {expression(rng, "n", 3, leaves)})
"""


def world_of(source, draw=None):
    names = NAMES | {"d": draw}
    exec(source, names)
    return mc.Dynamics(names["step"], {"x": range(SIZE)}, ACTIONS, discount=0.5)

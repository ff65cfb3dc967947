"""The size of the certificate: medians over seeds 0 to 4, and the slowest `certify`.

python benchmarks/certificates.py [defaults | effort | intersection] [PRIOR …]
"""

import sys
import time

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import mcbrl_models
import mcbrl_ppl as mc


def bandit():
    p = numpyro.sample("p", dist.Beta(1, 1))
    rows = jnp.array([[0.4, 0.6], [1 - p, p]])
    return mc.MDP(jnp.stack([rows, rows]), reward=[[[0, 1]]], discount=0.9)


def measure(name, mode, seed):
    model, started = bandit if name == "bandit" else getattr(mcbrl_models, name), time.monotonic()
    if mode == "effort":
        problem, seconds = mc.compile_prior(model, 512, seed=seed, sampling="balanced"), 20
    else:
        count = {"tiger": 100, "intersection": 300}.get(name, 1000)
        problem, seconds = mc.compile_prior(model, count, seed=seed), 240 if count == 300 else None
    solution = mc.solve(problem, time_limit=seconds, seed=seed)
    graph = mc.policy_graph(solution, max_nodes=4 if name == "bandit" else None, seed=seed)
    solved = time.monotonic()
    own = mc.certify(graph, solution, seed=seed, effort=6 if mode == "effort" else 1)
    seconds = time.monotonic() - solved, time.monotonic() - started
    theorem = np.nan if mode == "effort" else mc.PacBound.of(graph, solution).regret
    return own.fresh_value, theorem, own.regret, own.estimate, *seconds


mode, *names = sys.argv[1:] or ["defaults"]
usual = {
    "defaults": ["bandit", "chain", "ipd", "tiger", "trial", "ricker", "perishable"],
    "effort": ["chain", "ipd", "tiger", "trial"],
    "intersection": ["intersection"],
}
print("| Prior | Value | Theorem 1 | Certificate | Estimate | `certify` | In all |")
print("|---" * 7 + "|")
for name in names or usual[mode]:
    rows = [measure(name, mode, seed) for seed in range(1 if mode == "intersection" else 5)]
    value, theorem, regret, estimate = np.median(rows, axis=0)[:4]
    certifying, total = np.max(rows, axis=0)[4:]
    print(
        f"| {name} | {value:,.2f} | {theorem:,.0f} | {regret:.3g} | {estimate:.2g} | "
        f"{certifying:.1f} s | {total:.0f} s |",
        flush=True,
    )

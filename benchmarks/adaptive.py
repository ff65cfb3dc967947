"""The adaptive agent on the full Chain, which K fixed samples cannot cover, and on other priors."""

import argparse
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import mcbrl_models
import mcbrl_ppl as mc

TRUTH = mcbrl_models.chain_world()


def sparse_chain() -> mc.MDP:
    """Rows are softmaxes of normal numbers, whose unknown scale is large if rows are sparse."""
    scale = numpyro.sample("scale", dist.LogNormal(0.7, 0.5))
    weights = jnp.exp(
        scale * numpyro.sample("logits", dist.Normal(np.zeros((5, 2, 5))).to_event(3))
    )
    return TRUTH.replace(transition=weights / weights.sum(axis=2, keepdims=True))


def with_and_without_optimism(prior: object) -> dict:
    return {
        "adaptive": mc.AdaptiveAgent(prior),
        "adaptive, optimism 0": mc.AdaptiveAgent(prior, optimism=0),
    }


def drawn(prior: object, count: int) -> mc.MOMDP:
    return mc.compile_prior(prior, 1).fresh(count)


def cases() -> dict:
    """Agents, worlds, steps, and the runs in each world for each of the ten repeats."""
    baselines = {
        "Exploit": mcbrl_models.Exploit(TRUTH, counts=1),
        "posterior sampling": mcbrl_models.PosteriorSampling(TRUTH, counts=1),
        "world known": mc.KnownWorldAgent(),
    }
    chain_full = mcbrl_models.chain_full
    uniform = {"adaptive": mc.AdaptiveAgent(chain_full)} | baselines
    cautious = {"adaptive, optimism 0": mc.AdaptiveAgent(chain_full, optimism=0)} | baselines
    hierarchical = {"adaptive, hierarchical": mc.AdaptiveAgent(sparse_chain)} | baselines
    ipd, tiger = mcbrl_models.ipd, mcbrl_models.tiger
    return {
        "uniform": (uniform, TRUTH, 1000, 10),
        "no-optimism": (cautious, TRUTH, 1000, 5),
        "hierarchical": (hierarchical, TRUTH, 1000, 3),
        "drawn": (uniform, drawn(chain_full, 50), 1000, 1),
        "ipd": (with_and_without_optimism(ipd), drawn(ipd, 50), 300, 1),
        "tiger": (with_and_without_optimism(tiger), drawn(tiger, 30), 300, 1),
    }


if __name__ == "__main__":
    known = cases()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=known, default=list(known))
    parser.add_argument("--out", type=Path, default=Path("results/adaptive"))
    options = parser.parse_args()
    for title in options.only:
        agents, worlds, steps, runs = known[title]
        print(f"\n{title}")
        # Each agent alone first, to time it. The last call then finds all the runs on disk.
        for names in [*([name] for name in agents), list(agents)]:
            started = time.perf_counter()
            result = mc.compare(
                {name: agents[name] for name in names},
                worlds, steps=steps, runs=runs, repeats=10, folder=options.out / title,
            )  # fmt: skip
            count = sum(repeat.totals.size for repeat in result.runs[names[0]])
            seconds = time.perf_counter() - started
            print(result if len(names) > 1 else f"{names[0]}: {count} runs in {seconds:.0f} s")

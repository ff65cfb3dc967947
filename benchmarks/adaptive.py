"""The adaptive agent on the full Chain, where K fixed samples cannot cover the prior."""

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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--runs", type=int, nargs=3, default=[100, 30, 30], help="for each table, in tens"
    )
    parser.add_argument("--out", type=Path, default=Path("results/adaptive"))
    options = parser.parse_args()
    baselines = {
        "Exploit": mcbrl_models.Exploit(TRUTH, counts=1),
        "posterior sampling": mcbrl_models.PosteriorSampling(TRUTH, counts=1),
        "world known": mc.KnownWorldAgent(),
    }
    uniform = {"adaptive": mc.AdaptiveAgent(mcbrl_models.chain_full)}
    drawn = mc.compile_prior(mcbrl_models.chain_full, 1).fresh(max(options.runs[2], 2))
    cases = [
        ("The true world, uniform prior", uniform, TRUTH),
        (
            "The true world, hierarchical prior",
            {"adaptive, hierarchical": mc.AdaptiveAgent(sparse_chain)},
            TRUTH,
        ),
        ("Worlds drawn from the uniform prior", uniform, drawn),
    ]
    for (title, agent, worlds), count in zip(cases, options.runs, strict=True):
        if count:
            started = time.perf_counter()
            runs = count // 10 if worlds is TRUTH else 1  # a repeat compiles its inference once
            result = mc.compare(
                agent | baselines, worlds, steps=1000, runs=runs, repeats=10, folder=options.out
            )
            print(
                f"\n{title}: {count} runs in {time.perf_counter() - started:.0f} s\n{result}",
                flush=True,
            )

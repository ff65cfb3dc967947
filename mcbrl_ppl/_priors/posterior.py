"""Sampling the posterior of a model that has data."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import diagnostics, infer
from numpyro import distributions as dist

from mcbrl_ppl._priors.running import model_settings, run_model
from mcbrl_ppl._priors.sampling import Draws, Prior, join_draws, stream_key
from mcbrl_ppl._problem import MOMDP, Purpose
from mcbrl_ppl._support.errors import MCBRLError, warn
from mcbrl_ppl._support.progress import progress_bar

_CHAINS = 4
_WARMUP = 500
_SHORTEST_CHAIN = 500
_THINNING = 2  # at least
_PROPOSALS_PER_DRAW = 10
_FILLER = "_mcbrl_filler"


class Chain(NamedTuple):
    draws: Draws
    divergences: int


class Sampler:
    """Posterior draws of `model(data)`, compiled once for each shape of data.

    NUTS, inside Gibbs sampling if there are discrete sites. A model that JAX cannot trace, or
    that has a discrete site with no finite support, gets importance resampling instead.
    """

    def __init__(self, model: Callable[[Any], Any], data: Any, key: Any) -> None:
        self._model = model
        try:
            latent: dict[str, Any] = {}
            jax.eval_shape(lambda: latent.update(_kinds(partial(model, data), key)))
            self.uses_mcmc = "unbounded" not in latent.values()
        except Exception:  # Tracing fails in many ways. A true fault shows again when resampling.
            self.uses_mcmc = False
        self._kinds = set(latent.values())
        self._compiled = jax.jit(self._run_chain, static_argnums=(2, 3))

    def chain(self, key: Any, data: Any, warmup: int, length: int) -> Chain:
        draws, diverging, energy = self._compiled(key, data, warmup, length)
        if not np.isfinite(energy[-1]):
            raise _impossible()
        draws.pop(_FILLER, None)
        return Chain(jax.tree.map(np.asarray, draws), int(diverging.sum()))

    def resample(self, key: Any, data: Any, count: int) -> tuple[Draws, float]:
        """Draws, and the effective number of the proposals that they were chosen from."""
        proposals, log_weights = [], []
        for number in range(max(_PROPOSALS_PER_DRAW * count, 2000)):
            run = run_model(partial(self._model, data), jax.random.fold_in(key, number), {})
            proposals.append((1, {name: np.asarray(run.sites[name])[None] for name in run.latent}))
            log_weights.append(sum(map(_log_likelihood, run.observed.values())))
        logs = np.nan_to_num(np.array(log_weights, float), nan=-np.inf, neginf=-np.inf)
        if logs.max() == -np.inf:
            raise _impossible()
        weights = np.exp(logs - logs.max())
        weights /= weights.sum()
        chosen = np.random.default_rng(np.asarray(key)).choice(len(weights), count, p=weights)
        return join_draws([proposals[index] for index in chosen]), float(1 / (weights @ weights))

    def _run_chain(self, key: Any, data: Any, warmup: int, length: int) -> Any:
        def model(data: Any) -> None:
            self._model(data)
            if "continuous" not in self._kinds:  # NUTS needs something to move
                numpyro.sample(_FILLER, dist.Normal())

        kernel, prefix = infer.NUTS(model), ""
        if "discrete" in self._kinds:
            kernel, prefix = infer.DiscreteHMCGibbs(kernel), "hmc_state."
        mcmc = infer.MCMC(kernel, num_warmup=warmup, num_samples=length, progress_bar=False)
        fields = (prefix + "diverging", prefix + "potential_energy")
        mcmc.run(key, data, extra_fields=fields)
        return mcmc.get_samples(), *(mcmc.get_extra_fields()[field] for field in fields)


class Posterior:
    """A source of worlds for a model with `obs=` or `factor` sites."""

    def __init__(self, prior: Prior) -> None:
        self._prior = prior
        with model_settings():
            self._sampler = Sampler(lambda _: prior.model(), None, stream_key(prior.seed, "plan"))

    @property
    def is_vectorised(self) -> bool:
        return self._prior.is_vectorised

    def draw(self, count: int, purpose: Purpose, *streams: int) -> MOMDP:
        with model_settings():
            key, chain_key = jax.random.split(stream_key(self._prior.seed, purpose, *streams))
            with progress_bar("Sampling the posterior", _CHAINS) as update:
                if self._sampler.uses_mcmc:
                    draws = self._by_mcmc(chain_key, count, update)
                else:
                    draws = self._by_resampling(chain_key, count)
            return self._prior.compile(count, key, draws, "posterior", self)

    def _by_mcmc(self, key: Any, count: int, update: Callable[..., None]) -> Draws:
        length = max(_SHORTEST_CHAIN, -(-_THINNING * count // _CHAINS))
        chains = []
        for chain_key in jax.random.split(key, _CHAINS):
            chains.append(self._sampler.chain(chain_key, None, _WARMUP, length))
            update(completed=len(chains))
        latent = run_model(self._prior.model, key, {}).latent
        stacked = {name: np.stack([chain.draws[name] for chain in chains]) for name in latent}
        _diagnose(stacked, sum(chain.divergences for chain in chains))
        kept = np.linspace(0, _CHAINS * length - 1, count).astype(int)
        kept = np.random.default_rng(np.asarray(key)).permutation(kept)
        return {name: np.concatenate(values)[kept] for name, values in stacked.items()}

    def _by_resampling(self, key: Any, count: int) -> Draws:
        draws, effective = self._sampler.resample(key, None, count)
        if effective < count:
            warn(
                "NUTS cannot run this model, so its posterior was found by importance resampling, "
                f"which gave only {effective:.0f} effective draws. Write the model in jax.numpy, "
                "or pass draws of your own as samples=."
            )
        return draws


def _kinds(model: Callable[[], Any], key: Any) -> dict[str, str]:
    return {
        name: "continuous"
        if not fn.support.is_discrete
        else "discrete"
        if fn.has_enumerate_support
        else "unbounded"
        for name, fn in run_model(model, key, {}).latent.items()
    }


def _log_likelihood(site: dict[str, Any]) -> float:
    scale = 1.0 if site["scale"] is None else site["scale"]
    return float(jnp.sum(scale * site["fn"].log_prob(site["value"])))


def _impossible() -> MCBRLError:
    return MCBRLError(
        "The data have probability zero, or NaN, in every world that was tried. Check the data "
        "against the model, or widen the prior."
    )


def _diagnose(chains: Draws, divergences: int) -> None:
    """`chains` holds each site as [chain, step, ...]."""
    if divergences:
        warn(
            f"NUTS diverged {divergences} times, so the draws may miss part of the posterior. "
            "Reparameterise the model, or run your own MCMC and pass it as samples=."
        )
    for name, values in chains.items():
        moving = values.reshape(*values.shape[:2], -1).astype(float)
        moving = moving[..., moving.std(axis=(0, 1)) > 0]
        if not moving.size:
            continue
        with np.errstate(invalid="ignore", divide="ignore"):
            r_hat = np.max(diagnostics.split_gelman_rubin(moving))
            effective = np.min(diagnostics.effective_sample_size(moving))
        if not (r_hat < 1.05 and effective > 100):
            warn(
                f"The chains mixed poorly at site {name!r} (R-hat {r_hat:.2f}, {effective:.0f} "
                "effective draws). Run a longer MCMC of your own and pass it as samples=."
            )

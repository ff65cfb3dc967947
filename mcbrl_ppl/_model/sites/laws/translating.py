"""From a NumPyro distribution to its law. This file lists the classes that have been checked."""

from typing import Any

import jax.numpy as jnp
from numpyro import distributions as dist
from numpyro.distributions import constraints

from mcbrl_ppl._model.sites.laws import data
from mcbrl_ppl._model.sites.laws.counts import (
    NEGATIVE_BINOMIALS,
    Count,
    GridLaw,
    Shares,
    log_odds,
    log_shares,
)
from mcbrl_ppl._model.sites.laws.families import (
    SYMMETRIC,
    AsWritten,
    Continuous,
    Family,
    declared_support,
)
from mcbrl_ppl._model.sites.laws.law import IndependentParts, Law, Point, Zero
from mcbrl_ppl._model.sites.laws.mixtures import Mixture, Nonzero
from mcbrl_ppl._model.sites.laws.transformed import transformed
from mcbrl_ppl._model.sites.laws.truncated import Truncated
from mcbrl_ppl._model.sites.on_grid import OnGrid
from mcbrl_ppl._model.sites.parameters import is_nearly_valid
from mcbrl_ppl._model.sites.structure import (
    core,
    defining_class,
    is_from_numpyro,
    name_of,
    sampling_class,
)


def _names(text: str) -> frozenset[str]:
    """A set of class names. Older versions of NumPyro lack some of the classes themselves."""
    return frozenset(text.split())


_CONTINUOUS = SYMMETRIC | _names("""
    AsymmetricLaplace AsymmetricLaplaceQuantile Beta BetaProportion Chi2 Dagum
    DoublyTruncatedPowerLaw Exponential Gamma Gompertz Gumbel HalfCauchy HalfNormal InverseGamma
    Kumaraswamy LeftTruncatedGamma Levy LogNormal LogUniform LowerTruncatedPowerLaw Pareto
    RelaxedBernoulliLogits RightTruncatedGamma TwoSidedTruncatedGamma Uniform VonMises Weibull
""")
_COUNTS = NEGATIVE_BINOMIALS | _names("""
    BernoulliLogits BernoulliProbs BetaBinomial BetaNegativeBinomial BinomialLogits BinomialProbs
    CategoricalLogits CategoricalProbs DiscreteUniform GeometricLogits GeometricProbs
    OrderedLogistic Poisson
""")
_VECTORS = _names("""
    CAR CirculantNormal Dirichlet DirichletMultinomial EulerMaruyama GaussianCopula
    GaussianCopulaBeta GaussianRandomWalk GaussianStateSpace InverseWishart InverseWishartCholesky
    LKJ LKJCholesky LowRankMultivariateNormal MatrixNormal MultivariateNormal MultivariateStudentT
    SineBivariateVonMises SineSkewed Wishart WishartCholesky ZeroSumNormal
""")
_TRUNCATED = _names(
    "LeftTruncatedDistribution RightTruncatedDistribution TwoSidedTruncatedDistribution"
)
_INFLATED = _names("ZeroInflatedLogits ZeroInflatedPoisson ZeroInflatedProbs")
_HURDLES = _names("HurdleGamma HurdleLogNormal HurdleLogits HurdlePoisson HurdleProbs")
MIXTURES = _INFLATED | _HURDLES | {"MixtureGeneral", "MixtureSameFamily"}
_OF_DATA = {
    "MaskedDistribution": data.Masked,
    "LeftCensoredDistribution": data.LeftCensored,
    "RightCensoredDistribution": data.RightCensored,
    "IntervalCensoredDistribution": data.IntervalCensored,
}
_DRAWN_AS_BASE = _names(
    "ExpandedDistribution MaskedDistribution LeftCensoredDistribution RightCensoredDistribution"
)
_NOT_ITS_DENSITY = _names("TruncatedPolyaGamma")  # whose `log_prob` does not fit its `sample`


def law_of(distribution: Any, of_data: bool = False) -> Law:
    """The law of the distribution's draws or, if `of_data`, the likelihood that it gives data.

    The two differ only where that is the purpose: for masks, censoring, factors, and a subclass
    that replaces `log_prob` but not `sample`.
    """
    own, kind = distribution, sampling_class(distribution)
    if isinstance(own, OnGrid):
        return GridLaw(own)
    if not is_from_numpyro(kind) or kind is dist.Distribution:
        return _users_own(own)
    if of_data and not is_from_numpyro(defining_class(type(own), "log_prob")):
        return AsWritten(own)
    name = kind.__name__
    if of_data and name in _OF_DATA:
        return _OF_DATA[name](law_of(own.base_dist, of_data), own)
    if name in _DRAWN_AS_BASE:
        return law_of(own.base_dist, of_data)
    if name == "Independent":
        shape = own.event_shape[: own.reinterpreted_batch_ndims]
        return IndependentParts(law_of(own.base_dist, of_data), shape)
    if name in ("TransformedDistribution", "FoldedDistribution"):
        law = law_of(own.base_dist, of_data)
        for transform in own.transforms:
            law = transformed(law, transform, len(own.shape()))
        return law
    if name == "Delta":
        return Point(own.v, own.event_dim, own.log_density if of_data else 0.0)
    if name in MIXTURES and (mixture := _mixture(own, name, of_data)):
        return mixture
    return _family(own, name, of_data)


def _family(own: Any, name: str, of_data: bool) -> Law:
    if name in _TRUNCATED and is_from_numpyro(type(own.base_dist)):
        return Truncated(own)
    if name in ("MultinomialLogits", "MultinomialProbs"):
        return Shares(own)
    for names, law in ((_CONTINUOUS, Continuous), (_COUNTS, Count), (_VECTORS, Family)):
        if name in names:
            return law(own)
    if of_data and name not in MIXTURES | _NOT_ITS_DENSITY:
        return AsWritten(own)
    return Unchecked(own)


class Unchecked(Law):
    """A distribution that can only be drawn from, since its other methods may not fit its draws."""

    has_density = True

    def __init__(self, distribution: Any) -> None:
        self.name, self.event_dim = name_of(distribution), len(distribution.event_shape)
        self._own = distribution

    def contains(self, x: Any) -> Any:
        return super().contains(x) if self.name in MIXTURES else AsWritten(self._own).contains(x)


def _users_own(own: Any) -> Law:
    """The methods that the class's author wrote beside its `sample` are taken at their word."""
    support = declared_support(own)
    if own.event_shape:
        return Family(own)
    if support is constraints.boolean or isinstance(
        support, constraints.integer_interval | constraints.integer_greater_than
    ):
        return Count(own)
    family = Family(own)
    return family if family.has_atoms else Continuous(own)


def _mixture(own: Any, name: str, of_data: bool) -> Law | None:
    if name in _INFLATED | _HURDLES:
        base = law_of(own.base_dist, of_data)
        if name in _HURDLES and own.base_dist.support.is_discrete:
            base = Nonzero(base)
        logits = own.gate_logits if name.endswith("Logits") else None
        return Mixture(
            name_of(own), lambda: jnp.stack(log_odds(own.gate, logits), -1), [Zero(), base]
        )
    choice = core(own.mixing_distribution)
    if not is_from_numpyro(family := sampling_class(choice)):
        return None

    def log_weights() -> Any:
        is_valid = is_nearly_valid(choice)[..., None]
        return jnp.where(is_valid, log_shares(choice, family.__name__), jnp.nan)

    is_stacked = name == "MixtureSameFamily"
    parts = [own.component_distribution] if is_stacked else own.component_distributions
    return Mixture(name, log_weights, [law_of(part, of_data) for part in parts], is_stacked)

"""An example of every distribution class that NumPyro exports, and of ways to combine them.

Each is a function, since its arrays must be made in float64. `can` says what must not be refused:
"b" for `binned`, "f" for a finite site, "d" for a density.
"""

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions import transforms as tf

import mcbrl_ppl as mc

EYE, PAIR, THIRDS = np.eye(2), np.array([1.5, 2.5]), np.array([0.2, 0.5, 0.3])
NORMAL = "Normal", 0.5, 2.0

# class: its arguments, where a tuple stands for another distribution
CONTINUOUS = {
    "AsymmetricLaplace": (0.5, 1.5, 0.7), "AsymmetricLaplaceQuantile": (0.5, 0.6, 0.3),
    "Beta": (2.0, 3.0), "BetaProportion": (0.4, 5.0), "Cauchy": (0.5, 2.0), "Chi2": (3.0,),
    "Dagum": (1.5, 2.0, 1.2), "DoublyTruncatedPowerLaw": (-1.5, 0.5, 6.0), "Exponential": (0.7,),
    "FoldedDistribution": (NORMAL,), "Gamma": (2.0, 1.5), "Gompertz": (0.5, 0.4),
    "Gumbel": (0.5, 2.0), "HalfCauchy": (2.0,), "HalfNormal": (2.0,),
    "HurdleGamma": (0.3, 2.0, 1.5), "HurdleLogNormal": (0.3, 0.2, 0.8), "InverseGamma": (2.0, 1.5),
    "Laplace": (0.5, 2.0), "LeftCensoredDistribution": (NORMAL, True),
    "LeftTruncatedDistribution": (("Cauchy", 0.5, 2.0), 1.0),
    "LeftTruncatedGamma": (("Gamma", 2.0, 1.5), 0.5), "Levy": (0.5, 0.8), "LogNormal": (0.2, 0.8),
    "LogUniform": (0.2, 6.0), "Logistic": (0.5, 2.0), "LowerTruncatedPowerLaw": (-2.5, 0.5),
    "Normal": (0.5, 2.0), "Pareto": (0.5, 1.5), "RelaxedBernoulliLogits": (2.0, 0.3),
    "RightCensoredDistribution": (NORMAL, True),
    "RightTruncatedDistribution": (("Laplace", 0.5, 2.0), 1.0),
    "RightTruncatedGamma": (("Gamma", 2.0, 1.5), 2.0), "SoftLaplace": (0.5, 2.0),
    "StudentT": (3.0, 0.5, 2.0), "TransformedDistribution": (NORMAL, tf.SoftplusTransform()),
    "TwoSidedTruncatedDistribution": (("Logistic", 0.5, 2.0), -1.0, 3.0),
    "TwoSidedTruncatedGamma": (("Gamma", 2.0, 1.5), 0.5, 3.0), "Uniform": (-1.0, 3.0),
    "Weibull": (2.0, 1.5),
}  # fmt: skip
COUNTS = {
    "BetaNegativeBinomial": (2.0, 4.0, 3.0), "GammaPoisson": (2.0, 0.7),
    "GeometricLogits": (-0.5,), "GeometricProbs": (0.3,), "HurdlePoisson": (0.3, 1.5),
    "NegativeBinomial2": (3.0, 2.0), "NegativeBinomialLogits": (2.0, 0.3),
    "NegativeBinomialProbs": (2.0, 0.6), "Poisson": (2.5,), "ZeroInflatedPoisson": (0.3, 2.5),
}  # fmt: skip
FINITE = {
    "BernoulliLogits": (0.4,), "BernoulliProbs": (0.3,), "BetaBinomial": (2.0, 3.0, 6),
    "BinomialLogits": (0.4, 5), "BinomialProbs": (0.4, 5), "CategoricalLogits": (THIRDS,),
    "CategoricalProbs": (THIRDS,), "Delta": (4.0,), "DiscreteUniform": (-2, 4),
    "ExpandedDistribution": (("BernoulliProbs", 0.3), (2,)),
    "HurdleLogits": (("DiscreteUniform", -2, 2), 0.4),
    "HurdleProbs": (("DiscreteUniform", 2, 4), 0.3),
    "MaskedDistribution": (("DiscreteUniform", 2, 4), False),
    "MixtureGeneral": (
        ("CategoricalLogits", PAIR), [("DiscreteUniform", 0, 1), ("DiscreteUniform", 4, 6)]
    ),
    "MixtureSameFamily": (("CategoricalProbs", PAIR / 4), ("BernoulliProbs", PAIR / 2.5)),
    "OrderedLogistic": (0.3, PAIR), "ZeroInflatedLogits": (("DiscreteUniform", 0, 3), 0.4),
    "ZeroInflatedProbs": (("DiscreteUniform", 2, 4), 0.3),
}  # fmt: skip
FINITE_VECTORS = {
    "DirichletMultinomial": (PAIR, 3), "Independent": (("BernoulliProbs", PAIR / 3), 1),
    "MultinomialLogits": (THIRDS, 2), "MultinomialProbs": (THIRDS, 2),
}  # fmt: skip
WITHOUT_CDF = {"Kumaraswamy": (2.0, 3.0), "VonMises": (0.5, 2.0)}
# Neither binned nor finite. Those of several numbers have no density check here.
REFUSED = {
    "CAR": (np.zeros(2), 0.5, 1.0, 1 - EYE), "CirculantNormal": (np.zeros(2), np.array([2, 0.5])),
    "Dirichlet": (PAIR,), "Distribution": (),
    "EulerMaruyama": (np.arange(3.0), lambda x, t: (-x / 2, 1.0), NORMAL),
    "GaussianCopula": (NORMAL, (EYE + 1) / 2), "GaussianCopulaBeta": (PAIR, PAIR, (EYE + 1) / 2),
    "GaussianRandomWalk": (1.5, 2), "GaussianStateSpace": (2, EYE / 2, EYE),
    "ImproperUniform": (constraints.positive, (), ()),
    "IntervalCensoredDistribution": (NORMAL, False, False), "InverseWishart": (5.0, EYE),
    "InverseWishartCholesky": (5.0, EYE), "LKJ": (3, 2.0), "LKJCholesky": (3, 2.0),
    "LowRankMultivariateNormal": (PAIR, np.ones((2, 1)), PAIR), "MatrixNormal": (EYE, EYE, EYE),
    "MultivariateNormal": (PAIR, EYE + 1), "MultivariateStudentT": (5.0, PAIR, EYE),
    "ProjectedNormal": (PAIR,), "SineBivariateVonMises": (0.0, 0.0, 1.0, 1.0, 0.5),
    "SineSkewed": (("Independent", ("VonMises", PAIR, PAIR), 1), PAIR / 5),
    "TruncatedPolyaGamma": (), "Unit": (0.5,), "Wishart": (5.0, EYE), "WishartCholesky": (5.0, EYE),
    "ZeroSumNormal": (1.5, (3,)),
}  # fmt: skip


def made(recipe):
    if isinstance(recipe, list):
        return [made(part) for part in recipe]
    if isinstance(recipe, tuple) and recipe and isinstance(recipe[0], str):
        return getattr(dist, recipe[0])(*map(made, recipe[1:]))
    return recipe


def mixed(*parts, weights=None):
    weights = np.arange(1, len(parts) + 1) if weights is None else np.array(weights)
    choice = dist.Categorical(weights / weights.sum())
    return dist.MixtureGeneral(choice, list(parts), support=constraints.real)


def moved(base, *transforms):
    return dist.TransformedDistribution(base, list(transforms))


class Renamed(dist.Exponential):
    def __init__(self, mean):
        super().__init__(1 / mean)


class Shifted(dist.BernoulliProbs):
    def sample(self, key, sample_shape=()):
        return super().sample(key, sample_shape) + 2


class Widened(dist.Normal):
    def sample(self, key, sample_shape=()):
        return 3 * super().sample(key, sample_shape)


class Tempered(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value) / 2


class Ramp(dist.Distribution):
    support = constraints.unit_interval

    def sample(self, key, sample_shape=()):
        return jax.random.uniform(key, sample_shape) ** 0.5

    def log_prob(self, value):
        return jax.numpy.log(2 * value)

    def cdf(self, value):
        return value**2


COMBINED = {
    "unlike intervals": ("bd", lambda: dist.MixtureGeneral(
        dist.Categorical(PAIR / 4), [dist.Uniform(0.0, 1.0), dist.Uniform(3.0, 8.0)])),
    "nested, with atoms and a density": ("bd", lambda: mixed(
        dist.Delta(-2.0), mixed(dist.DiscreteUniform(3, 4), dist.Exponential(1.0)))),
    "one family, in a batch": ("bd", lambda: dist.MixtureSameFamily(
        dist.Categorical(np.array([[0.2, 0.8], [1, 0]])), dist.Exponential(PAIR))),
    "batched bounds": ("bfd", lambda: mixed(
        dist.DiscreteUniform(np.array([0, 3]), np.array([1, 5])), dist.Delta(2.5))),
    "zeros added to a mixture": ("bfd", lambda: dist.ZeroInflatedDistribution(
        made(("MixtureGeneral", *FINITE["MixtureGeneral"])), gate=0.2)),
    "only zeros": ("bd", lambda: dist.ZeroInflatedPoisson(1.0, 2.0)),
    "far right tail": ("bd", lambda: dist.TruncatedNormal(-20.0, 1.5, low=0.0, high=30.0)),
    "far left tail": ("bd", lambda: dist.TruncatedNormal(40.0, 3.0, high=2.0)),
    "truncated soft": ("bd", lambda: dist.TruncatedDistribution(dist.SoftLaplace(0, 2), -1, 5)),
    "folded interval": ("bd", lambda: dist.FoldedDistribution(dist.Uniform(-3.0, 1.0))),
    "folded count": ("bfd", lambda: dist.FoldedDistribution(dist.DiscreteUniform(-4, 1))),
    "folded after a shift": ("bd", lambda: dist.FoldedDistribution(
        moved(dist.Exponential(1.0), tf.AffineTransform(-1.0, 2.0)))),
    "reversed count": ("bfd", lambda: moved(
        dist.DiscreteUniform(0, 9), tf.AffineTransform(0.9, -0.1))),
    "scaled Poisson": ("bd", lambda: moved(dist.Poisson(2.0), tf.AffineTransform(0, 2))),
    "scaled to nothing": ("bfd", lambda: moved(dist.Bernoulli(0.4), tf.AffineTransform(4, 0))),
    "square": ("d", lambda: moved(
        dist.Normal(3.0, 2.0), tf.PowerTransform(2.0), tf.AffineTransform(-9, 1))),
    "reciprocal": ("bd", lambda: moved(dist.Uniform(0.2, 2.0), tf.PowerTransform(-1.0))),
    "logarithm": ("bd", lambda: moved(dist.Exponential(0.5), tf.ExpTransform().inv)),
    "transformed mixture": ("bd", lambda: moved(
        mixed(dist.Uniform(-2.0, -1.0), dist.Uniform(1.0, 2.0), dist.Delta(0.0)),
        tf.ComposeTransform([tf.SigmoidTransform(), tf.AffineTransform(5.0, -6.0)]))),
    "binned again": ("bfd", lambda: mixed(
        mc.binned(dist.Normal(1, 2), [0.5, 4]), mc.rounded(1.2, [1, 3]))),
    "certain Geometric": ("bd", lambda: dist.Geometric(1.0)),
    "certain Binomial": ("bfd", lambda: dist.Binomial(4, np.array([0.0, 1.0]))),
    "certain Poisson": ("bd", lambda: dist.Poisson(0.0)),
    "certain negative binomial": ("bd", lambda: dist.NegativeBinomialProbs(2.0, 0.0)),
    "subclass with other parameters": ("bd", lambda: Renamed(2.0)),
    "subclass with another log_prob": ("bd", lambda: Tempered(0.5, 2.0)),
    "subclass with other draws": ("", lambda: Widened(0.5, 1.0)),
    "finite subclass with other draws": ("", lambda: Shifted(0.3)),
    "mixture of such a subclass": ("", lambda: mixed(dist.Bernoulli(0.5), Shifted(0.3))),
    "a user's own class": ("bd", Ramp),
}  # fmt: skip

EXAMPLES = COMBINED | {
    name: (can, lambda recipe=(name, *arguments): made(recipe))
    for can, table in [
        ("bd", CONTINUOUS | COUNTS), ("bfd", FINITE), ("f", FINITE_VECTORS), ("d", WITHOUT_CDF),
        ("", REFUSED),
    ]
    for name, arguments in table.items()
}  # fmt: skip

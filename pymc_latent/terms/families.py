"""The distribution families that are recognised, each by the exact class of its PyTensor operation."""

from enum import Enum
from typing import Any

import pymc as pm
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.multivariate import LKJCorrRV

from pymc_latent._compat import LKJCholeskyCovRV, has_derived_density
from pymc_latent.distributions import wishart
from pymc_latent.distributions.dummy_season import DummySeasonRV
from pymc_latent.distributions.improper import FlatRV, LogFlatRV
from pymc_latent.distributions.kalman_likelihood import KalmanLikelihoodRV
from pymc_latent.distributions.markov_chain import MarkovChainRV
from pymc_latent.distributions.matrix_normal import MatrixNormalRV
from pymc_latent.distributions.state_path import StatePathRV
from pymc_latent.distributions.triangular_normal import TriangularNormalRV, TriangularStudentTRV


class Family(Enum):
    """The distribution families that are recognised, each with the class of its PyTensor operation as its value.

    A subclass counts as another distribution, since it may have a different density.
    """

    NORMAL = pm.Normal.rv_type
    LOG_NORMAL = pm.LogNormal.rv_type
    HALF_NORMAL = pm.HalfNormal.rv_type
    TRUNCATED_NORMAL = pm.TruncatedNormal.rv_type
    MV_NORMAL = pm.MvNormal.rv_type
    TRIANGULAR_NORMAL = TriangularNormalRV
    MATRIX_NORMAL = MatrixNormalRV
    PYMC_MATRIX_NORMAL = pm.MatrixNormal.rv_type
    STUDENT_T = pm.StudentT.rv_type
    MV_STUDENT_T = pm.MvStudentT.rv_type
    TRIANGULAR_STUDENT_T = TriangularStudentTRV
    UNIFORM = pm.Uniform.rv_type
    FLAT = pm.Flat.rv_type
    HALF_FLAT = pm.HalfFlat.rv_type
    LOG_FLAT = LogFlatRV
    GAP = FlatRV
    GAMMA = pm.Gamma.rv_type
    INVERSE_GAMMA = pm.InverseGamma.rv_type
    EXPONENTIAL = pm.Exponential.rv_type
    WEIBULL = pm.Weibull.rv_type
    BETA = pm.Beta.rv_type
    DIRICHLET = pm.Dirichlet.rv_type
    POISSON = pm.Poisson.rv_type
    BINOMIAL = pm.Binomial.rv_type
    NEGATIVE_BINOMIAL = pm.NegativeBinomial.rv_type
    GEOMETRIC = pm.Geometric.rv_type
    MULTINOMIAL = pm.Multinomial.rv_type
    BERNOULLI = pm.Bernoulli.rv_type
    CATEGORICAL = pm.Categorical.rv_type
    CENSORED = pm.Censored.rv_type
    PARTLY_OBSERVED = PartialObservedRV
    AR = pm.AR.rv_type
    RANDOM_WALK = pm.RandomWalk.rv_type
    EULER_MARUYAMA = pm.EulerMaruyama.rv_type
    STATE_PATH = StatePathRV
    DUMMY_SEASON = DummySeasonRV
    KALMAN_LIKELIHOOD = KalmanLikelihoodRV
    WISHART = wishart.WishartRV
    INVERSE_WISHART = wishart.InverseWishartRV
    PYMC_WISHART = pm.Wishart.rv_type
    LKJ_CORRELATION = LKJCorrRV
    LKJ_CHOLESKY = LKJCholeskyCovRV
    ICAR = pm.ICAR.rv_type
    CAR = pm.CAR.rv_type
    ZERO_SUM_NORMAL = pm.ZeroSumNormal.rv_type
    LAPLACE = pm.Laplace.rv_type
    MARKOV_CHAIN = MarkovChainRV
    CUSTOM = CustomSymbolicDistRV  # one whose density PyMC derives from its graph
    OTHER = None


_BY_CLASS = {member.value: member for member in Family}
LOCATION_SCALE = (Family.NORMAL, Family.STUDENT_T, Family.LAPLACE)  # their last two parameters are location and scale
COVARIANCES = (Family.WISHART, Family.INVERSE_WISHART, Family.PYMC_WISHART)


def family(dist: Any) -> Family:
    return Family.CUSTOM if has_derived_density(dist.owner.op) else _BY_CLASS.get(type(dist.owner.op), Family.OTHER)


def family_name(dist: Any) -> str:
    """Return the name of a random variable's distribution, such as "Normal", for use in messages."""
    return type(dist.owner.op).__name__.removesuffix("RV")

"""The catalogue of distributions and transforms, as source text.

The generator fills each slot with a constant, a `pm.Data` or a function of other variables. `$real`, `$pos` and
`$unit` are scalars; `$mean`, `$scale` and `$prob` may have length n; `$cov` is a 2 by 2 covariance.
"""

from typing import NamedTuple


class Support(NamedTuple):
    """Source text for the shape of a variable, and for data that it could have."""

    shape: str | None
    data: str | None  # None: it is only used as a prior


class Law(NamedTuple):
    call: str  # without the variable's name and shape
    support: Support


REAL = Support("n", "rng.normal(size=n)")
POSITIVE = Support("n", "rng.uniform(0.6, 3, n)")
POSITIVE_OR_ZERO = Support("n", "rng.uniform(0.6, 3, n) * (np.arange(n) % 3 > 0)")
UNIT = Support("n", "rng.uniform(0.1, 0.9, n)")
CLIPPED = Support("n", "np.clip(2 * rng.normal(size=n), -1, 1)")
BINARY = Support("n", "rng.integers(2, size=n)")
FEW = Support("n", "rng.integers(3, size=n)")
COUNT = Support("n", "rng.integers(1, 5, n)")
PAIRS = Support("(n, 2)", "rng.normal(size=(n, 2))")
TRIPLE = Support("3", "rng.normal(size=3)")
CENTRED = Support("3", "rng.normal() * np.array([1, -0.25, -0.75])")
SIMPLEX = Support("3", "rng.dirichlet([3, 3, 3])")
TALLIES = Support("(n, 3)", "rng.multinomial(5, [0.3, 0.3, 0.4], n)")
COVARIANCE = Support(None, "np.cov(rng.normal(size=(2, 6)))")
LATENT = Support("n", None)
LATENT_TRIPLE = Support("3", None)
LATENT_PAIRS = Support("(n, 2)", None)
OWN_SHAPE = Support(None, None)

_CALLS = {
    REAL: [
        "pm.Normal($mean, $scale)",
        "pm.Normal(pt.switch(x > c, b * pt.sqrt(x - c), 0), tau=$scale)",
        "pm.StudentT(nu=2 + $pos, mu=$mean, sigma=$scale)",
        "pm.StudentT(nu=4, mu=$mean, lam=$scale)",
        "pm.AsymmetricLaplace(kappa=$pos, mu=$mean, b=$scale)",
        "pm.Cauchy($mean, $scale)",
        "pm.ExGaussian(mu=$mean, sigma=$scale, nu=$pos)",
        "pm.Gumbel($mean, $scale)",
        "pm.Laplace($mean, $scale)",
        "pm.Logistic($mean, $scale)",
        "pm.Moyal($mean, $scale)",
        "pm.SkewNormal(alpha=$real, mu=$mean, sigma=$scale)",
        "pm.SkewStudentT(a=1 + $pos, b=2, mu=$mean, sigma=$scale)",
        "pm.NormalMixture(w=[0.3, 0.7], mu=pt.stack([$real, $real]), sigma=$pos)",
        "pm.Mixture(weights($unit), [pm.Normal.dist($real, $pos), pm.Laplace.dist($real, 1)])",
        "pm.CustomDist($mean, logp=lambda value, mu: -pt.abs(value - mu - x))",
        "pm.CustomDist($mean, $pos, dist=lambda mu, sd, size: mu + pm.Normal.dist(0, sd, size=size))",
        "pm.CustomDist($real, logp=lambda value, mu: -((value - mu) ** 2), class_name='NormalWishart')",
        "pm.AR(rho=pt.stack([$unit]), sigma=$pos, init_dist=pm.Normal.dist(0, 2))",
        "pm.AR(rho=pt.stack([$real, 0.5, -0.2]), tau=$pos, constant=True, init_dist=pm.Normal.dist($real))",
        "pm.AR(rho=[0.6], sigma=$pos, init_dist=pm.StudentT.dist(nu=4))",
        "pm.GaussianRandomWalk(mu=$real, sigma=$pos, init_dist=pm.Normal.dist(0, 3))",
        "pm.RandomWalk(init_dist=pm.Normal.dist(), innovation_dist=pm.StudentT.dist(nu=4, sigma=$pos))",
        "pm.RandomWalk(init_dist=pm.Flat.dist(), innovation_dist=pm.Laplace.dist($real, $pos))",
        "pm.GARCH11(omega=$pos, alpha_1=$unit / 2, beta_1=0.3, initial_vol=1.1)",
        "pm.EulerMaruyama(0.1, lambda level, a: (-a * level, 0.7), ($pos,), init_dist=pm.Normal.dist())",
        "pml.StatePath($unit, $pos, c=$real, init='stationary')",
        "pml.StatePath(1.0, $pos)",
    ],
    POSITIVE: [
        "pm.ChiSquared(1 + $pos)",
        "pm.Exponential($scale)",
        "pm.Gamma(1 + $pos, $scale)",
        "pm.Gamma(mu=$scale, sigma=$pos)",
        "pm.HalfCauchy($scale)",
        "pm.HalfNormal($scale)",
        "pm.HalfStudentT(nu=2 + $pos, sigma=$scale)",
        "pm.InverseGamma(2 + $pos, $scale)",
        "pm.LogNormal($mean, $scale)",
        "pm.Pareto(1 + $pos, $unit / 2)",
        "pm.Rice(nu=$pos, sigma=$scale)",
        "pm.Wald(mu=$scale, lam=$pos)",
        "pm.Weibull(1 + $pos, $scale)",
        "pm.TruncatedNormal($mean, $scale, lower=0)",
        "pm.Truncated(pm.Gamma.dist(2, $pos), lower=0.2, upper=6)",
        "pm.Truncated(pm.Exponential.dist($pos), lower=$unit / 2)",
        "pm.Censored(pm.Weibull.dist(1.5, $scale), lower=None, upper=4)",
    ],
    POSITIVE_OR_ZERO: [
        "pm.HurdleGamma($unit, alpha=1 + $pos, beta=$pos)",
        "pm.HurdleLogNormal($unit, mu=$real, sigma=$pos)",
        "pm.Censored(pm.Normal.dist($mean, $scale), lower=0, upper=None)",
    ],
    UNIT: [
        "pm.Beta($scale, $pos)",
        "pm.Beta(mu=$prob, nu=2 + $pos)",
        "pm.Kumaraswamy($scale, $pos)",
        "pm.LogitNormal($mean, $scale)",
        "pm.Triangular(lower=0, upper=1, c=$unit)",
        "pm.Uniform(-$pos, 1 + $pos)",
        "pm.VonMises($real, $scale)",
        "pm.Interpolated(np.linspace(0, 1, 5), np.array([0.2, 1, 2, 1, 0.4]))",
        "pm.TruncatedNormal($mean, $scale, lower=-$pos, upper=2)",
        "pm.Truncated(pm.Logistic.dist($real, $pos), lower=0, upper=1)",
    ],
    CLIPPED: [
        "pm.Censored(pm.Normal.dist($mean, $scale), lower=-1, upper=1)",
        "pm.Censored(pm.Logistic.dist($mean, $scale), lower=-1, upper=1)",
    ],
    BINARY: [
        "pm.Bernoulli($prob)",
        "pm.Bernoulli(logit_p=$mean)",
        "pm.Bernoulli(pm.math.invprobit($mean))",
        "pm.Bernoulli((1 + pt.erf($mean / np.sqrt(2))) / 2)",
    ],
    FEW: [
        "pm.Categorical([0.2, 0.5, 0.3])",
        "pm.Categorical(logit_p=pt.stack([$real, 0, $real]))",
        "pm.OrderedLogistic($mean, np.array([-1.0, 1.0]), compute_p=False)",
        "pm.OrderedProbit($mean, np.array([-1.0, 1.0]), sigma=$pos, compute_p=False)",
        "pm.ZeroInflatedBinomial($unit, 4, $prob)",
        "pm.ZeroInflatedNegativeBinomial($unit, mu=$scale, alpha=$pos)",
        "pm.ZeroInflatedPoisson($unit, $scale)",
        "pm.HurdlePoisson($unit, $pos)",
        "pm.HurdleNegativeBinomial($unit, mu=$pos, alpha=2)",
    ],
    COUNT: [
        "pm.Binomial(6, $prob)",
        "pm.Binomial(6, logit_p=$mean)",
        "pm.BetaBinomial(alpha=$scale, beta=$pos, n=6)",
        "pm.DiscreteUniform(0, 6)",
        "pm.DiscreteWeibull($prob, $pos)",
        "pm.Geometric($prob)",
        "pm.HyperGeometric(N=20, k=8, n=6)",
        "pm.NegativeBinomial(mu=pt.exp($mean), alpha=$pos)",
        "pm.NegativeBinomial(p=$prob, n=3)",
        "pm.Poisson(pt.exp($mean))",
        "pm.Truncated(pm.Poisson.dist($pos), lower=1, upper=9)",
    ],
    PAIRS: [
        "pm.MvNormal(pt.stack([$real, $real]), cov=$cov)",
        "pm.MvNormal(pt.stack([$real, 0]), tau=$cov)",
        "pm.MvNormal(np.zeros(2), chol=pt.linalg.cholesky($cov))",
        "pm.MvStudentT(3 + $pos, mu=pt.stack([$real, 0]), scale=$cov)",
        "pm.MatrixNormal($real * pt.ones((n, 2)), rowcov=pt.eye(n) + 0.2, colcov=$cov)",
        "pm.MvGaussianRandomWalk(mu=pt.stack([$real, 0]), cov=$cov, init_dist=pm.MvNormal.dist(0, np.eye(2)))",
        "pm.MvStudentTRandomWalk(nu=4, mu=np.zeros(2), scale=$cov, init_dist=pm.MvNormal.dist(0, np.eye(2)))",
        "pml.StatePath($unit * np.array([[0.9, 0.1], [0, 0.5]]), $cov, init='stationary')",
    ],
    TRIPLE: [
        "pm.CAR($real * np.ones(3), NEIGHBOURS, $unit, $pos)",
        "pm.CAR(np.zeros(3), scipy.sparse.csr_matrix(NEIGHBOURS), $unit, $pos)",
        "pm.ICAR(NEIGHBOURS, sigma=$pos)",
    ],
    CENTRED: ["pm.ZeroSumNormal(sigma=$pos)"],
    SIMPLEX: ["pm.Dirichlet(pt.stack([$pos, 2, $pos]))", "pm.StickBreakingWeights($pos, 2)"],
    TALLIES: [
        "pm.Multinomial(5, pm.math.softmax(pt.stack([$real, 0, $real])))",
        "pm.DirichletMultinomial(5, pt.stack([$pos, 2, $pos]))",
        "pm.OrderedMultinomial($real, np.array([-1.0, 1.0]), 5, compute_p=False)",
    ],
    COVARIANCE: ["pml.Wishart(3 + $pos, $cov)", "pml.InverseWishart(4, $cov)"],
    Support("4", "rng.normal(size=4)"): ["pm.KroneckerNormal($real * np.ones(4), covs=[$cov, np.eye(2)], sigma=$pos)"],
    Support("n", "np.full(n, 2)"): ["pm.DiracDelta(2)"],
    LATENT: ["pm.Flat()", "pm.HalfFlat()", "pml.LogFlat()"],
    LATENT_PAIRS: ["pml.StatePath(np.array([[1.0, 1], [0, 1]]), $pos, R=np.array([0.0, 1]), P=np.eye(2))"],
    OWN_SHAPE: [
        "pm.LKJCorr(n=3, eta=2)",
        "pm.LKJCholeskyCov(n=2, eta=2, sd_dist=pm.Exponential.dist($pos, shape=2), compute_corr=False)",
    ],
}

_TRANSFORMED = {
    LATENT: [
        "pm.Normal($mean, $scale, transform=transforms.log, initval=pt.ones(n))",
        "pm.Normal($mean, $scale, transform=transforms.logodds, initval=pt.ones(n) / 2)",
        "pm.Normal($mean, $scale, transform=transforms.Interval(1.0, None), initval=2 * pt.ones(n))",
        "pm.Normal($mean, $scale, transform=transforms.Interval(bounds_fn=lambda *_: (x - 9, x + 9)))",
        "pm.Normal($mean, 1, transform=transforms.Interval(bounds_fn=lambda *inputs: (None, inputs[-2] + 2)))",
        "pm.Normal($real, $pos, transform=transforms.circular)",
        "pm.Gamma(2, $pos, default_transform=transforms.log_exp_m1)",
        "pm.InverseGamma(3, $pos, default_transform=None)",
        "pm.InverseGamma(3, 2, default_transform=transforms.Interval(0.2, 5.0))",
    ],
    LATENT_TRIPLE: [
        "pm.Normal($real, $pos, transform=transforms.ordered, initval=np.arange(3.0))",
        "pm.Normal($real, $pos, transform=transforms.simplex, initval=np.ones(3) / 3)",
        "pm.Normal($real, $pos, transform=transforms.sum_to_1, initval=np.ones(3) / 3)",
        "pm.Normal($real, $pos, transform=transforms.ZeroSumTransform([-1]), initval=np.zeros(3))",
        "pm.Normal($real, $pos, transform=transforms.CholeskyCovPacked(2), initval=np.ones(3))",
        "pm.Gamma(2, $pos, default_transform=transforms.Chain([transforms.log, transforms.ordered]),"
        " initval=np.arange(1.0, 4))",
    ],
}

LAWS = [Law(call, support) for table in (_CALLS, _TRANSFORMED) for support, calls in table.items() for call in calls]

# Models that take more than one call, or whose distribution has only one role.
PROGRAMS = [
    "pml.KalmanLikelihood('k', $unit, $pos, 1.0, $pos, A=$real, init='stationary', observed=$series)",
    "pml.KalmanLikelihood('k', np.array([[1.0, 1], [0, 1]]), $cov, np.array([1.0, 0]), v, observed=$series)",
    "S = pml.InverseWishart('S', 4, np.eye(2))\npm.MvNormal('k', pt.stack([b, $real]), cov=S, observed=$pairs)",
    "S = pml.Wishart('S', 4, np.eye(2))\npm.MvNormal('k', pt.stack([b, $real]), tau=S, observed=$pairs)",
    "pm.MatrixNormal('k', b * np.ones((2, 2)), rowcov=$cov, colcov=$cov)",
    "S = pm.Wishart('S', 4, np.eye(2)) if PYMC6 else pm.WishartBartlett('S', np.eye(2), 4)\n"
    "pm.MvNormal('k', pt.stack([b, 0]), tau=S + np.eye(2), observed=$pairs)",
    "h = pm.AR('h', [0.8], sigma=$pos, init_dist=pm.Normal.dist(), shape=n)\n"
    "pm.Normal('k', 0, pt.exp(h / 2), observed=$series)",
    "j = pm.Categorical('j', [0.2, 0.5, 0.3], shape=n)\n"
    "pm.Normal('k', pt.stack([b, 1, -b])[j], pt.constant([1, 0.3, 2])[j], observed=$series)",
    "j = pml.MarkovChain('j', pt.stack([weights($unit), weights($unit)]), 'stationary', shape=n)\n"
    "pm.Normal('k', pt.stack([b, $real])[j], pt.stack([1, $pos])[j], observed=$series)",
    "j = pml.MarkovChain('j', pm.Dirichlet('P', np.ones((3, 3))), shape=n)\n"
    "pm.Logistic('k', b * j[1:] - $real * j[:-1], $pos, observed=$series[1:])",
    "j = pm.Bernoulli('j', $unit, shape=2)\n"
    "pm.Normal('k', pt.stack([x, x**2], 1) @ (j * pm.Normal('g', $real, $pos, shape=2)), $scale, observed=$series)",
    "h = pm.GaussianRandomWalk('h', sigma=$pos, init_dist=pm.Normal.dist(), shape=n)\n"
    "pm.NegativeBinomial('k', mu=$pos * pt.exp(h), alpha=$pos, observed=$counts)",
    "pm.Normal('k', $pos * pm.Normal('h', shape=n).cumsum(), $scale, observed=$series)",
    "h = pm.Normal('h', b * x, pt.sqrt(v), initval=pt.ones(n))\npm.Potential('k', pt.switch(h > 0, 0, -np.inf))",
    "pm.Normal('k', b, 1, observed=$series)\n"
    "pm.Normal('k_unobserved', b, 1, shape=2, transform=transforms.Interval(1.0, None), initval=np.full(2, 2.0))",
    "shocks = pm.GARCH11.dist($pos, $unit / 2, 0.3, 1.1, shape=n)\npm.Potential('k', pm.logp(shocks, x - b))",
    "model.add_coord('i', range(3))\n"
    "pmd.Normal('k', pmd.Normal('m'), pmd.HalfNormal('s'), observed=pmd.as_xtensor(np.arange(3.0), dims=('i',)))",
    "model.add_coord('i', range(3))\nh = pmd.Normal('h', 0, 2, dims=('i',))\n"
    "pmd.Deterministic('sum', pmd.math.exp(h).sum('i'))\npm.Normal('k', h.values + b, 1, observed=np.arange(3.0))",
]

# Places for a `pm.Data`. Each leaves the posterior proper, so that it can be fitted.
DATA_USES = [
    "pm.Poisson('counts', pt.exp(pm.Normal('g') * y / 4), observed=$counts)",
    "pm.Normal('second', pm.Normal('g') * y, 1, observed=$series)",
    "pm.Potential('tilt', -pt.abs(pm.Normal('g') - y.mean()))",
    "pm.Deterministic('residual', y - b * x)",
    "low = $bound\n"
    "g = pm.Normal('g', b + low, initval=4, transform=transforms.Interval(bounds_fn=lambda *_: (low, None)))",
    "pm.TruncatedNormal('g', b, 1, lower=$bound)",
    "shift = $bound\npm.CustomDist('custom', b, logp=lambda u, mu: -((u - mu - shift) ** 2), observed=$series)",
    "pm.Normal('grouped', pm.Normal('g', shape=3)[$groups], 1, observed=$series)",
    "pm.Censored('tobit', pm.Normal.dist(b, 1), lower=-9 - $bound, upper=None, observed=$series)",
    "g = pm.GaussianRandomWalk('g', sigma=$bound, init_dist=pm.Normal.dist(), shape=n)\n"
    "pm.StudentT('noisy', nu=4, mu=g, sigma=1, observed=$series)",
    "pm.Bernoulli('probit', pm.math.invprobit(b * x), observed=$flags)",
]

# PyMC 5 cannot build a log-density with data that only a transform refers to, so this is only refilled and fitted.
DATA_IN_A_BOUND_ALONE = (
    "low = $bound\ng = pm.Normal('g', b, 3, initval=4, transform=transforms.Interval(bounds_fn=lambda *_: (low, None)))"
)

EXCLUDED = {
    "Continuous": "a base class",
    "Discrete": "a base class",
    "Distribution": "a base class",
    "SymbolicRandomVariable": "a base class",
    "Transform": "a base class",
    "Lognormal": "another name for LogNormal",
    "DensityDist": "another name for CustomDist",
    "PolyaGamma": "its density needs the optional package polyagamma",
    "Simulator": "its log-density is random, so there is no value to agree on",
    "CholeskyCorrTransform": "reached as the default transform of LKJCorr",
    "CholeskyCovTransform": "reached as the default transform of Wishart",
}

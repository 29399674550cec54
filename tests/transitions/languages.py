"""Two readings of one model function: `Declared` builds it in PyMC, and `Simulated` samples it in NumPy and SciPy.

In a simulation every value has a last axis for the draws, so indexing and broadcasting read as they do in PyMC.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from scipy import special, stats

import pymc_latent as pml


class _AsymmetricLaplace:
    def __init__(self, mu, b, kappa):
        frozen = stats.laplace_asymmetric(kappa, mu, 1 / b)
        self.rvs, self.logpdf = frozen.rvs, frozen.logpdf


class _CensoredNormal:
    def __init__(self, mu, sigma, lower):
        self._normal, self._lower = stats.norm(mu, sigma), lower

    def rvs(self, size, random_state):
        return np.maximum(self._normal.rvs(size, random_state), self._lower)

    def logpdf(self, y):
        return np.where(y == self._lower, self._normal.logcdf(y), self._normal.logpdf(y))


class _NormalMixture:
    WEIGHTS, OFFSETS, SCALES = np.array([0.3, 0.7]), np.array([-1.0, 0.4]), np.array([1.6, 0.7])

    def __init__(self, mu, sigma):
        self._parts = [stats.norm(mu + m, sigma * s) for m, s in zip(self.OFFSETS, self.SCALES, strict=True)]

    def rvs(self, size, random_state):
        first, second = (part.rvs(size, random_state) for part in self._parts)
        return np.where(random_state.random(size) < self.WEIGHTS[0], first, second)

    def logpdf(self, y):
        return np.logaddexp(*(np.log(w) + part.logpdf(y) for w, part in zip(self.WEIGHTS, self._parts, strict=True)))

    @classmethod
    def declare(cls, name, mu, sigma, **keywords):
        mu, sigma = pt.shape_padright(mu) + cls.OFFSETS, pt.shape_padright(sigma) * cls.SCALES
        return pm.NormalMixture(name, cls.WEIGHTS, mu, sigma, **keywords)


class _TruncatedNormal:
    def __init__(self, mu, sigma, lower):
        self._mu, self._sigma, self._above = mu, sigma, special.ndtr((mu - lower) / sigma)

    def rvs(self, size, random_state):
        return self._mu - self._sigma * special.ndtri(random_state.random(size) * self._above)


class _OrderedLogistic:
    def __init__(self, eta, cutpoints):
        self._eta, self._cutpoints = eta, cutpoints

    def rvs(self, size, random_state):
        return (self._eta + random_state.logistic(size=size) > self._cutpoints[:, None]).sum(axis=0)

    def logpdf(self, y):
        far = np.full_like(self._cutpoints[:1], np.inf)
        edges, y = np.concatenate([-far, self._cutpoints, far]), y[:, 0].astype(int)
        return np.log(special.expit(edges[y + 1] - self._eta) - special.expit(edges[y] - self._eta))


class _Categorical:
    def __init__(self, p):
        self._p = p

    def rvs(self, size, random_state):
        return (random_state.random(size)[:, None] > np.cumsum(self._p, axis=0)[:-1]).sum(axis=1)

    def logpdf(self, y):
        return np.log(self._p[y[:, 0].astype(int)])


def _censored(name, mu, sigma, lower, **keywords):
    return pm.Censored(name, pm.Normal.dist(mu, sigma), lower, None, **keywords)


def _ordered_logistic(name, **keywords):
    return pm.OrderedLogistic(name, compute_p=False, **keywords)


# PyMC's constructor and SciPy's, which take the same keywords.
FAMILIES = {
    "normal": (pm.Normal, lambda mu, sigma: stats.norm(mu, sigma)),
    "half_normal": (pm.HalfNormal, lambda sigma: stats.halfnorm(0, sigma)),
    "truncated_normal": (pm.TruncatedNormal, _TruncatedNormal),
    "log_normal": (pm.LogNormal, lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu))),
    "student": (pm.StudentT, lambda nu, mu, sigma: stats.t(nu, mu, sigma)),
    "laplace": (pm.Laplace, lambda mu, b: stats.laplace(mu, b)),
    "asymmetric_laplace": (pm.AsymmetricLaplace, _AsymmetricLaplace),
    "mixture": (_NormalMixture.declare, _NormalMixture),
    "censored": (_censored, _CensoredNormal),
    "uniform": (pm.Uniform, lambda lower, upper: stats.uniform(lower, upper - lower)),
    "beta": (pm.Beta, lambda alpha, beta: stats.beta(alpha, beta)),
    "gamma": (pm.Gamma, lambda alpha, beta: stats.gamma(alpha, scale=1 / beta)),
    "inverse_gamma": (pm.InverseGamma, lambda alpha, beta: stats.invgamma(alpha, scale=beta)),
    "weibull": (pm.Weibull, lambda alpha, beta: stats.weibull_min(alpha, scale=beta)),
    "von_mises": (pm.VonMises, lambda mu, kappa: stats.vonmises(kappa, mu)),
    "bernoulli": (pm.Bernoulli, lambda p: stats.bernoulli(p)),
    "binomial": (pm.Binomial, lambda n, p: stats.binom(n, p)),
    "poisson": (pm.Poisson, lambda mu: stats.poisson(mu)),
    "negative_binomial": (pm.NegativeBinomial, lambda mu, alpha: stats.nbinom(alpha, alpha / (alpha + mu))),
    "discrete_uniform": (pm.DiscreteUniform, lambda lower, upper: stats.randint(lower, upper + 1)),
    "geometric": (pm.Geometric, lambda p: stats.geom(p)),
    "exponential": (pm.Exponential, lambda lam: stats.expon(scale=1 / lam)),
    "categorical": (pm.Categorical, _Categorical),
    "ordered_logistic": (_ordered_logistic, _OrderedLogistic),
}


class Declared:
    """Declares the variables in the enclosing PyMC model, with the data of a simulation."""

    exp, sqrt, cos, sigmoid, where = map(staticmethod, (pt.exp, pt.sqrt, pt.cos, pt.sigmoid, pt.where))
    constant, dot, probit = map(staticmethod, (pt.as_tensor, pt.dot, pm.math.invprobit))
    concatenate, ive = map(staticmethod, (pt.concatenate, pt.ive))

    def __init__(self, data, blur):
        self.data, self.blur = data, blur

    def stack(self, parts):
        return pt.stack([pt.as_tensor(part).astype("float64") for part in parts])

    def take(self, table, index):
        return table[index]

    def transposed(self, matrix):
        return matrix.T

    def cumsum(self, x):
        return pt.cumsum(x)

    def draw(self, name, family, shape=(), between=None, **parameters):
        """Declare a variable. `between` narrows its support by a transform, which does not renormalise it."""
        return FAMILIES[family][0](name, shape=shape, **parameters, **_narrowed(between, shape))

    def observe(self, name, family, shape, missing=(), tiny=(), **parameters):
        FAMILIES[family][0](name, observed=self.data[name], **parameters)

    def ordered(self, name, sd, size):
        return pm.Normal(name, 0, sd, shape=size, transform=transforms.ordered, initval=np.linspace(-1, 1, size))

    def zero_sum(self, name, sd, size):
        return pm.ZeroSumNormal(name, sd, shape=size)

    def dirichlet(self, name, a, symbolic=False):
        return pm.Dirichlet(name, a)

    def categorical(self, name, p, size):
        return pm.Categorical(name, p, shape=size)

    def markov_chain(self, name, P, k, size):
        return pml.MarkovChain(name, P, np.full(k, 1 / k), shape=size)

    def autoregression(self, name, intercept, slopes, sd, size, between=None):
        rho, start = self.stack([intercept, *slopes]), pm.Normal.dist(0, 0.8, shape=len(slopes))
        return pm.AR(
            name, rho, sd, constant=True, init_dist=start, ar_order=len(slopes), shape=size, **_narrowed(between, size)
        )

    def random_walk(self, name, drift, sd, size):
        return pm.GaussianRandomWalk(name, drift, sd, init_dist=pm.Normal.dist(0, 0.8), shape=size)

    def state_path(self, name, G, R, sd, size):
        return pml.StatePath(name, G, sd**2, R=R, P=0.64 * np.eye(len(R)), shape=(size, len(R)))

    def inverse_wishart(self, name, nu, scale):
        return pml.InverseWishart(name, nu, scale)

    def lkj_factor(self, name, eta):
        return pm.LKJCholeskyCov(name, n=2, eta=eta, sd_dist=pm.Gamma.dist(4, 5), compute_corr=False)

    def matrix_normal(self, name, sd, cov, shape):
        return pm.MatrixNormal(name, np.zeros(shape), rowchol=sd * np.eye(shape[0]), colcov=cov)

    def observe_pairs(self, name, mean, cov, missing=False, nu=None):
        if nu is None:
            pm.MvNormal(name, mean, cov, observed=self.data[name])
        else:
            pm.MvStudentT(name, nu, mu=mean, scale=cov, observed=self.data[name])

    def require(self, name, condition):
        pm.Potential(name, pt.switch(condition, 0, -np.inf))


def _narrowed(between, shape):
    if between is None:
        return {}
    return {"default_transform": transforms.Interval(*between), "initval": np.full(shape, _inside(*between))}


def _inside(lower, upper):
    return upper - 0.5 if lower is None else lower + 0.5 if upper is None else (lower + upper) / 2


class Simulated:
    """Draws `count` times from the prior, with a `log_weight` for each. Without `data`, the first draw makes them.

    `supports` has a test of each variable's values, for those whose support is limited.
    """

    exp, sqrt, cos, sigmoid, where = map(staticmethod, (np.exp, np.sqrt, np.cos, special.expit, np.where))
    probit, ive = map(staticmethod, (special.ndtr, special.ive))

    def __init__(self, count, rng, blur, data=None):
        self.count, self.rng, self.blur, self.data = count, rng, blur, dict(data or {})
        self.values, self.supports, self.log_weight = {}, {}, np.zeros(count)

    def constant(self, values):
        return np.asarray(values)[..., None]

    def _full(self, x):
        return np.broadcast_to(x, (*np.shape(x)[:-1], self.count))

    def stack(self, parts):
        return np.stack(np.broadcast_arrays(*(self._full(np.atleast_1d(part)) for part in parts)))

    def concatenate(self, parts):
        return np.concatenate([self._full(part) for part in parts])

    def dot(self, a, b):
        return np.einsum("ik...,k...->i..." if b.ndim == 2 else "ik...,kj...->ij...", a, b)

    def take(self, table, index):
        index = np.reshape(index, (*index.shape[:-1], *[1] * (table.ndim - 2), -1))
        return sum((index == k) * row for k, row in enumerate(table))

    def transposed(self, matrix):
        return matrix.swapaxes(0, 1)

    def cumsum(self, x):
        return np.cumsum(x, axis=0)

    def _keep(self, name, values, between=None):
        if between is not None:
            lower, upper = (far if end is None else end for end, far in zip(between, (-np.inf, np.inf), strict=True))
            self._limit(name, values, lambda x: (lower < x) & (x < upper))
        self.values[name] = values
        return values

    def _limit(self, name, values, inside):
        self.supports[name] = inside
        self.require(name, inside(values))

    def _normal(self, *shape):
        return self.rng.standard_normal((*shape, self.count))

    def draw(self, name, family, shape=(), between=None, **parameters):
        size = (*np.empty(shape).shape, self.count)
        return self._keep(name, FAMILIES[family][1](**parameters).rvs(size=size, random_state=self.rng), between)

    def observe(self, name, family, shape, missing=(), tiny=(), **parameters):
        """The entries in `missing` become a variable, and those in `tiny` are all but zero."""
        law, missing = FAMILIES[family][1](**parameters), list(missing)
        if name not in self.data or missing:
            replicates = law.rvs(size=(*np.empty(shape).shape, self.count), random_state=self.rng)
        if name not in self.data:
            self.data[name] = y = replicates[..., 0].astype(float)
            y[list(tiny)] *= 1e-5
            y[missing] = np.nan
        y = self.data[name]
        entries = (law.logpdf if hasattr(law, "logpdf") else law.logpmf)(np.nan_to_num(y)[..., None])
        self.log_weight += self._full(entries)[~np.isnan(y)].sum(axis=0)
        if missing:
            self._keep(f"{name}_unobserved", replicates[np.isnan(y)])

    def ordered(self, name, sd, size):
        self.supports[name] = lambda x: np.diff(x, axis=0) > 0
        return self._keep(name, np.sort(sd * self._normal(size), axis=0))

    def zero_sum(self, name, sd, size):
        x, self.supports[name] = sd * self._normal(size), lambda x: abs(x.sum(axis=0)) < 1e-9
        return self._keep(name, x - x.mean(axis=0))

    def dirichlet(self, name, a, symbolic=False):
        """`a` is a plain array, unless it is `symbolic`: a value of this language."""
        x = self.rng.gamma(self._full(a if symbolic else self.constant(a)))
        self.supports[name] = lambda x: abs(x.sum(axis=-2) - 1) < 1e-9
        return self._keep(name, x / x.sum(axis=-2, keepdims=True))

    def _category(self, p, *shape):
        return (self.rng.random((*shape, 1, self.count)) > np.cumsum(p, axis=0)[:-1]).sum(axis=-2)

    def categorical(self, name, p, size):
        return self._keep(name, self._category(p, size))

    def markov_chain(self, name, P, k, size):
        states = [self.rng.integers(k, size=self.count)]
        while len(states) < size:
            states.append(self._category(self.take(P, states[-1])))
        return self._keep(name, np.array(states))

    def autoregression(self, name, intercept, slopes, sd, size, between=None):
        x = list(0.8 * self._normal(len(slopes)))
        while len(x) < size:
            x.append(intercept + sum(slope * x[-lag] for lag, slope in enumerate(slopes, 1)) + sd * self._normal())
        return self._keep(name, np.array(x), between)

    def random_walk(self, name, drift, sd, size):
        return self.autoregression(name, drift, [1.0], sd, size)

    def state_path(self, name, G, R, sd, size):
        x = [0.8 * self._normal(len(R))]
        while len(x) < size:
            x.append(self.dot(G, x[-1]) + self.constant(R) * sd * self._normal())
        return self._keep(name, np.array(x))

    def inverse_wishart(self, name, nu, scale):
        """Of a 2 × 2 matrix and a whole `nu`: the inverse of a sum of outer products."""
        z = np.einsum("ij,njc->nic", np.linalg.cholesky(np.linalg.inv(scale)), self._normal(nu, 2))
        (a, b), (_, d) = np.einsum("nic,njc->ijc", z, z)
        return self._keep(name, np.array([[d, -b], [-b, a]]) / (a * d - b * b))

    def lkj_factor(self, name, eta):
        """The Cholesky factor of a 2 × 2 covariance, packed by rows."""
        (a, b), r = self.rng.gamma(4, 1 / 5, (2, self.count)), 2 * self.rng.beta(eta, eta, self.count) - 1
        return self._keep(name, np.array([a, b * r, b * np.sqrt(1 - r * r)]))

    def matrix_normal(self, name, sd, cov, shape):
        """Of two columns."""
        first_sd, slope, second_sd = _in_turn(cov)
        first = first_sd * self._normal(shape[0])
        return self._keep(name, sd * np.stack([first, slope * first + second_sd * self._normal(shape[0])], axis=1))

    def observe_pairs(self, name, mean, cov, missing=False, nu=None):
        """Observe bivariate normals or t (n, 2). With `missing`, the second entry of the last one is not seen."""
        first_sd, slope, second_sd = _in_turn(cov)
        if name not in self.data:
            error = first_sd * self._normal(len(mean))
            errors = np.stack([error, slope * error + second_sd * self._normal(len(mean))], axis=1)
            self.data[name] = (mean + errors)[..., 0]
            self.data[name][-1, 1] += np.nan if missing else 0
        y = self.data[name][..., None]
        second_mean = mean[:, 1] + slope * (y[:, 0] - mean[:, 0])
        first, second = stats.norm(mean[:, 0], first_sd), stats.norm(second_mean, second_sd)
        if nu is not None:
            widening = np.sqrt((nu + ((y[:, 0] - mean[:, 0]) / first_sd) ** 2) / (nu + 1))
            first, second = stats.t(nu, mean[:, 0], first_sd), stats.t(nu + 1, second_mean, second_sd * widening)
        self.log_weight += first.logpdf(y[:, 0]).sum(axis=0) + np.nansum(second.logpdf(y[:, 1]), axis=0)
        if missing:
            self._keep(f"{name}_unobserved", second.ppf(special.ndtr(self._normal(len(mean))))[-1:])

    def require(self, name, condition):
        self.log_weight[~np.reshape(condition, (-1, self.count)).all(axis=0)] = -np.inf


def _in_turn(cov):
    """For covariances (..., 2, 2, draws): the first sd, the second's slope on the first, and its sd given that."""
    a, b, d = cov[..., 0, 0, :], cov[..., 0, 1, :], cov[..., 1, 1, :]
    return np.sqrt(a), b / a, np.sqrt(d - b * b / a)

"""Random small models, written once for both languages of `languages`.

Each of `THEMES` is a function of a `Builder`. Its draws of `pick` and `chance` decide the model's form, so one seed
gives the same model in both languages.
"""

from collections import defaultdict

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from tests.transitions.recursions import LOOP_THEMES

STICKY = {2: np.array([[0.8, 0.2], [0.3, 0.7]]), 3: np.array([[0.6, 0.3, 0.1], [0.2, 0.6, 0.2], [0.0, 0.4, 0.6]])}
MIXTURES_FROM = 500  # the first seed whose errors may be a normal mixture; tests rely on the models of earlier ones
TAILS_FROM = 700  # likewise for Student-t factors and multivariate Student-t errors
LOGS_FROM = 900  # likewise for log-normal observations
WEIBULL_SEEDS = range(504, 1000, 7)  # the models whose variances have Weibull priors


class Builder:
    """Declares the parts of a model in the language `m`, and notes the `roles` of its variables for steps by hand."""

    def __init__(self, m, seed):
        self.m, self.rng, self.roles, self.words = m, np.random.default_rng(seed), defaultdict(list), []
        self.seed, self.conditionals = seed, {}  # by name, functions that state a full conditional in PyMC
        self._scale = self._switch = self._regimes = None

    def pick(self, *options):
        chosen = options[self.rng.integers(len(options))]
        if isinstance(chosen, str) or callable(chosen):
            self.words.append(getattr(chosen, "__name__", chosen))
        return chosen

    def chance(self, p, words=None):
        happens = self.rng.random() < p
        self.words += [words] if happens and words else []
        return happens

    def name(self, role):
        self.roles[role].append(name := f"{role}{len(self.roles[role])}")
        return name

    def numbers(self, *shape):
        return self.m.constant(self.rng.normal(size=shape))

    def parameter(self, family, **parameters):
        return self.m.draw(self.name("parameter"), family, **parameters)

    def scale(self, size=0.7):
        """A standard deviation near `size`. It may be one that another part has already used."""
        if self._scale is not None and self.chance(0.3, "shared scale"):
            return size * self._scale
        m, kind = self.m, self.pick("fixed", "variance", "variance", "precision", "half normal", "bounded variance")
        if kind == "fixed":
            return size
        name = self.name("scale")
        if kind == "precision":
            self._scale = m.draw(name, "gamma", alpha=4, beta=3) ** -0.5
        elif kind == "half normal":
            self._scale = m.draw(name, "half_normal", sigma=0.8) + 0.3
        elif kind == "variance" and self.seed in WEIBULL_SEEDS:
            self.words.append("Weibull")
            self._scale = m.sqrt(m.draw(name, "weibull", alpha=0.5 if self.seed % 2 else 2.0, beta=1.2))
        else:
            between = (0.4, 1.5) if kind == "bounded variance" else None
            self._scale = m.sqrt(m.draw(name, "inverse_gamma", alpha=4, beta=3, between=between))
        return size * self._scale

    def switch(self):
        """A Bernoulli variable that starts off. Parts share it."""
        if self._switch is None:
            self._switch = self.m.draw(self.name("indicator"), "bernoulli", p=0.4)
        return self._switch

    def regimes(self, n):
        """A Markov chain or independent labels, and how many values they take. Parts share them."""
        if self._regimes is None:
            m, k = self.m, self.pick(2, 2, 3)
            kind = self.pick("known chain", "chain", "labels", "known labels")
            if kind.endswith("chain"):
                P = m.dirichlet(self.name("parameter"), 1 + 4 * STICKY[k]) if kind == "chain" else m.constant(STICKY[k])
                self._regimes = m.markov_chain(self.name("chain"), P, k, n), k
            else:
                p = m.dirichlet(self.name("parameter"), 2.0 + np.arange(k)) if kind == "labels" else None
                self._regimes = (
                    m.categorical(self.name("indicator"), m.constant(STICKY[k][0]) if p is None else p, n),
                    k,
                )
        return self._regimes

    def coefficients(self, k, *kinds):
        m, name = self.m, self.name("coefficient")
        kinds = kinds or ("normal", "narrowed", "truncated", "uniform", "student", "laplace", "scaled", "non-centred")
        match self.pick(*kinds):
            case "normal":
                return m.draw(name, "normal", k, mu=0.3, sigma=0.8)
            case "narrowed":
                return m.draw(name, "normal", k, mu=0.3, sigma=0.8, between=self.pick((-0.9, 1.4), (-0.6, None)))
            case "truncated":
                return m.draw(name, "truncated_normal", k, mu=self.pick(0.3, -1.0), sigma=0.8, lower=0.0)
            case "uniform":
                return m.draw(name, "uniform", k, lower=-1.0, upper=1.5)
            case "student":
                return m.draw(name, "student", k, nu=5, mu=0.2, sigma=0.6)
            case "laplace":
                return m.draw(name, "laplace", k, mu=0.0, b=self.scale(0.5))
            case "scaled":
                return m.draw(name, "normal", k, mu=0.0, sigma=self.scale())
            case "non-centred":
                return m.draw(name, "normal", k, mu=0.0, sigma=1.0) * self.scale()

    def slope(self):
        kind = self.pick("fixed slope", "normal slope", "bounded slope")
        if kind == "bounded slope":
            return 2 * self.parameter("beta", alpha=4, beta=2) - 1
        return 0.6 if kind == "fixed slope" else self.parameter("normal", mu=0.5, sigma=0.2)

    def tails(self):
        """Degrees of freedom, or None for a normal."""
        if self.seed < TAILS_FROM or not self.chance(0.5, "heavy tails"):
            return None
        return 2 + self.parameter("gamma", alpha=2, beta=0.5) if self.chance(0.7) else 4

    def drift(self):
        kind = self.pick("no drift", "drift", "switched drift")
        if kind == "switched drift":
            return 0.7 * self.switch()
        return self.m.draw(self.name("coefficient"), "normal", mu=0.0, sigma=0.3) if kind == "drift" else 0.0


# Parts of a mean, each of length n.


def regression(b, n):
    k = b.pick(1, 2, 3)
    X = b.rng.normal(size=(n, k))
    if b.chance(0.2, "nearly collinear"):
        X[:, -1] = X[:, 0] + 1e-6 * X[:, -1]
    return b.m.dot(b.m.constant(X), b.coefficients(k))


def wide_regression(b, n):
    return b.m.dot(b.numbers(n, 2 * n) * 0.4, b.coefficients(2 * n, "normal", "scaled"))


def effects(b, n):
    kind = b.pick("effects", "zero sum", "ordered")
    if kind == "effects":
        return b.coefficients(3, "scaled", "non-centred")[np.arange(n) % 3]
    name = b.name("coefficient" if kind == "zero sum" else "parameter")
    return (b.m.zero_sum(name, b.scale(), 3) if kind == "zero sum" else b.m.ordered(name, 0.8, 3))[np.arange(n) % 3]


def selection(b, n):
    m, p = b.m, b.parameter("beta", alpha=2, beta=3) if b.chance(0.3) else 0.4
    on, slab = m.draw(b.name("switch"), "bernoulli", 3, p=p), b.coefficients(3, "normal", "normal", "scaled", "student")
    return m.dot(b.numbers(n, 3), on * slab if b.chance(0.7) else m.where(on, slab, 0.0))


def path(b, n):
    m, kind = b.m, b.pick("random walk", "AR(1)", "AR(2)", "smooth trend", "sum of shocks", "bounded AR(1)")
    sd = b.scale(0.5)
    if kind == "random walk":
        x = m.random_walk(b.name("path"), b.drift(), sd, n)
    elif kind == "smooth trend":
        G = m.constant([[1.0, 0.4], [0.0, 0.7]])
        x = m.state_path(b.name("path"), G, np.array([0.0, 1.0]), sd, n)[:, 0]
    elif kind == "sum of shocks":
        x = m.cumsum(sd * m.draw(b.name("path"), "normal", n, mu=0.0, sigma=1.0))
    else:
        slopes = [b.slope(), -0.3] if kind == "AR(2)" else [b.slope()]
        between = (-1.0, None) if kind == "bounded AR(1)" else None
        x = m.autoregression(b.name("path"), b.drift(), slopes, sd, n, between)
    return x * b.parameter("normal", mu=-0.5, sigma=0.6) if b.chance(0.35, "loading") else x


def regime_means(b, n):
    m, (s, k) = b.m, b.regimes(n)
    if b.chance(0.3, "ordered means"):
        means = m.ordered(b.name("parameter"), 1.0, k)
    else:
        means = b.parameter("normal", shape=k, mu=m.constant(0.4 * np.arange(k)), sigma=1.0)
        if b.chance(0.2, "ordered by a potential"):
            m.require(f"order{len(b.words)}", means[0] < means[1])
    mean = m.take(means, s)
    return mean - 0.4 * m.concatenate([mean[:1], mean[:-1]]) if b.roles["chain"] and b.chance(0.3, "lagged") else mean


def wave(b, n):
    phase = b.m.draw(b.name("angle"), "von_mises", mu=b.pick(0.0, 3.0), kappa=b.pick(0.3, 3.0))
    return b.coefficients((), "normal", "truncated") * b.m.cos(b.m.constant(np.arange(n) / 2) + phase)


def smooth_transition(b, n):
    weight = b.m.sigmoid(b.parameter("gamma", alpha=2, beta=1) * b.numbers(n))
    return weight * b.m.dot(b.numbers(n, 2), b.coefficients(2))


def moving_bound(b, n):
    """A coefficient whose bound is set by another variable."""
    m, kind = b.m, b.pick("by a parameter", "by a regime", "by a regime")
    if kind == "by a parameter":
        return b.parameter("uniform", lower=-0.5, upper=b.parameter("gamma", alpha=3, beta=2)) * b.numbers(n)
    s, _ = b.regimes(n)
    return b.parameter("uniform", lower=-0.5, upper=0.3 + 2.0 * s[0]) * (m.constant(np.ones(n)) + 0.5 * s)


def mixed_vector(b, n):
    """One vector holds two coefficients and the logarithm of a scale."""
    theta = b.parameter("normal", shape=3, mu=0.0, sigma=0.6)
    return b.m.dot(b.numbers(n, 2), theta[:2]), b.m.exp(theta[2])


PARTS = (regression, effects, selection, path, regime_means, wave, smooth_transition, moving_bound)


def _mean(b, n, first, more=0.45):
    mean = first(b, n)
    return mean + b.pick(*PARTS)(b, n) if b.chance(more) else mean


# Observations.


def _continuous(b, n, mean, sd, *families):
    m, family = b.m, b.pick(*families or ("normal",) * 4 + ("student", "laplace", "asymmetric_laplace", "censored"))
    if family in ("student", "laplace") and b.seed >= MIXTURES_FROM and b.chance(0.4, "as a normal mixture"):
        family = "mixture"
    if family == "normal" and LOGS_FROM <= b.seed < CONDITIONAL_SEEDS and b.chance(0.4, "log-normal"):
        family = "log_normal"
    missing, sd = (1, n - 1) if family != "censored" and b.chance(0.25, "missing") else (), sd * m.blur
    match family:
        case "normal" | "log_normal" | "mixture":
            parameters = {"sigma": sd}
        case "student":
            parameters = {"sigma": sd, "nu": 2 + b.parameter("gamma", alpha=2, beta=0.5) if b.chance(0.5) else 4}
        case "laplace":
            parameters = {"b": sd}
        case "asymmetric_laplace":
            parameters = {"b": 1 / sd, "kappa": 0.7}
        case "censored":
            parameters = {"sigma": sd, "lower": 0.3}
    m.observe("y", family, n, missing, mu=mean, **parameters)


def _noise(b, n):
    if b.chance(0.15, "regime variances"):
        s, k = b.regimes(n)
        return b.m.sqrt(b.m.take(b.m.draw(b.name("scale"), "inverse_gamma", k, alpha=4, beta=3), s))
    return b.scale(1.0)


def _theme_of(first):
    def theme(b):
        n = b.pick(4, 5, 6)
        _continuous(b, n, _mean(b, n, first), _noise(b, n))

    theme.__name__ = first.__name__
    return theme


def signed_loading(b):
    """A path whose loading has a mode of either sign, and few other parameters."""
    x = b.m.random_walk(b.name("path"), 0.0, 1.0, 4)
    _continuous(b, 4, x * b.parameter("normal", mu=b.pick(-0.3, -0.6), sigma=0.6), b.scale() if b.chance(0.3) else 1.0)


def many_rows(b):
    """Enough rows for sufficient statistics, and for a variance to be overrelaxed."""
    n = 40
    _continuous(b, n, regression(b, n), 3 * b.scale(1.0), "normal", "censored", "censored")


def local_scales(b):
    """Nine coefficients with a local scale each, which is too many for joint Metropolis moves."""
    m, k, tau = b.m, 9, b.scale(0.6)
    if b.chance(0.3, "nested"):
        sd = b.parameter("half_normal", shape=k, sigma=tau)
    else:
        sd = tau * b.parameter("log_normal", shape=k, mu=-0.3, sigma=0.9)
    sd = sd / m.sqrt(1 + sd * sd / b.scale(2.0) ** 2) if b.chance(0.3, "regularised") else sd
    if b.chance(0.5, "centred"):
        beta = m.draw(b.name("coefficient"), "normal", k, mu=0.2, sigma=sd)
    else:
        beta = sd * m.draw(b.name("coefficient"), "normal", k, mu=0.2, sigma=1.0)
    mean = m.dot(b.numbers(4, k) + b.numbers(4, 1), beta)
    _continuous(b, 4, mean + regression(b, 4) if b.chance(0.4) else mean, b.scale(1.0))


def few_rows(b):
    if b.chance(0.6, "local scales"):
        return local_scales(b)
    _continuous(b, 4, wide_regression(b, 4), b.scale(1.0), "normal")


def change_points(b):
    """A chain that never returns to a regime. It may skip one."""
    m, n, skip = b.m, 6, b.pick(0.0, 0.4)
    p = b.parameter("beta", shape=2, alpha=3, beta=1.5) if b.chance(0.7, "unknown stays") else m.constant([0.7, 0.6])
    rows = [[p[0], (1 - skip) * (1 - p[0]), skip * (1 - p[0])], [0.0, p[1], 1 - p[1]], [0.0, 0.0, 1.0]]
    b._regimes = m.markov_chain(b.name("chain"), m.stack([m.stack(row) for row in rows]), 3, n), 3
    _continuous(b, n, _mean(b, n, regime_means, more=0.3), _noise(b, n))


def regimes(b):
    return (change_points if b.chance(0.5, "change points") else _theme_of(regime_means))(b)


def partly_coefficients(b):
    _continuous(b, 6, *mixed_vector(b, 6), "normal", "student")


def declared_tobit(b):
    m, beta, sd = b.m, b.coefficients(2, "normal", "narrowed"), b.scale(1.0)
    m.observe("y", "normal", 3, mu=m.dot(b.numbers(3, 2), beta), sigma=sd * m.blur)
    by_potential, mean = b.chance(0.4, "limit by a potential"), m.dot(b.numbers(2, 2), beta) - 0.5
    z = m.draw(b.name("censored"), "normal", 2, between=None if by_potential else (None, 0.0), mu=mean, sigma=sd)
    if by_potential:
        m.require("limit", z <= 0)


def counts(b):
    m, n = b.m, b.pick(4, 6)
    eta = _mean(b, n, b.pick(path, path, regression, effects, selection), more=0.25) / m.blur
    kind = b.pick("poisson", "negative binomial", "logit", "probit", "binomial", "ordered logit")
    missing = (1,) if kind in ("poisson", "logit", "probit") and b.chance(0.25, "missing") else ()
    if kind == "poisson":
        m.observe("y", "poisson", n, missing, mu=m.exp(0.7 * eta))
    elif kind == "negative binomial":
        m.observe("y", "negative_binomial", n, mu=m.exp(0.7 * eta), alpha=b.parameter("gamma", alpha=4, beta=1))
    elif kind == "binomial":
        m.observe("y", "binomial", n, n=4, p=m.sigmoid(eta))
    elif kind == "ordered logit":
        m.observe("y", "ordered_logistic", n, eta=eta, cutpoints=m.ordered(b.name("parameter"), 1.0, 2))
    else:
        m.observe("y", "bernoulli", n, missing, p=m.sigmoid(eta) if kind == "logit" else m.probit(eta))


def volatility(b):
    m, n = b.m, b.pick(4, 6)
    h = m.autoregression(b.name("path"), b.drift(), [b.slope()], b.scale(0.5), n)
    h = h * b.parameter("normal", mu=0.8, sigma=0.4) if b.chance(0.2, "loading") else h
    sd = m.exp((h + b.pick(regression, regime_means, selection)(b, n) * 0.5 if b.chance(0.35) else h) / 2)
    if b.chance(0.5):
        m.observe("y", "normal", n, tiny=(2,) if b.chance(0.5, "tiny return") else (), mu=0.0, sigma=sd)
    else:
        _continuous(b, n, b.pick(regression, path)(b, n) if b.chance(0.5) else 0.0, sd, "normal", "student")


def volatile_block(b):
    """A log-variance scales a Gaussian block with an entry for each time, or the noise around it, or both."""
    m, n = b.m, 5

    def volatile_sd():
        return m.exp(m.autoregression(b.name("path"), b.drift(), [b.slope()], b.scale(0.5), n) / 2)

    kind = ("trend", "static factor", "coefficients")[b.seed // len(THEMES) % 3]
    in_prior, in_noise = b.pick((True, False), (False, True), (True, True))
    b.words += [kind, *["volatile prior"] * in_prior, *["volatile noise"] * in_noise]
    sd, noise = volatile_sd() if in_prior else 0.8, volatile_sd() if in_noise else b.scale(1.0)
    if kind == "trend":
        mean = m.cumsum(0.6 * sd * m.draw(b.name("path"), "normal", n, mu=0.0, sigma=1.0))
    elif kind == "coefficients":
        beta = m.draw(b.name("coefficient"), "normal", n, mu=0.0, sigma=sd)
        dense = b.chance(0.4, "dense")  # and so read as many static factors at one time
        mean = m.dot(0.5 * b.numbers(n, n), beta) if dense else m.concatenate([beta[:1] + beta[1:2], beta[1:]])
    else:
        factor = m.draw(b.name("coefficient"), "normal", n, mu=0.0, sigma=sd)
        mean = factor * (b.parameter("normal", mu=0.8, sigma=0.4) if b.chance(0.5, "loading") else 0.8)
        is_pegged = in_noise and b.seed // len(THEMES) % 2  # so that both series' log-variances are summed out
        b.words += ["pegged"] * is_pegged
        m.observe("z", "normal", n, mu=factor, sigma=m.blur * (volatile_sd() if is_pegged else 1.0))
    _continuous(b, n, mean, noise, "normal", "normal", "student")


def leverage(b):
    """The return follows the log-variance's shock, or its whole move with the drift, which is no leverage."""
    m, n, drift, slope, sd = b.m, 5, b.drift(), b.slope(), b.scale(0.6)
    h = m.autoregression(b.name("path"), drift, [slope], sd, n + 1)
    shock = (h[1:] - slope * h[:-1] - (0.0 if b.chance(0.5, "with the drift") else drift)) / sd
    rho = -b.parameter("uniform", lower=0.3, upper=0.8) if b.chance(0.5) else -0.7
    scale = m.exp(h[:-1] / 2)
    m.observe("y", "normal", n, mu=scale * rho * shock, sigma=scale * m.sqrt(1 - rho * rho) * m.blur)


def switching_path(b):
    m, n = b.m, 5
    s = m.markov_chain(b.name("chain"), m.constant(STICKY[2]), 2, n)
    x = m.random_walk(b.name("path"), b.drift(), b.scale(0.4), n)
    _continuous(b, n, x + m.take(b.parameter("normal", shape=2, mu=m.constant([-0.5, 0.5]), sigma=0.6), s), b.scale())


def _factor(b, n):
    m, kind = b.m, b.pick("independent", "volatile", "autoregressive", "companion form")
    if kind == "companion form":
        G = m.stack([m.stack([b.slope(), -0.3]), m.stack([1.0, 0.0])])
        return m.state_path(b.name("path"), G, np.array([1.0, 0.0]), 0.8, n)[:, 0]
    if kind == "autoregressive":
        return m.autoregression(b.name("path"), 0.0, [b.slope()], 0.8, n)
    sd = 1.0
    if kind == "volatile":
        between = (-1.2, 1.2) if b.chance(0.3, "bounded log-variance") else None
        sd = m.exp(m.autoregression(b.name("path"), 0.0, [0.6], 0.6, n, between) / 2)
    if (nu := b.tails()) is not None:
        return m.draw(b.name("coefficient"), "student", n, nu=nu, mu=0.0, sigma=sd)
    return m.draw(b.name("coefficient"), "normal", n, mu=0.0, sigma=sd)


def one_factor(b):
    m, n, series = b.m, 4, 4
    f, loadings = _factor(b, n), b.coefficients(series, "normal", "narrowed", "narrowed", "truncated")
    family = b.pick("normal", "normal", "student")
    m.observe(
        "y",
        family,
        (n, series),
        mu=f[:, None] * loadings,
        sigma=1.5 * m.blur,
        **{"nu": 5} if family == "student" else {},
    )
    if b.chance(0.5, "switched series"):
        m.observe("z", "normal", n, mu=b.switch() * b.parameter("normal", mu=1.0, sigma=0.2) * f, sigma=0.5 * m.blur)


def two_factors(b):
    m, n = b.m, 4
    f = m.draw(b.name("coefficient"), "normal", (n, 2), mu=0.0, sigma=1.0)
    loadings = b.coefficients((2, 4), "normal", "narrowed")
    sd = m.sqrt(m.draw(b.name("scale"), "inverse_gamma", 4, alpha=4, beta=3)) if b.chance(0.7, "own noise") else 1.0
    m.observe("y", "normal", (n, 4), mu=m.dot(f, loadings), sigma=1.5 * sd * m.blur)


def equations(b):
    """Two regressions with correlated errors."""
    m, n, k = b.m, 4, 2
    kind, known = b.pick("inverse Wishart", "by regime", "by regime", "volatile"), np.array([[1, 0.6], [0.6, 1]])
    cov = prior_cov = (
        m.inverse_wishart(b.name("covariance"), 8, 5 * known) if kind == "inverse Wishart" else m.constant(known)
    )
    if kind == "by regime":
        s = m.markov_chain(b.name("chain"), m.constant(STICKY[2]), 2, n)
        cov = m.take(m.constant([known, [[0.8, 0.3], [0.3, 2.5]]]), s)
    elif kind == "volatile":
        cov = m.exp(m.autoregression(b.name("path"), 0.0, [0.6], 0.6, n))[:, None, None] * cov
    if b.chance(0.7, "matrix normal"):
        B = m.matrix_normal(b.name("coefficient"), b.scale(), prior_cov, (k, 2))
    else:
        B = b.coefficients((k, 2), "normal", "scaled")
    if kind == "inverse Wishart" and b.seed >= TAILS_FROM and b.chance(0.5, "a multiple of it"):
        cov = m.exp(m.autoregression(b.name("path"), 0.0, [0.6], 0.6, n))[:, None, None] * cov
    m.observe_pairs("y", m.dot(b.numbers(n, k) / m.blur, B), cov, missing=b.chance(0.15, "missing"), nu=b.tails())


def few_scalars(b):
    """A model that is cheap enough for steps that evaluate PyMC's density."""
    mean = b.pick(wave, regression)(b, 4)
    b.m.observe("y", "normal", 4, mu=mean + b.parameter("normal", mu=0.0, sigma=1.0), sigma=b.scale(1.5) * b.m.blur)


def _hyperparameter(b):
    """A shape or a rate. Under one near zero, SciPy's beta draws would round to one."""
    return 0.5 + b.parameter("gamma", alpha=3, beta=2) if b.chance(0.8, "unknown prior") else 2.0


def _by_group(b, x, n):
    """Give each of n observations one of the three entries of x, by a fixed group or by a latent variable."""
    kind = b.pick("fixed groups", "fixed groups", "latent groups", "switched groups")
    if kind == "latent groups":
        s, k = b.regimes(n)
        return b.m.take(x[:k], s)
    groups = np.arange(n) % b.pick(2, 3)
    return x[groups] if kind == "fixed groups" else b.m.where(b.switch(), x[groups], x[2 - groups])


def conjugate_probabilities(b):
    m, n = b.m, 4
    p = _by_group(b, m.draw(b.name("conjugate"), "beta", 3, alpha=_hyperparameter(b), beta=_hyperparameter(b)), n)
    p, missing = 1 - p if b.chance(0.3, "complement") else p, (1,) if b.chance(0.3, "missing") else ()
    family = b.pick("bernoulli", "binomial", "geometric")
    m.observe("y", family, n, missing, p=p, **{"n": 3} if family == "binomial" else {})


def conjugate_rates(b):
    m, n = b.m, 4
    rate = _by_group(b, m.draw(b.name("conjugate"), "gamma", 3, alpha=_hyperparameter(b), beta=_hyperparameter(b)), n)
    kind = b.pick("known exposures", "regression", "common rate")
    if kind == "common rate":
        rate = rate * m.draw(b.name("conjugate"), "gamma", alpha=5, beta=5)
    rate = rate * m.exp(0.3 * (regression(b, n) if kind == "regression" else b.numbers(n))) / m.blur
    if b.chance(0.6, "poisson"):
        m.observe("y", "poisson", n, (1,) if b.chance(0.3, "missing") else (), mu=rate)
    else:
        m.observe("y", "exponential", n, lam=rate)


def conjugate_shares(b):
    m, size = b.m, _hyperparameter(b)
    shares = m.dirichlet(b.name("conjugate"), m.stack([size, 1.0, 2 * size]), symbolic=True)
    m.observe("y", "categorical", 5, p=shares)


def stated_conditional(b):
    """Coefficients with a conditional for `pml.Gibbs`, beside any other part of the mean."""
    m, n = b.m, 5
    X, sd, rest = b.rng.normal(size=(n, 2)), b.scale(1.0) * m.blur, b.pick(*PARTS)(b, n)
    name = b.name("stated")
    mean = m.dot(m.constant(X), m.draw(name, "normal", 2, mu=0.0, sigma=1.0)) + rest
    m.observe("y", "normal", n - 2, mu=mean[2:], sigma=sd)
    upper = 0.5 if b.chance(0.6, "censored") else None
    z = m.draw(b.name("censored"), "normal", 2, between=(None, upper) if upper else None, mu=mean[:2], sigma=sd)

    def coefficients():
        precision, errors = X.T @ X / sd**2 + np.eye(2), pt.concatenate([z, m.data["y"]]) - rest
        return pm.MvNormal.dist(pt.linalg.solve(precision, pt.dot(X.T, errors) / sd**2), tau=precision)

    b.conditionals[name] = coefficients
    b.conditionals[b.roles["censored"][-1]] = lambda: pm.TruncatedNormal.dist(mean[:2], sd, upper=upper)


def _whole_number(b, most):
    """A discrete parameter from 0 to `most`, or one that seldom exceeds that."""
    m, name, kind = b.m, b.name("whole"), b.pick("uniform", "binomial", "unbounded", "after another")
    if kind == "binomial":
        return m.draw(name, "binomial", n=most, p=0.4)
    if kind == "unbounded":
        return m.draw(name, "poisson", mu=most / 3)
    lower = m.draw(b.name("whole"), "discrete_uniform", lower=0, upper=2) if kind == "after another" else 0
    return m.draw(name, "discrete_uniform", lower=lower, upper=most)


def switch_points(b):
    """A rate or a mean that changes once or twice."""
    m, n = b.m, 6
    time = m.constant(np.arange(n))
    if b.chance(0.4, "two in a vector"):
        dates = m.draw(b.name("whole"), "discrete_uniform", 2, lower=0, upper=n - 1)
        m.require("order", dates[0] <= dates[1])
        segment = 1 * (time >= dates[0]) + 1 * (time >= dates[1])
    else:
        segment = 1 * (time >= _whole_number(b, n - 1))
    if b.chance(0.4, "counts"):
        rate = m.take(m.draw(b.name("conjugate"), "gamma", 3, alpha=3.0, beta=_hyperparameter(b)), segment)
        return m.observe("y", "poisson", n, (1,) if b.chance(0.3, "missing") else (), mu=rate / m.blur)
    return _continuous(b, n, _mean(b, n, lambda b, n: m.take(b.coefficients(3), segment)), _noise(b, n))


def lags(b):
    """A regressor at an unknown lag, from a series that is too long to be looked up row by row."""
    m, n = b.m, 5
    lagged = m.take(b.numbers(70), m.constant(60 + np.arange(n)) - _whole_number(b, b.pick(3, 6)))
    _continuous(b, n, _mean(b, n, lambda b, n: b.coefficients(()) * lagged), b.scale(1.0))


def spectra(b):
    """Basis functions whose variances fall off as a Gaussian process's do, in a funnel that plain NUTS can manage."""
    m, n, ls = b.m, 5, b.parameter("gamma", alpha=8, beta=8)
    order = m.constant(np.arange(4.0))
    sd = m.sqrt(m.ive(order, 1 / ls**2) if b.chance(0.5, "periodic") else m.exp(-((order * ls / 2) ** 2)))
    if b.chance(0.6, "centred"):
        beta = m.draw(b.name("coefficient"), "normal", 4, mu=0.0, sigma=sd)
    else:
        beta = sd * m.draw(b.name("coefficient"), "normal", 4, mu=0.0, sigma=1.0)
    mean = m.dot(b.numbers(n, 4), beta) + (b.pick(regression, effects)(b, n) if b.chance(0.7) else 0.0)
    if b.chance(0.3, "counts"):
        return m.observe("y", "poisson", n, mu=m.exp(0.5 * mean / m.blur))
    return _continuous(b, n, mean, b.scale(1.0))


def varying_slopes(b):
    """An intercept and a slope for each of two groups, whose covariance has an LKJ prior."""
    m, n = b.m, 6
    factor = m.lkj_factor(b.name("parameter"), b.pick(1.0, 3.0))
    z = m.draw(b.name("coefficient"), "normal", (2, 2), mu=0.0, sigma=1.0)[:, np.arange(n) % 2]
    _continuous(b, n, factor[0] * z[0] + (factor[1] * z[0] + factor[2] * z[1]) * b.numbers(n), b.scale(1.0))


THEMES = [
    *(regimes if part is regime_means else _theme_of(part) for part in PARTS),
    signed_loading,
    many_rows,
    few_rows,
    partly_coefficients,
    declared_tobit,
    counts,
    counts,
    volatile_block,
    volatility,
    leverage,
    switching_path,
    one_factor,
    one_factor,
    two_factors,
    equations,
    equations,
    few_scalars,
]
# These have seeds of their own, from `CONDITIONAL_SEEDS` on.
CONDITIONAL_THEMES = [conjugate_probabilities, conjugate_rates, conjugate_shares, stated_conditional]
CONDITIONAL_SEEDS = 1_000_000
# And these from `GALLERY_SEEDS` on.
GALLERY_THEMES = [switch_points, lags, spectra, varying_slopes, switch_points]
GALLERY_SEEDS = 2_000_000
LOOP_SEEDS = 3_000_000  # likewise for `LOOP_THEMES`


def build(m, seed):
    """Write the model of this seed in the language `m`."""
    later = {LOOP_SEEDS: LOOP_THEMES, GALLERY_SEEDS: GALLERY_THEMES, CONDITIONAL_SEEDS: CONDITIONAL_THEMES}
    themes = next((themes for first, themes in later.items() if seed >= first), THEMES)
    builder, theme = Builder(m, seed), themes[seed % len(themes)]
    builder.words.append(theme.__name__)
    theme(builder)
    return builder

"""The catalogue of expressions, as source text.

Each is a function of a real vector `t`, a coefficient `b`, a positive scalar `v` and the data `x`. Its result is a
scalar or has the length n of `t`.
"""

# What PyTensor's rewrites make stable, on either line, and near misses that they leave alone.
STABILISED = [
    "pt.log(1 + pt.exp(t))",
    "pt.log1p(pt.exp(t))",
    "pt.log(1 + t**2 / v**3)",
    "pt.log(1 - pt.exp(-v))",
    "pt.log1p(-pt.exp(-(t**2) - v))",
    "pt.log(-pt.expm1(-v))",
    "pt.log1mexp(-(t**2) - v)",
    "pt.log(pt.exp(t + v) - pt.exp(t))",
    "(pt.exp(t / v**2) - 1) * v**2",
    "pt.log(pt.sigmoid(t))",
    "pt.log(1 - pt.sigmoid(t))",
    "pt.log1p(-pt.sigmoid(t))",
    "pt.log(1 / (1 + pt.exp(-t)))",
    "pt.exp(t) / (1 + pt.exp(t))",
    "pt.log(pt.exp(t) / (pt.exp(t) + 1))",
    "pt.sigmoid(-t) * pt.exp(t)",
    "pt.sigmoid(t) / (1 - pt.sigmoid(t))",
    "(1 - pt.sigmoid(t)) / pt.sigmoid(t)",
    "pm.math.logit(pm.math.invlogit(t))",
    "pt.sigmoid(pt.log(v / (1 + v) / (1 - v / (1 + v))))",
    "pt.log(pt.exp(t) + pt.exp(-2 * t))",
    "pm.math.logaddexp(t, x)",
    "pm.math.logdiffexp(t + v, t)",
    "pm.math.logsumexp(t)",
    "pt.log(pt.exp(pt.stack([t, t * x])).sum(0))",
    "pt.log(pm.math.softmax(t))",
    "pm.math.log_softmax(t)",
    "pt.exp(pm.math.log_softmax(t))",
    "t - pm.math.logsumexp(t)",
    "pt.exp(t) / pt.exp(t).sum()",
    "pt.log(pm.math.softmax(t)[0])",
    "pt.log(pm.math.softmax(pt.stack([t, x]), axis=0))[0]",
    "pt.log(pt.erfc(t))",
    "pt.log(1 - pt.erf(t))",
    "pt.log(1 + pt.erf(t))",
    "pt.log(-(pt.erf(t) - 1))",
    "pt.log(pt.erfc(-t) - 1 + 2)",
    "1 - pt.erfc(t)",
    "pt.log(pm.math.invprobit(t))",
    "pt.exp(-(t**2)) / pt.erfc(t)",
    "pt.log(pt.exp(t))",
    "pt.log1p(pt.expm1(t))",
    "pt.exp(pt.log(v)) + pt.expm1(pt.log1p(v))",
    "pt.exp(pt.softplus(t)) * pt.exp(-t)",
    "pt.softplus(pt.log(v))",
    "pt.exp(t) * pt.exp(x - t)",
    "pt.exp(t) / pt.exp(t - x)",
    "v**t * v ** (1 - t)",
    "pt.log(pt.prod(pt.exp(t)))",
    "pt.log(2 / pt.exp(t))",
    "pt.log(pt.sqrt(pt.exp(t)))",
    "pt.sqrt(pt.sqr(pt.exp(t)))",  # of a negative number, PyTensor 2 wrongly rewrites this to NaN
    "pt.exp(t) * x / pt.exp(t)",
    "(t + pt.exp(t)) - pt.exp(t)",
    "0 * pt.exp(t) + t",
    "pt.log(pt.kv(1.5, v + t**2))",
    "pt.log(pt.iv(1.5, v + pt.abs(t)))",
    "pt.log(pt.linalg.det(pt.diag(v + t**2)))",
    "pm.logp(pm.NormalMixture.dist([0.5, 0.5], [0, 1], v), t)",
    "pm.logp(pm.Binomial.dist(5, logit_p=t), 4)",
    "pm.logcdf(pm.Normal.dist(0, v), t)",
    "pm.logcdf(pm.Logistic.dist(0, v), t)",
]

BRANCHES = [
    "pt.switch(t > x, b * pt.sqrt(t - x), 0)",
    "v * pt.switch(t > x, pt.log(t - x), 0)",
    "pt.switch(t <= x, 1, v * pt.log(t - x)) / v",
    "pt.switch(t < 30, pt.log1p(pt.exp(t)), t)",
    "pt.switch(pt.eq(t, t), t, np.nan)",
    "pt.where(t > -1e9, t, -np.inf)",
    "pt.switch(x > 0, t * pt.sqrt(x), t)",
    "pt.switch(x > 0, b * t / pt.maximum(x, 0), v)",
    "pt.switch(t > 0, 1, 0) * pt.exp(-t)",
    "pt.switch(pt.isnan(pt.sqrt(t)) | pt.isinf(pt.exp(t)), 0, t)",
    "pt.switch(t - x, t, 2)",
    "pt.switch((t > 0) & ~(x > 0) ^ (v > 1), t, x)",
    "ifelse(t[0] > 0, pt.log(t[0]), t[0])",
    "pt.clip(t, -1, v)",
    "pt.clip(t, v, x)",
    "pt.maximum(t, x) - pt.minimum(t, v)",
]

OPERATIONS = [
    "pt.tanh(t) + pt.sin(t) * pt.cos(x * t) + pt.arctan(t)",
    "pt.sinh(t / 3) - pt.cosh(t / 4) + pt.tan(t / 1000)",
    "pt.arcsinh(t) + pt.arccosh(1 + v) + pt.arctan2(t, v)",
    "pt.arctanh(pt.tanh(t / 100) / 2) + pt.arcsin(v / (2 + v)) + pt.arccos(1 / (2 + v))",
    "pt.log2(v) + pt.log10(v + t**2) + pt.exp2(t / 9)",
    "pt.gammaln(v + t**2) + pt.psi(v) + pt.gamma(1 + 1 / (1 + v))",
    "pt.erfcx(t / 40) + pt.erfinv(1 / (2 + v)) + pt.gammainc(2, v) + pt.betainc(2, 3, 1 / (1 + v))"
    " + pt.ive(3, t) + pt.ive(0.5, v)",
    "pt.abs(t) ** 1.3 + v**-0.5 + t**3 + (1 + t**2) ** -2 + t**0",
    "pt.floor(t) + pt.ceil(t * x) + pt.round(t) + pt.trunc(t) + pt.sign(t)",
    "t % 0.7 + t // 0.7 + (-t) % -1.3",
    "t.astype('int64') // 2 + t.astype('bool') + (t > 0).sum()",
    "((t > 0) + (x > 0)) * t",
    "t.astype('float32') * 1.1",
    "pt.abs(1 - t * np.exp(0.7j)) ** 2",
    "pt.real(pt.exp(1j * t)) + pt.imag((t + 2j) * (x - 1j))",
    "t.mean() + t.std() + t.max() - t.min() + pt.prod(t / 9)",
    "pt.cumsum(t) + pt.cumprod(pt.tanh(t))",
    "pt.sort(t) + pt.argmax(t)",
    "t[pt.argsort(x)] - pt.roll(t, 1) + t[::-1]",
    "t[(x > 0).astype('int64')] + t[-1]",
    "x[0] * pt.as_tensor(x)[(t > 0).astype('int64') - 1] + (v * np.arange(70))[(t > 0).astype('int64') * 5 - 2]",
    "t[pt.gt(x, 0)].sum()",
    "t[t > 0].sum()",
    "pt.set_subtensor(t[1:], t[:-1] * v)",
    "pt.inc_subtensor(t[[0, 0, 1]], v)",
    "pt.concatenate([t[:1], pt.diff(t)])",
    "pt.tile(t, 2).reshape((-1, 2)).sum(1) + pt.repeat(t, 2)[::2]",
    "pt.outer(t, x) @ x + pt.dot(t, x)",
    "pt.einsum('i,j->i', t, x)",
    "pt.tril(pt.outer(t, t)).sum(0) + pt.diag(pt.outer(x, t))",
    "pt.linalg.solve(pt.eye(n) * (1 + v) + 0.3, t)",
    "pt.linalg.solve(pt.eye(n) * (1 + v) + 0.3, t, assume_a='pos')",
    "pt.linalg.inv(pt.eye(n) * (1 + v) + 0.3) @ t",
    "pt.linalg.solve_triangular(pt.linalg.cholesky(pt.eye(n) * (1 + v) + 0.3), t, lower=True)",
    "pt.linalg.slogdet(pt.diag(1 + t**2) + 0.3)[1] + pt.linalg.norm(t)",
    "sparse.dot(sparse.as_sparse(scipy.sparse.csr_matrix(NEIGHBOURS)), t[:3, None]).sum()",
    "sparse.structured_dot(pytensor.shared(scipy.sparse.csr_matrix(NEIGHBOURS)), t[:3, None]).sum()",
    "pytensor.scan(lambda u, s: u + 0.9 * s, [t], [pt.zeros((), 'float64')], return_updates=False)",
    "pytensor.scan(lambda u: pt.log(1 + pt.exp(u)), [t], return_updates=False)",
]

FORMS = [*STABILISED, *BRANCHES, *OPERATIONS]

# What each slot of a law can hold, besides a constant or a `pm.Data`.
SLOTS = {
    "real": ["b", "c", "c / 2 - 0.1", "-c"],
    "pos": ["v", "pt.sqrt(v)", "v**-0.5", "pt.exp(c / 2)", "pt.softplus(c)"],
    "unit": ["pt.sigmoid(c)", "v / (1 + v)", "1 / (1 + pt.exp(-c))"],
    "mean": ["b * x", "b + c * x", "c - x", "b"],
    "scale": ["pt.sqrt(v)", "pt.sqrt(v * (1 + x**2))", "pt.exp(c * x)", "v", "pt.exp(c / 2)"],
    "prob": ["pm.math.invlogit(c * x)", "pm.math.invprobit(b * x / 2)", "1 - pt.exp(-pt.exp(c + x / 4))"],
    "cov": ["v * CORRELATION", "CORRELATION", "pt.diag(pt.stack([v, 1.3]))"],
}

# For each limit of ours, a program whose size k is set to just below, at and just above it.
AT_LIMITS = {
    "operands": "pm.Normal('k', pt.add(*[pt.sin(c + j) for j in range(k)]), 1, observed=0.3)\n"
    "pm.Deterministic('wide', pt.mul(*[pt.cos(x / (j + 2)) for j in range(k)]) + b)",
    "season": "pml.models.structural(np.sin(np.arange(k + 3.0)), seasonal=k, name='season')",
    "lookup": "j = pm.DiscreteUniform('j', 0, k - 1)\npm.Normal('k', (b * np.arange(k))[j], 1, observed=0.3)",
    "classes": "pm.Normal('k', pm.TruncatedNormal('h', b, 1, lower=0, shape=k).mean(), 1, observed=0.8)",
    "factorisation": "pm.Normal('k', pm.Normal('g', shape=k).mean(), 1, observed=0.3)",
    "cumsum": "pm.Normal('k', pm.Normal('h', shape=k).cumsum()[::99], 1, observed=np.arange(k)[::99] / k)",
    "matrix": "pm.MvNormal('k', b * np.ones(k), np.eye(k) + np.eye(k, k=1) / 4 + np.eye(k, k=-1) / 4,"
    " observed=np.sin(np.arange(k)))",
    "batch": "pm.Deterministic('roots', pt.linalg.cholesky(v + np.arange(k)[:, None, None]).sum())",
    "states": "h = pm.AR('h', np.ones(k) / (2 * k), init_dist=pm.Normal.dist(shape=k), shape=k + 2)\n"
    "pm.Normal('k', h[-2:], 1, observed=[0.3, 1])",
    "merged states": "h = pm.AR('h', np.ones(k - 1) / k, init_dist=pm.Normal.dist(shape=k - 1), shape=k + 2)\n"
    "g = pm.GaussianRandomWalk('g', init_dist=pm.Normal.dist(), shape=k + 2)\n"
    "pm.Normal('k', h + g, 1, observed=np.sin(np.arange(k + 2)))",
    "columns": "h = pm.GaussianRandomWalk('h', init_dist=pm.Normal.dist(), shape=5)\n"
    "design = np.sin(np.arange(5 * k)).reshape(5, k)\n"
    "pm.Normal('k', h + design @ pm.Normal('g', shape=k), 1, observed=np.arange(5.0))",
    "lags": "h = pm.AR('h', pm.Normal('g', 0, 0.3, shape=k), init_dist=pm.Normal.dist(shape=k), shape=9)\n"
    "pm.Normal('k', h, 1, observed=np.sin(np.arange(9)))",
    "parameters": "pm.Normal('k', pm.Logistic('g', 0, 1, shape=k), 1, observed=np.sin(np.arange(k)))",
    "without gradient": "g = pm.Logistic('g', 0, 1, shape=k)\n"
    "pml.KalmanLikelihood('k', 0.5, 1.0, 1.0, 1.0, A=g.mean(), observed=np.arange(4.0))",
    "integrated": "g = pm.Normal('g', 0, pm.HalfNormal('s'), shape=k)\n"
    "pm.Normal('k', g, 1, observed=np.sin(np.arange(k)))",
    "pool": "pm.Normal('k', b + c * np.arange(k), pt.sqrt(v), observed=np.sin(np.arange(k)))",
    "regular run": "pm.Cauchy('k', b * np.arange(k) + c, v, observed=np.sin(np.arange(k)))",
    "dense product": "pm.Cauchy('k', np.cos(np.arange(k)) @ pm.Normal('g', shape=k), 1, observed=0.3)",
    "short sum": "pm.Normal('k', np.cos(np.arange(k)) @ pm.Normal('g', shape=k), 1, observed=0.3)",
}

"""The catalogue of models with loops, as source text. They use the variables and the slots of `forms`."""

import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import collect_default_updates


def scan(step, sequences, starts, *constants):
    sequences = [pt.as_tensor(sequence).astype("float64") for sequence in sequences]
    return pytensor.scan(step, sequences, starts, list(constants), return_updates=False)


def loop_of_draws(step, starts, n):
    """Return the `dist` function of a `CustomDist` whose value is the first output of `step` at n times."""

    def with_updates(*arguments):
        outputs = step(*arguments)
        return outputs, collect_default_updates(outputs)

    def dist(*arguments):
        *parameters, _ = arguments
        paths, _ = pytensor.scan(with_updates, outputs_info=starts, non_sequences=parameters, n_steps=n)
        return paths[0] if isinstance(paths, list) else paths

    return dist


HELPERS = {"scan": scan, "loop_of_draws": loop_of_draws, "one": pt.ones((), "float64")}

RECURSIONS = [
    # ARMA, with two lags of the errors.
    "e = scan(lambda u, e2, e1, p, q: u - p * e1 - q * e2, [$series - b * x],"
    " [{'initial': pt.stack([b, b / 2]), 'taps': [-2, -1]}], $unit, $unit / 3)\n"
    "pm.Potential('k', pm.logp(pm.Normal.dist(0, $pos), e))",
    # GJR, with t errors.
    "h = scan(lambda e, h, w, a: w + a * (1 + (e < 0)) * e**2 + 0.4 * h, [x - b], [v], $pos, $unit)\n"
    "pm.StudentT('k', 4, b, sigma=pt.sqrt(pm.Deterministic('h', h)), observed=$series)",
    # EGARCH in mean.
    "h = scan(lambda e, h, p, b: p * h + pt.tanh((e - b * h) * pt.exp(-h / 9)), [x], [pt.log(v)], $unit, b)\n"
    "pm.Normal('k', b * h, pt.exp(h / 2), observed=$series)",
    # Holt-Winters.
    "*_, m = scan(lambda u, l, s, a: [l + a * (u - l - s[0]), pt.stack([s[1], s[0] + a * (u - l) / 2]), l + s[0]],"
    " [x], [b, pt.stack([v, -v]), None], $unit)\npm.Normal('k', m, $pos, observed=$series)",
    # A hidden Markov model's forward pass.
    "P = pm.Dirichlet('P', np.ones((2, 2)))\nseen = pm.logp(pm.Normal.dist(pt.stack([b, 1]), $pos), x[:, None])\n"
    "a = scan(lambda e, a, P: pt.logsumexp(a[:, None] + pt.log(P), axis=0) + e, [seen], [np.zeros(2)], P)\n"
    "pm.Potential('k', pt.logsumexp(a[-1]))",
    # A Kalman filter.
    "*_, fit = scan(lambda u, a, P, q, r: [a + P / (P + r) * (u - a), P * r / (P + r) + q,"
    " pm.logp(pm.Normal.dist(a, pt.sqrt(P + r)), u)], [x], [b, one, None], $pos, v / 2)\npm.Potential('k', fit)",
    # A non-centred state that is not linear.
    "h = scan(lambda z, h, p, s: p * pt.sin(h) + s * z, [pm.Normal('z', shape=n)], [b], $unit, $pos)\n"
    "pm.Normal('k', h, 1, observed=$series)",
    "pm.GARCH11('k', $pos, $unit / 2, 0.3, $pos, observed=$series)",
    "h = pm.EulerMaruyama('h', 0.3, lambda h, a, s: (a - h, s), ($real, $pos), init_dist=pm.Normal.dist(b), shape=n,"
    " initval=np.ones(n))\npm.Normal('k', h, 1, observed=$series)",
    "h = pm.EulerMaruyama('h', 0.3, lambda h, s: (pt.sin(h), s * pt.sqrt(1 + h**2)), ($pos,),"
    " init_dist=pm.StudentT.dist(4), shape=(2, n), initval=np.ones((2, n)))\npm.Normal('k', h[0], 1, observed=$series)",
    "step = lambda h, p, s: [p * h - s * pm.Normal.dist(0.2, 1.5)]\n"
    "h = pm.CustomDist('h', $unit, $pos, dist=loop_of_draws(step, [one], n))\npm.Normal('k', h, 1, observed=$series)",
    "step = lambda u, m, s: [m * u + pt.sqrt(s + u**2 / 3) * pm.StudentT.dist(5)]\n"
    "pm.CustomDist('k', b, $pos, dist=loop_of_draws(step, [one], n), observed=$series)",
    "step = lambda u, h, w: [pm.Normal.dist(0, pt.sqrt(new := w + u**2 / 4 + h / 2)), new]\n"
    "pm.CustomDist('k', $pos, dist=loop_of_draws(step, [one, one], n), observed=$series)",
]

"""Random numbers for compiled kernels, from the generator xoshiro256++ (Blackman and Vigna).

The generator's state, a `Stream`, is an array of four 64-bit words, which is cheap to pass between functions.
"""

import math

import numpy as np

from pymc_latent.kernels.runtime.frame import Stream, Vector, inline, routine

_U = np.uint64
_FAR_OUT = 9.0  # a standard normal is beyond this with a chance of 2e-19, so only at a poor start


def new_stream(rng: np.random.Generator) -> Stream:
    """Return a new state for the kernels' random number generator, seeded from a NumPy generator."""
    return rng.integers(1, 2**64, size=4, dtype=np.uint64)


def _ziggurat_edges(base: float, layers: int) -> Vector:
    """Return the right edges of the ziggurat's equal-area layers under exp(-x²/2).

    The bottom layer comes first. It includes the tail beyond `base`.
    """
    area = base * math.exp(-(base**2) / 2) + math.sqrt(math.pi / 2) * math.erfc(base / math.sqrt(2))
    edges = [area / math.exp(-(base**2) / 2), base]
    while len(edges) < layers:
        edges.append(math.sqrt(-2 * math.log(area / edges[-1] + math.exp(-(edges[-1] ** 2) / 2))))
    return np.array([*edges, 0.0])


_TAIL = 3.6541528853610088  # Marsaglia and Tsang (2000): with this base, 256 layers close at the top
_EDGES = _ziggurat_edges(_TAIL, 256)
_HEIGHTS = np.exp(-(_EDGES**2) / 2)


@inline
def _rotate(x: np.uint64, k: int) -> np.uint64:
    return (x << _U(k)) | (x >> _U(64 - k))


@inline
def _advance(a: _U, b: _U, c: _U, d: _U) -> tuple[_U, _U, _U, _U, _U]:
    """Take one step of xoshiro256++ from the state (a, b, c, d). Return 64 random bits and the four new words."""
    return _rotate(a + d, 23) + a, a ^ d ^ b, b ^ c ^ a, c ^ a ^ (b << _U(17)), _rotate(d ^ b, 45)


@inline
def _next(rng: Stream) -> np.uint64:
    bits, rng[0], rng[1], rng[2], rng[3] = _advance(rng[0], rng[1], rng[2], rng[3])
    return bits


@inline
def _unit(bits: np.uint64) -> float:
    return (float(np.int64(bits >> _U(12))) + 0.5) * 2.0**-52


@routine
def uniform(rng: Stream) -> float:
    """Draw from the uniform distribution on the open interval (0, 1)."""
    return _unit(_next(rng))


@routine
def fill_uniform(rng: Stream, out: Vector) -> None:
    """Fill `out` with independent uniform draws on (0, 1)."""
    a, b, c, d = rng[0], rng[1], rng[2], rng[3]
    for i in range(out.size):
        bits, a, b, c, d = _advance(a, b, c, d)
        out[i] = _unit(bits)
    rng[0], rng[1], rng[2], rng[3] = a, b, c, d


@routine
def exponential(rng: Stream) -> float:
    """Draw from the exponential distribution with rate 1."""
    return -math.log(uniform(rng))


@inline
def _layer_point(bits: np.uint64) -> tuple[np.uint64, float]:
    """Turn 64 random bits into a layer of the ziggurat and a signed uniform point across that layer."""
    layer = bits & _U(255)
    return layer, float(np.int64(bits) >> 11) * 2.0**-52 * _EDGES[layer]


@routine
def _normal_at_edge(rng: Stream, layer: np.uint64, x: float) -> float:
    """Finish a ziggurat draw of a standard normal whose first point x fell in the tail or in a layer's wedge."""
    while abs(x) >= _EDGES[layer + _U(1)]:
        if layer == 0:
            return math.copysign(_normal_tail(rng, _TAIL, math.inf), x)
        low, high = _HEIGHTS[layer], _HEIGHTS[layer + _U(1)]
        if low + uniform(rng) * (high - low) < math.exp(-0.5 * x * x):
            break
        layer, x = _layer_point(_next(rng))
    return x


@routine
def normal(rng: Stream) -> float:
    """Draw from the standard normal distribution, by the ziggurat method."""
    layer, x = _layer_point(_next(rng))
    return x if abs(x) < _EDGES[layer + _U(1)] else _normal_at_edge(rng, layer, x)


@routine
def fill_normal(rng: Stream, out: Vector) -> None:
    """Fill `out` with independent standard normal draws, keeping the generator's state in registers."""
    a, b, c, d = rng[0], rng[1], rng[2], rng[3]
    for i in range(out.size):
        bits, a, b, c, d = _advance(a, b, c, d)
        layer, out[i] = _layer_point(bits)
        if abs(out[i]) >= _EDGES[layer + _U(1)]:
            rng[0], rng[1], rng[2], rng[3] = a, b, c, d
            out[i] = _normal_at_edge(rng, layer, out[i])
            a, b, c, d = rng[0], rng[1], rng[2], rng[3]
    rng[0], rng[1], rng[2], rng[3] = a, b, c, d


@inline
def try_gamma(shape: float, x: float, u: float) -> float:
    """Make one attempt at a Gamma(shape, 1) draw by Marsaglia and Tsang's (2000) rejection method, for shape >= 1.

    x is a standard normal draw and u a uniform one. Return the gamma draw, or 0 if it is rejected.
    """
    d = shape - 1 / 3
    root = 1 + x / math.sqrt(9 * d)
    v = root * root * root
    if v > 0 and (u < 1 - 0.0331 * (x * x) * (x * x) or math.log(u) < 0.5 * x * x + d * (1 - v + math.log(v))):
        return d * v
    return 0.0


@inline
def overrelax(last: float, relaxation: float, fresh: float) -> float:
    """Return an overrelaxed standard normal draw, whose correlation with the `last` draw is -relaxation.

    `fresh` is an independent standard normal draw. It is returned as it is if `last` is far out in the tail.
    """
    return math.sqrt(1 - relaxation * relaxation) * fresh - relaxation * last if abs(last) < _FAR_OUT else fresh


@inline
def overrelax_gamma(shape: float, last: float, relaxation: float, fresh: float, u: float) -> float:
    """Return an overrelaxed Gamma(shape, 1) draw, negatively correlated with the `last` draw.

    The last draw is mapped to the nearly normal variable of Marsaglia and Tsang (2000), which is overrelaxed with the
    standard normal draw `fresh`. A Metropolis test with the uniform draw u corrects the approximation. Return 0 if the
    last draw is far out in the tail, so that the caller draws afresh.
    """
    d = shape - 1 / 3
    scale, v = math.sqrt(9 * d), last / d
    x = (v ** (1 / 3) - 1) * scale
    if not abs(x) < _FAR_OUT:
        return 0.0
    new_x = overrelax(x, relaxation, fresh)
    root = 1 + new_x / scale
    new_v = root * root * root
    gain = 0.5 * (new_x * new_x - x * x) + d * (v - new_v + math.log(new_v / v))  # NaN, unless new_v is positive
    return d * new_v if math.log(u) < gain else last


@routine
def gamma(rng: Stream, shape: float) -> float:
    """Draw from the gamma distribution with this shape and rate 1. Return NaN unless 0 < shape < inf."""
    if not 0 < shape < math.inf:
        return math.nan
    x = 0.0
    while x == 0:
        x = try_gamma(shape + 1 if shape < 1 else shape, normal(rng), uniform(rng))
    return x * math.exp(-exponential(rng) / shape) if shape < 1 else x


@routine
def _normal_tail(rng: Stream, low: float, high: float) -> float:
    """Draw a standard normal truncated to [low, high], low >= 0, by rejection from an exponential (Robert 1995)."""
    rate = 0.5 * (low + math.sqrt(low * low + 4)) if low < 1e100 else low
    while True:
        x = low + exponential(rng) / rate
        gap, u = 0.5 * (x - rate) * (x - rate), uniform(rng)
        if x <= high and (u < 1 - gap or u < math.exp(-gap)):
            return x


@routine
def truncated_normal(rng: Stream, low: float, high: float) -> float:
    """Draw a standard normal truncated to [low, high]. Return NaN if that interval is empty.

    Each of the rejection samplers that it chooses between accepts at least a fifth of its proposals.
    """
    if not low < high:
        return low if low == high and math.isfinite(low) else math.nan
    sign = 1.0
    if -low > high:
        sign, low, high = -1.0, -high, -low
    peak = max(low, 0.0)
    if (high - peak) * (high + peak) < 2:
        while True:
            x = low + uniform(rng) * (high - low)
            if uniform(rng) < math.exp(0.5 * (peak - x) * (peak + x)):
                return sign * x
    if low > 0.5:
        return sign * _normal_tail(rng, low, high)
    while True:
        x = abs(normal(rng)) if low >= 0 else normal(rng)
        if low <= x <= high:
            return sign * x


@inline
def inside(x: float, low: float, high: float) -> float:
    """Return x, moved just inside the interval (low, high) if rounding left it on or beyond a bound."""
    if x <= low:
        return low + (abs(low) * 2.0**-52 + 1e-300)
    return high - (abs(high) * 2.0**-52 + 1e-300) if x >= high else x

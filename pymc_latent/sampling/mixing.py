"""Bulk ESS and rank-normalised split R-hat (Vehtari et al. 2021), for very many entries at once.

The statistics are ArviZ's. An entry is one scalar of a variable. Ranking costs a sort, so the entries of a long
variable are first screened in one pass without ranks, and only those that might fail are ranked.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from pymc_latent._threads import checkpoint
from pymc_latent.graph.expression import Floats

LARGEST_R_HAT = 1.01
_FALSE_ALARMS = 0.25  # the expected number of entries whose R-hat may pass the limit although the draws are independent
_ROUNDING = 1e-12  # an entry that varies by less than this share of its size is constant
_RANKED_AT_ONCE, _ALWAYS_RANKED = 16, 48  # entries; the second, besides the most suspect of each variable
_UNSCREENED = 10  # entries of a variable
_SCREENED_AT_ONCE = 1024  # entries, so that a batch of their draws stays in the cache
_BATCHES = 10  # in each half of a chain
_ROWS_FOR_SCALE = 100
_SUSPECT_R_HAT, _SUSPECT_ESS = 0.4, 0.25  # shares of the way from independent draws to failing
_RARELY, _BEYOND_CHANCE = 5, 15  # multiples of the variance between chains that their ESS leads one to expect
_DISAGREEING_R_HAT = 1.1
_MIXES_ALONE = 10  # effective draws a chain


@dataclass(frozen=True)
class Mixing:
    """The bulk ESS and R-hat of the scalar entries of a posterior that mix worst.

    Each array has one element for each entry. `names` holds the name of the entry's variable. `within` is the ESS that
    the chains would have if their means were equal. `largest_r_hat` is the highest R-hat that counts as converged.
    """

    names: np.ndarray
    ess: Floats
    within: Floats
    r_hat: Floats
    chains: int
    draws: int
    target_ess: float
    largest_r_hat: float

    @property
    def least_ess(self) -> float:
        return float(self.ess.min(initial=self.chains * self.draws))

    @property
    def guiding_ess(self) -> float:
        """The smallest ESS, reduced if the largest R-hat implies a lower one, as when a chain's variance drifts."""
        by_r_hat = _RARELY * 2 * self.chains / between_share(self.r_hat.max(initial=1), self.draws)
        return min(self.least_ess, float(by_r_hat))

    @property
    def failing(self) -> np.ndarray:
        return (self.ess < self.target_ess) | (self.r_hat > self.largest_r_hat)

    @property
    def disagreeing(self) -> bool:
        """Whether the chains seem to be in different modes: the worst R-hat is too high for slow mixing to explain."""
        if self.r_hat.max(initial=1) < _DISAGREEING_R_HAT:
            return False
        worst = self.r_hat.argmax()
        by_chance = 2 * self.chains / self.within[worst]
        mixes_alone = self.within[worst] > _MIXES_ALONE * self.chains
        return bool(mixes_alone and between_share(self.r_hat[worst], self.draws) > _BEYOND_CHANCE * by_chance)


def between_share(r_hat: Floats | float, draws: int) -> Floats:
    """Return the variance of the half chains' means over the variance within them, given the split R-hat.

    Its expectation in a stationary run is the number of half chains over the ESS.
    """
    return np.square(r_hat) - 1 + 1 / (draws // 2)


def r_hat_limit(chains: int, draws: int, entries: int) -> float:
    """Return the threshold for R-hat: 1.01, or more if independent draws of `entries` scalars exceed that by chance."""
    halves, length = 2 * chains, draws // 2
    tests = 2 * max(entries, 1)  # of the bulk and of the tails
    ratio = special.fdtri(halves - 1, halves * (length - 1), 1 - _FALSE_ALARMS / tests)
    return max(LARGEST_R_HAT, float(np.sqrt(1 + (ratio - 1) / length)))


def assess(posterior: Mapping[str, np.ndarray], target_ess: float, most_entries: int | None = None) -> Mixing:
    """Return the ESS and R-hat of the worst-mixing scalar entries, given each variable's draws (chain, draw, ...).

    An entry fails if its ESS is under `target_ess` or its R-hat is too high. If no entry in the result fails, none in
    the posterior does. Otherwise the result may omit some that fail, but includes the entry of each variable that a
    quick screen rates worst. Entries that are constant or have a NaN are left out. With `most_entries`, a larger
    variable is checked only at about that many evenly spaced entries.
    """
    tables = [x.real.reshape(*x.shape[:2], -1) for x in posterior.values()]
    tables = [x[..., :: 1 + x.shape[2] // most_entries] if most_entries else x for x in tables]
    chains, draws = tables[0].shape[:2]
    limit = r_hat_limit(chains, draws, sum(x.shape[2] for x in tables))
    owners, columns = _suspects(tables, target_ess, limit)
    names, found = np.array(list(posterior))[owners], [np.empty((3, 0))]
    for start in range(0, owners.size, _RANKED_AT_ONCE):
        checkpoint()
        part = slice(start, start + _RANKED_AT_ONCE)
        entries = [tables[owner][..., column] for owner, column in zip(owners[part], columns[part], strict=True)]
        found.append(rank_diagnostics(np.array(entries, float)))
        ess, _, r_hat = np.hstack(found)
        if part.stop >= len(tables) + _ALWAYS_RANKED and ((ess < target_ess) | (r_hat > limit)).any():
            break
    ess, within, r_hat = np.hstack(found)
    at = np.flatnonzero(~np.isnan(ess))
    return Mixing(names[at], ess[at], within[at], r_hat[at], chains, draws, target_ess, limit)


def _suspects(tables: list[np.ndarray], target_ess: float, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """Select the scalar entries that may have mixed badly, and return the variable index and entry index of each.

    `tables` has each variable's draws (chain, draw, entry), and `limit` is the threshold for R-hat. The worst entry of
    each variable by a quick screen comes first, and then the others, worst first.
    """
    suspicions = []
    for table in tables:
        if (size := table.shape[2]) <= _UNSCREENED:
            suspicions.append(np.full(size, np.inf))
        else:
            parts = (table[..., k : k + _SCREENED_AT_ONCE] for k in range(0, size, _SCREENED_AT_ONCE))
            suspicions.append(np.concatenate([_suspicion(part, target_ess, limit) for part in parts]))
    owners = np.concatenate([np.full(x.size, k) for k, x in enumerate(suspicions)])
    columns = np.concatenate([np.arange(x.size) for x in suspicions])
    leads = np.concatenate([np.arange(x.size) == (x.argmax() if x.size else 0) for x in suspicions])
    suspicion = np.concatenate(suspicions)
    order = np.lexsort((-suspicion, ~leads))[: max(np.sum(leads | (suspicion > 1)), len(tables) + _ALWAYS_RANKED)]
    return owners[order], columns[order]


@np.errstate(all="ignore")
def _suspicion(table: np.ndarray, target_ess: float, limit: float) -> Floats:
    """Return a quick score for each entry of the draws (chain, draw, entry), above 1 if its ESS or R-hat may fail.

    `limit` is the threshold for R-hat. A bounded function of the distance from the median replaces rank normalisation,
    and batch means replace the autocorrelations. The score leaves a wide margin for both approximations.
    """
    checkpoint()
    chains, draws, size = table.shape
    halves, length = 2 * chains, draws // 2 // _BATCHES
    some = table[:, :: max(chains * draws // _ROWS_FOR_SCALE, 1)].reshape(-1, size).T.astype(float, order="C")
    centre = np.sort(some)[:, some.shape[1] // 2]
    scale = 2 * np.sort(np.abs(some - centre[:, None]))[:, some.shape[1] // 2] + np.finfo(float).tiny
    means, square = np.empty((2, halves, _BATCHES, size)), np.zeros(size)  # of the scores, and of the folded scores
    weights = np.full(length, 1 / length)
    for half, batch in np.ndindex(halves, _BATCHES):
        first = half % 2 * (draws - _BATCHES * length) + batch * length
        score = table[half // 2, first : first + length] - centre
        folded = np.abs(score)
        folded += scale
        score /= folded
        means[:, half, batch] = weights @ score, weights @ np.abs(score, out=folded)
        square += np.einsum("ij,ij->j", score, score)
    variance = square / (halves * _BATCHES * length) - means.mean(axis=(1, 2)) ** 2
    between = np.fmax(*(means.mean(axis=2).var(axis=1, ddof=1) / variance))
    excess_time = length * means[0].var(axis=(0, 1), ddof=1) / variance[0] - 1
    allowed_time = max(chains * draws / target_ess - 1, 1e-3)
    by_r_hat = between / between_share(limit, draws) / _SUSPECT_R_HAT
    suspicion = np.fmax(by_r_hat, excess_time / allowed_time / _SUSPECT_ESS)
    varies = scale > _ROUNDING * np.abs(centre)
    if not varies.all():  # which takes another pass
        varies = table.max(axis=(0, 1)).astype(float) - table.min(axis=(0, 1)) > _ROUNDING * np.abs(centre)
    # An infinite draw leaves no score, and has a rank all the same.
    return np.where(np.isnan(square), 2.0, np.where(varies, np.nan_to_num(suspicion), 0.0))


@np.errstate(all="ignore")
def rank_diagnostics(draws: Floats) -> Floats:
    """Return the bulk ESS, the within-chain bulk ESS and R-hat, as rows (3, entry), of draws (entry, chain, draw)."""
    entries, chains, length = len(draws), draws.shape[1], draws.shape[2] // 2
    split = np.stack([draws[..., :length], draws[..., -length:]], axis=2).reshape(entries, -1)
    bulk = _normal_scores(split).reshape(entries, 2 * chains, length)
    tails = _normal_scores(np.abs(split - np.median(split, axis=1, keepdims=True))).reshape(bulk.shape)
    size = fft.next_fast_len(2 * length, real=True)
    means = bulk.mean(axis=2)
    spectrum = fft.rfft(bulk - means[..., None], size)
    covariances = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), size)[:, :length] / length
    ess = _effective_share(covariances, means.var(axis=1, ddof=1), bulk[0].size)
    within = _effective_share(covariances, means.reshape(entries, chains, 2).var(axis=2, ddof=1).mean(1), bulk[0].size)
    found = np.array([bulk[0].size * ess, bulk[0].size * within, np.fmax(_r_hat(bulk), _r_hat(tails))])
    low, high = split.min(axis=1), split.max(axis=1)
    return np.where(high - low > _ROUNDING * np.fmin(np.abs(low), np.abs(high)), found, np.nan)


def _normal_scores(values: Floats) -> Floats:
    """Replace each row's values by the normal quantiles of their ranks. Equal values share their mean rank."""
    rows, count = values.shape
    order = (np.argsort(values) + count * np.arange(rows)[:, None]).ravel()
    ordered = values.ravel()[order]
    repeats = np.zeros(order.size + 1, bool)  # whether a value equals the one before it in its row
    repeats[1:-1] = ordered[1:] == ordered[:-1]
    repeats[::count] = False
    first, last = np.flatnonzero(repeats[1:] != repeats[:-1]).reshape(-1, 2).T  # of each run of equal values
    quantiles = _normal_quantiles(count)
    ordered = np.tile(quantiles[::2], rows)
    ordered[repeats[1:] | repeats[:-1]] = np.repeat(quantiles[first % count + last % count], last - first + 1)
    scores = np.empty(order.size)
    scores[order] = ordered
    return scores.reshape(rows, count)


@functools.lru_cache(maxsize=2)
def _normal_quantiles(count: int) -> Floats:
    """Return Blom's normal scores of the ranks 1, 1.5, 2, ... up to `count`."""
    return special.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


def _r_hat(scores: Floats) -> Floats:
    """Return the split R-hat of each scalar entry, from its rank-normalised draws (entry, half chain, draw)."""
    within = scores.var(axis=2, ddof=1).mean(axis=1)
    r_hat = np.sqrt(scores.mean(axis=2).var(axis=1, ddof=1) / within + 1 - 1 / scores.shape[2])
    return np.where(np.ptp(scores, axis=(1, 2)) > 0, r_hat, np.nan)


def _effective_share(covariances: Floats, between: Floats, count: int) -> Floats:
    """Return the ESS over the number of draws, `count`, by Geyer's (1992) initial monotone sequence.

    `covariances` (entry, lag) are the half chains' mean autocovariances, and `between` the variance of their means.
    """
    length, variance = covariances.shape[1], covariances[:, :1]
    correlations = 1 - (variance * length / (length - 1) - covariances) / (variance + between[:, None])
    correlations[:, 0] = 1
    even = correlations[:, : length - 2 : 2]
    pairs = even + correlations[:, 1 : length - 1 : 2]
    summed = np.logical_and.accumulate(pairs[:, :-1] > 0, axis=1)
    ending = np.arange(len(pairs)), summed.sum(axis=1)
    last = np.where(pairs[ending] >= 0, even[ending], np.maximum(even[ending], 0))
    time = 2 * np.sum(np.minimum.accumulate(pairs[:, :-1], axis=1), axis=1, where=summed) - 1 + last
    constant_chains = variance[:, 0] + between < _ROUNDING
    return np.where(constant_chains, 1.0, 1 / np.maximum(time, 1 / np.log10(count)))

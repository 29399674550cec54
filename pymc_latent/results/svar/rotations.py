"""Identification by sign and zero restrictions, with random rotations.

The methods are those of Rubio-Ramírez, Waggoner and Zha (2010), and of Arias, Rubio-Ramírez and Waggoner (2018).
"""

from typing import NamedTuple

import numpy as np

from pymc_latent.data.notices import warn
from pymc_latent.graph.expression import Floats
from pymc_latent.graph.indices import Ids
from pymc_latent.results.svar.identification import Identification, replace_rejected
from pymc_latent.results.svar.long_run import LongRunEffects
from pymc_latent.results.svar.orthogonal import complete, next_column
from pymc_latent.results.svar.restrictions import LONG_RUN, SHORT_RUN, Restrictions
from pymc_latent.results.svar.weights import log_volume, resample

_MOST_TRIES = 2000  # rotations for each posterior draw
_HOPELESS = 200_000  # give up after this many rotations in total if none has met the signs
_BATCH = 4000  # the fewest rotations to try at once, if the draws may still have that many
_ENOUGH_KEPT = 200  # rotations, to estimate the share that is kept
_KEPT_PER_DRAW = 4  # the number of weighted rotations to collect for each that is resampled
_LEAST_EFFECTIVE = 0.1  # the effective sample size, as a share of the draws, below which there is a warning
_ROUNDING = 1e-9  # an effect below this share of the largest that any rotation could give is zero


class _Rotations(NamedTuple):
    """Rotations that meet the restrictions. Only the columns of the named shocks have been drawn."""

    draws: Ids  # (n,); the posterior draw of each
    columns: Floats  # (n, m, shocks)
    log_proposal: Floats  # (n,); the log of the denominator in `weights.py`

    @classmethod
    def joined(cls, parts: list["_Rotations"]) -> "_Rotations":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class _RotationSampler:
    """Draws rotations that have the zeros, and keeps those that have the signs.

    `responses` (draws, horizons, series, m) are those to be rotated, at the horizons at which the signs must hold.
    """

    def __init__(
        self, restrictions: Restrictions, responses: Floats, long_run: LongRunEffects | None, rng: np.random.Generator
    ) -> None:
        self.restrictions, self.rng, self.count = restrictions, rng, len(responses)
        self.candidates = np.arange(self.count) if long_run is None else np.flatnonzero(long_run.is_stable)
        self.lags = 0 if long_run is None else long_run.lags
        root = responses[:, :1]
        by_run = {SHORT_RUN: responses} | ({} if long_run is None else {LONG_RUN: long_run.multiplier[:, None] @ root})
        self.effects = np.stack([each[:, 0] for each in by_run.values()], axis=1)  # (draws, runs, series, m)
        self._signed = [_signed_rows(by_run, signs) for signs in np.moveaxis(restrictions.signs, -1, 0)]
        self._zero = [self.effects[:, zeros[: len(by_run)]] for zeros in np.moveaxis(restrictions.zeros, -1, 0)]
        self._furthest = 0  # the most shocks, in their precedence, whose signs one rotation has met

    def attempt(self, draws: Ids) -> _Rotations:
        """Draw a rotation for each of the posterior `draws`, and return those that meet the signs."""
        m, precedence = self.effects.shape[-1], self.restrictions.precedence
        columns, log_proposal = np.empty((draws.size, m, 0)), np.zeros(draws.size)
        for rank, shock in enumerate(precedence):
            excluded = columns
            for row in self._zero[shock][draws].swapaxes(0, 1):
                direction, length = next_column(row, excluded)
                if (length <= _ROUNDING * np.linalg.norm(row, axis=-1)).any():
                    raise ValueError(
                        f"A zero restriction on {self.restrictions.shocks[shock]!r} follows from the model and the "
                        "other zeros, so it identifies nothing. Leave it out."
                    )
                excluded, log_proposal = np.concatenate([excluded, direction], axis=-1), log_proposal + np.log(length)
            column, _ = next_column(self.rng.standard_normal((draws.size, m)), excluded)
            rows = self._signed[shock][draws]
            agreement, is_free = (rows @ column)[..., 0], ~rows.any(axis=-1)
            right, wrong = (((side * agreement > _ROUNDING) | is_free).all(axis=1) for side in (1, -1))
            column[wrong & ~right] *= -1  # a shock with every sign wrong has them right once reversed
            kept = right | wrong
            draws, log_proposal = draws[kept], log_proposal[kept]
            columns = np.concatenate([columns, column], axis=-1)[kept]
            self._furthest = max(self._furthest, rank + 1 if draws.size else 0)
        return _Rotations(draws, columns[..., np.argsort(precedence)], log_proposal)

    def collect(self, wanted: int, most_tries: int) -> tuple[_Rotations, int]:
        """Try equally many rotations for every draw, until `wanted` are kept. Also return that number of tries."""
        parts, kept, tries, size = list[_Rotations](), 0, 0, self.candidates.size
        while (kept < wanted and tries < most_tries) if kept else tries * size < _HOPELESS:
            repeats = max(_BATCH // size, 1)
            parts.append(self.attempt(np.tile(self.candidates, repeats)))
            kept, tries = kept + parts[-1].draws.size, tries + repeats
        if not kept:
            names = [self.restrictions.shocks[shock] for shock in self.restrictions.precedence[: self._furthest + 1]]
            beside = f" beside those of {', '.join(map(repr, names[:-1]))}" if names[:-1] else ""
            raise ValueError(
                f"No draw meets the sign restrictions of {names[-1]!r}{beside}, in {tries * size:,} rotations. They "
                "contradict each other, the zeros or the data: drop some, or impose them over fewer horizons."
            )
        return _Rotations.joined(parts), tries


def _signed_rows(by_run: dict[int, Floats], signs: Floats) -> Floats:
    """Return the unit vectors (draws, restrictions, m) with which one shock's column must have a positive product."""
    parts = [(each * signs[run, :, None])[:, :, signs[run] != 0] for run, each in by_run.items()]
    rows = np.concatenate([part.reshape(len(part), -1, part.shape[-1]) for part in parts], axis=1)
    lengths = np.linalg.norm(rows, axis=-1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1.0)


def by_restrictions(
    restrictions: Restrictions, responses: Floats, long_run: LongRunEffects | None, rng: np.random.Generator
) -> Identification:
    """Identify shocks by rotating `responses` (draws, horizons, series, shocks) to meet sign and zero restrictions.

    The signs hold at all these horizons. Importance weights are needed if there are zeros that leave some freedom.
    """
    sampler = _RotationSampler(restrictions, responses, long_run, rng)
    is_weighted = restrictions.zeros.any() and restrictions.freedom.any()
    source, columns, diagnostics = (_resampled if is_weighted else _one_for_each_draw)(sampler)
    if long_run is not None:
        diagnostics["share_stable"] = float(long_run.is_stable.mean())
    impact = responses[source, 0] @ complete(columns, rng)
    _orient_unsigned(impact, restrictions)
    return Identification("signs", restrictions.shocks, impact, source, restrictions.precedence.tolist(), diagnostics)


def _one_for_each_draw(sampler: _RotationSampler) -> tuple[Ids, Floats, dict[str, float]]:
    """Give each posterior draw the first rotation that meets the restrictions. A draw that has none is replaced."""
    most_tries = _MOST_TRIES if sampler.restrictions.freedom.any() else 1
    found, tries = sampler.collect(_ENOUGH_KEPT, most_tries)
    share = found.draws.size / (tries * sampler.candidates.size)
    parts, pending = [found], np.setdiff1d(sampler.candidates, found.draws)
    while pending.size and tries < most_tries:
        repeats = min(max(_BATCH // pending.size, 1), most_tries - tries)
        parts.append(sampler.attempt(np.tile(pending, repeats)))
        pending, tries = np.setdiff1d(pending, parts[-1].draws), tries + repeats
    if pending.size:
        warn(
            f"No rotation met the sign restrictions for {pending.size} of the {sampler.count} draws. Others take their "
            "places."
        )
    found = _Rotations.joined(parts)
    draws, first = np.unique(found.draws, return_index=True)
    source = replace_rejected(np.isin(np.arange(sampler.count), draws), sampler.rng)
    columns = found.columns[first[np.searchsorted(draws, source)]]
    return source, columns, {"share_kept": share, "effective_sample_size": float(draws.size)}


def _resampled(sampler: _RotationSampler) -> tuple[Ids, Floats, dict[str, float]]:
    """Resample the posterior draws together with their rotations, by the importance weights."""
    found, tries = sampler.collect(max(_KEPT_PER_DRAW * sampler.count, _ENOUGH_KEPT), _MOST_TRIES)
    volumes = [
        log_volume(sampler.effects[found.draws[batch]], found.columns[batch], sampler.restrictions.zeros, sampler.lags)
        for batch in (slice(first, first + _BATCH) for first in range(0, found.draws.size, _BATCH))
    ]
    chosen, effective = resample(found.draws, np.concatenate(volumes) - found.log_proposal, sampler.count, sampler.rng)
    if effective < _LEAST_EFFECTIVE * sampler.count:
        warn(
            f"The importance weights of the restrictions leave an effective sample of {effective:.0f} of the "
            f"{sampler.count} draws. Sample more draws, or drop the restrictions that the data contradict."
        )
    share = found.draws.size / (tries * sampler.candidates.size)
    return found.draws[chosen], found.columns[chosen], {"share_kept": share, "effective_sample_size": effective}


def _orient_unsigned(impact: Floats, restrictions: Restrictions) -> None:
    """Choose the direction of each shock that has zeros but no sign, in place.

    It raises on impact the series of its own name, or else the one of whose error it explains the most.
    """
    shares = (impact**2 / (impact**2).sum(axis=-1, keepdims=True)).mean(axis=0)
    for shock in np.flatnonzero(restrictions.zeros.any(axis=(0, 1)) & ~restrictions.signs.any(axis=(0, 1))):
        (own,) = restrictions.series.get_indexer([restrictions.shocks[shock]])
        if own < 0 or restrictions.zeros[SHORT_RUN, own, shock]:
            own = shares[:, shock].argmax()
        impact[impact[:, own, shock] < 0, :, shock] *= -1

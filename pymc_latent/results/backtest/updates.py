"""Scores the origins between two refits of a backtest, on a thread or a Dask worker, and stores their scores.

These origins keep the parameters' draws of the last fit, and redraw the states.
"""

import hashlib
import json
import uuid
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from pymc_latent._compat import from_groups
from pymc_latent._threads import cancellable, exclusive, raise_if_cancelled
from pymc_latent._version import __version__
from pymc_latent.data.notices import collected_warnings
from pymc_latent.results.backtest.building import WindowBuilder
from pymc_latent.results.backtest.scores import OriginScores, score_origin
from pymc_latent.results.backtest.windows import Origin
from pymc_latent.results.rebuilding import same_choices
from pymc_latent.results.updating.redraw import redraw_states
from pymc_latent.sampling.batch.fingerprint import fingerprint
from pymc_latent.sampling.batch.fit import Brake, seed_for
from pymc_latent.sampling.batch.runner import name_text

_MOST_NUMBERS, _FEWEST_DRAWS = 1_000_000, 500  # in the largest variable of a thinned fit, and in all of its chains

Stored = dict[str, list[OriginScores]]  # the scores of a stretch of origins, by the fingerprint of what they came from


@dataclass(frozen=True, eq=False)
class Stretch:
    """Consecutive `origins`, each updated from the one before, and the first from the fit whose `groups` these are.

    `stored` holds the scores that earlier runs have kept for them, and is None if the backtest has no folder.
    """

    groups: dict[str, xr.Dataset]
    origins: list[Origin]
    builder: WindowBuilder
    levels: list[float]
    stored: Stored | None

    def __call__(self, brake: Brake) -> tuple[str, list[OriginScores]]:
        """Return the stretch's fingerprint, if it is to be stored, and the scores of the origins until any Ctrl-C."""
        scores: list[OriginScores] = []
        with cancellable(lambda: brake.pulled), exclusive():
            fit = latest = from_groups(self.groups)
            models = [self._model(fit, origin) for origin in self.origins]
            key = "" if self.stored is None else self._fingerprint(models)
            if key in (self.stored or ()):
                return "", (self.stored or {})[key]
            for origin, model in zip(self.origins, models, strict=True):
                try:
                    latest, found = self._update_and_score(latest, origin, model)
                except Exception as error:
                    found = OriginScores(error=f"{type(error).__name__}: {error}")
                if brake.pulled:  # the states may have been redrawn only in part
                    return "", scores
                scores.append(found)
        return "" if any(found.error for found in scores) else key, scores

    def _model(self, fit: Any, origin: Origin) -> Any:
        """Return the model of one origin, or the exception that `build` raises for it."""
        try:
            raise_if_cancelled()
            with same_choices(fit):
                return self.builder.quietly(origin.past)
        except Exception as error:
            return error

    def _update_and_score(self, latest: Any, origin: Origin, model: Any) -> tuple[Any, OriginScores]:
        if isinstance(model, Exception):
            raise model
        seed = seed_for(self.groups["posterior"].attrs["random_seed"], name_text(origin.label))
        with collected_warnings() as messages:
            moved = redraw_states(latest, model, random_seed=seed, cores=1)
            found = score_origin(moved, model, origin, self.builder, self.levels)
        found.warnings = messages
        return moved, found

    def _fingerprint(self, models: list[Any]) -> str:
        """Return a hash of all that decides the scores: the fit, each origin's model and future, and this release."""
        if any(isinstance(model, Exception) for model in models):
            return ""
        posterior = self.groups["posterior"]
        attrs = posterior.attrs
        shared = {
            "fit": [str(attrs.get("created_at")), attrs["random_seed"], posterior.sizes["draw"]],
            "levels": self.levels,
        }
        parts = [
            fingerprint(model, shared | {"observed": origin.observed, "inputs": origin.extended.inputs})
            for model, origin in zip(models, self.origins, strict=True)
        ]
        return _hash(" ".join([__version__, *parts]))


def thinned(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Return a fit with evenly spaced draws left out if its paths are long, since an update sweeps from every draw."""
    posterior = groups["posterior"]
    draws = posterior.sizes["chain"] * posterior.sizes["draw"]
    largest = max(variable.size for variable in posterior.data_vars.values())
    stride = max(1, min(-(-largest // _MOST_NUMBERS), draws // _FEWEST_DRAWS))
    kept = {"draw": slice(None, None, stride)}
    return {name: group.isel(kept, missing_dims="ignore") for name, group in groups.items()}


class ScoreFiles:
    """The subfolder of a backtest's `folder` that has a JSON file for each finished stretch of updated origins.

    A file is named by hashes of its first origin and of its contents, so a damaged one is recognised and left out.
    """

    def __init__(self, folder: Path) -> None:
        self._path = folder / "scores"

    def read(self, first_origin: Any) -> Stored:
        stored = {}
        for file in self._path.glob(f"{_hash(name_text(first_origin))}-*.json"):
            if file == self._file(first_origin, text := file.read_text("ascii", "replace")):
                contents = json.loads(text)
                if contents["version"] == __version__:
                    stored[contents["fingerprint"]] = [OriginScores(**found) for found in contents["scores"]]
        return stored

    def write(self, first_origin: Any, key: str, scores: list[OriginScores]) -> None:
        text = json.dumps({"version": __version__, "fingerprint": key, "scores": [asdict(found) for found in scores]})
        self._path.mkdir(exist_ok=True)
        part = self._path / f".{uuid.uuid4().hex}.part"
        part.write_text(text, "ascii")
        part.replace(self._file(first_origin, text))

    def _file(self, first_origin: Any, text: str) -> Path:
        return self._path / f"{_hash(name_text(first_origin))}-{_hash(text)}.json"


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:20]

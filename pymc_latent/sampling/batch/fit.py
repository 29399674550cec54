"""Fit the model to one of the series of `sample_many`, on a thread or a Dask worker.

Within a process, fits take turns to run Python code. Only their compiled MCMC chains run in parallel.
"""

import contextlib
import hashlib
import threading
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import pymc as pm
import xarray as xr

from pymc_latent._compat import to_groups
from pymc_latent._threads import cancellable, exclusive, raise_if_cancelled
from pymc_latent.data.notices import collected_warnings
from pymc_latent.sampling.batch.fingerprint import fingerprint
from pymc_latent.sampling.batch.shared import SharedModel
from pymc_latent.sampling.fit import Fit, Settings
from pymc_latent.sampling.lengths import DEFAULT_ESS
from pymc_latent.sampling.options import Options

# Only one fit at a time may run Python code, PyMC's steps included, since a shared model holds one series' data.
_GRAPHS = threading.RLock()
NOT_STORED = "none"  # the fingerprint of a series that a folder lacks


@dataclass(frozen=True)
class Recipe:
    """The model builder and sampling settings that all the fits of a batch share.

    `tuning` holds the NUTS keywords that the user gave.
    """

    build: Callable[[Any], Any] | SharedModel
    settings: Settings
    tuning: dict[str, Any]

    def fit(self, model: Any) -> Fit:
        options = Options.checked(self.tuning)
        if isinstance(self.build, SharedModel):
            return self.build.fit(self.settings, options)
        return Fit(model, None, self.settings, options)

    def fingerprint(self, model: Any, seed: int, stored: str) -> str:
        """Return a hash of a fit's model, seed and settings, which equals `stored` if the saved fit can be reused.

        `stored` is the saved fit's hash. Releases up to 0.2.0 did not hash `target_ess`. A fit that they saved is
        reused if it matches this fit's initial `draws`, `tune` and `thin`, and `target_ess` is now absent or the
        default.
        """
        settings, lengths = self.settings, asdict(self.settings.lengths)
        target = {name: lengths.pop(name) for name in ("target_ess", "chosen")}
        rest = {name: value for name, value in vars(settings).items() if name != "lengths"}
        described = lengths | rest | self.tuning | {"seed": seed}
        present = fingerprint(model, described | target)
        may_be_older = stored not in (present, NOT_STORED) and target["target_ess"] in (None, DEFAULT_ESS)
        return stored if may_be_older and fingerprint(model, described) == stored else present


@dataclass
class Outcome:
    """What came of fitting one series in `sample_many`: its result, or an error message.

    `groups` holds the result's datasets, such as `posterior`. Both it and `error` are None if sampling was skipped
    because the fit already saved on disk is up to date.
    """

    fingerprint: str = ""
    groups: dict[str, xr.Dataset] | None = None
    error: str | None = None
    warnings: list[str] = field(default_factory=list)


class Brake:
    """A switch that interrupts a batch's running fits, as after Ctrl-C. It reaches only the fits in this process."""

    def __init__(self) -> None:
        self.pulled = False

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Brake, ()

    def pull(self) -> None:
        """Cancel the running fits, which notice within a tenth of a second, and all later ones."""
        self.pulled = True


def seed_for(root: Any, name: str) -> int:
    """Derive a series' seed from the batch's seed and the series' name, so that the series' order does not matter."""
    digest = hashlib.sha256(f"{root} {name}".encode(errors="surrogatepass")).digest()
    return int.from_bytes(digest[:8]) >> 1


@contextlib.contextmanager
def _alone(outcome: Outcome) -> Iterator[None]:
    """Hold a lock in a `with` block, so that only one of a batch's concurrent fits runs Python code at a time.

    Warnings issued in the block are recorded in `outcome`, the record of this fit. Raises on entry if the fit has been
    cancelled.
    """
    with _GRAPHS, exclusive(), collected_warnings() as messages:
        try:
            raise_if_cancelled()
            yield
        finally:
            outcome.warnings += [message for message in messages if message not in outcome.warnings]


def build_model(build: Callable[..., Any], data: Any) -> Any:
    """Call the user's `build` on one series, and return its model. Raises `TypeError` if it returns anything else."""
    model = build(data)
    if not isinstance(model, pm.Model):
        raise TypeError(f"`build` must return a `pm.Model`, not {type(model).__name__}.")
    return model


def _built(build: Any, data: Any, model: Any = None) -> contextlib.AbstractContextManager[Any]:
    """Return a context manager that yields the PyMC model for one series of `sample_many`.

    If `build` is a function, the model is `build(data)`, unless one built earlier is passed as `model`. If all the
    series share one model, its `pm.Data` are set to this series every time the context is entered, since other threads
    may have set them to another series in between.
    """
    if isinstance(build, SharedModel):
        return build.holding(data)
    return contextlib.nullcontext(build_model(build, data) if model is None else model)


def fit_one(recipe: Recipe, data: Any, seed: int, stored: str | None, brake: Brake) -> Outcome:
    """Fit the model to one series of `sample_many`, unless an up-to-date fit of it is already saved.

    `stored` is the saved fit's fingerprint, a hash of the model, data and sampling settings, or None if fits are not
    being saved. Sampling is skipped if the current fingerprint equals it. An exception is not raised but returned as
    text in the outcome, which is cheap to send from a worker.
    """
    outcome = Outcome()
    try:
        with cancellable(lambda: brake.pulled):
            with _alone(outcome), _built(recipe.build, data) as model:
                if stored is not None:
                    outcome.fingerprint = recipe.fingerprint(model, seed, stored)
                if outcome.fingerprint == stored:
                    return outcome
                raise_if_cancelled()
                fit = recipe.fit(model)
                chains = None if fit.sweep is None else fit.chains(seed)
            run = None if chains is None else chains.run(1, False)
            with _alone(outcome), _built(recipe.build, data, model):
                fit.reload()
                result = fit.complete(run, seed, None, 1, False)
                outcome.groups = to_groups(result)
    except Exception as error:
        outcome.error = f"{type(error).__name__}: {error}"
    return outcome

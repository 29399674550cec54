"""Check the user's choice of identification, and apply it to the reduced form of a VAR."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_latent.graph.expression import Floats
from pymc_latent.results.multivariate.fitted_shocks import FittedShocks
from pymc_latent.results.multivariate.reduced_form import ReducedForm
from pymc_latent.results.svar.identification import Identification, by_order
from pymc_latent.results.svar.instrument import by_instrument, read_instrument
from pymc_latent.results.svar.long_run import by_long_run_order, long_run_effects
from pymc_latent.results.svar.restrictions import read_restrictions
from pymc_latent.results.svar.rotations import by_restrictions


@dataclass(eq=False)
class Scheme:
    """The arguments of `impulse_responses` that identify shocks. A ValueError is raised if they exclude each other."""

    order: Any
    signs: Any
    sign_steps: int
    instrument: Any
    long_run: Any

    def __post_init__(self) -> None:
        if self.long_run is False:
            self.long_run = None
        given = self._given()
        if self.sign_steps and self.signs is None:
            raise ValueError(
                "`sign_steps` is the last horizon at which `signs` hold. Pass `signs` too, or leave it out."
            )
        if "order" in given and "signs" in given:
            raise ValueError("Pass `order` or `signs`, not both: under sign restrictions the order plays no part.")
        if "instrument" in given and len(given) > 1:
            other = next(name for name in given if name != "instrument")
            raise ValueError(f"Pass `instrument` or `{other}`, not both: an instrument identifies its shock alone.")
        if "long_run" in given and "order" in given and self.long_run is not True:
            raise ValueError("Pass `order` with `long_run=True`, or give `long_run` the order or the restrictions.")
        if "long_run" in given and "signs" in given and not isinstance(self.long_run, Mapping):
            raise ValueError("Beside `signs`, `long_run` must name the shocks, as in {'demand': {'gdp': 0}}.")

    def require_default(self) -> None:
        """Raise a ValueError if any identification was chosen, since the model is a state-space model."""
        for name in self._given():
            raise ValueError(f"`{name}` and the like are for a VAR. A state-space model identifies its own shocks.")

    def identify(self, form: ReducedForm, root: Floats, responses: Floats, rng: np.random.Generator) -> Identification:
        """Identify the shocks of `form`, given its own impact matrix `root` and the `responses` to its errors."""
        series = form.labels.to_flat_index()
        if self.instrument is not None:
            fitted = FittedShocks(form)
            instrument = read_instrument(self.instrument, form.rows, fitted.data_rows)
            return by_instrument(root, fitted.errors(), fitted.is_complete, instrument, series, rng)
        if self.signs is not None or isinstance(self.long_run, Mapping):
            restrictions = read_restrictions(self.signs, self.long_run, series)
            effects = long_run_effects(form.lag_matrices()) if self.long_run else None
            return by_restrictions(restrictions, responses[:, : self.sign_steps + 1] @ root[:, None], effects, rng)
        if self.long_run is not None:
            order = self.order if self.long_run is True else self.long_run
            return by_long_run_order(root, long_run_effects(form.lag_matrices()), series, order, rng)
        return by_order(root, series, self.order)

    def _given(self) -> list[str]:
        return [name for name in ("order", "signs", "instrument", "long_run") if getattr(self, name) is not None]

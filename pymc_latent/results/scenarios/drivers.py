"""The identified shocks that bring a scenario about (Antolín-Díaz, Petrella and Rubio-Ramírez 2021)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_latent.data.notices import warn
from pymc_latent.graph.expression import Floats
from pymc_latent.results.linear.equations import LinearEquation
from pymc_latent.results.linear.noise import NoiseDraws
from pymc_latent.results.linear.system import Solver, StackedSystem
from pymc_latent.results.matching import Groups
from pymc_latent.results.multivariate.description import refusing
from pymc_latent.results.multivariate.fitted_shocks import COMPARED_DRAWS, FittedShocks
from pymc_latent.results.multivariate.identified import draws_behind, read_impact, require_whole
from pymc_latent.results.multivariate.reduced_form import ReducedForm, in_shock_units, joint_root, on_impact
from pymc_latent.results.multivariate.responses import impulse_responses
from pymc_latent.results.multivariate.units import identified_shocks
from pymc_latent.results.svar.orthogonal import carried_rotation

_IMPLAUSIBLE = 5.0  # standard deviations
_TAIL = 0.05  # a larger share of the draws can set the edge of a 90% band
_BY_DRAW = ("posterior", "sample_stats", "log_likelihood", "log_prior", "posterior_predictive")  # groups of a result


def read_drivers(
    groups: Groups, model: Any, given: Any, shocks: Any, responses: Any
) -> tuple[Groups, "DrivingShocks | None"]:
    """Read the arguments of `forecast`. Return the result's `groups` at the draws of `responses`, and the shocks."""
    if shocks is None:
        if responses is not None:
            raise ValueError("`responses` identifies the `shocks` that drive a scenario. Name those too.")
        return groups, None
    if given is None:
        raise ValueError("`shocks` names the shocks that bring about the scenario `given`. Pass that too.")
    if responses is not None:
        require_whole(responses)
        groups = {key: draws_behind(responses, each) if key in _BY_DRAW else each for key, each in groups.items()}
    with refusing("a scenario with chosen shocks"):
        return groups, DrivingShocks(shocks, responses, groups["posterior"], model)


class DrivingShocks:
    """The `shocks` of `responses` that may depart from their distribution. `posterior` has the draws of `responses`.

    Without `responses`, the shocks are those of the default identification.

    Attributes
    ----------
    names
        Their labels.
    variables
        The model's variables in whose errors they appear.
    """

    def __init__(self, shocks: Any, responses: xr.Dataset | None, posterior: xr.Dataset, model: Any) -> None:
        few = posterior.isel(chain=[0], draw=slice(COMPARED_DRAWS))
        form = ReducedForm(few, model, None if responses is None else responses.attrs.get("name"), 0)
        if responses is None:
            responses = impulse_responses(posterior, 0, model=model)
        self.names = list(shocks) if pd.api.types.is_list_like(shocks) else [shocks]
        self._chosen = _read_shocks(self.names, responses)
        self.variables, self._is_var = form.variables, form.kalman is None
        if self._is_var:
            fitted = FittedShocks(form)
            self._impact, self._order = read_impact(responses, form.labels.to_flat_index(), fitted)
            self._varies = fitted.varies

    def equations(self, system: StackedSystem) -> list[LinearEquation]:
        """Return the equations whose shocks are identified: those of a VAR's series, or else of the states."""
        own = [each for each in system.equations if each.source.variable in self.variables]
        return own if self._is_var else [each for each in own if each.last_state is not None]

    def directions(self, system: StackedSystem, solver: Solver, noises: Sequence[NoiseDraws], draws: slice) -> Floats:
        """Return the own shocks (draws, steps, own shocks, chosen) of `equations` that make up each chosen shock.

        `noises` are those of the equations at the batch `draws`. The axes of draws and steps may have length 1.
        """
        own = joint_root(noises)
        if not self._is_var:
            return np.eye(own.shape[-1])[None, None, :, self._chosen]
        standard = joint_root([in_shock_units(*pair) for pair in zip(noises, self._varies, strict=True)])
        places = np.hstack([system.positions[each] for each in self.equations(system)])
        impact = self._impact[np.arange(draws.start, draws.stop) % len(self._impact)]  # a draw may have several paths
        root = on_impact(solver, (len(impact), system.unknowns.size), places, standard)
        errors = standard @ carried_rotation(root, impact, self._order)[..., self._chosen]
        return np.asarray(np.linalg.solve(own, errors), np.float64)

    def warn_if_implausible(self, largest: Floats) -> None:
        """Warn if the `largest` (draws,) driving shock, in standard deviations, is often far beyond the usual ones.

        A few draws suffice if their shocks are so large that they dominate the forecast's variance.
        """
        share, typical = np.mean(largest > _IMPLAUSIBLE), np.median(largest)
        start = f"To bring about `given`, {' and '.join(map(repr, self.names))} must"
        if typical > _IMPLAUSIBLE:
            warn(
                f"{start} reach {typical:.3g} standard deviations in a typical draw. A linear model fitted to ordinary "
                "times says little about such shocks. Choose a path nearer to the forecast, or shocks that move these "
                "series more."
            )
        elif share > _TAIL or np.mean(largest**2) > _IMPLAUSIBLE**2:
            warn(
                f"{start} exceed {_IMPLAUSIBLE:g} standard deviations in {100 * share:.3g}% of the draws, and reach "
                f"{largest.max():.3g}. The forecast's means and outer bands rest on those draws, so do not use them. "
                "Name more shocks, or fix fewer steps. Signs admit shocks that barely move the fixed series, so if you "
                "used them, identify the shock more tightly, as by an ordering or an instrument."
            )


def _read_shocks(names: list[Any], responses: xr.Dataset) -> list[int]:
    """Return the positions of the shocks that the user has named, which must be identified."""
    shocks, texts = identified_shocks(responses), [str(name) for name in names]
    if not names or not shocks.keys() >= set(texts) or len(set(texts)) < len(names):
        raise ValueError(
            f"`shocks` must name identified shocks among {list(shocks.values())}, each once, not {names}. To identify "
            "others, pass the result of `impulse_responses` as `responses`."
        )
    return [responses.get_index("shock").get_loc(shocks[text]) for text in texts]

"""The start of a fit from where an earlier fit of nearly the same data ended: its last draws, tuning and thinning."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_latent.chains.tuned import TunedMoves
from pymc_latent.graph.evaluate import State
from pymc_latent.reading.model import Structure
from pymc_latent.sampling.lengths import DEFAULT_TUNE, Lengths
from pymc_latent.sweep.program import Program

TUNING_ATTRIBUTE = "pymc_latent_tuning"
_BURN_IN = 20  # in spacings of the earlier fit's draws


@dataclass(frozen=True)
class WarmStart:
    """What `sample` takes from an earlier fit, when it is given this in place of `initvals`.

    `last_draws` returns that many chains' starting states in a reading of the new model, or None if the earlier fit did
    not store every variable. `attrs` are those of its posterior, and `tune` is the user's argument.
    """

    last_draws: Callable[[Structure, int], list[State] | None]
    attrs: Mapping[str, Any]
    tune: int | None

    @property
    def steps(self) -> dict[str, str]:
        """The name of the step that drew each variable in the earlier fit."""
        return json.loads(self.attrs.get("steps", "{}"))

    @property
    def thin(self) -> int:
        return int(self.attrs.get("thin", 1))

    def states(self, structure: Structure, chains: int) -> list[State] | None:
        """Return the chains' starts, or None if the new model rules one out, as another order of its regimes does."""
        if (states := self.last_draws(structure, chains)) is None:
            return None
        unconstrained = (variable.transform.forward for variable in structure.variables if variable.transform)
        needed = structure.graph.join([structure.total, *unconstrained])
        return states if all(np.isfinite(state.evaluate(needed)).all() for state in states) else None

    def tuning(self, program: Program) -> TunedMoves | None:
        """Return the earlier fit's tuning, unless it does not suit this sweep or the user asks for a full tuning."""
        tuned = TunedMoves.read(self.attrs.get(TUNING_ATTRIBUTE, ""))
        return tuned if tuned and (self.tune or 0) < DEFAULT_TUNE and tuned.suit(program) else None

    def shortened(self, lengths: Lengths) -> Lengths:
        """Return the lengths for chains that are tuned already, in which `tune` is only a burn-in.

        The earlier fit's `thin` grew by doublings and more, so half of it is tried first.
        """
        thin = max(self.thin // 2, 1) if "thin" in lengths.chosen else lengths.thin
        return replace(lengths, tune=_BURN_IN * self.thin if self.tune is None else self.tune, thin=thin)

"""What every recognised block has, and the check that its conditional is the model's."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_latent.structure.evaluate import State
from pymc_latent.structure.model import Structure
from pymc_latent.structure.terms import Declined, Exceedance, Missing, Scale, Variable
from pymc_latent.structure.translate import Translator

_POINTS = 2  # pairs of points at which each claim is tested
_ATTEMPTS = 8  # pairs that are tried, since a point can have density zero
_ROUND_OFF = 1e-9  # relative to the size of the log-densities that are subtracted


class FailedCheck(Declined):
    """The claimed conditional is not the model's."""


def require_movable(structure: Structure, variables: Sequence[Variable], identities: bool = False) -> None:
    """Refuse what is not a plain continuous variable, and unless allowed, what an identity holds in place."""
    for variable in variables:
        if variable.foreign or not variable.continuous:
            raise Declined(variable.foreign or "it is discrete")
        if variable in structure.missing:
            raise Declined("it stands for missing data, which `MissingValues` draws")
        if variable in structure.constrained and not identities:
            raise Declined(
                f"'{structure.constrained[variable][0].name}' has singular noise, so it can move only with the path "
                "integrated out, in `FFBS`"
            )


class Block:
    """Variables with a claimed conditional law, given the rest and some private auxiliaries."""

    def __init__(
        self,
        structure: Structure,
        variables: Sequence[Variable],
        auxiliaries: Sequence[Exceedance | Scale] = (),
    ) -> None:
        self.structure, self.variables, self.auxiliaries = structure, list(variables), list(auxiliaries)

    def claim(self, state: State, moved: Sequence[Variable]) -> float:
        """The conditional log-density, up to a constant, from the very nodes that the kernels read."""
        raise NotImplementedError

    def ignored(self) -> list[Missing]:
        """The missing data that the conditional leaves out."""
        return list(self.structure.missing.values())

    def trials(self) -> list[list[Variable]]:
        """The sets of variables that the check moves together."""
        return [self.variables]

    def perturb(self, state: State, moved: Sequence[Variable], rng: np.random.Generator, trial: int) -> None:
        self.structure.disperse(state, moved, rng, 0.5**trial)

    def repair(self, state: State) -> None:
        """Return to the support after a perturbation."""

    def check(self) -> None:
        """Between random points, the model's log-density must change by as much as the claim does."""
        rng = np.random.default_rng(0)
        for moved in self.trials():
            passed = 0
            for attempt in range(_ATTEMPTS):
                state, values = _typical(self.structure).copy(), []
                for _ in range(2):
                    self.perturb(state, moved, rng, attempt)
                    with np.errstate(all="ignore"):
                        self.repair(state)
                        values.append(self._densities(state, moved))
                if values[0] is None or values[1] is None:
                    continue
                (model, claim, size), (model_after, claim_after, size_after) = values[0], values[1]
                if not abs((model_after - model) - (claim_after - claim)) <= _ROUND_OFF * (
                    size + size_after + 100
                ):
                    raise FailedCheck(
                        f"its self-check failed: between two points the model's log-density changes by "
                        f"{model_after - model:.9g}, and the conditional by {claim_after - claim:.9g}"
                    )
                passed += 1
                if passed == _POINTS:
                    break
            if not passed:
                raise FailedCheck("its self-check found no point where the model's log-density is finite")

    def _densities(self, state: State, moved: Sequence[Variable]) -> tuple[float, float, float] | None:
        """PyMC's log-density of all that the variables enter, the claim, and the size of what was summed.

        None at a point that the model and its reading agree is impossible.
        """
        structure = self.structure
        sources = _sources(structure, moved)
        values = {
            structure.pymc_inputs[v.rv]: state[v.leaves].astype(v.rv.dtype) for v in structure.variables
        }
        pymc = Translator(structure.graph, values)
        exact = {term.source for term in structure.terms if term.exact}
        model = [
            np.ravel(pymc(structure.pymc_densities[source])) for source in sources if source not in exact
        ]
        model += [
            np.ravel(state.evaluate(term.density.total()))
            for term in structure.terms
            if term.source in exact & sources
        ]
        entries = np.concatenate([np.zeros(0), *model]).astype(np.float64)
        extras = [auxiliary.excess() for auxiliary in self.auxiliaries]
        extras += [missing.density.total() for missing in self.ignored()]
        parts = np.r_[self.claim(state, moved), state.evaluate(structure.graph.join(extras))]
        size = np.abs(entries).sum() + np.abs(parts).sum()
        if not np.isfinite(entries.sum()) and not _finite(structure, state, sources):
            return None
        return float(entries.sum()), float(parts.sum()), float(size)


def _sources(structure: Structure, variables: Sequence[Variable]) -> set[object]:
    """What PyMC's own graph says that the variables enter."""
    inputs = {structure.pymc_inputs[variable.rv] for variable in variables}
    return {
        source
        for source, logp in structure.pymc_densities.items()
        if not inputs.isdisjoint(ancestors([logp]))
    }


def _finite(structure: Structure, state: State, sources: set[object]) -> bool:
    """Whether the terms as they were read are finite, and keep their identities."""
    for term in structure.terms:
        if term.source in sources:
            rows = term.density.rows
            broken = not term.exact and (np.abs(state.evaluate(rows.residual[rows.identities])) > 1e-9).any()
            if broken or not np.isfinite(state.evaluate(term.density.total())):
                return False
    return True


def _typical(structure: Structure) -> State:
    """The generic point, with scales raised until misfit no longer drowns the rest of the log-density."""
    if structure.typical is None:
        state, total = State(structure.graph), structure.total
        best = state.evaluate(total)
        scales = [
            v for v in structure.variables if (v.lower.value == 0).all() and (v.upper.value == np.inf).all()
        ]
        for variable in scales:
            while best < -10 * structure.density.nodes.size:
                trial = state.copy()
                trial[variable.leaves] = 100 * state[variable.leaves]
                if not (value := trial.evaluate(total)) > best:
                    break
                state, best = trial, value
        structure.typical = state
    return structure.typical

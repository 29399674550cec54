"""Has PyMC judge our reading where a chain went: at some of its draws, and at proposals that it found impossible."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pymc_latent.graph.errors import Disagreement
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Mask
from pymc_latent.reading.model import Structure
from pymc_latent.terms.term import Variable

_DRIFT = 0.02  # how much the gap between the two log-densities may differ from draw to draw
_ROUND_OFF = 1e-9  # and by how much more, relative to the sizes of their entries
_DETERMINISTIC_ERROR = 1e-5  # relative: PyMC computes some constants in single precision
# A rejected proposal was wrongly called impossible if PyMC puts its log-density within this of the chain's.
# That is generous, since PyMC cannot integrate a Gaussian block out as the proposal may have.
_WITHIN_REACH = 30.0
_WITHIN_REACH_AT_BOUND = 10.0  # the same for one that rounded onto a bound, which is never more than 37 away
_TAIL = -5.0  # a log-probability above this has lost nothing to rounding
_ROUNDING = 4 * np.finfo(float).eps  # of a probability that is computed as a difference from one


def rounds_off(ours: Floats, theirs: Floats) -> Mask:
    """Where PyMC has taken the log of a probability that is ours but for rounding, or underflow, to zero."""
    with np.errstate(all="ignore"):
        same = np.abs(np.exp(ours) - np.exp(theirs)) <= _ROUNDING
        return np.isfinite(ours) & same & ((theirs == -np.inf) | (np.exp(theirs) > _ROUNDING / 16))


def reference(structure: Structure, state: State, sources: Iterable[Any]) -> dict[Any, Floats]:
    """PyMC's log-density of each source, entry by entry, with the Jacobian where a path stands for its shocks.

    Ours stands in where PyMC has none to offer: for a variance of zero, and in a tail that it rounds off.
    """
    sources = list(sources)
    parts = structure.judge.densities(structure.point(state), (s for s in sources if s not in structure.exact))
    for source in sources:
        if source in structure.exact:
            parts[source] = np.ravel(state.evaluate(structure.exact[source].total()))
        for term in structure.terms_of.get(source, ()):
            theirs = parts[source]
            if term.entries is not None and term.entries.max(initial=0) < theirs.size and (theirs < _TAIL).any():
                ours = state.evaluate(term.density.other[: term.entries.size])
                rounded = rounds_off(ours, theirs[term.entries])
                theirs[term.entries[rounded]] = ours[rounded]
    for variable, centring in structure.centred.items():
        if variable.rv in parts:
            parts[variable.rv] = np.r_[parts[variable.rv], -np.log(np.abs(state.evaluate(centring.scale))).ravel()]
    return parts


def _state(structure: Structure, values: Floats) -> State:
    state = State(structure.graph)
    state[structure.leaves(structure.variables)] = values
    return state


class Audit:
    """Judges the terms that some variables enter. A state is given as the values of all the model's leaves.

    Each method raises `Disagreement`.
    """

    def __init__(self, structure: Structure, variables: Iterable[Variable]) -> None:
        self._structure = structure
        sources = structure.entered_by(variables)
        # The two parts of a partly observed variable may share its density out otherwise than we do.
        nodes = {source.owner for source in sources}
        self._sources = [source for source in structure.judge.logps if source.owner in nodes]
        self._totals = structure.graph.join(map(structure.total_of, self._sources))
        self._gaps: Floats | None = None  # ours less PyMC's, by source, at the first draw

    def _log_densities(self, values: Floats) -> tuple[Floats, Floats, float]:
        """Ours and PyMC's by source, and the size of the numbers that were summed."""
        state = _state(self._structure, values)
        parts = reference(self._structure, state, self._sources)
        with np.errstate(all="ignore"):
            theirs = np.array([parts[source].sum() for source in self._sources])
        return state.evaluate(self._totals), theirs, sum(np.abs(part).sum() for part in parts.values())

    def _named(self, at_fault: Mask) -> str:
        return ", ".join(f"'{source.name}'" for source, fault in zip(self._sources, at_fault, strict=True) if fault)

    def draw(self, values: Floats) -> None:
        """The two log-densities must be finite together, and differ by a constant."""
        ours, theirs, size = self._log_densities(values)
        if np.isfinite(ours).all() != np.isfinite(theirs).all():
            at_fault = np.isfinite(ours) != np.isfinite(theirs)
            raise Disagreement(
                f"At a point that the chain reached, the log-density of {self._named(at_fault)} is "
                f"{theirs[at_fault].sum():.9g} for PyMC, and {ours[at_fault].sum():.9g} as we read it."
            )
        if np.isfinite(ours).all():
            self._gaps = ours - theirs if self._gaps is None else self._gaps
            drift = ours - theirs - self._gaps
            if abs(drift.sum()) > _DRIFT + _ROUND_OFF * size:
                raise Disagreement(
                    f"Between two draws, the log-density of {self._named(abs(drift) == abs(drift).max())} changes "
                    f"by {abs(drift.sum()):.3g} more or less for PyMC than as we read it."
                )

    def rejection(self, current: Floats, proposed: Floats) -> None:
        """A proposal whose density was not finite for us must be out of the chain's reach for PyMC."""
        graph, variables = self._structure.graph, self._structure.variables
        lower, upper = (graph.join(getattr(v, side) for v in variables).value for side in ("lower", "upper"))
        moved = current != proposed
        at_bound = moved & ((proposed == lower) | (proposed == upper))
        proposed = np.where(at_bound, np.nextafter(proposed, current), proposed)

        def unconstrained(values: Floats) -> tuple[Floats, float]:
            """Our log-densities, and PyMC's total on the scale where the moved entries have no bounds."""
            ours, theirs, _ = self._log_densities(values)
            distances = np.r_[
                (values - lower)[moved & np.isfinite(lower)], (upper - values)[moved & np.isfinite(upper)]
            ]
            return ours, theirs.sum() + np.log(distances).sum()

        with np.errstate(all="ignore"):
            ours, there = unconstrained(proposed)
            if not np.isfinite(there):
                return
            change = there - unconstrained(current)[1]
        if change > -(_WITHIN_REACH_AT_BOUND if at_bound.any() else _WITHIN_REACH):
            ends = np.cumsum([variable.size for variable in variables])
            names = dict.fromkeys(
                f"'{variables[k].name}'" for k in np.searchsorted(ends, np.flatnonzero(moved), "right")
            )
            term = self._named(~np.isfinite(ours))
            failure = f"our arithmetic fails in {term}" if term else "our arithmetic fails"
            cause = "it rounds onto a bound" if at_bound.any() else failure
            raise Disagreement(
                f"A proposal for {', '.join(names)} was rejected because {cause}, where for PyMC the log-density "
                f"changes by only {change:.3g}."
            )


def audit_deterministics(structure: Structure, values: Floats, recorded: Mapping[Any, Expr]) -> None:
    """Each must have PyMC's value, or a finite one where PyMC's overflows."""
    state = _state(structure, values)
    for variable, theirs in structure.judge.deterministics(structure.point(state), [*recorded]).items():
        ours, theirs = np.broadcast_arrays(np.ravel(state.evaluate(recorded[variable])), theirs)
        finite = np.isfinite(theirs)
        scale = max(1.0, np.abs(theirs[finite]).max(initial=0))
        close = np.isclose(ours, theirs, rtol=0, atol=_DETERMINISTIC_ERROR * scale, equal_nan=True)
        if (wrong := ~(close | rounds_off(ours, theirs) | (np.isfinite(ours) & ~finite))).any():
            raise Disagreement(
                f"At one of the draws, '{variable.name}' is {theirs[wrong][0]:.9g} for PyMC, and "
                f"{ours[wrong][0]:.9g} as we read it."
            )

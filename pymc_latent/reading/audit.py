"""Checks during sampling that the compiled log-density agrees with PyMC's own.

They are compared at some of a chain's draws, and at proposals that were rejected as having zero density.
"""

from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import exprel

from pymc_latent.graph.errors import Disagreement
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Mask
from pymc_latent.reading.model import Structure
from pymc_latent.terms.term import Variable

_DRIFT = 0.02  # how much the gap between the two log-densities may differ from draw to draw
_ROUND_OFF = 1e-9  # and by how much more, relative to the sizes of their entries
_ROUNDING_MARGIN = 20  # and by how many times the effect of the draw's last digits
_DETERMINISTIC_ERROR = 1e-5  # relative: PyMC computes some constants in single precision
# A rejected proposal was wrongly called impossible if PyMC puts its log-density within this of the chain's.
# That is generous, since PyMC cannot integrate a Gaussian block out as the proposal may have.
_WITHIN_REACH = 30.0
_LOST_SHARE = 0.005  # of an entry's posterior, that may lie closer to its bound than a float can
_NEGLIGIBLE = 20.0  # a fall in log-density towards a bound, beyond which nothing worth measuring is lost
_SMALLEST_DISTANCE = 1e-300  # from a bound of zero, that the samplers resolve
_GRID = 17  # points at which the tail towards a bound is integrated
_REMEMBERED = 4  # draws, with which rejected proposals are compared
_TAIL = -5.0  # a log-probability above this has lost nothing to rounding
_ROUNDING = 4 * np.finfo(float).eps  # of a probability that is computed as a difference from one


def rounds_off(ours: Floats, theirs: Floats) -> Mask:
    """Mark the log-probabilities in `theirs` (PyMC's) that differ from `ours` only by rounding or underflow."""
    with np.errstate(all="ignore"):
        same = np.abs(np.exp(ours) - np.exp(theirs)) <= _ROUNDING
        return np.isfinite(ours) & same & ((theirs == -np.inf) | (np.exp(theirs) > _ROUNDING / 16))


def reference(structure: Structure, state: State, sources: Iterable[Any], jacobians: bool = True) -> dict[Any, Floats]:
    """Return PyMC's elementwise log-density of each random variable or potential in `sources`, at the point `state`.

    This is the standard against which the compiled log-density is checked, so two adjustments make them comparable.
    Where the sampler works with a path's states in place of the shocks that the model declares, the log Jacobian of
    that change is appended, unless `jacobians` is false. Where PyMC has no usable value, the compiled one is used: for
    a variance of zero, and for a tail probability that PyMC rounds off.
    """
    sources = list(sources)
    parts = structure.reference.densities(structure.point(state), (s for s in sources if s not in structure.exact))
    for source in sources:
        if source in structure.exact:
            parts[source] = np.ravel(state.evaluate(structure.exact[source]))
        for term in structure.terms_of.get(source, ()):
            theirs = parts[source]
            if term.entries is not None and term.entries.max(initial=0) < theirs.size and (theirs < _TAIL).any():
                ours = state.evaluate(term.density.other[: term.entries.size])
                rounded = rounds_off(ours, theirs[term.entries])
                theirs[term.entries[rounded]] = ours[rounded]
    for variable, centring in structure.centred.items():
        if jacobians and variable.rv in parts:
            parts[variable.rv] = np.r_[parts[variable.rv], -np.log(np.abs(state.evaluate(centring.scale))).ravel()]
    return parts


def _state(structure: Structure, values: Floats) -> State:
    state = State(structure.graph)
    state[structure.leaves(structure.variables)] = values
    return state


class _Evaluated(NamedTuple):
    """A point in parameter space, with the variables' bounds and PyMC's log-density at that point.

    `values` holds the n values of all free variables in one vector. `bounds` has shape (2, n): lower, then upper.
    """

    values: Floats
    bounds: Floats
    log_density: float


class Audit:
    """A check that the compiled log-density agrees with PyMC's own at the points that a chain visits.

    It covers the priors, likelihoods and potentials that depend on `variables`. A point is one vector of all the free
    variables' values. The methods raise `Disagreement` where the check fails.
    """

    def __init__(self, structure: Structure, variables: Iterable[Variable]) -> None:
        self._structure = structure
        sources = structure.entered_by(variables)
        # The two parts of a partly observed variable may share its density out otherwise than we do.
        nodes = {source.owner for source in sources}
        self.sources = [source for source in structure.reference.logps if source.owner in nodes]
        self._totals = structure.graph.join(map(structure.total_of, self.sources))
        self._limits = structure.graph.join(
            getattr(v, side) for side in ("lower", "upper") for v in structure.variables
        )
        self._gaps: Floats | None = None  # ours less PyMC's, by source, at the first draw
        self._first_rounding = 0.0
        self._draws: deque[_Evaluated] = deque(maxlen=_REMEMBERED)
        self._cleared: set[tuple[int, int]] = set()  # the side and the entry of each bound that loses no mass

    def _log_densities(self, values: Floats) -> tuple[Floats, Floats, float]:
        """Return the compiled log-density and PyMC's at a point, each with one total per random variable or potential.

        The third result is the sum of the absolute values of PyMC's elementwise log-densities, which sets the tolerance
        for rounding error.
        """
        state = _state(self._structure, values)
        parts = reference(self._structure, state, self.sources)
        with np.errstate(all="ignore"):
            theirs = np.array([parts[source].sum() for source in self.sources])
        return state.evaluate(self._totals), theirs, sum(np.abs(part).sum() for part in parts.values())

    def _named(self, at_fault: Mask) -> str:
        return ", ".join(f"'{source.name}'" for source, fault in zip(self.sources, at_fault, strict=True) if fault)

    def _rounding(self, values: Floats, ours: Floats) -> float:
        """Estimate the error in the log-density `ours` of a draw, from the effect of changing the draw's last digit.

        It is negligible unless a standard deviation has shrunk to about the rounding error of its residual.
        """
        is_whole = values == np.round(values)
        nudged = np.where(is_whole, values, np.nextafter(values, np.inf * (-1.0) ** np.arange(values.size)))
        change = abs(_state(self._structure, nudged).evaluate(self._totals) - ours).sum()
        return _ROUNDING_MARGIN * float(change) if np.isfinite(change) else 0.0

    def draw(self, values: Floats) -> None:
        """Raise `Disagreement` unless the compiled log-density at a draw equals PyMC's, up to an additive constant.

        The constant is measured at the first draw. The two must also be both finite or both not finite.
        """
        ours, theirs, size = self._log_densities(values)
        if np.isfinite(ours).all() != np.isfinite(theirs).all():
            at_fault = np.isfinite(ours) != np.isfinite(theirs)
            raise Disagreement(
                f"At a point that the chain reached, the log-density of {self._named(at_fault)} is "
                f"{theirs[at_fault].sum():.9g} for PyMC, and {ours[at_fault].sum():.9g} as we read it."
            )
        if np.isfinite(ours).all():
            self._draws.append(_Evaluated(values.copy(), self._bounds(values), theirs.sum()))
            rounding = self._rounding(values, ours)
            if self._gaps is None:
                self._gaps, self._first_rounding = ours - theirs, rounding
            drift = ours - theirs - self._gaps
            if abs(drift.sum()) > _DRIFT + _ROUND_OFF * size + rounding + self._first_rounding:
                raise Disagreement(
                    f"Between two draws, the log-density of {self._named(abs(drift) == abs(drift).max())} changes "
                    f"by {abs(drift.sum()):.3g} more or less for PyMC than as we read it."
                )

    def forget_draws(self) -> None:
        """Discard the posterior draws kept so far for checking the log-density. Call this when the model's data change.

        Rejected proposals are compared with those draws, which is valid only under the same data.
        """
        self._draws.clear()

    def rejection(self, current: Floats, proposed: Floats) -> None:
        """Check that a proposal rejected for a non-finite compiled log-density has negligible density under PyMC too.

        Otherwise the sampler would be cutting off part of the posterior, and `Disagreement` is raised. The proposal's
        density is compared with those of recently checked draws as well as that of `current`. When parameters are
        updated with a state path integrated out, the stored path was drawn for earlier parameters, so `current` alone
        may fit very badly.
        """
        with np.errstate(all="ignore"):
            at_bound = (current != proposed) & (abs(proposed - self._bounds(proposed)) <= _SMALLEST_DISTANCE)
            if not at_bound.any():
                self._require_out_of_reach(current, proposed)
            elif unchecked := {(side, entry) for side, entry in np.argwhere(at_bound).tolist()} - self._cleared:
                self._require_no_mass_at_bound(current, *min(unchecked))
                self._cleared.add(min(unchecked))

    def _bounds(self, values: Floats) -> Floats:
        return _state(self._structure, values).evaluate(self._limits).reshape(2, -1)

    def _evaluated(self, values: Floats) -> _Evaluated:
        return _Evaluated(values, self._bounds(values), self._log_densities(values)[1].sum())

    def _log_jacobian(self, point: _Evaluated, moved: Mask) -> float:
        """Return the log Jacobian of the map from the unconstrained scale, for the entries marked in `moved`."""
        structure, state = self._structure, _state(self._structure, point.values)
        total = np.log(abs(point.values - point.bounds)[moved & np.isfinite(point.bounds)]).sum()
        moved_leaves = structure.leaves(structure.variables).ids[moved]
        for transform in (variable.transform for variable in structure.variables if variable.transform):
            if np.isin(transform.leaves.ids, moved_leaves).any():
                state[transform.free] = state.evaluate(transform.forward)
                total += state.evaluate(transform.log_jacobian)
        return float(total)

    def _owners(self, entries: Any) -> str:
        """Name, for a message, the model variables to which some scalar entries belong.

        `entries` are positions in the flat vector that concatenates all the free variables. The result is one string of
        quoted names, separated by commas.
        """
        variables = self._structure.variables
        positions = np.searchsorted(np.cumsum([variable.size for variable in variables]), entries, "right")
        return ", ".join(dict.fromkeys(f"'{variables[k].name}'" for k in positions))

    def _require_out_of_reach(self, current: Floats, proposed: Floats) -> None:
        """Raise `Disagreement` if a proposal rejected as impossible is plausible under PyMC's log-density.

        The rejection is justified if PyMC's log-density of the proposal, on the unconstrained scale, is not finite, is
        far below that of the current point, or is far below that of every recently checked draw.
        """
        moved = current != proposed

        def unconstrained(point: _Evaluated) -> float:
            return point.log_density + self._log_jacobian(point, moved)

        try:
            ours, theirs, _ = self._log_densities(proposed)
        except IndexError:  # a discrete variable indexes beyond an array, so PyMC has no density there either
            return
        if not np.isfinite(there := unconstrained(_Evaluated(proposed, self._bounds(proposed), theirs.sum()))):
            return
        lowest_draw = min(map(unconstrained, self._draws), default=-np.inf)
        change = there - max(unconstrained(self._evaluated(current)), lowest_draw)
        if change > -_WITHIN_REACH:
            place = f" in {terms}" if (terms := self._named(~np.isfinite(ours))) else ""
            raise Disagreement(
                f"A proposal for {self._owners(np.flatnonzero(moved))} was rejected because our arithmetic "
                f"fails{place}, where for PyMC the log-density changes by only {change:.3g}."
            )

    def _require_no_mass_at_bound(self, current: Floats, side: int, entry: int) -> None:
        """Raise if a scalar parameter has much posterior mass closer to its bound than floating point can represent.

        The sampler cannot reach such mass, so its draws would be biased. `entry` is the parameter's position in the
        vector of all values. `side` is 0 for the lower bound and 1 for the upper.
        """
        draws = self._draws or [self._evaluated(current)]
        if (share := np.mean([self._share_at_bound(draw, side, entry) for draw in draws])) > _LOST_SHARE:
            raise Disagreement(
                f"A proposal for {self._owners([entry])} was rejected because it rounds onto a bound, as "
                f"{share:.1%} of its posterior does by PyMC's density."
            )

    def _share_at_bound(self, draw: _Evaluated, side: int, entry: int) -> float:
        """Return the probability that a scalar parameter is so near its bound that it rounds onto the bound.

        The probability is under the parameter's full conditional, given the rest of `draw`, and is found by quadrature.
        The density of the log distance from the bound is taken as exponential between the points of a grid, and beyond
        its end. That is exact for the tail of a gamma or a beta. `entry` is the parameter's position, and `side` is 0
        for the lower bound and 1 for the upper.
        """
        bound = draw.bounds[side, entry]

        def log_density(distance: float) -> float:
            values = draw.values.copy()
            values[entry] = bound + np.copysign(distance, draw.values[entry] - bound)
            return self._log_densities(values)[1].sum() + np.log(abs(values[entry] - bound))

        nearest, drawn = max(np.spacing(abs(bound)), _SMALLEST_DISTANCE), abs(draw.values[entry] - bound)
        if not log_density(nearest) > draw.log_density + np.log(drawn) - _NEGLIGIBLE:
            return 0.0
        farthest = min(np.ptp(draw.bounds[:, entry]) / 2, max(1.0, abs(bound), drawn))
        grid, spacing = np.linspace(np.log(nearest), np.log(farthest), _GRID, retstep=True)
        heights = np.array([log_density(distance) for distance in np.exp(grid)])
        heights -= np.nanmax(heights)
        if not (slope := (heights[1] - heights[0]) / spacing) > 0:
            return 1.0
        inside = spacing * np.nansum(np.exp(np.maximum(heights[:-1], heights[1:])) * exprel(-abs(np.diff(heights))))
        beyond = np.exp(heights[0]) / slope
        return float(beyond / (beyond + inside))


def audit_deterministics(structure: Structure, values: Floats, recorded: Mapping[Any, Expr]) -> None:
    """Check at one draw that the compiled sampler computes the same `pm.Deterministic` values as PyMC does.

    `values` is the draw, and `recorded` maps each deterministic to the sampler's expression for it. Raises
    `Disagreement` if they differ by more than round-off. A finite value from the sampler is accepted where PyMC's is
    not finite, as after an overflow.
    """
    state = _state(structure, values)
    for variable, theirs in structure.reference.deterministics(structure.point(state), [*recorded]).items():
        ours, theirs = np.broadcast_arrays(np.ravel(state.evaluate(recorded[variable])), theirs)
        finite = np.isfinite(theirs)
        scale = max(1.0, np.abs(theirs[finite]).max(initial=0))
        close = np.isclose(ours, theirs, rtol=0, atol=_DETERMINISTIC_ERROR * scale, equal_nan=True)
        if (wrong := ~(close | rounds_off(ours, theirs) | (np.isfinite(ours) & ~finite))).any():
            raise Disagreement(
                f"At one of the draws, '{variable.name}' is {theirs[wrong][0]:.9g} for PyMC, and "
                f"{ours[wrong][0]:.9g} as we read it."
            )

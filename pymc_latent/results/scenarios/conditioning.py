"""Draw the future of a linear system given some of its values (Waggoner and Zha 1999).

All that is uncertain is written as independent shocks z: those of the last fitted states, and those of each equation at
each step. The fixed values are linear in z. An unconditional draw of z, plus the correction of least norm that makes it
match them, is an exact conditional draw. If only some identified shocks drive the scenario, the correction is confined
to their directions, so the others keep their distribution.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids
from pymc_latent.results.linear.noise import NoiseDraws, of_draws
from pymc_latent.results.linear.system import Solver, StackedSystem
from pymc_latent.results.scenarios.drivers import DrivingShocks
from pymc_latent.results.scenarios.scales import NORMAL, draw_precisions, shock_variances
from pymc_latent.results.svar.orthogonal import orthonormalise
from pymc_latent.results.time.future import Future

_DEPENDENT = 1e-9  # a fixed value follows from the others if they leave less than this share of its standard deviation


class Start(NamedTuple):
    """Fitted values on which the future depends. Given the data and a draw of the parameters, they are mean + root z.

    `draws` holds a draw from that distribution. The first axis of each array runs over the draws, or has length 1.
    """

    leaves: Expr  # (k,)
    draws: Floats  # (draws, k)
    mean: Floats  # (draws, k)
    root: Floats  # (draws, k, shocks)


class Unattainable(Exception):
    """Raised when no shock can move the fixed value number `position`, given those before it."""

    def __init__(self, position: int) -> None:
        self.position = position


def draw_given(
    future: Future,
    system: StackedSystem,
    starts: Sequence[Start],
    fixed: Ids,
    values: Floats,
    drivers: DrivingShocks | None = None,
) -> Floats:
    """Draw the unknowns (draws, unknowns) of `system`, given that those at the places `fixed` have these `values`.

    The system's first unknowns are the leaves of `starts`. By default all the shocks bring the values about.
    """
    noises = [equation.noise.evaluate(future) for equation in system.equations]
    offsets, result = future.values(system.offsets), np.empty((future.count, system.unknowns.size))
    largest = np.zeros(future.count)
    for draws, solver in system.solvers(fixed.size):
        own = [Start(start.leaves, *(of_draws(array, draws) for array in start[1:])) for start in starts]
        offset = np.broadcast_to(of_draws(offsets, draws), result[draws].shape)
        shocks = _ShockMap(system, solver, own, [noise.of(draws) for noise in noises], offset)
        if drivers is None:
            result[draws] = _draw(shocks, fixed, values, future.rng)
            continue
        driven = [system.equations.index(equation) for equation in drivers.equations(system)]
        directions = drivers.directions(system, solver, [noises[k].of(draws) for k in driven], draws)
        result[draws], largest[draws] = _draw_driven(
            shocks, shocks.places(driven), directions, fixed, values, future.rng
        )
    if drivers is not None:
        drivers.warn_if_implausible(largest)
    return result


class _ShockMap:
    """The linear map from the shocks z (draws, size) to the unknowns, at one batch of draws.

    `group` gives each shock's latent Student-t scale, and `nu` (draws, groups) the degrees of freedom of each scale.
    """

    def __init__(
        self, system: StackedSystem, solver: Solver, starts: list[Start], noises: list[NoiseDraws], offsets: Floats
    ) -> None:
        self._solver, self._offsets, self.count = solver, offsets, len(offsets)
        ends = np.cumsum([0, *(start.leaves.size for start in starts)])
        self._starts = list(zip(starts, map(slice, ends, ends[1:]), strict=True))
        self._noises = list(zip(noises, system.positions.values(), strict=True))
        self._shapes = [(len(places), *noise.scale.shape[2:]) for noise, places in self._noises]
        groups, nus = [np.full(start.root.shape[-1], NORMAL) for start in starts], [np.zeros((self.count, 0))]
        for noise, shape in zip(noises, self._shapes, strict=True):
            own = np.full(shape, NORMAL)
            if noise.nu is not None:
                nu = np.broadcast_to(noise.nu, (self.count, *shape[:-1], noise.nu.shape[-1]))
                own[:] = sum(each.shape[1] for each in nus) + np.arange(nu[0].size).reshape(nu.shape[1:])
                nus.append(nu.reshape(self.count, -1))
            groups.append(own.ravel())
        self.group, self.nu = np.concatenate(groups), np.hstack(nus)
        self._cuts = np.cumsum([each.size for each in groups])[:-1]
        self.of_starts = sum(start.root.shape[-1] for start in starts)  # the number of shocks that come first

    def places(self, equations: Sequence[int]) -> Ids:
        """Return the positions (steps, shocks) in z of the shocks of the equations with these numbers."""
        parts = np.split(np.arange(self.group.size), self._cuts)[len(self._starts) :]
        return np.hstack([parts[k].reshape(self._shapes[k][0], -1) for k in equations])

    def unknowns(self, z: Floats, around_draws: bool) -> Floats:
        """Return the unknowns that `z` causes. It moves each start from its draws, or else from its mean."""
        values, parts = self._offsets.copy(), iter(np.split(z, self._cuts, axis=1))
        for start, places in self._starts:
            centre = start.draws if around_draws else start.mean
            values[:, places] = centre + (start.root @ next(parts)[..., None])[..., 0]
        for (noise, entries), shape in zip(self._noises, self._shapes, strict=True):
            values[:, entries] += noise.errors(next(parts).reshape(self.count, *shape)).reshape(-1, *entries.shape)
        self._solver.propagate(values[..., None])
        return values

    def effects(self, fixed: Ids) -> Floats:
        """Return the effect (draws, shocks, fixed) of each shock on the unknowns at the places `fixed`."""
        weights = np.zeros((*self._offsets.shape, fixed.size))
        weights[:, fixed, np.arange(fixed.size)] = 1.0
        self._solver.trace_back(weights)
        parts = [start.root.mT @ weights[:, places] for start, places in self._starts]
        for (noise, entries), (steps, vectors, _) in zip(self._noises, self._shapes, strict=True):
            by_vector = weights[:, entries].reshape(self.count, steps, vectors, -1, fixed.size)
            parts.append(noise.effects(by_vector).reshape(self.count, -1, fixed.size))
        return np.concatenate(parts, axis=1)


def _constraints(effects: Floats, surprises: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """Return q with orthonormal columns and the targets, such that a change d of the shocks must have q' d = targets.

    The change is to cause the `surprises` (draws, fixed), given the shocks' `effects` (draws, shocks, fixed). `sd`
    holds the standard deviations of the fixed values.
    """
    q, r = np.linalg.qr(effects)
    left = np.zeros(surprises.shape)
    left[:, : r.shape[1]] = abs(np.diagonal(r, axis1=1, axis2=2))
    if (stuck := (left <= _DEPENDENT * sd) | np.isinf(surprises)).any():
        raise Unattainable(int(stuck.any(axis=0).argmax()))
    return q, np.linalg.solve(r.mT, surprises[..., None])


def _draw(shocks: _ShockMap, fixed: Ids, values: Floats, rng: np.random.Generator) -> Floats:
    effects = shocks.effects(fixed)
    active = np.flatnonzero(effects.any(axis=(0, 2)))  # the scenario says nothing of the other shocks
    effects = effects[:, active]

    def constraints(effects: Floats, z: Floats, around_draws: bool) -> tuple[Floats, Floats]:
        surprises = values - shocks.unknowns(z, around_draws)[:, fixed]
        return _constraints(effects, surprises, np.linalg.norm(effects, axis=1))

    precisions = rng.chisquare(shocks.nu) / shocks.nu
    z = np.zeros((shocks.count, shocks.group.size))
    if (informed := np.setdiff1d(shocks.group[active], [NORMAL])).size:
        group = np.where(shocks.group[active] == NORMAL, NORMAL, np.searchsorted(informed, shocks.group[active]))
        q, targets = constraints(effects, z, around_draws=False)
        precisions[:, informed] = draw_precisions(q, targets, group, shocks.nu[:, informed], rng)

    sd = np.sqrt(shock_variances(precisions, shocks.group))
    z[:, shocks.of_starts :] = sd[:, shocks.of_starts :] * rng.standard_normal(z[:, shocks.of_starts :].shape)
    q, targets = constraints(effects * sd[:, active, None], z, around_draws=True)
    z[:, active] += sd[:, active] * (q @ targets)[..., 0]
    return shocks.unknowns(z, around_draws=True)


def _draw_driven(
    shocks: _ShockMap, places: Ids, directions: Floats, fixed: Ids, values: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw the unknowns, where only the shocks at `places` (steps, own) meet the values, and only along `directions`.

    `directions` is (draws, steps, own, chosen). The starts, the Student-t scales and all other shocks are drawn as in a
    plain forecast. Also return the size (draws,) of the largest driving shock.
    """
    sd = np.sqrt(shock_variances(rng.chisquare(shocks.nu) / shocks.nu, shocks.group))
    z = sd * rng.standard_normal(sd.shape)
    z[:, : shocks.of_starts] = 0.0
    effects = shocks.effects(fixed) * sd[..., None]
    basis = orthonormalise(directions / sd[:, places, None])
    driving = (basis.mT @ effects[:, places]).reshape(shocks.count, -1, fixed.size)
    surprises = values - shocks.unknowns(z, around_draws=True)[:, fixed]
    q, targets = _constraints(driving, surprises, np.linalg.norm(effects, axis=1))
    z[:, places] += sd[:, places] * (basis @ (q @ targets).reshape(shocks.count, len(places), -1, 1))[..., 0]
    # A Student-t shock that is large only because of its latent scale is an ordinary one.
    sizes = orthonormalise(directions).mT @ (z / np.maximum(sd, 1))[:, places, None]
    return shocks.unknowns(z, around_draws=True), abs(sizes).max(axis=(1, 2, 3))

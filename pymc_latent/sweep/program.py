"""Orders the compiled routines of a Gibbs sweep, and inserts the recomputations and redraws needed between them.

Each step only declares what it reads and writes. An expression is recomputed when it is read after one of its inputs
has changed. An auxiliary variable, such as a latent Student-t scale, is treated alike: an update that integrates it out
leaves it invalid, and it is redrawn when it is next read. So no order of steps can use a stale value.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_latent.graph.actions import Action, index
from pymc_latent.graph.evaluate import schedule
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.moves.audit_samples import AuditSamples
from pymc_latent.kernels.runtime.frame import Frame
from pymc_latent.reading.model import Structure
from pymc_latent.terms.auxiliary import Auxiliary

DIVERGING = "diverging"
_AUDIT_SAMPLES = (2, 8)  # the fewest and the most that one kernel of one chain keeps
_AUDITED_ENTRIES = 200_000  # log-density terms in all samples together, since PyMC's evaluation is slow


@dataclass(frozen=True)
class Update:
    """An MCMC update in compiled form: the routines that one step runs in a sweep, and its sampler stats.

    `stats` maps each stat's name to the expression that holds it afterwards. `reversible` says whether the update as a
    whole satisfies detailed balance. Two moves in turn on dependent variables do not, even if each of them does.
    """

    actions: list[Action]
    stats: dict[str, Expr]
    reversible: bool = True

    @staticmethod
    def of_all(updates: Sequence["Update"]) -> "Update":
        """Join the updates of conditionally independent groups of variables into one update.

        Their sampler stats are averaged, except that divergences are summed.
        """
        stats = {}
        for name in dict.fromkeys(name for update in updates for name in update.stats):
            nodes = [update.stats[name] for update in updates if name in update.stats]
            stats[name] = nodes[0].graph.join(nodes).sum() / (1 if name == DIVERGING else len(nodes))
        actions = [action for update in updates for action in update.actions]
        return Update(actions, stats, all(update.reversible for update in updates))


def new_audit_samples(structure: Structure, sides: int = 2) -> AuditSamples:
    """Allocate storage for a few states of a chain, at which the compiled log-density is checked against PyMC's.

    The check is made after sampling. `sides` is the number of states in each stored sample: 1 for a posterior draw, or
    2 for a current state and the proposal that was rejected from it.
    """
    leaves = structure.leaves(structure.variables)
    slots = np.clip(_AUDITED_ENTRIES // max(structure.density.nodes.size, 1), *_AUDIT_SAMPLES)
    points, rejected = np.zeros((slots, sides, leaves.size)), structure.graph.leaves(0.0)
    return AuditSamples(leaves=index(leaves), points=points, events=np.zeros(1), rejected=int(rejected.ids))


class Program:
    """One Gibbs sweep, as the ordered list of compiled routines that carry it out.

    Between the steps' own routines it inserts others, which recompute intermediate quantities whose inputs have
    changed, and redraw auxiliary variables, such as latent scales, where a step needs them. `frames` is the whole list,
    and `labels` names the step that each routine belongs to. If `cyclic`, a sweep reuses quantities that the previous
    sweep computed, and the routines in `prelude` compute those for the first sweep. `redrawn` holds the auxiliary
    variables and missing data for which a draw was inserted.
    """

    def __init__(self, structure: Structure, actions: Sequence[Action], cyclic: bool = False) -> None:
        self.structure, self._graph = structure, structure.graph
        self.audit_samples = [
            *{id(a.audit_samples.points): a.audit_samples for a in actions if a.audit_samples}.values()
        ]
        self.audits = [action.audit for action in actions if action.audit]
        latent = [term.auxiliary for term in structure.terms if term.auxiliary]
        self._draws = {auxiliary: auxiliary.redraw() for auxiliary in [*latent, *structure.missing.values()]}
        self.fresh = np.zeros(len(self._graph), bool)
        self.prelude: list[Frame] = []
        self.redrawn: set[Auxiliary] = set()
        for _ in range(1 + cyclic):
            self.prelude = schedule(self._graph, np.flatnonzero(self.fresh))
            self.frames: list[Frame] = []
            self.labels: list[str] = []
            self._invalid: list[Auxiliary] = list(latent)
            for action in actions:
                self._add(action, action.label)
            # A latent scale or indicator can wait until it is read, but missing data are a part of the draw.
            for missing in [auxiliary for auxiliary in self._invalid if auxiliary not in latent]:
                self._redraw(missing, "The draw of missing data")

    def _redraw(self, auxiliary: Auxiliary, label: str) -> None:
        self.redrawn.add(auxiliary)
        for action in self._draws[auxiliary]:
            self._add(action, label)

    def _add(self, action: Action, label: str) -> None:
        """Append the update `action` to the Gibbs sweep, preceded by whatever brings its inputs up to date.

        Earlier updates in the sweep may have outdated those inputs. So the intermediate expressions that `action` reads
        are recomputed if their arguments have changed. Likewise, the auxiliary variables that it reads, such as
        Student-t scales, are redrawn if an earlier update integrated them out and changed their conditional. Everything
        that depends on the values that `action` writes is then marked as out of date. `label` names the update's step
        method in error messages.
        """
        graph = self._graph
        if self._invalid:
            used = np.zeros(len(graph), bool)
            used[graph.ancestors(action.reads)] = True
            for auxiliary in [a for a in self._invalid if used[a.leaves.ids].any()]:
                self._redraw(auxiliary, label)
        stale = graph.ancestors(action.reads, known=self.fresh)
        frames = [*schedule(graph, stale), *action.frames]
        self.frames += frames
        self.labels += [label] * len(frames)
        self.fresh[stale] = True
        changed = graph.descendants(graph.join([action.writes, action.rejected]))
        self.fresh &= ~changed
        for auxiliary, draw in self._draws.items():
            is_affected = any(changed[part.reads.ids].any() for part in draw)
            if auxiliary in self._invalid and changed[auxiliary.leaves.ids].any():
                self._invalid.remove(auxiliary)
            elif auxiliary not in self._invalid and is_affected and not action.conditions_on(auxiliary):
                self._invalid.append(auxiliary)

"""Orders the kernels of a sweep, and works out what must be recomputed or redrawn between them.

Steps only say what they read and write. An expression is recomputed when it is read after one of its leaves
has changed. An auxiliary is treated alike: an update that does not condition on it leaves it invalid, and
it is redrawn when it is next read. So no order of steps can use a stale one.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from pymc_latent.graph.evaluate import schedule
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.draws.elementwise import DrawExceedance, DrawGamma, DrawNormal
from pymc_latent.kernels.draws.witnesses import Witnesses
from pymc_latent.kernels.expression.tape import Copy
from pymc_latent.kernels.runtime.frame import Frame, Index
from pymc_latent.reading.model import Structure
from pymc_latent.terms.term import Auxiliary, Exceedance, Missing, Scale

_WITNESSES = (2, 8)  # the fewest and the most that one kernel of one chain keeps
_AUDITED_ENTRIES = 200_000  # of the log-density in all of them, since PyMC's evaluation is slow


def index(expr: Expr) -> Index:
    """The node numbers, as kernels take them."""
    return np.ascontiguousarray(expr.ids, dtype=np.uint32)


@dataclass
class Action:
    """Kernels that read some nodes and write some leaves, conditioning on the auxiliaries in `keeps`."""

    frames: list[Frame]
    reads: Expr
    writes: Expr
    keeps: Collection[Auxiliary] = ()
    label: str = field(default="", kw_only=True)
    witnesses: Witnesses | None = field(default=None, kw_only=True)  # of proposals that it finds impossible

    @property
    def rejected(self) -> Expr:
        """The leaf that counts those proposals, if it makes any."""
        return Expr(self.writes.graph, [self.witnesses.rejected] if self.witnesses else [])


@dataclass(frozen=True)
class Update:
    """What a step does in one sweep, and the nodes that then hold its sampler stats."""

    actions: list[Action]
    stats: dict[str, Expr]

    @staticmethod
    def of_all(updates: Sequence["Update"]) -> "Update":
        """One after another, with each stat averaged over those that have it."""
        stats = {}
        for name in dict.fromkeys(name for update in updates for name in update.stats):
            nodes = [update.stats[name] for update in updates if name in update.stats]
            stats[name] = nodes[0].graph.join(nodes).sum() / len(nodes)
        return Update([action for update in updates for action in update.actions], stats)


def new_witnesses(structure: Structure, sides: int = 2) -> Witnesses:
    """Room for a few states of the model, or with two `sides`, for pairs of a state and a proposal."""
    leaves = structure.leaves(structure.variables)
    slots = np.clip(_AUDITED_ENTRIES // max(structure.density.nodes.size, 1), *_WITNESSES)
    points, rejected = np.zeros((slots, sides, leaves.size)), structure.graph.leaves(0.0)
    return Witnesses(leaves=index(leaves), points=points, events=np.zeros(1), rejected=int(rejected.ids))


def copy(source: Expr, target: Expr) -> Action:
    return Action([Copy(source=index(source.ravel()), target=index(target.ravel()))], source, target)


def draw_normal(leaves: Expr, mean: Expr, sd: Expr, lower: Expr, upper: Expr) -> Action:
    inputs = leaves.graph.join(x.broadcast(leaves.shape) for x in (mean, sd, lower, upper)).reshape((4, -1))
    nodes = index(inputs)
    frame = DrawNormal(leaves=index(leaves), mean=nodes[0], sd=nodes[1], lower=nodes[2], upper=nodes[3])
    return Action([frame], inputs, leaves)


def draw_gamma(leaves: Expr, shape: Expr, rate: Expr, inverse: bool = False) -> Action:
    frame = DrawGamma(leaves=index(leaves), shape=index(shape), rate=index(rate), inverse=inverse)
    return Action([frame], leaves.graph.join([shape, rate]), leaves)


def redraw(auxiliary: Auxiliary) -> list[Action]:
    """Draw an auxiliary from its conditional law."""
    leaves, graph = auxiliary.leaves, auxiliary.leaves.graph
    if isinstance(auxiliary, Scale):
        return [draw_gamma(leaves, auxiliary.shape, auxiliary.rate)]
    if isinstance(auxiliary, Exceedance):
        frame = DrawExceedance(leaves=index(leaves), mean=index(auxiliary.mean), sd=index(auxiliary.sd))
        return [Action([frame], auxiliary.parameters, leaves)]
    law = auxiliary.predictive
    actions = [draw_normal(law.normals, *map(graph, (0.0, 1.0, -np.inf, np.inf)))]
    actions += [draw_gamma(law.scales, law.shape, law.shape)] if law.scales.size else []
    return [*actions, copy(law.value, leaves)]


class Program:
    """The kernels of a list of actions, and the label of the action that each belongs to.

    With `cyclic`, a pass reuses what the pass before it computed, and `prelude` prepares the first.
    """

    def __init__(self, structure: Structure, actions: Sequence[Action], cyclic: bool = False) -> None:
        self.structure, self._graph = structure, structure.graph
        self.witnesses = [*{id(a.witnesses.points): a.witnesses for a in actions if a.witnesses}.values()]
        private = [term.auxiliary for term in structure.terms if term.auxiliary]
        self._draws = {auxiliary: redraw(auxiliary) for auxiliary in [*private, *structure.missing.values()]}
        self.fresh = np.zeros(len(self._graph), bool)
        self.prelude: list[Frame] = []
        for _ in range(1 + cyclic):
            self.prelude = schedule(self._graph, np.flatnonzero(self.fresh))
            self.frames: list[Frame] = []
            self.labels: list[str] = []
            self._invalid: list[Auxiliary] = list(private)
            for action in actions:
                self._add(action, action.label)
            for missing in [auxiliary for auxiliary in self._invalid if isinstance(auxiliary, Missing)]:
                self._redraw(missing, "The draw of missing data")

    def _redraw(self, auxiliary: Auxiliary, label: str) -> None:
        for action in self._draws[auxiliary]:
            self._add(action, label)

    def _add(self, action: Action, label: str) -> None:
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
        for auxiliary in self._draws:
            if auxiliary in self._invalid and changed[auxiliary.leaves.ids].any():
                self._invalid.remove(auxiliary)
            elif auxiliary not in (*self._invalid, *action.keeps) and changed[auxiliary.parameters.ids].any():
                self._invalid.append(auxiliary)

"""Decides which kernels to compile, and tells the user."""

import logging
from collections.abc import Callable, Sequence

from pymc_latent.kernels.runtime.helpers import HELPERS, kernel_named

# Below PyMC's own, so that its handler and its level apply.
LOG = logging.getLogger("pymc.latent")

# What nearly every fit needs, in the order of its need. Helpers begin on these while the model is still being read.
_COMMON = (
    "expression.graph.Intern",
    "expression.tape.Tape",
    "expression.tape.DenseProduct",
    "linalg.sparse.Fill",
    "linalg.precision.Factorise",
    "linalg.precision.DrawGaussian",
    "linalg.precision.Precision",
    "draws.driver.Loop",
    "draws.driver.Sweep",
    "draws.driver.Store",
    "moves.audit_samples.KeepDraw",
    "expression.graph.Degree",
    "expression.graph.Levels",
    "expression.graph.PropagateLabels",
    "expression.graph.Ancestors",
)


class Supply:
    """`ready` has the kernels that have been seen to."""

    def __init__(self, is_absent: Callable[[type], bool], compile_here: Callable[[type], object]) -> None:
        self.ready: set[type] = set()
        self._announced: set[type] = set()
        self._is_absent, self._compile = is_absent, compile_here

    def provide(self, kernels: Sequence[type]) -> None:
        """Have those compiled that are not on disk."""
        if needed := self._absent(kernels):
            later = self._absent([kernel_named(f"pymc_latent.kernels.{name}") for name in _COMMON])
            if not self._announced.issuperset(needed):
                new = [kernel for kernel in dict.fromkeys([*needed, *later]) if kernel not in self._announced]
                names = ", ".join(kernel.__name__ for kernel in new)
                LOG.info("Compiling pymc_latent's kernels %s. This happens once: they are kept on disk.", names)
                self._announced.update(new)
            HELPERS.share(needed, later, self._compile)
        self.ready.update(kernels)

    def _absent(self, kernels: Sequence[type]) -> list[type]:
        return [kernel for kernel in kernels if kernel not in self.ready and self._is_absent(kernel)]

"""Decides which kernels must be compiled before a run, and logs their names for the user."""

import logging
from collections.abc import Callable, Sequence

from pymc_latent.kernels.runtime.helpers import HELPERS, kernel_named

# A child of PyMC's logger, so that PyMC's handler and level apply.
LOG = logging.getLogger("pymc.latent")

# The kernels that nearly every fit needs, in order of first use. Helpers compile these while the model is being read.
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
    """Compiles the Numba routines (kernels) that a sampler needs and that are missing from the disk cache.

    Helper processes share the work, and each kernel's name is logged once. `ready` holds the kernel classes that need
    no further check of the disk cache.
    """

    def __init__(self, is_absent: Callable[[type], bool], compile_here: Callable[[type], object]) -> None:
        self.ready: set[type] = set()
        self._announced: set[type] = set()
        self._is_absent, self._compile = is_absent, compile_here

    def provide(self, kernels: Sequence[type]) -> None:
        """Compile those of the kernel classes that are not in the disk cache, with the help of other processes."""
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

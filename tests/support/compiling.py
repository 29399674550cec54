"""Notices compiling, whether or not a cache on disk would have made it quick."""

from contextlib import contextmanager

import pytest
from pytensor.link.c.basic import CLinker
from pytensor.link.numba.linker import NumbaLinker

from pymc_latent.kernels.runtime import frame


@contextmanager
def compilations():
    """Yields a list, which gains "C" or "Numba" for what PyTensor links, and "kernel" for each new one of ours."""
    found, kernels = [], frame._compile.cache_info().misses

    def noting(kind, method):
        def noted(*args, **kwargs):
            found.append(kind)
            return method(*args, **kwargs)

        return noted

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(CLinker, "cthunk_factory", noting("C", CLinker.cthunk_factory))
        patch.setattr(NumbaLinker, "fgraph_convert", noting("Numba", NumbaLinker.fgraph_convert))
        yield found
    found += ["kernel"] * (frame._compile.cache_info().misses - kernels)

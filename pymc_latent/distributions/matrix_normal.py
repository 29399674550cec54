"""The conjugate prior of a vector autoregression's coefficients."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable


class MatrixNormalRV(pm.MatrixNormal.rv_type):
    """The PyTensor random variable behind the `MatrixNormal` distribution.

    Its parameters are the mean matrix and the Cholesky factors of the row covariance and of the column covariance.
    """


class MatrixNormal(pm.MatrixNormal):
    """The matrix normal distribution, with a log-density that avoids the deprecation warning in PyMC 5's own."""

    rv_op = MatrixNormalRV()

    def logp(value: Any, mean: Any, row_root: Any, column_root: Any) -> TensorVariable:
        white_rows = pt.linalg.solve_triangular(row_root, value - mean, lower=True)
        white = pt.linalg.solve_triangular(column_root, white_rows.mT, lower=True)
        rows, columns = (pt.log(pt.diagonal(root, axis1=-2, axis2=-1)) for root in (row_root, column_root))
        entries = -0.5 * (white**2 + np.log(2 * np.pi)) - columns[..., :, None] - rows[..., None, :]
        return entries.sum(axis=(-2, -1))

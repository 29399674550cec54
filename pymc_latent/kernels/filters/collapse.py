"""Reduces a long observation vector to one with the dimension of the state (Jungbacker and Koopman 2015).

At one time, write the N observation equations as 0 = o + Z x + √H v, with c states x, standard normal v, and o the
intercept minus the data. Take the QR decomposition H^(-1/2) Z = Q [R; 0], and split Q' H^(-1/2) o into its first c
entries u and the others e. Then 0 = u + R x + v gives the same likelihood for x, and e is standard normal whatever x
is. Q is a product of Householder reflections, so Z need not have full rank.
"""

import math

from pymc_latent.kernels.runtime.frame import OK, Frame, Matrix, Table, Vector, inline
from pymc_latent.kernels.runtime.lanes import LANES, add_multiple, inner, set_multiple, set_zero


class CollapseObservations(Frame):
    """A kernel that reduces N observations of c states to c equivalent ones at each time, by a QR decomposition.

    With standard normal v, the equations 0 = o + Z x + √H v for the states x become 0 = u + R x + v. The N - c
    remaining residuals e do not depend on x. A *pattern* is a set of T times that share Z and H. For each pattern in
    turn, `inputs` holds H^(-1/2) (N,), Z' (c, N) and o (T, N), and `outputs` receives R' (c, c) and u (T, c). The last
    output is the sum of e² over all times.
    """

    inputs: Vector
    outputs: Vector
    shapes: Table  # N, c and T: (patterns, 3)
    work: Matrix  # the reflections, and then the column that they act on: (largest c + 1, lanes)

    def run(self) -> int:
        inputs, outputs, squares = self.inputs, self.outputs, 0.0
        for pattern in range(len(self.shapes)):
            rows, states, times = self.shapes[pattern]
            weights, inputs, width = inputs[:rows], inputs[rows:], -(-rows // LANES) * LANES
            for j in range(states + times):
                column = self.work[min(j, states)][:width]
                set_zero(column)
                for i in range(rows):
                    column[i] = weights[i] * inputs[i]
                for a in range(min(j, states)):
                    reflection = self.work[a][:width]
                    add_multiple(column, -inner(reflection, column), reflection)
                for a in range(states):
                    outputs[a] = 0.0
                for a in range(min(j, states)):
                    outputs[a], column[a] = column[a], 0.0
                if j < states:
                    outputs[j] = _make_reflection(column, j)
                else:
                    squares += inner(column, column)
                inputs, outputs = inputs[rows:], outputs[states:]
        outputs[0] = squares
        return OK


@inline
def _make_reflection(x: Vector, j: int) -> float:
    """Replace x by the Householder vector w for which (I - w w') x is a times unit vector j, and return a."""
    length = math.sqrt(inner(x, x))
    image = -math.copysign(length, x[j])
    x[j] -= image
    set_multiple(x, 1 / math.sqrt(length * abs(x[j])) if length > 0 else 0.0, x)
    return image

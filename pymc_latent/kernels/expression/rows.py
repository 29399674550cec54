"""Evaluate expressions at each row of a table of inputs, such as posterior draws."""

from pymc_latent.kernels.expression.tape import gather
from pymc_latent.kernels.runtime.frame import OK, Calls, Frame, Index, Matrix, Vector, execute, shared


class EachRow(Frame):
    """Kernel that runs `body` once for each row of `results`, which receives the values of the nodes `wanted`.

    Before each run, the nodes `leaves` take the entries `columns` of the same row of `table`.
    """

    body: Calls
    table: Matrix
    columns: Index
    leaves: Index
    wanted: Index
    results: Matrix
    memory: Vector = shared("memory")

    def run(self) -> int:
        memory, leaves, columns = self.memory, self.leaves, self.columns
        for row in range(self.results.shape[0]):
            inputs = self.table[row]
            for k in range(leaves.size):
                memory[leaves[k]] = inputs[columns[k]]
            status = execute(self.body)
            if status != OK:
                return status
            gather(memory, self.wanted, self.results[row])
        return OK

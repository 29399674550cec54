"""Evaluate expressions at each row of some tables of inputs, such as posterior draws."""

from pymc_latent.kernels.expression.tape import gather
from pymc_latent.kernels.runtime.frame import OK, Calls, Frame, Index, Matrix, Vector, execute, shared


class LoadRow(Frame):
    """Kernel that gives the nodes `leaves` the entries `columns` of the current row of `table`, whose rows repeat."""

    table: Matrix
    columns: Index
    leaves: Index
    memory: Vector = shared("memory")
    row: Vector = shared("row")

    def run(self) -> int:
        memory, leaves, columns = self.memory, self.leaves, self.columns
        inputs = self.table[int(self.row[0]) % self.table.shape[0]]
        for k in range(leaves.size):
            memory[leaves[k]] = inputs[columns[k]]
        return OK


class EachRow(Frame):
    """Kernel that runs `body` once for each row of `results`, which receives the values of the nodes `wanted`."""

    body: Calls
    wanted: Index
    results: Matrix
    memory: Vector = shared("memory")
    row: Vector = shared("row")

    def run(self) -> int:
        for row in range(self.results.shape[0]):
            self.row[0] = row
            status = execute(self.body)
            if status != OK:
                return status
            gather(self.memory, self.wanted, self.results[row])
        return OK

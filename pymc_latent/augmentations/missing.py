"""Missing data as an auxiliary that every update ignores. Each family's `predictive` says how it is drawn."""

from dataclasses import dataclass

from pymc_latent.graph.actions import Action
from pymc_latent.graph.expression import Expr
from pymc_latent.terms.auxiliary import Auxiliary, DrawFormula
from pymc_latent.terms.density import Density


@dataclass(eq=False)
class Missing(Auxiliary):
    """The variable that PyMC makes of missing data, when nothing else uses it."""

    predictive: DrawFormula
    density: Density
    words = "missing data"

    @property
    def parameters(self) -> Expr:
        return self.leaves.graph.join([self.predictive.value, self.predictive.shape])

    def redraw(self) -> list[Action]:
        return self.predictive.draw(self.leaves)

    def excess(self) -> Expr:
        """Its whole density, since it has no rows."""
        return self.density.total()

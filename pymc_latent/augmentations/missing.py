"""Missing data, treated as an auxiliary variable that other updates integrate out."""

from dataclasses import dataclass

from pymc_latent.graph.actions import Action
from pymc_latent.graph.expression import Expr
from pymc_latent.terms.auxiliary import Auxiliary, DrawFormula
from pymc_latent.terms.density import Density


@dataclass(eq=False)
class Missing(Auxiliary):
    """The missing entries of an observed variable, when nothing else in the model depends on them.

    They are drawn from their own distribution, by the formula `predictive`.
    """

    predictive: DrawFormula
    density: Density
    words = "missing data"

    @property
    def parameters(self) -> Expr:
        return self.leaves.graph.join([self.predictive.value, self.predictive.shape])

    def redraw(self) -> list[Action]:
        return self.predictive.draw(self.leaves)

    def excess(self) -> Expr:
        """Return the whole log-density of the missing values, since none of it is in any Gaussian rows."""
        return self.density.total()

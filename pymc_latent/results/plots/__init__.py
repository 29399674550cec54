"""Plots of paths, forecasts and responses, each of which returns its Matplotlib axes.

Each shows the posterior median and a central credible band for every probability in `probs`. It draws on
`ax` if that is given, and otherwise on a new figure. `name` is the prefix that a factory was given, and is needed only
if the model holds several.

In `path`, `forecast` and `volatility`, series whose scales differ get a panel each, as do more than four. The first
panel is returned, and `ax.figure.axes` has them all. To choose the layout, pass one axes or one for each series.
"""

from pymc_latent.results.plots.historical import historical_decomposition
from pymc_latent.results.plots.releases import news
from pymc_latent.results.plots.responses import impulse_responses
from pymc_latent.results.plots.series import forecast, path
from pymc_latent.results.plots.structural import components, impact, inclusion
from pymc_latent.results.plots.switching import regimes, transition
from pymc_latent.results.plots.volatilities import volatility

__all__ = [
    "components",
    "forecast",
    "historical_decomposition",
    "impact",
    "impulse_responses",
    "inclusion",
    "news",
    "path",
    "regimes",
    "transition",
    "volatility",
]

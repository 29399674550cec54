"""Exact, compiled Gibbs sampling of latent-variable models written in PyMC."""

import warnings as _warnings

with _warnings.catch_warnings():  # NumPy, SciPy and others add filters as they are first imported
    from pymc_latent import datasets, models, montecarlo
    from pymc_latent._version import __version__
    from pymc_latent.distributions.improper import LogFlat
    from pymc_latent.distributions.kalman_likelihood import KalmanLikelihood
    from pymc_latent.distributions.markov_chain import MarkovChain
    from pymc_latent.distributions.state_path import StatePath
    from pymc_latent.distributions.wishart import InverseWishart, Wishart
    from pymc_latent.results import plots
    from pymc_latent.results.backtest.backtest import backtest
    from pymc_latent.results.backtest.summary import backtest_summary
    from pymc_latent.results.censored import impute_censored
    from pymc_latent.results.evidence.evidence import log_evidence
    from pymc_latent.results.filtering.one_step import one_step_ahead
    from pymc_latent.results.filtering.states import filtered_states
    from pymc_latent.results.forecast.forecast import forecast
    from pymc_latent.results.impact.impact import impact
    from pymc_latent.results.impact.summary import impact_summary
    from pymc_latent.results.multivariate.covariances import covariances
    from pymc_latent.results.multivariate.historical import historical_decomposition
    from pymc_latent.results.multivariate.responses import impulse_responses, variance_decomposition
    from pymc_latent.results.nowcasting.news import news
    from pymc_latent.results.nowcasting.nowcast import nowcast
    from pymc_latent.results.smoothing.dsge import smoothed_shocks
    from pymc_latent.results.smoothing.kalman import kalman_filter, kalman_smoother
    from pymc_latent.results.tables.risk import value_at_risk
    from pymc_latent.results.tables.summary import forecast_summary
    from pymc_latent.results.updating.update import update
    from pymc_latent.sampling.batch.many import load_many, sample_many
    from pymc_latent.sampling.diagnostics import ConvergenceWarning
    from pymc_latent.sampling.planning.assign import assign_steps
    from pymc_latent.sampling.planning.explain import explain
    from pymc_latent.sampling.sample import sample
    from pymc_latent.steps.conjugate import ConjugateCovariance, ConjugateNormal, ConjugateVariance
    from pymc_latent.steps.discrete import DiscreteFFBS, SpikeAndSlab
    from pymc_latent.steps.ffbs import FFBS
    from pymc_latent.steps.gibbs import Gibbs
    from pymc_latent.steps.interweave import Interweave
    from pymc_latent.steps.metropolis import CompiledMetropolis
    from pymc_latent.steps.nuts import CompiledNUTS
    from pymc_latent.steps.proposals import (
        AcceptRejectMetropolis,
        AutoregressiveMetropolis,
        IndependenceMetropolis,
    )
    from pymc_latent.steps.scans import RandomScan, RestrictedGibbs
    from pymc_latent.steps.sites import KSCIndicators, MissingValues, SingleSite, TobitAugmentation

__all__ = [
    "FFBS",
    "AcceptRejectMetropolis",
    "AutoregressiveMetropolis",
    "CompiledMetropolis",
    "CompiledNUTS",
    "ConjugateCovariance",
    "ConjugateNormal",
    "ConjugateVariance",
    "ConvergenceWarning",
    "DiscreteFFBS",
    "Gibbs",
    "IndependenceMetropolis",
    "Interweave",
    "InverseWishart",
    "KSCIndicators",
    "KalmanLikelihood",
    "LogFlat",
    "MarkovChain",
    "MissingValues",
    "RandomScan",
    "RestrictedGibbs",
    "SingleSite",
    "SpikeAndSlab",
    "StatePath",
    "TobitAugmentation",
    "Wishart",
    "__version__",
    "assign_steps",
    "backtest",
    "backtest_summary",
    "covariances",
    "datasets",
    "explain",
    "filtered_states",
    "forecast",
    "forecast_summary",
    "historical_decomposition",
    "impact",
    "impact_summary",
    "impulse_responses",
    "impute_censored",
    "kalman_filter",
    "kalman_smoother",
    "load_many",
    "log_evidence",
    "models",
    "montecarlo",
    "news",
    "nowcast",
    "one_step_ahead",
    "plots",
    "sample",
    "sample_many",
    "smoothed_shocks",
    "update",
    "value_at_risk",
    "variance_decomposition",
]

"""The augmented distributions, each under the very class of its operation."""

import pymc as pm

from pymc_latent.augmentations import censoring, counts, laplace, ordered, probit, quantile, student_t
from pymc_latent.terms.reader import Law

AUGMENTATIONS: dict[type, Law] = {
    pm.StudentT.rv_type: Law(student_t.read, student_t.predictive),
    pm.Censored.rv_type: Law(censoring.read, censoring.predictive),
    pm.Bernoulli.rv_type: Law(probit.read, probit.predictive),
    pm.Laplace.rv_type: Law(laplace.read, laplace.predictive),
    pm.AsymmetricLaplace.rv_type: Law(quantile.read, quantile.predictive),
    pm.Binomial.rv_type: Law(counts.read_binomial, counts.predict_binomial),
    pm.Poisson.rv_type: Law(counts.read_poisson, counts.predict_poisson),
    pm.NegativeBinomial.rv_type: Law(counts.read_negative_binomial, counts.predict_negative_binomial),
    pm.Categorical.rv_type: Law(ordered.read, ordered.predictive),
}

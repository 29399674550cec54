"""The augmented distributions, each under the very class of its operation."""

import pymc as pm

from pymc_latent.augmentations import censoring, laplace, probit, student_t
from pymc_latent.terms.reader import Law

AUGMENTATIONS: dict[type, Law] = {
    pm.StudentT.rv_type: Law(student_t.read, student_t.predictive),
    pm.Censored.rv_type: Law(censoring.read, censoring.predictive),
    pm.Bernoulli.rv_type: Law(probit.read, probit.predictive),
    pm.Laplace.rv_type: Law(laplace.read, laplace.predictive),
}

"""Maps each supported non-Gaussian distribution to functions that build its log-density and impute it.

The distributions are those that the samplers handle by data augmentation or by a Gaussian approximation, such as the
Student-t and the Poisson. The table's key is the exact class of the distribution's PyTensor operation.
"""

import pymc as pm

from pymc_latent.augmentations import censoring, counts, laplace, mixture, ordered, probit, quantile, student_t
from pymc_latent.terms.reader import Recogniser

AUGMENTATIONS: dict[type, Recogniser] = {
    pm.StudentT.rv_type: Recogniser(student_t.read, student_t.predictive),
    pm.Censored.rv_type: Recogniser(censoring.read, censoring.predictive),
    pm.Bernoulli.rv_type: Recogniser(probit.read, probit.predictive),
    pm.Laplace.rv_type: Recogniser(laplace.read, laplace.predictive),
    pm.AsymmetricLaplace.rv_type: Recogniser(quantile.read, quantile.predictive),
    pm.Mixture.rv_type: Recogniser(mixture.read, mixture.predictive),
    pm.Binomial.rv_type: Recogniser(counts.read_binomial, counts.predict_binomial),
    pm.Poisson.rv_type: Recogniser(counts.read_poisson, counts.predict_poisson),
    pm.NegativeBinomial.rv_type: Recogniser(counts.read_negative_binomial, counts.predict_negative_binomial),
    pm.Geometric.rv_type: Recogniser(lambda _: None, counts.predict_geometric),
    pm.Categorical.rv_type: Recogniser(ordered.read, ordered.predictive),
}

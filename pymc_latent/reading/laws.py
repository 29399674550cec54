"""Every distribution that is read as one term, under the very class of its operation."""

from pymc_latent.augmentations.table import AUGMENTATIONS
from pymc_latent.reading import factors, fields, multivariate
from pymc_latent.terms.families import Family
from pymc_latent.terms.reader import Law

LAWS: dict[type, Law] = {
    Family.NORMAL.value: Law(factors.normal, factors.normal_predictive),
    Family.LOG_NORMAL.value: Law(factors.log_normal),
    Family.FLAT.value: Law(factors.flat),
    Family.GAP.value: Law(factors.flat),
    Family.MV_NORMAL.value: Law(multivariate.read, multivariate.predictive),
    Family.TRIANGULAR_NORMAL.value: Law(multivariate.read_triangular),
    Family.MATRIX_NORMAL.value: Law(multivariate.read_matrix),
    Family.PYMC_MATRIX_NORMAL.value: Law(multivariate.read_matrix),
    Family.ZERO_SUM_NORMAL.value: Law(fields.zero_sum),
    Family.ICAR.value: Law(fields.intrinsic),
    Family.CAR.value: Law(fields.conditional),
    Family.MARKOV_CHAIN.value: Law(factors.markov_chain),
    **AUGMENTATIONS,
}

"""The table that maps each supported distribution to the functions that build its log-density and impute it.

It is keyed by the exact class of the distribution's PyTensor operation. Autoregressions, random walks and state paths
have their own table in `processes`.
"""

from pymc_latent.augmentations.table import AUGMENTATIONS
from pymc_latent.reading import factors, fields, multivariate
from pymc_latent.terms.families import Family
from pymc_latent.terms.reader import Recogniser

RECOGNISERS: dict[type, Recogniser] = {
    Family.NORMAL.value: Recogniser(factors.normal, factors.normal_predictive),
    Family.LOG_NORMAL.value: Recogniser(factors.log_normal, factors.log_normal_predictive),
    Family.FLAT.value: Recogniser(factors.flat),
    Family.GAP.value: Recogniser(factors.flat),
    Family.MV_NORMAL.value: Recogniser(multivariate.read, multivariate.predictive),
    Family.TRIANGULAR_NORMAL.value: Recogniser(multivariate.read_triangular),
    Family.MV_STUDENT_T.value: Recogniser(multivariate.read_student_t),
    Family.TRIANGULAR_STUDENT_T.value: Recogniser(multivariate.read_triangular),
    Family.MATRIX_NORMAL.value: Recogniser(multivariate.read_matrix),
    Family.PYMC_MATRIX_NORMAL.value: Recogniser(multivariate.read_matrix),
    Family.ZERO_SUM_NORMAL.value: Recogniser(fields.zero_sum),
    Family.ICAR.value: Recogniser(fields.intrinsic),
    Family.CAR.value: Recogniser(fields.conditional),
    Family.MARKOV_CHAIN.value: Recogniser(factors.markov_chain),
    **AUGMENTATIONS,
}

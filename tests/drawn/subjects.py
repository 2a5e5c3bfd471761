"""The subjects that are drawn, and running one draw of one."""

import warnings

import numpy as np

from tests.drawn.censored import check_censored
from tests.drawn.compositions import check_composition
from tests.drawn.regressions import check_absorbed, check_glm, check_instrumented
from tests.drawn.surveys import check_survey

SUBJECTS = {
    "glm": check_glm,
    "instruments": check_instrumented,
    "absorbed": check_absorbed,
    "censored": check_censored,
    "surveys": check_survey,
    "transforms": check_composition,
}


def outcome(subject, seed, further_peers=False, most_levels=60):
    """Words for how one draw ended. A disagreement, or a refusal with no cause, is raised.

    The further peers are pyfixest, linearmodels and lifelines.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the checks read a fit's own list, and the peers warn too
        warnings.filterwarnings("error", category=RuntimeWarning, module="jel")
        return SUBJECTS[subject](np.random.default_rng(seed), further_peers, most_levels)

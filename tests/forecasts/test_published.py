"""Sick-Sicker's costs and QALYs, from one compilation."""

import numpy as np

import mcbrl_models
from mcbrl_ppl._analysis.metrics import plan_metrics
from mcbrl_ppl._compile.momdp import record_of

# Alarid-Escudero and others, 2023. They correct within cycles, which barely moves a gain.
PUBLISHED = {"A": (284_805, 21.499), "B": (259_100, 22.184), "AB": (378_875, 23.137)}
STANDARD_CARE = 151_580, 20.711


def test_the_gains_are_within_one_percent_of_the_published_ones():
    problem = record_of(mcbrl_models.sick_sicker(known=True))
    strategies = {drug: lambda now, drug=drug: drug for drug in PUBLISHED}
    cost, qalys = plan_metrics(problem, lambda now: "none", strategies, 0.05, 0).values()
    assert (round(cost.mean), round(qalys.mean, 2)) == (152_983, 21.52)
    for drug, theirs in PUBLISHED.items():
        gains = [own.baselines[drug].mean - own.mean for own in (cost, qalys)]
        np.testing.assert_allclose(gains, np.subtract(theirs, STANDARD_CARE), rtol=0.01)

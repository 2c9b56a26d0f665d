"""The law of χ² from simulations, against the true law that they were drawn from."""

import numpy as np
import pytest
from scipy import stats

from covlike_cobaya.stats.goodness import SimulatedChi2

TRUE = stats.chi2(30)
LAW = SimulatedChi2(TRUE.rvs(2000, random_state=0))


@pytest.mark.parametrize("chance", [0.5, 0.1, 0.02])
def test_among_the_simulations_a_chance_is_a_rank(chance):
    error = 3 * np.sqrt(chance / 2000)
    assert LAW.chance_above(TRUE.isf(chance)) == pytest.approx(chance, abs=error)
    assert LAW.chance_below(TRUE.ppf(chance)) == pytest.approx(chance, abs=error)


def test_beyond_the_simulations_the_tail_goes_on():
    assert LAW.share_above(TRUE.isf(1e-7)) == 1 / 2001
    assert np.log10(LAW.chance_above(TRUE.isf(1e-7))) == pytest.approx(-7, abs=0.7)
    assert np.log10(LAW.chance_below(TRUE.ppf(1e-7))) == pytest.approx(-7, abs=0.7)


def test_sound_fits_are_seldom_rejected_even_with_few_simulations():
    draws = TRUE.rvs((1500, 21), random_state=1)
    judged = [SimulatedChi2(row[1:]).judge(row[0], 30) for row in draws]
    assert sum(quality.rejected for quality in judged) <= 5  # 1.5 are expected
    assert sum(quality.too_good for quality in judged) <= 5


def test_wrong_fits_are_found():
    few = SimulatedChi2(LAW.values[:20])
    assert few.judge(100.0, 30).rejected
    assert few.judge(3.0, 30).too_good
    assert SimulatedChi2(stats.chi2(1).rvs(20, random_state=0)).judge(0.0, 1).too_good
    assert few.judge(0.0, 0).p_value is None

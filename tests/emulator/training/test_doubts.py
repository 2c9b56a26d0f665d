"""The warnings of training."""

import numpy as np
import pytest
from emulated import (
    DESIGN,
    exact_moments,
    simulate,
)
from emulator.training.quick import quick

from covlike_cobaya.emulator import TrainingWarning

pytestmark = pytest.mark.filterwarnings("error")


def test_ignored_correlations_are_warned_of():
    for source in {"simulations": simulate(DESIGN, 30)}, exact_moments(DESIGN):
        with pytest.warns(TrainingWarning, match="bands are correlated.*cholesky"):
            assert quick(**{"simulations": None, **source}).warnings


def test_a_short_chain_is_warned_of():
    with pytest.warns(TrainingWarning, match="did not converge for mean mode 1.*max_steps"):
        emulator = quick(calibration="mcmc", max_steps=20)
    assert emulator.converged is False


def test_noisy_covariances_without_their_mocks_are_warned_of():
    simulations = simulate(DESIGN[:6], 9)
    moments = {
        "means": simulations.mean(axis=1),
        "covariances": np.array([np.cov(table.T) for table in simulations]),
        "n_sims": 9,
    }
    with pytest.warns(TrainingWarning, match="covariance from so few is noisy"):
        quick(DESIGN[:6], None, **moments, covariance_model="cholesky", correlation_modes=0)

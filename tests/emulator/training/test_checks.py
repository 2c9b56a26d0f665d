"""Training sets that cannot support the emulator that was asked for."""

import pytest
from emulated import (
    DESIGN,
)
from emulator.training.quick import CHOLESKY, EXACT, MOMENTS, SIMS, changed, quick

from covlike_cobaya import InputError

pytestmark = pytest.mark.filterwarnings("error")


REFUSALS = [
    (
        {"simulations": changed(SIMS, (7, slice(None), 4), 0.1), "select": {"indices": ["2:6"]}},
        r"band 4 \(from 0\) has zero variance, at design point 7",
    ),
    (
        {"simulations": changed(SIMS[:, :3], (..., 1), 0.1), "method": "full"},
        r"band 1 \(from 0\) has zero variance",
    ),
    ({"simulations": SIMS[:, :7], **CHOLESKY}, "too few realisations.*at least 8.*method: full"),
    ({"simulations": SIMS[:, :1], "method": "full"}, "only 0 design points have more than one"),
    (
        {"design": DESIGN[:8], "simulations": SIMS[:8, :2], **CHOLESKY, "method": "full"},
        "too few realisations for covariance_model: cholesky",
    ),
    (
        {"simulations": changed(SIMS, (..., 5), SIMS[..., 0] * 2), **CHOLESKY, "method": "full"},
        "singular.*bins 0, 5",
    ),
    ({"design": DESIGN[:5], "simulations": SIMS[:5], "mean_modes": 5}, "support at most 4"),
    ({"variance_modes": 7}, "variance_modes is 7, but .* support at most 6"),
    ({"correlation_modes": 1}, "correlation_modes needs covariance_model: cholesky"),
    ({**EXACT, "covariances": -MOMENTS["covariances"]}, "a negative variance"),
]


@pytest.mark.parametrize(("options", "message"), REFUSALS, ids=[m[:30] for _, m in REFUSALS])
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        quick(**options)

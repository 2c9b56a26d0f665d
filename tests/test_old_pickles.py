"""Cobaya may have pickled an emulator or a calibration beside a chain of release 0.2."""

import pickle
from pathlib import Path

import numpy as np
from emulated import POINT

from covlike_cobaya import Emulator, core

TESTS = Path(__file__).parent
FILE = TESTS / "emulator" / "data" / "format_2_cholesky.npz"
OLD_NAMES = {
    b"emulator.emulator\nEmulator\n": b"emulator.model\nEmulator\n",
    b"emulator.gaussian_process\n": b"emulator.process\n",
    b"emulator.training_set\nTrainingSet\n": b"emulator.runs\nRuns\n",
    b"Vsimulations\n": b"Vtables\n",
}


def test_an_emulator_that_was_pickled_under_the_old_names_works():
    # A stored pickle would depend on NumPy's release. Protocol 0 is text, so we can edit a new one.
    emulator = Emulator.load(FILE)
    pickled = pickle.dumps(emulator, protocol=0)
    for new, old in OLD_NAMES.items():
        assert new in pickled
        pickled = pickled.replace(new, old)
    restored = pickle.loads(pickled)
    np.testing.assert_equal(vars(restored.predict(**POINT)), vars(emulator.predict(**POINT)))
    np.testing.assert_equal(restored.runs.simulations, emulator.runs.simulations)


def test_a_calibration_that_was_pickled_under_the_old_names_works():
    part = core.load_calibration(TESTS / "likelihoods/calibration_format_1/run_calibrated.npz")
    del vars(part)["one_fit_only"]  # release 0.2 had no such field
    pickled = pickle.dumps(part, protocol=0)
    for new in b"core.covariances.calibrated\n", b"core.covariances.calibration_origin\n":
        assert new in pickled
        pickled = pickled.replace(new, b"core.calibrated\n")
    restored = pickle.loads(pickled)
    np.testing.assert_equal(vars(restored.result), vars(part.result))
    assert restored.origin == part.origin
    assert restored.one_fit_only

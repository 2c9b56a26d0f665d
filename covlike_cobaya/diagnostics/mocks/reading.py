"""Which mocks each likelihood of a run has to fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from covlike_cobaya import core
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import load_measurement
from covlike_cobaya.inputs.simulations import Simulations
from covlike_cobaya.stats.arrays import Floats

#: Fewer mocks have no scatter worth quoting.
FEWEST_MOCKS = 10
#: Two mocks are the same if no bin differs by this many σ, and if that has at most this chance.
_SAME_MOCK, _CHANCE = 0.01, 1e-12


@dataclass(frozen=True, eq=False)
class Mocks:
    """One likelihood's mocks to fit."""

    #: Of shape (n_mocks, n_data).
    rows: Floats
    #: Whether they also make its covariance, and so must be held out of it.
    are_shared: bool


def read_mocks(run: Evaluator) -> dict[str, Mocks]:
    """For each likelihood that has some: its ``test_simulations``, or else its ``simulations``."""
    found = {}
    for name, like in run.likelihoods.items():
        component, dataset = run.model.likelihood[name], like.dataset
        if getattr(component, "test_simulations", None) is not None:
            try:
                found[name] = Mocks(_read_test_mocks(component, dataset), are_shared=False)
            except InputError as error:
                reason = str(error).removeprefix("simulations: ")  # as the readers call any mocks
                raise InputError(f"{name}: test_simulations: {reason}") from error
        elif dataset.simulations is not None:
            if dataset.measurement.resampling:
                raise InputError(
                    f"the simulations of {name} are resamplings of the one survey, not mocks: all "
                    "of them hold the data's own noise, and none has a known truth. Use `covlike "
                    "check`, or give independent mocks as test_simulations."
                )
            found[name] = Mocks(dataset.simulations, are_shared=True)
    if not found:
        raise InputError(
            "no likelihood in this run has the option simulations or test_simulations, so there "
            "are no mocks to fit. Give the realisations themselves. For an emulated covariance, "
            "`covlike validate` also tests the error bars."
        )
    return found


def _read_test_mocks(component: Any, dataset: core.Dataset) -> Floats:
    """Cut, scaled and compressed as the simulations are."""
    measurement = load_measurement(
        data=component.mean if component.data is None else component.data,
        simulations=component.test_simulations,
        select={"indices": dataset.measurement.keep.tolist()},
        path=component.path,
        covariance_scale=dataset.scale,
    )
    for warning in measurement.warnings:
        if warning not in dataset.warnings:
            component.mpi_warning("test_simulations: %s", warning)
    tests, used = measurement.simulations, dataset.measurement.simulations
    assert tests is not None
    if tests.n_sims < FEWEST_MOCKS:
        raise InputError(f"there are {tests.n_sims}, but a test needs {FEWEST_MOCKS}. Give more.")
    if used is not None:
        _refuse_shared(tests, used)
    return dataset.compress(tests.values())


def _refuse_shared(tests: Simulations, used: Simulations) -> None:
    test_rows, used_rows = tests.as_stored(0, tests.n_sims), used.as_stored(0, used.n_sims)
    if any(len(np.unique(rows, axis=0)) < len(rows) for rows in (test_rows, used_rows)):
        return  # These are small counts, which are the same by chance.
    sigma = used_rows.std(axis=0) + 1e-300
    distances = cdist(test_rows / sigma, used_rows / sigma, "chebyshev")
    # A copy may have been saved with fewer digits. But with few bins, two different mocks come
    # close by chance, so they must then agree better.
    rounding = min(_SAME_MOCK, _CHANCE ** (1 / len(sigma)))
    shared = np.flatnonzero(distances.min(axis=1) < rounding)
    if shared.size:
        raise InputError(
            f"{shared.size} of these {tests.n_sims} mocks are also among the simulations, such as "
            f"{tests.name(shared[0])}. They had a part in the covariance, and so cannot test it. "
            'Keep the two apart, as with rows: ["0:100"] in one and rows: ["100:"] in the other.'
        )

"""What the user of a trained emulator must be warned of. A likelihood repeats it at each start.

Each private function returns its warning, or None if there is no cause for it.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from covlike_cobaya.emulator.training.covariance_fit import UNSETTLED
from covlike_cobaya.emulator.training.fitting import FittedParts
from covlike_cobaya.emulator.training.hyperparameters import MAX_R_HAT, MIN_LENGTH
from covlike_cobaya.emulator.training.options import (
    TrainingOptions,
    fewest_for_cholesky,
    fewest_for_simplified,
)
from covlike_cobaya.emulator.training.reading import ReadingNotes
from covlike_cobaya.emulator.training_set import TrainingSet
from covlike_cobaya.errors import listing
from covlike_cobaya.stats import dodelson_schneider_factor, hartlap_factor
from covlike_cobaya.stats.arrays import Floats

#: We warn of error bars that are too small by more than this fraction.
_TOLERANCE = 0.05
#: A correlation of 0.1 between neighbouring bins moves error bars by 10 %. Allowing for it raises
#: ln L by this much for each bin.
_GAIN_PER_BIN = 0.005


def find_doubts(fitted: FittedParts, notes: ReadingNotes, options: TrainingOptions) -> list[str]:
    training_set, record = fitted.training_set, fitted.record
    if "pooling" in record:  # The covariance came from mocks.
        doubts = [
            _correlated_mocks(training_set, record["pooling"]),
            _few_seeds(training_set),
        ]
    else:
        doubts = [
            _correlated_moments(training_set, notes.ignored_correlations),
            _noisy_moments(training_set),
        ]
    doubts += [
        _unknown_noise(notes),
        _dropped_correlation_modes(record, options.n_modes["correlation"]),
        _unconverged_chains(record["chains"]),
        _unconverged_covariance(record),
    ]
    return [doubt for doubt in doubts if doubt is not None]


def _correlated_mocks(training_set: TrainingSet, pooling: Mapping[str, Any]) -> str | None:
    """Under the diagonal model: held-out seeds prefer correlations, or scatter too much."""
    if "cholesky_gain" not in pooling:
        return None
    n_sims, n_data = training_set.n_sims, training_set.n_data
    gain, gain_error = pooling["cholesky_gain"]
    variance_ratio = max(pooling["ratios"], default=1)
    ratio_error = np.sqrt(2 / training_set.effective_n_sims())
    if gain > max(3 * gain_error, _GAIN_PER_BIN * n_data):
        fault = f"cholesky raises ln L of a held-out realisation by {gain:.3g} +- {gain_error:.1g}"
    elif variance_ratio > 1 + 4 * max(ratio_error, _TOLERANCE):
        fault = f"held-out realisations scatter {np.sqrt(variance_ratio):.2g} times the error bars"
    else:
        return None

    remedy = "Train with covariance_model: cholesky"
    if (n_sims - 1).sum() < fewest_for_cholesky(n_data):
        remedy = "Run more realisations, and train with covariance_model: cholesky"
    if n_sims.min() < fewest_for_simplified("cholesky", n_data):
        remedy += " and method: full"
    return (
        f"The bands are correlated, which covariance_model: diagonal ignores: {fault}. The error "
        f"bars will be wrong. {remedy}."
    )


def _few_seeds(training_set: TrainingSet) -> str | None:
    n_sims = training_set.effective_n_sims()
    # The fractional error of a standard deviation that is measured on so many mocks.
    uncertainty = (2 * max(n_sims - 1, 1)) ** -0.5
    if uncertainty < 3 * _TOLERANCE:
        return None
    source = "fiducial" if training_set.has_fiducial else "The whole design"
    return (
        f"{source} is worth {n_sims:.0f} independent realisations for {training_set.n_data} bands. "
        "The error bars are measured on those, so they are themselves uncertain by about "
        f"{uncertainty:.0%}. Run more realisations, with new seeds."
    )


def _correlated_moments(training_set: TrainingSet, summed: Floats | None) -> str | None:
    """Under the diagonal model: the given correlations outweigh the noise that they would add."""
    if summed is None:
        return None
    n_data = training_set.n_data
    norm = np.sqrt(summed.diagonal())
    off_diagonal = summed / np.outer(norm, norm) - np.eye(n_data)
    square_by_chance = 0 if training_set.exact else 1 / (training_set.effective_n_sims() - 1)
    # The sum of a typical bin's squared correlations with the others, beyond what chance gives.
    excess = (off_diagonal**2).sum() / n_data - (n_data - 1) * square_by_chance
    if excess < max(_TOLERANCE, max(10, n_data) * square_by_chance):
        return None
    return (
        f"The bands are correlated (by up to {np.abs(off_diagonal).max():.2f}), which "
        "covariance_model: diagonal ignores, so the error bars will be wrong. Train with "
        "covariance_model: cholesky."
    )


def _noisy_moments(training_set: TrainingSet) -> str | None:
    """Sample covariances were given without their mocks, so their noise cannot be taken out."""
    if training_set.exact or not training_set.has_matrices:
        return None
    n_sims, n_data = training_set.effective_n_sims(), training_set.n_data
    # With fewer mocks than this, the two factors are not defined.
    n_usable = max(n_sims, n_data + 5)
    hartlap = hartlap_factor(n_usable, n_data)
    variance_ratio = hartlap * dodelson_schneider_factor(n_usable, n_data, 1)
    shortfall = 1 - variance_ratio**-0.5
    if shortfall < _TOLERANCE:
        return None
    return (
        f"The whole design is worth {n_sims:.0f} independent realisations for {n_data} bands. A "
        "covariance from so few is noisy. The likelihood does not allow for that, so its error "
        f"bars may be about {shortfall:.0%} too small. Give the realisations themselves as "
        "simulations, so that training can smooth the noise out."
    )


def _unknown_noise(notes: ReadingNotes) -> str | None:
    if not notes.noise_unknown:
        return None
    return (
        "With one realisation a point, the noise of the simulations is unknown. It is taken "
        "for an error of the emulator, which widens the error bars; noise that all the points "
        "share is missed. Give realisations at one cosmology as fiducial."
    )


def _dropped_correlation_modes(record: Mapping[str, Any], n_asked: int | None) -> str | None:
    """Only modes that the user asked for are missed. Those of ``auto`` are dropped silently."""
    if n_asked is None or "dropped_correlation_modes" not in record:
        return None
    return (
        f"correlation_modes is {n_asked}, but with so few seeds their fit did not settle, so the "
        "correlations are constant. Use auto, or run more."
    )


def _unconverged_chains(chains: Sequence[Mapping[str, Any]]) -> str | None:
    failed = [chain for chain in chains if not chain["converged"]]
    if not failed:
        return None
    names = listing(f"{chain['part']} mode {chain['mode']}" for chain in failed)
    shortest = min(chain["length"] for chain in failed)
    largest_r_hat = max(chain["r_hat"] for chain in failed)
    return (
        f"The MCMC over the hyperparameters did not converge for {names}: a chain must be "
        f"{MIN_LENGTH} autocorrelation times long (the shortest is {shortest:.0f}) with R-hat at "
        f"most {MAX_R_HAT} (the largest is {largest_r_hat:.3g}). The emulator's stated error may "
        "be wrong. Train again with a larger max_steps, or with fewer modes."
    )


def _unconverged_covariance(record: Mapping[str, Any]) -> str | None:
    change = record.get("latent_change", 0)
    if change <= UNSETTLED:
        return None
    return (
        f"The fit of the covariance did not converge: it still moved by {change:.0%} in "
        "its last pass. Train again with fewer modes or more realisations."
    )

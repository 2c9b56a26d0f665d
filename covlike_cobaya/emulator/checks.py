"""Whether the runs can support the emulator asked for, and what to warn of if they barely do."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from covlike_cobaya.emulator.calibration import MAX_R_HAT, MIN_LENGTH
from covlike_cobaya.emulator.covariance import pooled_covariance
from covlike_cobaya.emulator.design import MIN_POINTS
from covlike_cobaya.emulator.fitting import UNSETTLED, Settings
from covlike_cobaya.emulator.reading import Simulated
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.stats import dodelson_schneider_factor, factorize, hartlap_factor

#: Below this many realisations, counts can be all equal at a point by chance.
_FEW = 10
#: Error bars that are too small by more than this are warned of.
_TOLERATED = 0.05
#: The gain in ln L from a correlation of 0.1 between neighbours, which moves error bars by 10 %.
_GAIN_A_BAND = 0.005


def check_runs(simulated: Simulated, settings: Settings) -> None:
    """Refuse too few realisations, a zero variance, a singular covariance, or too many modes."""
    runs, bands = simulated.runs, simulated.bands
    (n_points, n_data), model = runs.means.shape, settings.covariance_model
    cholesky = model == "cholesky"
    if runs.fiducial.size:
        _check_fiducial(simulated)
    elif model != "none" or runs.covariances.any() or not runs.exact:
        _check_counts(simulated, settings.method, cholesky)
        _check_variances(simulated, settings.method)
    if cholesky and (settings.method == "simplified" or runs.exact):
        for i, covariance in enumerate(runs.covariances):
            factorize(covariance, f"the covariance at design point {i}", bands)
    # Too few seeds may leave it singular by themselves, which regularising mends.
    elif runs.covariances.ndim == 3 and (not runs.tables or runs.effective_n_sims() > n_data + 2):
        factorize(pooled_covariance(runs), "the covariance pooled over the design", bands)
    sizes = n_data, n_data * (model != "none"), n_data * (n_data - 1) // 2 * cholesky
    for (part, asked), size in zip(settings.modes.items(), sizes, strict=True):
        if asked and not size:
            needs = (
                "cholesky and two or more bands" if part != "variance" else "diagonal or cholesky"
            )
            raise InputError(
                f"{part}_modes needs covariance_model: {needs}. Remove it, or change the model."
            )
        if asked and asked > (most := min(size, n_points - 1)):
            raise InputError(
                f"{part}_modes is {asked}, but {n_points} design points and {n_data} bands "
                f"support at most {most}. Lower it, or use auto."
            )


def _check_fiducial(simulated: Simulated) -> None:
    fiducial = simulated.runs.fiducial
    if len(fiducial) < _FEW:
        raise InputError(
            f"fiducial has {len(fiducial)} realisations, too few to measure the noise by. It needs "
            f"at least {_FEW}."
        )
    if (flat := np.ptp(fiducial, axis=0) == 0).any():
        raise InputError(
            f"band {listing(simulated.bands[flat], 20)} (from 0) has zero variance in fiducial. "
            "Cut such bands (select)."
        )


def _check_counts(simulated: Simulated, method: str, cholesky: bool) -> None:
    n_sims, n_data = simulated.runs.n_sims, len(simulated.bands)
    needed, worst = n_data + 2 if cholesky else 2, int(n_sims.argmin())
    if (n_sims > 1).sum() < MIN_POINTS:
        raise InputError(
            f"only {(n_sims > 1).sum()} design points have more than one realisation, and no "
            f"method can learn a covariance from fewer than {MIN_POINTS}. Run more at each point, "
            "or emulate the mean alone with covariance_model: none."
        )
    if method == "simplified" and n_sims[worst] < needed:
        raise InputError(
            f"too few realisations for method: simplified. Design point {worst} has "
            f"{n_sims[worst]:.0f}, and {n_data} bands need at least {needed} at every point. Use "
            "method: full, which pools them over the design."
        )
    if cholesky and (dof := (n_sims - 1).sum()) < _pooled_needs(n_data):
        raise InputError(
            f"too few realisations for covariance_model: cholesky. The design has {dof:.0f}, not "
            f"counting one at each point for its mean, and {n_data} bands need at least "
            f"{_pooled_needs(n_data)}. Run more, cut bands (select), or use covariance_model: "
            "diagonal if they are uncorrelated."
        )


def _check_variances(simulated: Simulated, method: str) -> None:
    runs = simulated.runs
    zero = runs.variances == 0
    excused = (runs.n_sims[:, None] < _FEW) & (method == "full") & ~zero.all(axis=0)
    for bad, fault in (runs.variances < 0, "a negative"), (zero & ~excused, "zero"):
        if bad.any():
            bands = simulated.bands[bad.any(axis=0)]
            points = np.flatnonzero(bad.any(axis=1))
            raise InputError(
                f"band {listing(bands, 20)} (from 0) has {fault} variance, at design point "
                f"{listing(points, 4)}. Cut such bands (select)."
            )


def find_warnings(simulated: Simulated, record: Mapping[str, Any], settings: Settings) -> list[str]:
    """What the user of this emulator must know. The likelihood repeats them at each start."""
    if "pooling" in record:
        warnings = [_better_with_cholesky(simulated, record["pooling"]), _few_seeds(simulated)]
    else:
        warnings = [_ignored_correlations(simulated), _noisy_covariance(simulated)]
    if simulated.noise_unknown:
        warnings.append(
            "With one realisation a point, the noise of the simulations is unknown. It is taken "
            "for an error of the emulator, which widens the error bars; noise that all the points "
            "share is missed. Give realisations at one cosmology as fiducial."
        )
    if "dropped_correlation_modes" in record and settings.modes["correlation"]:
        warnings.append(
            f"correlation_modes is {settings.modes['correlation']}, but with so few seeds their "
            "fit did not settle, so the correlations are constant. Use auto, or run more."
        )
    if failed := [chain for chain in record["chains"] if not chain["converged"]]:
        names = listing(f"{chain['part']} mode {chain['mode']}" for chain in failed)
        warnings.append(
            f"The MCMC over the hyperparameters did not converge for {names}: a chain must be "
            f"{MIN_LENGTH} autocorrelation times long (the shortest is "
            f"{min(chain['length'] for chain in failed):.0f}) with R-hat at most {MAX_R_HAT} (the "
            f"largest is {max(chain['r_hat'] for chain in failed):.3g}). The emulator's stated "
            "error may be wrong. Train again with a larger max_steps, or with fewer modes."
        )
    if (change := record.get("latent_change", 0)) > UNSETTLED:
        warnings.append(
            f"The fit of the covariance did not converge: it still moved by {change:.0%} in "
            "its last pass. Train again with fewer modes or more realisations."
        )
    return [warning for warning in warnings if warning]


def _better_with_cholesky(simulated: Simulated, pooling: Mapping[str, Any]) -> str:
    """Under diagonal: whether held-out seeds prefer correlations, or scatter beyond the errors."""
    if "cholesky_gain" not in pooling:
        return ""
    (gain, noise), n_data = pooling["cholesky_gain"], len(simulated.bands)
    ratio, n_sims = max(pooling["ratios"], default=1), simulated.runs.effective_n_sims()
    if gain > max(3 * noise, _GAIN_A_BAND * n_data):
        fault = f"cholesky raises ln L of a held-out realisation by {gain:.3g} ± {noise:.1g}"
    elif ratio > 1 + max(4 * np.sqrt(2 / n_sims), 4 * _TOLERATED):
        fault = f"held-out realisations scatter {np.sqrt(ratio):.2g} times the error bars"
    else:
        return ""
    full = " and method: full" if simulated.runs.n_sims.min() < n_data + 2 else ""
    enough = (simulated.runs.n_sims - 1).sum() >= _pooled_needs(n_data)
    return (
        f"The bands are correlated, which covariance_model: diagonal ignores: {fault}. The error "
        f"bars will be wrong. {'Train' if enough else 'Run more realisations, and train'} with "
        f"covariance_model: cholesky{full}."
    )


def _few_seeds(simulated: Simulated) -> str:
    runs = simulated.runs
    n_sims = runs.effective_n_sims()
    if (doubt := (2 * max(n_sims - 1, 1)) ** -0.5) < 3 * _TOLERATED:
        return ""
    what = "fiducial" if runs.fiducial.size else "The whole design"
    return (
        f"{what} is worth {n_sims:.0f} independent realisations for {len(simulated.bands)} bands. "
        f"The error bars are measured on those, so they are themselves uncertain by about "
        f"{doubt:.0%}. Run more realisations, with new seeds."
    )


def _pooled_needs(n_data: int) -> int:
    return 2 * n_data + 4


def _ignored_correlations(simulated: Simulated) -> str:
    """From moments: whether the correlations outweigh the noise that cholesky would add."""
    if (total := simulated.correlations) is None:
        return ""
    sigma, runs = np.sqrt(total.diagonal()), simulated.runs
    between = total / np.outer(sigma, sigma) - np.eye(len(sigma))
    chance = 0 if runs.exact else 1 / (runs.effective_n_sims() - 1)
    # For each band, the sum of its squared correlations, beyond what noise gives.
    excess = (between**2).sum() / len(sigma) - (len(sigma) - 1) * chance
    if excess < max(_TOLERATED, max(10, len(sigma)) * chance):
        return ""
    return (
        f"The bands are correlated (by up to {np.abs(between).max():.2f}), which "
        "covariance_model: diagonal ignores, so the error bars will be wrong. Train with "
        "covariance_model: cholesky."
    )


def _noisy_covariance(simulated: Simulated) -> str:
    runs, n_data = simulated.runs, len(simulated.bands)
    if runs.exact or runs.covariances.ndim == 2:
        return ""
    n_sims = runs.effective_n_sims()
    n = max(n_sims, n_data + 5)
    short = 1 - (hartlap_factor(n, n_data) * dodelson_schneider_factor(n, n_data, 1)) ** -0.5
    if short < _TOLERATED:
        return ""
    return (
        f"The whole design is worth {n_sims:.0f} independent realisations for {n_data} bands. A "
        "covariance from so few is noisy. The likelihood does not allow for that, so its error "
        f"bars may be about {short:.0%} too small. Give the realisations themselves as "
        "simulations, so that training can smooth the noise out."
    )

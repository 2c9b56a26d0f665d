"""A calibration for one fit: which directions it measures, and making it."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from covlike_cobaya import core, stats
from covlike_cobaya.core.covariances.calibrated import calibration_rows, layout_of
from covlike_cobaya.core.density import add_covariances
from covlike_cobaya.diagnostics.fitting import BestFit
from covlike_cobaya.diagnostics.fitting.linear_fit import LinearFit
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.joint import LEAST_SHARE


@dataclass(frozen=True, eq=False)
class MeasuredDirections:
    """The part of a fit that one likelihood's calibration measures."""

    #: The moves of the parameters and the templates' amplitudes, one a column.
    directions: Floats
    #: How the model changes along each.
    jacobian: Floats
    #: The known covariance, with the scatter from all that priors and other likelihoods fix.
    known: Floats | None
    #: How many of the directions those others fix, counting fractions.
    n_fixed: float

    @classmethod
    def of(cls, linear: LinearFit) -> "MeasuredDirections":
        combinations = linear.combinations
        shares = combinations.shares
        if linear.fits_nothing:
            raise InputError(
                "no sampled parameter changes its model, so there is nothing to calibrate."
            )
        # Data sets that share a parameter equally must not all leave it to the others.
        least_share = min(LEAST_SHARE / len(linear.best_fit.terms), shares.max())
        is_measured = shares >= least_share
        directions = _along_parameters(combinations.directions[:, is_measured], linear.best_fit)
        _, from_others = combinations.split(least_share)
        return cls(
            directions,
            jacobian=linear.jacobian @ directions,
            known=add_covariances(linear.term.local.known, from_others),
            n_fixed=float((1 - shares[is_measured]).sum()),
        )


def calibrate_term(
    fit: BestFit,
    name: str,
    simulations: Floats | None = None,
    *,
    approximate: Floats | None = None,
    seed: int = 0,
) -> core.CalibratedCovariance:
    """Calibrate one likelihood at a best fit, with no call of the model.

    The result is not yet tied to the likelihood's files, as those of `calibrate_run` are.

    Parameters
    ----------
    fit : BestFit
        The run's best fit, with the model's derivatives there.
    name : str
        The likelihood.
    simulations : array of shape (n_sims, n_data), optional
        In place of the likelihood's own. They are taken to be independent.
    approximate, seed
        As for `stats.calibrate`.
    """
    dataset, groups = fit[name].likelihood.dataset, None
    if simulations is None:
        simulations, groups = calibration_rows(dataset), dataset.groups
    measured = MeasuredDirections.of(fit[name])
    arguments = {
        "jacobian": measured.jacobian,
        "known_covariance": measured.known,
        "n_fixed": measured.n_fixed,
        **layout_of(dataset),
        "approximate": approximate,
        "seed": seed,
    }
    result = stats.calibrate(simulations, **arguments, groups=groups)
    best_fit = dict(zip(fit.names, fit.point.tolist(), strict=True))
    return core.CalibratedCovariance(result, arguments, best_fit)


def calibrate_afresh(linear: LinearFit) -> core.CalibratedCovariance:
    """What `covlike calibrate` would make here, with any choices that the likelihood holds."""
    own = linear.covariance.calibration
    seed = own.arguments.get("seed", 0) if own else 0
    approximate = linear.covariance.approximate
    return calibrate_term(linear.best_fit, linear.name, approximate=approximate, seed=seed)


def _along_parameters(directions: Floats, fit: BestFit) -> Floats:
    """Other columns that span the same moves, of which each moves one parameter, if it can.

    A calibration gives each column its own measured error bar, and users quote parameters.
    """
    in_sigma = directions / np.linalg.norm(fit.posterior.root, axis=1)[:, None]
    _, most_moved_first = qr(in_sigma.T, mode="r", pivoting=True)
    chosen = np.sort(most_moved_first[: directions.shape[1]])
    return directions @ np.linalg.inv(in_sigma[chosen])

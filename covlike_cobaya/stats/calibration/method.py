"""The calibration: a covariance for any model, and on top of it the directions of one fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from covlike_cobaya.errors import InputError
from covlike_cobaya.options import as_count, as_number
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.calibration import arguments
from covlike_cobaya.stats.calibration.any_model import AnyModel, CentredSimulations, for_any_model
from covlike_cobaya.stats.calibration.modes import Modes
from covlike_cobaya.stats.calibration.neighbours import Layout
from covlike_cobaya.stats.calibration.one_fit import (
    LinearModel,
    denoised,
    held_out_fits,
    impose_scatter,
)
from covlike_cobaya.stats.calibration.smoothing import Smoother
from covlike_cobaya.stats.calibration.targets import Smoothed, standard_targets
from covlike_cobaya.stats.calibration.worth import equivalent_simulations
from covlike_cobaya.stats.forms import make_form
from covlike_cobaya.stats.groups import count_groups, group_numbers
from covlike_cobaya.stats.least_squares import LeastSquares
from covlike_cobaya.stats.planning import SPARE_SIMS


@dataclass(frozen=True, eq=False)
class Calibration:
    """The result of `calibrate`. With no Jacobian, ``n_params`` is 0 below.

    Attributes
    ----------
    covariance : array (n_data, n_data)
        C′, without the known covariance. Use it in a plain Gaussian likelihood, with no Hartlap
        or other factor. It is positive definite.
    parameter_covariance : array (n_params, n_params)
        The covariance of the fitted parameters under C′ plus the known covariance.
    held_out_shifts : array (n_sims, n_params)
        The best fit to each simulation's deviation from the mean, by weights made without it.
    held_out_chi2 : array (n_sims,)
        The χ² left by those fits. Each simulation has the scatter of real data, with a draw from
        the known covariance added. Judge the data's least χ² against these.
    choice : str
        The covariance that gives the weights, in words.
    fell_back : bool
        Whether nothing beat the sample covariance, so that C′ is MatchingGaussian's.
    worth : int or None
        A cautious estimate of how many simulations the sample covariance would need for honest
        error bars as small as these. None with no Jacobian.
    sample_parameter_covariance : array (n_params, n_params) or None
        What MatchingGaussian would give, to compare with; None with too few simulations for it.
    """

    covariance: Floats
    parameter_covariance: Floats
    held_out_shifts: Floats
    held_out_chi2: Floats
    choice: str
    fell_back: bool
    worth: int | None
    sample_parameter_covariance: Floats | None

    @property
    def gain(self) -> float | None:
        """MatchingGaussian's error bars over the calibrated ones: a geometric mean, or None."""
        if self.sample_parameter_covariance is None:
            return None
        before = self.sample_parameter_covariance.diagonal()
        after = self.parameter_covariance.diagonal()
        return float(np.exp(np.log(before / after).mean() / 2))


def fewest_simulations(n_params: int = 0) -> int:
    """The fewest simulations that `calibrate` accepts.

    Parameters
    ----------
    n_params : int
        The combinations of parameters that the data constrain, flat-prior templates included.
        It is 0 for the covariance for any model.

    Returns
    -------
    int
        At least 20, below which single error bars fail, and more for many parameters, whose
        measured covariance is otherwise close to singular.
    """
    return max(20, 2 * n_params + 10)


def calibrate(
    simulations: ArrayLike,
    jacobian: ArrayLike | None = None,
    *,
    x: ArrayLike | None = None,
    block_sizes: Sequence[int] | None = None,
    known_covariance: ArrayLike | None = None,
    approximate: ArrayLike | None = None,
    seed: int = 0,
    n_fixed: float = 0.0,
    fewest: int | None = None,
    groups: ArrayLike | None = None,
) -> Calibration:
    """A covariance that gives honest and tight error bars, for any smooth model.

    There may be fewer simulations than bins.

    Parameters
    ----------
    simulations : array (n_sims, n_data)
        Realisations of the data vector: independent, unless ``groups`` says otherwise.
    jacobian : array (n_data, n_params), optional
        One model's derivatives by the parameters that these data constrain, and flat-prior
        templates. Their error bars are then measured too, which helps if the model has sharp
        features. What a prior fixes belongs in ``known_covariance``.
    x : array (n_data,), optional
        Each bin's coordinate (k, ℓ, θ), to find the bins of different blocks that match.
    block_sizes : sequence of int, optional
        The lengths of the vector's blocks, such as multipoles. By default, from where x falls.
    known_covariance : array (n_data, n_data), optional
        A noise-free covariance that the data have and the simulations lack. It changes the
        result only with a ``jacobian``.
    approximate : array (n_data, n_data), optional
        A rough covariance of the simulations, say analytic, to try as a target. Its scale is
        free. It must not be made from these simulations.
    seed : int
        Sets how the simulations are dealt into folds.
    n_fixed : float
        How many of the Jacobian's parameters other information fixes, counting fractions. The
        error bars then draw on the noisy inverse of a measured matrix, and are widened for it.
    fewest : int, optional
        The fewest simulations to accept, in place of `fewest_simulations`: for tests of coverage.
    groups : int or array (n_sims,), optional
        Which simulations share a box or phases: the number in each consecutive group, or one
        label for each simulation. A group is always held out whole, and counts as one simulation.

    Returns
    -------
    Calibration
        Its ``covariance`` is C′, without the known covariance.
    """
    rows = arguments.as_table(simulations, "simulations", "(n_sims, n_data)")
    n_sims, n_data = rows.shape
    group_of_row = group_numbers(groups, n_sims)
    slopes = arguments.as_jacobian(jacobian, n_data)
    n_params = slopes.shape[1]
    _check_count(n_sims, count_groups(group_of_row), n_params, fewest)
    n_fixed = as_number(n_fixed, "n_fixed")
    if not 0 <= n_fixed <= n_params:
        raise InputError(
            f"n_fixed is {n_fixed:g}, but must be from 0 to the {n_params} parameters."
        )

    # From here on each bin is in units of its scatter, and the Jacobian is orthonormal.
    deviations, sigma = arguments.unit_deviations(rows)
    unit_slopes, to_params = arguments.orthonormal(slopes, sigma)
    model = LinearModel(unit_slopes, arguments.known_root(known_covariance, sigma))
    rng = np.random.default_rng(as_count(seed, "seed", 0))

    layout = Layout.of(n_data, x, block_sizes)
    smoother = Smoother.of(layout, sigma)
    smooth_sigma = smoother(np.ones(n_data), n_sims)
    modes = Modes.of(layout, rows.mean(axis=0) / sigma, smooth_sigma, n_sims)
    plain = standard_targets(layout)
    smoothed = [Smoothed(target, smoother) for target in plain]
    targets = [*plain, *smoothed, *arguments.approximate_targets(approximate, sigma)]
    any_model = for_any_model(CentredSimulations(deviations, group_of_row), modes, targets, rng)
    if n_params == 0:
        return _without_a_fit(any_model, sigma)
    return _with_a_fit(any_model, sigma, model, to_params, n_fixed, rng)


def _check_count(n_sims: int, n_groups: int, n_params: int, fewest: int | None) -> None:
    least = fewest_simulations(n_params) if fewest is None else max(fewest, n_params + 4)
    if n_groups >= least:
        return
    needed = f"{least} simulations" if n_groups == n_sims else f"{least} groups of simulations"
    if n_params > 1:
        needed += f" for the {n_params} combinations of parameters and templates that the data set"
    if n_groups >= fewest_simulations():
        remedy = "or use Calibrated with no calibration file, which takes any number of parameters"
    else:
        remedy = "or use MatchingPrior, with cuts or a compression to fewer bins than simulations"
    raise InputError(
        f"a calibration needs at least {needed}, but there are {n_groups}. With fewer, its error "
        f"bars cannot be trusted. Add simulations, {remedy}."
    )


def _without_a_fit(any_model: AnyModel, sigma: Floats) -> Calibration:
    simulations, chi2 = any_model.simulations, any_model.held_out_chi2
    factor = _matching_factor(simulations, n_params=1, n_fixed=0)
    if factor is not None and any_model.candidate.is_sample_covariance:
        fell_back = True
        covariance = factor * simulations.sample_covariance()
        chi2 = chi2 * any_model.covariance.scale / factor
    else:
        fell_back = False
        covariance = any_model.covariance.matrix()
    return Calibration(
        covariance=_in_units(covariance, sigma),
        parameter_covariance=np.empty((0, 0)),
        held_out_shifts=np.empty((len(chi2), 0)),
        held_out_chi2=chi2,
        choice=str(any_model.candidate),
        fell_back=fell_back,
        worth=None,
        sample_parameter_covariance=None,
    )


def _with_a_fit(
    any_model: AnyModel,
    sigma: Floats,
    model: LinearModel,
    to_params: Floats,
    n_fixed: float,
    rng: np.random.Generator,
) -> Calibration:
    """The calibration, with the model's own directions measured too.

    ``to_params`` turns the model's orthonormal parameters into the user's.
    """
    simulations = any_model.simulations
    shifts, chi2 = held_out_fits(any_model, model, rng)
    factor = _matching_factor(simulations, model.n_params, n_fixed)
    of_sample = None
    if factor is not None:
        matching = factor * simulations.sample_covariance()
        of_sample = to_params @ _fit_covariance(model, matching) @ to_params.T

    if factor is not None and any_model.candidate.is_sample_covariance and not model.has_known:
        fell_back = True
        covariance, of_fit = matching, _fit_covariance(model, matching)
        chi2 *= any_model.covariance.scale / factor
        worth = simulations.n_groups
    else:
        fell_back = False
        covariance, of_fit = _with_measured_scatter(any_model, model, shifts, to_params, n_fixed)
        worth = _worth(any_model, model, shifts, rng)
    return Calibration(
        covariance=_in_units(covariance, sigma),
        parameter_covariance=to_params @ of_fit @ to_params.T,
        held_out_shifts=shifts @ to_params.T,
        held_out_chi2=chi2,
        choice=str(any_model.candidate),
        fell_back=fell_back,
        worth=worth,
        sample_parameter_covariance=of_sample,
    )


def _with_measured_scatter(
    any_model: AnyModel, model: LinearModel, shifts: Floats, to_params: Floats, n_fixed: float
) -> tuple[Floats, Floats]:
    """C′, under which best fits scatter as ``shifts`` do, and their covariance under C′ + K."""
    simulations = any_model.simulations
    covariance = any_model.covariance.matrix()
    weights = model.weights(any_model.covariance)
    predicted = weights @ covariance @ weights.T
    scatter = denoised(simulations.scatter(shifts), predicted, simulations.n_groups, to_params)
    scatter *= simulations.allowance(n_fixed)
    impose_scatter(covariance, model.jacobian, weights, scatter)
    # The known covariance moves the best fit too, by as much as the weights let through.
    from_known = weights @ model.known_root
    return covariance, scatter + from_known @ from_known.T


def _worth(
    any_model: AnyModel, model: LinearModel, shifts: Floats, rng: np.random.Generator
) -> int:
    if model.has_known:  # What the simulations are worth does not depend on it, so we fit again.
        shifts, _ = held_out_fits(any_model, model.without_known(), rng)
    return equivalent_simulations(any_model, model.jacobian, shifts)


def _matching_factor(
    simulations: CentredSimulations, n_params: int, n_fixed: float
) -> float | None:
    """MatchingGaussian's factor on the sample covariance; None where that form does not apply."""
    n_sims, n_data = simulations.deviations.shape
    if n_sims < n_data + SPARE_SIMS or simulations.n_groups < n_sims:
        return None
    form = make_form("matching_gaussian", n_data=n_data, n_sims=n_sims, n_params=n_params)
    return form.covariance_factor * _widening_for_fixed(n_sims - n_data + n_params, n_fixed)


def _widening_for_fixed(n_sims: float, n_fixed: float) -> float:
    """The further factor that is needed if other information fixes some of the parameters.

    The best fits' covariance then acts as a sample covariance, from ``n_sims``, of a vector with
    ``n_fixed`` bins to spare. This is the factor of Percival et al. 2022, Eq. 56, for that case.
    """
    left = max(n_sims - n_fixed, 5)
    return (left + n_fixed - 1) * (left + n_fixed - 2) / ((left - 1) * (left - 2))


def _fit_covariance(model: LinearModel, covariance: Floats) -> Floats:
    """The parameters' covariance under ``covariance`` + K."""
    lower = np.linalg.cholesky(covariance + model.known_root @ model.known_root.T)
    return LeastSquares(solve_triangular(lower, model.jacobian, lower=True)).covariance


def _in_units(matrix: Floats, sigma: Floats) -> Floats:
    """The matrix in the data's units, made exactly symmetric. The one given is overwritten."""
    matrix *= sigma / 2
    matrix *= sigma[:, None]
    return matrix + matrix.T

"""Coverage measured on simulations: some give the covariance, and the others play the data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from covlike_cobaya.errors import InputError
from covlike_cobaya.options import as_count
from covlike_cobaya.stats.arguments import as_columns, as_known_covariance, as_simulations
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.covariance_prior import apply_covariance_prior
from covlike_cobaya.stats.coverage import (
    ONE_SIGMA,
    as_probability,
    check_sizes,
    expected_coverage,
)
from covlike_cobaya.stats.factor import covariance_root
from covlike_cobaya.stats.form_families import Form
from covlike_cobaya.stats.forms import check_n_sims, usable_forms
from covlike_cobaya.stats.groups import count_groups, group_numbers
from covlike_cobaya.stats.least_squares import LeastSquares
from covlike_cobaya.stats.linear import Noise, check_independent
from covlike_cobaya.stats.planning import SPARE_SIMS

#: The name, beside the forms' own, of TDistribution with a covariance_prior.
WITH_PRIOR = "covariance_prior"
#: More held-out simulations than this add little to one split.
_MOST_HELD_OUT = 256
#: By default there are as many splits as about so many operations allow, within these bounds.
_OPERATIONS, _FEWEST_SPLITS, _MOST_SPLITS = 1e10, 20, 300


@dataclass(frozen=True)
class HeldOutCoverage:
    """The result of `held_out_coverage`. The mappings go by the form's name.

    Attributes
    ----------
    n_sims, n_held_out, n_splits
        In each of ``n_splits``, so many simulations gave the covariance, and so many were data.
    coverage, error
        The mean over the parameters, and its standard error. That allows for trials that share
        a covariance or a simulation, so more splits do not take it to zero.
    expected
        `expected_coverage` at these sizes; None where it does not apply.
    by_parameter, error_by_parameter
        The coverage and its error for each parameter.
    """

    n_sims: int
    n_held_out: int
    n_splits: int
    coverage: Mapping[str, float]
    error: Mapping[str, float]
    expected: Mapping[str, float | None]
    by_parameter: Mapping[str, Floats] = field(default_factory=dict, compare=False)
    error_by_parameter: Mapping[str, Floats] = field(default_factory=dict, compare=False)


def held_out_coverage(
    simulations: ArrayLike,
    jacobian: ArrayLike,
    *,
    n_sims: int | None = None,
    n_params: int | None = None,
    region_dim: int = 1,
    level: float = ONE_SIGMA,
    parameters: Sequence[int] | None = None,
    known_covariance: ArrayLike | None = None,
    prior_covariance: ArrayLike | None = None,
    prior_dof: float | None = None,
    n_splits: int | None = None,
    seed: int = 0,
    n_averaged: float = 1,
    groups: ArrayLike | None = None,
) -> HeldOutCoverage:
    """How often each form's ``level`` region holds the truth, which is the simulations' mean.

    Parameters
    ----------
    simulations
        Shape (n_total, n_data), one row a realisation.
    jacobian
        Shape (n_data, n_columns): the linear model, which is fitted with flat priors.
    n_sims
        How many simulations each split takes at random for the covariance. Default: nine in ten.
    n_params
        What the forms are told. Default: the number of columns.
    region_dim, level
        The regions' dimension and probability.
    parameters
        The columns to measure (default: all). A region of more dimensions also spans the columns
        that follow.
    known_covariance
        Shape (n_data, n_data). It enters the fits, and a draw from it is added to the data.
    prior_covariance, prior_dof
        A covariance_prior, which adds the entry "covariance_prior" to the result.
    n_splits, seed
        The number of random splits (default: up to 300), and their seed.
    n_averaged
        If the data are an average of so many realisations, held-out ones are averaged too (at
        most half of them at a time) and scaled back to the simulations' covariance.
    groups
        Which simulations share a box or phases, as for `calibrate`. No group then gives both the
        covariance and data, and held-out simulations are not averaged.
    """
    rows = as_simulations(simulations)
    n_total, n_data = rows.shape
    slopes = as_columns(jacobian, "jacobian", n_data)
    n_fitted = slopes.shape[1]
    level = as_probability(level, "level")
    region_dim = as_count(region_dim, "region_dim")
    check_sizes(n_data, n_fitted, region_dim)
    model = _RegionTest(slopes, _regions(parameters, n_fitted, region_dim), level)

    group_of_row = group_numbers(groups, n_total)
    # `_Splitter` leaves a gap between the two parts, one row shorter than the largest group.
    n_usable = n_total - (int(np.bincount(group_of_row).max()) - 1)
    n_sims = _training_size(n_sims, n_usable, n_data, has_prior=prior_covariance is not None)
    n_held_out = min(n_usable - n_sims, _MOST_HELD_OUT)
    if n_params is None:
        n_params = n_fitted
    forms = usable_forms(n_data=n_data, n_sims=n_sims, n_params=n_params, region_dim=region_dim)
    known = as_known_covariance(known_covariance, n_data)
    if known is not None and region_dim > 1:
        raise InputError("with a known_covariance, coverage is measured for region_dim 1 only.")
    n_splits = _number_of_splits(n_splits, n_sims, n_data)
    rng = np.random.default_rng(as_count(seed, "seed", 0))
    prior = None
    if prior_covariance is not None:
        prior = as_columns(prior_covariance, "prior_covariance", n_data)

    splitter = _Splitter(rows, group_of_row, n_sims, n_held_out, n_averaged, known)
    held_out_groups = []
    hits_by_split = []
    for _ in range(n_splits):
        sample, data, groups_of_data = splitter.draw(rng)
        hits: dict[str, Floats] = {}
        if forms:
            hits |= model.hits(Noise(sample, known), forms, data)
        if prior is not None:
            joined = apply_covariance_prior(sample, n_sims, prior, prior_dof)
            hits |= model.hits(Noise(joined.covariance, known), {WITH_PRIOR: joined.form}, data)
        hits_by_split.append(hits)
        held_out_groups.append(groups_of_data)

    # Theory knows neither a known covariance nor a prior.
    expected: dict[str, float | None] = dict.fromkeys(hits_by_split[0])
    if known is None:
        for name, form in forms.items():
            expected[name] = expected_coverage(form, n_params=n_fitted, level=level)
    return _summarize(hits_by_split, np.array(held_out_groups), n_sims, expected)


class _Splitter:
    """Deals the simulations at random into some for the covariance and some that play the data."""

    def __init__(
        self,
        rows: Floats,
        group_of_row: Indices,
        n_sims: int,
        n_held_out: int,
        n_averaged: float,
        known: Floats | None,
    ) -> None:
        self._deviations = rows - rows.mean(axis=0)
        self._group_of_row = group_of_row
        self._n_groups = count_groups(group_of_row)
        self._n_sims = n_sims
        self._n_held_out = n_held_out
        self._known_root = None if known is None else covariance_root(known)
        self._n_summed = 1
        if self._n_groups == len(rows):  # Only independent simulations are averaged.
            self._n_summed = max(1, min(round(n_averaged), n_held_out // 2))

    def draw(self, rng: np.random.Generator) -> tuple[Floats, Floats, Indices]:
        """A sample covariance, data of shape (n_data, n_held_out), and each column's group."""
        # The groups stand in a random row, with the data at one end and the covariance at the
        # other. The gap between the two keeps any group from reaching both.
        place_of_group = np.argsort(rng.permutation(self._n_groups))
        order = np.argsort(place_of_group[self._group_of_row], kind="stable")
        held_out, training = order[: self._n_held_out], order[-self._n_sims :]
        sample = np.atleast_2d(np.cov(self._deviations[training], rowvar=False))
        return sample, self._as_data(held_out, rng), self._group_of_row[held_out]

    def _as_data(self, held_out: Indices, rng: np.random.Generator) -> Floats:
        # A sum is scaled back to one simulation's scatter. Its terms also drew the mean a little
        # toward themselves, which the first factor undoes.
        n_total, n_summed = len(self._deviations), self._n_summed
        singles = self._deviations[held_out].T * math.sqrt(
            n_total / (n_total - n_summed) / n_summed
        )
        data = singles
        for shift in range(1, n_summed):  # Each column is summed with those before it, in a ring.
            data = data + np.roll(singles, shift, axis=1)
        if self._known_root is not None:
            data = data + self._known_root @ rng.standard_normal(data.shape)
        return data


class _RegionTest:
    """A linear model whose true parameters are zero, and the credible regions that are tested.

    ``regions`` has the shape (n_regions, region_dim), and holds the parameters that each spans.
    """

    def __init__(self, slopes: Floats, regions: Indices, level: float) -> None:
        self.slopes = slopes
        self.regions = regions
        self.level = level
        self._checked = False

    def hits(self, noise: Noise, forms: Mapping[str, Form], data: Floats) -> dict[str, Floats]:
        """By form: whether each region (rows) of each column of the data holds the truth.

        The entries are NaN where the posterior is improper.
        """
        white, slopes = noise.whiten(data), noise.whiten(self.slopes)
        if not self._checked:  # One split is enough, as whitening does not change the rank.
            check_independent(slopes)
            self._checked = True
        fit = LeastSquares(slopes)
        # We work in coordinates where the fit's covariance is 1. A parameter is a direction there.
        basis = fit.root
        directions = (basis / np.linalg.norm(basis, axis=1, keepdims=True))[self.regions]
        hits: dict[str, Floats] = {}
        if noise.known.any():
            # Regions are then not ellipses, so we take the exact posterior's central interval.
            for name, form in forms.items():
                posterior = noise.mixture(form, white, slopes @ basis)
                above_truth = posterior.chance_positive(directions[:, 0])
                hits[name] = np.where(np.abs(2 * above_truth - 1) < self.level, 1.0, 0.0)
            return hits
        # The rise in χ² to the truth is the squared length of the best fit along a region's axes.
        axes, _ = np.linalg.qr(directions.swapaxes(1, 2))
        rise = ((axes.swapaxes(1, 2) @ fit.white_best(white)) ** 2).sum(axis=1)
        least_chi2 = fit.chi2(white)
        for name, form in forms.items():
            limit = form.region_limit(least_chi2, len(basis), self.regions.shape[1], self.level)
            hits[name] = np.where(np.isnan(limit), np.nan, rise < limit)
        return hits


def _summarize(
    hits_by_split: Sequence[Mapping[str, Floats]],
    held_out_groups: Indices,
    n_sims: int,
    expected: Mapping[str, float | None],
) -> HeldOutCoverage:
    coverage, error, by_parameter, error_by_parameter = {}, {}, {}, {}
    for name in expected:
        # Its shape is (regions, splits, held out).
        hits = np.stack([split[name] for split in hits_by_split], axis=1)
        coverage[name] = float(hits.mean())
        error[name] = _standard_error(hits.mean(axis=0), held_out_groups)
        by_parameter[name] = hits.mean(axis=(1, 2))
        error_by_parameter[name] = np.array(
            [_standard_error(of_region, held_out_groups) for of_region in hits]
        )
    n_splits, n_held_out = held_out_groups.shape
    return HeldOutCoverage(
        n_sims, n_held_out, n_splits, coverage, error, expected, by_parameter, error_by_parameter
    )


def _standard_error(hits: Floats, groups: Indices) -> float:
    """The error of the mean of ``hits``, which like their ``groups`` are (splits, held out).

    Trials of one split share a covariance, and trials of one group share their data, so we take
    the scatter between splits and that between groups. No number of splits reduces the second.
    """
    deviations = (hits - hits.mean()) / hits.size
    by_split = deviations.sum(axis=1)
    by_group = np.bincount(groups.ravel(), weights=deviations.ravel())
    variance = 0.0
    for sums in by_split, by_group:
        variance += sums @ sums * len(sums) / max(len(sums) - 1, 1)
    return max(math.sqrt(variance), 1 / hits.size)


def _training_size(n_sims: int | None, n_usable: int, n_data: int, has_prior: bool) -> int:
    """How many simulations give the covariance: ``n_sims`` if it is possible, or a default."""
    if n_sims is None:
        n_sims = n_usable - math.ceil(n_usable / 10)
        if n_usable > n_data + 1:  # We hold out fewer, rather than lose a form.
            n_sims = min(max(n_sims, n_data + SPARE_SIMS), n_usable - 1)
    n_sims = as_count(n_sims, "n_sims", 2)
    if n_sims >= n_usable:
        raise InputError(
            f"a covariance from {n_sims} of the {n_usable} simulations leaves none to hold out. "
            "Use fewer."
        )
    if not has_prior:
        check_n_sims("t_distribution", n_sims, n_data)  # No form needs fewer.
    return n_sims


def _number_of_splits(n_splits: int | None, n_sims: int, n_data: int) -> int:
    if n_splits is not None:
        return as_count(n_splits, "n_splits", 2)
    operations_per_split = n_data**2 * (n_data + n_sims)
    return int(np.clip(_OPERATIONS / operations_per_split, _FEWEST_SPLITS, _MOST_SPLITS))


def _regions(parameters: Sequence[int] | None, n_fitted: int, region_dim: int) -> Indices:
    """The columns that each region spans, one region a row. They wrap round after the last."""
    given = range(n_fitted) if parameters is None else parameters
    first_columns = [as_count(column, "each of parameters", 0) for column in given]
    if not first_columns or max(first_columns) >= n_fitted:
        raise InputError(f"parameters must list columns of jacobian, from 0 to {n_fitted - 1}.")
    return (np.array(first_columns)[:, None] + np.arange(region_dim)) % n_fitted

"""Coverage measured on simulations: some give the covariance, and the others play the data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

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
    region_limit,
)
from covlike_cobaya.stats.factor import covariance_root
from covlike_cobaya.stats.forms import Form, check_n_sims, usable_forms
from covlike_cobaya.stats.groups import count_groups, group_numbers
from covlike_cobaya.stats.linear import Noise, independent_basis
from covlike_cobaya.stats.planning import SPARE_SIMS

#: The name, beside the forms' own, of TDistribution with a covariance_prior.
WITH_PRIOR = "covariance_prior"
#: More held-out simulations than this add little to one split.
_MOST_HELD_OUT = 256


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

    Returns
    -------
    HeldOutCoverage
    """
    pool = as_simulations(simulations)
    size, n_data = pool.shape
    slopes = as_columns(jacobian, "jacobian", n_data)
    level, region_dim = as_probability(level, "level"), as_count(region_dim, "region_dim")
    count = slopes.shape[1]
    check_sizes(n_data, count, region_dim)
    regions = _regions(parameters, count, region_dim)
    numbers = group_numbers(groups, size)
    # The groups stand in a row, with the data at one end and the covariance at the other. A gap
    # between the two keeps any group from reaching both.
    usable = size - (int(np.bincount(numbers).max()) - 1)
    n_sims = _training_size(n_sims, usable, n_data, prior_covariance is not None)
    told = count if n_params is None else n_params
    forms = usable_forms(n_data=n_data, n_sims=n_sims, n_params=told, region_dim=region_dim)
    known = as_known_covariance(known_covariance, n_data)
    if known is not None and region_dim > 1:
        raise InputError("with a known_covariance, coverage is measured for region_dim 1 only.")
    n_held = min(usable - n_sims, _MOST_HELD_OUT)
    if n_splits is None:  # enough to hold out each one often, unless the matrices are large
        n_splits = int(np.clip(1e10 / (n_data**2 * (n_data + n_sims)), 20, 300))
    n_splits = as_count(n_splits, "n_splits", 2)

    rng = np.random.default_rng(as_count(seed, "seed", 0))
    pool = pool - pool.mean(axis=0)
    held = np.empty((n_splits, n_held), dtype=np.intp)
    hits: dict[str, list[Floats]] = {}
    n_groups = count_groups(numbers)
    n_summed = int(np.clip(round(n_averaged), 1, max(n_held // 2, 1))) if n_groups == size else 1
    known_root = None if known is None else covariance_root(known)
    for split in range(n_splits):
        place_of_group = np.argsort(rng.permutation(n_groups))
        order = np.argsort(place_of_group[numbers], kind="stable")
        held[split] = order[:n_held]
        sample = np.atleast_2d(np.cov(pool[order[-n_sims:]], rowvar=False))
        # Each simulation drew the mean a little towards itself.
        data = pool[held[split]].T * math.sqrt(size / (size - n_summed) / n_summed)
        data = sum((np.roll(data, shift, axis=1) for shift in range(1, n_summed)), data)
        if known_root is not None:
            data += known_root @ rng.standard_normal(data.shape)
        cases = [(sample, forms)] if forms else []
        if prior_covariance is not None:
            prior = as_columns(prior_covariance, "prior_covariance", n_data)
            joined = apply_covariance_prior(sample, n_sims, prior, prior_dof)
            cases.append((joined.covariance, {WITH_PRIOR: joined.form}))
        for covariance, chosen in cases:
            noise = Noise(covariance, known)
            for name, inside in _trials(noise, chosen, data, slopes, regions, level).items():
                hits.setdefault(name, []).append(inside)

    def theory(name: str) -> float | None:
        if known is not None or name == WITH_PRIOR:
            return None
        return expected_coverage(forms[name], n_params=count, level=level)

    # Each table has the shape (regions, splits, held out).
    tables = {name: np.stack(rows, axis=1) for name, rows in hits.items()}
    held_groups = numbers[held]
    return HeldOutCoverage(
        n_sims,
        n_held,
        n_splits,
        {name: float(table.mean()) for name, table in tables.items()},
        {name: _standard_error(table.mean(axis=0), held_groups) for name, table in tables.items()},
        {name: theory(name) for name in hits},
        {name: table.mean(axis=(1, 2)) for name, table in tables.items()},
        {
            name: np.array([_standard_error(t, held_groups) for t in table])
            for name, table in tables.items()
        },
    )


def _trials(
    noise: Noise,
    forms: Mapping[str, Form],
    data: Floats,
    slopes: Floats,
    regions: Indices,
    level: float,
) -> dict[str, Floats]:
    """Whether each region (rows) of each fit (columns) holds the truth, δ = 0."""
    white, slopes = noise.whiten(data), noise.whiten(slopes)
    basis = independent_basis(slopes)
    slopes = slopes @ basis
    rows = (basis / np.linalg.norm(basis, axis=1, keepdims=True))[regions]
    inside = {}
    if noise.known.any():  # no ellipses here: take the central interval of the exact posterior
        axes = rows[:, 0]
        for name, form in forms.items():
            mixture = noise.mixture(form, white, slopes)
            sigma = np.sqrt(((axes @ mixture.covariances) * axes).sum(axis=2))
            below = mixture.shares[:, None] * ndtr(axes @ mixture.means / sigma[..., None])
            inside[name] = np.abs(2 * below.sum(axis=0) - 1) < level
        return inside
    best = slopes.T @ white
    chi2 = ((white - slopes @ best) ** 2).sum(axis=0)
    rise = ((np.linalg.qr(rows.transpose(0, 2, 1))[0].transpose(0, 2, 1) @ best) ** 2).sum(axis=1)
    for name, form in forms.items():
        limit = region_limit(form, chi2, len(basis), regions.shape[1], level)
        inside[name] = np.where(np.isnan(limit), np.nan, rise < limit)
    return inside


def _standard_error(hits: Floats, held: Indices) -> float:
    """The error of the mean of ``hits`` (splits, held out), clustered by split and by group.

    The second part is the finite pool's, which no number of splits reduces.
    """
    deviations = (hits - hits.mean()) / hits.size
    variance = 0.0
    for sums in deviations.sum(axis=1), np.bincount(held.ravel(), deviations.ravel()):
        variance += sums @ sums * len(sums) / max(len(sums) - 1, 1)
    return max(math.sqrt(variance), 1 / hits.size)


def _training_size(n_sims: int | None, size: int, n_data: int, has_prior: bool) -> int:
    if n_sims is None:
        n_sims = size - math.ceil(size / 10)
        if size > n_data + 1:  # hold out fewer, rather than lose a form
            n_sims = min(max(n_sims, n_data + SPARE_SIMS), size - 1)
    n_sims = as_count(n_sims, "n_sims", 2)
    if n_sims >= size:
        raise InputError(
            f"a covariance from {n_sims} of the {size} simulations leaves none to hold out. "
            "Use fewer."
        )
    if not has_prior:
        check_n_sims("t_distribution", n_sims, n_data)
    return n_sims


def _regions(parameters: Sequence[int] | None, count: int, region_dim: int) -> Indices:
    """The columns that each region spans, one region a row."""
    given = range(count) if parameters is None else parameters
    first = [as_count(column, "each of parameters", 0) for column in given]
    if not first or max(first) >= count:
        raise InputError(f"parameters must list columns of jacobian, from 0 to {count - 1}.")
    return (np.array(first)[:, None] + np.arange(region_dim)) % count

"""Fit the pooled covariance, and ln D and φ about it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from covlike_cobaya.emulator.covariance import (
    COVARIANCE_MODELS,
    CovarianceModel,
    CovarianceParts,
    NoiseModel,
    relative_variances,
)
from covlike_cobaya.emulator.design import MIN_POINTS
from covlike_cobaya.emulator.linear_algebra import invert_lower
from covlike_cobaya.emulator.seeds import (
    guess_pairing,
    helmert_contrasts,
    seed_weights,
    smooth_and_rough,
)
from covlike_cobaya.emulator.surface import COVARIANCE_PARTS, Surface, covariance_parts_at
from covlike_cobaya.emulator.training.basis import Basis, find_basis
from covlike_cobaya.emulator.training.estimates import (
    PartEstimate,
    estimate_covariance,
    estimate_covariance_from_rows,
    first_guess,
)
from covlike_cobaya.emulator.training.hyperparameters import SurfaceFitter, best_fit_surface
from covlike_cobaya.emulator.training.options import TrainingOptions, uses_full_method
from covlike_cobaya.emulator.training.pooling import PooledContrasts, PoolingRecipe
from covlike_cobaya.emulator.training.selection import Fold, choose_modes, point_folds, seed_folds
from covlike_cobaya.emulator.training_set import TrainingSet
from covlike_cobaya.stats.arrays import Floats

#: The passes stop once ln D and φ move by less than this, in the root mean square.
_SETTLED = 0.01
#: The fit has failed to converge if its last pass moved them by more than this.
UNSETTLED = 0.05
_MAX_PASSES = 25


class CovarianceFitter:
    """The fit of the covariance. Call `fit` once, and then read the attributes.

    There are three cases.

    - From moments alone, the pooled covariance is their plain average.
    - From mocks, `pooling` gives a less noisy one. It depends on ln D and φ, and they depend on it,
      so the two are fitted in turn.
    - For a mean alone, with no scatter at the design points, we need only a constant noise.
    """

    #: Holds the pooled covariance as it is known so far.
    model: CovarianceModel

    def __init__(self, points: Floats, training_set: TrainingSet, options: TrainingOptions) -> None:
        self._points = points
        self._options = options
        self._full_method = uses_full_method(options.method, training_set)
        self._has_mocks = training_set.has_all_simulations
        #: Where mocks cannot show the pairing, `fit` puts a guess of it in here.
        self.training_set = training_set
        #: The choices and checks that were made, for the emulator's record.
        self.record: dict[str, Any] = {}

    def fit(self, surface_fitter: SurfaceFitter) -> dict[str, Surface]:
        """The surfaces of ln D and φ."""
        if self.training_set.has_fiducial or not self.training_set.covariances.any():
            bases = self._constant_noise()
            return {part: surface_fitter.fit(part, basis) for part, basis in bases.items()}

        self._first_pooled_covariance()
        bases = self._find_bases()
        surfaces = {part: surface_fitter.fit(part, basis) for part, basis in bases.items()}
        if self._has_mocks:
            parts = covariance_parts_at(surfaces, self._points)
            sigma = self._relative_sigma(parts)
            self._set_scaled_covariance(self._pool_contrasts(sigma))
            self._restore_average(parts, sigma)
        return surfaces

    # A constant noise, for an emulator of the mean alone.

    def _constant_noise(self) -> dict[str, Basis]:
        """Take the noise from the fiducial mocks or the means, and make ln D zero everywhere."""
        training_set = self.training_set
        if training_set.has_fiducial:
            contrasts = helmert_contrasts(training_set.fiducial)
            self._set_scaled_covariance(PooledContrasts.from_points([contrasts], np.eye(1)))
        else:
            self.model = NoiseModel(np.diag(_roughness(self._points, training_set.means)))
        if not self._has_mocks or training_set.n_points_with_several_mocks < MIN_POINTS:
            self._guess_pairing(white_variances=np.ones_like(training_set.means))
        return {
            "variance": _zero_basis(self._points, training_set.n_data),
            "correlation": _zero_basis(self._points, 0),
        }

    def _guess_pairing(self, white_variances: Floats) -> None:
        training_set = self.training_set
        if training_set.exact:
            return
        white_means = self.model.whiten(training_set.means)
        noise = white_variances / training_set.n_sims[:, None]
        pairing = guess_pairing(self._points, white_means, noise)
        self.training_set = replace(training_set, pairing=pairing)

    # ln D and φ.

    def _find_bases(self) -> dict[str, Basis]:
        """Choose the numbers of modes of ln D and φ, and find those modes."""
        needs_passes = self._full_method or self._has_mocks
        guess = first_guess(self.training_set, self.model)
        if needs_passes:
            # The first guess follows the noise, and would mislead the choice of modes. So we
            # smooth it with two passes of a small fit.
            n_variance = self._options.n_modes["variance"]
            if n_variance is None:
                n_variance = min(2, self.training_set.n_data)
            guess = self._iterate(guess, {"variance": n_variance, "correlation": 0}, max_passes=2)
        n_modes = self._choose_n_modes(guess)
        if needs_passes:
            guess, n_modes = self._converge(guess, n_modes)

        bases = {}
        for part, estimate in self._estimates(guess).items():
            basis = find_basis(estimate, n_modes[part])
            # With mocks, the pooled covariance is a less noisy centre than the part's own.
            bases[part] = basis.without_center() if self._has_mocks else basis
        return bases

    def _estimates(self, guess: CovarianceParts) -> dict[str, PartEstimate]:
        expand_about = guess if self._full_method else None
        return estimate_covariance(self._points, self.training_set, self.model, expand_about)

    def _choose_n_modes(self, guess: CovarianceParts) -> dict[str, int]:
        """The numbers of modes that were asked for, with each ``auto`` decided."""
        sizes = {"variance": self.training_set.n_data, "correlation": self.model.n_phi}
        n_modes, undecided = {}, []
        for part in COVARIANCE_PARTS:
            asked = self._options.n_modes[part]
            n_modes[part] = 0 if asked is None else asked
            if asked is None and sizes[part] > 0:
                undecided.append(part)
        if undecided:
            folds = self._folds(guess)
            for part in self._options.progress_bar(undecided, "choosing modes", leave=False):
                n_modes[part] = choose_modes(folds[part], part, self.model).n_modes
        return n_modes

    def _folds(self, guess: CovarianceParts) -> Mapping[str, Sequence[Fold]]:
        """Folds of seeds if there are enough of them, and otherwise of design points."""

        def estimator(contrasts: Sequence[Floats], pairing: Floats) -> dict[str, PartEstimate]:
            # Whichever method was asked for, only the full one can work with a fold's few seeds.
            return estimate_covariance_from_rows(
                self._points, contrasts, pairing, self.model, guess
            )

        if self._has_mocks:
            training_set = self.training_set
            folds = seed_folds(estimator, training_set.contrasts, training_set.pairing, min_rows=1)
            if folds:
                return folds
        return {part: point_folds(estimate) for part, estimate in self._estimates(guess).items()}

    def _converge(
        self, guess: CovarianceParts, n_modes: dict[str, int]
    ) -> tuple[CovarianceParts, dict[str, int]]:
        """`_iterate` to the end. Also return the numbers of modes, as those of φ may be dropped."""
        model_at_start = self.model
        result = self._iterate(guess, n_modes, _MAX_PASSES)
        has_settled = self.record["latent_change"] <= UNSETTLED
        if has_settled or not self._has_mocks or n_modes["correlation"] == 0:
            return result, n_modes
        # With few seeds the pooled covariance is far from the sample's, and φ can run away. We
        # then start again with constant correlations.
        self.record["dropped_correlation_modes"] = n_modes["correlation"]
        self.model = model_at_start
        n_modes = {**n_modes, "correlation": 0}
        return self._iterate(guess, n_modes, _MAX_PASSES), n_modes

    def _iterate(
        self, guess: CovarianceParts, n_modes: Mapping[str, int], max_passes: int
    ) -> CovarianceParts:
        """Fit ln D and φ, and pool anew, until they settle. Return them at the design points.

        Each pass of the full method expands about the last smooth fit. If it expanded about each
        point's own best values, D would collapse wherever there are fewer mocks than bins.
        """
        recipe = None
        step_size = 1.0
        change = previous_change = smallest_change = np.inf
        # The bar shows no total, since the passes usually stop long before the last.
        passes = self._options.progress_bar(
            range(max_passes), "fitting the covariance", total=np.inf, leave=False
        )
        for _ in passes:
            move = self._move_to_smooth_fit(guess, n_modes)
            change = max(_root_mean_square(move.log_d), _root_mean_square(move.phi))
            smallest_change = min(smallest_change, change)
            is_diverging = change > max(4 * smallest_change, 2 * UNSETTLED)
            if is_diverging:
                break
            # Slow progress means an overshoot or a cycle, which shorter steps will end.
            if change >= 0.9 * previous_change:
                step_size = max(step_size / 2, 0.25)
            previous_change = change
            # The expansion holds only nearby, so no entry may move by more than 1.
            guess = CovarianceParts(
                log_d=guess.log_d + step_size * np.clip(move.log_d, -1, 1),
                phi=guess.phi + step_size * np.clip(move.phi, -1, 1),
            )
            if self._has_mocks:
                sigma = self._relative_sigma(guess)
                recipe = self._set_covariance(self._pool_contrasts(sigma), recipe)
                self._restore_average(guess, sigma)
            if change < _SETTLED:
                break
        self.record["latent_change"] = change
        return guess

    def _move_to_smooth_fit(
        self, guess: CovarianceParts, n_modes: Mapping[str, int]
    ) -> CovarianceParts:
        """How far a smooth fit to the estimates of ln D and φ lies from the guess."""
        estimates = self._estimates(guess)

        def move(part: str, current: Floats) -> Floats:
            if current.size == 0:
                return current
            basis = find_basis(estimates[part], n_modes[part])
            fitted = best_fit_surface(basis).values(self._points)
            if self._has_mocks:  # The pooled covariance takes the place of the centre.
                fitted = fitted - basis.center
            return fitted - current

        return CovarianceParts(move("variance", guess.log_d), move("correlation", guess.phi))

    # The pooled covariance.

    def _first_pooled_covariance(self) -> None:
        training_set = self.training_set
        if self._has_mocks:
            sigma = np.sqrt(relative_variances(training_set))[:, None]
            self._set_covariance(self._pool_contrasts(sigma), recipe=None)
        else:
            model_class = COVARIANCE_MODELS[self._options.covariance_model]
            self.model = model_class.from_moments(training_set)
            self._guess_pairing(self.model.white_sample_variances(training_set))

    def _relative_sigma(self, parts: CovarianceParts) -> Floats:
        """Each point's standard deviations under this ln D and φ, over the pooled ones."""
        pooled = self.model.matrix(np.zeros_like(parts.log_d[0]), np.zeros_like(parts.phi[0]))
        variances = self.model.matrices(parts).diagonal(axis1=1, axis2=2)
        return np.sqrt(variances / pooled.diagonal())

    def _pool_contrasts(self, sigma: Floats) -> PooledContrasts:
        """All contrasts, after dividing each point's by its row of ``sigma``.

        We only scale them bin by bin. Whitening them would mix held-out seeds into the others.
        """
        contrasts = self.training_set.contrasts
        scaled = [rows / point_sigma for rows, point_sigma in zip(contrasts, sigma, strict=True)]
        return PooledContrasts.from_points(scaled, self.training_set.pairing)

    def _restore_average(self, parts: CovarianceParts, sigma: Floats) -> None:
        """Adjust L so that the emulated covariances average to the one that was just pooled.

        The pooled contrasts were only scaled, so they still hold the correlations that ln D and φ
        add. Without this step, those would be counted twice.
        """
        if self.model.diagonal:
            return
        lengths = [len(rows) for rows in self.training_set.contrasts]
        weights_by_point = seed_weights(lengths, self.training_set.pairing)
        weights = np.array([each.sum() for each in weights_by_point])
        wanted_factor = self.model.factor
        for _ in range(2):  # One round is not exact, because each point has its own sigma.
            matrices = self.model.matrices(parts)
            total = np.einsum("p,pij,pi,pj->ij", weights, matrices, 1 / sigma, 1 / sigma)
            whitening = invert_lower(np.linalg.cholesky(total / weights.sum()))
            factor = np.tril(wanted_factor @ whitening @ self.model.factor)
            self.model = replace(self.model, factor=factor)

    def _set_covariance(self, pool: PooledContrasts, recipe: PoolingRecipe | None) -> PoolingRecipe:
        """Estimate the pooled covariance. Return the recipe for reuse, as choosing is slow."""
        if recipe is None:
            recipe, _ = pool.choose_recipe(self.training_set.means.mean(axis=0), self._correlated)
        self._set_model(pool.covariance(recipe))
        return recipe

    def _set_scaled_covariance(self, pool: PooledContrasts) -> None:
        """Estimate the final pooled covariance, which is matched to held-out seeds."""
        means = self.training_set.means
        typical_mean = means.mean(axis=0)
        recipe, scores = pool.choose_recipe(typical_mean, self._correlated)
        n_params = self._points.shape[1]
        scaled = pool.scaled_covariance(recipe, means, n_params, widen=self._correlated)
        self._set_model(scaled.covariance)

        facts = {"estimate": str(recipe), "scale": scaled.scale, "ratios": scaled.ratios.tolist()}
        is_refit = self._options.scaling is not None
        if not self._correlated and not is_refit:
            # Measure what correlations would gain, so that a warning can advise them.
            _, correlated_scores = pool.choose_recipe(typical_mean, correlated=True)
            gains = scores - correlated_scores
            facts["cholesky_gain"] = [gains.mean(), np.sqrt(gains.var(ddof=1) / len(gains))]
        self.record["pooling"] = facts

    @property
    def _correlated(self) -> bool:
        """Whether the pooled covariance may have correlations."""
        return not COVARIANCE_MODELS[self._options.covariance_model].diagonal

    def _set_model(self, covariance: Floats) -> None:
        if self._correlated:
            factor = np.linalg.cholesky(covariance)
        else:
            factor = np.sqrt(covariance.diagonal())
        self.model = COVARIANCE_MODELS[self._options.covariance_model](factor)


def _roughness(points: Floats, means: Floats) -> Floats:
    """A unit for each bin when no noise is known: how roughly its mean varies over the design."""
    _, rough = smooth_and_rough(points)
    roughness = np.sqrt(np.mean((rough @ means) ** 2, axis=0))
    # A unit must be positive, even for a bin that is perfectly smooth, constant or zero.
    floor = 1e-3 * means.std(axis=0) + 1e-9 * np.abs(means).max(axis=0)
    units = roughness + floor
    return np.where(units > 0, units, units.max() * 1e-9)


def _zero_basis(points: Floats, size: int) -> Basis:
    """The basis of a part that is zero everywhere."""
    zeros = np.zeros((len(points), size))
    return find_basis(PartEstimate(points, zeros, zeros, np.eye(len(points)), ()), n_modes=0)


def _root_mean_square(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2))) if values.size else 0.0

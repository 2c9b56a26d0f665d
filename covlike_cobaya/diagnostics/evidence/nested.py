"""Integrate over the unit cube, by importance nested sampling with nautilus (Lange 2023)."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from covlike_cobaya.diagnostics.parallel.progress import progress
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats, Indices

#: The effective sample size at which sampling stops, for each live point.
_SAMPLES_PER_LIVE_POINT = 5
#: How many draws from the prior may all be rejected, for each live point, before giving up.
_DRAWS_BEFORE_GIVING_UP = 40
#: Up to so many parameters, one small network bounds the live points well and trains quickly.
_FEW_PARAMETERS = 6
#: About how many calls one effective sample costs. Only the progress bar uses it.
_CALLS_PER_SAMPLE = 1.3
#: Samples that weigh less than this, beside the heaviest, are not kept.
_NEGLIGIBLE_WEIGHT = 1e-12

#: Maps points of the unit cube to one row each. The first column is the logarithm of the
#: integrand, and the others are whatever the caller wants to keep for that point.
Integrand = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Integral:
    """The integral of a function over the unit cube, and weighted points that sample it."""

    log_value: float
    log_error: float
    n_calls: int
    #: The share of the cube in which the function is zero.
    rejected: float
    weights: Floats
    #: What the `Integrand` returned at each of those points.
    rows: Floats


def import_sampler() -> Any:
    """nautilus's sampler, or the advice to install it."""
    try:
        from nautilus import Sampler
    except ImportError as error:
        raise InputError(
            "the nested sampler nautilus is not installed. Run: "
            'pip install "covlike-cobaya[evidence]"'
        ) from error
    return Sampler


def integrate(integrand: Integrand, n_dim: int, seed: int, n_live: int, label: str) -> Integral:
    """Integrate over the unit cube of ``n_dim`` dimensions. ``label`` names the progress bar."""
    if n_dim == 0:
        return _value_at_the_only_point(integrand)
    with progress(label) as bar:
        run = _NestedRun(integrand, n_dim, seed, n_live, bar)
        run.sample()
        bar.total = bar.n
    return run.integral()


def _value_at_the_only_point(integrand: Integrand) -> Integral:
    rows = integrand(np.empty((1, 0)))
    log_value = float(rows[0, 0])
    if log_value == -math.inf:
        raise InputError("no parameter is sampled, and the fixed values have no likelihood.")
    return Integral(
        log_value, log_error=0.0, n_calls=1, rejected=0.0, weights=np.ones(1), rows=rows
    )


class _NestedRun:
    """One run of nautilus. It keeps the integrand's rows, and gives nautilus their numbers."""

    def __init__(self, integrand: Integrand, n_dim: int, seed: int, n_live: int, bar: Any) -> None:
        self._integrand = integrand
        self._n_live = n_live
        self._target_size = _SAMPLES_PER_LIVE_POINT * n_live
        self._bar = bar
        self._batches: list[Floats] = []
        self._n_calls = 0
        is_small = n_dim <= _FEW_PARAMETERS
        self._sampler = import_sampler()(
            lambda cube: cube,
            self._evaluate,
            n_dim=max(n_dim, 2),  # nautilus needs two, and the integrand ignores a spare one
            n_live=n_live,
            n_networks=1 if is_small else 4,
            neural_network_kwargs={"hidden_layer_sizes": (32, 32)} if is_small else {},
            vectorized=True,
            seed=seed,
        )

    def sample(self) -> None:
        """Run the sampler until it has enough effective samples."""
        with warnings.catch_warnings():
            # nautilus subtracts infinities where points are rejected.
            warnings.filterwarnings("ignore", category=RuntimeWarning, module="nautilus")
            # While it trains a network, scikit-learn answers Ctrl-C with a warning, and goes on.
            warnings.filterwarnings("error", "Training interrupted")
            try:
                # The points that shaped the bounds would bias ln Z, so it uses fresh ones.
                self._sampler.run(f_live=0.05, n_eff=self._target_size, discard_exploration=True)
            except UserWarning as warning:
                if isinstance(warning.__context__, KeyboardInterrupt):
                    raise KeyboardInterrupt from None
                raise

    def integral(self) -> Integral:
        """The result of `sample`."""
        _, log_weights, _, row_numbers = self._sampler.posterior(return_blobs=True)
        weights = np.exp(log_weights - log_weights.max())
        kept = weights > _NEGLIGIBLE_WEIGHT
        rows = np.concatenate(self._batches)
        # The first live points are drawn from the whole cube, so they measure the rejected share.
        first_logs = rows[: self._n_live, 0]
        return Integral(
            log_value=float(self._sampler.log_z),
            log_error=float(self._sampler.n_eff**-0.5),
            n_calls=len(rows),
            rejected=float(np.mean(first_logs == -math.inf)),
            weights=weights[kept],
            rows=rows[row_numbers[kept]],
        )

    def _evaluate(self, cube: Floats) -> tuple[Floats, Indices]:
        """The logarithm of the integrand at each point, and the number of that point's row."""
        rows = self._integrand(cube)
        row_numbers = self._n_calls + np.arange(len(cube))
        self._batches.append(rows)
        self._n_calls += len(cube)
        self._show_progress(len(cube))
        if _DRAWS_BEFORE_GIVING_UP * self._n_live in row_numbers:
            self._check_not_all_rejected()
        return rows[:, 0].copy(), row_numbers

    def _show_progress(self, n_new: int) -> None:
        if self._sampler.explored:
            samples_left = np.fmax(self._target_size - self._sampler.n_eff, 0)
            remark = ""
        else:
            # How long exploring takes is not known, so the time shown is a lower limit.
            samples_left = self._target_size + self._n_live
            remark = "or more: still exploring"
        self._bar.total = self._n_calls + round(_CALLS_PER_SAMPLE * samples_left)
        self._bar.set_postfix_str(remark, refresh=False)
        self._bar.update(n_new)

    def _check_not_all_rejected(self) -> None:
        logs = np.concatenate([batch[:, 0] for batch in self._batches])
        if np.all(logs == -math.inf):
            raise InputError(
                f"all of the first {len(logs)} points drawn from the prior were rejected. Narrow "
                "the priors to where the model is defined; stop_at_error: true shows hidden "
                "exceptions."
            )

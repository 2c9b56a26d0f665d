"""Leave each design point out in turn, and compare the emulator's errors with those it states.

The centre, the modes and the weights are found anew without the point. The hyperparameters are
the emulator's own, since it is their statement of the error that is on trial.
"""

from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

from covlike_cobaya.emulator.basis import Basis, find_basis
from covlike_cobaya.emulator.fitting import scalings
from covlike_cobaya.emulator.model import Emulator
from covlike_cobaya.emulator.process import Hyperparameters, kernel, separations
from covlike_cobaya.emulator.surface import Surface
from covlike_cobaya.emulator.targets import PARTS, Target, latent_targets, sample_targets
from covlike_cobaya.stats.arrays import Floats

#: The stated error is called honest while the residuals are at most this many times as large.
HONEST_UP_TO = 1.5
#: So many of the stored draws, evenly spaced, are enough to judge by.
_DRAWS = 8


@dataclass(frozen=True, eq=False)
class PartValidation:
    """The results for the mean, ln D or φ.

    The first four hold, for each design point, a root mean square over the entries. The mean's
    are in standard deviations of the data at that point; an error in ln D is a fractional error
    in a variance, and one in φ is about an error in a correlation coefficient.
    """

    #: The held-out point's own estimate, less the emulator's prediction.
    error: Floats
    #: The sampling noise of that estimate, which no emulator can predict.
    noise: Floats
    #: The error that the emulator states.
    stated: Floats
    #: The error of taking the part to be constant.
    constant: Floats
    #: (n_points, n_modes): residuals of the weights, over what noise and stated error allow.
    z_modes: Floats
    #: (n_points,): the root mean square of the same in the dropped directions; NaN if none.
    z_dropped: Floats

    def summary(self) -> dict[str, float | bool | None]:
        """Root mean squares over the design, and the verdict on the stated error."""
        rms = {
            name: float(np.sqrt(np.mean(values**2))) if np.isfinite(values).any() else None
            for name, values in vars(self).items()
        }
        inside = float(np.mean(np.abs(self.z_modes) < 1)) if self.z_modes.size else None
        worst = max(rms["z_modes"] or 0, rms["z_dropped"] or 0)
        return {**rms, "within_1_sigma": inside, "honest": worst <= HONEST_UP_TO}


def validate(emulator: Emulator, progress: bool = False) -> dict[str, PartValidation]:
    """Leave-one-out results for ``mean``, ``variance`` and, under cholesky, ``correlation``."""
    targets = {part: t for part, t in _targets(emulator).items() if t.values.size}
    n_points, results = len(emulator.design), {}
    with tqdm(total=n_points * len(targets), desc="leaving out", disable=not progress) as bar:
        for part, target in targets.items():
            scaling = emulator.record["scaling"] if part == "mean" else "whitened"
            scaled = scalings(part, target, emulator.model)[scaling]
            units = _variances(emulator) if part == "mean" else np.ones_like(target.values)
            rows = []
            for i in range(n_points):
                rows.append(_leave_out(target, scaled, emulator.surfaces[part], i, units[i]))
                bar.update()
            results[part] = PartValidation(*map(np.array, zip(*rows, strict=True)))
    return results


def _variances(emulator: Emulator) -> Floats:
    """The emulated variances of the whitened bands at the design points."""
    points, model = emulator.box.to_unit(emulator.design), emulator.model
    return model.variances(model.compose(*(emulator.surfaces[p].values(points) for p in PARTS[1:])))


def _targets(emulator: Emulator) -> dict[str, Target]:
    points, runs, model = emulator.box.to_unit(emulator.design), emulator.runs, emulator.model
    if emulator.record["method"] == "simplified" or runs.exact:
        return sample_targets(points, runs, model)
    fitted = (emulator.surfaces[part].values(points) for part in PARTS[1:])
    return latent_targets(points, runs, model, *fitted)


def _leave_out(
    target: Target, scaled: Floats, surface: Surface, i: int, units: Floats
) -> tuple[Floats | float, ...]:
    """The fields of `PartValidation` for point i."""
    kept = np.delete(np.arange(len(target.points)), i)
    n_modes, stored = min(len(surface.modes), len(kept) - 1), surface.processes.hyper
    step = -(-len(stored.amplitude) // _DRAWS)
    hyper = Hyperparameters(*(draws[::step, :n_modes] for draws in vars(stored).values()))
    basis = find_basis(target.rows(kept), n_modes, scaled[kept])
    weights, variances = Surface.from_basis(basis, hyper).weights(target.points[i])
    squares = (
        (target.values[i] - basis.center - weights @ basis.modes) ** 2,
        target.noise[i],
        variances @ basis.modes**2 + basis.truncation,
        (target.values[i] - target.values[kept].mean(axis=0)) ** 2,
    )
    return *(np.sqrt(np.mean(square / units)) for square in squares), *_z(target, basis, hyper, i)


def _z(target: Target, basis: Basis, hyper: Hyperparameters, i: int) -> tuple[Floats, float]:
    """Standardised residuals, given the other points, whose noise may be shared with point i's."""
    centred, identity = target.values - basis.center, np.eye(len(target.points))
    weights, noise = basis.modes @ centred.T, basis.modes**2 @ target.noise.T
    apart, z_modes = separations(target.points, target.points), np.empty(len(weights))
    for j, values in enumerate(weights):
        covariances = kernel(hyper.amplitude[:, j], hyper.decay[:, j], apart)
        covariances += target.noise_matrix(noise[j]) + hyper.nugget[:, j, None, None] * identity
        row = np.linalg.solve(covariances, identity[None, :, i : i + 1])[..., 0]
        residuals = row @ values / row[:, i]
        z_modes[j] = residuals.mean() / np.sqrt(np.mean(1 / row[:, i]) + residuals.var())
    if not (n_dropped := basis.leftover.n_dropped):
        return z_modes, np.nan
    dropped_noise = np.maximum(target.noise.sum(axis=1) - noise.sum(axis=0), 0) / n_dropped
    covariance = target.noise_matrix(dropped_noise) + basis.leftover.variance() * identity
    precision = np.linalg.inv(covariance)
    total = precision.sum(axis=1)
    row = precision[i] - total[i] * total / total.sum()  # the centre is unknown too
    residual = row @ (centred - weights.T @ basis.modes)
    return z_modes, float(np.sqrt(residual @ residual / n_dropped / row[i]))

"""From checked runs to the three fitted surfaces."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm import tqdm

from covlike_cobaya.emulator.basis import find_basis
from covlike_cobaya.emulator.calibration import ModePosterior, best_fit, collect, sample
from covlike_cobaya.emulator.covariance import CovarianceModel
from covlike_cobaya.emulator.runs import Runs
from covlike_cobaya.emulator.selection import Choice, choose
from covlike_cobaya.emulator.surface import Surface
from covlike_cobaya.emulator.targets import (
    PARTS,
    SCALINGS,
    Target,
    first_guess,
    latent_targets,
    sample_targets,
)
from covlike_cobaya.stats.arrays import Floats

#: The full method has settled when ln D and φ move by less than this, in the root mean square.
LATENT_TOLERANCE = 0.01
_MOST_PASSES = 25


@dataclass(frozen=True)
class Settings:
    """Checked options of `train`. A number of modes is None for auto."""

    method: str
    modes: Mapping[str, int | None]
    calibration: str
    draws: int
    max_steps: int
    seed: int
    progress: bool


def fit(
    points: Floats, runs: Runs, model: CovarianceModel, settings: Settings
) -> tuple[dict[str, Surface], dict[str, Any]]:
    """The surfaces, and a record of the choices and checks made on the way."""
    record: dict[str, Any] = {"chains": []}
    with tqdm(total=len(PARTS), desc="choosing modes", disable=not settings.progress) as bar:
        choices: dict[str, Choice] = {}
        if settings.method == "full" and not runs.exact:
            targets, choices, record["latent_change"] = _latent(points, runs, model, settings)
        else:
            targets = sample_targets(points, runs, model)
        bases = {}
        for part, target in targets.items():
            units = scalings(part, target, model)
            if part not in choices:
                choices[part] = choose(target, units, settings.modes[part])
            bases[part] = find_basis(target, choices[part].n_modes, units[choices[part].scaling])
            bar.update()
    record["scaling"] = choices["mean"].scaling
    if settings.calibration == "best_fit":
        return {part: Surface.from_basis(b, best_fit(b)) for part, b in bases.items()}, record
    surfaces, rng = {}, np.random.default_rng(settings.seed)
    n_chains = sum(len(basis.modes) for basis in bases.values())
    with tqdm(
        total=n_chains, desc="calibrating", unit="mode", disable=not settings.progress
    ) as bar:
        for part, basis in bases.items():
            posteriors = [ModePosterior(basis, i, basis.leftover) for i in range(len(basis.modes))]
            draws = []
            for mode, posterior in enumerate(posteriors, start=1):
                x, check = sample(posterior, settings.draws, settings.max_steps, rng)
                draws.append(x)
                entry = {"part": part, "mode": mode, **vars(check), "converged": check.converged}
                record["chains"].append(entry)
                bar.update()
            hyper = collect(posteriors, draws, settings.draws, points.shape[1])
            surfaces[part] = Surface.from_basis(basis, hyper)
    return surfaces, record


def scalings(part: str, target: Target, model: CovarianceModel) -> dict[str, Floats]:
    """A target's values in each of the units that its modes may be sought in."""
    if part != "mean":  # ln D and φ have no units
        return {"whitened": target.values}
    means = model.color(target.values)
    spread = means.std(axis=0)
    by_band = means / np.where(spread > 1e-12 * np.abs(means).max(axis=0), spread, np.inf)
    return dict(zip(SCALINGS, (target.values, by_band, means), strict=True))


def _latent(
    points: Floats, runs: Runs, model: CovarianceModel, settings: Settings
) -> tuple[dict[str, Target], dict[str, Choice], float]:
    """Iterate the full method: its last targets, the choices for ln D and φ, and the last change.

    Each pass expands about the smooth fit. (About each point's own likeliest values, D would
    collapse where the realisations are fewer than the bands.) The first guess follows the noise,
    so the modes are chosen again once the fit has left it.
    """
    current = dict(zip(PARTS[1:], first_guess(runs, model), strict=True))
    choices: dict[str, Choice] = {}
    for step in range(_MOST_PASSES):
        targets, change = latent_targets(points, runs, model, *current.values()), 0.0
        for part, before in current.items():
            target = targets[part]
            if step in (0, 3):
                choices[part] = choose(target, scalings(part, target, model), settings.modes[part])
            if before.size:
                basis = find_basis(target, choices[part].n_modes)
                move = Surface.from_basis(basis, best_fit(basis)).values(points) - before
                change = max(change, float(np.sqrt(np.mean(move**2))))
                # The expansion holds only nearby, and shorter steps end a cycle between two fits.
                current[part] = before + np.clip(move, -1, 1) * (1 if step < 8 else 0.5)
        if step >= 3 and change < LATENT_TOLERANCE:
            break
    return latent_targets(points, runs, model, *current.values()), choices, change

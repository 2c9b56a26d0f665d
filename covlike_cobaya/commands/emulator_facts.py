"""What `covlike train` and `covlike validate` both say about an emulator."""

from dataclasses import dataclass
from typing import Any

from covlike_cobaya.commands import report
from covlike_cobaya.emulator import Emulator
from covlike_cobaya.errors import counted


@dataclass(frozen=True)
class EmulatorFacts:
    """An emulator's sizes, and how it was trained. The fields are keys of both commands' JSON."""

    parameters: dict[str, list[float]]
    n_points: int
    n_data: int
    covariance_model: str
    method: str | None
    calibration: str | None
    scaling: str | None
    n_modes: dict[str, int]
    pooling: dict[str, Any] | None
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, emulator: Emulator) -> "EmulatorFacts":
        return cls(
            parameters=emulator.parameters,
            n_points=len(emulator.design),
            n_data=len(emulator.bands),
            covariance_model=emulator.model.name,
            method=emulator.record.get("method"),
            calibration=emulator.record.get("calibration"),
            scaling=emulator.record.get("scaling"),
            n_modes=emulator.n_modes,
            pooling=emulator.record.get("pooling"),
            warnings=emulator.warnings,
        )


def describe_emulator(emulator: Emulator) -> str:
    """The first lines of both commands' reports."""
    facts = EmulatorFacts.of(emulator)
    parts = ["mean"] if emulator.mean_only else list(facts.n_modes)
    modes = ", ".join(f"{part} {facts.n_modes[part]}" for part in parts)
    texts = [
        f"{facts.n_points} design points with {_realisations(emulator)}, and {facts.n_data} bands.",
        f"covariance_model: {facts.covariance_model}, method: {facts.method}, "
        f"calibration: {facts.calibration}.",
        f"Modes (the shapes that vary over the design): {modes}.",
    ]
    if facts.pooling:
        what = "Noise of the means" if emulator.mean_only else "Covariance averaged over the design"
        estimate, scale = facts.pooling["estimate"], facts.pooling["scale"]
        texts.append(f"{what}: {estimate}; scaled by {scale:.2f}.")
    return report.statements(texts)


def _realisations(emulator: Emulator) -> str:
    """How many simulations each design point has."""
    if emulator.runs.exact:
        return "exact moments"
    fewest, most = round(emulator.runs.n_sims.min()), round(emulator.runs.n_sims.max())
    if fewest == most:
        return f"{counted(most, 'realisation')} each"
    return f"{fewest} to {most} realisations each"

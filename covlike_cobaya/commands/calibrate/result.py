"""What `covlike calibrate` reports. The fields of these classes are the keys of its JSON."""

from dataclasses import dataclass
from pathlib import Path

from covlike_cobaya.commands.calibrate.files import CalibrationFiles
from covlike_cobaya.diagnostics.calibration import CalibratedLikelihood, CalibratedRun
from covlike_cobaya.stats.arrays import Floats


@dataclass(frozen=True)
class ParameterErrors:
    """A parameter's best fit and error bars. One that needs more simulations is None."""

    best_fit: float
    error_before: float | None
    error_matching_prior: float | None
    error_after: float


@dataclass(frozen=True)
class SavedCalibration:
    """One likelihood's files, and the figures of its `CalibratedLikelihood`."""

    calibration: Path | None
    export: Path | None
    class_before: str
    n_sims: int
    n_data: int
    n_combinations: int
    choice: str
    gain: float | None
    worth: int | None
    chi2: float
    held_out_chi2_mean: float
    held_out_chi2_sd: float
    p_value: float | None
    nonlinearity: float | None
    has_known_covariance: bool

    @classmethod
    def of(
        cls, calibrated: CalibratedLikelihood, file: Path | None, export: Path | None
    ) -> "SavedCalibration":
        return cls(
            calibration=file,
            export=export,
            class_before=calibrated.class_before,
            n_sims=calibrated.n_sims,
            n_data=calibrated.n_data,
            n_combinations=calibrated.n_combinations,
            choice=calibrated.part.result.choice,
            gain=calibrated.gain,
            worth=calibrated.part.result.worth,
            chi2=calibrated.chi2,
            held_out_chi2_mean=calibrated.held_out_chi2_mean,
            held_out_chi2_sd=calibrated.held_out_chi2_sd,
            p_value=calibrated.p_value,
            nonlinearity=calibrated.nonlinearity,
            has_known_covariance=calibrated.likelihood.known_covariance is not None,
        )


@dataclass(frozen=True)
class CalibrateResult:
    """A `CalibratedRun`, and where it was saved. A file that was not saved is None."""

    run_file: Path | None
    covmat: Path | None
    parameters: dict[str, ParameterErrors]
    likelihoods: dict[str, SavedCalibration]
    left_alone: dict[str, str]
    warnings: list[str]
    n_model_calls: int
    plot: Path | None

    @classmethod
    def of(
        cls,
        calibrated: CalibratedRun,
        files: CalibrationFiles | None,
        exports: dict[str, Path | None],
        plot: Path | None,
    ) -> "CalibrateResult":
        parameters = {
            name: ParameterErrors(
                best_fit=calibrated.fit.point[index],
                error_before=_entry(calibrated.errors_before, index),
                error_matching_prior=_entry(calibrated.errors_matching_prior, index),
                error_after=calibrated.fit.sigma[index],
            )
            for index, name in enumerate(calibrated.fit.names)
        }
        likelihoods, warnings = {}, calibrated.warnings
        for name, likelihood in calibrated.likelihoods.items():
            file = files.calibrations[name] if files else None
            likelihoods[name] = SavedCalibration.of(likelihood, file, exports[name])
            warnings += [f"{name}: {warning}" for warning in likelihood.warnings]
        return cls(
            run_file=files.run if files else None,
            covmat=files.covmat_of(calibrated) if files else None,
            parameters=parameters,
            likelihoods=likelihoods,
            left_alone=calibrated.left_alone,
            warnings=warnings,
            n_model_calls=calibrated.n_model_calls,
            plot=plot,
        )


def _entry(values: Floats | None, index: int) -> float | None:
    return None if values is None else values[index]

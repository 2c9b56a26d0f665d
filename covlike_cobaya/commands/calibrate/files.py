"""The files that `covlike calibrate` writes: their names, and what they hold."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from covlike_cobaya.commands.calibrate.chain import ENDING, belongs_to_chain, new_prefix, old_prefix
from covlike_cobaya.commands.calibrate.yaml_text import RunText
from covlike_cobaya.commands.outputs import FileSet, Outputs
from covlike_cobaya.core import save_calibration
from covlike_cobaya.diagnostics.calibration import CalibratedLikelihood, CalibratedRun
from covlike_cobaya.diagnostics.calibration.run_file import calibrated_info
from covlike_cobaya.diagnostics.calibration.start import proposal_matrix
from covlike_cobaya.errors import InputError
from covlike_cobaya.files import Content, free_name

NO_FURTHER_CORRECTION = (
    "Use this covariance in a plain Gaussian likelihood, with no further correction: no Hartlap "
    "or Percival factor, and no t-distribution."
)
_NOTE = "# Written by `covlike calibrate`. Run it from the same folder as the original.\n"
#: These suffixes would promise a format that --export does not write.
_NOT_EXPORTED = (".npz", ".fits", ".h5", ".hdf5", ".csv")


@dataclass(frozen=True)
class CalibrationFiles:
    """The new run file, and the files that it refers to."""

    original: RunText
    run: Path
    #: The ``output`` of the new run.
    prefix: str
    covmat: Path
    #: By the name of the likelihood.
    calibrations: dict[str, Path]

    @classmethod
    def named(cls, original: RunText, run: Path, likelihoods: Sequence[str]) -> "CalibrationFiles":
        """The files that go with the new run file ``run``."""
        prefix, covmat = new_prefix(original.info, run), run.with_suffix(".covmat")
        chains = (prefix, old_prefix(original.info, original.file))
        if any(belongs_to_chain(covmat, chain) for chain in chains):
            covmat = run.with_suffix(".proposal.covmat")
        calibrations = _one_for_each(run.with_suffix(".npz"), likelihoods)
        return cls(original, run, prefix, covmat, calibrations)

    @property
    def all(self) -> list[Path]:
        return [*self.calibrations.values(), self.covmat, self.run]

    def covmat_of(self, calibrated: CalibratedRun) -> Path | None:
        """None if no parameter is free, or if one peak's matrix could keep a chain from another."""
        fit = calibrated.fit
        return self.covmat if fit.names and not fit.other_peaks else None

    def new_info(self, calibrated: CalibratedRun) -> dict[str, Any]:
        """What the new run file is to say."""
        covmat = self.covmat_of(calibrated)
        return calibrated_info(
            self.original.info, calibrated, self.calibrations, covmat, self.prefix
        )

    def contents(self, calibrated: CalibratedRun) -> dict[Path, Content]:
        """What to write in each. The run file is last, so that it never names a missing file."""
        contents: dict[Path, Content] = {}
        for name, file in self.calibrations.items():
            contents[file] = partial(save_calibration, calibrated.likelihoods[name].part)
        if self.covmat_of(calibrated):
            matrix, header = proposal_matrix(calibrated.fit), " ".join(calibrated.fit.names)
            contents[self.covmat] = partial(np.savetxt, X=matrix, header=header, encoding="utf-8")
        text = self.original.rewritten(self.new_info(calibrated), self.run, _NOTE)
        contents[self.run] = lambda path: path.write_bytes(text)
        return contents


class Claims:
    """The places of the command's files. Making it refuses any that cannot be used.

    ``output`` and ``export`` are the values of those flags.
    """

    def __init__(
        self,
        outputs: Outputs,
        original: RunText,
        likelihoods: Sequence[str],
        output: Path | None,
        export: Path | None,
    ) -> None:
        self._outputs, old_run = outputs, original.file
        self._named = partial(CalibrationFiles.named, original, likelihoods=likelihoods)
        _check_names(output, export)
        exports = _one_for_each(export, likelihoods) if export else {}
        given = [old_run, *exports.values(), *(self._named(output).all if output else ())]
        if len({path.resolve() for path in given}) < len(given):
            raise InputError(
                "--output and --export must differ from each other and from the run file that is "
                "read, which is never replaced. Choose another name."
            )
        default = old_run.with_name(f"{ENDING.sub('', old_run.stem)}_calibrated.yaml")
        run_files = FileSet(
            output or default,
            files_of=lambda run: self._named(run).all,
            is_reserved=lambda run: run.resolve() == old_run.resolve(),
        )
        self._run = outputs.claim_set(run_files, is_default=output is None)
        files = self._named(self._run.name)
        for prefix in (files.prefix, old_prefix(original.info, old_run)):
            _refuse_files_of_chain([*files.all, *exports.values()], prefix)
        self._exports = {name: outputs.claim_set(FileSet(file)) for name, file in exports.items()}

    def save(self, calibrated: CalibratedRun) -> CalibrationFiles | None:
        """Write the new run file with those that it refers to; None if that fails."""
        run = self._outputs.save(self._run, lambda name: self._named(name).contents(calibrated))
        return self._named(run) if run else None

    def export(self, name: str, calibrated: CalibratedLikelihood) -> Path | None:
        """Write one likelihood's covariance; None if that was not asked for, or fails."""
        if name not in self._exports:
            return None
        content = partial(_export, calibrated)
        return self._outputs.save(self._exports[name], lambda file: {file: content})


def _check_names(output: Path | None, export: Path | None) -> None:
    if output and output.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"--output is {output}, but a run file's name must end in .yaml.")
    if output and (output.stem in ("input", "updated") or output.stem.endswith(".updated")):
        raise InputError(f"--output is {output}, a name that Cobaya keeps for itself. Rename it.")
    if export and export.suffix.lower() in _NOT_EXPORTED:
        raise InputError(f"--export writes plain text or .npy, not {export.suffix}. Rename it.")


def _refuse_files_of_chain(files: Sequence[Path], prefix: str) -> None:
    for file in files:
        if belongs_to_chain(file, prefix):
            raise InputError(
                f"Cobaya would take {file} for a file of the chain {prefix}, and delete or "
                "overwrite it. Choose another name."
            )


def _one_for_each(file: Path, likelihoods: Sequence[str]) -> dict[str, Path]:
    """``file`` for a single likelihood; for several, each with its name before the suffix."""
    if len(likelihoods) == 1:
        return {likelihoods[0]: file}
    files: dict[str, Path] = {}
    for name in likelihoods:
        plain_name = re.sub(r"[^\w-]", "_", name)
        first = file.with_name(f"{file.stem}_{plain_name}{file.suffix}")
        # Two names, such as "a.b" and "a b", may have become the same.
        files[name] = free_name(first, is_taken=lambda path: path in files.values())
    return files


def _export(calibrated: CalibratedLikelihood, path: Path) -> None:
    matrix, dataset = calibrated.part.result.covariance, calibrated.likelihood.dataset
    # Given a name, NumPy would add a suffix or compress the text, so we open the file ourselves.
    with path.open("wb") as stream:
        if path.suffix.lower() == ".npy":
            np.save(stream, matrix)
            return
        bins = " ".join(map(str, dataset.measurement.keep))
        which = "points" if dataset.compression is None else "compressed points, from"
        header = f"{NO_FURTHER_CORRECTION}\nFor the {which} (uncut, counted from 0): {bins}"
        np.savetxt(stream, matrix, header=header)

"""A chain keeps the covariance that was calibrated at its start, as PREFIX.calibration.NAME.npz.

Made again on another machine, or by a later release, it could differ. So resuming, ``post`` and
``--minimize`` read it back, and only a new chain makes a new one.
"""

import glob
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

from cobaya import mpi

from covlike_cobaya.core import CalibratedCovariance, Dataset, changed, save_calibration
from covlike_cobaya.core.covariances.calibrated import calibrate_for_any_model
from covlike_cobaya.core.covariances.calibration_file import read_calibration_file
from covlike_cobaya.core.covariances.calibration_origin import any_model_fingerprint
from covlike_cobaya.errors import InputError
from covlike_cobaya.likelihoods.internals import StartingRun, starting_run
from covlike_cobaya.stats.arrays import Floats

_IF_DAMAGED = "It was kept with the chain. Restore it from a copy, or move it away to make it anew."


class KeptCalibration:
    """Finds or makes the covariance for any model of the likelihood ``name``, and stores it.

    Attributes
    ----------
    source, target : Path or None
        The file that it was read from, and the one that it belongs in.
    warnings : tuple of str
        For the likelihood to log.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        #: The covariance that `keep` has yet to store.
        self._to_keep: CalibratedCovariance | None = None
        self.source: Path | None = None
        self.target: Path | None = None
        self.warnings: tuple[str, ...] = ()

    def obtain(self, dataset: Dataset, approximate: Floats | None) -> CalibratedCovariance:
        """The earlier chain's covariance if it was made from these numbers, or else a new one."""
        run = starting_run()
        if run is None:
            return calibrate_for_any_model(dataset, approximate)
        # The first process does the work and sends the result, or the refusal, to the others.
        found = mpi.from_root(self._find_or_make)(run, dataset, approximate)
        if isinstance(found, InputError):
            raise found
        calibration, self.source = found
        self._to_keep = calibration
        self.target = None if run.root is None else self._file(run.root)
        if self.source is None:
            self._warn_if_lost(run)
        return calibration

    def keep(self) -> None:
        """Store it with the chain's files. Call this once the run is known to be allowed."""
        needs_writing = self.target is not None and self.target != self.source
        if self._to_keep and needs_writing and mpi.is_main_process():
            save_calibration(self._to_keep, str(self.target))
        self._to_keep = None  # the likelihood may serve a later run, which must not write here

    def _find_or_make(
        self, run: StartingRun, dataset: Dataset, approximate: Floats | None
    ) -> tuple[CalibratedCovariance, Path | None] | InputError:
        """The covariance and the file that it came from, if any. A refusal is returned too."""
        try:
            for file in self._earlier_files(run):
                calibration = read_calibration_file(file, _IF_DAMAGED)
                if _was_made_from(calibration, dataset, approximate):
                    return calibration, file
            return calibrate_for_any_model(dataset, approximate), None
        except InputError as error:
            return error

    def _file(self, root: str) -> Path:
        return Path(f"{root}calibration.{quote(self._name, safe='')}.npz")

    def _earlier_files(self, run: StartingRun) -> Iterator[Path]:
        """This likelihood's own file comes first. Under ``post`` it may have had another name."""
        for root in run.earlier_roots:
            own = self._file(root)
            names = glob.glob(f"{glob.escape(root)}calibration.*.npz")  # noqa: PTH207
            files = sorted(Path(name) for name in names)
            if own in files:
                yield own
            yield from (file for file in files if file != own)

    def _warn_if_lost(self, run: StartingRun) -> None:
        """Warn if the earlier chain kept a covariance for this likelihood, and the file is gone."""
        block = run.earlier_likelihoods.get(self._name) or {}
        record = block.get("version")
        had_one = isinstance(record, dict) and record.get("kept_calibration")
        files = [self._file(root) for root in run.earlier_roots]
        if had_one and files and not any(file.exists() for file in files):
            self.warnings = (
                f"the chain's own covariance, {files[0]}, is missing, so it was made again. "
                "Another machine or release may not give the very same one. Keep that file with "
                "the chain.",
            )


def _was_made_from(
    calibration: CalibratedCovariance, dataset: Dataset, approximate: Floats | None
) -> bool:
    if not calibration.for_any_model or dataset.simulations is None:
        return False
    return not changed(calibration.origin.fingerprint, any_model_fingerprint(dataset, approximate))

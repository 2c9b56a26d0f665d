"""Check that the realisations' files have the same coordinates as each other and the data."""

import contextlib
from collections import Counter
from collections.abc import Callable
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs.data import DataPart, read_x
from covlike_cobaya.inputs.sources import Source
from covlike_cobaya.inputs.table import Table
from covlike_cobaya.stats.arrays import Floats

#: Coordinates that agree to this, relatively, differ only in how they were printed.
_PRINTING = 1e-4
#: Mean coordinates of bins scatter between realisations, but by less than this part of a bin.
_SCATTER = 0.2
#: Standard deviations, in most bins, by which no realisation strays from the others.
_APART = 6


class Grids:
    """Collects each file's coordinates: by the key ``x``, else as in the data, else column 0."""

    def __init__(self, source: Source, part: DataPart | None) -> None:
        self._source, self._part = source, part
        self._found: list[tuple[Path, Floats]] = []
        #: Whether they are known to be coordinates, and of the same kind as the data's.
        self._certain = True

    def add(self, file: Path, whole: Table, picked: Table) -> None:
        """Note the coordinates of one file: ``whole`` as opened, and ``picked`` as used."""
        spec = self._source.options.get("x")
        ours = self._part.whole.survey if self._part else None
        if whole.survey and ours and list(whole.survey.kinds) != list(ours.kinds):
            raise InputError(
                f"{whole.name} does not have the data's points: its data types or tracers differ, "
                "or their order does. Copy or write it again."
            )
        if spec is None:
            if (x := self._guess(file, whole, picked)) is not None:
                self._found.append((file, x))
        elif spec is not False:
            self._found.append((file, read_x(self._source, whole, spec, file)))

    def check(self) -> tuple[str, ...]:
        """Refuse a file on another grid. Returns warnings."""
        if not self._found:
            return ()
        [(key, count)] = Counter(x.tobytes() for _, x in self._found).most_common(1)
        usual, shared = np.frombuffer(key), 2 * count > len(self._found)
        steps = np.diff(usual)
        if not self._certain and not (shared and ((steps > 0).all() or (steps < 0).all())):
            return ()
        if self._certain and self._part and self._part.x is not None:
            theirs = self._part.x[: len(usual)]
            if len(theirs) == len(usual):
                self._compare(theirs, _SCATTER, "the data has")
                if shared and (bins := np.flatnonzero(_off(usual, theirs, 0))).size:
                    self._compare(usual, 0, "the other files have")
                    return (
                        f"{self._source.what}: the files' x differs slightly from the data's: "
                        f"{usual[bins[0]]:g} against {theirs[bins[0]]:g} in bin {bins[0]}.",
                    )
        self._compare(usual, 0 if shared else _SCATTER, "the other files have")
        return ()

    def _guess(self, file: Path, whole: Table, picked: Table) -> Floats | None:
        spec = self._part.source.options.get("x") if self._part else None
        if whole.survey and spec is None:
            return whole.survey.x
        if picked.positions is None and not isinstance(spec, str):
            return None
        alike = self._part is not None and whole.width == self._part.whole.width
        if isinstance(spec, Integral) and (
            spec in (picked.positions or ()) or (spec and not alike)
        ):
            spec = None
        if isinstance(spec, str | Integral):
            with contextlib.suppress(InputError):  # these files may lack the data's column
                x = read_x(self._source, whole, spec, file)
                # Unless it is named, a column that only numbers the rows is no coordinate.
                if isinstance(spec, str) or x[0] not in (0, 1) or (np.diff(x) != 1).any():
                    return x
        self._certain = False
        if picked.positions is None or 0 in picked.positions or 0 in whole.faults:
            return None
        return np.array(whole.values.reshape(len(whole.values), -1)[:, 0], dtype=float)

    def _compare(self, reference: Floats, scatter: float, owner: str) -> None:
        grids = [(file, x) for file, x in self._found if len(x) == len(reference)]
        off = _off(np.array([x for _, x in grids]), reference, scatter)
        for row, i in np.argwhere(off):
            file, x = grids[row]
            count = int(off.any(axis=1).sum())
            raise InputError(
                f"{self._source.what}: {file} is on a different x grid: it has {x[i]:g} in bin {i} "
                f"where {owner} {reference[i]:g} ({count} of the {len(grids)} files "
                f"differ{'s' * (count == 1)}). Measure all on the same bins; to name the files' "
                "own coordinate column give x, and to skip this check, x: false."
            )


def check_first_is_realization(
    rows: NDArray[Any], x: Floats | None, name: Callable[[int], str]
) -> tuple[str, ...]:
    """Refuse a table of realisations that starts with the data's x; warn if it only seems to."""
    first, others = rows[0].astype(float), rows[1:101].astype(float)
    if len(first) < 3 or len(others) < 2:
        return ()
    with np.errstate(invalid="ignore", over="ignore"):
        excess = np.abs(first - others.mean(axis=0)) - _APART * others.std(axis=0, ddof=1)
        apart, rising = (excess > 0).mean() > 0.5, (np.diff(first) > 0).mean() > 0.7
    remedy = 'Leave it out, with columns: "1:" or skip_rows.'
    if x is not None and np.allclose(first, x, rtol=_PRINTING, atol=0):
        raise InputError(f"simulations: {name(0)} holds the data's x, not a realisation. {remedy}")
    if apart and rising and len(others) >= 10:
        return (
            f"simulations: {name(0)} lies far from the other realisations. Does it hold the "
            f"coordinates? {remedy}",
        )
    return ()


def _off(x: Floats, reference: Floats, scatter: float) -> np.ndarray:
    """Where ``x`` is further from ``reference`` than rounding, and than a part of its spacing."""
    levels = np.unique(reference[np.isfinite(reference)])
    room = _PRINTING * np.abs(reference)
    if len(levels) > 1:
        steps = np.abs(np.diff(reference, prepend=reference[1], append=reference[-2]))
        steps[steps == 0] = np.inf
        spacing = np.fmin(steps[:-1], steps[1:])
        spacing[~np.isfinite(spacing)] = np.diff(levels).min()
        room = np.maximum(room, scatter * spacing)
    with np.errstate(invalid="ignore"):
        return np.abs(x - reference) > room

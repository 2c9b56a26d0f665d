"""Where a command may write. It claims its files before the work, and saves them afterwards.

So a name that cannot be used is refused at once, and not after an hour of fitting. Once the work
is done nothing is refused: a name that was taken meanwhile gets a number, and a file that cannot
be written still leaves the report.
"""

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from covlike_cobaya.errors import InputError
from covlike_cobaya.files import (
    Content,
    NameTaken,
    Stamp,
    check_writable,
    free_name,
    refuse_to_overwrite,
    stamps,
    write_files,
)

if TYPE_CHECKING:  # Matplotlib is slow to import, and some commands draw nothing.
    from matplotlib.figure import Figure

_PLOT_FORMATS = (".png", ".pdf", ".svg")
#: How often another program may take a name just before we do, until we give up.
_ATTEMPTS = 100


@dataclass(frozen=True)
class FileSet:
    """Files that are written together, and are all called after one name. By default, one file."""

    #: The name that we would like.
    name: Path
    #: The files that go with a name, in the order of writing. Each must change with the name.
    files_of: Callable[[Path], Sequence[Path]] = lambda name: [name]
    #: Whether a name is taken even with --force, as that of the command's input is.
    is_reserved: Callable[[Path], bool] = lambda name: False
    #: Joins the stem, the number and the suffix.
    pattern: str = "{}_{}{}"


@dataclass(frozen=True)
class Claim:
    """The name that a `FileSet` will have, unless another program takes it first."""

    files: FileSet
    name: Path
    #: What --force may replace: the files that were there before the work, as they were then.
    replaceable: Mapping[Path, Stamp]


@dataclass(frozen=True)
class SavedPlot:
    """A plot's file, and the report's line about it. They are None and empty if there is none."""

    file: Path | None = None
    line: str = ""


class Outputs:
    """The files of one command. Unless ``force``, none of them replaces a file that exists."""

    def __init__(self, force: bool) -> None:
        self.force = force
        #: Why results could not be saved. Pass these to the `Report`.
        self.errors: list[str] = []
        self._claimed: set[Path] = set()
        self._plot: Claim | None = None
        self._plot_wanted = True

    def claim_set(self, files: FileSet, is_default: bool = False) -> Claim:
        """Before the work: refuse a name that cannot be used. A default one gets a number."""
        name = self._default_name(files) if is_default else files.name
        self.claim(files.files_of(name))
        return Claim(files, name, stamps(files.files_of(name)) if self.force else {})

    def save(
        self, claim: Claim, contents_of: Callable[[Path], Mapping[Path, Content]]
    ) -> Path | None:
        """After the work: write a set, and return the name that it got.

        ``contents_of(name)`` says what each file holds if the set has that name. If the set cannot
        be written, the result is None, and the reason is added to ``errors``.
        """
        try:
            return self._save(claim, contents_of)
        except Exception as error:  # Whatever it is, it must not cost the report.
            self.errors.append(_reason(error, f"cannot write {claim.name}"))
            return None

    def claim_plot(
        self, name: Path | None, wanted: bool = True, default: Path | None = None
    ) -> None:
        """Claim the file that --plot names, or else ``default``. --no-plot makes it unwanted."""
        self._plot_wanted = wanted
        if name is not None:
            if name.suffix.lower() not in _PLOT_FORMATS:
                formats = ", ".join(_PLOT_FORMATS)
                raise InputError(f"the plot's name {name} must end in one of {formats}.")
            self._plot = self.claim_set(FileSet(name))
        elif wanted and default is not None:
            try:
                self._plot = self.claim_set(FileSet(default), is_default=True)
            except InputError as error:
                # Nobody asked for this plot, so a read-only folder must not stop the command.
                print(f"No plot: {error} Name another place with --plot.", file=sys.stderr)
                self._plot_wanted = False

    def write_plot(
        self, draw: Callable[[], "Figure"], default: Path | None = None, **options: Any
    ) -> SavedPlot:
        """Draw and save the plot of `claim_plot`. If that fails, say so and go on.

        ``default`` is for a plot that is called after other files, whose name was not yet known
        to `claim_plot`. ``options`` are those of Matplotlib's ``savefig``.
        """
        if self._plot is None:
            self.claim_plot(None, self._plot_wanted, default)
        if self._plot is None:
            return SavedPlot()
        try:
            # The file's suffix chooses the format.
            content = partial(draw().savefig, dpi=130, **options)
            file = self._save(self._plot, lambda name: {name: content})
        except Exception as error:  # Matplotlib and GetDist raise many kinds.
            message = f"No plot: {_reason(error, f'cannot draw {self._plot.name}')}"
            if os.path.lexists(self._plot.name):
                message += f" The file {self._plot.name} is not from this run."
            print(message, file=sys.stderr)
            return SavedPlot()
        line, first = f"Plot: {file}", self._plot.files.name
        if file != first:
            line += f" ({first} exists and is kept; --force replaces it)"
        return SavedPlot(file, line)

    def claim(self, files: Sequence[Path], folders: Sequence[Path] = ()) -> None:
        """Refuse files that may not or cannot be written.

        ``folders`` are those that another program, such as Cobaya, will fill for the command.
        """
        refuse_to_overwrite([*files, *folders], self.force)
        for folder in folders:
            check_writable(folder / "any_file")
        for file in files:
            check_writable(file)
            if _place(file) in self._claimed:
                raise InputError(f"two results would be saved as {file}. Choose another name.")
            self._claimed.add(_place(file))

    def _default_name(self, files: FileSet) -> Path:
        """The set's name, with a number added if it is taken."""

        def is_taken(name: Path) -> bool:
            if self._is_spoken_for(files, name):
                return True
            return not self.force and any(map(os.path.lexists, files.files_of(name)))

        return free_name(files.name, is_taken, files.pattern)

    def _save(self, claim: Claim, contents_of: Callable[[Path], Mapping[Path, Content]]) -> Path:
        files = claim.files
        self._claimed -= {_place(file) for file in files.files_of(claim.name)}

        def is_taken(name: Path) -> bool:
            if self._is_spoken_for(files, name):
                return True
            return stamps(files.files_of(name)) not in ({}, claim.replaceable)

        for _ in range(_ATTEMPTS):
            name = claim.name
            if is_taken(name):
                name = free_name(files.name, is_taken, files.pattern)
            is_over_old_files = name == claim.name and stamps(files.files_of(name))
            with suppress(NameTaken):
                write_files(contents_of(name), claim.replaceable if is_over_old_files else {})
                if name != claim.name:
                    print(f"{claim.name} is taken, so this went to {name}.", file=sys.stderr)
                return name
        raise NameTaken(claim.name)

    def _is_spoken_for(self, files: FileSet, name: Path) -> bool:
        """Whether a name is reserved, or another result of this command has one of its files."""
        if files.is_reserved(name):
            return True
        return any(_place(file) in self._claimed for file in files.files_of(name))


def _place(file: Path) -> Path:
    """The same for all the ways to spell a file's name."""
    return Path(os.path.realpath(file.parent), file.name)


def _reason(error: Exception, failure: str) -> str:
    if isinstance(error, InputError):
        return str(error)
    return f"{failure} ({type(error).__name__}: {error})."

"""Where a command may write. It claims its files before the work, and writes them afterwards.

So a name that cannot be used is refused at once, and not after an hour of fitting.
"""

import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from covlike_cobaya.errors import InputError
from covlike_cobaya.files import (
    Content,
    check_writable,
    free_name,
    refuse_to_overwrite,
    write_files,
)

if TYPE_CHECKING:  # Matplotlib is slow to import, and some commands draw nothing.
    from matplotlib.figure import Figure

_PLOT_FORMATS = (".png", ".pdf", ".svg")


@dataclass(frozen=True)
class SavedPlot:
    """A plot's file, and the report's line about it. They are None and empty if there is none."""

    file: Path | None = None
    line: str = ""


class Outputs:
    """The files of one command. Unless ``force``, none of them replaces a file that exists."""

    def __init__(self, force: bool) -> None:
        self.force = force
        self._claimed: set[Path] = set()
        self._plot_name: Path | None = None
        self._plot_wanted = False

    def default_name(
        self,
        first: Path,
        files_of: Callable[[Path], Iterable[Path]] = lambda name: [name],
        *,
        is_reserved: Callable[[Path], bool] = lambda name: False,
        pattern: str = "{}_{}{}",
    ) -> Path:
        """The name to use if the user gave none: ``first``, with a number added if it is taken.

        Parameters
        ----------
        first
            The name that we would like.
        files_of
            The files that go with a name. It is taken if any of them exists, unless ``force``.
        is_reserved
            Whether a name is taken even with ``force``, as that of the command's input is.
        pattern
            Joins the stem, the number and the suffix.
        """

        def is_taken(name: Path) -> bool:
            if is_reserved(name):
                return True
            return not self.force and any(os.path.lexists(file) for file in files_of(name))

        return free_name(first, is_taken, pattern)

    def claim(self, files: Sequence[Path], folders: Sequence[Path] = ()) -> None:
        """Refuse files that may not or cannot be written. Call it before the work.

        ``folders`` are those that another program, such as Cobaya, will fill for the command.
        """
        refuse_to_overwrite([*files, *folders], self.force)
        for file in files:
            check_writable(file)
            place = file.parent.resolve() / file.name
            if place in self._claimed:
                raise InputError(f"two results would be saved as {file}. Choose another name.")
            self._claimed.add(place)

    def write(self, contents: Mapping[Path, Content]) -> None:
        """Write files that belong together. None takes its name before all are complete."""
        # The work may have taken long, and a file may have appeared since it was claimed.
        refuse_to_overwrite(contents, self.force)
        for file in contents:
            check_writable(file)
        write_files(contents)

    def claim_plot(self, name: Path | None, wanted: bool = True) -> None:
        """Claim the file that --plot names, if any. ``wanted`` is false with --no-plot."""
        self._plot_name, self._plot_wanted = name, wanted
        if name is None:
            return
        if name.suffix.lower() not in _PLOT_FORMATS:
            formats = ", ".join(_PLOT_FORMATS)
            raise InputError(f"the plot's name {name} must end in one of {formats}.")
        self.claim([name])

    def write_plot(self, draw: Callable[[], "Figure"], default: Path) -> SavedPlot:
        """Draw and save the plot of `claim_plot`, as ``default`` if --plot named no file."""
        if not self._plot_wanted:
            return SavedPlot()
        if self._plot_name is not None:
            self.write({self._plot_name: figure_content(draw())})
            return SavedPlot(self._plot_name, f"Plot: {self._plot_name}")

        file = self.default_name(default)
        try:
            self.write({file: figure_content(draw())})
        except InputError as error:
            # Nobody asked for this plot, so a read-only folder must not cost them the report.
            print(f"No plot: {error} Name another place with --plot.", file=sys.stderr)
            return SavedPlot()
        line = f"Plot: {file}"
        if file != default:
            line += f" ({default} exists and is kept; --force replaces it)"
        return SavedPlot(file, line)


def figure_content(figure: "Figure", **options: Any) -> Content:
    """A figure as `Outputs.write` takes it. The file's suffix chooses the format."""
    return partial(figure.savefig, dpi=130, **options)

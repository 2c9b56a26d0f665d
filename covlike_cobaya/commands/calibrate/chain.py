"""The prefix of the new run's chain, and which files Cobaya takes for a chain's own."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cobaya.input import get_info_path, split_prefix

#: The ending that a calibration adds to a name: _calibrated, _calibrated_2 and so on.
ENDING = re.compile(r"_calibrated(_\d+)?$")
#: What follows the prefix in the names that Cobaya and its samplers write, or delete at the start.
_OF_A_CHAIN = (
    r"\d+\.txt|covmat|checkpoint|progress|logZ.*|(minimum|bestfit)(\.txt)?"
    r"|(minimize\.)?(input|updated)\.yaml"
)


def old_prefix(info: Mapping[str, Any], run: Path) -> str:
    """The prefix of a run's chain. With no ``output``, cobaya-run takes the file's name."""
    return str(info.get("output") or run.stem)


def new_prefix(info: Mapping[str, Any], new_run: Path) -> str:
    """The new run's ``output``. It differs from the old chain's."""
    old = str(info.get("output") or "chains/")
    folder, name = split_prefix(old)
    if name:
        match = ENDING.search(new_run.stem)
        prefix = ENDING.sub("", old) + (match.group() if match else f"_{new_run.stem}")
    else:
        prefix = f"{folder}/{new_run.stem}"
    # A run with force: true would delete any chain that is there, without asking.
    while prefix == old or (info.get("force") and _has_a_chain(prefix)):
        prefix += "_new"
    return prefix


def belongs_to_chain(file: Path, prefix: str) -> bool:
    """Whether a run with this ``output`` may delete or overwrite the file."""
    folder, name = split_prefix(prefix)
    start = re.escape(name) + "[._]" if name else ""
    in_its_folder = file.parent.resolve() == Path(folder).resolve()
    return in_its_folder and re.fullmatch(f"{start}({_OF_A_CHAIN})", file.name) is not None


def _has_a_chain(prefix: str) -> bool:
    return Path(get_info_path(*split_prefix(prefix))).exists()

"""A Cobaya run file and the --jobs flag, for the commands that take one."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cobaya.yaml import yaml_load_file

from covlike_cobaya.diagnostics.parallel.evaluator import MODEL_KEYS
from covlike_cobaya.errors import InputError, listing, suggestion
from covlike_cobaya.options import brief

_BLOCKS = MODEL_KEYS[:4]


def add_jobs_argument(parser: argparse.ArgumentParser) -> None:
    """Add --jobs. `main` turns it into a number, or under mpirun into the ranks' executor."""
    parser.add_argument(
        "--jobs",
        default=1,
        metavar="N",
        help="share the calls of your model among N processes (default: 1). Leave it out under "
        "mpirun, which sets the number",
    )


def load_run(path: Path) -> dict[str, Any]:
    """The contents of a run file, which has at least one likelihood."""
    if path.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"{path} is not a run file: its name must end in .yaml or .yml.")
    try:
        info = yaml_load_file(str(path))
    except OSError as error:
        raise InputError(f"cannot read the run file {path}: {error.strerror or error}.") from error
    except UnicodeDecodeError as error:
        raise InputError(f"the run file {path} is not UTF-8 text. Save it as such.") from error
    except Exception as error:  # Cobaya's loader raises several unrelated kinds
        raise InputError(f"the run file {path} is not valid YAML. {error}") from error
    if not info:
        raise InputError(f"the run file {path} is empty. It needs a likelihood and params.")
    if not isinstance(info, Mapping):
        raise InputError(
            f"the run file {path} must hold blocks such as likelihood and params; "
            f"got {brief(info)}."
        )
    for key in info:
        # Cobaya only warns of an unknown block, and a misspelt prior would be left out.
        if key not in MODEL_KEYS and (hint := suggestion(key, set(_BLOCKS) - set(info))):
            raise InputError(f"the run file {path} has the unknown block {key!r}.{hint}")
    if not info.get("likelihood"):
        raise InputError(
            f"the run file {path} has no likelihood; its blocks are {listing(info)}. Give the "
            "file that you would pass to cobaya-run."
        )
    for key in _BLOCKS:
        if info.get(key) is not None and not isinstance(info[key], Mapping):
            raise InputError(
                f"{key} in the run file {path} must map names to their options; "
                f"got {brief(info[key])}."
            )
    return dict(info)

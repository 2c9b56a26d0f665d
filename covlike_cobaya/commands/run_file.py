"""Reading a Cobaya run file, for the commands that take one."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cobaya.yaml import yaml_load_file

from covlike_cobaya.diagnostics.parallel.model import MODEL_KEYS
from covlike_cobaya.errors import InputError, listing, suggestion
from covlike_cobaya.options import brief

#: The blocks of a run file that map names to options.
_BLOCKS = ("likelihood", "params", "prior", "theory")


def load_run(path: Path) -> dict[str, Any]:
    """The contents of a run file, which has at least one likelihood."""
    info = _read_yaml(path)
    if not info:
        raise InputError(f"the run file {path} is empty. It needs a likelihood and params.")
    if not isinstance(info, Mapping):
        raise InputError(
            f"the run file {path} must hold blocks such as likelihood and params; "
            f"got {brief(info)}."
        )
    _refuse_misspelt_blocks(info, path)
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


def _read_yaml(path: Path) -> Any:
    if path.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"{path} is not a run file: its name must end in .yaml or .yml.")
    try:
        return yaml_load_file(str(path))
    except OSError as error:
        raise InputError(f"cannot read the run file {path}: {error.strerror or error}.") from error
    except UnicodeDecodeError as error:
        raise InputError(f"the run file {path} is not UTF-8 text. Save it as such.") from error
    except Exception as error:  # Cobaya's loader raises several unrelated kinds.
        raise InputError(f"the run file {path} is not valid YAML. {error}") from error


def _refuse_misspelt_blocks(info: Mapping[str, Any], path: Path) -> None:
    """Cobaya only warns of an unknown block, so a misspelt prior would be left out of the run."""
    absent = [block for block in _BLOCKS if block not in info]
    for key in info:
        hint = suggestion(key, absent)
        if hint and key not in MODEL_KEYS:
            raise InputError(f"the run file {path} has the unknown block {key!r}.{hint}")

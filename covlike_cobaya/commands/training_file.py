"""The YAML file that `covlike train` reads, and that design and validate take names from."""

import inspect
from pathlib import Path
from typing import Any

from cobaya.yaml import yaml_load

from covlike_cobaya.emulator import train
from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import resolve_path
from covlike_cobaya.options import as_mapping, as_text

KEYS = (*(key for key in inspect.signature(train).parameters if key != "progress"), "output")


def load_training_file(file: Path, *required: str) -> dict[str, Any]:
    """The file's options, which include the ``required`` ones."""
    try:
        # Cobaya's loader refuses a repeated key, and reads 1e-3 as a number.
        options = yaml_load(file.read_text(encoding="utf-8-sig"), file_name=str(file))
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror or error}.") from error
    except UnicodeDecodeError as error:
        raise InputError(f"{file} is not a training file, which is YAML in UTF-8.") from error
    except Exception as error:  # the loader raises several unrelated kinds
        raise InputError(f"{file} is not valid YAML. {error}") from error
    return as_mapping(options, f"the training file {file}", KEYS, required)


def named_file(options: dict[str, Any], key: str) -> Path:
    """The one file that an option names."""
    return resolve_path(as_text(options[key], key), options.get("path"))

"""The YAML file that `covlike train` reads, and that design and validate take names from."""

import inspect
from pathlib import Path
from typing import Any

import yaml

from covlike_cobaya.emulator import train
from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import resolve_path
from covlike_cobaya.options import as_mapping, as_text

#: A training file holds the arguments of `train`, and says where to save the emulator.
_KEYS = [key for key in inspect.signature(train).parameters if key != "progress"] + ["output"]


class _Loader(yaml.SafeLoader):
    """Runs no code, and refuses a repeated key where PyYAML would keep the last."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value]
        for key in keys:
            if keys.count(key) > 1:
                raise yaml.YAMLError(f"It has the key {key!r} twice. Keep one.")
        return super().construct_mapping(node, deep)


def load_training_file(file: Path, *required: str) -> dict[str, Any]:
    """The file's options, which include the ``required`` ones."""
    try:
        options = yaml.load(file.read_text(encoding="utf-8-sig"), _Loader)
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror or error}.") from error
    except UnicodeDecodeError as error:
        raise InputError(f"{file} is not a training file, which is YAML in UTF-8.") from error
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{file} is not valid YAML. {error}") from error
    return as_mapping(options, f"the training file {file}", _KEYS, required)


def named_file(options: dict[str, Any], key: str) -> Path:
    """The one file that the option ``key`` names, relative to the option ``path``."""
    return resolve_path(as_text(options[key], key), options.get("path"))

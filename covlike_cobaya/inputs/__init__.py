"""Reading data, simulations and covariances, and cutting them. Imports no Cobaya."""

from covlike_cobaya.inputs.draft import (
    Measurement,
    Simulations,
    expand_files,
    load_measurement,
    parse_indices,
    read_array,
    read_covariance,
    read_labels,
    read_matrix,
    read_vector,
    select_indices,
)
from covlike_cobaya.inputs.paths import resolve_path

__all__ = [
    "Measurement",
    "Simulations",
    "expand_files",
    "load_measurement",
    "parse_indices",
    "read_array",
    "read_covariance",
    "read_labels",
    "read_matrix",
    "read_vector",
    "resolve_path",
    "select_indices",
]

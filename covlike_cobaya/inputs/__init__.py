"""Reading data, simulations and covariances, and cutting them. Imports no Cobaya."""

# Start from measurement.py. It reads the data (data.py), cuts them (selection.py), and gets their
# covariance from a matrix (covariance/) or from mocks (simulations/). Every option that holds
# numbers is a Source (sources.py), which one of the formats/ opens into a Table (table.py).

from covlike_cobaya.inputs.indices import parse_indices
from covlike_cobaya.inputs.measurement import Measurement, load_measurement, read_covariance
from covlike_cobaya.inputs.paths import resolve_path
from covlike_cobaya.inputs.readers import (
    expand_files,
    read_array,
    read_labels,
    read_matrix,
    read_vector,
)
from covlike_cobaya.inputs.selection import select_indices
from covlike_cobaya.inputs.simulations import Simulations
from covlike_cobaya.inputs.simulations.from_tables import read_batches

__all__ = [
    "Measurement",
    "Simulations",
    "expand_files",
    "load_measurement",
    "parse_indices",
    "read_array",
    "read_batches",
    "read_covariance",
    "read_labels",
    "read_matrix",
    "read_vector",
    "resolve_path",
    "select_indices",
]

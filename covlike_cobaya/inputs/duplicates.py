"""Moved to `covlike_cobaya.inputs.simulations.duplicates`."""

# TEMPORARY ALIAS
from covlike_cobaya.inputs.simulations.duplicates import are_counts, find_twins  # noqa: F401

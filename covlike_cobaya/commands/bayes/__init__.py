"""The parts of `covlike evidence`."""

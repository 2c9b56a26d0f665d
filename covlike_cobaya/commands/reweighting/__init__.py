"""The parts of `covlike reweight`."""

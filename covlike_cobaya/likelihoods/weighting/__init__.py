"""The parts of `HyperparameterMatrix`."""

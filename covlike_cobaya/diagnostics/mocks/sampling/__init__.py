"""Sampling one posterior that can be evaluated for many points at once."""

from covlike_cobaya.diagnostics.mocks.sampling.sample import Sample, Target
from covlike_cobaya.diagnostics.mocks.sampling.sampler import sample_posterior

__all__ = ["Sample", "Target", "sample_posterior"]

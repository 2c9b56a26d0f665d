"""The evidence of a run, and the Bayes factor of two."""

from covlike_cobaya.diagnostics.evidence.sampling import Evidence, compute_evidence

__all__ = ["Evidence", "compute_evidence"]

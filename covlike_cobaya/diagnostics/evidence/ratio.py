"""The Bayes factor of two runs, and its strength on Jeffreys' scale."""

import math
from dataclasses import dataclass

from covlike_cobaya.diagnostics.evidence.sampling import Evidence

#: Jeffreys' scale, as in Table 1 of Ma & Berndsen 2014: each word holds for a K below its limit.
_JEFFREYS_LIMITS = {"weak": 3, "substantial": 10, "strong": 30, "very strong": 100}


@dataclass(frozen=True)
class BayesFactor:
    """The ratio K of two evidences, first over second.

    Attributes
    ----------
    log_k, error : float
        ln K, and its standard error.
    """

    log_k: float
    error: float

    @classmethod
    def of(cls, first: Evidence, second: Evidence) -> "BayesFactor":
        """The Bayes factor of two runs that have passed `check_comparable`."""
        return cls(first.log_z - second.log_z, math.hypot(first.log_z_error, second.log_z_error))

    @property
    def log10_k(self) -> float:
        """The logarithm of K to base 10."""
        return self.log_k / math.log(10)

    @property
    def favors(self) -> int | None:
        """0 for the first run and 1 for the second; None if ln K is within two errors of zero."""
        if self.log_k > 2 * self.error:
            return 0
        if self.log_k < -2 * self.error:
            return 1
        return None

    @property
    def strength(self) -> str:
        """The word for K on Jeffreys' scale."""
        return jeffreys(self.log_k)


def jeffreys(log_bayes_factor: float) -> str:
    """How strongly a Bayes factor, given as ln K, speaks for the model that it favours."""
    for word, limit in _JEFFREYS_LIMITS.items():
        if abs(log_bayes_factor) < math.log(limit):
            return word
    return "decisive"

"""The four verdicts of `covlike check` and `covlike mocks`, and what they could not judge."""

from collections.abc import Sequence
from dataclasses import dataclass

#: No fault was found, and everything was judged.
PASSED = "passed"
#: No fault was found, but a few things were not judged.
PARTLY_JUDGED = "partly_judged"
#: No fault was found, but most of the parameters that the data measure were not judged.
INCOMPLETE = "incomplete"
NOT_PASSED = "not_passed"


@dataclass(frozen=True)
class NotJudged:
    """Something that a test could not judge."""

    #: Parameters by name, or something else in words.
    what: list[str]
    #: Why not, and what to do next, in sentences.
    reason: str
    #: False if the covariance hardly bears on it, so that little can be wrong.
    in_doubt: bool = True


def verdict_on(parameters: Sequence[str], has_fault: bool, not_judged: Sequence[NotJudged]) -> str:
    """The verdict on a run. It is incomplete if most of what the data measure is in doubt."""
    if has_fault:
        return NOT_PASSED
    left_out = {name for each in not_judged for name in each.what}
    in_doubt = {name for each in not_judged if each.in_doubt for name in each.what}
    n_judged = sum(name not in left_out for name in parameters)
    if sum(name in in_doubt for name in parameters) > n_judged:
        return INCOMPLETE
    return PARTLY_JUDGED if not_judged else PASSED


def counts_as_passed(verdict: str) -> bool:
    """The value of ``passed`` in the JSON."""
    return verdict in (PASSED, PARTLY_JUDGED)

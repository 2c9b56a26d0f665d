"""The verdict of `covlike check` or `covlike mocks` in words, for the report and the plot."""

from collections.abc import Sequence

from covlike_cobaya.commands import report
from covlike_cobaya.diagnostics.verdict import INCOMPLETE, PARTLY_JUDGED, PASSED, NotJudged
from covlike_cobaya.errors import listing


def headline(verdict: str) -> str:
    """The first line. It says "passed" only if everything was judged."""
    if verdict == INCOMPLETE:
        return "Verdict: INCOMPLETE. No fault was found, but most parameters could not be judged."
    if verdict == PARTLY_JUDGED:
        return "Verdict: no fault in what could be judged."
    return report.verdict(passed=verdict == PASSED)


def with_reasons(not_judged: Sequence[NotJudged]) -> list[str]:
    """One statement for each thing that was not judged."""
    return [f"Not judged: {listing(each.what, 20)}. {each.reason}" for each in not_judged]


def for_a_plot(verdict: str, not_judged: Sequence[NotJudged]) -> str:
    """The headline, and what was not judged."""
    left_out = dict.fromkeys(name for each in not_judged for name in each.what)
    if not left_out:
        return headline(verdict)
    return f"{headline(verdict)} Not judged: {listing(left_out, 12)}; the report says why."

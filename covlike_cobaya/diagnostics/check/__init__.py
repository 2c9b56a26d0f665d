"""Whether the error bars of a run can be trusted."""

from covlike_cobaya.diagnostics.check.results import RunCheck
from covlike_cobaya.diagnostics.check.run import check_run

__all__ = ["RunCheck", "check_run"]

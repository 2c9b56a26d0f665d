"""One likelihood under test: its linear fit, and the sizes at which the forms are compared."""

from dataclasses import dataclass

from covlike_cobaya.core.covariances.base import Wording
from covlike_cobaya.diagnostics.fitting.linear_fit import LinearFit
from covlike_cobaya.stats import FORMS


@dataclass(frozen=True)
class CheckSettings:
    """The arguments of `check_run`."""

    level: float
    measure_at: int | None
    n_splits: int | None
    seed: int


class Subject:
    """What all the tests of one likelihood share.

    Attributes
    ----------
    linear, settings
        The likelihood's linear fit, and how to test it.
    wording : Wording
        What to say about its covariance. Its ``key`` is the run's own entry among the forms.
    own_n_params : int or None
        The ``n_params`` of the run's form, if that takes one.
    n_params, region_dim : int
        What every form is given for the comparison.
    notes : list of str
        Each test adds what a reader must know about its figures.
    """

    def __init__(self, linear: LinearFit, settings: CheckSettings) -> None:
        self.linear, self.settings = linear, settings
        form = linear.data.form
        if linear.wrapped:
            self.wording = Wording(key=form.name, label=f"form: {form.name}")
            region_dim = form.region_dim
        else:
            self.wording = linear.covariance.wording(linear.likelihood)
            region_dim = linear.likelihood.region_dim
        self.own_n_params = form.n_params if FORMS[form.name].needs_n_params else None
        self.n_params = self.own_n_params or max(linear.n_constrained, 1)
        self.region_dim = max(min(region_dim, linear.n_constrained, self.n_params), 1)
        if linear.has_known:  # regions are then no ellipses, and only intervals are measured
            self.region_dim = 1
        self.notes = list(self.wording.notes)

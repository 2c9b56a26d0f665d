"""What every kind of covariance answers, so that no other code has to ask which kind it is."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from covlike_cobaya.core.density import Density
from covlike_cobaya.stats import Form
from covlike_cobaya.stats.arrays import Floats

if TYPE_CHECKING:
    from covlike_cobaya.core.covariances.calibrated import CalibratedCovariance
    from covlike_cobaya.core.likelihood import Likelihood


def remedy_of(first_choice: str = "") -> str:
    """A `Wording.remedy`. ``first_choice`` goes before the two remedies that always help."""
    choices = f"{first_choice}, more simulations" if first_choice else "more simulations"
    return f", and no other form gives honest error bars here. Use {choices} or fewer bins."


@dataclass(frozen=True)
class Wording:
    """What `covlike check` says about a kind of covariance."""

    #: Its entry under ``forms`` in the JSON, and what a user writes to get it.
    key: str
    label: str
    #: How it was tested, and what the figures mean.
    notes: tuple[str, ...] = ()
    #: Ends the sentence that says that its error bars fail, if nothing else on offer is honest.
    remedy: str = remedy_of()
    #: Added to the advice to use another form, and to the advice to use the class Calibrated.
    on_changing_form: str = ""
    on_calibrating: str = ""
    #: For a covariance that `check` cannot test: all that it says if the fit is sound.
    if_untestable: str = ""


class Covariance(ABC):
    """A kind of covariance, as a part of a `Likelihood`.

    A new kind must give `density`. The other members have cautious defaults: they claim no
    formula for its coverage or its χ².
    """

    #: Whether it is the sample covariance as it stands, which the forms' formulas assume.
    is_sample = False
    #: Whether the best fit's χ² follows `stats.chi2_law`, unless a known covariance is added.
    has_chi2_law = False
    #: Whether the sample covariance or a calibrated one could take its place in the same run.
    has_alternatives = False
    #: Whether it puts weights on another covariance, which `unweighted` gives.
    has_weights = False

    @abstractmethod
    def density(self, like: "Likelihood") -> Density:
        """Prepare all that does not depend on the parameters.

        Parameters
        ----------
        like : Likelihood
            The likelihood that this is a part of.
        """

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters that the covariance depends on."""
        return ()

    @property
    def arrays(self) -> dict[str, Floats]:
        """The arrays that it holds, by the option that gave them, for the fingerprint."""
        return {}

    @property
    def calibration(self) -> "CalibratedCovariance | None":
        """The calibrated covariance that this is, or that it puts weights on; otherwise None."""
        return None

    @property
    def approximate(self) -> Floats | None:
        """A rough covariance that the user gave, which a calibration can try as a target."""
        return None

    def recalibrated(self, simulations: ArrayLike, groups: ArrayLike | None = None) -> "Covariance":
        """This covariance, with its `calibration`, if any, made again from other simulations.

        Give the result to ``like.replace(simulations=simulations, covariance=...)``.

        Parameters
        ----------
        simulations : array of shape (n_sims, n_data)
            In the space of the fit. They may be a fifth fewer than a calibration needs, so that
            some can be held out to test it.
        groups : int or array of shape (n_sims,), optional
            As for `stats.calibrate`.
        """
        return self

    def untied(self) -> "Covariance":
        """This covariance, but willing to serve a likelihood that it was not made for."""
        return self

    def unweighted(self) -> "Covariance":
        """The covariance that this one puts weights on; itself if it has none."""
        return self

    def adapts(self, sampled: Collection[str]) -> bool:
        """Whether its size follows the data, through weights that are sampled or integrated out.

        Parameters
        ----------
        sampled : collection of str
            The names of the run's sampled parameters.
        """
        return False

    def form_in_theory(self, like: "Likelihood", sampled: Collection[str]) -> Form | None:
        """The form whose `stats.expected_coverage` is this covariance's too; None if none is.

        Parameters
        ----------
        like : Likelihood
            The likelihood that this is a part of.
        sampled : collection of str
            The names of the run's sampled parameters.
        """
        return None

    @property
    def held_out_options(self) -> dict[str, Any]:
        """The arguments with which `stats.held_out_coverage` measures this covariance too."""
        return {}

    def fewest_simulations(self, n_data: int) -> int:
        """How many simulations it needs, if some are to be held out and it is to be made again.

        Parameters
        ----------
        n_data : int
            The number of bins.
        """
        return n_data + 1

    def wording(self, like: "Likelihood") -> Wording:
        """What `covlike check` says about it.

        Parameters
        ----------
        like : Likelihood
            The likelihood that this is a part of.
        """
        name = type(self).__name__
        note = f"check has no test of the coverage of {name}. `covlike mocks` measures it."
        return Wording(key=name, label=name, notes=(note,))

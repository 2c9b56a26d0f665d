"""Does the model fit? One record of the answer, whether a formula or simulations give χ²'s law."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from covlike_cobaya.stats.arrays import Floats

#: A fit less likely than this is rejected.
BAD_FIT = 1e-3
#: A fit with fewer degrees of freedom than this cannot be tested.
LEAST_DOF = 0.5
#: Two values of χ² that differ by less than this differ only by rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class FitQuality:
    """The best fit's χ², and the chance of a worse one. Every command reports this same record."""

    chi2: float
    dof: float
    #: None if no law for χ² is known. Then only a gross misfit is rejected.
    p_value: float | None
    rejected: bool
    #: Whether χ² is far too small for data that scatter as the covariance says.
    too_good: bool = field(default=False, repr=False)
    #: What gave ``p_value``, in words, and that law as a frozen SciPy distribution for a plot.
    test: str = field(default="", repr=False)
    law: Any = field(default=None, repr=False, compare=False)
    #: If a template's amplitude is too large for its prior: by how many of the prior's widths.
    template_pull: float | None = field(default=None, repr=False)

    @property
    def evidence(self) -> str:
        """The figures for which a fit is rejected, in words."""
        text = f"chi2 = {self.chi2:.1f} for {self.dof:g} degrees of freedom"
        if self.template_pull:
            text += f", with a template's amplitude at {self.template_pull:.1f} times its sigma"
        return text

    @property
    def can_be_tested(self) -> bool:
        """Whether the fit leaves enough degrees of freedom for a test."""
        return self.dof >= LEAST_DOF


class SimulatedChi2:
    """The law of χ², as some simulations that were fitted like the data show it.

    Among the simulations, a chance is a rank. A rank cannot tell one in a hundred from one in a
    million, so beyond them the cube root of χ² is taken as Gaussian (Wilson & Hilferty 1931).
    """

    def __init__(self, values: Floats) -> None:
        self.values = values

    def share_above(self, chi2: float) -> float:
        """The share of the simulations that fit no better, counting the data as one of them."""
        return self._share(self.values >= chi2 - _ROUNDING)

    def chance_above(self, chi2: float) -> float:
        """The p-value: the chance that a further simulation fits no better."""
        share = self.share_above(chi2)
        if chi2 <= self.values.max() + _ROUNDING:
            return share
        return min(share, float(self._law_of_cube_root().sf(np.cbrt(chi2))))

    def chance_below(self, chi2: float) -> float:
        """The chance that a further simulation fits no worse."""
        share = self._share(self.values <= chi2 + _ROUNDING)
        if chi2 >= self.values.min() - _ROUNDING:
            return share
        return min(share, float(self._law_of_cube_root().cdf(np.cbrt(chi2))))

    def judge(self, chi2: float, dof: int) -> FitQuality:
        """The quality of a fit that has this χ², and so many degrees of freedom."""
        if dof < LEAST_DOF:
            return FitQuality(chi2, dof, p_value=None, rejected=False)
        p_value = self.chance_above(chi2)
        # With few degrees of freedom the law of the cube root fails near zero, where it gives
        # every χ² a fair chance. One that is zero but for rounding is still too good.
        surely_low = self.chance_below(chi2) < BAD_FIT or chi2 < min(1e-6, self.values.min())
        mean, variance = self.values.mean(), self.values.var()
        return FitQuality(
            chi2,
            dof,
            p_value,
            rejected=p_value < BAD_FIT,
            too_good=bool(surely_low and chi2 < 0.9 * np.median(self.values)),
            test="against held-out simulations,",
            law=stats.gamma(mean**2 / variance, scale=variance / mean),
        )

    def _share(self, chosen: Any) -> float:
        return (1 + int(chosen.sum())) / (1 + len(self.values))

    def _law_of_cube_root(self) -> Any:
        """Student's law for one more draw, which allows for the noise in their mean and width."""
        roots, count = np.cbrt(self.values), len(self.values)
        width = roots.std(ddof=1) * math.sqrt(1 + 1 / count)
        return stats.t(count - 1, roots.mean(), max(width, _ROUNDING))

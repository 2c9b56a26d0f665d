"""The seven form classes. They differ in the form alone, so a user changes only `class:`."""

from covlike_cobaya.core.load import KINDS
from covlike_cobaya.likelihoods.estimated import OPTIONS, EstimatedCovarianceLikelihood


class Gaussian(EstimatedCovarianceLikelihood):
    """A Gaussian that takes the covariance as exact.

    Use it for an analytic covariance. With one from simulations, its error bars are too small.
    """

    _kind = KINDS["Gaussian"]
    _options = OPTIONS


class Hartlap(EstimatedCovarianceLikelihood):
    r"""A Gaussian with the debiased inverse covariance of \cite{Hartlap2007}.

    The inverse covariance is right on average, but its noise still moves the best fit. So the
    error bars are too small, unless there are far more simulations than data points.
    """

    _kind = KINDS["Hartlap"]
    _options = OPTIONS
    _citations = ("Hartlap2007",)


class Percival2014(EstimatedCovarianceLikelihood):
    r"""A Gaussian with the factors of \cite{Hartlap2007} and \cite{Percival2014}.

    It widens the error bars to match the scatter of best fits, as the BOSS analyses did. It needs
    ``n_params``, the number of parameters that these data constrain.
    """

    _kind = KINDS["Percival2014"]
    _options = OPTIONS
    _citations = ("Percival2014", "Hartlap2007")


class MatchingGaussian(EstimatedCovarianceLikelihood):
    r"""The Gaussian approximation to the matching-prior posterior of \cite{Percival2022}.

    This is their Eq. 56. Its error bars do not depend on how well the model fits, so use it for a
    forecast with noise-free data. It needs ``n_params``.
    """

    _kind = KINDS["MatchingGaussian"]
    _options = OPTIONS
    _citations = ("Percival2022",)


class TDistribution(EstimatedCovarianceLikelihood):
    r"""The t-distribution of \cite{Sellentin2016}, which marginalises the true covariance.

    This is their Eq. 12. It can always be normalised, so use it for evidences. Like Hartlap's, its
    error bars leave out the noise in the best fit.
    """

    _kind = KINDS["TDistribution"]
    _options = OPTIONS
    _citations = ("Sellentin2016",)


class MatchingPrior(EstimatedCovarianceLikelihood):
    r"""The posterior of \cite{Percival2022}, whose variance matches the scatter of best fits.

    This is their Eq. 54, and the class to start with. It needs ``n_params``, the number of
    parameters that these data constrain.
    """

    _kind = KINDS["MatchingPrior"]
    _options = OPTIONS
    _citations = ("Percival2022",)


class ExactCoverage(EstimatedCovarianceLikelihood):
    r"""The member of the family in \cite{Percival2022} whose regions cover exactly.

    For a linear model, its 68 % region in ``region_dim`` parameters holds the truth in 68 % of
    experiments, even with hardly more simulations than data points. It needs ``n_params``.
    """

    _kind = KINDS["ExactCoverage"]
    _options = OPTIONS
    _citations = ("Percival2022",)

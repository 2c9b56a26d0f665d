"""What a reader of the mocks' results has to be told: how priors and options were treated."""

from covlike_cobaya.diagnostics.held_out import N_FOLDS
from covlike_cobaya.diagnostics.mocks.mock_data import (
    Likelihoods,
    MockData,
    has_templates_of_theory,
)
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.diagnostics.parallel.model import Evaluation
from covlike_cobaya.errors import listing


def on_the_rest_of_the_run(
    run: Evaluator, likelihoods: Likelihoods, centre: Evaluation
) -> list[str]:
    """All that stays the same from mock to mock."""
    notes = []
    effect = "Where they constrain a parameter, its fits scatter less than its error bar."
    if others := [name for name in run.model.likelihood if name not in likelihoods]:
        notes.append(
            f"Other likelihoods ({listing(others)}) keep their real data in every fit. {effect}"
        )
    priors = dict(zip(run.names, run.priors, strict=True))
    shaped = [name for name, prior in priors.items() if prior.dist.name != "uniform"]
    shaped += [
        f"the templates of {name}"
        for name, like in likelihoods.items()
        if has_templates_of_theory(like) and like.templates and like.templates.sigma is not None
    ]
    if informative := [*shaped, *run.model.prior.external]:
        notes.append(
            f"Informative priors ({listing(informative)}) are the same in every fit, and not "
            f"redrawn. {effect}"
        )
    if adding := [name for name in likelihoods if abs(centre.log_added.get(name, 0)) > 1e-8]:
        notes.append(
            f"What the subclass of {listing(adding)} adds to ln L is the same in every fit as for "
            "the real data."
        )
    return notes


def on_holding_out(likelihoods: Likelihoods, mocks: MockData) -> list[str]:
    """Which simulations made each mock, and which its covariance."""
    notes = []
    if tested := [name for name in likelihoods if name not in mocks.shared]:
        notes.append(
            f"The mocks of {listing(tested)} are its test_simulations, which had no part in its "
            "covariance. So they test the very covariance that your chain uses."
        )
    if sampled := [name for name in mocks.shared if name not in mocks.folds]:
        notes.append(
            f"The mocks of {listing(sampled)} also make its covariance, so each was left out of "
            "that for its own fit. To fit other mocks, give them as test_simulations."
        )
    if len(likelihoods) > 1:
        notes.append(f"Mock i is row i of each of {listing(likelihoods)}, as far as all have one.")
    if mocks.folds:
        notes.append(
            f"The calibration of {listing(mocks.folds)} was redone {N_FOLDS} times, each time "
            "without a part of the mocks, which were then fitted. But these same mocks set the "
            "error bars, so their agreement with them is partly circular. For a test that is not, "
            "give further mocks as test_simulations."
        )
    calibrations = {name: likelihoods[name].covariance.calibration for name in mocks.shared}
    if outdated := [name for name, part in calibrations.items() if part and part.one_fit_only]:
        notes.append(
            f"The calibration file of {listing(outdated)} is from release 0.2, and was redone by "
            "today's method. So these fits do not test that file, which is honest for its own fit "
            "alone."
        )
    if grouped := [name for name in mocks.shared if likelihoods[name].dataset.groups is not None]:
        notes.append(
            f"The whole group of each mock was left out of the covariance of {listing(grouped)}."
        )
    return notes


def on_the_mocks(likelihoods: Likelihoods, mocks: MockData) -> list[str]:
    """How the mocks differ from the simulations as stored, and from the data."""
    notes = []
    if mocks.with_noise:
        notes.append(
            "Simulations lack the scatter of a known covariance and of fixed templates with "
            f"Gaussian priors, so a random draw of it was added to each mock of "
            f"{listing(mocks.with_noise)}."
        )
    if scaled := [name for name, like in likelihoods.items() if like.dataset.scale != 1]:
        notes.append(
            f"The mocks of {listing(scaled)} were scaled about their mean by the square root of "
            "covariance_scale."
        )
    if weighted := [name for name, like in likelihoods.items() if like.covariance.has_weights]:
        notes.append(
            f"The weights of {listing(weighted)} are truly 1 in the mocks, which gave the "
            "covariance. So the mocks' chi2 has no weights in it, and nor has the data's where "
            "the two are compared."
        )
    return notes

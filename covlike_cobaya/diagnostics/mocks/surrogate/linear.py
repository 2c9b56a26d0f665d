"""Which sampled parameters the predictions are linear in, found by a few calls of the model.

Given the other parameters, the posterior of these is nearly Gaussian, so they need no sampler.
Counterterms and shot noise are such parameters. They are also what makes a full-shape posterior so
thin and curved.
"""

from itertools import combinations

import numpy as np

from covlike_cobaya.diagnostics.mocks.mock_data import Likelihoods
from covlike_cobaya.diagnostics.mocks.posterior import log_fixed, templates_change
from covlike_cobaya.diagnostics.mocks.truth import Truth
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.diagnostics.parallel.model import Evaluation
from covlike_cobaya.stats.arrays import Floats, Mask

#: With fewer parameters, sampling all of them is as quick.
_FEWEST_PARAMETERS = 5
#: A flat prior's bounds must be so many error bars away. Draws beyond them are wasted.
_ROOM = 1
#: A change is linear if what is not linear in it is below this share of it.
_ROUNDING = 1e-4


def linear_parameters(run: Evaluator, likelihoods: Likelihoods, truth: Truth, base: Floats) -> Mask:
    """For each parameter, whether it is in a large set in which the predictions are linear at once.

    The test is made around the point ``base``, which should have no special value such as 0.
    """
    is_linear = np.zeros(len(run.names), dtype=bool)
    sigma = np.sqrt(truth.covariance.diagonal())
    room = np.minimum(truth.centre.point - run.lower, run.upper - truth.centre.point)
    candidates = _candidates(run, has_room=room > _ROOM * sigma)
    if len(run.names) < _FEWEST_PARAMETERS or not candidates:
        return is_linear
    steps = np.minimum(2 * sigma, 0.8 * room)
    base, moves = base.copy(), np.diag(steps)
    base[candidates] = (truth.centre.point + steps / 7)[candidates]
    with run.stage("looking for linear parameters", expected_calls=3 * len(candidates)):
        at_base = run(base)
        if at_base is None:
            return is_linear

        def change(move: Floats) -> Floats:
            (there,) = run.evaluate([base + move], on_error=lambda error: None)
            return _change(likelihoods, at_base, there)

        up = {i: change(moves[i]) for i in candidates}
        linear = [i for i in candidates if _agree(up[i], -change(-moves[i]))]
        # A product such as a·b is linear in each of its factors, but not in both at once.
        clashes = [
            {i, j}
            for i, j in combinations(linear, 2)
            if not _agree(up[i] + up[j], change(moves[i] + moves[j]))
        ]
    while clashes:
        worst = max(linear, key=lambda i: sum(i in clash for clash in clashes))
        linear.remove(worst)
        clashes = [clash for clash in clashes if worst not in clash]
    if len(linear) < len(run.names):  # The posterior of a wholly linear model is easy as it is.
        is_linear[linear] = True
    return is_linear


def _candidates(run: Evaluator, has_room: Mask) -> list[int]:
    """The parameters that are quick to test, and whose priors leave their posterior Gaussian."""
    is_plain = [prior.dist.name in ("norm", "uniform") for prior in run.priors]
    is_quick = ~run.is_slow | run.is_slow.all()
    return np.flatnonzero(has_room & is_plain & is_quick & (run.periods == 0)).tolist()


def _change(likelihoods: Likelihoods, here: Evaluation, there: Evaluation | None) -> Floats:
    """How the predictions change, in error bars of their bins. NaN if anything else changes too."""
    changes = []
    for name, like in likelihoods.items():
        before = here.predictions[name]
        change = np.full(len(before.mean), np.nan)
        if there is not None and _all_else_stays(likelihoods, here, there, name):
            change = there.predictions[name].mean - before.mean
        changes.append(change / np.sqrt(like.density.matrix(here.params).diagonal()))
    return np.concatenate(changes)


def _all_else_stays(
    likelihoods: Likelihoods, here: Evaluation, there: Evaluation, name: str
) -> bool:
    return (
        not templates_change([here, there], name)
        and here.log_external == there.log_external
        and abs(log_fixed(here, likelihoods) - log_fixed(there, likelihoods)) < _ROUNDING
    )


def _agree(first: Floats, second: Floats) -> bool:
    """False too if both are zero: the predictions then do not depend on the parameter."""
    return bool(np.linalg.norm(first - second) < _ROUNDING * np.linalg.norm(first))

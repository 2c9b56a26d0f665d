"""What each command says of itself, in --help and in the manual."""

from typing import NamedTuple


class Description(NamedTuple):
    """One line for the list of commands, a paragraph for the command's own help, and an example."""

    summary: str
    details: str
    example: str


COMMANDS = {
    "demo": Description(
        "fit a small synthetic survey in five ways, and draw the contours",
        "Write a small synthetic survey, fit it with Cobaya in five ways, and draw the contours. "
        "The run files are left in DIR, for you to try the other commands on.",
        "covlike demo",
    ),
    "check": Description(
        "say whether the error bars of a run can be trusted",
        "Say whether the error bars of a run can be trusted, before you start a chain. It finds "
        "the best fit, tests whether the simulations are Gaussian, and measures the coverage: how "
        "often an error bar would hold the truth if the experiment were repeated. The report "
        "starts with a verdict and what to do about it.",
        "covlike check run.yaml",
    ),
    "calibrate": Description(
        "measure one fit's own error bars on the simulations, or export the covariance",
        "The class Calibrated needs no command. Use this one if your model has sharp features, or "
        "to export the covariance for another sampler. It starts from that class's covariance, "
        "then measures the error bars of your fit on simulations that were left out. It writes a "
        "new run file for you to give to cobaya-run.",
        "covlike calibrate run.yaml",
    ),
    "mocks": Description(
        "test the error bars by fitting every simulation as if it were the data",
        "Fit every simulation (mock) as if it were the data, with a covariance from the others. If "
        "the error bars are right, the fits scatter about the truth by one error bar. It writes a "
        "table and a figure that you can show to a referee.",
        "covlike mocks run.yaml --truth amplitude=1 slope=-1",
    ),
    "plan": Description(
        "say how many simulations you need",
        "Say how many simulations you need. Noise in a covariance makes honest error bars wider "
        "than the ideal ones, which the true covariance would give. How much wider depends only on "
        "the numbers of simulations, data points and parameters, so no files are needed.",
        "covlike plan --n-data 76 --n-params 3 --n-sims 100",
    ),
    "reweight": Description(
        "correct a finished chain without running it again",
        "Correct a finished chain without running it again. A form is a rule that turns chi2 into "
        "a likelihood, such as Hartlap's. This gives each sample the weight that it has under "
        "another form, and writes the result as a new chain. Your chain is not changed.",
        "covlike reweight chains/boss --to matching_prior --n-params 3",
    ),
    "evidence": Description(
        "compute the evidence of a run, or say which of two runs the data prefer",
        "Compute the evidence Z of a run, which is its likelihood averaged over its prior, by "
        "nested sampling. Given two runs of the same data, it also reports the ratio of their "
        "evidences, the Bayes factor K, which says which of them the data prefer.",
        "covlike evidence with_weights.yaml without.yaml",
    ),
    "design": Description(
        "choose the parameter values at which to simulate, for an emulator",
        "Choose the parameter values at which to run your simulations, spread evenly over the "
        "ranges. This list of points is the design, between which an emulator interpolates.",
        "covlike design --range A=120:280 --range s=0.2:0.8 --n-points 30",
    ),
    "train": Description(
        "train an emulator, which interpolates between simulations",
        "Train an emulator on simulations made at the points of a design. It predicts their mean "
        "at any point in between, and can predict their covariance too. It also states its own "
        "error.",
        "covlike train training.yaml",
    ),
    "validate": Description(
        "test an emulator on simulations that it has not seen",
        "Test an emulator. Each point of the design is left out in turn and predicted from the "
        "others. The emulator is honest if it misses by no more than the error that it states.",
        "covlike validate emulator.npz --plot validation.png",
    ),
}

"""An emulated mean of MassiveNuS peak counts, with a covariance from 300 fiducial maps.

The likelihood is MatchingPrior. Other fiducial maps are the observations.
"""

from timing import best_times, report

# isort: split
import numpy as np
from bench_emulator_massivenus import BANDS, FOLDER, RANGES, best_measured, coverage
from bench_emulator_speed import regressors
from cobaya import get_model
from real_data import present
from scipy import stats
from scipy.linalg import eigh
from scipy.special import logsumexp

from covlike_cobaya import core
from covlike_cobaya.emulator import train

#: The cosmology of the fiducial maps: the massless model.
TRUTH = np.array([0.0, 0.3, 2.1])
N_SIMS, N_MAPS = 300, 900


def block(emulator, maps):
    """The first maps give the covariance, and the next is the observation."""
    sources = {"simulations": maps[:N_SIMS], "data": maps[N_SIMS], "n_params": 3}
    return {"class": "covlike_cobaya.MatchingPrior", "model": {"emulator": emulator}, **sources}


def log_likelihoods(like, maps, points):
    """ln L of every map at every point, but for a constant: the t as a mixture of Gaussians."""
    shape = (like.density.form.exponent - maps.shape[1]) / 2
    scales = np.geomspace(0.2, 2, 40)
    shares = stats.gamma.pdf(scales, shape, scale=2 / (N_SIMS - 1)) * scales
    table = []
    for point in points:
        predicted = like.predict(point)
        errors, axes = eigh(predicted.error, like.dataset.covariance)
        variances = 1 / scales[:, None] + errors
        logs = ((maps - predicted.mean) @ axes) ** 2 @ (1 / variances.T) + np.log(variances).sum(1)
        table.append(logsumexp(-logs / 2, axis=1, b=shares))
    offsets = [like.log_like(points[i]) - table[i][0] for i in range(5)]
    assert np.ptp(offsets) < 0.01, offsets
    return np.array(table).T


def report_coverage(emulator, fiducial):
    nodes = stats.qmc.scale(stats.qmc.Sobol(3, seed=0).random(2048), *emulator.box.ranges.T)
    points, axis = [dict(zip(RANGES, node, strict=True)) for node in nodes], best_measured(emulator)
    covered = []
    for maps in np.split(fiducial[: 8 * (N_SIMS + N_MAPS)], 8):
        table = log_likelihoods(core.load_likelihood(block(emulator, maps)), maps[N_SIMS:], points)
        covered += [*coverage(table, (nodes @ axis)[:, None], np.full((N_MAPS, 1), TRUTH @ axis))]
    print(f"coverage under eight covariances, {N_MAPS} maps each: {np.round(covered, 2)}")
    report("coverage of the best-measured combination", np.mean(covered))


def report_speed(emulator, fiducial):
    params = {name: {"prior": ends} for name, ends in RANGES.items()}
    info = {"likelihood": {"peaks": block(emulator, fiducial)}, "params": params, "debug": 40}
    likelihood, rng = get_model(info).likelihood["peaks"], np.random.default_rng(0)
    theirs, point = list(regressors(emulator, ["mean"])), np.full((1, 3), 0.4)
    ours, baseline = best_times(
        lambda: likelihood.logp(mnu=0.6 * rng.random(), omegam=0.3, As_1e9=2.1),
        lambda: [regressor.predict(point, return_std=True) for regressor in theirs],
    )
    report("ln L with the emulator's error, microseconds", ours * 1e6)
    report(f"scikit-learn, {len(theirs)} modes, microseconds", baseline * 1e6)
    report("ratio", ours / baseline)


if __name__ == "__main__" and present(FOLDER.name):
    with np.load(FOLDER / "train.npz") as known, np.load(FOLDER / "test.npz") as unseen:
        counts, others = known["counts"][:, :, BANDS], unseen["fiducial"][:, BANDS].astype(float)
        trained = train(RANGES, known["design"], counts, covariance_model="none", seed=1)
    report_speed(trained, others)
    report_coverage(trained, others)

"""Draw the figures of docs/why.md from a synthetic survey: python docs/figures/make_why.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats

from covlike_cobaya import stats

HERE = Path(__file__).parent
N_DATA, N_SIMS = 40, 55
COLORS = {
    "True covariance": "0.35",
    "Hartlap": "#D55E00",
    "MatchingPrior": "#0072B2",
    "Calibrated": "#009E73",
}

# A line, a + b x, in bins whose noise is shared with their neighbours and, a little, by all.
x = np.linspace(-1, 1, N_DATA)
JACOBIAN = np.column_stack([np.ones(N_DATA), x])
TRUE = 0.95 * 0.5 ** np.abs(np.subtract.outer(*2 * [np.arange(N_DATA)])) + 0.05
ROOT = np.linalg.cholesky(TRUE)


def draw(rng, count):
    """Rows of noise, which are also data vectors for a = b = 0."""
    return rng.standard_normal((count, N_DATA)) @ ROOT.T


def weights(covariance):
    """The matrix that turns data into best fits, and the variance that it claims for a."""
    solved = np.linalg.solve(covariance, JACOBIAN)
    claimed = np.linalg.inv(JACOBIAN.T @ solved)
    return claimed @ solved.T, claimed[0, 0]


IDEAL = np.sqrt(weights(TRUE)[1])


def fit(simulations, data):
    """By likelihood, the best fit of a and its 68.3 % half-width, in ideal error bars."""
    sizes = {"n_data": N_DATA, "n_sims": len(simulations), "n_params": 2}
    sample = np.cov(simulations.T)
    covariances = {
        "True covariance": TRUE,
        "Calibrated": stats.calibrate(simulations, x=x).covariance,
    }
    found = {}
    if len(simulations) >= N_DATA + 5:
        covariances["Hartlap"] = stats.make_form("hartlap", **sizes).factor * sample
        form = stats.make_form("matching_prior", **sizes)
        matrix, variance = weights(sample)
        best = data @ matrix.T
        left = data - best @ JACOBIAN.T
        chi2 = np.sum(left * np.linalg.solve(sample, left.T).T, axis=1)
        dof = form.exponent - 2
        quantile = scipy.stats.t.ppf((1 + stats.ONE_SIGMA) / 2, dof)
        half = quantile * np.sqrt((form.scale + chi2) * variance / dof)
        found["MatchingPrior"] = best[:, 0], half
    for name, covariance in covariances.items():
        matrix, variance = weights(covariance)
        found[name] = data @ matrix[0], np.full(len(data), np.sqrt(variance))
    return {name: np.array(found[name]) / IDEAL for name in COLORS if name in found}


def repeat(rng, n_sims, n_sets):
    """By likelihood, fits of shape (2, n_sets, 100): new simulations, with 100 data vectors."""
    fits = [fit(draw(rng, n_sims), draw(rng, 100)) for _ in range(n_sets)]
    return {name: np.stack([one[name] for one in fits], axis=1) for name in fits[0]}


def noise_figure(rng):
    sample = np.cov(draw(rng, N_SIMS).T)
    figure, axes = plt.subplots(1, 3, figsize=(9, 2.7), width_ratios=[1, 1, 1.7])
    titles = "True covariance", f"From {N_SIMS} mocks"
    for panel, matrix, title in zip(axes, (TRUE, sample), titles, strict=False):
        image = panel.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
        panel.set(title=title, xlabel="bin")
    axes[0].set_ylabel("bin")
    figure.colorbar(image, ax=axes[1], shrink=0.8, ticks=[-1, 0, 1])
    axes[2].plot(weights(sample)[0][0], ".-", color=COLORS["Hartlap"], label=titles[1])
    axes[2].plot(weights(TRUE)[0][0], color=COLORS["True covariance"], lw=2, label=titles[0])
    axes[2].set(title="Each bin's weight in the best fit", xlabel="bin")
    axes[2].margins(y=0.3)
    axes[2].legend(frameon=False, ncols=2, loc="upper center", fontsize=9)
    figure.savefig(HERE / "why_noise.png")


def answers_figure(rng):
    figure, axes = plt.subplots(1, 4, figsize=(9, 3.8), sharex=True, sharey=True)
    for panel, (name, (best, half)) in zip(axes, repeat(rng, N_SIMS, 200).items(), strict=True):
        holds = np.abs(best) < half
        for row in range(30):
            color = COLORS[name]
            face, alpha = (color, 1) if holds[row, 0] else ("white", 0.55)
            panel.errorbar(
                best[row, 0], row, xerr=half[row, 0], fmt="o", ms=4, c=color, mfc=face, alpha=alpha
            )
        panel.axvline(0, color="k", lw=0.8)
        panel.set(title=f"{name}\ncovers {100 * holds.mean():.0f} %, width {half.mean():.2f}")
        panel.set_yticks([])
        print(f"{name:16} covers {holds.mean():.3f}, width {half.mean():.3f}")
    axes[0].set_ylabel("30 repeated experiments")
    figure.supxlabel("best fit − truth, in ideal error bars", fontsize="medium")
    figure.savefig(HERE / "why_answers.png")


def mocks_figure(rng):
    counts = [30, 46, 55, 70, 100, 200, 400]
    results = {count: repeat(rng, count, 80) for count in counts}
    figure, axes = plt.subplots(1, 2, figsize=(9, 3), sharex=True)
    for name in list(COLORS)[1:]:
        fits = {count: found[name] for count, found in results.items() if name in found}
        style = {"color": COLORS[name], "marker": "o", "ms": 4, "label": name}
        axes[0].plot(fits.keys(), [100 * np.mean(abs(b) < h) for b, h in fits.values()], **style)
        axes[1].plot(fits.keys(), [half.mean() for _, half in fits.values()], **style)
    for panel, ideal in zip(axes, (100 * stats.ONE_SIGMA, 1), strict=True):
        panel.axhline(ideal, color="0.35", ls="--", lw=1, label="True covariance")
        panel.set(xscale="log", xlabel=f"mocks, for {N_DATA} bins")
        panel.set_xticks([30, 50, 100, 200, 400], labels=["30", "50", "100", "200", "400"])
        panel.minorticks_off()
    axes[0].set_ylabel("coverage (%)")
    axes[1].set_ylabel("width, in ideal error bars")
    axes[1].legend(frameon=False)
    figure.savefig(HERE / "why_mocks.png")


if __name__ == "__main__":
    plt.rcParams.update(
        {"figure.constrained_layout.use": True, "savefig.dpi": 130, "axes.titlesize": "medium"}
    )
    for seed, make in enumerate([noise_figure, answers_figure, mocks_figure]):
        make(np.random.default_rng(seed))

"""Draw the contours of the BAO chain: python plot_bao.py chains/boss_bao"""

import sys

from getdist import loadMCSamples, plots

if __name__ == "__main__":
    root = sys.argv[1]
    samples = loadMCSamples(root, settings={"ignore_rows": 0.3})
    plotter = plots.get_subplot_plotter(width_inch=6)
    plotter.triangle_plot(samples, ["alpha", "b0", "b2"], filled=True, title_limit=1)
    plotter.export(f"{root}_triangle.png")
    print(f"alpha = {samples.mean('alpha'):.3f} +- {samples.std('alpha'):.3f}")
    print(f"The plot is {root}_triangle.png")

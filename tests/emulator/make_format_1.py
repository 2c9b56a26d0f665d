"""How data/format_1*.npz were made. They are synthetic, and must never be made again.

They stand for the files that users hold: every release has to open them and predict the same.
"""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from emulated import POINT, RANGES, simulate

from covlike_cobaya.emulator import make_design, train

if __name__ == "__main__":
    folder, design, expected = Path(__file__).parent / "data", make_design(RANGES, 9), {}
    for name, options in {
        "cholesky": {"method": "full", "correlation_modes": 1},
        "diagonal": {"calibration": "best_fit"},
    }.items():
        sims = simulate(design, 40, correlated=name == "cholesky", shared=0.3)
        options |= {"mean_modes": 2, "variance_modes": 1, "select": {"indices": [0, 2, 3, 5]}}
        emulator = train(RANGES, design, sims, covariance_model=name, draws=4, **options)
        emulator.save(folder / f"format_1_{name}.npz")
        expected[name] = {k: v.tolist() for k, v in vars(emulator.predict(**POINT)).items()}
        expected[name]["log_likelihood"] = emulator.log_likelihood([15, 13, 17, 12], **POINT)
    (folder / "format_1.json").write_text(json.dumps(expected, indent=1) + "\n")

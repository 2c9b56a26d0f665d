"""`covlike evidence` against quadrature in the six cases of Ma & Berndsen 2014."""

from timing import report  # isort: skip

import contextlib
import io
import json
import runpy
import tempfile
import time
from pathlib import Path

import numpy as np
import yaml
from real_data import ROOT

from covlike_cobaya.commands.main import main

LINE = runpy.run_path(str(ROOT / "yaml_examples/hyperparameters/straight_line.py"))


def evidence(data, folder, seed):
    files = [folder / "weighted.yaml", folder / "plain.yaml"]
    for file, weighted in zip(files, (True, False), strict=True):
        info = {**LINE["run_info"](*data, weighted), "output": str(file.with_suffix(""))}
        file.write_text(yaml.safe_dump(info))
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()),
    ):
        assert main(["evidence", *map(str, files), "--json", "--seed", str(seed)]) == 0
    return json.loads(out.getvalue())


if __name__ == "__main__":
    pulls, calls, start = [], [], time.process_time()
    for seed, (name, case) in enumerate(LINE["CASES"].items(), start=1):
        data = LINE["draw"](case, seed)
        exact = [LINE["log_z_by_quadrature"](*data, weighted, 400) for weighted in (True, False)]
        with tempfile.TemporaryDirectory() as folder:
            found = evidence(data, Path(folder), seed)
        miss = abs(found["log_bayes_factor"] - (exact[0] - exact[1]))
        report(f"{name}: ln K = {exact[0] - exact[1]:.2f}, missed by", miss)
        for run, value in zip(found["runs"], exact, strict=True):
            pulls.append((run["log_z"] - value) / run["log_z_error"])
            calls.append(run["n_calls"])
    report("rms of (ln Z - quadrature) / stated error", np.sqrt(np.mean(np.square(pulls))))
    report("likelihood calls a run", np.mean(calls))
    report("CPU seconds a run", (time.process_time() - start) / len(calls))

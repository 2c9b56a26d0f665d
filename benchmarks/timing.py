"""Timing shared by the benchmarks. Import it first: it limits BLAS to one thread."""

import os
import time
from collections.abc import Callable

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"
os.environ["COBAYA_NOMPI"] = "1"


def best_times(*calls: Callable[[], object], rounds: int = 15, batch: float = 0.03) -> list[float]:
    """Seconds per call, for each of ``calls``: the best of several batches of about ``batch`` s.

    The calls take turns, so that a busy machine slows them alike.
    """
    best = [float("inf")] * len(calls)
    for _ in range(rounds):
        for i, call in enumerate(calls):
            count, start = 0, time.perf_counter()
            while not count or time.perf_counter() - start < batch:
                call()
                count += 1
            best[i] = min(best[i], (time.perf_counter() - start) / count)
    return best


def report(what: str, value: float) -> None:
    """Print one figure, to three digits."""
    print(f"{what}: {value:.3g}", flush=True)

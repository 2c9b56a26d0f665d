"""What the tests of several modules share: two small arrays, and a run on any input."""

import numpy as np
from runs import Run, uniform

TABLE = np.arange(6.0).reshape(3, 2) + 0.5
RECORDS = np.array(
    [(b"lrg", 0.1, 5), (b"elg", 0.2, 6)], dtype=[("set", "S3"), ("k", "f8"), ("P0", "i4")]
)


def log_like(prediction, kind="Gaussian", **options):
    """ln L of a fixed prediction, through Cobaya."""
    run = Run("survey", kind, {"a": uniform(0, 2)}, model=lambda a: a * prediction, **options)
    return run.log_like(point={"a": 1})

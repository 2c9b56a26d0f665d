"""Where the benchmarks find the real data, which CONTRIBUTING.md lists."""

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("COVLIKE_DATA", ROOT.parent / "shared" / "data")).resolve()


def present(*folders: str) -> bool:
    """Whether these folders of real data are there. If not, it says what is skipped."""
    if absent := [name for name in folders if not (DATA / name).is_dir()]:
        print(f"Skipped: this part needs {', '.join(absent)} in the folder $COVLIKE_DATA.")
    return not absent

"""The whole demo command, with an empty cache of compiled code and then with a full one."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

CONFIG = Path(__file__).parents[1] / "configs" / "flu-regions.yaml"


def seconds(folder):
    started = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "patchsim_bayes.fit", CONFIG, "--output", Path(folder) / "result"],
        env=os.environ | {"PATCHSIM_BAYES_CACHE": str(Path(folder) / "cache")},
        capture_output=True,
        check=True,
    )
    return time.perf_counter() - started


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        cold, *warm = (seconds(folder) for _ in range(4))
    print(f"cold {cold:.1f} s, warm {statistics.median(warm):.1f} s")

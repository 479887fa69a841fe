"""The wall time of whole fits with a warm cache, against that of importing the libraries which every fit needs.

usage: python benchmarks/wall_times.py CASES [NAME ...]

CASES is a folder of cases, each with a config.yaml. The name `init` stands for the project that `init` writes.
"""

import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

sys.path.insert(0, str(Path(__file__).with_name("peers")))

import fits

SEEDS = {"school": 5, "init": 5, "early-growth": 5, "swiss-covid": 5, "flu-districts": 3, "regions-400": 3}
IMPORTS = ["-c", "import numba, pandas, matplotlib.figure"]


def fitted(case, folder, seed):
    """The seconds, and whether the fit passes its checks and matches any reference."""
    arguments = ["-m", "patchsim_bayes.fit", case / "config.yaml", "--output", folder / "result", "--seed", str(seed)]
    seconds = fits.timed(arguments, folder / "cache")
    passes = not json.loads((folder / "result/run.json").read_text())["problems"]
    if (case / "expected.csv").exists():
        passes &= fits.matches(case, pd.read_csv(folder / "result/summary.csv", index_col=0))
    return seconds, passes


def main(cases, *names):
    for name in names or SEEDS:
        with tempfile.TemporaryDirectory() as scratch:
            folder, case = Path(scratch), Path(cases) / name
            if name == "init":
                case = folder / "project"
                subprocess.run([sys.executable, "-m", "patchsim_bayes", "init", case], check=True, capture_output=True)
            fitted(case, folder, 0)
            runs = [
                (fits.timed(IMPORTS, folder), *fitted(case, folder, seed + 1)) for seed in range(SEEDS.get(name, 3))
            ]
        imports, seconds, passes = zip(*runs, strict=True)
        middle = statistics.median(seconds)
        print(
            f"{name}: {middle:.1f} s ({min(seconds):.1f} to {max(seconds):.1f}),",
            f"{middle / statistics.median(imports):.1f} times the imports' {statistics.median(imports):.2f} s;",
            f"{sum(passes)} of {len(passes)} seeds pass",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])

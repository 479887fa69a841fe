"""Reading synthetic counts into checked observations, against `pandas.read_csv` on the same file."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from patchsim_bayes.inputs.project import read_project

DAYS, ROUNDS = 1000, 7


def write(folder, rows, decimals):
    generator, ids = np.random.default_rng(0), [f"{index:05}" for index in range(rows // DAYS)]
    pd.DataFrame({"patch": ids, "population": 10**6}).to_csv(folder / "patches.csv", index=False)
    days = pd.date_range("2020-01-01", periods=DAYS).strftime("%Y-%m-%d")
    table = pd.MultiIndex.from_product([days, ids], names=["date", "patch"]).to_frame(index=False)
    table["cases"] = generator.lognormal(3, 1.5, rows).round(6) if decimals else generator.geometric(0.01, rows)
    table.to_csv(folder / "cases.csv", index=False)
    (folder / "config.yaml").write_text("PatchFile: patches.csv\nObservations: cases.csv\n")


def memory(key):
    """In MiB, on Linux."""
    return (
        next(int(line.split()[1]) for line in Path("/proc/self/status").read_text().splitlines() if key in line) / 1024
    )


def measure(reader, folder):
    before, started = memory("VmRSS"), time.perf_counter()
    if reader == "pandas":
        count = len(pd.read_csv(folder / "cases.csv"))
    else:
        count = len(read_project(folder / "config.yaml").reports[0].values)
    print(json.dumps([count, time.perf_counter() - started, memory("VmHWM") - before]))


def main():
    print("rows, values: seconds and MiB for ours, then for pandas; ratio of times")
    for rows, decimals in ((10**6, False), (10**7, False), (10**6, True)):
        with tempfile.TemporaryDirectory() as folder:
            write(Path(folder), rows, decimals)
            runs = [  # each in a process of its own, in turns
                [
                    json.loads(subprocess.check_output([sys.executable, __file__, reader, folder]))
                    for reader in ("ours", "pandas")
                ]
                for _ in range(ROUNDS)
            ]
        ours, theirs = np.median(runs, axis=0)
        assert ours[0] == theirs[0] == rows
        figures = f"{ours[1]:.2f} s {ours[2]:.0f} MiB, {theirs[1]:.2f} s {theirs[2]:.0f} MiB; {ours[1] / theirs[1]:.1f}"
        print(f"{rows:,}, {'decimals' if decimals else 'counts'}: {figures}")


if __name__ == "__main__":
    measure(sys.argv[1], Path(sys.argv[2])) if len(sys.argv) > 1 else main()

"""The boarding-school fit on the torch engine, by Pyro's SVI and Pyro's NUTS, against its posterior by quadrature."""

import sys
import time
from pathlib import Path

import pandas as pd

import patchsim_bayes as pb

ROOT = Path(__file__).parents[1]
RUNS = {"svi": ({"method": "svi"}, 0.3), "nuts": ({"sampler": "pyro", "chains": 2, "warmup": 300, "draws": 500}, 0.25)}


def main():
    study = pb.load(ROOT / "configs" / "boarding-school.yaml")
    expected = pd.read_csv(ROOT / "tests" / "cases" / "school" / "expected.csv", index_col="parameter")
    failures = 0
    for label, (options, tolerance) in RUNS.items():
        started = time.perf_counter()
        result = study.fit(engine="torch", **options)
        found = result.summary().loc[expected.index]
        shift = ((found["mean"] - expected["mean"]).abs() / expected["sd"]).max()
        width = (found["sd"] / expected["sd"] - 1).abs().max()
        failures += max(shift, width) > tolerance
        print(
            f"{label}: means within {shift:.2f} sd, sds within {width:.0%}, converged {result.converged}, "
            f"{time.perf_counter() - started:.0f} s",
            flush=True,
        )
    return failures


if __name__ == "__main__":
    sys.exit(main())

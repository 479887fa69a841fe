"""Fits each family of model to synthetic counts, and compares the posterior with the values that made them.

usage: python benchmarks/recovery.py [stochastic]
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from synthetic_counts import CONFIGS, EXAMPLES, PUBLISHED, redraw

import patchsim_bayes as pb
from patchsim_bayes.cli.main import main as command
from patchsim_bayes.messages import logger


def converted_classic(folder):
    """The classic example, with the priors and counts that a user would add."""
    command(["convert", str(CONFIGS / "classic" / "project.cfg"), "--output", str(folder)])
    config = yaml.safe_load((folder / "config.yaml").read_text())
    config["Parameters"]["k"] = 20
    config["Priors"] = {"beta": "LogNormal(-0.7, 0.5)", "efficacy": "Beta(2, 2)", "k": "LogNormal(2, 1)"}
    config["Observations"] = {"cases": {"file": "cases.csv", "mean": "0.2 * flow(S, E)"}}
    rows = [(time, patch, 0) for time in range(7, 140, 7) for patch in ("Ash", "Birch", "Cove")]
    pd.DataFrame(rows, columns=["time", "patch", "value"]).to_csv(folder / "cases.csv", index=False)
    (folder / "classic.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    redraw(folder / "classic.yaml", np.random.default_rng(0))
    return folder / "classic.yaml"


def recovers(path, method=None):
    config = yaml.safe_load(path.read_text())
    stems = {name.partition("[")[0] for name in config["Priors"]}
    numbers = [name for name, each in config["Parameters"].items() if not isinstance(each, str)]
    fitted = [name for name in numbers if name.partition("[")[0] in stems]
    truth = pd.Series({name: config["Parameters"].pop(name) for name in fitted})  # so no start knows it
    os.chdir(path.parent)
    started = time.perf_counter()
    result = pb.load(config).fit(method, seed=1)
    found = result.summary().loc[truth.index]
    worst = ((found["mean"] - truth).abs() / found["sd"]).max()
    seconds = time.perf_counter() - started
    used = [
        result.run["inference"]["method"],
        *map(str, list(result.run["diagnostics"].get("filter", {}).values())[:2]),
    ]
    cells = [path.stem, " ".join(used), ", ".join(truth.index), result.converged, f"{worst:.1f}", f"{seconds:.0f}"]
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    return result.converged and worst < 3


if __name__ == "__main__":
    logger.setLevel("ERROR")
    print("| example | method | fitted | converged | furthest from the truth, in sd | seconds |")
    print("|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        if sys.argv[1:] == ["stochastic"]:
            runs = [(CONFIGS / "sise3-gillespie.yaml", None)]
            runs += [(CONFIGS / "binomial-seir.yaml", each) for each in ("pmmh", "nuts")]
        else:
            runs = [(CONFIGS / f"{each}.yaml", None) for each in EXAMPLES + PUBLISHED]
            runs += [(converted_classic(Path(scratch)), None)]
        failures = [path for path, method in runs if not recovers(path, method)]
        os.chdir(CONFIGS)
    sys.exit(len(failures))

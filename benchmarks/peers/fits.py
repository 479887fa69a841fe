"""Whole fits, each a process of its own, judged against the case's reference posterior."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from problems import problem_of

from patchsim_bayes.inference.diagnostics import CONVERGENCE, MAX_DIVERGENT, MAX_R_HAT, MIN_ESS, convergence_of

PEER = Path(__file__).with_name("numpyro_fit.py")


def timed(arguments, cache, limit=None, cores=None):
    """Seconds, or None if the limit is passed."""
    environment = os.environ | {"PATCHSIM_BAYES_CACHE": str(cache), "JAX_COMPILATION_CACHE_DIR": str(cache)}
    pinned = ["taskset", "-c", ",".join(map(str, sorted(os.sched_getaffinity(0))[: cores or 2]))]
    started = time.perf_counter()
    try:
        done = subprocess.run(
            [*pinned, sys.executable, *arguments], env=environment, capture_output=True, timeout=limit
        )
    except subprocess.TimeoutExpired:
        return None
    assert done.returncode in (0, 3), done.stderr.decode()
    return time.perf_counter() - started


def matches(case, summary):
    """Whether the means and sds are those of the case's reference posterior."""
    expected = pd.read_csv(case / "expected.csv", index_col=0)
    allowed = yaml.safe_load((case / "expect.yaml").read_text())
    shift, width = (summary["mean"] - expected["mean"]) / expected["sd"], summary["sd"] / expected["sd"] - 1
    return bool(shift.abs().max() <= allowed["mean_within_sd"] and width.abs().max() <= allowed["sd_within"])


def judged(case, summary, divergent_share, seconds):
    """Over the parameters that both sides sample."""
    own = summary.loc[pd.read_csv(case / "expected.csv", index_col=0).index.intersection(summary.index)]
    ess, tail, r_hat = own["ess_bulk"].min(), own["ess_tail"].min(), own["r_hat"].max()
    converged = min(ess, tail) >= MIN_ESS and r_hat <= MAX_R_HAT and divergent_share <= MAX_DIVERGENT
    found = {"seconds": seconds, "ess": ess, "ess_tail": tail, "r_hat": r_hat, "divergent_share": divergent_share}
    return found | {"counts": bool(converged and matches(case, own)), "ess_a_second": ess / seconds}


def ours(case, folder, cores=None):
    arguments = ["-m", "patchsim_bayes.fit", case / "config.yaml", "--output", folder / "result"]
    seconds = timed(arguments, folder / "cache", cores=cores)
    run, summary = (
        json.loads((folder / "result/run.json").read_text()),
        pd.read_csv(folder / "result/summary.csv", index_col=0),
    )
    found = judged(case, summary, run["diagnostics"]["divergent_share"], seconds)
    return found | {"timings": run["timings"], "steps": run["diagnostics"]["solver"]["steps"]}


def peer(style, case, folder, steps, limit, first_draw=False):
    """The expert takes no more solver steps than we did."""
    problem = problem_of(case / "config.yaml")
    np.savez(folder / "problem.npz", **(problem | {"steps": max(steps // len(problem["counts"]), 1)}))
    arguments = [PEER, style, folder / "problem.npz", folder / "draws.npz", *["first-draw"] * first_draw]
    seconds = timed(arguments, folder / "jax-cache", limit)
    if seconds is None or first_draw:
        return {"seconds": seconds, "counts": False}
    draws, columns = dict(np.load(folder / "draws.npz")), {}
    divergent_share = draws.pop("diverging").mean()
    for text, values in draws.items():
        by_patch = {
            f"{text}[{patch}]": values[..., index] for index, patch in enumerate(problem["patches"]) if values.ndim > 2
        }
        columns |= by_patch or {text: values}
    values = np.stack(list(columns.values()), axis=-1)
    summary = {"mean": values.mean(axis=(0, 1)), "sd": values.std(axis=(0, 1))}
    summary |= dict(zip(CONVERGENCE, convergence_of(values), strict=True))
    return judged(case, pd.DataFrame(summary, list(columns)), divergent_share, seconds)

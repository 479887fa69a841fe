"""Each run is held to a cap on its memory and its processor time."""

import json
import os
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import yaml
from examples import sir
from pyarrow import csv
from scipy import stats

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")


def capped(script, folder, gib, seconds):
    limits = f"""
import resource
resource.setrlimit(resource.RLIMIT_DATA, ({gib} << 30, {gib} << 30))
resource.setrlimit(resource.RLIMIT_CPU, ({seconds}, {seconds}))
from patchsim_bayes.cli.main import main
"""
    # Each thread reserves memory, so on a large machine the cap would count those.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"}
    done = subprocess.run(
        [sys.executable, "-c", limits + script],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr[-2000:]
    return done


def test_20000_patches_with_10_million_observations(tmp_path):
    patches, days = np.arange(20_000), np.arange(1, 501)
    pd.DataFrame({"patch": patches, "population": 1000}).to_csv(tmp_path / "patches.csv", index=False)
    ring = {"source": np.tile(patches, 2), "target": np.append(patches, np.roll(patches, 1)), "weight": 0.5}
    pd.DataFrame(ring).to_csv(tmp_path / "ring.csv", index=False)
    rows = {"patch": patches.repeat(len(days)), "time": np.tile(days, len(patches)), "cases": np.full(10**7, 3)}
    csv.write_csv(pa.table(rows), tmp_path / "cases.csv")
    config = sir(
        Population=None,
        PatchFile="patches.csv",
        NetworkFile="ring.csv",
        Solver="discrete",
        Parameters={"beta": 0.02, "gamma": 0.01},
        Transitions={"S -> I": "beta * foi(I)"},
        Observations={"file": "cases.csv", "mean": "I", "likelihood": "Poisson"},
    )
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    S, I, expected = 995, 5, 0
    for _ in days:
        S, I = S - 0.02 * S * I / 1000, I + 0.02 * S * I / 1000 - 0.01 * I
        expected += len(patches) * stats.poisson.logpmf(3, I)
    done = capped("main(['loglik', 'config.yaml'])", tmp_path, gib=6, seconds=150)
    assert json.loads(done.stdout)["loglik"] == pytest.approx(expected, rel=1e-8)


def test_64_compartments_for_20_years(tmp_path):
    names = [f"C{number}" for number in range(64)]
    chain = {f"{a} -> {b}": "rate" for a, b in pairwise(names)}
    config = {
        "Population": 1e6,
        "compartments": names,
        "Parameters": {"rate": 0.006},
        "Transitions": chain,
        "TMax": 7306,
    }
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    capped("assert main(['simulate', 'config.yaml', '--output', '.']) == 0", tmp_path, gib=3, seconds=150)
    last = pd.read_csv(tmp_path / "trajectory.csv").iloc[-1]
    expected = 1e6 * stats.poisson(0.006 * 7305).pmf(np.arange(63))
    np.testing.assert_allclose(last[names[:-1]].to_numpy(float), expected, rtol=1e-5, atol=1e-3)


def test_past_each_limit_the_answer_is_a_quick_refusal(tmp_path):
    def rate(text):
        return sir(Transitions={"I -> R": text})

    pd.DataFrame({"patch": np.arange(200_001), "population": 9}).to_csv(tmp_path / "many.csv", index=False)
    pd.DataFrame({"patch": np.arange(100_000), "population": 9}).to_csv(tmp_path / "some.csv", index=False)
    pd.DataFrame({"patch": np.arange(9000), "population": 9, "x": np.arange(9000), "y": 0}).to_csv(tmp_path / "xy.csv")
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**31 + 1)
    (tmp_path / "cases.csv").write_text("time,cases\n1,1\n2,2\n")
    aliases = "Logging:\n  - &a0 [x, x]\n" + "".join(f"  - &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(30))
    configs = {
        "4 MiB": "#" * (2**22 + 1),
        "nested": "Logging: " + "[" * 10**5,
        "aliases": aliases,
        "10000 characters": rate("gamma + " * 2000 + "1"),
        "60 ": rate("(" * 3000 + "gamma" + ")" * 3000),
        "power": rate("gamma ** 9 ** 9 ** 9"),
        "2048 MiB": sir(Population=None, PatchFile="huge.csv"),
        "200,000": sir(Population=None, PatchFile="many.csv"),
        "neighbours": sir(Population=None, PatchFile="xy.csv", Distances={"x": "x", "y": "y"}),
        "256": sir(compartments=["S", "I", "R", *(f"C{number}" for number in range(254))]),
        "36526": sir(TMax=10**9),
        "delay": sir(Observations={"file": "cases.csv", "delay": "Gamma(5000, 1)"}),
        "GiB of memory": sir(Population=None, PatchFile="some.csv", TMax=36_000),
    }
    for number, config in enumerate(configs.values()):
        (tmp_path / f"{number}.yaml").write_text(config if isinstance(config, str) else yaml.safe_dump(config))
    script = f"""
import contextlib, io, json
for number in range({len(configs)}):
    with contextlib.redirect_stderr(said := io.StringIO()):
        print(json.dumps([main(["simulate", f"{{number}}.yaml"]), said.getvalue()]))
"""
    answers = map(json.loads, capped(script, tmp_path, gib=2, seconds=60).stdout.splitlines())
    assert [
        (words, *each) for words, each in zip(configs, answers, strict=True) if each[0] != 2 or words not in each[1]
    ] == []

"""Valid inputs, damaged at random. `--fuzz N` runs more rounds."""

import re
import shutil

import numpy as np
import pytest
from examples import ROOT

from patchsim_bayes.cli.main import main

CONFIG = """\
PatchFile: {file: patches.csv, exclude: [Far]}
NetworkFile: network.csv
StartDate: 2024-02-25
compartments: [S, I, R]
Initial: {I: {North: 5}}
Parameters: &values {beta: 0.4, gamma: 0.2, rho: 0.5}
PatchParameters: [{patch: South, parameters: {gamma: 0.3}}]
Transitions:
  S -> I: "beta * foi(I) * exp(drift)"
  I -> R: "RATE"
Events:
  - {move: S -> R, file: doses.csv, delay: 1}
Priors:
  beta: {prior: "Normal(0.4, 1)", lower: 0, per: patch}
  drift: {walk: "Normal(0, 0.1)", every: 7}
Observations:
  cases: {file: cases.csv, mean: "rho * flow(S, I)", likelihood: Poisson, until: 2025-01-01, delay: [0.5, 0.5]}
Inference: {chains: 2}
Forecast: {horizon: 7, thresholds: [5]}
Scenarios: {less: {from: 2024-04-01, Parameters: {beta: "beta / 2"}}}
"""
FILES = {
    "config.yaml": CONFIG.replace("RATE", "gamma"),
    "patches.csv": "patch,population\nNorth,1000\nSouth,2000\nFar,5\n",
    "network.csv": "source,target,weight\nNorth,North,1\nSouth,South,1\nNorth,South,0.1\n",
    "doses.csv": "date,patch,count\n2024-03-02,North,10\n",
    "cases.csv": "date,patch,cases\n2024-03-03,North,1\n2024-03-10,North,2\n2024-03-17,North,4\n",
}
EXPRESSIONS = [
    "gamma * (1 + 0.1 * cos(2 * pi * t / 365)) ** 2",
    "max(gamma, step(t - 3) * logistic(-I / N)) + seasonal(90, 0.1, 200, 0.2)",
    "sqrt(gamma) / exp(log(2)) - min(0, foi(I, 1e-3))",
]
DATES = [
    "2024-03-03|2024-03-10|2024-03-17",
    "2024-W09|2024-W10|2024-W11",
    "14/03/2024|21/03/2024|28/03/2024",
    "3 Mar 2024|10 Mar 2024|17 Mar 2024",
    "2024-03-03T00:00:00Z|2024-03-10 12:30|20240317",
    "Mar 2024|Apr 2024|May 2024",
]
PIECES = [
    *"()[]{}:,;-+*/=&!|>#%@`'\"\\.\t\n\0 ",
    *("**", "->", "0", "-1", "00", "53", "13", "0.5", "1e308", "1e-320", "1e999", "9" * 30, "9999", "nan", "inf"),
    *(
        "null",
        "true",
        "[]",
        "{}",
        "*values",
        "<<: ",
        "!!int ",
        "- ",
        "? ",
        "t",
        "N",
        "I",
        "S",
        "W",
        "foi",
        "flow(S, I)",
    ),
    *("spread(I)", "drift", "é", "²", "٣", "\u2028", "\ufeff", "\U0001f9a0", "file", "0001-01-01", "9999-12-31"),
]


def damaged(text, generator):
    parts = re.findall(r"\w+(?:\.\w+)?|.|\n", text)
    for _ in range(generator.choice([1, 1, 1, 2, 4])):
        words = [at for at, each in enumerate(parts) if each[:1].isalnum()]
        at = generator.choice(words) if words and generator.uniform() < 0.6 else generator.integers(len(parts))
        piece, other = PIECES[generator.integers(len(PIECES))], parts[generator.integers(len(parts))]
        parts[at] = [piece, piece, other, "", parts[at] + piece, parts[at] * 2][generator.integers(6)]
    return "".join(parts)


def of_expression(generator):
    return {"config.yaml": CONFIG.replace("RATE", damaged(generator.choice(EXPRESSIONS), generator))}


def of_yaml(generator):
    return {"config.yaml": damaged(FILES["config.yaml"], generator)}


def of_dates(generator):
    rows = damaged(generator.choice(DATES), generator).split("|")
    return {"cases.csv": "date,patch,cases\n" + "".join(f"{each},North,3\n" for each in rows)}


def of_classic(generator):
    files = {path.name: path.read_text() for path in sorted((ROOT / "configs" / "classic").iterdir())}
    name = generator.choice([*files, *["project.cfg"] * 4])
    files[name] = damaged(files[name], generator)
    return files | {"config.yaml": files["project.cfg"]}


@pytest.mark.parametrize("change", [of_expression, of_yaml, of_dates, of_classic])
def test_the_only_outcomes_are_a_result_and_status_2(change, tmp_path, capsys, pytestconfig):
    statuses, crashes = set(), {}
    for seed in range(pytestconfig.getoption("fuzz")):
        (folder := tmp_path / str(seed)).mkdir()
        for name, text in (FILES | change(np.random.default_rng(seed))).items():
            (folder / name).write_text(text, encoding="utf-8")
        try:
            statuses.add(main(["check", str(folder / "config.yaml")]))
            shutil.rmtree(folder)
        except Exception as error:
            crashes[repr(error)[:200]] = str(folder)
        capsys.readouterr()
    assert crashes == {} and statuses == {0, 2}

import shutil
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from examples import ROOT

import patchsim_bayes as pb
from patchsim_bayes.cli.main import main

IDS, PEOPLE = ["007", "A", "b"], np.array([9000.0, 5000.0, 7000.0])
KEYS = {
    "PatchFile": "pop.txt",
    "NetworkFile": "net.txt",
    "SeedFile": "seed.txt",
    "VaxFile": "vax.txt",
    "ParamFile": "beta.txt",
    "ExposureRate": 0.7,
    "InfectionRate": 0.5,
    "RecoveryRate": 0.3,
    "WaningRate": 0.01,
    "VaxWaningRate": 0.02,
    "SymptomaticProbability": 0.6,
    "AsymptomaticReduction": 0.5,
    "PresymptomaticReduction": 0.9,
    "ScalingFactor": 0.3,
    "VaxDelay": 2,
    "VaxEfficacy": 0.5,
    "StartDate": 340,
    "Duration": 50,
    "OutputFile": "curve.out",
    "OutputFormat": "Fractional",
}


def project(folder, kind="Static", **changes):
    """Writes a project, and returns its config and its networks."""
    folder.mkdir(exist_ok=True)
    networks = np.random.default_rng(0).dirichlet(np.ones(3), ({"Static": 1, "Monthly": 12, "Weekly": 53}[kind], 3))
    rows = [f"{IDS[i]} {IDS[j]} {index} {float(networks[index, i, j])}" for index, i, j in np.ndindex(networks.shape)]
    files = {
        "pop.txt": "b 7000\r\n007 9000\r\nA  5000 \r\n",
        "net.txt": "\n".join([*rows, "elsewhere A 0 0.5"]),
        "seed.txt": "0 A 10\n4 007 3\n900 b 1\n",
        "vax.txt": "1 b 800\n",
        "beta.txt": "A 0.2 0.9\nb 0.1 0.2 0.3 0.4\n",
        "run.cfg": "\n".join(
            f"{key}={value}" for key, value in (KEYS | {"NetworkType": kind} | changes).items() if value is not None
        ),
    }
    for name, text in files.items():
        (folder / name).write_bytes(text.encode())
    return folder / "run.cfg", networks


def by_the_equations(networks, force, moved=np.multiply, runs=()):
    """(*runs, patch, day). `moved` gives how many of some people leave with some probability."""
    S, (E, I, R, V), curve = np.tile(PEOPLE, (*runs, 1)), np.zeros((4, *runs, 3)), []
    for t in range(50):
        today = date(2017, 1, 1) + timedelta(340 + t)
        network = networks[{1: 0, 12: today.month - 1, 53: int(today.strftime("%U")) - 1}[len(networks)]]
        seeds, doses = np.array([3 * (t == 4), 10 * (t == 0), 0]), np.array([0, 0, 400 * (t == 3)])
        S, I, V = S - seeds - doses, I + seeds, V + doses
        beta = np.array([0.7, 0.9 if t else 0.2, 0.1 * (t + 1)]) if t < 4 else 0.7
        commuting = (beta * ((0.8 * I + 0.1 * E) @ network) / (PEOPLE @ network)) @ network.T
        infected = moved(S, (beta * I / PEOPLE) @ network if force else commuting)
        infectious, recovered, waned, unprotected = moved(E, 0.5), moved(I, 0.3), moved(R, 0.01), moved(V, 0.02)
        S, E, I = S - infected + waned + unprotected, E + infected - infectious, I + infectious - recovered
        R, V = R + recovered - waned, V - unprotected
        curve.append(infected)
    return 0.3 * np.stack(curve, axis=-1)


def curve_of(config):
    assert main(["simulate", str(config), "--output", str(config.parent / "out")]) == 0
    table = pd.read_csv(config.parent / "out" / "curve.out", sep=" ", header=None, dtype=str).set_index(0)
    assert list(table.index) == IDS
    return table.astype(float).to_numpy()


@pytest.mark.parametrize("model", ["Mobility", "Force"])
@pytest.mark.parametrize("kind", ["Static", "Monthly", "Weekly"])
def test_a_classic_project_and_its_conversion_both_follow_the_equations(tmp_path, capsys, kind, model):
    config, networks = project(tmp_path / "classic", kind, Model=model)
    expected = by_the_equations(networks, model == "Force")
    np.testing.assert_allclose(curve_of(config), expected, rtol=1e-11)
    messages = capsys.readouterr().err
    assert 'rows for "elsewhere" are skipped' in messages and "seed.txt, line 3" in messages

    assert main(["convert", str(config), "--output", str(tmp_path / "yaml")]) == 0
    shutil.rmtree(config.parent)
    exposed = pb.load(tmp_path / "yaml" / "config.yaml").simulate()["E"]
    np.testing.assert_allclose(0.3 * (exposed[1:] - 0.5 * exposed[:-1]).T, expected, rtol=1e-10)


def test_with_a_random_seed_each_rate_is_that_days_probability(tmp_path):
    config, networks = project(tmp_path, RandomSeed=7, ScalingFactor=1)
    curve = curve_of(config)
    assert (curve == curve.round()).all() and (curve == curve_of(config)).all()
    study = pb.load(config)
    infectious = study.simulate([1], replicates=20_000)["I"][:, 0, 1]
    assert (infectious.mean(), infectious.var()) == pytest.approx((7, 10 * 0.7 * 0.3), rel=0.03)

    # One run's total varies by a quarter, so many are compared with as many chain binomials of NumPy's.
    generator, exposed = np.random.default_rng(0), study.simulate(range(51), replicates=4000)["E"]
    chains = by_the_equations(networks, False, lambda n, p: generator.binomial(n.astype(int), p), [4000]) / 0.3
    infected = (exposed[:, 1:] - 0.5 * exposed[:, :-1]).sum(axis=1)  # on average, since half of E move on
    np.testing.assert_allclose(infected.mean(axis=0), chains.sum(axis=2).mean(axis=0), rtol=0.02)
    totals = chains.sum(axis=(1, 2))
    assert infected.sum(axis=1).std() == pytest.approx(totals.std(), rel=0.06)
    assert np.quantile(totals, 0.05) < curve.sum() < np.quantile(totals, 0.95)


def test_whole_output_is_rounded(tmp_path):
    config, networks = project(tmp_path, OutputFormat="Whole")
    np.testing.assert_array_equal(curve_of(config), by_the_equations(networks, False).round())
    assert "." not in (tmp_path / "out" / "curve.out").read_text()


def test_a_run_goes_on_from_its_saved_state(tmp_path):
    first, networks = project(tmp_path / "first", "Weekly", Duration=20, SaveState="True", SaveFile="state")
    start = curve_of(first)
    assert np.load(tmp_path / "first" / "out" / "state.npy").shape == (6, 3)
    later = {"SeedFile": None, "VaxFile": None, "ParamFile": None, "StartDate": 360, "Duration": 30}
    second, _ = project(tmp_path / "second", "Weekly", LoadState="True", LoadFile="../first/out/state.npy", **later)
    np.testing.assert_allclose(np.hstack([start, curve_of(second)]), by_the_equations(networks, False), rtol=1e-11)


def test_convert_never_replaces_an_edited_file(tmp_path):
    arguments = ["convert", str(ROOT / "configs" / "classic" / "project.cfg"), "--output", str(tmp_path)]
    assert main(arguments) == 0
    (tmp_path / "config.yaml").write_text("mine")
    assert main(arguments) == 2 and (tmp_path / "config.yaml").read_text() == "mine"


@pytest.mark.parametrize(
    ("changes", "file", "text", "says"),
    [
        ({"RecoverRate": 1}, None, None, 'Did you mean "RecoveryRate"?'),
        ({"RecoveryRate": -1}, None, None, "run.cfg, line 8"),
        ({"NetworkType": "Monthly"}, None, None, "no rows with index 11"),
        ({"LoadState": "True", "LoadFile": "pop.txt"}, None, None, "not a .npy file"),
        ({"SaveState": "True"}, None, None, '"SaveFile" is missing'),
        ({}, "pop.txt", "b 7000\n007 -9\nA 5\n", "pop.txt, line 2"),
        ({}, "seed.txt", "0 A 10\n0 Z 1\n", 'seed.txt, line 2: patch "Z" is not in pop.txt'),
        ({}, "net.txt", "A A 1\n", "net.txt, line 1: the row has 3 cells"),
        ({}, "beta.txt", "A 0.2 -1\n", "beta.txt, line 1"),
    ],
)
def test_a_bad_classic_project_is_told_by_file_and_line(tmp_path, capsys, changes, file, text, says):
    config, _ = project(tmp_path, **changes)
    if file:
        (tmp_path / file).write_text(text)
    assert main(["simulate", str(config), "--output", str(tmp_path / "out")]) == 2
    assert says in capsys.readouterr().err

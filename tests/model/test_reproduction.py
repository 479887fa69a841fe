"""R0 and Rt against next-generation matrices that are made by finite differences."""

import numpy as np
import pytest
import yaml
from examples import sir
from random_models import random_config

from patchsim_bayes.cli.main import main
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.model.expressions.evaluation import evaluate
from patchsim_bayes.model.expressions.graph import total
from patchsim_bayes.model.reproduction.infection import find_infection
from patchsim_bayes.model.reproduction.r0 import basic_reproduction_number
from patchsim_bayes.model.reproduction.rt import EffectiveReproduction

LINEAR_SEEDS = [seed for seed in range(64) if seed % 6 not in (2, 5)]  # the others have I under a power


def r0_of(config):
    system = read_project(config).system
    return basic_reproduction_number(system, np.zeros(0), find_infection(system))


def next_generation(system, infection, vector, counts):
    """The matrix, and the new infections, among the infected variables of the strata that hold anyone."""
    names, n = system.model.variables, system.size
    rows = [names.index(each) for each in infection.infected]
    new = [total(system.moving[own] for own in infection.transitions if own.target == names[row]) for row in rows]

    def rates(counts):
        found = evaluate([*new, *(system.change[row] for row in rows)], system.at_start(vector, list(counts)))
        return np.array([np.broadcast_to(each, n) for each in found]).reshape(2, -1)

    columns, at = [], rates(counts)
    for row, stratum in np.ndindex(len(rows), n):
        moved = counts.copy()
        moved[rows[row], stratum] += 1e-7
        columns.append((rates(moved) - at) / 1e-7)
    kept = np.tile(counts.sum(axis=0) > 0, len(rows))
    gains, changes = np.moveaxis(columns, 0, -1)[:, kept][:, :, kept]
    return gains @ np.linalg.inv(gains - changes), at[0, kept]


def peopled(seed):
    config = random_config(seed)
    for table in (config["PatchFile"], config.get("GroupFile", config["PatchFile"])):
        table["population"] = table["population"].replace(0, 700)
    if "GroupFile" in config:
        config["PatchFile"]["population"] = config["GroupFile"].groupby("patch")["population"].sum().to_numpy()
    system = read_project(config).fitted_system
    return system, find_infection(system), system.prior_quantiles(np.full(system.layout.size, 0.4))


@pytest.mark.parametrize("seed", LINEAR_SEEDS)
def test_r0_and_rt_of_a_random_model(seed):
    system, infection, vector = peopled(seed)
    names, start = system.model.variables, system.initial_counts(vector)
    counts = np.zeros(start.shape)
    counts[0] = start[: len(system.model.compartments)].sum(axis=0)
    if infection.susceptible == {"S"}:
        expected = np.abs(np.linalg.eigvals(next_generation(system, infection, vector, counts)[0])).max()
        assert basic_reproduction_number(system, vector, infection) == pytest.approx(expected, rel=1e-4)

    generator = np.random.default_rng(seed)
    counts[names.index("R")] = counts[0] * generator.uniform(size=system.size)
    for text in infection.infected:
        counts[names.index(text)] = 1e-6 * generator.uniform(size=system.size)
    matrix, new = next_generation(system, infection, vector, counts)
    found = EffectiveReproduction(system, infection).mean(system.at_start(vector, list(counts)), np.sum)
    assert found == pytest.approx(matrix.sum(axis=0) @ new / new.sum(), rel=1e-3)


@pytest.mark.parametrize("rate", ["beta * (I + iota) ** alpha / N", "beta * I ** alpha / N"])
def test_r0_with_the_infectious_under_a_power(rate):
    config = sir(Parameters={"beta": 0.654, "alpha": 1, "iota": 2}, Transitions={"S -> I": rate})
    assert r0_of(config) == pytest.approx(3.27)


@pytest.mark.parametrize("power", [0.9, 1.2])
def test_check_says_where_r0_does_not_exist(power, tmp_path, capsys):
    config = sir(Transitions={"S -> I": f"beta * I ** {power} / N"})
    assert np.isnan(r0_of(config))
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    assert main(["check", str(tmp_path / "config.yaml")]) == 0
    assert "R0 is not defined" in capsys.readouterr().out

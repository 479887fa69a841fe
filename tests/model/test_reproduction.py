"""R0, Rt, infections and spread of random models, against what a cohort of new cases goes on to do.

The references know the models' flows as functions, and their compartments by name. They take no derivative, and do not
ask the package which flows are infections.
"""

from dataclasses import replace

import numpy as np
import pytest
import yaml
from examples import at_values, by_scipy, sir
from random_models import random_config
from scipy.linalg import expm

from patchsim_bayes.cli.main import main
from patchsim_bayes.forecasting.epidemic.spread import spread_of
from patchsim_bayes.forecasting.epidemic.summaries import epidemic_summaries
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.model.expressions.evaluation import NumpyArrays, Program, as_arguments, value_of
from patchsim_bayes.model.expressions.graph import HELD_TIME, TIME
from patchsim_bayes.model.reproduction.infection import find_infection
from patchsim_bayes.model.reproduction.r0 import basic_reproduction_number
from patchsim_bayes.model.reproduction.rt import EffectiveReproduction
from patchsim_bayes.model.spec.model import whole_of

UNDER_A_POWER = (2, 5)  # modulo 6, the seeds that have no R0


def r0_of(config):
    system = read_project(config).system
    return basic_reproduction_number(system, np.zeros(0), find_infection(system))


def peopled(seed):
    config = random_config(seed)
    for table in (config["PatchFile"], config.get("GroupFile", config["PatchFile"])):
        table["population"] = table["population"].replace(0, 700)
    if "GroupFile" in config:
        config["PatchFile"]["population"] = config["GroupFile"].groupby("patch")["population"].sum().to_numpy()
    return config


class Flows:
    """Those of a random model, at counts that are (variable, ..., stratum)."""

    def __init__(self, system, vector):
        self.system, self.vector, self.names = system, vector, system.model.variables
        self.rows = {name: row for row, name in enumerate(self.names)}
        relapses = any(route.move in (("R", "E"), ("R", "I")) for route in system.moving)  # and then R is infected too
        exits = [route for route in system.moving if route.source == "S" and route.local]
        self.infections = [route for route in exits if relapses or route.target != "R"]
        given = system.at_start(vector, [0] * len(self.names))
        self._program = Program([*system.moving.values(), *system.change], given, NumpyArrays())

    def at(self, counts, time=0.0):
        """The flows by transition, and the rates of change."""
        given = self.system.at_start(self.vector, list(counts)) | {TIME: np.full(1, time)}
        with np.errstate(all="ignore"):
            found = self._program(given | {HELD_TIME: np.full(1, time + 1e-9)})
        found = [np.broadcast_to(values, counts.shape[1:]) for values in found]
        return dict(zip(self.system.moving, found, strict=False)), np.array(found[len(self.system.moving) :])

    def without(self, counts, variables, strata):
        """With those people recovered, or that pathogen gone, for each row of the mask `strata`."""
        counts = np.repeat(counts[:, None], len(strata), axis=1)
        for variable in variables:
            taken = counts[self.rows[variable]] * strata
            counts[self.rows[variable]] -= taken
            counts[self.rows["R"]] += 0 if variable == "phi" else taken
        return counts


def offspring_of_cohorts(flows, counts):
    """(variable and stratum infected, variable and stratum that the cohort starts in), as `counts` hold still."""
    names, rows, size = flows.names, flows.rows, flows.system.size
    now, changes = flows.at(counts)
    moves, causes = np.zeros((2, len(names), size, len(names), size))
    for transition, flow in now.items():
        if transition.source not in (None, "S"):  # the cohort's members go as everyone does, until they are susceptible
            source = rows[transition.source]
            leaving = np.diag(flow / counts[source])
            moves[source, :, source] -= leaving
            if transition.target not in (None, "S"):
                arriving = transition.arrivals(next(iter(as_arguments([0]))), whole=False)
                given = flows.system.at_start(flows.vector, list(counts)) | as_arguments([leaving])
                moves[rows[transition.target], :, source] += value_of(arriving, given).T
    for whole in {whole_of(name) for name in names} - {"S", "R"}:  # each has its share in what all of them cause
        stages = [name for name in names if whole_of(name) == whole]
        count = sum(counts[rows[stage]] for stage in stages)
        fewer, other_changes = flows.at(flows.without(counts, stages, np.eye(size)))
        for stage in stages:
            for route in (route for route in flows.infections if whole[0] != "J" or route.target == whole):
                causes[rows[route.target], :, rows[stage]] += (now[route] - fewer[route]).T / count
            if "phi" in rows:
                moves[rows["phi"], :, rows[stage]] += (changes[rows["phi"]] - other_changes[rows["phi"]]).T / count
    moves, causes = (matrix.reshape(len(names) * size, -1) for matrix in (moves, causes))
    cohort_and_tally = np.block([[moves, 0 * moves], [causes, 0 * causes]])
    return expm(1e5 * cohort_and_tally)[len(moves) :, : len(moves)]


@pytest.mark.parametrize("seed", range(48))
def test_r0_and_rt_of_a_random_model_are_what_a_cohort_of_new_cases_causes(seed):
    system = read_project(peopled(seed)).fitted_system
    vector, infection = system.prior_quantiles(np.full(system.layout.size, 0.4)), find_infection(system)
    flows, people = Flows(system, vector), system.initial_counts(vector)[: len(system.model.compartments)].sum(axis=0)
    counts = np.full((len(flows.names), system.size), 1e-7)
    counts[0] = people
    if seed % 6 not in UNDER_A_POWER:
        expected = np.abs(np.linalg.eigvals(offspring_of_cohorts(flows, counts))).max()
        assert basic_reproduction_number(system, vector, infection) == pytest.approx(expected, rel=1e-4)

    shares = np.random.default_rng(seed).dirichlet(np.ones(len(system.model.compartments)), system.size).T
    counts[: len(shares)], counts[len(shares) :] = shares * people, 0.05
    new = np.zeros(counts.shape)
    for route in flows.infections:
        new[flows.rows[route.target]] += flows.at(counts)[0][route]
    expected = offspring_of_cohorts(flows, counts).sum(axis=0) @ new.ravel() / new.sum()
    found = EffectiveReproduction(system, infection).mean(system.at_start(vector, list(counts)), np.sum)
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("seed", [1, 2, 3, 9, 10, 27, 30, 39])
def test_infections_attack_rate_and_spread_of_a_random_model_are_those_of_a_simulation(seed):
    config = {key: value for key, value in peopled(seed).items() if key not in ("Events", "Onset", "Solver")}
    every_prior = " + ".join(name for name in config["Priors"] if name.startswith("x"))  # which must all be used
    config["Transitions"]["R ->"] = f"0 * ({every_prior})"
    system = read_project(config).fitted_system
    vector, patches = system.prior_quantiles(np.full(system.layout.size, 0.4)), len(system.model.strata.patches)
    flows, start, end = Flows(system, vector), system.initial_counts(vector), max(s.end for s in system.model.streams)
    infectious = [name for name in flows.names if name not in ("S", "R")]
    in_patch = np.eye(patches).repeat(system.size // patches, axis=1)

    def change(time, values):
        counts = np.maximum(values[: start.size].reshape(start.shape), 0)
        (now, changes), (fewer, _) = flows.at(counts, time), flows.at(flows.without(counts, infectious, in_patch), time)
        new, left = (sum(own[route] for route in flows.infections) @ in_patch.T for own in (now, fewer))
        return np.concatenate([changes.ravel(), new, (new - left).T.ravel()])

    times = np.array([0, 1, 2, 3, 4, end + 1e-9])
    path = by_scipy(change, [*start.ravel(), *np.zeros(patches + patches**2)], times, rtol=1e-6, method="RK45")
    infected, pairs = path[:5, start.size :][:, :patches], path[-1, -(patches**2) :].reshape(patches, patches)
    fitted = replace(at_values(config, vector, 1), engine="torch")
    _, infections, attack_rate = epidemic_summaries(fitted, 0).values[2, :, :5, :patches]
    np.testing.assert_allclose(infections, np.diff(infected, axis=0, prepend=0), rtol=2e-3, atol=1e-4)
    np.testing.assert_allclose(attack_rate, infected / (in_patch @ value_of(system.model.population)), 2e-3, 1e-7)
    if patches > 1:
        spread = spread_of(fitted)
        assert len(spread.sources) or "phi carries infection" in spread.warnings[0]
        np.testing.assert_allclose(spread.infections[1], pairs[spread.targets, spread.sources], rtol=5e-3, atol=1e-3)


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

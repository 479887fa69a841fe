import numpy as np
import pandas as pd
import pytest
import yaml
from examples import SCHOOL, regions, sir

import patchsim_bayes as pb
from patchsim_bayes.cli.main import main
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.simulation.sensitivity import Outputs, first_order_indices

ISHIGAMI = "final(sin(a) + 7 * sin(b) ** 2 + 0.1 * c ** 4 * sin(a))"


def test_ishigamis_function_has_its_known_indices():
    priors = dict.fromkeys("abc", "Uniform(-pi, pi)")
    config = sir(TMax=2, Priors=priors, Sensitivity={"outputs": {"y": ISHIGAMI, "fixed": "final(N)"}})
    found = pb.load(config).sensitivity(samples=4096, seed=1)
    table = found.indices[found.indices["output"] == "y"]
    for kind, known in {"first": [0.3139, 0.4424, 0], "total": [0.5576, 0.4424, 0.2437]}.items():
        np.testing.assert_allclose(table[kind], known, atol=0.01)
        assert ((table[f"{kind}_lower"] < known) & (known < table[f"{kind}_upper"])).all()
    assert found.indices["first"][3:].isna().all() and "same in every run" in found.notes[0]


def test_outputs_are_those_of_a_simulation_summed_over_patches():
    texts = {"attack": "final(R / N)", "height": "peak(I)", "when": "peak_time(I)", "new": "cumulative(flow(S, I))"}
    project = read_project(regions(Priors={"beta": "Uniform(0.3, 0.6)"}, Sensitivity={"outputs": texts}))
    found = Outputs(project.system, project.sensitivity(project.system).outputs, project.times)(np.array([[0.4]]), 1)
    S, I, R = (pb.load(regions()).simulate(beta=0.4)[each].sum(axis=1) for each in "SIR")
    np.testing.assert_allclose(found[:, 0], [R[-1] / 3500, I.max(), I.argmax(), S[0] - S[-1]], rtol=1e-5)


def test_process_noise_is_an_input_of_a_stochastic_model():
    """Of n people, Binomial(n, p) are left, whose variance has a part from p and a part from chance."""
    config = sir(Solver="binomial", TMax=2, Initial={"I": 100}, Priors={"p": "Uniform(0.4, 0.6)"})
    config |= {"Parameters": {}, "Transitions": {"I -> R": "-log(p)"}}
    table = pb.load(config).sensitivity(outputs={"left": "final(I)"}, seed=1).indices
    parts = np.array([100**2 * 0.2**2 / 12, 100 * (0.25 - 0.2**2 / 12)])
    assert table["parameter"].tolist() == ["p", "(process noise)"]
    np.testing.assert_allclose(table["first"], parts / parts.sum(), atol=0.03)


def test_patchsims_block_means_the_same_as_ours(tmp_path):
    block = {"Name": "s", "Method": "sobol", "BaseSamples": 64, "Seed": 3, "Parameters": {"beta": [0.3, 0.6]}}
    block["Parameters"] |= {"gamma": [0.1, 0.2]}
    block["Metrics"] = {"top": {"Columns": ["I_0", "I_1", "I_2"], "Reduce": "max"}}
    block["Metrics"] |= {"south": {"Columns": ["R_1"], "Reduce": "final"}}
    theirs = pb.load(regions(Sensitivity=block)).sensitivity().indices
    priors = {"beta": "Uniform(0.3, 0.6)", "gamma": "Uniform(0.1, 0.2)"}
    south = {"PatchParameters": [{"patch": "South", "parameters": {"counted": 1}}], "Parameters": {"counted": 0}}
    outputs = {"top": "peak(I)", "south": "final(R * counted)"}
    ours = pb.load(regions(Priors=priors, Sensitivity={"outputs": outputs}, **south)).sensitivity(samples=64, seed=3)
    pd.testing.assert_frame_equal(theirs, ours.indices)


def test_first_order_indices_of_dependent_inputs_are_squared_correlations():
    generator = np.random.default_rng(1)
    inputs = generator.multivariate_normal([0, 0, 0], [[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]], 8000)
    estimate, lower, upper = first_order_indices(inputs, inputs[:, 0] + generator.normal(size=8000), generator)
    np.testing.assert_allclose(estimate, [0.5, 0.18, 0], atol=0.02)
    assert (upper - lower < 0.06).all()


def test_the_command_takes_a_config_or_a_result(tmp_path):
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(sir(Priors={"beta": "Uniform(0.3, 0.6)"})))
    assert main(["sensitivity", str(tmp_path / "config.yaml"), "--output", str(tmp_path), "--samples", "256"]) == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "sobol.csv")[["first", "total"]], 1, atol=0.06)
    pb.load(SCHOOL).fit("laplace", seed=1).save(tmp_path / "fit")
    assert main(["sensitivity", str(tmp_path / "fit"), "--outputs", "rate=final(beta)"]) == 0
    table = pd.read_csv(tmp_path / "fit" / "sensitivity" / "sobol.csv").set_index("parameter")
    assert table.loc["beta", "first"] > 0.97 and table["total"].isna().all()


@pytest.mark.parametrize(
    ("outputs", "priors", "message"),
    [
        ({"x": "I"}, {}, "not one number"),
        ({"x": "peak(final(I))"}, {}, "inside another"),
        ({"x": "peak(J)"}, {}, "not a known name"),
        ({"x": "final(log(beta - 0.58))"}, {}, "has no value in .* as at beta"),
        ({"x": "peak(I)"}, {"gamma": "Uniform(0, beta)"}, "independent inputs"),
    ],
)
def test_what_has_no_indices_is_refused_with_the_reason(outputs, priors, message):
    with pytest.raises(pb.InputError, match=message):
        pb.load(sir(Priors={"beta": "Uniform(0.3, 0.6)"} | priors)).sensitivity(outputs=outputs, samples=64, seed=1)

import numpy as np
import pandas as pd
import pytest
import yaml
from examples import sir, stream
from scipy import stats

import patchsim_bayes as pb
from patchsim_bayes.checking.ranks import Uniformity, rank_among
from patchsim_bayes.cli.main import main


def test_the_test_of_uniformity_has_its_stated_level_and_its_band_agrees():
    test, generator = Uniformity(100, 99), np.random.default_rng(1)
    every = generator.integers(100, size=(2000, 100))
    p, (low, high) = np.array([test.p_value(each) for each in every]), test.band(0.05)
    assert (p < 0.05).mean() == pytest.approx(0.05, abs=0.015)
    outside = np.array([((own := test.cumulative(each)) < low).any() or (own > high).any() for each in every])
    assert (outside == (p < 0.05)).mean() > 0.99


@pytest.mark.parametrize(("shift", "width"), [(0.5, 1), (0, 0.55), (0, 2)])
def test_a_posterior_that_is_shifted_too_narrow_or_too_wide_fails_it(shift, width):
    generator = np.random.default_rng(0)
    ranks = rank_among(generator.normal(shift, width, (99, 200)), generator.normal(size=200), generator)
    assert Uniformity(200, 99).p_value(ranks) < 0.001


def test_ties_take_every_rank_alike():
    ranks = rank_among(np.zeros((9, 5000)), np.zeros(5000), np.random.default_rng(0))
    assert stats.chisquare(np.bincount(ranks, minlength=10)).pvalue > 0.01


def written(folder, likelihood):
    pd.DataFrame({"time": np.arange(4, 41, 4), "cases": 1}).to_csv(folder / "cases.csv", index=False)
    config = sir(
        Priors={"beta": "LogNormal(-0.7, 0.15)"},
        Observations={"file": "cases.csv", "mean": "5 * flow(S, I)", "likelihood": likelihood},
        Inference={"chains": 2, "draws": 900},
    )
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    return str(folder / "config.yaml")


def test_a_right_model_passes_and_a_stopped_run_goes_on_with_its_seed(tmp_path, capsys):
    study = pb.load(written(tmp_path, "NegativeBinomial(3)"))
    first = study.sbc(tmp_path / "out", replicates=1, seed=2)
    capsys.readouterr()
    whole = study.sbc(tmp_path / "out", replicates=20)
    assert capsys.readouterr().err.count("kept from an earlier run") == 1
    pd.testing.assert_frame_equal(whole.ranks[:2], first.ranks)
    assert whole.summary()["quantity"].tolist() == ["beta", "(log-likelihood)"] and whole.summary()["uniform"].all()
    assert (
        stats.kstest(np.log(whole.ranks.query("quantity == 'beta'")["truth"]), stats.norm(-0.7, 0.15).cdf).pvalue > 0.01
    )


def test_a_likelihood_that_is_wrong_on_purpose_is_caught(tmp_path, capsys):
    config = written(tmp_path, "NegativeBinomial(3)")
    wrong = ["--simulate-with", config, "--set", "Observations.likelihood=Poisson", "--output", str(tmp_path / "out")]
    assert main(["sbc", config, *wrong, "--replicates", "15", "--seed", "1"]) == 3
    assert "are not uniform" in capsys.readouterr().err
    assert not pd.read_csv(tmp_path / "out" / "uniformity.csv")["uniform"].any()
    assert (tmp_path / "out" / "ranks.png").is_file()


def test_data_cannot_be_simulated_at_other_times():
    one, other = (
        sir(Priors={"beta": "Beta(5, 5)"}, Observations=stream({"time": [t, t + 1], "cases": 1})) for t in (2, 3)
    )
    with pytest.raises(pb.InputError, match="same places and times"):
        pb.load(one).sbc(simulate_with=pb.load(other))

"""What a table's values mean: scales, zeros, percentages, limits of detection and replicates. All are synthetic."""

import numpy as np
import pandas as pd
import pytest
import torch
from examples import GROUPS, PATCHES, POPULATIONS, regions, sir, sir_by_scipy, stream
from pyro import poutine
from scipy import stats

import patchsim_bayes as pb
from patchsim_bayes.errors import InputError
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.outputs.tables.tidy import observation_table

INFECTIOUS = sir_by_scipy(np.arange(41.0))[:, 1, 0]
STATES = PATCHES.assign(state=["A", "A", "B"], coverage=[0.5, 0.5, 0.25], labs=[1, 2, 3])
SEWAGE = {"mean": "I", "likelihood": "LogNormal(0.5)"}


def read(table, places=None, **options):
    config = (places or {"Population": 1e6}) | {"Observations": {"file": pd.DataFrame(table), **options}}
    project = read_project(config)
    return observation_table(project.reports), " ".join(project.notices.warnings)


def series(*values, **columns):
    return {"time": np.arange(1, len(values) + 1), "cases": values, **columns}


def ends(found):
    return [
        value if not np.isnan(value) else (lowest, highest)
        for value, lowest, highest in found.reindex(columns=["value", "lowest", "highest"]).to_numpy()
    ]


@pytest.mark.parametrize(
    ("places", "labels", "people"),
    [
        ({"PatchFile": STATES}, {"patch": PATCHES.patch}, POPULATIONS),
        ({"PatchFile": STATES}, {"state": ["A", "B"]}, [3000, 500]),
        ({"PatchFile": STATES}, {}, [3500]),
        ({"PatchFile": STATES, "GroupFile": GROUPS}, {"patch": PATCHES.patch}, POPULATIONS),
        ({"PatchFile": STATES, "GroupFile": GROUPS}, {"group": GROUPS.group[:2]}, [1050, 2450]),
        ({"PatchFile": STATES, "GroupFile": GROUPS}, GROUPS[["patch", "group"]], GROUPS.population),
    ],
)
def test_a_rate_is_multiplied_by_the_people_that_its_row_covers(places, labels, people):
    table = {"time": 1, **labels, "rate": [12.34] * len(people)}
    found, warnings = read(table, places, scale="population / 1000")
    assert found.value.tolist() == np.round(0.01234 * np.array(people)).tolist() and not warnings


def test_another_column_scales_a_region_only_if_its_patches_share_it():
    table = {"time": 1, "state": ["A", "B"], "cases": [10, 10]}
    assert read(table, {"PatchFile": STATES}, scale="1 / coverage")[0].value.tolist() == [20, 40]
    with pytest.raises(InputError, match='"labs" differs among the patches'):
        read(table, {"PatchFile": STATES}, scale="labs")


@pytest.mark.parametrize(
    ("scale", "cause"),
    [("populaton / 10", 'Did you mean "population"'), ("0", "above 0"), ("step(3)", "time"), ("1 / (labs - 1)", "inf")],
)
def test_a_scale_that_makes_no_sense_is_refused(scale, cause):
    with pytest.raises(InputError, match=cause):
        read({"time": 1, "patch": PATCHES.patch, "cases": 1}, {"PatchFile": STATES}, scale=scale)


def test_a_scaled_interval_keeps_the_counts_that_lie_inside_it():
    cells = series("<5", "<=5", "1-4", ">2", "2.4")
    assert ends(read(cells, scale=10)[0]) == [(0, 49), (0, 50), (10, 40), (21, np.inf), 24]
    assert ends(read(series("<5", ">2", "3"), scale=1)[0]) == [(0, 4), (3, np.inf), 3]


def test_scaled_running_totals_lose_no_case_to_rounding():
    found, _ = read(series(*np.arange(11) * 0.04), scale=10, cumulative=True)
    assert found.value.sum() == 4 and set(found.value) == {0, 1}


def test_continuous_values_are_scaled_and_not_rounded():
    assert read(series(1.5, 2.25), scale=0.1, **SEWAGE)[0].value.tolist() == pytest.approx([0.15, 0.225])


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (("12.5%", "0", "3 %", "<1%"), {}),
        (("12,5%", "0%", "3,0%", "<1%"), {}),
        (("12.5%", "0", "3%", "<1%"), {"scale": 0.01}),
        (("12.5%", "0", "3%", "<1%"), {"scale": "1 / 100"}),
        (("12.5", "0", "3", "<1"), {"scale": 0.01}),
    ],
)
def test_a_percentage_is_divided_by_100_once(cells, options):
    found, _ = read(series(*cells), mean="I / N", likelihood="Beta(9)", **options)
    assert np.hstack(ends(found)) == pytest.approx([0.125, 0, 0.03, 0, 0.01])


def test_a_column_with_and_without_percent_signs_is_refused():
    with pytest.raises(InputError, match=r'"0\.2" has no percent sign'):
        read(series("12%", "0.2"), mean="I / N", likelihood="Beta(9)")


def test_the_cells_under_zero_are_0_and_others_stay_missing():
    found, _ = read(series("-", "4", "", "NA", "X", "<5", "-1"), zero=["-", "", "x", "<5", -1])
    assert (found.time.tolist(), found.value.tolist()) == ([1, 2, 3, 5, 6, 7], [0, 4, 0, 0, 0, 0])


def test_zero_holds_in_a_wide_table_and_for_trials():
    wide = {"time": [1, 2], "North": ["-", "2"], "South": ["", "-"]}
    assert read(wide, {"PatchFile": PATCHES}, zero=["-", None])[0].value.tolist() == [0, 2, 0, 0]
    tests = stream(series("-", "2", tested=["-", "9"]), "I / N", "Binomial(tested)", zero="-")
    assert pb.load(sir(Observations=tests)).loglik() == pytest.approx(stats.binom.logpmf(2, 9, INFECTIOUS[2] / 1000))


def test_a_word_is_refused_with_the_key_that_would_read_it():
    with pytest.raises(InputError, match=r'missing: \["-"\].*zero: \["-"\]'):
        read(series("3", "-"))
    with pytest.raises(InputError, match="limit: NUMBER") as refusal:
        read(series("3", "<LOD"), **SEWAGE)
    assert "missing" not in str(refusal.value)
    with pytest.raises(InputError, match="also listed under `missing`"):
        read(series("3", "-"), zero="-", missing="-")


def test_to_leave_out_samples_below_the_limit_earns_a_warning():
    assert "biases the fit" in read(series("3", "<LOD", "5"), missing="<LOD", **SEWAGE)[1]
    assert not read(series("3", "ND", "5"), missing="ND", **SEWAGE)[1]


@pytest.mark.parametrize("cell", ["0", "1.9", "-4", "<2", "<LOD", "< loq", "ND", "n.d.", "BDL", "Not detected", "<DL"])
def test_each_spelling_of_a_sample_below_the_limit_is_that_interval(cell):
    assert ends(read(series(cell, "2", "7.5", "NA"), limit=2, **SEWAGE)[0]) == [(0, 2), 2, 7.5]


def test_replicates_and_each_rows_limit_enter_the_likelihood_of_both_engines():
    times, limits = np.array([4, 9, 4, 9, 9, 12]), np.array([3, 5, 3, 5, 2, 5])
    table = {"time": times, "copies": ["ND", "20", "4.5", "<LOD", "3", "31"], "lod": limits}
    observations = stream(table, "I", "LogNormal(0.5)", limit="lod", repeated="each", scale=2)
    expected = stats.lognorm(0.5, scale=INFECTIOUS[times])
    terms = np.where([1, 0, 0, 1, 0, 0], expected.logcdf(2 * limits), expected.logpdf([1, 40, 9, 1, 6, 62]))
    study = pb.load(sir(Observations=observations, Priors={"beta": "Uniform(0, 1)"}))  # whose log density is 0
    conditioned = poutine.condition(study.pyro_model(), {"beta": torch.tensor(0.5, dtype=torch.float64)})
    in_torch = poutine.trace(conditioned).get_trace().log_prob_sum().item()
    assert [study.loglik(), in_torch] == pytest.approx([terms.sum()] * 2, abs=1e-3)


def test_a_particle_filter_scores_every_replicate():
    """Nobody moves, so the filter's estimate is exact."""
    table = {"time": [1, 1, 1, 2, 2], "cases": [0, 9, 14, 2, 11]}
    observations = stream(table, "I", "Poisson", limit=3, repeated="each")
    config = sir(Observations=observations, Solver="binomial", Initial={"I": 10}, Parameters={"beta": 0, "gamma": 0})
    expected = 2 * stats.poisson.logcdf(2, 10) + stats.poisson.logpmf([9, 14, 11], 10).sum()
    assert pb.load(config).loglik() == pytest.approx(expected)


def test_a_normal_value_below_the_limit_may_be_negative():
    assert ends(read(series(0, 5), mean="I", likelihood="Normal(1)", limit=2)[0]) == [(-np.inf, 2), 5]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"limit": "lod"}, "is no limit of detection"),
        ({"limit": "lodd"}, "has no column"),
        ({"limit": 2, "cumulative": True}, "a limit is for measured values"),
        ({"repeated": "each", "absent": "zero"}, "needs one value"),
        ({"repeated": "each", "completeness": [0.5]}, "needs one value"),
        ({"repeated": "each", "likelihood": "Multinomial"}, "one split"),
    ],
)
def test_limits_and_replicates_are_refused_where_they_have_no_meaning(options, cause):
    with pytest.raises(InputError, match=cause):
        read(series(0, 5, lod=["", "2"]), **SEWAGE | options)


def test_nobody_is_told_to_add_up_concentrations():
    table = {"time": [1, 1, 2], "cases": [2.5, 3.5, 4]}
    with pytest.raises(InputError, match="repeated: each") as refusal:
        read(table, **SEWAGE)
    assert "sum" not in str(refusal.value)
    assert "repeated: each" in read(table, repeated="sum", **SEWAGE)[1]


def test_replicates_with_their_own_trials_earn_a_warning_about_the_bands():
    table = {"time": [1, 1], "cases": [2, 3], "tested": [10, 50]}
    assert "different trials" in read(table, mean="I / N", likelihood="Binomial(tested)", repeated="each")[1]
    assert not read(table, mean="I / N", likelihood="Binomial(50)", value="cases", repeated="each")[1]


def test_sites_that_are_renamed_to_one_patch_are_replicates_unless_they_count():
    table = {"time": 1, "patch": ["a", "b"], "cases": [3, 4]}
    options = {"rename": {"a": "North", "b": "North"}, "repeated": "each"}
    assert read(table, {"PatchFile": PATCHES}, **options, **SEWAGE)[0].value.tolist() == [3, 4]
    with pytest.raises(InputError, match="a part's count for the whole's"):
        read(table, {"PatchFile": PATCHES}, **options)


def test_replicates_may_give_their_own_periods_and_be_revised():
    table = {"start": [1, 1, 1, 3], "end": [2, 2, 2, 4], "cases": [7, 8, 9, 5], "vintage": [3, 5, 5, 5]}
    assert read(table, repeated="each", start="start", end="end")[0].value.tolist() == [8, 9, 5]


@pytest.mark.parametrize("between", ["hold", "linear"])
def test_a_covariate_is_scaled_in_each_patch(between):
    def simulated(table, **options):
        covariate = {"file": pd.DataFrame(table), "between": between, **options}
        config = regions(Covariates={"births": covariate}, Transitions={"-> S": {"flow": "births"}})
        return pb.load(config).simulate([0, 10])["S"]

    shared = {"time": [0, 5, 10], "births": ["2%", "-", "1%"]}
    by_patch = {"time": [0, 5, 10]} | dict(zip(PATCHES.patch, np.outer(POPULATIONS, [0.02, 0, 0.01]), strict=True))
    assert simulated(shared, scale="population", zero="-") == pytest.approx(simulated(by_patch))

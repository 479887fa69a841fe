import re
import shutil

import numpy as np
import pandas as pd
import pytest
from examples import GROUPS, INTERACTIONS, MIXING, PATCHES, ROOT, SHARES, WEIGHTS, regions, rows_of, sir

import patchsim_bayes as pb
from patchsim_bayes.cli.main import main
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.outputs.report.description.diagram import flows_of, places_of


@pytest.fixture
def check(tmp_path, capsys):
    def run(config):
        for name, raw in read_project(config).portable().items():
            (tmp_path / name).write_bytes(raw)
        assert main(["check", str(tmp_path / "config.yaml")]) == 0
        return capsys.readouterr().out

    return run


def r0_in(text):
    return float(re.search(r"R0 = (\S+),", text)[1])


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


DEMOGRAPHY = {"S -> I": None, "S -> E": "beta * I / N", "E -> I": 0.3, "-> S": "0.01 * N"} | {
    f"{each} ->": 0.01 for each in "SEIR"
}
VECTORS = {"S -> I": "0.3 * W / 1000", "V -> W": "0.4 * I / 1000", "W -> V": 0.1}
RING = [f"p{index}" for index in range(500)]


@pytest.mark.parametrize(
    ("config", "expected"),
    [
        (sir(), 2.5),
        (sir(Transitions={"S -> I": "beta * I"}), 2500),
        (sir(Transitions={"S -> I": "beta * I / (S + I + R) + 0.001", "R -> S": 0.1}), 2.5),
        (sir(compartments=list("SEIR"), Transitions=DEMOGRAPHY), 0.5 * 0.3 / (0.31 * 0.21)),
        (
            sir(Population=4000, compartments=list("SIRVW"), Initial={"V": 3000}, Transitions=VECTORS),
            np.sqrt(0.3 / 0.1 * 1.2 / 0.2),
        ),
        (sir(Continuous={"phi": "2 * I / N - 0.4 * phi"}, Transitions={"S -> I": "beta * phi"}), 0.5 * 2 / (0.4 * 0.2)),
        (sir(compartments=list("SIRV"), Initial={"V": 500}), 2.5),
        (regions(), 2.5 * radius(WEIGHTS)),
        (
            regions(
                PatchFile=pd.DataFrame({"patch": RING, "population": 100}),
                NetworkFile=pd.DataFrame({"source": RING + RING[:-1], "target": RING + RING[1:], "weight": 0.8}),
                Initial={"I": {"p0": 1}},
            ),
            2.5 * 0.8,
        ),
        (regions(PatchFile=PATCHES.assign(population=[1000, 2000, 0])), 2.5 * radius(WEIGHTS[:2, :2])),
        (regions(NetworkFile=rows_of(SHARES), Coupling="commuting"), 2.5),
        (regions(GroupFile=GROUPS, InteractionFile=INTERACTIONS), 2.5 * radius(WEIGHTS) * radius(MIXING)),
        (
            regions(
                PatchFile=pd.DataFrame({"patch": RING, "population": 100}),
                NetworkFile=pd.DataFrame({"source": RING * 2, "target": RING + RING[1:] + RING[:1], "weight": 0.6}),
                Initial={"I": {"p0": 1}, "R": 0},
            ),
            2.5 * 1.2,
        ),
    ],
)
def test_r0_agrees_with_closed_forms(check, config, expected):
    assert r0_in(check(config)) == pytest.approx(expected, rel=1e-5)


def test_r0_on_a_large_network_is_the_dense_eigenvalue(check):
    weights = np.random.default_rng(0).uniform(size=(500, 500)) * (
        np.random.default_rng(1).uniform(size=(500, 500)) < 0.01
    )
    rows = pd.DataFrame(
        [(RING[j], RING[i], weights[i, j]) for i, j in np.argwhere(weights)], columns=["source", "target", "weight"]
    )
    config = regions(
        PatchFile=pd.DataFrame({"patch": RING, "population": 100}), NetworkFile=rows, Initial={"I": {"p0": 1}}
    )
    assert r0_in(check(config)) == pytest.approx(2.5 * radius(weights), rel=1e-5)


@pytest.mark.parametrize("factor", [0.97, 1.03])
def test_an_outbreak_on_a_network_grows_just_if_r0_is_above_one(check, factor):
    config = regions(Initial={"I": 1e-6}, PatchParameters=[{"patch": "South", "parameters": {"gamma": 0.1}}])
    infectious = pb.load(config).simulate([300, 400], beta=0.5 * factor / r0_in(check(config)))["I"].sum(axis=1)
    assert (infectious[1] > infectious[0]) == (factor > 1)


def test_check_tells_the_equations_the_conventions_and_which_way_the_network_points(check):
    text = check(regions(Transitions={"S -> I": "beta * I", "I -> R": "gamma * I"}))
    for line in (
        "S -> I: beta * foi(I)   (per capita, so times S)",
        "I -> R: gamma * I   (a flow, in people a day)",
        "dI/dt = beta * foi(I) * S - gamma * I",
        '"beta * I" is read as "beta * foi(I)". PatchSim 0.1.1 counts I twice',
        '"North" infects "South" with weight 0.3, and "South" infects "North" with 0.02',
    ):
        assert line in text
    assert '"South" infects "North" with weight 0.3' in check(regions(NetworkFile=rows_of(WEIGHTS)))


def events(**columns):
    return [{"move": "S -> I", "file": pd.DataFrame(columns)}]


@pytest.mark.parametrize(
    ("config", "says"),
    [
        (sir(), "None."),
        (sir(Transitions={"S -> I": "beta * I"}), "R0 is 2,500"),
        (regions(Transitions={"S -> I": "beta * I / 100000"}), "R0 is only"),
        (sir(Transitions={"S -> I": "beta"}), "even when nobody is infectious"),
        (
            regions(Transitions={"S -> I": "beta * S * I / N0"}, Parameters={"N0": 2000, "beta": 50}),
            "divides by N0 too",
        ),
        (sir(Solver="discrete", Parameters={"gamma": 2}), "everyone leaves in one step"),
        (sir(Solver="binomial", Parameters={"gamma": 0.5}), "27% longer than in the ODE"),
        (regions(Solver="gillespie"), "foi() is held over each step"),
        (sir(Initial={"I": 0}), "nobody starts in I"),
        (regions(NetworkFile=rows_of(WEIGHTS * (1 - np.eye(3)))), 'no self-loop for "North"'),
        (regions(Transitions={"S -> I": {"rate": "beta * I / N"}}), "no transition uses the network"),
        (sir(Events=events(day=[1, 50], count=1)), "line 3: the event at t = 50 is after the run ends"),
        (sir(Events=events(day=[1], count=5000)), "line 2: at this time 5000 are to leave S"),
        (regions(GroupFile=GROUPS), "each group infects only itself"),
    ],
)
def test_check_warns_of_what_is_surely_unintended(check, config, says):
    assert says in check(config).split("Warnings\n")[1]


@pytest.mark.parametrize(
    ("config", "says"),
    [
        (regions(Coupling="commuting"), r'line 2: the shares of home "North" add up to 1.2, not 1'),
        (
            regions(NetworkFile=rows_of(np.eye(3)).assign(date=["2024-01-01", "2024-01-02", "2024-01-02"])),
            "Add a StartDate",
        ),
        (sir(Coupling="commuting"), "no NetworkFile"),
        (regions(NetworkFile=rows_of(WEIGHTS).assign(day=5)), r'line 2: day "5" is the first'),
        (regions(GroupFile=GROUPS[1:]), r'line 2: the groups of patch "North" add up to 700'),
        (regions(GroupFile=GROUPS.replace("South", "Sud")), r'line 4: patch "Sud" is not in'),
        (regions(GroupFile=GROUPS, InteractionFile=INTERACTIONS.replace("adult", "adults")), r'line 4: group "adults"'),
        (
            regions(PatchFile=PATCHES.assign(x=[0, 1, 0], y=2), Distances={"x": "x", "y": "y"}),
            r'line 4: patch "01" is at a distance of 0',
        ),
        (regions(Distances=rows_of(WEIGHTS, "distance").assign(distance=0)), r'line 3: distance "0" is 0 between'),
        (sir(Continuous={"phi": "spread(phi)"}), r"spread\(\) needs neighbours"),
        (sir(Events=events(day=[1.5], count=1), Solver="discrete"), r'line 2: day "1.5" falls inside a step'),
        (sir(Events=events(date=["2024-01-01"], count=1)), "Add a StartDate"),
        (regions(Events=events(day=[1], patch=["East"], count=1)), r'line 2: patch "East" is not in'),
        (regions(Events=events(day=[1], count=1)), 'no column "patch"'),
        (sir(Covariates={"c": pd.DataFrame({"day": [3], "c": 1})}), "line 2: c has no value at the start"),
        (regions(Coupling={"weight": "weight * t"}), '"t" differs by patch or in time'),
    ],
)
def test_bad_input_names_its_line(config, says):
    with pytest.raises(pb.InputError, match=says):
        pb.load(config)


FOR_HUBS = {ROOT / "configs" / "flusight.yaml", *ROOT.glob("configs/hub-*.yaml")}
SHIPPED = sorted({*ROOT.glob("configs/*.yaml"), *ROOT.glob("configs/*/*.cfg")} - FOR_HUBS)


@pytest.mark.parametrize("disease", ["flu", "covid", "rsv"])
def test_a_hubs_config_reads_its_time_series_and_has_the_templates_model(disease, tmp_path, capsys):
    (tmp_path / "locations.csv").write_text("location,population\nUS,9000000\n01,5000000\n02,4000000\n")
    rows = [(day, each) for day in pd.date_range("2024-01-06", periods=9, freq="7D") for each in ("US", "01", "02")]
    table = pd.DataFrame(rows, columns=["target_end_date", "location"])
    table = table.assign(as_of=pd.Timestamp("2024-03-06"), target=f"wk inc {disease} hosp", observation=40.0)
    table.to_parquet(tmp_path / "time-series.parquet")
    assert main(["check", shutil.copy(path := ROOT / "configs" / f"hub-{disease}.yaml", str(tmp_path))]) == 0
    assert "12 values, every 7 days" in (text := capsys.readouterr().out) and text.endswith("Warnings\n  None.\n")
    template = ROOT / "patchsim_bayes" / "templates" / "respiratory" / "config.yaml"
    assert len({each.read_text().partition("# The rest is the same")[2] or None for each in (path, template)}) == 1


def test_the_flusight_config_reads_files_in_the_hubs_form(tmp_path, capsys):
    (tmp_path / "locations.csv").write_text("location,population\nUS,9000000\n01,5000000\n02,4000000\n")
    rows = (f'2024-01-{day:02},"{each}",x,{day},1' for day in (6, 13, 20) for each in ("US", "01", "02"))
    header = "date,location,location_name,value,weekly_rate"
    (tmp_path / "target-hospital-admissions.csv").write_text("\n".join([header, *rows]))
    assert main(["check", shutil.copy(ROOT / "configs" / "flusight.yaml", str(tmp_path))]) == 0
    assert "6 values, every 7 days" in (text := capsys.readouterr().out) and text.endswith("Warnings\n  None.\n")


@pytest.mark.parametrize("config", SHIPPED, ids=lambda path: path.name)
def test_every_shipped_config_has_a_plausible_r0_and_no_warning(config, capsys):
    assert main(["check", str(config)]) == 0
    text = capsys.readouterr().out
    assert 1 < r0_in(text) < 10 and text.endswith("Warnings\n  None.\n")


def test_priors_are_shown_as_they_were_typed():
    priors = {"beta": "LogNormal(log(1.4), 0.3)", "gamma": {"prior": "Normal(1 / 5, 0.1)", "lower": "1 / 30"}}
    text = pb.load(sir(Priors=priors))._repr_html_()
    assert "beta ~ LogNormal(log(1.4), 0.3)" in text and "gamma ~ Normal(1 / 5, 0.1), above 1 / 30" in text


def test_a_study_shows_its_compartments_in_the_order_of_their_flows():
    moves = {
        "S -> E": "beta * I / N",
        "E -> I": "0.3",
        "E -> A": "0.1",
        "I -> R": "gamma",
        "R -> S": "0.01",
        "A ->": "1",
    }
    study = pb.load(sir(compartments=[*"SEIAR"], Transitions=None) | {"Transitions": moves})
    boxes, rates = flows_of(study._model)
    assert rates["S", "E"] == "beta * I / N" and len(rates) == 6
    assert places_of(boxes, list(rates)) == {"S": (0, 0), "E": (1, 0), "I": (2, 0.5), "A": (2, -0.5), "R": (3, 0)}
    assert 'alt="People move from S to E, E to I, E to A, I to R, R to S, A to outside."' in study._repr_html_()


def test_a_network_of_raw_counts_earns_a_remedy_that_keeps_the_network(capsys):
    pb.load(regions(NetworkFile=rows_of(1e5 * WEIGHTS)))
    assert "add `normalize: true`" in capsys.readouterr().err

"""Stacked, compressed and otherwise encoded files, against the one plain file. All the counts are synthetic."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from examples import GROUPS, INTERACTIONS, MIXING, NETWORK, PATCHES, regions, sir

import patchsim_bayes as pb
from patchsim_bayes.inputs.project import read_project, restore_project
from patchsim_bayes.inputs.tables import sources
from patchsim_bayes.inputs.tables.as_of import AsOf
from patchsim_bayes.outputs.tables.tidy import observation_table

DAYS = pd.date_range("2021-03-01", periods=12).strftime("%Y-%m-%d")
COUNTS = np.random.default_rng(0).poisson(30, (3, 12))
CASES = pd.DataFrame({"patch": np.repeat(PATCHES.patch, 12), "date": [*DAYS] * 3, "cases": COUNTS.ravel()})
TEXT = CASES.to_csv(index=False).encode()


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def project_of(file, **options):
    return read_project(regions(Observations={"file": file, **options} if options else file))


def values(project):
    return observation_table(project.reports).value.tolist()


def write(name, content):
    with open(name, "wb") as file:  # noqa: PTH123
        file.write(content.encode() if isinstance(content, str) else content)
    return name


def zipped(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, raw in members.items():
            archive.writestr(name, raw)
    return content.getvalue()


def test_files_are_stacked_by_column_name_whatever_their_form():
    early, middle, late = (CASES[CASES.date.isin(days)] for days in np.split(DAYS, 3))
    write("a.csv", "Weekly report\n" + early.to_csv(index=False))
    write(
        "b.csv.gz", gzip.compress(middle.iloc[:, ::-1].rename(columns=str.upper).to_csv(index=False, sep=";").encode())
    )
    late.assign(note="x").to_parquet("c.parquet", index=False)
    write("empty.csv", "patch,date,cases\n")
    project = project_of(["a.csv", "b.csv.gz", "c.parquet", "empty.csv"])
    assert values(project) == values(restore_project(project.portable())) == CASES.cases.tolist()
    assert [warning.partition(":")[0] for warning in project.notices.warnings] == ["empty.csv"]
    assert values(project_of([early, middle, late])) == CASES.cases.tolist()


@pytest.mark.parametrize("across", ["date", "patch"])
def test_wide_files_may_each_have_their_own_columns(across):
    down = "patch" if across == "date" else "date"
    wide = CASES.pivot_table("cases", down, across).astype(int)
    wide.iloc[:, :2].to_csv("wide_1.csv")
    wide.iloc[:, 2:].to_csv("wide_2.csv")
    project = project_of("wide_*.csv")
    assert values(project) == CASES.cases.tolist()
    assert not project.notices.warnings


def test_a_pattern_of_columns_is_matched_in_each_file():
    early = pd.DataFrame({"time": [1], "North_child": [1], "North_adult": [2]})
    late = pd.DataFrame({"time": [2], "South_adult": [4], "North_child": [3]})
    stream = {"file": [early, late], "columns": "{patch}_{group}"}
    assert values(read_project(regions(GroupFile=GROUPS, Observations=stream))) == [1, 3, 2, 4]


def test_files_with_different_decimal_marks_are_warned_of():
    files = [write("a.csv", "time,cases\n1,0.5\n"), write("b.csv", "time;cases\n2;1,250\n")]
    project = project_of(files, mean="I / N", likelihood="Normal(1)")
    assert project.reports and "b.csv, line 2: this may be misread" in project.notices.warnings[0]


def test_a_result_holds_every_file_of_a_glob_and_a_backtest_sees_only_its_past():
    for number, (_, rows) in enumerate(CASES.groupby("date")):
        write(f"day{number}.csv", rows.to_csv(index=False))
    files = project_of("day*.csv").portable()
    assert len([name for name in files if name.startswith("day")]) == 12
    assert values(restore_project(files, AsOf(pd.Timestamp(DAYS[4]).toordinal()))) == COUNTS[:, :5].ravel().tolist()


def test_two_files_with_the_same_bytes_are_both_stored():
    project = project_of([write("a.csv", TEXT), write("b.csv", TEXT)], repeated="sum")
    assert values(restore_project(project.portable())) == (2 * CASES.cases).tolist()


def test_a_glob_of_movements_stays_one_table_in_a_result():
    write("moves_0.csv", "day,source,target,weight\n0,North,South,0.1\n")
    write("moves_5.csv", "day,source,target,weight\n5,South,North,0.2\n")
    project = read_project(regions(Movements="moves_*.csv"))
    assert len(restore_project(project.portable()).model.transitions) == len(project.model.transitions)


def test_a_fault_is_told_by_its_own_file_and_line():
    write("a.csv", "patch,date,cases\nNorth,2021-03-01,4\nNorth,2021-03-02,5\n")
    write("b.csv", "Title\npatch,date,cases\nNorth,2021-03-03,six\n")
    write("c.csv", "patch,date,cases\nNorth,2021-03-02,5\n")
    with pytest.raises(pb.InputError, match=r'^b\.csv, line 3: cases "six" is not a number'):
        values(project_of(["a.csv", "b.csv"]))
    with pytest.raises(pb.InputError, match=r"^c\.csv, line 2: there is already a row .* on line 3 of a\.csv"):
        values(project_of(["a.csv", "c.csv"]))


def test_a_column_that_is_read_and_that_one_file_lacks_is_warned_of():
    project = project_of([write("a.csv", TEXT), write("b.csv", "patch,date,count\nNorth,2021-03-13,4\n")])
    assert values(project) == CASES.cases.tolist()
    assert 'b.csv: there is no column "cases"' in project.notices.warnings[0]


@pytest.mark.parametrize(
    ("file", "message"),
    [
        ("none_*.csv", "no file matches"),
        ([], "the list is empty"),
        (["a.csv", "./a.*"], "twice"),
        (["a.csv", "other.csv"], "none of the columns of a.csv"),
        ("two.zip", "Name one, as in `two.zip/a.csv`"),
        ("two.zip/c.csv", 'no file "c.csv"'),
        ("cut.gz", "cannot be unpacked"),
        ("cut.zip", "cannot be unpacked"),
    ],
)
def test_files_that_cannot_be_read_as_one_table_are_refused(file, message):
    write("a.csv", TEXT)
    write("other.csv", "x,y\n1,2\n")
    write("two.zip", zipped({"a.csv": TEXT, "b.csv": TEXT}))
    write("cut.gz", gzip.compress(TEXT)[:-20])
    write("cut.zip", zipped({"a.csv": TEXT})[:-30])
    with pytest.raises(pb.InputError, match=message):
        values(project_of(file, repeated="sum"))


def test_a_name_with_brackets_is_no_glob_if_the_file_exists():
    write("cases1.csv", "patch,date,cases\nNorth,2021-03-01,4\n")
    assert values(project_of(write("cases[1].csv", TEXT))) == CASES.cases.tolist()


def in_a_zip(raw):
    return zipped({"README.txt": b"Cases", "data/cases.csv": raw, "__MACOSX/data/._cases.csv": b"\0"})


@pytest.mark.parametrize("pack", [gzip.compress, lzma.compress, bz2.compress, in_a_zip])
def test_a_compressed_file_is_read_and_its_limit_is_on_the_unpacked_bytes(pack, monkeypatch):
    project = project_of(write("cases.packed", pack(TEXT)))
    assert values(project) == CASES.cases.tolist()
    assert project.portable()["cases.csv"] == TEXT
    monkeypatch.setattr(sources, "MAX_TABLE_BYTES", 10_000)
    with pytest.raises(pb.InputError, match="when unpacked"):
        values(project_of(write("large.packed", pack(TEXT + b"\n" * 20_000))))


def test_tables_are_named_inside_an_archive():
    write("all.zip", zipped({f"by/{patch}.csv": rows.to_csv(index=False) for patch, rows in CASES.groupby("patch")}))
    assert values(project_of("all.zip/by/*.csv")) == CASES.cases.tolist()
    assert values(project_of("all.zip/by/South.csv")) == COUNTS[1].tolist()


@pytest.mark.parametrize(
    ("names", "saved_in", "encoding"),
    [
        (["北山県", "南川県", "髙島"], "cp932", "Shift-JIS"),
        (["Łódź", "Świnoujście", "Żory"], "cp1250", "windows-1250"),
        (["Москва", "Тверь", "Омск"], "koi8_r", "koi8-r"),
        (["Łódź", "Świnoujście", "Żory"], "utf-8-sig", "cp1250"),
    ],
)
def test_a_file_is_read_in_the_encoding_that_is_named(names, saved_in, encoding):
    write("cases.csv", CASES.assign(patch=np.repeat(names, 12)).to_csv(index=False).encode(saved_in))
    config = regions(PatchFile=PATCHES.assign(patch=names), NetworkFile=None, Initial={"I": 5})
    project = read_project(config | {"Observations": {"file": "cases.csv", "encoding": encoding}})
    assert values(project) == values(restore_project(project.portable())) == CASES.cases.tolist()
    if saved_in != "utf-8-sig":
        with pytest.raises(pb.InputError, match="encoding"):
            values(read_project(config | {"Observations": "cases.csv"}))


@pytest.mark.parametrize(
    ("encoding", "message"),
    [("klingon", "not an encoding"), ("hex", "not an encoding"), ("utf-8", "line 2: this is not")],
)
def test_a_wrong_encoding_is_refused(encoding, message):
    write("cases.csv", "date,cases,note\n2021-03-01,4,é\n".encode("cp1252"))
    with pytest.raises(pb.InputError, match=message):
        values(read_project(sir(Observations={"file": "cases.csv", "encoding": encoding})))


@pytest.mark.parametrize("form", ["labelled", "header only", "bare"])
def test_contact_matrices_of_several_settings_add_up(form):
    for setting, share in (("home", 0.25), ("work", 0.75)):
        matrix = pd.DataFrame(share * MIXING, ["child", "adult"], ["child", "adult"])
        matrix = matrix.iloc[::-1, ::-1] if setting == "work" and form != "bare" else matrix
        matrix.to_csv(f"{setting}.csv", index=form == "labelled", header=form != "bare")
    entry = {"file": ["home.csv", "work.csv"]} | ({"labels": ["child", "adult"]} if form == "bare" else {})

    def contacts(file):
        return read_project(regions(GroupFile=GROUPS, InteractionFile=file)).model.contact_matrix.sparse.toarray()

    np.testing.assert_allclose(contacts(entry | {"repeated": "sum"}), contacts(INTERACTIONS))
    with pytest.raises(pb.InputError, match="repeated: sum"):
        contacts(entry)


def test_patches_and_a_network_may_be_stacked_too():
    stacked = read_project(regions(PatchFile=[PATCHES[:1], PATCHES[1:]], NetworkFile=[NETWORK[:3], NETWORK[3:]]))
    whole = read_project(regions())
    assert stacked.patches.population.tolist() == whole.patches.population.tolist()
    assert (stacked.model.network.matrix.sparse != whole.model.network.matrix.sparse).nnz == 0

import unicodedata

import pandas as pd
import pytest

from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.outputs.tables.tidy import observation_table

PATCHES = "patch,population\n01,80000\nNA,1500\nTübingen,20\nNO,7\n"
CLEAN = "date,patch,cases\n2024-03-01,01,1234\n2024-03-01,NA,0\n2024-03-02,Tübingen,7\n2024-03-02,NO,3\n"
EXPECTED = [("01", 1, 1234), ("NA", 1, 0), ("Tübingen", 2, 7), ("NO", 2, 3)]

SPELLINGS = {
    "clean": CLEAN.encode(),
    "marked": CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "decomposed": unicodedata.normalize("NFD", CLEAN).encode(),
    "german": CLEAN.replace(",", ";").replace("1234", "1.234,0").encode(),
    "declared": ("sep=;\n" + CLEAN.replace(",", ";")).encode(),
    "titled": ("Cases by district\nSource: a registry, 2024\n\n" + CLEAN).encode(),
    "padded title": ("Cases by district,,\n,,\n" + CLEAN + ",,\n\n").encode(),
    "spaced": CLEAN.replace(",", " , ").replace("date", " Date").replace("cases", "CASES ").encode(),
    "quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in CLEAN.splitlines()).encode(),
    "trailing separators": CLEAN.replace("\n", ",,\n").encode(),
    "indexed": "\n".join(f"{index or ''},{line}" for index, line in enumerate(CLEAN.splitlines())).encode(),
}


def read(folder, raw, entry="cases.csv"):
    (folder / "patches.csv").write_text(PATCHES, encoding="utf-8")
    (folder / "cases.csv").write_bytes(raw)
    (folder / "config.yaml").write_text(f"patchfile: patches.csv\nOBSERVATIONS: {entry}\n", encoding="utf-8-sig")
    project = read_project(folder / "config.yaml")
    table = observation_table(project.reports)
    return list(zip(table.patch, pd.DatetimeIndex(table.date).day, table.value, strict=True))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_file_as_people_save_it_reads_like_the_clean_one(tmp_path, spelling):
    assert read(tmp_path, SPELLINGS[spelling]) == EXPECTED


def test_ids_in_the_config_stay_text(tmp_path):
    assert read(tmp_path, CLEAN.encode(), "{file: cases.csv, exclude: [01, NO]}") == EXPECTED[1:3]


def test_roles_name_columns_and_where_keeps_rows(tmp_path):
    raw = b"day,kind,area,n\n2024-03-01,cases,NA,5\n2024-03-01,deaths,NA,1\n"
    assert read(tmp_path, raw, "{file: cases.csv, date: day, patch: area, where: {kind: deaths}}") == [("NA", 1, 1)]


def test_a_fault_is_told_by_its_line_in_the_file(tmp_path):
    raw = b'Title\n\ndate,patch,cases,note\n2024-03-01,NA,5,"two\nlines"\n\n2024-03-02,NA,five,x\n'
    with pytest.raises(ValueError, match=r'cases.csv, line 7: cases "five" is not a number'):
        read(tmp_path, raw)


def test_yaml_aliases_and_merges_work_within_reason(tmp_path):
    entry = "\n  a: &base {file: cases.csv, exclude: [01, NA]}\n  b: {<<: *base, exclude: [NO, Tübingen]}"
    assert read(tmp_path, CLEAN.encode(), entry) == EXPECTED[2:] + EXPECTED[:2]

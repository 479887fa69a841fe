"""Seeded ways to write one table, as agencies and spreadsheets do."""

import csv
import datetime
import io

import openpyxl
import pandas as pd

IDS = ["01", "06", "NA", "NO", "São Tomé"]

DATES = {
    "iso": lambda day: day.isoformat(),
    "slashes": lambda day: f"{day:%Y/%m/%d}",
    "compact": lambda day: f"{day:%Y%m%d}",
    "stamp": lambda day: f"{day}T18:30:00+01:00",
    "midnight": lambda day: f"{day} 00:00:00",
    "german": lambda day: f"{day:%d.%m.%Y}",
    "british": lambda day: f"{day:%d/%m/%Y}",
    "american": lambda day: f"{day.month}/{day.day}/{day:%y}",
    "american stamp": lambda day: f"{day:%m/%d/%Y} 12:00:00 AM",
    "excel": lambda day: f"{day:%d-%b-%y}",
    "words": lambda day: f"{day:%A, %B} {day.day}, {day.year}",
    "sas": lambda day: f"{day:%d%b%Y}".upper(),
    "serial": lambda day: str((day - datetime.date(1899, 12, 30)).days),
    "week": lambda day: f"{day:%G-W%V}",
    "kw": lambda day: f"KW {day:%V/%G}",
    "bare week": lambda day: f"{day:%G-%V}",
    "epiweek": lambda day: f"{day:%G%V}",
}


def pick(generator, choices):
    return list(choices)[generator.integers(len(choices))]


def counts(generator):
    """Sundays round an ISO week 53, with gaps."""
    days = [datetime.date(2020, 12, 6) + datetime.timedelta(7 * week) for week in range(9)]
    rows = [(day, patch, int(10 ** generator.uniform(-1, 6.5))) for day in days for patch in IDS]
    rows[0] = (*rows[0][:2], 1_234_567)
    return pd.DataFrame(
        [row for index, row in enumerate(rows) if index % 6 == 0 or generator.uniform() < 0.85],
        columns=["date", "patch", "cases"],
    )


def shaped(table, generator):
    """Rows under a header: long, or wide by patch or by date."""
    shape = pick(generator, ["long", "patch", "date"])
    if shape == "long":
        table = table[list(generator.permutation(table.columns))]
    else:
        index = "date" if shape == "patch" else "patch"
        table = table.astype(object).pivot(index=index, columns=shape, values="cases").reset_index()
    rows = table.sample(frac=1, random_state=generator).astype(object).to_numpy().tolist()
    case = pick(generator, [str, str.upper, str.title, " {} ".format])
    return [[case(each) if each in ("date", "patch", "cases") else each for each in table.columns], *rows]


def write(folder, rows, generator, weeks=True):
    """Gives the config's entry for the table."""
    kind = pick(generator, ["text", "text", "text", "workbook", "parquet", "frame"])
    separator, stripped = pick(generator, ",;\t|"), generator.uniform() < 0.3
    as_date, absent = DATES[pick(generator, list(DATES)[: None if weeks else -4])], pick(generator, ["", "NA", "X"])
    grouping = pick(generator, ["", " ", "'", "." if separator == ";" else ","])
    typed = kind != "text" and generator.uniform() < 0.6

    def cell(value):
        if isinstance(value, datetime.date):
            return value if typed else as_date(value)
        if isinstance(value, str):
            return value.lstrip("0") if stripped else value
        if pd.isna(value):
            return None if typed else absent
        return value if typed else f"{value:,}".replace(",", grouping if kind == "text" else "")

    rows = [[cell(each) for each in row] for row in rows]
    if kind in ("frame", "parquet"):
        frame = pd.DataFrame(rows[1:], columns=rows[0])
        if kind == "frame":
            return frame
        frame.rename(columns=str).to_parquet(folder / "cases.parquet")
        return str(folder / "cases.parquet")
    if generator.uniform() < 0.4:
        gap = generator.integers(len(rows[0]) + 1)
        rows = [[*row[:gap], "", *row[gap:]] for row in rows]
    padding = [""] * (len(rows[0]) - 1) * pick(generator, [0, 1])
    rows.insert(generator.integers(2, len(rows)), ["", *padding])
    titles = [["Cases by district", *padding], ["Source:", "a registry", *padding[1:]], ["", *padding]]
    rows = titles[: generator.integers(4)] + rows + [["Note: provisional", *padding]] * pick(generator, [0, 1])
    if kind == "workbook":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.create_sheet("empty")
        book.save(folder / "cases.xlsx")
        return str(folder / "cases.xlsx")
    text, quoting = io.StringIO(), pick(generator, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    ending = pick(generator, ["\n", "\r\n", "\r"])
    csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=ending).writerows(rows)
    encoding = pick(generator, ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
    (folder / "cases.csv").write_bytes(text.getvalue().encode(encoding))
    return str(folder / "cases.csv")

"""Numbers as text, under each of the two decimal marks."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from patchsim_bayes.inputs.formats.text import narrowed
from patchsim_bayes.model.expressions.graph import Floats

_PLAIN = r"^[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$"
_SPACES = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_GROUPED = re.compile(
    rf"[-+]?[1-9][0-9]{{0,2}}(?:(?:,[0-9]{{2}})*(?:,[0-9]{{3}})+|(?:[{_SPACES}][0-9]{{3}})+)(?:\.[0-9]*)?"
)
_SWAPPED = str.maketrans(".,", ",.")


@dataclass(frozen=True)
class Readings:
    """Of each cell, with NaN where it is no number under that mark."""

    point: Floats
    comma: Floats

    def under(self, mark: str) -> Floats:
        return self.point if mark == "." else self.comma

    @property
    def ambiguous(self) -> np.ndarray:
        return (self.point != self.comma) & ~np.isnan(self.point) & ~np.isnan(self.comma)

    @property
    def evidence(self) -> set[str]:
        """The marks under which alone some cell is a number."""
        under_point, under_comma = ~np.isnan(self.point), ~np.isnan(self.comma)
        only_under = {".": under_point & ~under_comma, ",": under_comma & ~under_point}
        return {mark for mark, cells in only_under.items() if cells.any()}


def plain_decimals(cells: pd.Index) -> Floats | None:
    """A short cut for a column of plain numbers whose first cells already show that the mark is a point."""
    if len(cells) < 1000 or readings_of(cells[:100]).evidence != {"."}:
        return None
    try:
        values = pa.array(cells, pa.large_string()).cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None
    return values if np.isfinite(values).all() else None


def readings_of(cells: pd.Index) -> Readings:
    strings = pa.array(cells, pa.large_string())
    point, is_plain = _plain_numbers(strings)
    mark = compute.find_substring(strings, ".").to_numpy()
    length = compute.binary_length(strings).to_numpy()
    comma = np.where(mark >= 0, np.nan, point)
    may_mark_thousands = (mark > 0) & (mark <= 4) & (length - mark == 4)
    others = np.flatnonzero(~is_plain | may_mark_thousands)
    for index, cell in zip(others, map(narrowed, cells[others].tolist()), strict=True):
        point[index] = _under_point(cell)
        comma[index] = _under_point(cell.translate(_SWAPPED))
    return Readings(point, comma)


def _plain_numbers(strings: pa.Array) -> tuple[Floats, np.ndarray]:
    """The values of the cells that are written as a program would write them, and which those are."""
    try:  # which is far quicker than a pattern, though it also takes words such as "inf"
        values = strings.cast(pa.float64()).to_numpy().copy()
        return values, np.isfinite(values)
    except pa.ArrowInvalid:
        is_plain = compute.match_substring_regex(strings, _PLAIN).to_numpy(zero_copy_only=False)
        values = np.full(len(strings), np.nan)
        values[is_plain] = strings.filter(is_plain).cast(pa.float64()).to_numpy()
        return values, is_plain


def _under_point(cell: str) -> float:
    cell = cell.replace("\N{MINUS SIGN}", "-")
    if _GROUPED.fullmatch(cell):
        cell = re.sub(f"[,{_SPACES}]", "", cell)
    return float(cell) if re.fullmatch(_PLAIN, cell) else np.nan


_ONE_SIDED = re.compile(r"(<=?|>=?|≤|≥)\s*(.+)")
_TWO_SIDED = re.compile(r"([0-9]+)\s*(?:-|\N{EN DASH}|to)\s*([0-9]+)")


_LIMIT = (
    r"(?:l?lo[dq]|lo[dq]_?95|[mlq]?dl|ql|rl|ld|lq|[nb]w?g|(?:the )?(?:detection |quantification )?limit(?: of \w+)?)"
)
_UNDETECTED = re.compile(
    rf"(?:<=?|≤|below|under|less than)[ _]?{_LIMIT}|b(?:[dq]l|lo[dq]|l[dq])|lod"
    r"|no[nt]?[ _-]?detect(?:s|ed|able|ion)?|undetect(?:ed|able)|neg(?:ative)?",
    re.IGNORECASE,
)
_UNDETECTED_OR_UNKNOWN = re.compile(r"n[./]? ?d\.?|n\. ?n\.", re.IGNORECASE)  # "not detected", or "no data"


def says_undetected(cell: str, surely: bool = False) -> bool:
    """Whether a cell such as `<LOD` says that a sample was below the limit of detection. `ND` only may."""
    return bool(_UNDETECTED.fullmatch(narrowed(cell)) or (not surely and _UNDETECTED_OR_UNKNOWN.fullmatch(cell)))


def split_interval(cell: str) -> tuple[str, str, str] | None:
    """The relation and the ends of a cell such as `<5` or `1-4`. An end that is not there is empty."""
    cell = narrowed(cell)
    if match := _TWO_SIDED.fullmatch(cell):
        return ("-", match[1], match[2]) if float(match[1]) <= float(match[2]) else None
    if not (match := _ONE_SIDED.fullmatch(cell)):
        return None
    relation = {"≤": "<=", "≥": ">="}.get(match[1], match[1])
    return (relation, "", match[2]) if relation[0] == "<" else (relation, match[2], "")

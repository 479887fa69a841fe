"""The populations in a patch or group file: their `scale`, and sums that are off by rounding."""

import re

import numpy as np

from patchsim_bayes.errors import quoted
from patchsim_bayes.inputs.tables.numbers import numbers_in
from patchsim_bayes.inputs.tables.scale import scale_of_populations
from patchsim_bayes.inputs.tables.table import Mask, Table
from patchsim_bayes.model.expressions.graph import Floats

_IN_THOUSANDS = re.compile(r"(?i)thousand|tausend|millier|(?<![a-z])(?:ths|miles)(?![a-z])|(?<!\d)1?,?000s?(?!\d)")
_MOST_THOUSANDS = 1e7  # the world's
_LEAST_PEOPLE = 100  # populations that are all smaller may be shares or densities, and are not rounded
_MOST_ROUNDING = 0.01  # of a population


def populations_in(table: Table) -> Floats:
    """(row,), in people."""
    column = table.column("population")
    if "scale" not in table.options:
        return numbers_in(table, column, whole=True)
    people = numbers_in(table, column) * scale_of_populations(table)
    return np.round(people) if people.max() >= _LEAST_PEOPLE else people


def warn_of_thousands(table: Table, people: Floats) -> None:
    """Whole numbers may be herds or schools however small they are, so it takes a header or decimals to tell."""
    column = table.column("population")
    if "scale" in table.options:
        return
    if _IN_THOUSANDS.search(column):
        row, sign = 0, f"the header {quoted(column)} suggests"
    elif _have_decimals_of_thousands(people):
        row = table.earliest(people % 1 != 0)
        sign = f"populations such as {quoted(table.cells[column].iloc[row])} are not whole, which suggests"
    else:
        return
    table.notices.warn(
        f"{table.place(row)}: {sign} that they are in thousands, but they are read as people. If they are thousands, "
        f"{table.how_to_add('scale: 1000')}; if they are people, `scale: 1`."
    )


def may_be_whole_thousands(table: Table, people: Floats) -> bool:
    """Whether nothing in the file itself says that they are, or that they are not."""
    if table.classic or "scale" in table.options or _IN_THOUSANDS.search(table.column("population")):
        return False
    return bool(10 <= people.max() < _MOST_THOUSANDS and not (people % 1).any())


def _have_decimals_of_thousands(people: Floats) -> bool:
    """Estimates of people have any number of decimals, means of two years have halves, and shares are small."""

    def have_at_most(decimals: int) -> bool:
        return bool(np.allclose(people, np.round(people, decimals), rtol=0, atol=1e-7))

    is_fractional = (people % 1 != 0).mean() >= 0.5 and bool((people % 0.5).any())
    if not is_fractional or not have_at_most(3) or not 10 <= people.max() < _MOST_THOUSANDS:
        return False
    return not have_at_most(2) or bool(np.median(people) < 1e5)


def within_rounding(parts: Floats, whole: Floats) -> Mask:
    """Whether the (part, place) add up to each whole, but for rounding to the person, or as far as the thousand."""
    step = np.ones(len(whole))
    for coarser in (10, 100, 1000):
        step = np.where((parts % coarser == 0).all(axis=0), coarser, step)
    rounding = np.maximum(step * (np.count_nonzero(parts, axis=0) + 1) / 2, 1e-4 * whole)
    return np.abs(parts.sum(axis=0) - whole) <= np.minimum(rounding, _MOST_ROUNDING * whole)

"""Counts that exceed their population, which shows that the patch file may give that in thousands."""

from dataclasses import replace

import numpy as np

from patchsim_bayes.errors import quoted
from patchsim_bayes.inputs.observations.replicates import has_replicates
from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.inputs.observations.series import series_edges
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.populations import may_be_whole_thousands
from patchsim_bayes.model.spec.model import Model


def checked_against_populations(reports: Reports, patches: Patches) -> Reports:
    """Warns of a single count that is too high. If there is none, the populations are kept for the check of totals."""
    if patches.table is None or not may_be_whole_thousands(patches.table, patches.population):
        return reports
    people = np.broadcast_to(reports.level.summed(patches.population), len(reports.level.first))
    if reports.values.max() > people.min() and (exceeds := reports.values > people[reports.unit]).any():
        row = reports.table.earliest(exceeds)
        finding = f"the count for {quoted(reports.when(row))} is {reports.values[row]:,.0f}"
        _warn(reports, row, finding, people[reports.unit[row]])
        return reports
    return replace(reports, unscaled_populations=people)


def warn_if_total_exceeds_population(model: Model, reports: Reports) -> None:
    """For counts of a flow. Where nobody enters the first compartment, each person can be counted only once."""
    if reports.unscaled_populations is None or has_replicates(reports.table) or _is_replenished(model):
        return
    firsts = series_edges(reports)[:-1]
    totals = np.add.reduceat(reports.values, firsts)
    people = reports.unscaled_populations[reports.unit[firsts]]
    if (totals > people).any():
        series = int(np.argmax(totals > people))
        finding = f"the counts of the series that starts here add up to {totals[series]:,.0f}"
        _warn(reports, firsts[series], finding, people[series])


def _is_replenished(model: Model) -> bool:
    if not model.compartments:
        return True
    targets = [transition.target for transition in model.transitions] + [event.target for event in model.events]
    return model.compartments[0] in targets


def _warn(reports: Reports, row: int, finding: str, people: float) -> None:
    reports.table.notices.warn(
        f"{reports.table.place(row)}: {finding}, in a population of {people:,.0f}. If the populations are in "
        "thousands, add `scale: 1000` under PatchFile; if they are people, `scale: 1`."
    )

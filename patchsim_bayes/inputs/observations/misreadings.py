"""Warnings about values that were read as counts for each period, but look like something else."""

from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.inputs.tables import running_totals
from patchsim_bayes.inputs.tables.patches import Patches


def warn_of_misreading(reports: Reports, patches: Patches) -> None:
    running_totals.warn_if_running_total(reports.table, reports.unit, reports.values)

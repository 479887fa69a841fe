"""Which of an ensemble's rows are scored, and against what."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from patchsim_bayes.errors import InputError
from patchsim_bayes.forecasting.ensembles.combination import METHODS, combined_quantiles
from patchsim_bayes.forecasting.ensembles.weights import PastScores, Truth
from patchsim_bayes.forecasting.scoring.scores import against, scored
from patchsim_bayes.inputs.tables.hub_files import read_truth
from patchsim_bayes.messages import Notices, logger
from patchsim_bayes.results.backtest import FLAT_BASELINE
from patchsim_bayes.results.scores import Scores
from patchsim_bayes.workflows.ensembles.layouts import Layout
from patchsim_bayes.workflows.ensembles.members import Part, member_problems
from patchsim_bayes.workflows.ensembles.truth import project_of, truth_of_backtests, truth_of_project, truth_of_table
from patchsim_bayes.workflows.evaluation.scoring import chosen, spelled_as, warn_of_unlike_truth


@dataclass(frozen=True)
class Judge:
    """It scores the rows of one layout, both for the weights and for the result."""

    layout: Layout
    is_hub: bool  # or else the layout is a backtest's
    truth: Truth
    target: str | None
    exclude: list[str]
    observed: pd.DataFrame | None = None  # a hub's target data, if the truth is from those
    problems: list[str] = field(default_factory=list)

    def chosen(self, rows: pd.DataFrame) -> pd.DataFrame:
        # A negative horizon is of data that were already seen, and a peak has no date.
        rows = rows[(rows["kind"] == "quantile") & (rows["horizon"] >= 0)]
        if self.is_hub:
            return chosen(rows[rows["date"].notna()], self.observed, self.target, None, self.exclude)
        as_target = rows.assign(target=rows["stream"])
        return chosen(as_target, as_target, self.target, None, self.exclude).drop(columns="target")

    def past_scores(self, scale: str) -> PastScores:
        return PastScores(self.chosen(self.layout.rows), self.layout.tasks, self.truth, scale)

    def scores(self, combined: pd.DataFrame, parts: Sequence[Part], scale: str) -> Scores | None:
        """Of the ensemble's `combined` rows, its members and any baseline of theirs."""
        tasks = self.layout.tasks
        frames = [combined, self.layout.rows]
        if not self.is_hub:
            frames += _baseline(parts, tasks)
        rows = self.chosen(pd.concat(frames, ignore_index=True))
        rows = self.truth(rows[["member", *tasks, "quantile", "value"]], None).rename(columns={"member": "model"})
        rows = rows[rows["observed"].notna()]
        if rows.empty:
            logger.warning("no forecast has an observed value, so there are no scores.")
            return None
        table, calibration = scored(rows, tasks, scale)
        problems = [*member_problems(parts), *self.problems]
        if not (table["model"] == FLAT_BASELINE).any():
            return Scores(table, calibration, None, problems)
        return Scores(against(table, FLAT_BASELINE, tasks), calibration, FLAT_BASELINE, problems)


def judge_of(
    parts: Sequence[Part], table: Layout | None, hub: Layout | None, truth: Any, target: str | None, exclude: list[str]
) -> Judge | None:
    """None if no outcome is known."""
    if truth is None:
        known = truth_of_backtests(parts) if table else None
        return Judge(table, False, known, target, exclude) if table and known else None
    if project := project_of(truth):
        if table is None:
            raise InputError(
                "truth", "a config has streams, and hub files have targets.", "Give the hub's target data."
            )
        return Judge(table, False, truth_of_project(project), target, exclude)
    layout = hub or table
    assert layout is not None
    observed = _target_data(truth, layout, target)
    problems = warn_of_unlike_truth(layout.rows[layout.rows["date"].notna()], observed, layout.tasks[1:])
    return Judge(layout, layout is hub, truth_of_table(observed, layout.tasks), target, exclude, observed, problems)


def _target_data(truth: Any, layout: Layout, target: str | None) -> pd.DataFrame:
    if "date" not in layout.tasks:
        raise InputError("truth", "the forecasts have times, and target data have dates.", "Give a config.")
    notices = Notices()
    observed = read_truth(truth, notices)
    notices.announce()
    observed["patch"] = spelled_as(observed["patch"], layout.rows["patch"])
    has_several_streams = "stream" in layout.tasks and layout.rows["stream"].nunique() > 1
    if has_several_streams and "stream" not in observed and not target:
        raise InputError("truth", "it has no column stream, and there are several.", "Say which with --target.")
    return observed


def _baseline(parts: Sequence[Part], tasks: Sequence[str]) -> list[pd.DataFrame]:
    """The members' flat baselines differ by their random numbers, so they are averaged."""
    frames = [
        part.baseline.assign(member=part.member, weight=1)
        for part in parts
        if part.baseline is not None and len(part.baseline)
    ]
    if not frames:
        return []
    rows = combined_quantiles(pd.concat(frames), tasks, METHODS["average"])
    return [rows.assign(member=FLAT_BASELINE, kind="quantile")]

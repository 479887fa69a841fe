"""The questions that open the report after the verdict, each with its answer."""

from patchsim_bayes.outputs.report.answers.coming import coming
from patchsim_bayes.outputs.report.answers.growth import growth, has_rt
from patchsim_bayes.outputs.report.answers.places import places
from patchsim_bayes.outputs.report.answers.trends import Trend, trends_of
from patchsim_bayes.outputs.report.estimates import Estimates
from patchsim_bayes.outputs.report.wording import Answer

_QUESTIONS = {"Is it growing?": growth, "Where?": places, "What comes next?": coming}


def answers(estimates: Estimates) -> dict[str, Answer]:
    if not estimates.stored.run["converged"]:
        return dict.fromkeys(_QUESTIONS, Answer("This fit cannot say, since it failed its checks."))
    trends = _trends(estimates)
    return {question: answer(estimates, trends) for question, answer in _QUESTIONS.items()}


def _trends(estimates: Estimates) -> dict[str, Trend]:
    """They cost a solve of the model, so only where Rt leaves a question open."""
    has_several_series = any(len(stream.level.first) > 1 for stream in estimates.model.streams)
    has_groups_only = len(estimates.people) == 1 and has_several_series
    if has_rt(estimates) and not has_groups_only:
        return {}
    return trends_of(estimates.stored.fitted, estimates.stored.project.forecast.horizon)

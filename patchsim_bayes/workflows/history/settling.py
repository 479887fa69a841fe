"""The one place where `History` is settled. A job calls it on any project, whether or not that has one.

`learning` imports the samplers, so it is imported only when there is something to learn.
"""

from dataclasses import replace

from patchsim_bayes.inputs.options.history import Learnt
from patchsim_bayes.inputs.options.inference import Inference, seed_or_random
from patchsim_bayes.inputs.project import Project
from patchsim_bayes.messages import Stopwatch
from patchsim_bayes.problems import Problem


def settle_history(project: Project, options: Inference, watch: Stopwatch | None = None) -> Project:
    """Any fit to the earlier reports is made with these options."""
    history = project.history
    if history is None:
        return project
    with (watch or Stopwatch()).timing("history"):
        if history.learnt or history.result:
            return settle_stored_history(project)
        from patchsim_bayes.workflows.history.learning import learn_from_earlier_reports

        learnt = learn_from_earlier_reports(project, history, replace(options, seed=seed_or_random(options.seed)))
    if learnt is None:
        project.notices.note("History: there are no earlier reports, so every prior stands as it is written.")
        return project.with_history(None)
    return project.with_history(replace(history, learnt=learnt))


def settle_stored_history(project: Project, warn_of_overlap: bool = True) -> Project:
    """Only where that needs no fit. It comes before a project is hashed or sent away, as its files lack the result."""
    history = project.history
    if history is None or history.result is None or history.learnt:
        return project
    from patchsim_bayes.workflows.history.learning import learn_from_result

    return project.with_history(replace(history, learnt=learn_from_result(project, history, warn_of_overlap)))


def learnt_by(project: Project) -> Learnt | None:
    return project.history.learnt if project.history else None


def history_problems(project: Project) -> list[Problem]:
    """Those of the fit that its priors come from."""
    learnt = learnt_by(project)
    return list(learnt.problems) if learnt else []

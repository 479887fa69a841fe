"""What comes before any fit: the checks of its options, and what the user is told of its priors."""

from patchsim_bayes.inputs.config.overrides import OVERRIDE
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.inputs.project import Project
from patchsim_bayes.messages import logger
from patchsim_bayes.model.distributions.priors import written_prior
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.printing import written
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.workflows.history.settling import history_problems, settle_history


def prepare_to_fit(project: Project, options: Inference) -> None:
    """Refuses what a fit with these options could not do."""
    fitted = project.checked_system(options).model
    _warn_of_idle_overrides(project, fitted)
    project.notices.announce()
    _tell_default_priors(project, fitted)


def system_as_fitted(project: Project, options: Inference) -> System:
    """With the priors that a fit would have, for uses that have no result to carry History's problems."""
    project = settle_history(project, options)
    project.notices.announce(*(problem.text for problem in history_problems(project)))
    return project.fitted_system


def _warn_of_idle_overrides(project: Project, fitted: Model) -> None:
    parameters = project.expanded["Parameters"].entries() if "Parameters" in project.expanded else {}
    for name, setting in parameters.items():
        is_replaced = name in fitted.priors or fitted.parameters.get(name) is not project.model.parameters[name]
        if setting.source == OVERRIDE and is_replaced:
            remedy = f"To fix it, leave it out of Priors, as by --set Priors.{name}="
            project.notices.warn(f"{setting.place} has no effect on a fit, where {name} is fitted. {remedy}")


def _tell_default_priors(project: Project, fitted: Model) -> None:
    given = project.expanded["Priors"].entries() if "Priors" in project.config else {}
    lines = [f"  {name} ~ {written_prior(prior)}" for name, prior in fitted.priors.items() if name not in given]
    if not given:
        lines += [f"  {name} = {written(fitted.parameters[name])}" for name in ("gamma", "beta")]
        lines.append("  R0 is the model's own, at t = 0.")
    if lines:
        logger.info("\n".join(["Default priors (name them under Priors to choose your own):", *lines]))

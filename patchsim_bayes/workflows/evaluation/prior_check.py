"""A prior predictive check."""

from dataclasses import replace

from patchsim_bayes.forecasting.reports.predictive import predict_from_priors
from patchsim_bayes.inputs.options.inference import Inference, seed_or_random
from patchsim_bayes.inputs.project import Project
from patchsim_bayes.messages import tell
from patchsim_bayes.outputs.tables.tidy import observation_table
from patchsim_bayes.results.prior_predictive import PriorPredictive
from patchsim_bayes.workflows.preparation import prepare_to_fit, system_as_fitted


def run_prior_check(project: Project, options: Inference) -> PriorPredictive:
    """The `draws` of the options are those from the priors. Any fit for History has the config's."""
    seed = seed_or_random(options.seed)
    prepare_to_fit(project, options)
    system = system_as_fitted(project, replace(project.inference, seed=seed))
    prediction = predict_from_priors(system, options.kept_draws, seed)
    check = PriorPredictive(project.title, prediction, observation_table(project.reports), seed)
    tell([], check.problems)
    return check

"""The default priors on transmission, for a config that gives no `Priors`."""

import math
from dataclasses import replace

import numpy as np

from patchsim_bayes.errors import InputError
from patchsim_bayes.model.distributions.priors import Prior
from patchsim_bayes.model.equations.system import build_system
from patchsim_bayes.model.expressions.graph import ONE, ZERO, Expr, Floats, Varies, constant, name
from patchsim_bayes.model.reproduction.infection import find_infection
from patchsim_bayes.model.reproduction.r0 import basic_reproduction_number
from patchsim_bayes.model.spec.model import Model

_PLACE = "the default priors"
R0_PRIOR = Prior(
    "LogNormal", (constant(math.log(2.5)), constant(0.5)), place=_PLACE, typed={"prior": "LogNormal(log(2.5), 0.5)"}
)
PERIOD_PRIOR = Prior("Gamma", (constant(5), constant(1)), place=_PLACE)
REPORTING_PRIOR = Prior("Beta", (constant(5), constant(5)), place=_PLACE)
DISPERSION_PRIOR = Prior("LogNormal", (constant(2), constant(1)), place=_PLACE)

_GAMMAS = 1 / np.geomspace(0.2, 60, 15)  # periods well beyond both tails of their prior
_TOLERANCE = 1e-4  # on the relative error of R0 over those periods


def free_name(model: Model, *wishes: str) -> str:
    """The first of these names that the dynamics do not already use."""
    taken = model.names_behind(*model.dynamics) | set(model.variables)
    spares = (wishes[-1] + "_" * count for count in range(1, len(taken) + 2))
    return next(candidate for candidate in (*wishes, *spares) if candidate not in taken)


def with_default_priors(model: Model, place: str) -> Model:
    """Priors on R0 and the infectious period, from which beta and gamma are derived."""
    used = model.names_behind(*model.dynamics)
    for parameter in ("beta", "gamma"):
        value = model.parameters.get(parameter)
        if parameter not in used or value is None or value.op != "constant" or value.payload.ndim:
            raise _needs_priors(place, f"the default priors need rates with a number called {parameter}.")
    reproduction, period = free_name(model, "R0", "basic_R0"), free_name(model, "period", "infectious_period")
    parameters = {
        parameter: value for parameter, value in model.parameters.items() if parameter not in (reproduction, period)
    }
    parameters |= {"gamma": 1 / name(period), "beta": name(reproduction) * _beta_at_threshold(model, place)}
    priors = {reproduction: R0_PRIOR, period: PERIOD_PRIOR, **model.priors}
    return replace(model, parameters=parameters, priors=priors)


def _needs_priors(place: str, cause: str) -> InputError:
    return InputError(place, f"there are no Priors, and {cause}", "Add Priors for the names that you want to fit.")


def _beta_at_threshold(model: Model, place: str) -> Expr:
    """The beta that makes R0 equal 1, as an expression in gamma."""
    bare = replace(model, priors={}, streams=(), parameters=dict.fromkeys(model.priors, ONE) | dict(model.parameters))
    system = build_system(bare, inputs={"beta": Varies.NEVER, "gamma": Varies.NEVER})
    infection = find_infection(system)

    def per_beta(beta: float, gamma: float) -> float:
        return basic_reproduction_number(system, np.array([beta, gamma]), infection) / beta

    slopes = np.array([per_beta(1.0, gamma) for gamma in _GAMMAS])
    others = [per_beta(beta, _GAMMAS[7]) for beta in (1e-3, 1e3)]
    if not slopes.any():
        raise _needs_priors(place, "this model's R0 is 0 at t = 0, so it cannot set beta.")
    if not (np.all((slopes > 0) & (slopes < np.inf)) and np.allclose(others, slopes[7], rtol=1e-6, atol=0)):
        raise _needs_priors(place, "this model's R0 is not proportional to beta, as the default priors need.")
    for terms in range(2, 10):
        if (threshold := _rational_in_gamma(1 / slopes, terms)) is not None:
            return threshold
    raise _needs_priors(place, "this model's R0 depends on gamma in a way that the default priors cannot follow.")


def _rational_in_gamma(values: Floats, terms: int) -> Expr | None:
    """A ratio of polynomials through the values, if so few terms are enough.

    With rates shared by all patches this recovers the exact formula. No coefficient is negative, so there is no pole.
    """
    from scipy.optimize import nnls

    above = terms // 2 + 1
    powers = _GAMMAS[:, None] ** np.arange(terms)
    design = np.hstack([powers[:, :above] / values[:, None], -powers[:, 1 : terms - above + 1]])
    norms = np.abs(design).max(axis=0)
    scaled = nnls(design / norms, np.ones(len(values)))[0]
    coefficients = np.where(scaled > 1e-9, scaled / norms, 0)
    numerator, denominator = coefficients[:above], np.append(1.0, coefficients[above:])
    fitted = (powers[:, :above] @ numerator) / (powers[:, : len(denominator)] @ denominator)
    if not np.allclose(fitted, values, rtol=_TOLERANCE, atol=0):
        return None
    if not denominator[1:].any():
        return _polynomial(numerator)
    return _polynomial(numerator) / _polynomial(denominator)


def _polynomial(coefficients: Floats) -> Expr:
    result = ZERO
    for coefficient in coefficients[::-1]:
        result = result * name("gamma") + (constant(coefficient) if coefficient else ZERO)
    return result

"""A new prior over vectors is one subclass of `Structure`. This one mixes independent draws between patches."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from examples import regions

from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.model.distributions.structure import Structure
from patchsim_bayes.model.equations.system import build_system
from patchsim_bayes.model.equations.transforms import nominal_values
from patchsim_bayes.model.expressions.coupling import Matrix, couple
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.graph import Expr, Varies, apply, constant, name

SPATIAL = np.array([[1.0, 0.6, 0.1], [0.6, 1.0, 0.4], [0.1, 0.4, 1.0]])
VARIANCES, DIRECTIONS = np.linalg.eigh(SPATIAL)
ROTATION = Matrix(3, *np.indices((3, 3)).reshape(2, -1), DIRECTIONS.ravel())


@dataclass(frozen=True)
class PartlySpatial(Structure):
    share: Expr

    noun = "spatial effect"
    draws_noun = "components"

    @property
    def expressions(self):
        return (self.share,)

    def mapped(self, change):
        return replace(self, share=change(self.share))

    @property
    def _scales(self):
        return apply("sqrt", 1 - self.share + self.share * constant(VARIANCES, Varies.PATCH))

    def values(self, draws, knots, strata):
        return couple(ROTATION, self._scales * draws)

    def draws_from(self, values, strata, given):
        return values @ DIRECTIONS / value_of(self._scales, given)


@pytest.fixture(scope="module")
def system():
    config = regions(
        Parameters={"beta": "0.5 * exp(effect) * share", "effect": 0.3},
        Priors={"effect": {"prior": "Normal(0, 1)", "per": "patch"}, "share": "Beta(6, 2)"},
    )
    model = read_project(config).model
    effect = replace(model.priors["effect"], structure=PartlySpatial(name("share")))
    return build_system(replace(model, priors={**model.priors, "effect": effect}))


def test_results_show_a_structures_values_and_lead_back_to_its_draws(system):
    vectors = system.prior_draws(20_000, np.random.default_rng(0))
    layout, named = system.named(vectors)
    values = layout.unpack(named)
    np.testing.assert_allclose(np.cov(values["effect"].T), 0.25 * np.eye(3) + 0.75 * SPATIAL, atol=0.03)
    np.testing.assert_allclose(values["beta"], 0.5 * np.exp(values["effect"]) * values["share"][:, None])
    np.testing.assert_allclose(system.unnamed(named[:, : system.layout.size]), vectors, atol=1e-12)


def test_a_number_in_parameters_is_not_taken_for_a_structures_draws(system):
    assert system.layout.unpack(nominal_values(system))["effect"] == pytest.approx(0)

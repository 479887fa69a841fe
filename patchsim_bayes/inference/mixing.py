"""Whether chains have mixed, and what to do if not."""

from typing import Any

import numpy as np

from patchsim_bayes.inference.diagnostics import MAX_DIVERGENT, MAX_R_HAT, MIN_ESS, mixing_of
from patchsim_bayes.model.coordinates import Coordinates
from patchsim_bayes.model.expression import Floats


def judge_chains(
    coordinates: Coordinates, points: Floats, diverging: np.ndarray | None = None
) -> tuple[Floats, dict[str, Any], list[str]]:
    """Each parameter's diagnostics, the worst of them, and the problems."""
    layout, named = coordinates.system.named(coordinates.to_values(points))
    mixing, count = mixing_of(named), coordinates.layout.size
    # A sampled parameter that never moved is the worst of all, while a reported one may just be constant.
    stuck = np.zeros(layout.size, dtype=bool)
    stuck[:count] = np.ptp(points[..., :count], axis=(0, 1)) == 0
    judged = np.where(stuck, np.array([[0], [0], [np.inf]]), mixing)
    diagnostics: dict[str, Any] = {
        "max_r_hat": float(np.nanmax(judged[2])),
        "min_ess_bulk": float(np.nanmin(judged[0])),
        "min_ess_tail": float(np.nanmin(judged[1])),
    }
    if diverging is not None:
        diagnostics |= {"divergences": int(diverging.sum()), "divergent_share": float(diverging.mean())}
    labels = layout.labels()
    return mixing, diagnostics, _problems(diagnostics, labels[np.nanargmax(judged[2])], labels[np.nanargmin(judged[0])])


def _problems(diagnostics: dict, worst_r_hat: str, worst_ess: str) -> list[str]:
    problems = []
    if diagnostics["max_r_hat"] > MAX_R_HAT:
        several_modes = "The posterior may have several peaks: see traces.png, and rule some out with priors."
        problems.append(
            f"The chains disagree about {worst_r_hat} (R-hat {diagnostics['max_r_hat']:.3f}, above {MAX_R_HAT}). "
            + (several_modes if diagnostics["max_r_hat"] > 1.1 else "Raise Inference.draws.")
        )
    if diagnostics["min_ess_bulk"] < MIN_ESS:
        problems.append(
            f"There are only {diagnostics['min_ess_bulk']:.0f} effective draws of {worst_ess} (under {MIN_ESS}). "
            "Raise Inference.draws, or fix or narrow parameters that the data cannot tell apart: see pairs.png."
        )
    if diagnostics.get("divergent_share", 0) > MAX_DIVERGENT:
        problems.append(
            f"{diagnostics['divergent_share']:.1%} of the paths diverged (above {MAX_DIVERGENT:.1%}), so part "
            "of the posterior may be missing. Narrow vague priors, and bound them away from impossible values such as "
            "negative rates."
        )
    return problems

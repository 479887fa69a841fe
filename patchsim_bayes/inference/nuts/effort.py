"""How hard NUTS is trying, and how it tries harder after a run that failed its checks."""

from __future__ import annotations

from dataclasses import dataclass

from patchsim_bayes.inference.diagnostics import MAX_DIVERGENT, shortfall
from patchsim_bayes.inference.sampling.draws import Draws

MOST_ATTEMPTS = 4
MOST_THINNING = 8
_NEARLY = 2.5  # times its limit, under which a check needs only longer chains


@dataclass(frozen=True)
class Effort:
    attempt: int = 1
    acceptance: float = 0.87
    thinning: int = 1  # so that a longer run still returns the draws that were asked for

    @classmethod
    def first(cls, takes_integrator: bool, stops_early: bool) -> Effort:
        if not takes_integrator:
            return cls()
        # Short trajectories of long steps give the most for each gradient, and long ones the most for each draw.
        return cls(acceptance=0.83 if stops_early else 0.91)

    @property
    def is_last(self) -> bool:
        return self.attempt >= MOST_ATTEMPTS

    def after(self, failed: Draws, same_density: bool) -> Effort:
        """Where the density has since been made more accurate, its error is taken to be why paths diverged."""
        acceptance, thinning = self.acceptance, self.thinning
        if same_density and failed.diagnostics["divergent_share"] > MAX_DIVERGENT / 2:
            acceptance = round(1 - (1 - acceptance) / 2.5, 3)
        if any(problem.kind in ("r_hat", "ess") for problem in failed.problems):
            thinning = min(2 * thinning, MOST_THINNING)
        return Effort(self.attempt + 1, acceptance, thinning)

    def should_lengthen(self, failed: Draws, length: int, asked: int) -> bool:
        """Whether chains of this length are to go on, rather than to be given up."""
        if length >= MOST_THINNING * asked:
            return False
        if self.is_last and length < asked:  # no attempt follows, so this one gives all the draws
            return True
        return _is_only_short(failed, min(length / asked, 1))


def _is_only_short(draws: Draws, share: float) -> bool:
    """Whether longer chains should pass. They have this share of their draws, and a shortfall falls as they grow."""
    diverges = draws.diagnostics["divergent_share"] * share**0.5 > MAX_DIVERGENT
    return not diverges and shortfall(draws.diagnostics) * share < _NEARLY

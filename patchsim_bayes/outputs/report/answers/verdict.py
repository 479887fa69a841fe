"""A run record's diagnostics in words, and as a table."""

from collections.abc import Mapping, Sequence
from typing import Any

from patchsim_bayes.checking.findings import CONFLICT, MISFIT, Finding
from patchsim_bayes.errors import counted
from patchsim_bayes.inference.diagnostics import MAX_DIVERGENT, MAX_PARETO_K, MAX_R_HAT, MIN_ESS

Run = Mapping[str, Any]
# The keys that lead to a diagnostic, what it is, its format and what it should be.
_DIAGNOSTICS = (
    (("max_r_hat",), "Agreement between chains (worst R-hat)", ".3f", f"at most {MAX_R_HAT}"),
    (("min_ess_bulk",), "Effective draws (worst bulk ESS)", ",.0f", f"at least {MIN_ESS}"),
    (("min_ess_tail",), "Effective draws in the tails (worst tail ESS)", ",.0f", f"at least {MIN_ESS}"),
    (("divergent_share",), "Divergent paths", ".2%", f"at most {MAX_DIVERGENT:.1%}"),
    (("pareto_k",), "Match of the approximation (Pareto k)", ".2f", f"at most {MAX_PARETO_K}"),
    (("importance_ess",), "Effective draws after importance sampling", ",.0f", ""),
    (("largest_shift_between_runs",), "Disagreement between runs, in posterior sds", ".2f", "at most 0.2"),
    (("log_evidence",), "Log evidence", ".2f", ""),
    (("log_evidence_se",), "Its standard error", ".2f", ""),
    (("generations",), "Generations of ABC", ",", ""),
    (("tolerance",), "Its last tolerance", ".3g", ""),
    (("last_change",), "Change with the last fall of that tolerance, in posterior sds", ".2f", "at most 0.3"),
    (("acceptance",), "Proposals accepted", ".1%", ""),
    (("filter", "particles"), "Particles", ",", ""),
    (("filter", "log_likelihood_sd"), "Noise of the particle filter (sd of the log-likelihood)", ".2f", "at most 2.5"),
    (("solver", "log_density_error_sd"), "Solver error (its sd in the log density)", ".2g", "at most 0.05"),
    (("solver", "steps"), "Solver steps", ",", ""),
    (("rejections", "with_weight"), "Plausible points that the solver rejected", ",", "0"),
)


def technical_verdict(run: Run) -> str:
    diagnostics = run["diagnostics"]
    if not run["converged"]:
        return "NOT TRUSTWORTHY: the warnings above, also in run.json, say why and what to do."
    if "pareto_k" in diagnostics:
        return f"An approximation that passes its check: Pareto k {diagnostics['pareto_k']:.2f}."
    if "tolerance" in diagnostics:
        return (
            f"The result is approximate: it is by ABC, with {diagnostics['importance_ess']:.0f} effective draws. "
            f"The last fall of its tolerance changed the posterior by {diagnostics['last_change']:.2f} sd."
        )
    if not run["approximate"]:
        return _agreement(diagnostics)
    kind = "block filter" if "filter" in diagnostics else "smooth relaxation of the binomial steps"
    return f"{_agreement(diagnostics)} The result is approximate: it is by the {kind}."


def _agreement(diagnostics: Mapping[str, Any]) -> str:
    """Of the runs, or of the chains."""
    if "log_evidence" in diagnostics:
        return (
            f"The runs agree. The log evidence is {diagnostics['log_evidence']:.2f}, "
            f"with a standard error of {diagnostics['log_evidence_se']:.2f}."
        )
    parts = [
        f"R-hat at most {diagnostics['max_r_hat']:.3f}",
        f"bulk ESS at least {diagnostics['min_ess_bulk']:.0f}",
        f"tail ESS at least {diagnostics['min_ess_tail']:.0f}",
    ]
    if "divergences" in diagnostics:
        parts.append(counted(diagnostics["divergences"], "divergence"))
    return f"Converged: {', '.join(parts)}."


def plain_verdict(run: Run, findings: Sequence[Finding]) -> tuple[str, str, list[str]]:
    """A grade (good, mixed or bad), a headline, and what stands behind it."""
    if not run["converged"]:
        return "bad", "Do not use this fit: it failed its checks.", list(run["problems"])
    nearly = ""
    if run["approximate"]:
        nearly = "a close approximation to " if "pareto_k" in run["diagnostics"] else "an approximation to "
    lines = [
        f"The computation passed every check, so the numbers below are {nearly}what "
        f"this model and these priors make of the data. {technical_verdict(run)}"
    ]
    if any(finding.kind in (MISFIT, CONFLICT) for finding in findings):
        return "mixed", "The fit converged, but the data disagree with the model or its priors in places.", lines
    return "good", "The fit converged, and no check finds the model at odds with the data.", lines


def diagnostics_rows(run: Run) -> list[tuple[str, str, str]]:
    rows = []
    for (*outer, key), meaning, form, limit in _DIAGNOSTICS:
        section = run["diagnostics"].get(outer[0], {}) if outer else run["diagnostics"]
        if key in section:
            rows.append((meaning, "infinite" if section[key] is None else format(section[key], form), limit))
    return rows

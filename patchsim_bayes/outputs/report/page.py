"""report.html: a whole result in one file, which opens offline."""

import base64
import hashlib
import json
import re
from collections.abc import Mapping
from typing import Any

from patchsim_bayes.checking.findings import COMBINATION, CONFLICT, MISFIT, UNINFORMED
from patchsim_bayes.errors import counted
from patchsim_bayes.inputs.project import STORED_CONFIG
from patchsim_bayes.outputs.plots.selection import ResultPages
from patchsim_bayes.outputs.report import assets, tables
from patchsim_bayes.outputs.report.answers.growth import has_rt
from patchsim_bayes.outputs.report.answers.questions import answers
from patchsim_bayes.outputs.report.answers.verdict import diagnostics_rows, plain_verdict
from patchsim_bayes.outputs.report.charts import galleries
from patchsim_bayes.outputs.report.charts.map_data import map_data
from patchsim_bayes.outputs.report.charts.packing import Block
from patchsim_bayes.outputs.report.description.explanation import sections_of
from patchsim_bayes.outputs.report.estimates import Estimates
from patchsim_bayes.outputs.report.markup import rendered
from patchsim_bayes.outputs.report.wording import CREDIBLE, rt_estimate
from patchsim_bayes.outputs.storage.folder import AVERTED
from patchsim_bayes.outputs.storage.stored_fit import StoredFit

_PICTURES = ("pairs.png", "traces.png", "scenarios.png")
_HEADINGS = {
    MISFIT: ("Series that fit badly", "none stands out."),
    CONFLICT: ("Where prior and data conflict", "nowhere."),
    UNINFORMED: ("Parameters that the data did not inform", "none."),
    COMBINATION: ("Parameters that are weakly identified", "none."),
}


def report(stored: StoredFit, pages: ResultPages, pictures: Mapping[str, bytes]) -> bytes:
    """`pictures` are the saved ones, by file name."""
    run, model = stored.run, stored.system.model
    estimates = Estimates(stored)
    block = Block()
    warnings = run.get("warnings", [])
    streams_end_apart = len({stream.times[-1] for stream in model.streams}) > 1
    grade, headline, reasons = plain_verdict(run, stored.findings)
    script = assets.script()
    charts = {
        "fit": galleries.fit_gallery(estimates, block),
        "reproduction": galleries.reproduction_gallery(estimates, block),
        "priors": galleries.prior_gallery(stored, pages, block),
        "map": map_data(estimates, block),
    }
    return rendered(
        "report.html",
        run=run,
        about=_about(estimates),
        grade=grade,
        headline=headline,
        reasons=[re.sub(r"(pairs|traces)\.png", r"the \1 below", reason) for reason in reasons],
        answers=answers(estimates),
        findings={
            heading: (nothing, [finding.text for finding in stored.findings if finding.kind == kind])
            for kind, (heading, nothing) in _HEADINGS.items()
        },
        warnings=warnings,
        warning_count=counted(len(warnings), "warning"),
        first_finding=stored.findings[0].text if stored.findings else "",
        charts=charts,
        map=charts["map"],
        routes=tables.route_table(estimates),
        has_forecast=bool(stored.project.forecast.horizon) or streams_end_apart,
        has_intervals="lowest" in stored.observed,
        forecast=tables.forecast_table(estimates),
        scenarios=tables.averted_table(stored) if AVERTED in stored.predictions else None,
        parameters=tables.parameter_table(stored),
        reproduction=tables.reproduction_table(estimates),
        latest_rt=_latest_rt(estimates),
        diagnostics=diagnostics_rows(run),
        model=sections_of(stored.system, model, stored.project.notices.notes, in_a_fit=True),
        config=stored.inputs[STORED_CONFIG].decode(errors="replace"),
        pictures={name: _base64(pictures[name]) for name in _PICTURES if name in pictures},
        contents=_inert_json(charts),
        numbers=block.encoded(),
        style=assets.style(),
        script=script,
        script_hash=_base64(hashlib.sha256(script.encode()).digest()),
    ).encode(errors="replace")


def _inert_json(value: Any) -> str:
    """Without a "<", no name can close the element that holds it."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _base64(raw: bytes) -> str:
    return base64.b64encode(raw).decode()


def _about(estimates: Estimates) -> str:
    stored = estimates.stored
    latest = max(estimates.model.streams, key=lambda stream: stream.times[-1])
    return (
        f"{counted(len(stored.observed), 'observation')} in {counted(len(estimates.people), 'patch', 'patches')}, "
        f"up to {estimates.written(latest, latest.times[-1])}, "
        f"fitted by {stored.run['inference']['method']} with {counted(len(stored.fitted.vectors), 'draw')}."
    )


def _latest_rt(estimates: Estimates) -> str:
    if estimates.rt is None or not has_rt(estimates):
        return ""
    value = rt_estimate(estimates.rt.by_patch()[-1, estimates.now], CREDIBLE)
    return f"Where the data end, on {estimates.epidemic_time(estimates.now)}, it is {value}."

"""`History`: which priors are taken from a fit to earlier data, and what that fit found."""

from __future__ import annotations

import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, listed, nearest, quoted
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.inputs.tables.files import located
from patchsim_bayes.inputs.tables.sources import Sources
from patchsim_bayes.limits import MAX_DAYS
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.distributions.correlation import Correlation
from patchsim_bayes.model.distributions.joint_normal import JointNormal
from patchsim_bayes.model.equations.checks import check_differentiable
from patchsim_bayes.model.equations.system import System, build_system
from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.model.expressions.graph import Floats, Varies, constant
from patchsim_bayes.model.spec.events import Transfer
from patchsim_bayes.model.spec.layout import Layout
from patchsim_bayes.problems import Problem

LEARNT_FILE = "history-priors.csv"
_OWN_FIT = ("last", "patches", "approximate")


@dataclass(frozen=True)
class History:
    setting: Setting
    names: tuple[Setting, ...]
    result: Path | None = None  # without it, the model is fitted to the reports that the streams' `last` leaves out
    last: float = np.inf  # the days of those that are used
    patches: int | None = None  # the number of the largest that are used
    approximate: bool = False

    @property
    def description(self) -> str:
        source = f"the result {self.result}" if self.result else "a fit to the reports that `last` leaves out"
        how = ", by a normal approximation" if self.approximate else ""
        return f"History: the priors of {listed(each.text() for each in self.names)} come from {source}{how}."

    def layout_in(self, system: System) -> Layout:
        """Of the names that take their priors from it. A name without its indices stands for every value of them."""
        found: list[str] = []
        for each in self.names:
            text = each.text().replace(" ", "")
            if not (own := [known for known in system.priors if text in (known, known.partition("[")[0])]):
                remedy = nearest(text, system.priors) or "Give it one under Priors, which holds where history is short."
                each.fail(f"{quoted(text)} has no prior.", remedy)
            for prior in map(system.priors.__getitem__, own):
                if reason := prior.structure.why_not_learnt:
                    each.fail(f"{quoted(text)} is a {prior.structure.noun}, {reason}.", "Leave it out.")
                if any(bound is not None and bound.varies & Varies.INPUT for bound in prior.bounds):
                    each.fail(f"the bounds of {quoted(text)} are fitted too.", "Give it fixed ones, or leave it out.")
            found += own
        layout = system.layout
        knots = {text: layout.knots[text] for text in found if text in layout.knots}
        return Layout(layout.strata, {text: layout.per[text] for text in found}, knots)

    def check(self, system: System, reports: Sequence[Reports], notices: Notices) -> None:
        """Refuses what a fit to the earlier reports could not do."""
        model, layout = system.model, self.layout_in(system)
        if self.result:
            return
        for each in (own for own in reports if "last" not in own.table.options):
            remedy = "Add `last: DAYS` to it, or give the `result` of an earlier fit."
            self.setting.fail(
                f"the stream {quoted(each.name)} has no `last`, so none of its reports is history.", remedy
            )
        starts = zip(model.compartments, system.initial, strict=False)
        if fixed := [text for text, count in starts if text != model.first and not count.varies & Varies.INPUT]:
            notices.warn(
                f"{self.setting.place}: the fit to the last days starts again from Initial, where {listed(fixed)} has "
                "no prior. So it does not carry on from the earlier epidemic, and any immunity from that is lost, "
                "which biases the estimates. Give every compartment but the first a fitted initial count."
            )
        if self.approximate:
            remedy = "Remove `approximate`."
            if model.stochastic:
                self.setting.fail("the approximation would leave out the process noise.", remedy)
            check_differentiable(system)
            if spreads := {text for own in Coordinates(system).funnels.values() for text in own} & layout.per.keys():
                cause = f"the approximation cannot learn {listed(sorted(spreads))}, the spread of other values."
                self.setting.fail(cause, f"Leave it out of `priors`. Or {remedy.lower()}")
        if self.patches and self.patches < len(model.strata.patches):
            remedy = "Remove `patches`."
            if own := [text for text, per in layout.per.items() if per & Varies.PATCH]:
                self.setting.fail(f"{listed(own)} has a value in each patch, so every patch is needed.", remedy)
            moves = any(not each.local for each in model.transitions) or any(
                isinstance(e, Transfer) for e in model.events
            )
            if model.network or model.nearness is not None or moves:
                self.setting.fail("the patches are linked, so none can be left out.", remedy)
            if any(not each.level.per & Varies.PATCH or each.level.regions for each in reports):
                self.setting.fail("a stream is summed over patches, so none can be left out.", remedy)


@dataclass(frozen=True, eq=False)
class Learnt:
    """A normal distribution over the values' unconstrained scales."""

    labels: list[str]
    mean: Floats
    covariance: Floats
    known: float  # the day number, or the time, by which all its data were known
    problems: tuple[Problem, ...] = ()  # of the fit that it comes from

    def as_csv(self) -> bytes:
        table = pd.DataFrame(self.covariance, pd.Index(self.labels, name="parameter"), self.labels)
        table.insert(0, "(mean)", self.mean)
        return table.to_csv(lineterminator="\n").encode()

    def in_place_of_priors(self, system: System, history: History) -> System:
        layout, priors, place = history.layout_in(system), dict(system.model.priors), history.setting.place
        if layout.labels() != self.labels:
            cause = f"the stored priors are of {listed(self.labels, 4)}, which are not these names and patches."
            raise InputError(place, cause, "Remove `learnt` and `known`, so that they are learnt again.")
        sds = np.sqrt(np.diag(self.covariance))
        means, scales = layout.given(self.mean), layout.given(sds)
        correlation = Correlation(tuple(layout.per), self.covariance / np.outer(sds, sds))
        for text, per in layout.per.items():
            varies, leaf = Varies.STRATUM if text in layout.knots else per, layout.leaf(text)
            args = tuple(constant(each[leaf] if varies else each[leaf].item(), varies) for each in (means, scales))
            bounds, structure = priors[text].bounds, priors[text].structure
            priors[text] = JointNormal("Normal", args, *bounds, per, place, {}, structure, correlation)
        return build_system(replace(system.model, priors=priors))


def read_history(setting: Setting | None, folder: Path, sources: Sources) -> tuple[History | None, Learnt | None]:
    """A stored config holds what was learnt, under `learnt` and `known`."""
    if setting is None or setting.value is None:
        return None, None
    fields = setting.fields(("priors", "result", *_OWN_FIT, "learnt", "known"), required=["priors"])
    if not (names := tuple(fields["priors"].items())):
        fields["priors"].fail("there are no names.", "List the priors that are to be learnt, such as [season].")
    if "learnt" in fields:
        known = setting.fields(("priors", "learnt", "known"), required=["known"])["known"].number()
        return History(setting, names), _read_learnt(fields["learnt"], sources.bytes_of(fields["learnt"]), known)
    if "result" in fields:
        for key in (each for each in _OWN_FIT if each in fields):
            fields[key].fail("the `result` has been fitted already.", f"Remove `{key}`, or `result`.")
        return History(setting, names, located(folder, fields["result"].text("the folder of a fit"))), None
    last = fields["last"].number(0, MAX_DAYS) if "last" in fields else np.inf
    patches = fields["patches"].whole(1, 10**6) if "patches" in fields else None
    return History(setting, names, None, last, patches, "approximate" in fields and fields["approximate"].flag()), None


def _read_learnt(setting: Setting, raw: bytes, known: float) -> Learnt:
    try:
        table = pd.read_csv(io.BytesIO(raw), index_col=0, dtype=str, keep_default_na=False)
        numbers = table.to_numpy(str).astype(float)
        np.linalg.cholesky(numbers[:, 1:])
    except ValueError:
        setting.fail("this is not a table of learnt priors.", "Remove `learnt` and `known`, to learn them again.")
    return Learnt([*map(str, table.index)], numbers[:, 0], numbers[:, 1:], known)

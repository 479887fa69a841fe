"""`History`: which priors are taken from a fit to earlier data, and what that fit found."""

from __future__ import annotations

import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, listed, nearest, quoted
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.keys.options import HISTORY_FIT_KEYS, HISTORY_KEYS, STORED_HISTORY_KEYS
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

_LEARNT_FILE = "history-priors.csv"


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


@dataclass(frozen=True)
class History:
    """It is settled once it holds what was `learnt`. Until then the config's own priors stand."""

    setting: Setting
    names: tuple[Setting, ...]
    result: Path | None = None  # without it, the model is fitted to the reports that the streams' `last` leaves out
    last: float = np.inf  # the days of those that are used
    patches: int | None = None  # the number of the largest that are used
    approximate: bool = False
    learnt: Learnt | None = None

    def describe(self, notices: Notices) -> None:
        if self.learnt:
            return
        source = f"the result {self.result}" if self.result else "a fit to the reports that `last` leaves out"
        how = ", by a normal approximation" if self.approximate else ""
        notices.note(f"History: the priors of {listed(name.text() for name in self.names)} come from {source}{how}.")

    def layout_in(self, system: System) -> Layout:
        """Of the names that take their priors from it."""
        names = [name for setting in self.names for name in _names_meant_by(setting, system)]
        layout = system.layout
        knots = {name: layout.knots[name] for name in names if name in layout.knots}
        return Layout(layout.strata, {name: layout.per[name] for name in names}, knots)

    def applied_to(self, system: System) -> System:
        """With what was learnt in place of those names' priors."""
        learnt = self.learnt
        if learnt is None:
            return system
        layout = self.layout_in(system)
        place = self.setting.place
        if layout.labels() != learnt.labels:
            cause = f"the stored priors are of {listed(learnt.labels, 4)}, which are not these names and patches."
            raise InputError(place, cause, "Remove `learnt` and `known`, so that they are learnt again.")
        sds = np.sqrt(np.diag(learnt.covariance))
        moments = layout.given(learnt.mean), layout.given(sds)
        correlation = Correlation(tuple(layout.per), learnt.covariance / np.outer(sds, sds))
        priors = dict(system.model.priors)
        for name, per in layout.per.items():
            varies = Varies.STRATUM if name in layout.knots else per
            leaf = layout.leaf(name)
            args = tuple(constant(moment[leaf] if varies else moment[leaf].item(), varies) for moment in moments)
            written = priors[name]
            priors[name] = JointNormal("Normal", args, *written.bounds, per, place, {}, written.structure, correlation)
        return build_system(replace(system.model, priors=priors))

    def as_stored(self) -> tuple[dict[str, Any], dict[str, bytes]]:
        """The keys and the file that stand for a settled one in a stored config."""
        assert self.learnt is not None
        keys = {"priors": [name.text() for name in self.names], "learnt": _LEARNT_FILE, "known": self.learnt.known}
        return keys, {_LEARNT_FILE: self.learnt.as_csv()}

    def check(self, system: System, reports: Sequence[Reports], notices: Notices) -> None:
        """Refuses what a fit to the earlier reports could not do."""
        if self.learnt:
            return
        layout = self.layout_in(system)
        if self.result:
            return
        for stream in reports:
            if "last" not in stream.table.options:
                cause = f"the stream {quoted(stream.name)} has no `last`, so none of its reports is history."
                self.setting.fail(cause, "Add `last: DAYS` to it, or give the `result` of an earlier fit.")
        self._warn_of_fixed_initial_counts(system, notices)
        if self.approximate:
            self._check_approximation(system, layout)
        if self.patches and self.patches < len(system.model.strata.patches):
            self._check_patches_are_separable(system, layout, reports)

    def _warn_of_fixed_initial_counts(self, system: System, notices: Notices) -> None:
        model = system.model
        initial = zip(model.compartments, system.initial, strict=False)
        fixed = [name for name, count in initial if name != model.first and not count.varies & Varies.INPUT]
        if fixed:
            notices.warn(
                f"{self.setting.place}: the fit to the last days starts again from Initial, where {listed(fixed)} has "
                "no prior. So it does not carry on from the earlier epidemic, and any immunity from that is lost, "
                "which biases the estimates. Give every compartment but the first a fitted initial count."
            )

    def _check_approximation(self, system: System, layout: Layout) -> None:
        if system.model.stochastic:
            self.setting.fail("the approximation would leave out the process noise.", "Remove `approximate`.")
        check_differentiable(system)
        spreads = {name for names in Coordinates(system).funnels.values() for name in names if name in layout.per}
        if spreads:
            cause = f"the approximation cannot learn {listed(sorted(spreads))}, the spread of other values."
            self.setting.fail(cause, "Leave it out of `priors`. Or remove `approximate`.")

    def _check_patches_are_separable(self, system: System, layout: Layout, reports: Sequence[Reports]) -> None:
        model = system.model
        remedy = "Remove `patches`."
        by_patch = [name for name, per in layout.per.items() if per & Varies.PATCH]
        if by_patch:
            self.setting.fail(f"{listed(by_patch)} has a value in each patch, so every patch is needed.", remedy)
        has_movements = any(not transition.local for transition in model.transitions)
        has_transfers = any(isinstance(event, Transfer) for event in model.events)
        if model.network or model.nearness is not None or has_movements or has_transfers:
            self.setting.fail("the patches are linked, so none can be left out.", remedy)
        if any(not stream.level.per & Varies.PATCH or stream.level.regions for stream in reports):
            self.setting.fail("a stream is summed over patches, so none can be left out.", remedy)


def _names_meant_by(setting: Setting, system: System) -> list[str]:
    """A name without its indices stands for every value of them."""
    given = setting.text().replace(" ", "")
    names = [name for name in system.priors if given in (name, name.partition("[")[0])]
    if not names:
        remedy = nearest(given, system.priors) or "Give it one under Priors, which holds where history is short."
        setting.fail(f"{quoted(given)} has no prior.", remedy)
    for name in names:
        prior = system.priors[name]
        if reason := prior.structure.why_not_learnt:
            setting.fail(f"{quoted(given)} is a {prior.structure.noun}, {reason}.", "Leave it out.")
        if any(bound is not None and bound.varies & Varies.INPUT for bound in prior.bounds):
            setting.fail(f"the bounds of {quoted(given)} are fitted too.", "Give it fixed ones, or leave it out.")
    return names


def read_history(setting: Setting | None, folder: Path, sources: Sources) -> History | None:
    """A stored config holds what was learnt, under `learnt` and `known`."""
    if setting is None or setting.value is None:
        return None
    fields = setting.fields(HISTORY_KEYS)
    names = tuple(fields["priors"].items())
    if not names:
        fields["priors"].fail("there are no names.", "List the priors that are to be learnt, such as [season].")
    if "learnt" in fields:
        known = setting.fields(STORED_HISTORY_KEYS)["known"].number()
        return History(setting, names, learnt=_read_learnt(fields["learnt"], sources, known))
    if "result" in fields:
        for key in HISTORY_FIT_KEYS:
            if key in fields:
                fields[key].fail("the `result` has been fitted already.", f"Remove `{key}`, or `result`.")
        return History(setting, names, result=located(folder, fields["result"].text("the folder of a fit")))
    last = fields["last"].number(0, MAX_DAYS) if "last" in fields else np.inf
    patches = fields["patches"].whole(1, 10**6) if "patches" in fields else None
    approximate = "approximate" in fields and fields["approximate"].flag()
    return History(setting, names, last=last, patches=patches, approximate=approximate)


def _read_learnt(setting: Setting, sources: Sources, known: float) -> Learnt:
    raw = sources.bytes_of(setting)
    try:
        table = pd.read_csv(io.BytesIO(raw), index_col=0, dtype=str, keep_default_na=False)
        numbers = table.to_numpy(str).astype(float)
        np.linalg.cholesky(numbers[:, 1:])
    except ValueError:
        setting.fail("this is not a table of learnt priors.", "Remove `learnt` and `known`, to learn them again.")
    return Learnt([str(label) for label in table.index], mean=numbers[:, 0], covariance=numbers[:, 1:], known=known)

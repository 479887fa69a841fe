"""What a result stores, as it is written and read, and all that follows from it."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from patchsim_bayes.checking.findings import KINDS, Finding
from patchsim_bayes.checking.misfit import misfit_findings, residuals
from patchsim_bayes.checking.parameters import parameter_findings
from patchsim_bayes.errors import InputError, listed
from patchsim_bayes.forecasting.draws.trajectories import ParameterDraws
from patchsim_bayes.forecasting.epidemic.spread import spread_of
from patchsim_bayes.forecasting.epidemic.summaries import epidemic_summaries
from patchsim_bayes.inputs.observations.reading import read_reports
from patchsim_bayes.inputs.project import STORED_CONFIG, Project, restore_project
from patchsim_bayes.inputs.tables.as_of import AsOf
from patchsim_bayes.messages import tell
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.model.reproduction.default_priors import R0_PRIOR
from patchsim_bayes.model.spec.layout import Layout
from patchsim_bayes.model.spec.scenarios import BASELINE
from patchsim_bayes.outputs.storage import netcdf
from patchsim_bayes.outputs.storage.folder import (
    AVERTED,
    EPIDEMIC,
    FITTED_ROWS,
    INPUTS,
    NOWCAST,
    OBSERVATIONS,
    SPREAD,
    STREAMS,
    TABLES,
    WHOLE_ROWS,
    Folder,
)
from patchsim_bayes.outputs.storage.observations import StoredObservations
from patchsim_bayes.outputs.tables import tidy
from patchsim_bayes.outputs.tables.csv_files import from_csv, to_csv
from patchsim_bayes.outputs.tables.spread import spread_table

_PREDICTIONS = ("forecast.csv", NOWCAST, EPIDEMIC, AVERTED, SPREAD)
_PRIOR_DRAWS = 1000
_RECORDED = ("title", "converged", "approximate", "problems", "seed", "inference", "diagnostics", "timings", "hashes")


@dataclass(frozen=True, eq=False)
class StoredFit:
    run: dict[str, Any]
    groups: netcdf.Groups
    summary: pd.DataFrame
    predictions: dict[str, pd.DataFrame]  # by file name
    inputs: Mapping[str, bytes]
    observations: Mapping[str, bytes] = field(default_factory=dict)  # which formats 1 and 2 lack

    @classmethod
    def read(cls, folder: Path) -> StoredFit:
        run, files = Folder(folder).read()
        needed = [*TABLES, INPUTS + STORED_CONFIG]
        if run["format_version"] >= 3:
            needed += [FITTED_ROWS, STREAMS]
        needed += [name for name in run["files"] if name.startswith((INPUTS, OBSERVATIONS)) or name in _PREDICTIONS]
        remedy = "Restore it, or fit again from inputs/config.yaml."
        if damaged := [name for name in dict.fromkeys(needed) if name not in files]:
            raise InputError(str(folder), f"{listed(damaged)} is missing, or has changed since the fit.", remedy)
        if lacking := [key for key in _RECORDED if key not in run]:
            raise InputError(str(folder), f"run.json lacks {listed(lacking)}.", remedy)
        try:
            groups = netcdf.from_netcdf(files["posterior.nc"])
            return cls(
                {key: value for key, value in run.items() if key != "files"},
                {"posterior": groups["posterior"]} | groups,
                from_csv(files["summary.csv"]).set_index("parameter"),
                {name: from_csv(files[name]) for name in _PREDICTIONS if name in files},
                {name.removeprefix(INPUTS): raw for name, raw in files.items() if name.startswith(INPUTS)},
                {name: raw for name, raw in files.items() if name.startswith(OBSERVATIONS)},
            )
        except (ValueError, KeyError, OSError):
            raise InputError(str(folder), "its draws or tables are not those of a fit.", remedy) from None

    def files(self, more: netcdf.Groups) -> dict[str, bytes]:
        """Those that `read` needs. The posterior gains `more` groups."""
        frames = {"summary.csv": self.summary.reset_index()} | self.predictions
        files = {INPUTS + name: raw for name, raw in self.inputs.items()} | dict(self.observations)
        prior = self.groups.get("prior") or self._prior_group()
        files["posterior.nc"] = netcdf.to_netcdf({**self.groups, "prior": prior, **more})
        return files | {name: to_csv(frame) for name, frame in frames.items()}

    @cached_property
    def prior_draws(self) -> Floats:
        """(draw, parameter), with the derived ones."""
        count = int(np.clip(4e5 / self.system.layout.size, 500, 10_000))
        return self.system.named(self.system.prior_draws(count, np.random.default_rng(0)))[1]

    def _prior_group(self) -> xr.Dataset:
        return netcdf.groups_of(self.system.named_layout, self.prior_draws[None, :_PRIOR_DRAWS], {})["posterior"]

    @cached_property
    def project(self) -> Project:
        return self._restored(AsOf(), FITTED_ROWS)

    @cached_property
    def whole_project(self) -> Project:
        """With the rows that `last` kept out of the fit."""
        if not any("last" in reports.table.options for reports in self.project.reports):
            return self.project
        return self._restored(AsOf(whole=True), WHOLE_ROWS)

    def _restored(self, as_of: AsOf, rows: str) -> Project:
        """If those rows are not stored, the tables are read again by the rules of the result's format."""
        reader = StoredObservations(self.observations, rows) if rows in self.observations else read_reports
        return restore_project(self.inputs, as_of, self.run["format_version"], reader)

    @property
    def system(self) -> System:
        return self.project.fitted_system

    @cached_property
    def observed(self) -> pd.DataFrame:
        return tidy.observation_table(self.project.reports)

    @cached_property
    def baseline(self) -> pd.DataFrame:
        forecast = self.predictions["forecast.csv"]
        return forecast[forecast["scenario"] == BASELINE]

    @cached_property
    def fitted(self) -> ParameterDraws:
        system = self.system
        latent = netcdf.latent_from(self.groups)
        vectors = system.unnamed(self.draws(system.layout).reshape(-1, system.layout.size))
        vectors = self._giving_the_stored_beta(vectors)
        return ParameterDraws(system, vectors, latent, self.project.inference.engine, self.run["seed"])

    def _giving_the_stored_beta(self, vectors: Floats) -> Floats:
        """The default priors make beta proportional to R0, by a factor that a later version may work out anew."""
        system = self.system
        defaults = [name for name, prior in system.model.priors.items() if prior is R0_PRIOR]
        if not defaults or "beta" not in self.groups["posterior"]:
            return vectors
        layout, named = system.named(vectors)
        stored = self.groups["posterior"]["beta"].to_numpy().reshape(len(vectors), -1)
        derived = named[:, layout.places(["beta"])]
        ratios = np.divide(stored, derived, out=np.ones_like(derived), where=derived != 0)
        ratio = ratios[:, np.abs(ratios - 1).sum(axis=0).argmax()]  # which is 1 in a patch that has a beta of its own
        if np.allclose(ratio, 1, rtol=1e-9, atol=0):
            return vectors
        corrected = vectors.copy()
        corrected[:, system.layout.places(defaults)] *= ratio[:, None]
        return corrected

    @cached_property
    def epidemic(self) -> pd.DataFrame | None:
        """As it is stored, or else worked out from the draws. None if there are no infections."""
        if EPIDEMIC in self.predictions:
            return self.predictions[EPIDEMIC]
        summaries = epidemic_summaries(self.fitted, self.project.forecast.horizon)
        return None if summaries is None else tidy.epidemic_table(self.system.model, summaries)

    @cached_property
    def spread(self) -> pd.DataFrame | None:
        """Likewise. None if the model has no spread, for a reason that `derived_spread` raises."""
        if SPREAD in self.predictions:
            return self.predictions[SPREAD]
        with suppress(InputError):
            return self.derived_spread()
        return None

    def derived_spread(self) -> pd.DataFrame:
        spread = spread_of(self.fitted)
        tell(list(spread.notes), list(spread.warnings))
        return spread_table(self.system.model.strata.patches, spread)

    @cached_property
    def residuals(self) -> pd.DataFrame:
        likelihoods = {stream.name: stream.likelihood for stream in self.system.model.streams}
        return residuals(self.baseline, self.observed, likelihoods)

    @cached_property
    def findings(self) -> list[Finding]:
        """The gravest kind first."""
        findings = misfit_findings(self.residuals)
        findings += parameter_findings(self.system, self.fitted.vectors)
        return sorted(findings, key=lambda finding: KINDS.index(finding.kind))

    def draws(self, layout: Layout) -> Floats:
        """(chain, draw, parameter)"""
        posterior = self.groups["posterior"]
        values = {name: posterior[name].to_numpy() for name in layout.per}
        return layout.pack(values, (posterior.sizes["chain"], posterior.sizes["draw"]))

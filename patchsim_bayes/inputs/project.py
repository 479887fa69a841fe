"""A config and its tables, read into a model and its options."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from patchsim_bayes.errors import InputError
from patchsim_bayes.inputs.assembly import assemble
from patchsim_bayes.inputs.classic import ClassicOutput, translate
from patchsim_bayes.inputs.classic_files import is_classic, read_entries
from patchsim_bayes.inputs.config.overrides import with_overrides
from patchsim_bayes.inputs.config.setting import NOTHING, Fields, Setting, from_python
from patchsim_bayes.inputs.config.yaml_text import MAX_BYTES, read_yaml, write_yaml
from patchsim_bayes.inputs.formats.text import decode, read_bytes
from patchsim_bayes.inputs.keys.top_level import CONFIG_KEYS
from patchsim_bayes.inputs.observations.reading import read_reports
from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.inputs.options.forecast import Forecast
from patchsim_bayes.inputs.options.history import History, read_history
from patchsim_bayes.inputs.options.inference import Inference, check_method
from patchsim_bayes.inputs.options.sensitivity import SensitivityOptions, in_place_of_calibration, read_sensitivity
from patchsim_bayes.inputs.options.solver import read_time_step, read_times
from patchsim_bayes.inputs.structure import indices
from patchsim_bayes.inputs.structure.geography import SUFFIX, Geography, map_fields, read_geography
from patchsim_bayes.inputs.structure.scenarios import ScenarioReader
from patchsim_bayes.inputs.tables.as_of import AsOf
from patchsim_bayes.inputs.tables.files import located
from patchsim_bayes.inputs.tables.patches import Patches, read_patches
from patchsim_bayes.inputs.tables.sources import Sources
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.equations.checks import check_values
from patchsim_bayes.model.equations.system import System, build_system
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.model.reproduction.default_priors import with_default_priors
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.scenarios import Scenarios
from patchsim_bayes.version import FORMAT_VERSION

Config = str | PathLike[str] | Mapping[str, Any]
ReportsReader = Callable[[Fields, Patches, Sources], list[Reports]]

STORED_CONFIG = "config.yaml"


class Project:
    """Each part is read when it is first asked for, so that `data` needs no model."""

    def __init__(
        self, root: Setting, folder: Path, stem: str, sources: Sources, reader: ReportsReader = read_reports
    ) -> None:
        self.root = root
        self.folder = folder
        self.stem = stem
        self._reader = reader
        self.classic: ClassicOutput | None = None  # if the config is a translation
        self.config = self.root.fields(CONFIG_KEYS)  # as it was written
        self.expanded = indices.expanded(self.config, indices.read_scope(self.config))
        self.sources = sources
        self.notices = sources.notices
        self.title = self.config["ModelName"].text() if "ModelName" in self.config else self.stem
        self.inference = Inference().changed_by(self.config["Inference"]) if "Inference" in self.config else Inference()
        self.forecast = Forecast().changed_by(self.config.get("Forecast"))
        self.time_step = read_time_step(self.config)
        self.times = read_times(self.config)
        self.history = read_history(self.config.get("History"), folder, sources)

    @property
    def output(self) -> Path:
        if "OutputDir" in self.config:
            return located(self.folder, self.config["OutputDir"].text())
        return Path("output") / self.stem

    @cached_property
    def patches(self) -> Patches:
        return read_patches(self.config, self.sources, self.root.source)

    @cached_property
    def geography(self) -> Geography | None:
        return read_geography(self.config, self.patches, self.sources)

    @cached_property
    def reports(self) -> list[Reports]:
        if "Observations" not in self.config:
            return []
        return self._reader(self.expanded, self.patches, self.sources)

    def require_observations(self) -> None:
        if self.classic:
            cause = "a classic project has no Observations."
            raise InputError(self.root.source, cause, "Run `convert`, and add them to its config.")
        if not self.reports and "Calibration" in self.config:
            raise in_place_of_calibration(self.config["Calibration"])
        if not self.reports:
            self.root.fail("there are no Observations.", "Add a line such as `Observations: cases.csv`.")

    @cached_property
    def system(self) -> System:
        """As written. The default priors on transmission are not yet in it."""
        notices = Notices() if self.classic else self.notices  # a translation has already told what matters, by line
        if self.history:
            self.history.describe(notices)
        system = assemble(self.root, self.expanded, self.patches, self.reports, self.sources, notices)
        if not self.sources.is_stored:  # a fault in the map is told before any work is done
            _ = self.geography
        return system

    @property
    def model(self) -> Model:
        return self.system.model

    @cached_property
    def fitted_system(self) -> System:
        has_priors = "Priors" in self.config and self.config["Priors"].entries()
        system = self.system if has_priors else build_system(with_default_priors(self.model, self.root.source))
        return self.history.applied_to(system) if self.history else system

    def with_history(self, history: History | None) -> "Project":
        """The same project with that in place of its own."""
        changed = copy(self)
        changed.history = history
        changed.__dict__.pop("fitted_system", None)
        return changed

    def checked_system(self, options: Inference) -> System:
        """Refuses before a fit whatever its forecast would refuse after it."""
        check_values(self.fitted_system)
        check_method(self.fitted_system, options)
        self.forecast.check(self.scenarios.model)
        if self.history:
            self.history.check(self.fitted_system, self.reports, self.notices)
        return self.fitted_system

    def sensitivity(self, system: System, outputs: Setting | None = None) -> SensitivityOptions:
        scope = indices.read_scope(self.config)
        return read_sensitivity(self.config.get("Sensitivity", NOTHING), outputs, system, scope)

    def reported_times(self) -> Floats:
        """Of a simulation."""
        if self.times is not None:
            return self.times
        if not self.model.streams:
            self.root.fail("nothing says how long to simulate.", "Add `TMax: 101` for days 0 to 100.")
        end = max(stream.ends[-1] for stream in self.model.streams) + self.forecast.horizon
        return np.round(np.arange(0, end + 1e-9, self.time_step), 9)

    def read_scenarios(self, setting: Setting, sources: Sources) -> Scenarios:
        reader = ScenarioReader(self.model, self.fitted_system, self.expanded, self.patches, self.sources, sources)
        scenarios = tuple(reader.read(setting))
        return Scenarios(reader.model, scenarios)

    @cached_property
    def scenarios(self) -> Scenarios:
        return self.read_scenarios(self.config.get("Scenarios", Setting(None, "")), self.sources)

    def portable(self, **changes: Any) -> dict[str, bytes]:
        """Files that make a project of their own, which runs the same way wherever it is put."""
        _ = self.scenarios if "Scenarios" in self.config else self.model  # which reads every table
        if "Map" in self.config and self.sources.is_stored:
            self.sources.bytes_of(map_fields(self.config["Map"])["file"], SUFFIX)
        config = {key: self.sources.portable(setting) for key, setting in self.config.items() if key != "OutputDir"}
        files = self.sources.stored_files
        if self.history is None:
            config.pop("History", None)
        elif self.history.learnt:
            config["History"], history_files = self.history.as_stored()
            files = files | history_files
        return {STORED_CONFIG: write_yaml({"ModelName": self.title} | config | changes).encode(), **files}

    def stored(self, inference: Inference) -> dict[str, bytes]:
        forecast = self.sources.portable(self.config["Forecast"]) if "Forecast" in self.config else {}
        forecast = {key: value for key, value in forecast.items() if key.lower() != "horizon"}
        return self.portable(Inference=inference.given, Forecast={"horizon": int(self.forecast.horizon)} | forecast)


def read_project(config: Config, overrides: Sequence[str] = ()) -> Project:
    """`overrides` are those of `--set`, for a file."""
    if isinstance(config, Mapping):
        return Project(from_python(config), Path(), "study", Sources(Path()))
    path = Path(config)
    content = _content_of(path)
    if is_classic(content):
        return _translated(path, with_overrides(read_entries(content, str(path)), overrides))
    root = with_overrides(read_yaml(content, str(path)), overrides)
    return Project(root, path.parent, path.stem, Sources(path.parent))


def _content_of(path: Path) -> str:
    return decode(read_bytes(path, "", MAX_BYTES), str(path))


def _translated(path: Path, entries: Setting) -> Project:
    """From a classic PatchSim config."""
    notices = Notices()
    translation, output = translate(entries, path.parent, notices)
    root = replace(from_python(translation), source=str(path))
    project = Project(root, path.parent, path.stem, Sources(path.parent))
    project.classic = output
    project.notices = notices
    return project


def restore_project(
    files: Mapping[str, bytes],
    as_of: AsOf | None = None,
    format_version: int = FORMAT_VERSION,
    reader: ReportsReader = read_reports,
) -> Project:
    """The files of a result need its `format_version`, and from format 3 a `reader` of its stored observations."""
    root = read_yaml(decode(files[STORED_CONFIG], STORED_CONFIG), STORED_CONFIG)
    return Project(root, Path(), "study", Sources(files, as_of, format_version), reader)


def read_forecast_config(config: Config) -> tuple[Fields, Sources]:
    """`Scenarios` and `Forecast`, from a file or dict that has those keys or that holds the scenarios alone."""
    if isinstance(config, Mapping):
        root = from_python(config, "the scenarios")
        sources = Sources(Path())
    else:
        root = read_yaml(_content_of(Path(config)), str(config))
        sources = Sources(Path(config).parent)
    if not {"scenarios", "forecast"} & {key.lower() for key in root.entries()}:
        return {"Scenarios": root}, sources
    fields = root.fields(CONFIG_KEYS)
    if fields.keys() - {"Scenarios", "Forecast"}:
        sources.notices.note(f"Only Scenarios and Forecast are read from {root.source}. The model is the stored one.")
    return fields, sources

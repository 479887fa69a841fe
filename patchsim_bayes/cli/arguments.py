"""The commands and their arguments."""

import argparse
from argparse import ArgumentParser
from collections.abc import Callable
from pathlib import Path

from patchsim_bayes.version import VERSION

TEMPLATES = ("sir", "regions", "stochastic", "respiratory")
_SCALES = ("natural", "log")
_STATUSES = "exit status: 0 done, 1 failure, 2 bad input, 3 results written but not trustworthy, 130 interrupted"
_VERSION = f"patchsim-bayes {VERSION}"
_SEED = "default: Inference.seed, else random"


def _whole(least: int) -> Callable[[str], int]:
    def convert(typed: str) -> int:
        if not (typed.isascii() and typed.isdigit() and len(typed) < 19 and int(typed) >= least):
            raise argparse.ArgumentTypeError(f"{typed!r} is not a whole number of {least} or more")
        return int(typed)

    return convert


def parser() -> ArgumentParser:
    description = "Bayesian calibration and forecasting for metapopulation epidemic models."
    top = ArgumentParser("patchsim-bayes", description=description, epilog=_STATUSES, allow_abbrev=False)
    top.add_argument("--version", action="version", version=_VERSION)
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, epilog=_STATUSES, allow_abbrev=False)

    _add_init(command("init", "write a commented project that runs"))
    _add_fit(command("fit", "fit the model to its observations, and forecast"))
    _add_prior(command("prior", "hold what the priors alone predict against the data"))
    _add_simulate(command("simulate", "run the model at Parameters, and write trajectory.csv"))
    _add_config(command("check", "print the equations as understood, each convention, R0 and warnings"))
    _add_convert(command("convert", "write a classic PatchSim project as a YAML one"))
    _add_config(command("data", "print the observations as read, as CSV"))
    _add_loglik(command("loglik", "print the log-likelihood at Parameters, as JSON"))
    _add_forecast(command("forecast", "forecast from a stored fit, with totals, paths, peaks and scenarios"))
    _add_backtest(command("backtest", "fit and forecast from past origins, and score that"))
    _add_score(command("score", "score a hub's quantile forecasts by WIS and coverage"))
    _add_ensemble(command("ensemble", "combine several models' forecasts, and score that"))
    _add_compare(command("compare", "rank stored fits by leave-one-out cross-validation, as CSV"))
    _add_sbc(command("sbc", "test the fits on data simulated from the priors"))
    _add_search(command("maximize", "find the maximum-likelihood estimate"))
    _add_search(command("profile", "profile the likelihood, for confidence intervals"), takes_names=True)
    summary = "give Sobol indices over the priors of a config, or over the posterior in a fit's folder"
    _add_sensitivity(command("sensitivity", summary))
    command("schema", "print the config's JSON Schema, for editors")
    return top


def _add_config(command: ArgumentParser) -> None:
    command.add_argument("config", type=Path, metavar="CONFIG", help="a YAML config, or a classic PatchSim one")
    change = "replace a key of the config, as in Inference.draws=2000; may be repeated"
    command.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=change)


def _add_run(command: ArgumentParser, subfolder: str = "") -> None:
    """For a command that runs a config and writes files."""
    _add_config(command)
    inside = f"{subfolder}/ in " if subfolder else ""
    command.add_argument(
        "--output", type=Path, metavar="DIR", help=f"default: {inside}OutputDir, else output/<config name>"
    )
    command.add_argument("--seed", type=_whole(0), metavar="N", help=_SEED)


def _add_resume(command: ArgumentParser, default: bool = False) -> None:
    meaning = (
        f"go on from what an earlier run left in DIR, or start afresh (default: {'go on' if default else 'afresh'})"
    )
    command.add_argument("--resume", action=argparse.BooleanOptionalAction, default=default, help=meaning)


def _add_scheduler(command: ArgumentParser) -> None:
    command.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler (default: this machine's cores)")


def _add_fit(command: ArgumentParser) -> None:
    _add_run(command)
    _add_resume(command)
    command.add_argument("--log-likelihood", action="store_true", help="store each observation's in posterior.nc")
    command.add_argument("--version", action="version", version=_VERSION)


def _add_prior(command: ArgumentParser) -> None:
    _add_run(command, "prior")
    command.add_argument("--draws", type=_whole(10), default=1000, metavar="N", help="from the priors (default: 1000)")


def _add_simulate(command: ArgumentParser) -> None:
    _add_run(command)
    command.add_argument("--replicates", type=_whole(1), default=1, metavar="N", help="runs to write (default: 1)")


def _add_convert(command: ArgumentParser) -> None:
    _add_config(command)
    command.add_argument("--output", type=Path, metavar="DIR", help="default: output/<config name>")


def _add_loglik(command: ArgumentParser) -> None:
    _add_config(command)
    command.add_argument("--particles", type=_whole(1), metavar="N", help="for a stochastic model (default: 10000)")
    command.add_argument("--seed", type=_whole(0), metavar="N", help=_SEED)


def _add_backtest(command: ArgumentParser) -> None:
    _add_run(command, "backtest")
    command.add_argument("--origins", nargs="+", metavar="DATE", help="default: those under Backtest")
    _add_resume(command, default=True)
    _add_scheduler(command)


def _add_compare(command: ArgumentParser) -> None:
    command.add_argument("results", nargs="+", type=Path, metavar="RESULT_DIR", help="fits to the same data")


def _add_search(command: ArgumentParser, takes_names: bool = False) -> None:
    _add_run(command, "maximize")
    if takes_names:
        command.add_argument("names", nargs="+", metavar="NAME", help="a fitted name, or one value such as beta[North]")
    command.add_argument("--starts", type=_whole(2), metavar="N", help="searches for the maximum (default: by size)")
    _add_resume(command)
    _add_scheduler(command)


def _add_sensitivity(command: ArgumentParser) -> None:
    _add_run(command, "sensitivity")
    command.add_argument("--outputs", nargs="+", metavar="NAME=EXPRESSION", help="default: those under Sensitivity")
    command.add_argument("--samples", type=_whole(2), metavar="N", help="a power of 2 (default: up to 16384)")
    _add_resume(command)
    _add_scheduler(command)


def _add_forecast(command: ArgumentParser) -> None:
    command.add_argument("result", type=Path, metavar="RESULT_DIR", help="the output folder of a fit")
    command.add_argument("--horizon", type=_whole(1), metavar="DAYS", help="default: the fit's")
    command.add_argument("--scenarios", type=Path, metavar="FILE", help="YAML with Scenarios, Forecast or both")
    command.add_argument("--thresholds", nargs="+", metavar="X", help="give the probability of passing each")
    command.add_argument("--paths", type=_whole(0), metavar="N", help="sample paths to write (default: 100)")
    command.add_argument("--tasks", type=Path, metavar="FILE", help="a hub's tasks.json, to check the hub file against")
    command.add_argument("--output", type=Path, metavar="DIR", help="default: RESULT_DIR/forecast")
    command.add_argument("--seed", type=_whole(0), metavar="N", help="default: the fit's")


def _add_score(command: ArgumentParser) -> None:
    command.add_argument("forecasts", nargs="+", type=Path, metavar="FORECASTS", help="model-output files, or folders")
    command.add_argument("--truth", required=True, type=Path, metavar="FILE", help="the hub's target data")
    command.add_argument(
        "--baseline", metavar="PATH", help="a file or folder, or the id of a model among the forecasts"
    )
    command.add_argument("--target", metavar="NAME", help="score only this target")
    command.add_argument("--horizons", nargs="+", type=int, metavar="H", help="score only these horizons")
    command.add_argument("--exclude", nargs="+", default=[], metavar="ID", help="locations to leave out")
    command.add_argument(
        "--scale", choices=_SCALES, default=_SCALES[0], help="log scores log(x + 1) (default: natural)"
    )
    command.add_argument(
        "--output", type=Path, default=Path("output/scores"), metavar="DIR", help="default: output/scores"
    )


def _add_ensemble(command: ArgumentParser) -> None:
    member = "the folder of a backtest, forecast or fit, or hub files; paths given as NAME=PATH are joined by name"
    command.add_argument("members", nargs="+", metavar="MEMBER", help=member)
    method = "the quantile average (the default), or the linear pool"
    command.add_argument("--method", choices=("average", "pool"), default="average", help=method)
    weights = "equal (the default), or from the scores that were known at each origin"
    command.add_argument("--weights", choices=("equal", "scores"), default="equal", help=weights)
    command.add_argument("--truth", type=Path, metavar="FILE", help="a member's config, or the hub's target data")
    command.add_argument(
        "--scale", choices=_SCALES, default=_SCALES[0], help="log scores log(x + 1) (default: natural)"
    )
    command.add_argument("--target", metavar="NAME", help="score and weight by only this target")
    command.add_argument("--exclude", nargs="+", default=[], metavar="ID", help="locations not to score or weight by")
    lead = "from the last data that a bare hub file saw to its reference date (default: 7)"
    command.add_argument("--lead", type=_whole(0), default=7, metavar="DAYS", help=lead)
    command.add_argument("--model", default="patchsim-ensemble", metavar="ID", help="its name (default: %(default)s)")
    command.add_argument(
        "--output", type=Path, default=Path("output/ensemble"), metavar="DIR", help="default: %(default)s"
    )


def _add_init(command: ArgumentParser) -> None:
    place = command.add_mutually_exclusive_group()
    place.add_argument("folder", nargs="?", type=Path, metavar="DIR", help="default: the current folder")
    place.add_argument("--output", type=Path, metavar="DIR", help="the same")
    command.add_argument("--template", choices=TEMPLATES, default=TEMPLATES[0], help="default: %(default)s")


def _add_sbc(command: ArgumentParser) -> None:
    _add_run(command, "sbc")
    command.add_argument("--replicates", type=_whole(1), default=100, metavar="N", help="fits to run (default: 100)")
    command.add_argument("--simulate-with", type=Path, metavar="CONFIG", help="draw the data from this model instead")
    _add_resume(command, default=True)
    _add_scheduler(command)

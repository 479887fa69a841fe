"""Arguments, and what each way of ending means as an exit status."""

import argparse
import gc
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from patchsim_bayes.errors import InputError

DONE, FAILED, BAD_INPUT, NOT_TRUSTWORTHY, INTERRUPTED = 0, 1, 2, 3, 130
_STATUSES = "exit status: 0 done, 1 failure, 2 bad input, 3 results written but not trustworthy, 130 interrupted"


def _whole(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not (text.isascii() and text.isdigit() and len(text) < 19 and int(text) >= least):
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of {least} or more")
        return int(text)

    return convert


def parser() -> argparse.ArgumentParser:
    description = "Bayesian calibration and forecasting for metapopulation epidemic models."
    top = argparse.ArgumentParser("patchsim-bayes", description=description, epilog=_STATUSES, allow_abbrev=False)
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def bare(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, epilog=_STATUSES, allow_abbrev=False)

    def command(name: str, summary: str, writes: bool = False) -> argparse.ArgumentParser:
        own = bare(name, summary)
        own.add_argument("config", type=Path, metavar="CONFIG", help="a YAML config, or a classic PatchSim one")
        if writes:
            own.add_argument("--output", type=Path, metavar="DIR", help="default: OutputDir, else output/<config name>")
            own.add_argument("--seed", type=_whole(0), metavar="N", help="default: Inference.seed, else random")
        return own

    command("fit", "fit the model to its observations, and forecast", writes=True)
    simulate = command("simulate", "run the model at Parameters, and write trajectory.csv", writes=True)
    simulate.add_argument("--replicates", type=_whole(1), default=1, metavar="N", help="runs to write (default: 1)")
    command("check", "print the equations as understood, each convention, R0 and warnings")
    convert = command("convert", "write a classic PatchSim project as a YAML one")
    convert.add_argument("--output", type=Path, metavar="DIR", help="default: output/<config name>")
    command("data", "print the observations as read, as CSV")
    loglik = command("loglik", "print the log-likelihood at Parameters, as JSON")
    loglik.add_argument("--particles", type=_whole(1), metavar="N", help="for a stochastic model (default: 10000)")
    loglik.add_argument("--seed", type=_whole(0), metavar="N", help="default: Inference.seed, else random")
    _add_forecast(bare("forecast", "forecast from a stored fit, with totals, paths, peaks and scenarios"))
    backtest = command("backtest", "fit and forecast from past origins, and score that", writes=True)
    backtest.add_argument("--origins", nargs="+", metavar="DATE", help="default: those under Backtest")
    backtest.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler (default: this machine's cores)")
    _add_score(bare("score", "score a hub's quantile forecasts by WIS and coverage"))
    return top


def _add_forecast(own: argparse.ArgumentParser) -> None:
    own.add_argument("result", type=Path, metavar="RESULT_DIR", help="the output folder of a fit")
    own.add_argument("--horizon", type=_whole(1), metavar="DAYS", help="default: the fit's")
    own.add_argument("--scenarios", type=Path, metavar="FILE", help="YAML with Scenarios, Forecast or both")
    own.add_argument("--thresholds", nargs="+", metavar="X", help="give the chance of passing each")
    own.add_argument("--paths", type=_whole(0), metavar="N", help="sample paths to write (default: 100)")
    own.add_argument("--tasks", type=Path, metavar="FILE", help="a hub's tasks.json, to check the hub file against")
    own.add_argument("--output", type=Path, metavar="DIR", help="default: RESULT_DIR/forecast")
    own.add_argument("--seed", type=_whole(0), metavar="N", help="default: the fit's")


def _add_score(own: argparse.ArgumentParser) -> None:
    own.add_argument("forecasts", nargs="+", type=Path, metavar="FORECASTS", help="model-output files, or folders")
    own.add_argument("--truth", required=True, type=Path, metavar="FILE", help="the hub's target data")
    own.add_argument("--baseline", metavar="PATH", help="a file or folder, or the id of a model among the forecasts")
    own.add_argument("--target", metavar="NAME", help="score only this target")
    own.add_argument("--horizons", nargs="+", type=int, metavar="H", help="score only these horizons")
    own.add_argument("--exclude", nargs="+", default=[], metavar="ID", help="locations to leave out")
    own.add_argument("--output", type=Path, default=Path("output/scores"), metavar="DIR", help="default: output/scores")


def run(arguments: Sequence[str] | None = None) -> NoReturn:
    """`main` as a whole process, which need not look for garbage among all that it imports, nor when it ends."""
    gc.set_threshold(500_000)
    status = main(arguments)
    gc.freeze()
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    try:
        from patchsim_bayes.cli import commands

        trustworthy = getattr(commands, options.command)(options)
        sys.stdout.flush()
        return NOT_TRUSTWORTHY if trustworthy is False else DONE
    except InputError as error:
        print(error, file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has all that it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return DONE
    except (OSError, MemoryError) as error:
        print(f"The machine refused: {error or 'out of memory'}.", file=sys.stderr)
        return FAILED

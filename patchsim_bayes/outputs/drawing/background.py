"""Drawing PNGs in worker processes, which import matplotlib while the command is still reading and fitting."""

import gc
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import TYPE_CHECKING

from patchsim_bayes.parallel import ONE_THREAD, cores, environment

if TYPE_CHECKING:
    from patchsim_bayes.outputs.drawing.pages import Drawable

_MOST_WORKERS = 4  # a fit has about 15 pictures
_waiting_workers: list[Connection] = []


def prepare_to_draw() -> None:
    """Starts the workers for one later call of `start_drawing`. The program's main module must be safe to import."""
    if cores() < 2:
        return
    context = multiprocessing.get_context("spawn")
    # With a safe path, a worker imports no file of the working folder unless this process would import it too.
    with environment(PYTHONSAFEPATH="1", **ONE_THREAD), suppress(OSError):
        for _ in range(min(cores(), _MOST_WORKERS)):
            our_end, workers_end = context.Pipe()
            with workers_end:
                context.Process(target=_serve, args=(workers_end,), daemon=True).start()
            _waiting_workers.append(our_end)


def start_drawing(named_plots: Iterable[tuple[str, "Drawable"]]) -> Callable[[], dict[str, bytes]]:
    """Returns a function that waits for the PNGs, and itself draws whatever no worker has drawn.

    A plot is a `Page`, or a picklable job that returns a `Figure`, such as `functools.partial(function, data)`.
    Given a generator, the workers draw the first plots while it makes the later ones.
    """
    if not _waiting_workers:
        plots = dict(named_plots)
        return lambda: _drawn_here(plots)
    threads = ThreadPoolExecutor(len(_waiting_workers))
    idle_workers = SimpleQueue[Connection]()
    while _waiting_workers:
        idle_workers.put(_waiting_workers.pop())
    plots, answers = {}, {}
    for name, plot in named_plots:
        plots[name] = plot
        answers[name] = threads.submit(_drawn_by_worker, plot, idle_workers)
    threads.shutdown(wait=False)

    def wait() -> dict[str, bytes]:
        pngs = {name: answer.result() for name, answer in answers.items()}
        if undrawn := {name: plots[name] for name, png in pngs.items() if not png}:
            pngs |= _drawn_here(undrawn)
        return pngs

    return wait


def _drawn_here(plots: Mapping[str, "Drawable"]) -> dict[str, bytes]:
    from patchsim_bayes.outputs.drawing.figures import pngs_of

    return dict(zip(plots, pngs_of(plots.values()), strict=True))


def _drawn_by_worker(plot: "Drawable", idle_workers: SimpleQueue[Connection]) -> bytes:
    """It is empty if the worker has died."""
    worker = idle_workers.get()
    try:
        worker.send(plot)
        return worker.recv_bytes()
    except (OSError, EOFError):
        return b""
    finally:
        idle_workers.put(worker)


def _serve(command: Connection) -> None:
    """Draws until the command closes its end of the pipe, as it does however it ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())  # the command meets any error again, and reports it
    gc.disable()  # which would take a fifth of a worker's short life
    from patchsim_bayes.outputs.drawing.figures import pngs_of, warm_up

    warm_up()
    with suppress(EOFError):
        while True:
            command.send_bytes(pngs_of([command.recv()])[0])

"""Independent jobs, on this machine's cores or on a Dask cluster. One that fails costs only itself."""

import logging
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, Pipe
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from patchsim_bayes.errors import InputError, quoted
from patchsim_bayes.messages import logger
from patchsim_bayes.parallel import cores, on_cores

Shared = TypeVar("Shared")
Job = TypeVar("Job")
Outcome = TypeVar("Outcome")
_CONNECT_SECONDS, _POLL_SECONDS = 10, 0.1
_one_at_a_time = threading.Lock()  # Pyro's parameters and BLAS's threads belong to the whole process


@dataclass(frozen=True)
class Failure:
    reason: str


def run_all(
    work: Callable[[Shared, Job], Outcome],
    shared: Shared,
    jobs: Sequence[Job],
    scheduler: str | None,
    quick: bool = False,
) -> Generator[tuple[Job, Outcome | Failure], None, None]:
    """Yields jobs as they end. To close it is to stop those still running. Workers get all that they need from here."""
    if scheduler:
        return _on_dask(work, shared, jobs, scheduler)
    if quick or len(jobs) == 1:  # which is not worth starting a process for
        return ((job, _guarded(work, shared, job, cores())) for job in jobs)
    return _locally(work, shared, jobs)


def _guarded(work: Callable[[Shared, Job], Outcome], shared: Shared, job: Job, share: int) -> Outcome | Failure:
    """`share` is the number of cores that it may use. With 0 they are those of its Dask worker."""
    if not share:
        from distributed import get_worker

        share = get_worker().state.nthreads
    with _one_at_a_time, on_cores(share), threadpool_limits(1, "blas"):
        level = logger.level
        logger.setLevel(logging.ERROR)  # what matters comes back with the outcome
        try:
            return work(shared, job)
        except Exception as error:
            return _failure(error)
        finally:
            logger.setLevel(level)


def _failure(error: BaseException) -> Failure:
    message = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return Failure(" ".join(message.split()))


def _serve(parent: Connection) -> None:
    """A worker leaves Ctrl-C to its parent, and does not outlive it. On every system the pipe closes when that dies."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            parent.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _locally(
    work: Callable[[Shared, Job], Outcome], shared: Shared, jobs: Sequence[Job]
) -> Generator[tuple[Job, Outcome | Failure], None, None]:
    """Each worker is a pool of its own, since a process that dies breaks its whole pool."""
    from loky import ProcessPoolExecutor

    count = max(min(cores(), len(jobs)), 1)
    theirs, ours = Pipe(duplex=False)
    waiting = deque(jobs)
    idle: list[Any] = []  # pools
    running: dict[Future[Any], tuple[Job, Any]] = {}  # each with its job and its pool
    try:
        while waiting or running:
            while waiting and len(running) < count:
                pool = idle.pop() if idle else ProcessPoolExecutor(1, initializer=_serve, initargs=(theirs,))
                job = waiting.popleft()
                running[pool.submit(_guarded, work, shared, job, cores() // count)] = job, pool
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, pool = running.pop(future)
                if future.exception() is None:
                    idle.append(pool)
                    yield job, future.result()
                else:
                    pool.shutdown(kill_workers=True)
                    yield job, Failure("its process died, perhaps for lack of memory.")
    finally:
        for pool in [*idle, *(pool for _, pool in running.values())]:
            pool.shutdown(kill_workers=pool not in idle)
        ours.close()
        theirs.close()


def _same(value: Shared) -> Shared:
    return value


def _connect(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        remedy = 'Install the extra: pip install ".[dask]" in the project\'s folder.'
        raise InputError("--scheduler", "Dask's `distributed` is not installed.", remedy) from None
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        cause = f"cannot reach a Dask scheduler at {quoted(address)}: {error}."
        raise InputError("--scheduler", cause, "Give the address that it printed, such as tcp://HOST:8786.") from None


def _on_dask(
    work: Callable[[Shared, Job], Outcome], shared: Shared, jobs: Sequence[Job], address: str
) -> Generator[tuple[Job, Outcome | Failure], None, None]:
    with _connect(address) as client:
        if not client.nthreads():
            logger.info("Waiting for the scheduler to have a worker.")
        # As a task, and not scattered, so that it is sent again if the workers that hold it die.
        held = client.submit(_same, shared, pure=False)
        # A job takes all of a worker's threads. Dask would send it a job for each, to wait there while others are idle.
        waiting = deque(jobs)
        running: dict[str, tuple[Any, Job]] = {}  # by worker, its future and its job
        while waiting or running:
            threads = client.nthreads() if waiting else {}
            idle = sorted(threads.keys() - running, key=threads.__getitem__, reverse=True)
            for worker in idle[: len(waiting)]:
                job = waiting.popleft()
                place = {"workers": [worker], "allow_other_workers": True, "pure": False}  # others, in case it dies
                running[worker] = client.submit(_guarded, work, held, job, 0, **place), job
            time.sleep(_POLL_SECONDS)
            done = [worker for worker, (future, _) in running.items() if future.done()]
            for worker in done:
                future, job = running.pop(worker)
                try:
                    outcome = future.result()
                except Exception as error:  # it has killed several workers, or they lack this package
                    outcome = _failure(error)
                yield job, outcome

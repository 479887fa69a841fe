"""Runs a command, and turns each way of ending, Ctrl-C among them, into an exit status."""

import gc
import io
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Sequence
from typing import NoReturn

from patchsim_bayes.cli.arguments import parser
from patchsim_bayes.errors import InputError
from patchsim_bayes.outputs.drawing.background import prepare_to_draw

DONE, FAILED, BAD_INPUT, NOT_TRUSTWORTHY, INTERRUPTED = 0, 1, 2, 3, 130
_GRACE_SECONDS = 3.0  # for a checkpoint to be written, and for workers to be stopped
_ctrl_c_pressed = threading.Event()
_RESUMABLE = ("fit", "backtest", "sbc", "maximize", "profile", "sensitivity")


def run(arguments: Sequence[str] | None = None) -> NoReturn:
    """`main` as a whole process, which need not look for garbage among all that it imports, nor when it ends."""
    gc.set_threshold(500_000)
    if isinstance(sys.stdout, io.TextIOWrapper):  # whose encoding, as in a pipe on Windows, may lack a patch's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    watch_for_ctrl_c()
    if arguments is None:
        arguments = sys.argv[1:]
    if arguments and arguments[0] == "fit":
        prepare_to_draw()
    try:
        status = main(arguments)
    except BaseException:
        if not _ctrl_c_pressed.wait(0.05):  # a library may turn the interrupt into an error of its own
            raise
        status = INTERRUPTED
    if status == INTERRUPTED:
        # If Ctrl-C came within an `exec`, as while a dataclass is made, `python -m` takes it for unhandled and dies of
        # the signal whatever the status. Another `exec` clears that mark.
        exec("")
    gc.freeze()
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    go_on = " To go on, add --resume." if options.command in _RESUMABLE else ""
    try:
        from patchsim_bayes.cli import commands

        trustworthy = getattr(commands, options.command)(options)
        sys.stdout.flush()
        return NOT_TRUSTWORTHY if trustworthy is False else DONE
    except InputError as error:
        print(error, file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print(f"\nInterrupted.{go_on}", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has all that it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return DONE
    except (OSError, MemoryError) as error:
        print(f"The machine refused: {str(error) or 'out of memory'}.{go_on}", file=sys.stderr)
        return FAILED


def watch_for_ctrl_c() -> None:
    """Ends the process within seconds, even if it is in compiled code or a library swallows the exception."""

    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)

    def watch() -> None:
        with reader, writer:
            while signal.SIGINT not in reader.recv(16):
                pass
            _ctrl_c_pressed.set()
            time.sleep(_GRACE_SECONDS)
            os._exit(INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()

"""Ctrl-C, which ends the process within seconds even if it is in compiled code or a library swallows the exception."""

import os
import signal
import socket
import threading
import time

INTERRUPTED = 130
_GRACE_SECONDS = 3.0  # for a checkpoint to be written, and for workers to be stopped
pressed = threading.Event()


def watch_for_ctrl_c() -> None:
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)

    def watch() -> None:
        with reader, writer:
            while signal.SIGINT not in reader.recv(16):
                pass
            pressed.set()
            time.sleep(_GRACE_SECONDS)
            os._exit(INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()

"""Drawing PNGs in a second process, which imports matplotlib while the first one fits."""

import os
import pickle
import sys
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from subprocess import Popen
from typing import TYPE_CHECKING

from patchsim_bayes.parallel import background_process, parallel_map

if TYPE_CHECKING:
    from patchsim_bayes.outputs.drawing.pages import Page

_waiting: list["Popen[bytes] | None"] = []


def prepare_to_draw() -> None:
    """For one later call of `start_drawing`."""
    _waiting.append(background_process(__name__))


def start_drawing(pages: Mapping[str, "Page"]) -> Callable[[], dict[str, bytes]]:
    """Returns a function that waits for the PNGs. Without a second process, or if that fails, it draws them itself."""
    if not (process := _waiting and _waiting.pop()):
        return lambda: _pngs(pages)
    with_answer = ThreadPoolExecutor(1)
    answer = with_answer.submit(process.communicate, pickle.dumps(dict(pages)))
    with_answer.shutdown(wait=False)

    def wait() -> dict[str, bytes]:
        raw, _ = answer.result()
        with suppress(pickle.UnpicklingError, EOFError):
            return pickle.loads(raw)
        return _pngs(pages)

    return wait


def _pngs(pages: Mapping[str, "Page"]) -> dict[str, bytes]:
    from patchsim_bayes.outputs.drawing.png import drawn, png

    return dict(zip(pages, parallel_map(png, map(drawn, pages.values())), strict=True))


if __name__ == "__main__":
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    _pngs({})  # for its imports
    answers.write(pickle.dumps(_pngs(pickle.load(sys.stdin.buffer))))
    answers.flush()
    os._exit(0)

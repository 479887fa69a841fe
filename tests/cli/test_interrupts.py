"""The exit status after Ctrl-C."""

import subprocess
import sys

COMMAND = """
from patchsim_bayes.cli import main

def interrupted(_):
    exec("raise KeyboardInterrupt")

main.parser = lambda: type("Parser", (), {"parse_args": staticmethod(interrupted)})
main._ctrl_c_pressed.set()
main.run([])
"""


def test_ctrl_c_within_an_exec_still_ends_with_status_130(tmp_path):
    (tmp_path / "command.py").write_text(COMMAND)
    assert subprocess.run([sys.executable, "-m", "command"], cwd=tmp_path, timeout=60, check=False).returncode == 130

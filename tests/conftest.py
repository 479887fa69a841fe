import os
import shutil
import tempfile


def pytest_configure(config):
    """One empty cache for the whole run, which workers and subprocesses inherit. The user's own is left alone."""
    if "PATCHSIM_BAYES_CACHE" not in os.environ:
        folder = os.environ["PATCHSIM_BAYES_CACHE"] = tempfile.mkdtemp(prefix="patchsim-bayes-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))

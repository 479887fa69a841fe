import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
import yaml
from examples import CASES, assert_matches_reference, command, sir, stream

import patchsim_bayes as pb
from patchsim_bayes.cli.main import main
from patchsim_bayes.inference import checkpoint, fitting
from patchsim_bayes.inference.nuts.chains import Chain, ChainJob

DAYS = {"time": [4, 8, 12, 16], "cases": [7, 22, 60, 95]}


class Store(dict):
    """Stops the fit just after it has saved that many times."""

    def __init__(self, stop=None):
        self.stop, self.saves = stop, 0

    def put(self, name, raw):
        if self.saves != self.stop:
            self[name], self.saves = raw, self.saves + 1
            if self.saves == self.stop:
                raise KeyboardInterrupt


def fit(store, method, solver="ode", **options):
    config = sir(Solver=solver, Priors={"beta": "Beta(5, 5)"}, Observations=stream(DAYS), Forecast={"horizon": 1})
    with checkpoint.keeping(store):
        return pb.load(config).fit(method, seed=1, **options).posterior["beta"].to_numpy()


def stopped_halfway(monkeypatch, method, **options):
    """The draws of a fit left alone, those of one that was stopped, and how much the second had to do again."""
    monkeypatch.setattr(checkpoint.Checkpoint, "due", True)
    whole = fit(alone := Store(), method, **options)
    with pytest.raises(KeyboardInterrupt):
        fit(store := Store(alone.saves // 2 + 1), method, **options)
    monkeypatch.setattr(fitting, "find_modes", None)
    store.stop, store.saves = None, 0
    return whole, fit(store, method, **options), store.saves / alone.saves


@pytest.mark.parametrize(("method", "solver"), [("pmmh", "binomial"), ("smc", "ode")])
def test_a_particle_method_goes_on_to_the_very_same_draws(monkeypatch, method, solver):
    whole, resumed, redone = stopped_halfway(monkeypatch, method, solver=solver, chains=2, draws=200)
    assert (whole == resumed).all() and redone < 0.5


@pytest.mark.parametrize(
    ("method", "options"), [("svi", {}), ("nuts", {"sampler": "pyro", "chains": 1, "draws": 150, "warmup": 40})]
)
def test_pyros_methods_go_on_to_the_same_posterior(monkeypatch, method, options):
    whole, resumed, redone = stopped_halfway(monkeypatch, method, **options)
    assert resumed.shape == whole.shape and redone < 0.9
    assert abs(resumed.mean() - whole.mean()) < 0.4 * whole.std()


def test_a_chain_keeps_its_draws_and_draws_only_the_rest(monkeypatch):
    whole, record = fit(Store(), "nuts"), ChainJob.record

    def cut_short(job, chain):
        stats = {key: each[:300] for key, each in chain.stats.items()}
        record(job, Chain(chain.z[:300], stats, chain.gradients, chain.rejections))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ChainJob, "record", cut_short)
        fit(store := Store(7), "nuts")  # the mode, the map, the warm-up and four chains
    store.stop = None
    resumed = fit(store, "nuts")
    np.testing.assert_allclose(resumed[:, :300], whole[:, :300], rtol=1e-12)
    assert resumed.shape == whole.shape and not np.isin(resumed[:, 300:], whole).any()
    assert abs(resumed.mean() - whole.mean()) < 0.1 * whole.std()


def test_a_damaged_checkpoint_is_done_again():
    whole = fit(store := Store(), "nuts")
    for name, raw in store.items():
        store[name] = raw[:200] + bytes([raw[200] ^ 1]) + raw[201:]
    assert (fit(store, "nuts") == whole).all()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_after_ctrl_c_and_a_kill_a_fit_refuses_other_inputs_and_goes_on_with_its_own(tmp_path, capsys):
    config, out = CASES / "regions-10" / "config.yaml", tmp_path / "out"
    arguments = ["fit", str(config), "--output", str(out), "--resume", "--seed", "5"]
    for how, parts, status in ((signal.SIGINT, 2, 130), (signal.SIGKILL, 0, -9)):
        with subprocess.Popen(
            [sys.executable, "-m", "patchsim_bayes", *arguments],
            stderr=subprocess.PIPE,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process:
            while not parts and b"Going on" not in process.stderr.readline():
                assert process.poll() is None
            while len(list(out.glob(".checkpoints/fit-*.part"))) < parts:
                assert process.poll() is None
                time.sleep(0.01)
            family = psutil.Process(process.pid).children(recursive=True)
            os.killpg(process.pid, how)
            assert process.wait(30) == status and not psutil.wait_procs(family, 5)[1]
    assert main([*arguments, "--set", "Forecast.horizon=3"]) == 2
    assert "changed since the fit was stopped: config.yaml" in capsys.readouterr().err
    assert main([*arguments[:-1], "6"]) == 2
    assert main(arguments[:-2]) == 0
    result = pb.open_result(out)
    assert result.run["seed"] == 5 and "optimise" not in result.run["timings"] and not (out / ".checkpoints").exists()
    assert_matches_reference(result.summary(), "regions-10", 0.2, 0.15)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_ends_a_process_that_swallows_it():
    script = """
import signal, time
from patchsim_bayes.cli import main
signal.signal(signal.SIGINT, signal.default_int_handler)
def stubborn(_):
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        time.sleep(600)
main.main = stubborn
main.run()
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=60, check=False).returncode == 130


@pytest.mark.skipif(sys.platform == "win32", reason="needs resource limits")
def test_a_full_disk_leaves_the_earlier_result_whole(tmp_path):
    import resource

    (tmp_path / "cases.csv").write_text("time,cases\n4,7\n8,22\n")
    (config := tmp_path / "config.yaml").write_text(
        yaml.safe_dump(sir(Priors={"beta": "Beta(5, 5)"}, Observations="cases.csv"))
    )
    arguments = ["fit", str(config), "--output", str(tmp_path / "out")]
    assert main([*arguments, "--seed", "1"]) == 0
    done = command(*arguments, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)))
    assert done.returncode == 1 and "The machine refused" in done.stderr and "Traceback" not in done.stderr
    assert pb.open_result(tmp_path / "out").run["seed"] == 1

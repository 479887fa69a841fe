import ast
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import yaml
from examples import NETWORK, PATCHES, command, regions, stream, system_of
from scipy import stats

from patchsim_bayes.engines.compiled.codegen.blocks import Blocks
from patchsim_bayes.engines.compiled.codegen.source import module_source
from patchsim_bayes.engines.compiled.runtime.cache import source_files
from patchsim_bayes.model.equations.transforms import Coordinates


def sources(config):
    system = system_of(config)
    blocks = Blocks(system, Coordinates(system))
    every = [blocks.prepare, blocks.change, *blocks.measurements, *(each.block for each in blocks.terms[0])]
    return [module_source("", passes) for block in every for passes in (block.forward, block.reverse)]


def config(beta="beta", gamma=0.2, seeds=5, patches=3, days=4, scale=1):
    ids = PATCHES.patch[:patches]
    table = pd.DataFrame(
        [(day + 1, patch, day) for day in range(days) for patch in ids], columns=["time", "patch", "cases"]
    )
    return regions(
        PatchFile=PATCHES[:patches].assign(population=1000 * scale),
        NetworkFile=NETWORK[NETWORK.source.isin(ids) & NETWORK.target.isin(ids)],
        Initial={"I": seeds},
        Parameters={"gamma": gamma},
        Transitions={"S -> I": f"{beta} * foi(I)"},
        Priors={beta: {"prior": f"LogNormal(0, {scale})", "per": "patch"}},
        Observations=stream(table, f"{1 / scale} * flow(S, I)"),
    )


def test_new_data_sizes_and_values_give_the_same_source():
    assert sources(config()) == sources(config(gamma="1 / 3", seeds=1, patches=2, days=9, scale=7))


def test_users_names_never_reach_the_source():
    assert sources(config(beta="lambda")) == sources(config(beta="__import__")) == sources(config())


def test_no_kernel_takes_a_whole_power():
    """Numba compiles `x ** 2` once in a process, with its first caller's flags, which then decide how it is rounded."""
    kernels = [path for path in source_files() if path.parent.name in ("kernels", "random", "runtime", "nuts")]
    assert len(kernels) > 12
    for path in kernels:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow) and not isinstance(node.left, ast.Constant):
                assert not ast.unparse(node.right).lstrip("-").isdigit(), f"{path.name}, line {node.lineno}"


def test_a_second_process_compiles_nothing_for_new_values(tmp_path):
    (tmp_path / "cases.csv").write_text("time,cases\n1,2\n2,3\n")
    environment = os.environ | {"PATCHSIM_BAYES_CACHE": str(tmp_path / "cache")}

    def run(rate):
        text = {
            "Population": 100,
            "compartments": ["I"],
            "Transitions": {"I ->": rate},
            "Observations": {"file": "cases.csv", "mean": "I", "likelihood": "Normal(1)"},
        }
        (tmp_path / "config.yaml").write_text(yaml.safe_dump(text))
        answer = json.loads(command("loglik", tmp_path / "config.yaml", env=environment).stdout)["loglik"]
        return answer, {path: path.stat().st_mtime_ns for path in (tmp_path / "cache").rglob("*.nb?")}

    (first, compiled), (second, after) = run(1), run(2)
    assert compiled and after == compiled
    expected = [stats.norm(100 * np.exp([-rate, -2 * rate])).logpdf([2, 3]).sum() for rate in (1, 2)]
    assert [first, second] == pytest.approx(expected)


def test_a_first_fit_uses_what_the_background_process_compiles(tmp_path):
    (tmp_path / "cases.csv").write_text("time,cases\n1,37\n2,13\n")
    text = {
        "Population": 100,
        "compartments": ["I"],
        "Transitions": {"I ->": "rate"},
        "Priors": {"rate": "LogNormal(0, 1)"},
        "Observations": {"file": "cases.csv", "mean": "I", "likelihood": "Normal(1)"},
    }
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(text))
    environment = os.environ | {"PATCHSIM_BAYES_CACHE": str(tmp_path / "cache")}
    subprocess.run(
        [sys.executable, "-m", "patchsim_bayes.inference.nuts.native_precompile"], env=environment, check=True
    )
    ahead = {path: path.stat().st_mtime_ns for path in (tmp_path / "cache").rglob("*.nb?")}
    assert command("fit", tmp_path / "config.yaml", "--output", tmp_path / "out", env=environment).returncode == 0
    assert ahead and ahead == {path: path.stat().st_mtime_ns for path in ahead}
    summary = pd.read_csv(tmp_path / "out/summary.csv", index_col=0)
    assert summary.at["rate", "mean"] == pytest.approx(1, abs=0.02)  # 100 / e is 37


TINY = """
from numba import types
from patchsim_bayes.engines.compiled.runtime.cache import callback
def answer(x):
    return x + 42
compiled = callback(answer, types.intp(types.intp))
print(compiled.ctypes(0), compiled.cache_hits)
"""


@pytest.fixture
def tiny(tmp_path):
    """Runs a script that compiles one function, and gives its answer and whether that came from the cache."""
    (tmp_path / "tiny.py").write_text(TINY)

    def run(cache=tmp_path / "cache"):
        environment = os.environ | {"PATCHSIM_BAYES_CACHE": str(cache)}
        done = subprocess.run([sys.executable, tmp_path / "tiny.py"], env=environment, capture_output=True, check=True)
        return [*map(int, done.stdout.split())]

    return run


def test_cached_code_that_has_changed_in_any_way_is_never_run(tiny, tmp_path):
    assert [tiny(), tiny()] == [[42, 0], [42, 1]]
    for pattern, damage in (("*.nbc", lambda raw: raw.replace(b"\x2a", b"\x2b")), ("*.nbi", lambda raw: raw[:30])):
        (path,) = (tmp_path / "cache").rglob(pattern)
        path.write_bytes(damage(path.read_bytes()))
        assert tiny() == [42, 0]
    assert tiny() == [42, 1]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_the_cache_is_private_and_one_that_was_open_to_others_is_not_trusted(tiny, tmp_path):
    tiny()
    (edition,) = (tmp_path / "cache").iterdir()
    edition.chmod(0o777)
    assert tiny() == [42, 0]
    assert [each.stat().st_mode & 0o777 for each in (tmp_path / "cache", edition)] == [0o700, 0o700]


def test_a_cache_that_cannot_be_written_only_costs_time(tiny, tmp_path):
    assert tiny(tmp_path / "tiny.py" / "cache") == [42, 0]


def test_processes_that_start_together_compile_once(tiny):
    with ThreadPoolExecutor(3) as pool:
        assert sorted(pool.map(lambda _: tiny(), range(3))) == [[42, 0], [42, 1], [42, 1]]

"""What differs between machines: processors, containers, clusters, Windows, and the versions of other libraries."""

import ast
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import pytest
import torch
import yaml
from examples import ROOT, SCHOOL, assert_matches_reference, command, sir

import patchsim_bayes as pb
from patchsim_bayes import parallel
from patchsim_bayes.engines.compiled.runtime.cache import source_files
from patchsim_bayes.inference.nuts import nutpie_core
from patchsim_bayes.outputs.storage.folder import Folder
from patchsim_bayes.workflows.jobs.runner import run_all


def test_code_for_another_processor_or_vector_width_has_a_cache_of_its_own():
    script = "from patchsim_bayes.engines.compiled.runtime.cache import *; print(cache_folder(), WIDTH)"
    settings = [{"NUMBA_CPU_NAME": "generic"}, *({"NUMBA_CPU_FEATURES": each} for each in ("+avx2", "+avx512f"))]
    running = [
        subprocess.Popen([sys.executable, "-c", script], env=os.environ | e, stdout=subprocess.PIPE) for e in settings
    ]
    folders, widths = zip(*(each.communicate()[0].rsplit(maxsplit=1) for each in running), strict=True)
    assert len(set(folders)) == 3 and widths == (b"4", b"4", b"8")


def test_the_cache_key_covers_every_file_that_compiled_code_reads():
    files, needed = {*source_files()}, set()
    for path in (ROOT / "patchsim_bayes").rglob("*.py"):
        tree = ast.parse(text := path.read_text("utf-8"))
        if "@helper" in text or "= callback(" in text:
            functions = [
                e
                for e in tree.body
                if isinstance(e, ast.FunctionDef) and "helper" in map(ast.unparse, e.decorator_list)
            ]
            functions += [e for e in tree.body if isinstance(e, ast.FunctionDef) and f"callback({e.name}," in text]
            used = {
                each.id
                for own in functions
                for part in own.body
                for each in ast.walk(part)
                if isinstance(each, ast.Name)
            }
            imports = [e for e in tree.body if isinstance(e, ast.ImportFrom) and used & {name.name for name in e.names}]
            homes = [ROOT / f"{each.module.replace('.', '/')}.py" for each in imports]
            needed |= {path, *filter(Path.exists, homes)}
    assert len(needed) > 12 and needed <= files


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        (
            "0::/job/step",
            {"cpu.max": "max 100000", "job/cpu.max": "300000 100000", "job/step/cpu.max": "max 100000"},
            3,
        ),
        (
            "3:cpu,cpuacct:/docker/a",
            {"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            1,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, sys.maxsize),
    ],
)
def test_a_containers_quota_limits_the_cores(tmp_path, monkeypatch, groups, files, expected):
    for name, text in (
        {f"sys/fs/cgroup/{key}": each for key, each in files.items()} | {"proc/self/cgroup": groups}
    ).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    quota = parallel._quota(tmp_path)
    monkeypatch.setattr(parallel, "_quota", lambda: quota)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert parallel.cores() == min(expected, 64)


def test_torch_keeps_to_a_workers_share_of_the_cores(monkeypatch):
    def threads(_shared, _job):
        import torch

        return torch.get_num_threads()

    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    with parallel.on_cores(2):
        monkeypatch.setenv("OMP_NUM_THREADS", "2")
        assert [each for _, each in run_all(threads, None, [0, 1], None)] == [1, 1]
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    with parallel.on_cores(1):
        inside = torch.get_num_threads()
    assert (inside, torch.get_num_threads()) == (1, 2)
    torch.set_num_threads(before)


def test_dask_workers_of_unlike_sizes_each_get_a_job_at_once(tmp_path):
    from distributed import Nanny, Scheduler, SpecCluster

    def meet(folder, _job):
        """Ends only once three processes have each begun a job."""
        (folder / str(os.getpid())).touch()
        deadline = time.monotonic() + 20
        while len(list(folder.iterdir())) < 3 and time.monotonic() < deadline:
            time.sleep(0.02)
        return os.getpid(), parallel.cores()

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    workers = {str(i): {"cls": Nanny, "options": {"nthreads": n, "host": "127.0.0.1"}} for i, n in enumerate((8, 1, 2))}
    with SpecCluster(workers, {"cls": Scheduler, "options": local | {"dashboard": False}}) as cluster:
        found = [each for _, each in run_all(meet, tmp_path, range(3), cluster.scheduler_address)]
    assert sorted(cores for _, cores in found) == [1, 2, 8] and len(dict(found)) == 3


def test_a_worker_ends_with_its_parent_though_its_parents_id_never_changes(tmp_path):
    """As on Windows."""
    (tmp_path / "sitecustomize.py").write_text("import os\nparent = os.getppid()\nos.getppid = lambda: parent\n")
    script = """
import os, time
from patchsim_bayes.parallel import on_cores
from patchsim_bayes.workflows.jobs.runner import run_all
with on_cores(2):
    list(run_all(lambda *_: os.write(1, b"%d\\n" % os.getpid()) and time.sleep(60), None, [0, 1], None))
"""
    paths = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    with subprocess.Popen(
        [sys.executable, "-c", script], env=os.environ | {"PYTHONPATH": paths}, stdout=subprocess.PIPE
    ) as parent:
        workers = [psutil.Process(int(parent.stdout.readline())) for _ in range(2)]
        parent.kill()
        deadline = time.monotonic() + 10
        while (alive := [e for e in workers if is_alive(e)]) and time.monotonic() < deadline:
            time.sleep(0.05)
    assert not alive


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_name_that_the_terminals_encoding_lacks_is_escaped(tmp_path):
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(sir(ModelName="Łódź 東京")), "utf-8")
    done = command(
        "check", tmp_path / "config.yaml", env=os.environ | {"PYTHONIOENCODING": "cp1252"}, encoding="cp1252"
    )
    assert done.returncode == 0 and done.stdout.startswith("\\u0141ód\\u017a")


def test_a_folder_that_only_seems_writable_is_refused_at_the_first_try(tmp_path, monkeypatch):
    """On Windows, `tempfile` would try one name after another."""
    tries = []

    def refuse(*given, **_):
        tries.append(given)
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(os, "open", refuse)
    monkeypatch.setattr(tempfile, "_get_candidate_names", None)
    with pytest.raises(pb.InputError, match="cannot write here"):
        Folder(tmp_path).check_writable()
    assert len(tries) == 1


def test_an_unknown_nutpie_is_used_through_its_public_functions(monkeypatch):
    monkeypatch.setattr(nutpie_core, "CHECKED_VERSIONS", {})
    result = pb.load(SCHOOL).fit(seed=1)
    assert result.converged
    assert_matches_reference(result.summary(), "school", 0.1, 0.1)

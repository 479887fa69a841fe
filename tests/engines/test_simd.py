"""The vector kernels, against NumPy and SciPy."""

import ctypes
import os
import subprocess
import sys

import numpy as np
import pytest
from llvmlite import binding
from scipy import special

from patchsim_bayes.engines.compiled.codegen.source import module_source
from patchsim_bayes.engines.compiled.codegen.sweeps import Block
from patchsim_bayes.engines.compiled.kernels.packings import packing_of
from patchsim_bayes.engines.compiled.runtime import records
from patchsim_bayes.engines.compiled.runtime.cache import compiled_block
from patchsim_bayes.engines.compiled.runtime.fields import Memory
from patchsim_bayes.model.expressions.coupling import Matrix
from patchsim_bayes.model.expressions.graph import apply, state

EDGES = [0.0, 5e-324, 1e-310, 1e-17, 1.0, 2.0, 8.0, 709.7, 709.9, 745.0, 800.0, 1e300, np.inf, np.nan]
GENERATOR = np.random.default_rng(0)
POSITIVE = np.concatenate([EDGES, np.exp(GENERATOR.uniform(-40, 40, 3000)), GENERATOR.uniform(0, 12, 3000)])
ORACLES = {"exp": np.exp, "expm1": np.expm1, "log": np.log, "log1p": np.log1p, "tanh": np.tanh, "sqrt": np.sqrt}
ORACLES |= {"logistic": special.expit, "floor": np.floor, "lgamma": special.gammaln, "digamma": special.psi}
WORD, FLOAT, POINTER = ctypes.c_ssize_t, ctypes.c_double, ctypes.c_void_p


def run(source, x, rows, first=0, last=None):
    function = ctypes.CFUNCTYPE(None, *[WORD] * 3, *[FLOAT] * 2, *[POINTER] * 8)(compiled_block(source).address)
    out = np.full((rows, len(x)), -7.0)
    function(len(x), first, len(x) if last is None else last, 0, 0, x.ctypes.data, out.ctypes.data, *[None] * 6)
    return out


def source_of(*ops):
    return module_source("a test", Block([apply(op, state(0)) for op in ops], [state(0)]).forward)


def test_functions_on_vectors_are_right_to_rounding_and_at_their_edges():
    x = np.concatenate([POSITIVE, -POSITIVE])
    for (op, oracle), found in zip(ORACLES.items(), run(source_of(*ORACLES), x, len(ORACLES)), strict=True):
        is_gamma = op.endswith("gamma")  # whose zeros are not found to full relative precision
        kept = ~np.signbit(x) & (x != 5e-324) & (x != 1e-310) if is_gamma else slice(None)
        with np.errstate(all="ignore"):
            expected = oracle(x[kept])
        np.testing.assert_allclose(found[kept], expected, rtol=2e-15, atol=2e-14 if is_gamma else 1e-307, err_msg=op)


def test_the_normal_tail_and_powers_on_vectors_are_scipys_and_numpys():
    x = np.concatenate([GENERATOR.normal(0, 3, 3000), GENERATOR.normal(0, 300, 1000), [0, np.inf, -np.inf, np.nan] * 4])
    np.testing.assert_allclose(run(source_of("log_ndtr"), x, 1)[0], special.log_ndtr(x), rtol=5e-13, atol=1e-300)
    for exponent in (-3, -0.5, 0, 0.97, 2, 7):
        source = module_source("a test", Block([apply("power", state(0), exponent)], [state(0)]).forward)
        with np.errstate(all="ignore"):
            kept = np.isfinite(x)
            np.testing.assert_allclose(run(source, x, 1)[0][kept], x[kept] ** float(exponent), rtol=3e-14)


def test_a_loop_touches_just_its_own_strata_whatever_their_number():
    x = np.linspace(0.1, 3, 30)
    for first in (0, 3):
        for last in range(first, 30):
            inside = (np.arange(30) >= first) & (np.arange(30) < last)
            np.testing.assert_allclose(run(source_of("exp"), x, 1, first, last)[0], np.where(inside, np.exp(x), -7))


@pytest.mark.parametrize("dense", [False, True])
def test_each_product_is_numpys_at_every_size(dense):
    for size in [*range(1, 70), 127, 128, 129, 200]:
        whole = GENERATOR.normal(size=(size, size)) * (GENERATOR.uniform(size=(size, size)) < GENERATOR.uniform())
        rows, columns = GENERATOR.permutation(np.argwhere(whole)).T
        packing, memory = packing_of(Matrix(size, rows, columns, whole[rows, columns]), dense), Memory()
        weights = np.append(whole[rows, columns], 0)[packing.edges]
        table = memory.records(records.TABLE, [packing.fields | {"random": np.zeros(0, dtype=np.intp)}])
        x, result = GENERATOR.normal(size=size), np.full(size + 9, -7.0)
        multiply = ctypes.CFUNCTYPE(None, *[POINTER] * 7)(packing.fields["multiply"].address)
        multiply(table.ctypes.data, 0, weights.ctypes.data, x.ctypes.data, result.ctypes.data, None, 2)
        np.testing.assert_allclose(result, np.append(whole @ x, [-7] * 9), atol=1e-12)


def test_a_processor_without_wide_vectors_gives_the_same_answers():
    environment = os.environ | {"NUMBA_CPU_NAME": "generic"}
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "not processor and not assembly"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout


def test_the_assembly_of_a_loop_uses_vector_registers():
    if not binding.get_host_cpu_features().get("avx2"):
        pytest.skip("the names of the registers are x86's")
    assembly = compiled_block(source_of("log", "exp", "floor"))._library.get_asm_str()
    assert any("vfm" in line and "pd" in line and ("zmm" in line or "ymm" in line) for line in assembly.splitlines())

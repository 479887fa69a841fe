"""SciPy's special functions, linked by name so that code which calls them can be cached."""

import ctypes

from llvmlite import binding
from numba.extending import get_cython_function_address
from scipy.special import cython_special


def _linked(function: str, arity: int) -> str:
    signature_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    wanted = f"double ({'double, ' * arity}int __pyx_skip_dispatch)".encode()
    # A function that takes several types is exported once for each, under a numbered name.
    typed = [name for name, capsule in cython_special.__pyx_capi__.items() if signature_of(capsule) == wanted]
    exported = next(name for name in typed if name.removeprefix("__pyx_fuse_").lstrip("0123456789_") == function)
    symbol = f"patchsim_bayes_{function}"
    binding.add_symbol(symbol, get_cython_function_address(cython_special.__name__, exported))
    return symbol


log_ndtr = _linked("log_ndtr", 1)
ndtri = _linked("ndtri", 1)
gammainc = _linked("gammainc", 2)
gammaincc = _linked("gammaincc", 2)
betainc = _linked("betainc", 3)

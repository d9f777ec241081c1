"""The addresses of LAPACK's routines, which SciPy exports for Cython only."""

import ctypes
from collections.abc import Callable


def lapack_function(name: str) -> Callable[..., None]:
    """Return a routine as a ctypes function, which takes every argument by its address."""
    from scipy.linalg import cython_lapack

    capsule = cython_lapack.__pyx_capi__[name]
    python = ctypes.py_object
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, python)(("PyCapsule_GetName", ctypes.pythonapi))
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, python, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    signature = get_name(capsule)
    addresses = [ctypes.c_void_p] * signature.count(b"*")
    return ctypes.CFUNCTYPE(None, *addresses)(get_pointer(capsule, signature))

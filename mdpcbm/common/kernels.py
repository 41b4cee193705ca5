"""How kernels are compiled.

There is no fastmath, with which freshly compiled and cached code round differently. A kernel that allocates nothing
counts no references to its arrays: that would cost more than its arithmetic, and make it slower to compile.
"""

from typing import Any

from numba import njit
from numba.extending import register_jitable

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_UNCOUNTED: dict[str, Any] = _OPTIONS | {"_nrt": False}

compiled = njit(cache=True, nogil=True, **_OPTIONS)
"""For a kernel that Python calls."""

in_place = njit(cache=True, nogil=True, **_UNCOUNTED)
"""The same for one that allocates nothing."""

inner = register_jitable(**_UNCOUNTED)
"""For one that allocates nothing, and that only kernels call. Literal arguments do not compile it again."""

inlined = register_jitable(forceinline=True, **_UNCOUNTED)
"""The same for one that is always written out in its caller, whose loop could not be vectorised around a call."""

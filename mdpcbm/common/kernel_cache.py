"""Make sure that numba has somewhere to keep compiled kernels."""

import atexit
import os
from pathlib import Path


def ensure_kernel_cache() -> None:
    """numba uses the install folder, or else the user's cache, and refuses to load a kernel if it can write neither.

    The last resort is a private folder for this run alone: numba executes what it finds, so none shared would be safe.
    """
    if "NUMBA_CACHE_DIR" in os.environ or os.name == "nt":
        return
    home_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    nearest = next(folder for folder in (home_cache, *home_cache.parents) if os.path.exists(folder))
    if not (os.access(Path(__file__).parent, os.W_OK) or os.access(nearest, os.W_OK)):
        import shutil
        import tempfile

        os.environ["NUMBA_CACHE_DIR"] = folder = tempfile.mkdtemp(prefix="mdpcbm-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)

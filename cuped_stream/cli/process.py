"""Settings for the whole process, which the program may make and a library may not."""

import ctypes
import gc
import io
import os
import sys
from contextlib import suppress

from cuped_stream.limits import MIB

# The numbers of mallopt's parameters, as glibc's malloc.h has them.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8


class _WithoutPandas:
    """Arrow imports pandas wherever it is installed, which takes longer than most commands do."""

    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def prepare_process() -> None:
    # The matrices are tiny: BLAS threads would only spin, and take memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    sys.meta_path.insert(0, _WithoutPandas())
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the terminal's encoding
    # Records come by the thousand and hold no cycles, so the default would search them in vain.
    gc.set_threshold(100_000)
    _reuse_freed_memory()


def _reuse_freed_memory() -> None:
    """glibc hands each batch's arrays back to the kernel, and the next batch pays for the page faults."""
    with suppress(AttributeError, OSError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 * MIB)
        mallopt(_M_TRIM_THRESHOLD, 192 * MIB)
        mallopt(_M_ARENA_MAX, 1)

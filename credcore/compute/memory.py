"""Fresh pages from the system can cost a third of a run's time, so freed memory is used again."""

import ctypes
import os
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def reuse_memory() -> None:
    """Tell glibc's malloc, which numpy and DuckDB use, to keep blocks of up to 32 MB.

    Also tell polars's allocator to give unused pages straight back to the system, which lowers the peak.
    That works only before polars is imported.
    """
    os.environ.setdefault("_RJEM_MALLOC_CONF", "muzzy_decay_ms:0")
    if platform.libc_ver()[0] == "glibc":
        for option, size in ((_M_TRIM_THRESHOLD, 64 << 20), (_M_MMAP_THRESHOLD, 32 << 20)):
            ctypes.CDLL(None).mallopt(option, size)

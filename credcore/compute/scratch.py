"""Temporary folders hold policy data, so the next process removes any that a killed one left."""

import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


@contextmanager
def temporary_folder(parent: Path | None = None) -> Iterator[Path]:
    """Yield a new folder. A lock file marks it as in use for as long as this process lives."""
    from filelock import FileLock

    remove_abandoned()
    folder = (parent or Path(tempfile.gettempdir())) / f"credcore-{uuid.uuid4().hex}"
    lock = folder.with_suffix(".lock")
    with FileLock(lock, thread_local=False):
        try:
            folder.mkdir(mode=0o700)
            yield folder
        finally:
            _remove(lock)


def folder_for(owner: object, parent: Path | None = None) -> Path:
    """Make a folder that is deleted when nothing refers to its owner any more."""
    stack = ExitStack()
    weakref.finalize(owner, stack.close)
    return stack.enter_context(temporary_folder(parent))


def remove_abandoned() -> None:
    with suppress(OSError):  # A full disk has no usable temporary folder.
        for lock in Path(tempfile.gettempdir()).glob(f"credcore-{'?' * 32}.lock"):
            from filelock import FileLock

            # A folder that is in use, or belongs to another user, is skipped.
            with suppress(OSError), FileLock(lock, timeout=0):
                _remove(lock)


def _remove(lock: Path) -> None:
    shutil.rmtree(lock.with_suffix(""), ignore_errors=True)
    with suppress(OSError):  # Windows removes the lock file itself.
        lock.unlink()

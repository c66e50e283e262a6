"""Temporary folders. They hold policy data, so one whose process was killed is removed by the next."""

import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


@contextmanager
def temporary_folder(parent: Path | None = None) -> Iterator[Path]:
    """A lock beside it shows that it is in use. The system frees the lock when its holder dies."""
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

            with suppress(OSError), FileLock(lock, timeout=0):  # in use, or another user's
                _remove(lock)


def _remove(lock: Path) -> None:
    shutil.rmtree(lock.with_suffix(""), ignore_errors=True)
    with suppress(OSError):  # Windows removes it on release.
        lock.unlink()

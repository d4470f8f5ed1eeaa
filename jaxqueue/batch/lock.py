"""One writer for each results file."""

import contextlib
import errno
import os
import socket
import sys
from collections.abc import Iterator
from pathlib import Path

from ..model.checks import InputError, shown

_HELD = (errno.EAGAIN, errno.EWOULDBLOCK, errno.EACCES)
"""What `flock` gives if another process has the lock. Any other error means that the file system has no locks."""


@contextlib.contextmanager
def sole_writer(path: Path, name: str) -> Iterator[None]:
    """Hold the file at the real `path`, or raise an error that calls it `name`.

    The system frees its own lock however the process ends. Lustre, some NFS mounts and some shared folders have none.
    There a marker file stands in, which a process that is killed leaves behind.
    """
    marker = path.with_name(f".{path.name}.jaxqueue-writer")
    with contextlib.ExitStack() as stack:
        is_locked = _lock(stack, path.with_name(f".{path.name}.jaxqueue-lock"), name)
        # Another machine may have mounted the same folder without locks.
        _refuse_unless_stale(marker, name)
        if not is_locked:
            try:
                file = marker.open("x", encoding="utf-8")
            except FileExistsError:
                raise _busy(name) from None
            stack.callback(marker.unlink, missing_ok=True)
            with file:
                file.write(f"{os.getpid()} {_machine()}")
        yield


def _busy(name: str) -> InputError:
    return InputError(f"another batch is writing to {name}; wait for it to end, or name another file")


def _lock(stack: contextlib.ExitStack, path: Path, name: str) -> bool:
    """Take the system's lock until `stack` closes. False if it has none here."""
    if sys.platform == "win32":
        return _lock_on_windows(stack, path, name)
    import fcntl

    file = stack.enter_context(path.open("ab"))
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in _HELD:
            raise _busy(name) from None
        return False
    return True


def _lock_on_windows(stack: contextlib.ExitStack, path: Path, name: str) -> bool:
    import filelock

    try:
        stack.enter_context(filelock.FileLock(path, timeout=0))
    except filelock.Timeout:
        raise _busy(name) from None
    return True


def _refuse_unless_stale(marker: Path, name: str) -> None:
    """Remove a marker whose process is known to have ended. Of one on another machine, only its user can know."""
    try:
        process, _, machine = marker.read_text("utf-8", "replace").partition(" ")
    except FileNotFoundError:
        return
    if machine == _machine() and _has_ended(process):
        marker.unlink(missing_ok=True)
        return
    raise InputError(
        f"another batch is writing to {name}, or was killed while it did: process {shown(process)} on "
        f"{shown(machine.partition(' ')[0])}. This file system has no locks to tell which. If that batch has ended, "
        f"delete {marker} and run again; its results are kept"
    )


def _machine() -> str:
    """Containers may share a host name, and each numbers its processes by itself."""
    try:
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return socket.gethostname()


def _has_ended(process: str) -> bool:
    # On Windows `os.kill` ends the process, whatever the signal.
    if os.name != "posix":
        return False
    try:
        os.kill(int(process), 0)
    except ProcessLookupError:
        return True
    except (OSError, ValueError, OverflowError):
        pass
    return False

"""Locks that work on shared disks, and that no killed process can leave in the way.

`flock` is missing on some mounts, and on others reaches only one node. So besides taking it where
it can, the holder writes its name to a second file and touches that every second. A holder that
has died on this machine is seen at once; one on another, when the touching has stopped.
"""

import os
import socket
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from .checks import InputError

_BEAT_SECONDS = 1.0
_STALE_SECONDS = 15.0  # without a beat, by the watcher's clock: those of two nodes may differ
_POLL_SECONDS = 0.1


class _Holder(NamedTuple):
    """The lines of a holder's file. They are empty if it was killed before writing them."""

    host: str = ""
    pid: str = ""
    system: str = ""
    birth: str = ""
    token: str = ""

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}" if self.token else "an unknown process"

    def is_alive(self) -> bool | None:
        """`None` if this machine cannot tell."""
        here = (self.host, self.system) == (socket.gethostname(), _system())
        if not (here and self.system and self.birth and self.token):
            return None
        return _birth(self.pid) == self.birth


@contextmanager
def held(path: Path, what: str, wait: float = 0) -> Iterator[None]:
    """Hold the lock file `path`, which guards something in its folder.

    Args:
        path: The lock file. Its folder exists.
        what: Who else would hold it, as in "is in use by a running campaign".
        wait: Seconds to wait for a live holder, before a `TimeoutError`. With 0, a live holder is
            an `InputError`.
    """
    record = path.with_name(f"{path.name}.holder")
    pid = str(os.getpid())
    me = _Holder(socket.gethostname(), pid, _system(), _birth(pid), uuid.uuid4().hex[:12])
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        _acquire(path, descriptor, record, me, what, wait)
        done = threading.Event()
        beating = threading.Thread(target=_beat, args=(record, me, done), daemon=True)
        try:
            beating.start()
            yield
        finally:
            done.set()
            with suppress(OSError):
                if _read(record)[0] == me:
                    record.unlink()
    finally:
        os.close(descriptor)  # which drops the flock


def _acquire(
    path: Path, descriptor: int, record: Path, me: _Holder, what: str, wait: float
) -> None:
    start = changed = time.monotonic()
    last: tuple[_Holder, int] | None = None
    beats = announced = False
    while True:
        free = _flock(descriptor)
        if free and _create(record, me):
            return
        now, (holder, beat) = time.monotonic(), _read(record)
        if (holder, beat) != last:
            beats, last, changed = last is not None and holder == last[0], (holder, beat), now
        alive = holder.is_alive() if free else True
        if alive is False or (alive is None and now - changed > _STALE_SECONDS):
            if _take_over(record, me):
                return
            last = None
        elif (alive or beats) and now - start >= wait:
            waited = f", after a wait of {wait:g} s" if wait else ""
            raise (TimeoutError if wait else InputError)(
                f"{path.parent} is in use by {what}{waited}: {holder} holds the lock {path}. "
                "Let it finish or stop it, and try again. If its machine is down, delete the lock."
            )
        elif not announced and now - start > 2 * _BEAT_SECONDS:
            announced = True
            print(
                f"Waiting for the lock {path}, held by {what} ({holder}). If that is gone, the "
                f"lock is taken over within {_STALE_SECONDS:g} s.",
                file=sys.stderr,
                flush=True,
            )
        time.sleep(_POLL_SECONDS)


def _flock(descriptor: int) -> bool:
    """Take the operating system's lock if there is one. False if another process has it."""
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):  # Windows, or a mount without locks
        pass
    return True


def _create(record: Path, me: _Holder) -> bool:
    try:
        file = record.open("xb")
    except FileExistsError:
        return False
    try:
        with file:
            file.write("\n".join(me).encode())
    except BaseException:
        record.unlink(missing_ok=True)
        raise
    return True


def _take_over(record: Path, me: _Holder) -> bool:
    """Several processes may do this at once. After a pause, the one whose file stands has won."""
    record.unlink(missing_ok=True)
    if not _create(record, me):
        return False
    time.sleep(3 * _POLL_SECONDS)
    return _read(record)[0] == me


def _read(record: Path) -> tuple[_Holder, int]:
    """The holder and its last beat. Opening the file makes NFS look past its cache."""
    try:
        with record.open("rb") as file:
            lines = file.read(1000).decode(errors="replace").split("\n")
            return _Holder(*lines[: len(_Holder._fields)]), os.fstat(file.fileno()).st_mtime_ns
    except OSError:
        return _Holder(), 0


def _beat(record: Path, me: _Holder, done: threading.Event) -> None:
    while not done.wait(_BEAT_SECONDS):
        holder = _read(record)[0]
        if holder.token and holder != me and not done.is_set():
            warnings.warn(
                f"{holder} took over the lock {record} while this process stood still; "
                "stop one of the two",
                stacklevel=1,
            )
            return
        with suppress(OSError):
            os.utime(record)


def _system() -> str:
    """Equal for processes that see each other in /proc. Empty except on Linux."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')} {os.getuid()}"
    except OSError:
        return ""


def _birth(pid: str) -> str:
    """When a process began, which tells it from a later one of its number. Empty if it is dead."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].decode().split()
    except OSError:
        return ""
    return "" if fields[0] in "ZX" else fields[19]

"""Locks that work on shared disks, and that no killed process can leave in the way.

`flock` is missing on some mounts, and on others reaches only one node. So a lock is a lease: a file
that names its holder, who touches it every second. A holder that has died on this machine is seen
at once; one on another, when the touching has stopped.
"""

import os
import socket
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import SoftFileLease, Timeout

from .checks import InputError
from .progress import say

_LEASE_SECONDS = 15.0  # filelock refuses a lease of another length, so every release keeps this one
_HEARTBEAT_SECONDS = 1.0


@contextmanager
def held(path: Path, what: str, wait: float = 0) -> Iterator[None]:
    """Hold the lock `path`, which guards something in its folder.

    Args:
        path: The lock's name. Its folder exists.
        what: Who else would hold it, as in "is in use by a running campaign".
        wait: Seconds to wait for a live holder, before a `TimeoutError`. With 0, a live holder is
            an `InputError`.
    """
    # Release 0.2.0 touches a file of this name too, so the two keep each other out.
    file = path.with_name(f"{path.name}.holder")
    lost = f"the lock {file} was deleted, or another process took it over; stop one of the two"
    lease = SoftFileLease(
        file,
        lease_duration=_LEASE_SECONDS,
        heartbeat_interval=_HEARTBEAT_SECONDS,
        on_compromise=lambda _: warnings.warn(lost, stacklevel=1),
    )
    try:
        _acquire(lease, file, what, wait)
        yield
    finally:
        lease.release()


def _acquire(lease: SoftFileLease, file: Path, what: str, wait: float) -> None:
    start, first_heartbeat, announced = time.monotonic(), None, False
    while True:
        with suppress(Timeout):
            lease.acquire(timeout=_HEARTBEAT_SECONDS / 2)
            return
        try:
            with file.open("rb") as opened:  # which makes NFS look past its cache
                status = os.fstat(opened.fileno())
        except FileNotFoundError:
            continue
        first_heartbeat = first_heartbeat or status.st_mtime_ns
        owner, waited = lease.owner, time.monotonic() - start
        host = owner.hostname.partition("?")[0] if owner else ""  # the rest names a container
        holder = f"process {owner.pid} on {host}" if owner else "an unknown process"
        alive = status.st_mtime_ns != first_heartbeat or (owner and _is_suspended(host, owner.pid))
        if alive and waited >= wait:
            after = f", after a wait of {wait:g} s" if wait else ""
            raise (TimeoutError if wait else InputError)(
                f"{file.parent} is in use by {what}{after}: {holder} holds the lock {file}. "
                "Let it finish or stop it, and try again."
            )
        if not alive and status.st_size == 0 and waited > _LEASE_SECONDS:
            lease.force_break()  # a crash can leave the file empty, and filelock never expires that
        if not announced and waited > 3 * _HEARTBEAT_SECONDS:
            announced = True
            say(
                f"Waiting for the lock {file}, held by {what} ({holder}). If that is gone, the "
                f"lock is taken over within {_LEASE_SECONDS:g} s."
            )


def _is_suspended(host: str, pid: int) -> bool:
    """Whether the process is stopped, as by Ctrl-Z. Only Linux tells, and only of this machine."""
    with suppress(OSError):
        status = Path(f"/proc/{pid}/status").read_bytes()
        return host == socket.gethostname() and b"State:\tT" in status
    return False

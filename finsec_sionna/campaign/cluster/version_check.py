"""Whether a worker would compute the same results as this process."""

from collections.abc import Callable

import distributed

from ..worker import describe


class VersionCheck:
    """`warn` is told of the differences that are no reason to refuse a worker."""

    def __init__(self, is_local: bool, warn: Callable[[str], None]) -> None:
        self._here, self._is_local, self._warn = describe(), is_local, warn
        # Without Sionna here, the first worker that has one sets the standard.
        self._standard = None if "problem" in self._here else ("this process", self._here)

    def refusal(self, address: str, found: dict[str, str]) -> str | None:
        """Why a worker gets no work, if it gets none. `found` is what `describe` says there."""
        ours, theirs = self._here["finsec-sionna"], found["finsec-sionna"]
        if theirs != ours:
            return f"it has finsec-sionna {theirs}, but this process has {ours}"
        if "problem" in found:
            return found["problem"]
        origin, standard = self._standard = self._standard or (f"worker {address}", found)
        differences = {
            name: f"has {name} {found[name]}, but {origin} has {name} {standard[name]}"
            for name in standard.keys() & found.keys() - {"process", "source"}
            if found[name] != standard[name]
        }
        if fatal := differences.get("framework") or differences.get("sionna"):
            return f"it {fatal}"
        for difference in differences.values():
            self._warn(f"a worker {difference}; the results may not repeat exactly")
        if found["source"] != self._here["source"] and not self._is_local:
            self._warn(
                f"a worker has finsec-sionna {ours} too, but its code differs from that here, and "
                "the results will mix both; install the same copy everywhere"
            )
        return None


def check_failure(error: Exception) -> str:
    """Why a worker could not even describe itself."""
    missing = str(error).partition("No module named '")[2]
    if missing.startswith("finsec_sionna'"):
        return "it lacks the package finsec-sionna"
    if missing.startswith("finsec_sionna."):
        return "it has an older version of finsec-sionna"
    return f"its version check failed ({str(error) or repr(error)})"


def dask_mismatch(scheduler: str, worker: str | None = None) -> str:
    """The end of a message about a failure, if these versions of Dask may be its cause."""
    ours, found = distributed.__version__, {"scheduler": scheduler, "worker": worker}
    others = [f"the {who} has Dask {v}" for who, v in found.items() if v not in (None, ours)]
    remedy = f"but this process has Dask {ours}; install one version everywhere"
    return f"; {' and '.join(others)}, {remedy}" if others else ""

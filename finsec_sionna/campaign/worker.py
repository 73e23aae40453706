"""The two functions that a campaign calls on a cluster's worker.

Only Python's own types travel as such, so the scheduler needs none of our packages. Every release
keeps `describe` as it is, since that is how two releases find out that they differ.
"""

import pickle
import threading
import traceback
import uuid
import warnings
from typing import NamedTuple

import cloudpickle  # type: ignore[import-untyped, unused-ignore]
from distributed import get_worker

from .. import backend
from ..common.checks import InputError
from ..common.cores import one_core
from .store.versions import source_digest, versions

_PROCESS = uuid.uuid4().hex
_one_job = threading.Lock()  # threads share Sionna's generator, and the record of warnings


class Outcome(NamedTuple):
    """A job's result, or why there is none."""

    result: object = None
    input_error: InputError | None = None
    failure: str | None = None
    failed_on: str = ""  # the worker's address
    warnings: tuple[str, ...] = ()


def describe() -> dict[str, str]:
    """What this process would compute with. Without a usable Sionna, `problem` says why."""
    found = {**versions(), "source": source_digest(), "process": _PROCESS}
    found.pop("sionna-no-rt", None)  # either of two packages may bring `sionna.phy`
    try:
        return found | {"framework": backend.framework(), "sionna": backend.sionna_version()}
    except backend.BackendError as error:
        return found | {"problem": str(error).partition(". Install")[0]}


def run(checked: list[str], pickled_job: bytes) -> bytes:
    """The pickled `Outcome` of a job, which only one of the `checked` processes may do."""
    with _one_job, one_core(), warnings.catch_warnings(record=True) as caught:
        try:
            if _PROCESS not in checked:
                raise RuntimeError("the worker was restarted after its version check")
            result = pickle.loads(pickled_job).run(False)
            said = (str(w.message) for w in caught if w.category in (UserWarning, RuntimeWarning))
            return cloudpickle.dumps(Outcome(result, warnings=tuple(said)))
        except InputError as error:
            return cloudpickle.dumps(Outcome(input_error=error))
        except BaseException as error:  # `sys.exit` in a job must not end the worker
            place = traceback.extract_tb(error.__traceback__)[-1]
            failure = f"{type(error).__name__}: {error} (at {place.filename}:{place.lineno})"
            return cloudpickle.dumps(Outcome(failure=failure, failed_on=get_worker().address))

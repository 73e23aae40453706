"""Array operations on NumPy, TensorFlow and PyTorch, behind one protocol. Private.

This is the only place that touches a framework. `load()` returns the one that fits the installed
Sionna.
"""

import importlib
import importlib.util
import os
from contextlib import suppress
from functools import cache
from importlib import metadata
from typing import Any, cast

import numpy as np

from ..common.checks import Array, InputError, on_host
from . import numpy_ops
from .protocol import ArrayOps, Backend

NUMPY = cast(ArrayOps, numpy_ops)

_FRAMEWORKS = {1: "tensorflow", 2: "torch"}
_INSTALL = (
    "Install Sionna 1 on TensorFlow with\n"
    '    pip install "sionna-no-rt>=1.2.2,<2" tensorflow\n'
    "or Sionna 2 on PyTorch with\n"
    '    pip install "sionna-no-rt>=2.2,<3"\n'
    "These are the extras finsec-sionna[tf] and finsec-sionna[torch]."
)


class BackendError(ImportError):
    """Sionna or Keras is missing or does not fit. The message gives the command that fixes it."""


def sionna_version() -> str:
    """The version of the installed `sionna.phy`, found without loading it."""
    try:
        sionna = importlib.import_module("sionna")
    except ImportError as error:
        cause = str(error)
        if "llvm" in cause.lower():
            raise BackendError(
                f"Sionna's ray tracer needs libLLVM on a CPU, and without it no part of Sionna "
                f"loads ({cause}). Install libLLVM, or uninstall sionna-rt and reinstall Sionna."
            ) from None
    else:
        if hasattr(sionna, "__version__"):
            return str(sionna.__version__)
        # The ray tracer's package overwrites the file that holds the version.
        for distribution in ("sionna-no-rt", "sionna"):
            with suppress(metadata.PackageNotFoundError):
                return metadata.version(distribution)
        cause = "sionna.phy is not installed"
    raise BackendError(f"Simulation needs Sionna, which is missing ({cause}). {_INSTALL}")


def framework() -> str:
    """The framework of the installed Sionna, found without loading it."""
    version = sionna_version()
    name = _FRAMEWORKS.get(int(version.split(".")[0]))
    if name is None:
        raise BackendError(f"Sionna {version} is not supported; 1.2 and 2.x are. {_INSTALL}")
    if importlib.util.find_spec(name) is None:
        raise BackendError(f"Sionna {version} needs {name}, which is missing. {_INSTALL}")
    return name


@cache
def load() -> Backend:
    """Load Keras on Sionna's framework, and return that framework's operations."""
    name, before = framework(), os.environ.get("KERAS_BACKEND")
    os.environ["KERAS_BACKEND"] = name
    try:
        loaded = importlib.import_module("keras").backend.backend()
    finally:
        del os.environ["KERAS_BACKEND"]
        if before is not None:
            os.environ["KERAS_BACKEND"] = before
    if loaded != name:
        raise BackendError(
            f"Keras is already loaded on {loaded}, but Sionna {sionna_version()} "
            f"runs on {name}. Import finsec_sionna.layers before keras, or start Python with\n"
            f"    KERAS_BACKEND={name} python ..."
        )
    return cast(Backend, importlib.import_module(f"{__name__}.{name}_ops"))


def host_copy(values: Any, name: str = "an array") -> Array:
    """A user's tensor or array as a NumPy array of our own. An error calls it `name`."""
    values = on_host(name, values)
    try:
        return np.array(values)
    except ValueError as error:
        raise InputError(f"{name} must have rows of one length, got {values!r:.80}") from error

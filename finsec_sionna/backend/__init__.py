"""The only place that touches TensorFlow or PyTorch. Private.

`load()` returns the module that fits the installed Sionna. Both modules define the same names.
"""

import importlib
import importlib.util
import os
import sys
from functools import cache
from typing import Any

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


def framework() -> str:
    """The framework of the installed Sionna, found without loading it."""
    try:
        version = importlib.import_module("sionna").__version__
    except (ImportError, AttributeError) as error:
        raise BackendError(
            f"Simulation needs Sionna, which is missing ({error}). {_INSTALL}"
        ) from None
    name = _FRAMEWORKS.get(int(version.split(".")[0]))
    if name is None:
        raise BackendError(f"Sionna {version} is not supported; 1.2 and 2.x are. {_INSTALL}")
    if importlib.util.find_spec(name) is None:
        raise BackendError(f"Sionna {version} needs {name}, which is missing. {_INSTALL}")
    return name


@cache
def load() -> Any:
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
            f"Keras is already loaded on {loaded}, but Sionna {sys.modules['sionna'].__version__} "
            f"runs on {name}. Import finsec_sionna.layers before keras, or start Python with\n"
            f"    KERAS_BACKEND={name} python ..."
        )
    return importlib.import_module(f"{__name__}.{name}_ops")

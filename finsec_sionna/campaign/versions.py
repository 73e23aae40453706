"""The versions that a result depends on."""

import platform
from contextlib import suppress
from functools import cache
from importlib import metadata

from .. import __version__

_PACKAGES = ("numpy", "scipy", "keras", "sionna", "sionna-no-rt", "tensorflow", "torch")


@cache
def versions() -> dict[str, str]:
    """This package's, Python's, and those of the installed packages that compute."""
    found = {"finsec-sionna": __version__, "python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found

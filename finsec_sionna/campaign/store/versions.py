"""The versions that a result depends on."""

import hashlib
import platform
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

from ... import __version__

_PACKAGES = ("numpy", "scipy", "keras", "sionna", "sionna-no-rt", "tensorflow", "torch")


@cache
def versions() -> dict[str, str]:
    """The versions of this package, of Python, and of the installed packages that compute."""
    found = {"finsec-sionna": __version__, "python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


@cache
def source_digest() -> str:
    """A digest that tells apart two checkouts of this package with the same version number."""
    root, digest = Path(__file__).parents[2], hashlib.sha256()
    for name in sorted(path.relative_to(root).as_posix() for path in root.rglob("[!.]*.py")):
        digest.update((root / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]

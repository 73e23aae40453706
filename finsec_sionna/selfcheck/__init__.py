"""`finsec check`: whether the layers compute rightly on the user's device, and how fast."""

import platform

from ..backend import devices, framework
from ..backend.startup import load_quietly
from ..campaign.store.versions import source_digest, versions
from ..common.cores import usable_cores


def check_installation() -> list[str]:
    """Print the report line by line, and return the names of the layers that failed.

    The versions come first, so that they are there even if Sionna does not load.
    """
    print(f"Versions: {', '.join(f'{name} {version}' for name, version in versions().items())}")
    print(f"Source:   {source_digest()}")
    print(f"System:   {platform.platform()}, {usable_cores()} cores")
    print(f"Back end: {framework()}", flush=True)
    load_quietly()
    print(f"Device:   {devices.device_name()}", flush=True)
    if devices.unused_gpu_advice():  # which loading has given as a warning
        print("          There is an NVIDIA GPU that the back end cannot use.")
    from .report import compare_and_time

    return compare_and_time()

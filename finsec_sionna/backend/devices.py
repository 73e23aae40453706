"""Which GPUs the machine has, and which device the framework uses."""

import os
import re
import subprocess
from itertools import takewhile
from pathlib import Path

from . import framework, load

_DEVICE_FILES = Path("/dev")
_FIXES = {
    "tensorflow": 'pip install "tensorflow[and-cuda]"  (the extra finsec-sionna[tf-gpu])',
    "torch": "the CUDA build of PyTorch that https://pytorch.org/get-started names for your driver",
}


def device_name() -> str:
    """Where Sionna computes, such as "CPU" or "GPU 1 (NVIDIA A100)". Loads the framework."""
    device = load().Context("single").device
    if device == "cpu":
        return "CPU"
    if framework() == "tensorflow":
        import tensorflow as tf

        gpu = tf.config.get_visible_devices("GPU")[0]
        index = int(gpu.name.rpartition(":")[2])
        model = tf.config.experimental.get_device_details(gpu).get("device_name", "unknown model")
    elif device.startswith("cuda:"):
        import torch

        index = int(device.removeprefix("cuda:"))
        model = torch.cuda.get_device_name(index)
    else:
        return device
    chosen = _chosen_gpus() or []  # the framework counts from 0 among these
    return f"GPU {chosen[index] if index < len(chosen) else index} ({model})"


def visible_gpus() -> list[str]:
    """The NVIDIA GPUs that this process may use, as entries for `CUDA_VISIBLE_DEVICES`."""
    chosen = _chosen_gpus()
    return [str(i) for i in range(_count_gpus())] if chosen is None else chosen


def unused_gpu_advice() -> str | None:
    """What to do if there is an NVIDIA GPU that the framework cannot use. Loads the framework."""
    if _chosen_gpus() == [] or _framework_finds_gpu() or not _count_gpus():
        return None
    return (
        f"this machine has an NVIDIA GPU that {framework()} cannot use, so the CPU does the work. "
        f"Check that nvidia-smi runs, and install\n    {_FIXES[framework()]}\n"
        'To choose the CPU, set CUDA_VISIBLE_DEVICES="".'
    )


def _framework_finds_gpu() -> bool:
    if framework() == "tensorflow":
        import tensorflow as tf

        return bool(tf.config.list_physical_devices("GPU"))
    import torch

    return bool(torch.cuda.is_available())


def _chosen_gpus() -> list[str] | None:
    """`CUDA_VISIBLE_DEVICES`, if set. CUDA stops at the first entry that is no GPU, such as -1."""
    text = os.environ.get("CUDA_VISIBLE_DEVICES")
    if text is None:
        return None
    entries = (entry.strip() for entry in text.split(","))
    return list(takewhile(re.compile(r"\d+|(GPU|MIG)-.+").fullmatch, entries))


def _count_gpus() -> int:
    """The GPUs that the driver lists. Asking it needs no CUDA library, and no memory of a GPU."""
    try:
        listed = subprocess.run(["nvidia-smi", "-L"], capture_output=True, timeout=10).stdout
    except (OSError, subprocess.TimeoutExpired):
        listed = b""
    return len(re.findall(rb"(?m)^GPU \d+:", listed) or list(_DEVICE_FILES.glob("nvidia[0-9]*")))

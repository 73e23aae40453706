"""Stand-ins for the driver's tool and for both frameworks."""

import sys
from types import SimpleNamespace as Fake

import pytest

from finsec_sionna.backend import devices

both = pytest.mark.parametrize("framework", ["tensorflow", "torch"])


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def machine(gpus, chosen=None, framework="torch", uses=None):
        """It has `gpus` GPUs, and the framework computes on the one that it counts as `uses`."""
        tool = tmp_path / "nvidia-smi"
        lines = [f"echo 'GPU {i}: NVIDIA A100 (UUID: GPU-{i}f)'" for i in range(gpus)]
        tool.write_text("\n".join(["#!/bin/sh", *lines, ""]))
        tool.chmod(0o755)
        monkeypatch.setenv("PATH", str(tmp_path))
        monkeypatch.setattr(devices, "_DEVICE_FILES", tmp_path)
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        if chosen is not None:
            monkeypatch.setenv("CUDA_VISIBLE_DEVICES", chosen)
        found = [] if uses is None else [Fake(name=f"/physical_device:GPU:{uses}")]
        config = Fake(
            get_visible_devices=lambda kind: found,
            list_physical_devices=lambda kind: found,
            experimental=Fake(get_device_details=lambda gpu: {"device_name": "NVIDIA A100"}),
        )
        cuda = Fake(is_available=lambda: bool(found), get_device_name=lambda i: "NVIDIA A100")
        monkeypatch.setitem(sys.modules, framework, Fake(config=config, cuda=cuda))
        device = "cpu" if not found else f"cuda:{uses}" if framework == "torch" else "gpu"
        monkeypatch.setattr(devices, "framework", lambda: framework)
        monkeypatch.setattr(devices, "load", lambda: Fake(Context=lambda _: Fake(device=device)))

    return machine


@both
@pytest.mark.parametrize(
    ("chosen", "uses", "name"),
    [
        (None, None, "CPU"),
        (None, 1, "GPU 1 (NVIDIA A100)"),
        ("3", 0, "GPU 3 (NVIDIA A100)"),
        ("3, 2", 1, "GPU 2 (NVIDIA A100)"),
    ],
)
def test_a_device_is_named_by_the_machines_number(machine, framework, chosen, uses, name):
    machine(4, chosen, framework, uses)
    assert devices.device_name() == name


@pytest.mark.parametrize(
    ("chosen", "visible"),
    [
        (None, ["0", "1", "2"]),
        ("2,0", ["2", "0"]),
        ("GPU-1f,MIG-2a", ["GPU-1f", "MIG-2a"]),
        ("1,-1,2", ["1"]),
        ("", []),
        ("NoDevFiles", []),
    ],
)
def test_visible_gpus_follow_cuda(machine, chosen, visible):
    machine(3, chosen)
    assert devices.visible_gpus() == visible


def test_without_the_drivers_tool_its_device_files_count(machine, tmp_path):
    machine(0)
    (tmp_path / "nvidia-smi").unlink()
    for name in ("nvidia0", "nvidia1", "nvidiactl"):
        (tmp_path / name).touch()
    assert devices.visible_gpus() == ["0", "1"]


@both
def test_only_a_gpu_that_is_wanted_and_unusable_gets_advice(machine, framework):
    machine(1, None, framework)
    fix = {"tensorflow": "tensorflow[and-cuda]", "torch": "CUDA build of PyTorch"}[framework]
    assert fix in devices.unused_gpu_advice()
    for gpus, chosen, uses in [(0, None, None), (0, "0", None), (1, "-1", None), (1, None, 0)]:
        machine(gpus, chosen, framework, uses)
        assert devices.unused_gpu_advice() is None

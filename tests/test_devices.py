"""Limits and devices that this machine does not have, as mocks."""

from types import SimpleNamespace

import pytest
import torch

from torchtpa.utils import devices


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/slurm/job/step", {"slurm/memory.max": "4096", "slurm/job/memory.max": "max"}),
        # A container's own group is mounted as the root.
        ("4:cpu,cpuacct:/docker/a\n3:memory:/docker/a", {"memory/memory.limit_in_bytes": "4096"}),
        ("4:cpu:/a/b\n3:memory:/a", {"memory/a/memory.limit_in_bytes": "4096"}),
    ],
)
def test_limits_of_any_enclosing_cgroup(tmp_path, monkeypatch, membership, files):
    for name, content in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content + "\n")
    monkeypatch.setattr(devices, "CGROUPS", tmp_path)
    monkeypatch.setattr(devices, "MEMBERSHIP", tmp_path / "membership")
    assert devices.memory_limit() == 4096


def test_an_accelerator_has_its_own_memory_and_may_lack_float64(monkeypatch):
    xpu, mps, memory = torch.device("xpu"), torch.device("mps"), devices.total_memory.__wrapped__
    card = SimpleNamespace(total_memory=123, has_fp64=False)
    monkeypatch.setattr(torch.xpu, "get_device_properties", lambda device: card)
    monkeypatch.setattr(torch.mps, "recommended_max_memory", lambda: 456)
    assert (memory(xpu), memory(mps), devices.precise_dtype(xpu)) == (123, 456, torch.float32)
    card.has_fp64 = True
    assert devices.precise_dtype(xpu) == torch.float64

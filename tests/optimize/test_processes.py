"""One layerwise search on two processes of torch.distributed."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

import torchtpa

needs_two_gpus = pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback")
@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_two_gpus)])
def test_processes_end_together_and_with_the_same_weights(tmp_path, device):
    script = Path(__file__).with_name("distributed_scenario.py")
    loopback = {"GLOO_SOCKET_IFNAME": "lo", "NCCL_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    both = [
        subprocess.Popen(
            [sys.executable, script, tmp_path, rank, device], env=os.environ | loopback
        )
        for rank in "01"
    ]
    try:
        assert [process.wait(90) for process in both] == [0, 0]
    finally:
        for process in both:
            process.kill()
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in "01")
    for name, (ending, weights, _) in second.items():
        assert first[name][0] == ending or name == "raises"
        assert torch.equal(first[name][1], weights) or name == "other weights"

    endings = {name: entry[0] for name, entry in first.items()}
    reason, f, evaluations, generations = endings["budget"]
    assert reason == "budget" and f < 0.5 and endings["thin"][1] < 0.5
    assert first["budget"][2] + second["budget"][2] == evaluations <= 800
    assert endings["resumed"][3] > generations and first["resumed"][2] < 250
    assert (endings["callback"][0], endings["callback"][3]) == ("callback", 3)
    assert (endings["time"][0], endings["target"][0]) == ("budget", "target")
    assert "different weights" in endings["other weights"][0]
    assert "Process 1 of the search has failed: ZeroDivisionError" in endings["raises"][0]
    assert device == "cuda" or "Error" in endings["dies"][0]
    assert (tmp_path / "log0").exists() and not (tmp_path / "log1").exists()

    # One process can go on from the checkpoint of two.
    model = nn.Sequential(nn.Linear(6, 16), nn.LayerNorm(16), nn.Tanh(), nn.Linear(16, 3))
    result = torchtpa.optimize_module(
        model,
        lambda m, x: nn.functional.cross_entropy(m(x), x[:, :3].argmax(1), reduction="none"),
        data=torch.randn(600, 6).split(60),
        max_evals=1200,
        checkpoint=tmp_path / "search.pt",
    )
    assert result.generations > endings["resumed"][3] and result.f < f + 0.05


def test_a_group_is_for_the_layerwise_search():
    for options, words in ({}, "must be a group"), ({"method": "cma"}, "is for the layerwise"):
        with pytest.raises(torchtpa.InputError, match=words):
            torchtpa.optimize_module(nn.Linear(1, 1), sum, process_group="world", **options)

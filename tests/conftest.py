import gc
import itertools
import random
import secrets
import signal
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import ROOT
from hypothesis import settings

import torchtpa
from torchtpa.parallel import process

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)
gc.set_threshold(100_000)  # By default, collecting takes a twelfth of the time.
# A shell starts background jobs with Ctrl-C ignored, and several tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def same_numbers_in_every_run(monkeypatch):
    """Seed the global generators, and the seeds that a search draws when it is given none."""
    random.seed(0)
    np.random.seed(0)
    torch.manual_seed(0)
    monkeypatch.setattr(secrets, "randbits", random.Random(0).getrandbits)


@pytest.fixture(autouse=True)
def forked_workers(monkeypatch, request):
    """Start workers quickly, except in the tests that are about starting them."""
    if sys.platform == "linux" and not request.node.get_closest_marker("fresh_workers"):
        from quick_workers import Forked

        monkeypatch.setattr(process, "subprocess", SimpleNamespace(Popen=Forked, PIPE=None))


@pytest.fixture
def train(tmp_path):
    """`torchtpa.train`, silent and brief, with a new folder for each call."""
    numbers = itertools.count()

    def run(env=None, **settings):
        if "resume" in settings:
            return torchtpa.train(env, **{"quiet": True} | settings)
        out = tmp_path / f"run{next(numbers)}"
        return torchtpa.train(env, **{"out": out, "quiet": True, "eval_episodes": 10} | settings)

    return run


@pytest.fixture
def examples(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")

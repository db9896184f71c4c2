"""A policy as an ONNX model or a torch.export program, checked before it is written."""

import contextlib
import copy
import io
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from torchtpa.errors import InputError, import_extra
from torchtpa.policies.policy import Policy
from torchtpa.policies.spaces import leaves, put_together, take_apart
from torchtpa.storage import write_atomically

Runner = Callable[[Sequence[Tensor]], Sequence[Any]]
EPISODES, STEPS = 16, 3  # of the check


class FlatPolicy(nn.Module):
    """Tensors in and out: one for each leaf of the spaces, and then any recurrent state."""

    def __init__(self, policy: Policy) -> None:
        super().__init__()
        self.policy = policy
        self.observed = [name for name, _ in leaves(policy.observation_space, "observation")]
        self.actions = [name for name, _ in leaves(policy.action_space, "action")]
        parts = len(policy.initial_state(1))
        self.state = ["state"] if parts == 1 else [f"state.{i}" for i in range(parts)]

    def forward(self, *inputs: Tensor) -> Any:
        policy, state = self.policy, list(inputs[len(self.observed) :])
        observations = put_together(policy.observation_space, iter(inputs))
        actions, state = policy(observations, state) if state else (policy(observations), [])
        outputs = (*take_apart(policy.action_space, actions), *state)
        return outputs if len(outputs) > 1 else outputs[0]


def export_policy(policy: Policy, path: Path, kind: str) -> tuple[list[str], list[str]]:
    """Write `path`, and return the names of its inputs and outputs."""
    if path.suffix == ".pt":
        raise InputError(f"{path} could overwrite a saved policy. End it in .onnx or .pt2.")
    flat = FlatPolicy(policy).eval()
    inputs = flat.observed + flat.state
    outputs = flat.actions + [f"next_{name}" for name in flat.state]
    example = (*_stacked(policy, _sample(policy, 2, seed=0)), *policy.initial_state(2))
    shapes = (tuple({0: torch.export.Dim.DYNAMIC} for _ in example),)
    try:
        with _hushed():
            program = torch.export.export(flat, example, dynamic_shapes=shapes)
            content, runner = (
                _as_onnx(program, inputs, outputs) if kind == "onnx" else _as_torch(program)
            )
            _check(policy, runner, len(flat.actions))
    except InputError:
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"This network cannot be exported ({type(error).__name__}: {cause}). Its forward must "
            "work on a batch (batch, inputs), without Python branches on tensor values."
        ) from error
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, content)
    return inputs, outputs


def _as_onnx(program: Any, inputs: list[str], outputs: list[str]) -> tuple[bytes, Runner]:
    import_extra("onnxscript", "onnx")
    runtime = import_extra("onnxruntime", "onnx")
    model = torch.onnx.export(program, (), input_names=inputs, output_names=outputs, verbose=False)
    assert model is not None
    content = model.model_proto.SerializeToString()
    session = runtime.InferenceSession(content, providers=["CPUExecutionProvider"])
    return content, lambda batch: session.run(
        None, {n: t.numpy() for n, t in zip(inputs, batch, strict=True)}
    )


def _as_torch(program: Any) -> tuple[bytes, Runner]:
    buffer = io.BytesIO()
    torch.export.save(program, buffer)
    module = torch.export.load(io.BytesIO(buffer.getvalue())).module()

    def run(batch: Sequence[Tensor]) -> Sequence[Any]:
        outputs = module(*batch)
        return [t.detach().numpy() for t in (outputs if isinstance(outputs, tuple) else [outputs])]

    return buffer.getvalue(), run


def _check(policy: Policy, run: Runner, action_leaves: int) -> None:
    """Against `act`, which goes one observation at a time and shares no batching with it."""
    steps = [_sample(policy, EPISODES, seed) for seed in range(1, STEPS + 1)]
    state, exported = policy.initial_state(EPISODES), []
    for observations in steps:
        outputs = run([*_stacked(policy, observations), *state])
        exported.append(outputs[:action_leaves])
        state = [torch.from_numpy(part) for part in outputs[action_leaves:]]
    wrong = 0
    for episode in range(EPISODES):
        policy.reset()
        for observations, actions in zip(steps, exported, strict=True):
            expected = take_apart(policy.action_space, policy.act(observations[episode]))
            pairs = zip(actions, expected, strict=True)
            wrong += not all(np.allclose(got[episode], want, 1e-3, 1e-3) for got, want in pairs)
    if wrong > 1:  # rounding can decide a near tie between two discrete actions
        raise InputError(
            f"The exported network chose other actions in {wrong} of {EPISODES * STEPS} cases, so "
            "nothing was written. Its forward must treat each row of a batch on its own."
        )


def _sample(policy: Policy, count: int, seed: int) -> list[Any]:
    space = copy.deepcopy(policy.observation_space)
    space.seed(seed)
    if not (isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating)):
        return [space.sample() for _ in range(count)]
    # Like those seen in training: a wide Box's own samples would all be clipped.
    shift, scale = policy.normalizer.moments.shift_and_scale()
    draws = shift + space.np_random.standard_normal((count, len(shift))) / scale
    return list(draws.reshape(count, *space.shape).astype(space.dtype))


def _stacked(policy: Policy, observations: Sequence[Any]) -> list[Tensor]:
    columns = zip(*(take_apart(policy.observation_space, o) for o in observations), strict=True)
    return [torch.from_numpy(np.stack(column)) for column in columns]


@contextlib.contextmanager
def _hushed() -> Iterator[None]:
    """The exporters report on their own internals, which no user can act on."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(before)

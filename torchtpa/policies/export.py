"""A policy as an ONNX model, a torch.export program or a C header, each checked first."""

import contextlib
import copy
import io
import json
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from torchtpa.policies.base import BasePolicy
from torchtpa.policies.c_header import c_header
from torchtpa.policies.spaces import leaves, put_together, take_apart
from torchtpa.utils.errors import InputError, import_extra, quiet_logging
from torchtpa.utils.parameters import copy_module
from torchtpa.utils.storage import write_atomically

Inference = Callable[[Sequence[Tensor]], Sequence[Any]]
SUFFIXES = {"onnx": ".onnx", "torch": ".pt2", "c": ".h"}
OTHER_FORMATS = (
    *(".pt", ".pth", ".ckpt", ".safetensors", ".npz", ".npy", ".pkl", ".pickle", ".h5", ".hdf5"),
    *(".keras", ".tflite", ".pb", ".mlmodel", ".ts", ".jit", ".zip", ".json", ".toml", ".yaml"),
    *(".csv", ".txt", ".mat", ".py", ".c", ".cpp", ".js", ".wasm"),
)
# An exported file is checked on this many episodes at once, for this many steps.
EPISODES, STEPS = 16, 3


class FlatPolicy(nn.Module):
    """Tensors in and out: one for each leaf of the spaces, then any state and mask."""

    def __init__(self, policy: BasePolicy) -> None:
        super().__init__()
        self.policy = policy
        self.observed = [name for name, _ in leaves(policy.observation_space, "observation")]
        self.actions = [name for name, _ in leaves(policy.action_space, "action")]
        self.masks = ["mask"] * policy.masked
        parts = len(policy.initial_state(1))
        self.state = ["state"] if parts == 1 else [f"state.{i}" for i in range(parts)]
        self.inputs = self.observed + self.state + self.masks
        self.outputs = self.actions + [f"next_{name}" for name in self.state]

    def forward(self, *inputs: Tensor) -> Any:
        policy, state = self.policy, list(inputs[len(self.observed) :])
        mask = state.pop() if self.masks else None
        observations = put_together(policy.observation_space, iter(inputs))
        result = policy(observations, state or None, mask)
        actions, state = result if state else (result, [])
        outputs = (*take_apart(policy.action_space, actions), *state)
        return outputs if len(outputs) > 1 else outputs[0]


def kind_of(path: Path | None) -> str:
    return next((k for k, end in SUFFIXES.items() if path and path.suffix.lower() == end), "onnx")


def export_policy(
    policy: BasePolicy, path: Path, kind: str, opset: int | None = None, name: str | None = None
) -> tuple[list[str], list[str]]:
    """Write `path`, and return the names of its inputs and outputs."""
    if path.suffix.lower() in {*OTHER_FORMATS, *SUFFIXES.values()} - {SUFFIXES[kind]}:
        raise InputError(
            f"{path} has the name of another format, and could overwrite such a file. End it in "
            ".onnx for ONNX, in .pt2 for torch.export or in .h for C."
        )
    if opset is not None and kind != "onnx":
        raise InputError("An opset applies only to ONNX. Leave it out, or export to a .onnx file.")
    if name is not None and kind != "c":
        raise InputError("A name applies only to a C header. Leave it out, or export to a .h file.")
    # The check resets the policy, and the caller may be in the middle of an episode.
    policy = copy_module(policy).cpu()
    flat = FlatPolicy(policy).eval()
    content = _checked_header(flat, name) if kind == "c" else _checked_program(flat, kind, opset)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, content)
    return flat.inputs, flat.outputs


def _checked_header(flat: FlatPolicy, name: str | None) -> bytes:
    """Return a C header, if the policy acts the same in single precision, which is all that has."""
    header, narrow = c_header(flat.policy, name), copy_module(flat).float()

    def run(batch: Sequence[Tensor]) -> Sequence[Any]:
        return _as_arrays(narrow(*(part.float() for part in batch)))

    if wrong := _disagreements(flat.policy, run, len(flat.actions)):
        raise InputError(
            f"In C's single precision this policy chose other actions in {wrong} of "
            f"{EPISODES * STEPS} cases, so nothing was written. Some observations are too far from "
            "0 for a float to show their changes. Centre them in the task, or export to ONNX."
        )
    return header.encode()


def _checked_program(flat: FlatPolicy, kind: str, opset: int | None) -> bytes:
    policy = flat.policy
    example = (
        *_stacked(policy, typical_observations(policy, 2, seed=0)),
        *policy.initial_state(2),
        *_masks(policy, 2),
    )
    shapes = (tuple({0: torch.export.Dim.DYNAMIC} for _ in example),)
    try:
        with (
            quiet_logging(),
            warnings.catch_warnings(action="ignore"),
            contextlib.redirect_stderr(io.StringIO()),
        ):
            program = torch.export.export(flat, example, dynamic_shapes=shapes, strict=False)
            # Stack traces would reveal the paths of this machine's files.
            for node in program.graph.nodes:
                node.meta.pop("stack_trace", None)
            content, run = _as_onnx(program, flat, opset) if kind == "onnx" else _as_torch(program)
            wrong = _disagreements(policy, run, len(flat.actions))
    except InputError:
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"This network cannot be exported ({type(error).__name__}: {cause}). Its forward must "
            "work on a batch (batch, inputs), without Python branches on tensor values."
        ) from error
    if wrong:
        raise InputError(
            f"The exported network chose other actions in {wrong} of {EPISODES * STEPS} cases, so "
            "nothing was written. Its forward must treat each row of a batch on its own."
        )
    return content


def _as_onnx(program: Any, flat: FlatPolicy, opset: int | None) -> tuple[bytes, Inference]:
    import_extra("onnxscript", "onnx")
    runtime = import_extra("onnxruntime", "onnx")
    newest = import_extra("onnx.defs", "onnx").onnx_opset_version()
    if opset is not None and not (isinstance(opset, int) and 7 <= opset <= newest):
        raise InputError(f"opset must be a whole number from 7 to {newest}, not {opset!r}.")
    model = torch.onnx.export(
        program,
        (),
        input_names=flat.inputs,
        output_names=flat.outputs,
        opset_version=opset,
        dynamo=True,
        verbose=False,
    )
    assert model is not None
    proto = model.model_proto
    written = next(entry.version for entry in proto.opset_import if not entry.domain)
    if opset not in (None, written):  # The exporter falls back to another opset without saying so.
        raise InputError(f"This network cannot be written in opset {opset}. Use {written}.")
    for node in proto.graph.node:
        node.ClearField("metadata_props")
    firsts = (part[0].tolist() for part in flat.policy.initial_state(1))
    state = dict(zip(flat.state, firsts, strict=True))
    about = {"inputs": flat.inputs, "outputs": flat.outputs, "initial_state": state}
    for key, value in about.items():
        proto.metadata_props.add(key=key, value=json.dumps(value))
    content = proto.SerializeToString()
    try:
        session = runtime.InferenceSession(content, providers=["CPUExecutionProvider"])
    except Exception as error:
        if opset is None:
            raise
        raise InputError(
            f"onnxruntime {runtime.__version__} cannot open opset {opset}, so the file cannot be "
            "checked. Leave the opset out, or use a lower one."
        ) from error
    return content, lambda batch: session.run(
        None, {n: t.numpy() for n, t in zip(flat.inputs, batch, strict=True)}
    )


def _as_torch(program: Any) -> tuple[bytes, Inference]:
    buffer = io.BytesIO()
    torch.export.save(program, buffer)
    module = torch.export.load(io.BytesIO(buffer.getvalue())).module()
    return buffer.getvalue(), lambda batch: _as_arrays(module(*batch))


def _as_arrays(outputs: Any) -> list[np.ndarray]:
    return [t.detach().numpy() for t in (outputs if isinstance(outputs, tuple) else [outputs])]


def _disagreements(policy: BasePolicy, run: Inference, action_leaves: int) -> int:
    """Count how often an exported policy differs from `act`, which shares none of its batching."""
    steps = [typical_observations(policy, EPISODES, seed) for seed in range(1, STEPS + 1)]
    state, exported, masks = policy.initial_state(EPISODES), [], _masks(policy, EPISODES)
    for observations in steps:
        outputs = run([*_stacked(policy, observations), *state, *masks])
        exported.append(outputs[:action_leaves])
        state = [torch.from_numpy(part) for part in outputs[action_leaves:]]
    wrong = 0
    for episode in range(EPISODES):
        policy.reset()
        for observations, actions in zip(steps, exported, strict=True):
            action = policy.act(observations[episode], masks[0][episode] if masks else None)
            expected = take_apart(policy.action_space, action)
            pairs = zip(actions, expected, strict=True)
            wrong += not all(np.allclose(got[episode], want, 1e-3, 1e-3) for got, want in pairs)
    return wrong if wrong > 1 else 0  # Rounding can decide a near tie between discrete actions.


def _masks(policy: BasePolicy, count: int) -> list[Tensor]:
    flags = np.random.default_rng(0).random((count, sum(policy.decoder.widths))) < 0.6
    return [torch.from_numpy(flags)] * policy.masked


def _stacked(policy: BasePolicy, observations: Sequence[Any]) -> list[Tensor]:
    columns = zip(*(take_apart(policy.observation_space, o) for o in observations), strict=True)
    return [torch.from_numpy(np.stack(column)) for column in columns]


def typical_observations(policy: BasePolicy, count: int, seed: int) -> list[Any]:
    """Draw observations like those of training. A wide Box's own samples would all be clipped."""
    space, generator = copy.deepcopy(policy.observation_space), np.random.default_rng(seed)
    moments, columns, at = policy.normalizer.moments, [], 0
    shift, scale = moments.shift_and_scale()
    space.seed(seed)
    for _, leaf in leaves(space, "observation"):
        own, at = slice(at, at + spaces.flatdim(leaf)), at + spaces.flatdim(leaf)
        if isinstance(leaf, spaces.Box) and (moments.count or leaf.low.dtype.kind == "f"):
            draws = shift[own] + generator.standard_normal((count, len(shift[own]))) / scale[own]
            draws = draws.reshape(count, *leaf.shape)
            is_whole = leaf.low.dtype.kind != "f"
            draws = draws.round().clip(leaf.low, leaf.high) if is_whole else draws
            columns.append(list(draws.astype(leaf.dtype)))
        else:
            columns.append([leaf.sample() for _ in range(count)])
    return [put_together(space, iter(row)) for row in zip(*columns, strict=True)]

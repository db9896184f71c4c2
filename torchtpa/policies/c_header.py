"""A built-in feed-forward policy as a C99 header, with no dependencies and no allocation."""

import hashlib
import math
import re
import textwrap
from pathlib import PurePath
from typing import Any

import numpy as np
from gymnasium import spaces
from torch import nn

from torchtpa.policies.actions import BinaryHead, BoxHead
from torchtpa.policies.base import BasePolicy
from torchtpa.policies.c_functions import FUNCTIONS
from torchtpa.policies.networks import MLP, Convolutional
from torchtpa.policies.spaces import Leaf, leaves
from torchtpa.utils.errors import InputError
from torchtpa.utils.user_code import names_file

LARGEST_FLOAT = float(np.finfo(np.float32).max)
STATE_NOTE = """
 * state is its memory. Keep it from step to step, and fill it with zeros to begin an episode."""
TEMPLATE = """\
/* A policy for @task, exported by torchtpa.
 *
 * policy_act takes one raw observation and gives the action. A discrete value is its index.
 * If the observation holds NaN or infinity, every number of the action is NaN.{note}
@layout
 *
 * It keeps {stack:,} bytes of numbers on the stack. Include this header in one source file, or
 * define POLICY_LINKAGE as static first.
 */
#ifndef TORCHTPA_POLICY_{digest}_H
#define TORCHTPA_POLICY_{digest}_H

#ifndef POLICY_LINKAGE
#define POLICY_LINKAGE
#endif

/* Most microcontrollers keep constants in flash by themselves. AVR must be told to. */
#ifndef POLICY_FLASH
#ifdef __AVR__
#include <avr/pgmspace.h>
#define POLICY_FLASH PROGMEM
#define POLICY_READ(number) pgm_read_float(&(number))
#else
#define POLICY_FLASH
#define POLICY_READ(number) (number)
#endif
#endif

#define POLICY_OBSERVATION_SIZE {observation_size}
#define POLICY_ACTION_SIZE {action_size}{state_size}

{constants}
{functions}

POLICY_LINKAGE {signature} {{
    float a[{a}], b[{b}];
{body}
}}
{more}
#endif
"""
UNMASKED = """
/* With every action legal. In training, mask had a flag for each choice. */
POLICY_LINKAGE void policy_act({parameters}, float *action) {{
    policy_act_masked({arguments}, 0, action);
}}
"""


def c_header(policy: BasePolicy, name: str | None = None) -> str:
    """Return the header's text. Everything that it defines begins with `name`."""
    name = "policy" if name is None else name
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise InputError(f"name must be a C identifier, such as left_leg, not {name!r}.")
    if type(policy.network) not in (MLP, Convolutional):
        raise InputError(
            "C is written for the linear, mlp and conv agents, and not for a recurrent policy or "
            "your own module. Export to .onnx, or train one of those."
        )
    if policy.agent["activation"] not in ("tanh", "relu"):
        raise InputError("C is written for tanh and relu activations alone. Export to .onnx.")
    code = _Code(policy)
    code.read_observation()
    code.run_network()
    code.write_action()
    traces = policy.traces
    parameters = "const float *observation" + (", float *state" if traces else "")
    arguments = "observation, state" if traces else "observation"
    signature = f"void policy_act({parameters}, float *action)"
    if policy.masked:
        mask = "const unsigned char *mask"
        signature = f"void policy_act_masked({parameters}, {mask}, float *action)"
    needed = "".join(code.lines) + "policy_clip" * ("policy_tanh" in "".join(code.lines))
    task = str(policy.task.get("env") or policy.task.get("vector_env") or "a task")
    digest = hashlib.sha256("".join(code.constants + code.lines).encode()).hexdigest()
    text = TEMPLATE.format(
        digest=digest[:12].upper(),
        stack=4 * sum(code.room.values()),
        observation_size=code.sizes["observation"],
        action_size=code.sizes["action"],
        constants="\n".join(code.constants),
        functions="\n".join(source for name, source in FUNCTIONS.items() if name in needed),
        signature=signature,
        note=STATE_NOTE if traces else "",
        state_size=f"\n#define POLICY_STATE_SIZE {sum(traces.sizes)}" if traces else "",
        body="\n".join(f"    {line}" for line in code.lines),
        more=UNMASKED.format(parameters=parameters, arguments=arguments) * policy.masked,
        **code.room,
    )
    text = re.sub(r"\bpolicy_", f"{name}_", text)
    text = re.sub(r"(\b|(?<=TORCHTPA_))POLICY_(?!LINKAGE|FLASH|READ)", f"{name.upper()}_", text)
    layout = "\n".join(f" *   {_as_comment(line)}" for line in code.layout)
    task = _as_comment(PurePath(task).name if names_file(task) else task)
    return text.replace("@layout", layout).replace("@task", task)


class _Code:
    """The statements of `policy_act`. Each layer reads one of two arrays and writes the other."""

    def __init__(self, policy: BasePolicy) -> None:
        self.policy, self.inputs = policy, len(policy.normalizer.shift)
        self.constants: list[str] = []
        self.lines: list[str] = []
        self.layout: list[str] = []
        self.sizes = {"observation": 0, "action": 0}
        self.latest, self.room = "a", {"a": self.inputs, "b": 1}

    def read_observation(self) -> None:
        normalizer, space = self.policy.normalizer, self.policy.observation_space
        self.lines.append("if (policy_unsound(observation, action)) return;")
        for name, leaf in leaves(space, "observation"):
            self._place("observation", name, leaf)
        self._flatten("observation", space)
        if (traces := self.policy.traces) is not None:
            self.lines.append(f"policy_recall(a, {traces.observed}, {traces.acted}, state);")
        if not normalizer.moments.is_raw:
            shift, scale = (self._constant(n, getattr(normalizer, n)) for n in ("shift", "scale"))
            clip = _literal(normalizer.moments.clip)
            self._each(
                self.inputs,
                f"a[i] = policy_clip((a[i] - POLICY_READ({shift}[i])) * POLICY_READ({scale}[i]), "
                f"-{clip}, {clip});",
            )

    def run_network(self) -> None:
        network: Any = self.policy.network
        layers = [part for part in network.modules() if isinstance(part, nn.Linear | nn.Conv2d)]
        depth, height, width, channels_last = 0, 0, 0, False
        if isinstance(network, Convolutional):
            channels_last, (frames, *image) = network.channels_last, network.frames
            if frames > 1 and channels_last:
                raise InputError("C takes a stack of frames with channels first. Export to .onnx.")
            depth, height, width = (image[2], *image[:2]) if channels_last else image
            depth *= frames
        for number, layer in enumerate(layers, 1):
            x, y, outputs = self.latest, "ab".replace(self.latest, ""), len(layer.weight)
            bias = layer.weight.new_zeros(outputs) if layer.bias is None else layer.bias
            weights = self._constant(f"weights{number}", layer.weight)
            rest = f"{weights}, {self._constant(f'bias{number}', bias)}, {y}, {outputs}"
            if isinstance(layer, nn.Linear):
                self.lines.append(f"policy_linear({x}, {layer.in_features}, {rest});")
            else:
                shape = f"{depth}, {height}, {width}, {channels_last:d}"
                self.lines.append(f"policy_convolve({x}, {shape}, {rest});")
                depth, height, width = outputs, (height + 1) // 2, (width + 1) // 2
                outputs, channels_last = depth * height * width, False
            self.latest, self.room[y] = y, max(self.room[y], outputs)
            if number < len(layers):
                self.lines.append(f"policy_{network.activation.__name__}({y}, {outputs});")
        if (limit := getattr(network, "squash", None)) is not None:
            self._each(
                outputs, f"{y}[i] = policy_clip({y}[i], -{_literal(limit)}, {_literal(limit)});"
            )
            self.lines.append(f"policy_tanh({y}, {outputs});")

    def write_action(self) -> None:
        at, y, mask = 0, self.latest, "mask" if self.policy.masked else "0"
        named = leaves(self.policy.action_space, "action")
        for (name, leaf), head in zip(named, self.policy.decoder.heads, strict=True):
            first = self._place("action", name, leaf)
            if isinstance(head, BoxHead):
                self._scale(head, f"{y}[{at} + i]", first)
            elif isinstance(head, BinaryHead):
                self._each(head.width, f"action[{first} + i] = {y}[{at} + i] > 0.0f;")
            own = at
            for k, (start, count) in enumerate(_groups(leaf), first):
                choice = f"policy_largest({y}, {mask}, {own}, {count})"
                self.lines.append(f"action[{k}] = {choice}{f' + {start}' if start else ''};")
                own += count
            at += head.width
        if (traces := self.policy.traces) is not None:
            self._flatten("action", self.policy.action_space)
            self.lines.append(f"policy_note(a, {traces.acted}, state + {1 + traces.sizes[1]});")

    def _flatten(self, array: str, space: spaces.Space) -> None:
        """Copy a member of a space into `a`, with each discrete value as a one-hot group."""
        at = first = 0
        for _, leaf in leaves(space, array):
            if not (groups := _groups(leaf)):
                self._each(spaces.flatdim(leaf), f"a[{at} + i] = {array}[{first} + i];")
                at += spaces.flatdim(leaf)
            for k, (start, count) in enumerate(groups, first):
                self._each(count, f"a[{at} + i] = (long){array}[{k}] == i + {start};")
                at += count
            first += math.prod(leaf.shape or ())

    def _scale(self, head: BoxHead, output: str, first: int) -> None:
        offset, scale, low, high = (
            f"POLICY_READ({self._constant(f'{name}{first}', getattr(head, name))}[i])"
            for name in ("offset", "scale", "low", "high")
        )
        value = f"policy_clip({offset} + {scale} * {output}, {low}, {high})"
        value = f"policy_round({value})" if head.whole else value
        self._each(head.width, f"action[{first} + i] = {value};")

    def _place(self, array: str, name: str, leaf: Leaf) -> int:
        """Return where a leaf of a space begins in its C array."""
        first, count = self.sizes[array], math.prod(leaf.shape or ())
        self.sizes[array] += count
        span = f"{first} to {first + count - 1}" if count > 1 else first
        line = f"{name}: {type(leaf).__name__}, in {array}[{span}]"
        if array == "action" and isinstance(leaf, spaces.Box):
            line += f", from {_bound(leaf.low)} to {_bound(leaf.high)}"
        self.layout += textwrap.wrap(line, 94, subsequent_indent="  ")
        return first

    def _each(self, count: int, statement: str) -> None:
        self.lines.append(f"for (long i = 0; i < {count}; i++) {statement}")

    def _constant(self, name: str, values: Any) -> str:
        numbers = values.detach().flatten().tolist()
        if not all(map(math.isfinite, numbers)):
            raise InputError(f"This policy has NaN or infinity in its {name}. Train it again.")
        rows = textwrap.indent(textwrap.fill(", ".join(map(_literal, numbers)), 96), "    ")
        self.constants.append(
            f"static const float policy_{name}[{len(numbers)}] POLICY_FLASH = {{\n{rows}\n}};"
        )
        return f"policy_{name}"


def _groups(leaf: Leaf) -> list[tuple[int, int]]:
    """Return the first value and the number of values, for each discrete choice in it."""
    if not isinstance(leaf, spaces.Discrete | spaces.MultiDiscrete):
        return []
    counts = leaf.n if isinstance(leaf, spaces.Discrete) else leaf.nvec
    return list(zip(np.ravel(leaf.start).tolist(), np.ravel(counts).tolist(), strict=True))


def _bound(values: np.ndarray) -> str:
    numbers = [f"{value:g}" for value in values.ravel().tolist()]
    return numbers[0] if len(set(numbers)) == 1 else f"({', '.join(numbers)})"


def _literal(value: float) -> str:
    return str(np.float32(min(max(value, -LARGEST_FLOAT), LARGEST_FLOAT))) + "f"


def _as_comment(text: str) -> str:
    """Replace the characters that could end a C comment: stars, backslashes and trigraphs."""
    return re.sub(r"[^A-Za-z0-9 _.,:/+=()<>\[\]-]", "_", text)[:200]

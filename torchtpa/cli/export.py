"""Export a trained policy, with its normalisation and action scaling, to run without torchtpa."""

import argparse
from pathlib import Path
from typing import Any

from torchtpa.cli.flags import add_run_flags, checked
from torchtpa.utils.text import printable
from torchtpa.utils.values import whole


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_run_flags(parser)
    parser.add_argument(
        "--format",
        dest="kind",
        choices=("onnx", "torch", "c"),
        help="ONNX, a torch.export program or a C99 header (default: by --out, or else ONNX)",
    )
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="default: policy.onnx, .pt2 or .h in RUN"
    )
    parser.add_argument(
        "--opset",
        type=checked(whole(1)),
        metavar="N",
        help="the version of ONNX's operator set (default: the exporter's own)",
    )
    parser.add_argument(
        "--name", metavar="NAME", help="in C, define NAME_act in place of policy_act"
    )


def run(
    path: str,
    kind: str | None,
    out: Path | None,
    opset: int | None,
    name: str | None,
    **settings: Any,
) -> None:
    from torchtpa.policies.export import SUFFIXES, export_policy, kind_of
    from torchtpa.runs.saved_run import SavedRun

    saved = SavedRun(path, settings, with_task=False)
    kind = kind or kind_of(out)
    out = out or Path(saved.origin).with_suffix(SUFFIXES[kind])
    inputs, outputs = export_policy(saved.policy, out, kind, opset, name)
    print(printable(f"Wrote {out}, and checked its actions against the policy's."))
    print(printable(f"inputs:  {', '.join(inputs)}"))
    print(printable(f"outputs: {', '.join(outputs)}"))

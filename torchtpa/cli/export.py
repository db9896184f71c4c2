"""Export a trained policy, with its normalisation and action scaling, to run without torchtpa."""

import argparse
from pathlib import Path
from typing import Any

from torchtpa.cli.flags import add_run_flags, checked
from torchtpa.text import printable
from torchtpa.values import whole


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_run_flags(parser)
    parser.add_argument(
        "--format",
        dest="kind",
        choices=("onnx", "torch"),
        help="ONNX (the default), or a torch.export program (the default for a .pt2 file)",
    )
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="default: policy.onnx or policy.pt2 in RUN"
    )
    parser.add_argument(
        "--opset", type=checked(whole(1)), metavar="N", help="of ONNX (default: the exporter's own)"
    )


def run(path: str, kind: str | None, out: Path | None, opset: int | None, **settings: Any) -> None:
    from torchtpa.policies.export import export_policy, kind_of
    from torchtpa.runs.saved_run import SavedRun

    saved = SavedRun(path, settings, with_task=False)
    kind = kind or kind_of(out)
    out = out or Path(saved.origin).with_suffix(".onnx" if kind == "onnx" else ".pt2")
    inputs, outputs = export_policy(saved.policy, out, kind, opset)
    print(printable(f"Wrote {out}, and checked its actions against the policy's."))
    print(printable(f"inputs:  {', '.join(inputs)}"))
    print(printable(f"outputs: {', '.join(outputs)}"))

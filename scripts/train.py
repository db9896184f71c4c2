"""`python scripts/train.py --env CartPole-v1` is `torchtpa train --env CartPole-v1`."""

import sys
from pathlib import Path

sys.path[0] = str(Path(__file__).resolve().parents[1])  # this checkout, installed or not

from torchtpa.cli import main  # noqa: E402

raise SystemExit(main(["train", *sys.argv[1:]]))

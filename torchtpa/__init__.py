"""Gradient-free training for PyTorch: CMA-ES and a layerwise search, both with TPA."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

# Names load on first use: the optimizer needs no Gymnasium, and `--help` no torch.
_HOMES = {
    "CMAES": "cmaes.strategy",
    "Choice": "utils.variables",
    "Evaluation": "runs.evaluation",
    "Failure": "optimize.evaluation.failures",
    "InputError": "utils.errors",
    "Integer": "utils.variables",
    "Optimizer": "optimize.optimizer",
    "Policy": "policies.policy",
    "Progress": "training.callbacks.base",
    "Real": "utils.variables",
    "Result": "optimize.result",
    "Results": "optimize.many",
    "RolloutError": "utils.errors",
    "StopReason": "cmaes.reasons",
    "TPA": "cmaes.rules",
    "Tolerances": "cmaes.stopping",
    "TorchTPAWarning": "utils.errors",
    "TrainResult": "runs.result",
    "TrainResults": "runs.result",
    "evaluate": "runs.evaluation",
    "from_sb3": "policies.sb3",
    "load_policy": "policies.policy",
    "minimize": "optimize.function",
    "minimize_many": "optimize.many",
    "optimize_module": "optimize.module",
    "play": "runs.evaluation",
    "scipy_method": "optimize.scipy_bridge",
    "train": "training.api",
    "train_many": "training.many",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from torchtpa.cmaes.reasons import StopReason as StopReason
    from torchtpa.cmaes.rules import TPA as TPA
    from torchtpa.cmaes.stopping import Tolerances as Tolerances
    from torchtpa.cmaes.strategy import CMAES as CMAES
    from torchtpa.optimize.evaluation.failures import Failure as Failure
    from torchtpa.optimize.function import minimize as minimize
    from torchtpa.optimize.many import Results as Results
    from torchtpa.optimize.many import minimize_many as minimize_many
    from torchtpa.optimize.module import optimize_module as optimize_module
    from torchtpa.optimize.optimizer import Optimizer as Optimizer
    from torchtpa.optimize.result import Result as Result
    from torchtpa.optimize.scipy_bridge import scipy_method as scipy_method
    from torchtpa.policies.policy import Policy as Policy
    from torchtpa.policies.policy import load_policy as load_policy
    from torchtpa.policies.sb3 import from_sb3 as from_sb3
    from torchtpa.runs.evaluation import Evaluation as Evaluation
    from torchtpa.runs.evaluation import evaluate as evaluate
    from torchtpa.runs.evaluation import play as play
    from torchtpa.runs.result import TrainResult as TrainResult
    from torchtpa.runs.result import TrainResults as TrainResults
    from torchtpa.training.api import train as train
    from torchtpa.training.callbacks.base import Progress as Progress
    from torchtpa.training.many import train_many as train_many
    from torchtpa.utils.errors import InputError as InputError
    from torchtpa.utils.errors import RolloutError as RolloutError
    from torchtpa.utils.errors import TorchTPAWarning as TorchTPAWarning
    from torchtpa.utils.variables import Choice as Choice
    from torchtpa.utils.variables import Integer as Integer
    from torchtpa.utils.variables import Real as Real


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchtpa' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"torchtpa.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

"""Step-size rules. A new one is a file in this folder and a line in `RULES`."""

from torchtpa.cmaes.rules.base import Rule
from torchtpa.cmaes.rules.csa import CSA
from torchtpa.cmaes.rules.fixed import Fixed
from torchtpa.cmaes.rules.level import LevelTPA
from torchtpa.cmaes.rules.rank import RankTPA
from torchtpa.cmaes.rules.robust import RobustTPA
from torchtpa.cmaes.rules.tpa import TPA, Salomon
from torchtpa.utils.errors import InputError, suggest

RULES: dict[str, Rule] = {
    "tpa": TPA(),
    "tpa-lagged": TPA(lagged=True),
    "tpa-rank": RankTPA(),
    "tpa-robust": RobustTPA(),
    "tpa-level": LevelTPA(),
    "salomon": Salomon(),
    "csa": CSA(),
    "fixed": Fixed(),
}


def find_rule(step_size: str | Rule) -> Rule:
    if isinstance(step_size, Rule):
        return step_size
    if isinstance(step_size, str) and step_size in RULES:
        return RULES[step_size]
    raise InputError(
        f"step_size must be a torchtpa.TPA or one of {', '.join(RULES)}, not {step_size!r}."
        + suggest(str(step_size), RULES)
    )

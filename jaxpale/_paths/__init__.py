"""The path rules. Each says how a path steps through the bins."""

from typing import Any

from jaxpale._checks import as_list, check_choice
from jaxpale._paths.connected import Connected
from jaxpale._paths.guided import Guided
from jaxpale._paths.rules import Custom, PathRule, Quantile

RULES: list[PathRule] = [Quantile(), Connected(), Guided()]


def read_paths(paths: Any) -> tuple[PathRule, ...]:
    chosen = [] if paths is None else [paths] if callable(paths) else as_list(paths)
    scorers = [rule for rule in chosen if callable(rule)]
    if len(scorers) > 1:
        raise ValueError(f"paths has {len(scorers)} functions. Pass at most one in each call.")
    for name in chosen:
        if not callable(name):
            check_choice("paths", name, [rule.name for rule in RULES])
    return (*(rule for rule in RULES if rule.name in chosen), *map(Custom, scorers))

"""An explanation's figures for one output or for all together, as its views need them."""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from jaxpale._ale import norm
from jaxpale._checks import listing
from jaxpale._results import by_output, units
from jaxpale._results.tables import Table, number_format
from jaxpale._run.partners import LEAST_SHARE

FEATURES_SHOWN, PARTNERS_SHOWN = 15, 3
SLIGHT = 0.02  # of the largest total: too little to name or to draw
# An interaction is worth a remark if it is this large beside its total, and beside the largest.
OF_OWN_TOTAL, OF_LARGEST_TOTAL = 0.25, 0.05


class Shares(NamedTuple):
    """Shares of the prediction's variance, with an entry for each output if there are several.

    Attributes:
        main: R² from the main effects.
        pairs: What the confirmed pairs add to it.
        rest: What is left: other pairs, higher orders, and detail finer than the bins.
    """

    main: Any
    pairs: Any
    rest: Any


class Findings:
    def __init__(self, found: Any, output: int | None) -> None:
        """`found` is an `Explanation`. An `output` of None stands for all together."""
        self.found, self.outputs = found, found.pairs.outputs
        self.output = 0 if len(self.outputs) == 1 else output
        self.features: tuple[Hashable, ...] = found.effects.features
        self.total, self.main = map(self.chosen, (found.importance.total, found.importance.main))
        self.order: list[int] = np.argsort(-self.total, stable=True).tolist()
        self.style = number_format(self.total, digits=3)

    def chosen(self, importances: Any) -> np.ndarray:
        values = by_output(importances, self.outputs).astype(float)
        return np.asarray(norm(values)) if self.output is None else values[..., self.output]

    @property
    def output_name(self) -> Hashable | None:
        return None if self.output is None else self.outputs[self.output]

    @property
    def stderr(self) -> np.ndarray | None:
        """Of the total."""
        result = self.found.importance.overall if self.output is None else self.found.importance
        if result.stderr is None:
            return None
        return by_output(result.stderr.total, result.outputs)[:, self.output or 0]

    @functools.cached_property
    def pairs(self) -> dict[tuple[int, int], float]:
        """The strongest first. One that was confirmed for another output may be 0 for this one."""
        first, second = self.found.pairs._pair_indices()
        values = self.chosen(np.asarray(self.found.pairs.pairs)[first, second])
        is_one_of_several = len(self.outputs) > 1 and self.output is not None
        least = LEAST_SHARE * self.chosen(self.found._spread) if is_one_of_several else 0
        order = [own for own in np.argsort(-values, stable=True) if values[own] > least]
        return {(int(first[own]), int(second[own])): float(values[own]) for own in order}

    def partners(self, feature: int) -> dict[Hashable, float]:
        return {
            self.features[second if first == feature else first]: value
            for (first, second), value in self.pairs.items()
            if feature in (first, second)
        }

    def is_unexplained(self, feature: int) -> bool:
        """Whether it interacts, and its pairs hold under half of that variance."""
        interaction = self.chosen(self.found._unpinned)[feature]
        least = max(OF_OWN_TOTAL * self.total[feature], OF_LARGEST_TOTAL * self.total.max())
        in_pairs = np.hypot.reduce([0, *self.partners(feature).values()])
        return bool(interaction > max(least, 2**0.5 * in_pairs))

    @property
    def leading(self) -> list[int]:
        return [own for own in self.order if self.total[own] > SLIGHT * self.total.max()]

    @property
    def leading_pairs(self) -> list[tuple[int, int]]:
        return [pair for pair, value in self.pairs.items() if value > SLIGHT * self.total.max()]

    def chief_partners(self, feature: int) -> dict[Hashable, float]:
        least = max(0.1 * self.total[feature], SLIGHT * self.total.max())
        own = list(self.partners(feature).items())[:PARTNERS_SHOWN]
        return {name: value for name, value in own if value > least}

    @property
    def shares(self) -> Shares:
        """Over all outputs, each counts by its variance."""
        if self.output is not None:
            return Shares(*(float(np.ravel(own)[self.output]) for own in self.found.shares))
        spread = np.asarray(self.found._spread, float)
        weights = (spread / spread.max()) ** 2 if spread.any() else None
        return Shares(*(float(np.average(own, weights=weights)) for own in self.found.shares))

    @property
    def units(self) -> str:
        link, name = self.found.pairs._link, self.output_name
        is_chance = self.found._scale == "probability"
        if self.output is None:
            scale = "probability" if is_chance else units(link)
            return f"{scale}, over all {len(self.outputs):,} outputs"
        is_named = len(self.outputs) > 1 or units(link, self.outputs) != units(link)
        if is_chance:
            return f"the probability of class {name!r}" if is_named else "probability"
        if len(self.outputs) > 1:
            return f"{units(link)} for output {name!r}"
        return units(link, self.outputs)

    def caveats(self) -> list[str]:
        found, notes = self.found, []
        if found._scale is not None:
            scale = "The probability scale"
            if found._scale != "probability":
                scale = "If the predictions are probabilities, that scale"
            remedy = 'Passing link="logit"' if found.pairs._link is None else "Leaving link out"
            notes.append(f"{scale} itself makes interactions. {remedy} removes those.")
            if steep := [self.features[own] for own in self.order if self._span(own) > 1.05]:
                notes.append(
                    f"For {listing(steep, 3)}, the curve spans more than a probability can, as it "
                    "adds up steps from unlike rows. Trust its direction more than its size."
                )
        if len(self.features) < (count := len(found.effects._variables.names)):
            notes.append(
                f"Only {len(self.features):,} of {count:,} features were explained. What the "
                "others do is in the rest."
            )
        return notes

    def _span(self, feature: int) -> float:
        span = np.ptp(by_output(self.found.effects._curves[feature].values, self.outputs), axis=0)
        return float(span.max() if self.output is None else span[self.output])

    def table(self) -> Table:
        rows, stderr, style = [], self.stderr, number_format(self.total)
        for index in self.order[:FEATURES_SHOWN]:
            error = "" if stderr is None else f" ± {stderr[index]:{style}}"
            partners = (f"{name} {own:{style}}" for name, own in self.chief_partners(index).items())
            remark = ", ".join(partners) + " (mostly unexplained)" * self.is_unexplained(index)
            numbers = f"{self.total[index]:{style}}{error}", f"{self.main[index]:{style}}"
            rows.append([str(self.features[index]), *numbers, remark.strip()])
        notes = []
        if len(self.features) > FEATURES_SHOWN:
            notes.append(f"The top {FEATURES_SHOWN} of {len(self.features):,}; importance has all.")
        if (groups := self.found.groups) is not None:
            top = groups.top(5)
            both = zip(top.groups, self.chosen(top.total), strict=True)
            listed = ", ".join(f"{name} {total:{style}}" for name, total in both)
            notes.append(f"Totals of groups: {listed}{', ...' * (len(groups.groups) > 5)}")
        shares = "main effects {:z.0%}, pairs {:z.0%}, rest {:z.0%}".format(*self.shares)
        notes.append(f"Shares of the variance: {shares}.")
        title = f"ALE importance, in units of {self.units}"
        title += ", ± standard error" * (stderr is not None)
        header = ["feature", "total", "main", "interacts with"]
        return Table(title, header, rows, 1, [*notes, *self.caveats()], remarks=1)

"""An explanation's figures for one output or for all together, as its views need them."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from jaxpale._ale import norm
from jaxpale._checks import listing
from jaxpale._results import normal_quantile
from jaxpale._results.groups import GroupImportance
from jaxpale._results.loss import HARMS, WORSE, LossLine
from jaxpale._results.outputs import by_output, units
from jaxpale._results.tables import Table, name_of, number_format
from jaxpale._run.partners import LEAST_SHARE

FEATURES_SHOWN, PARTNERS_SHOWN, MEMBERS_SHOWN = 15, 3, 6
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


class Entry(NamedTuple):
    """A line of a ranking: a feature, a group, or a redundant set with its features beneath it."""

    name: Hashable
    total: float
    stderr: float | None
    main: float | None = None  # of a feature
    partners: Mapping[Hashable, float] = MappingProxyType({})
    is_unexplained: bool = False
    members: Sequence["Entry"] = ()

    @property
    def margin(self) -> float | None:
        """Of its 95% interval."""
        return None if self.stderr is None else normal_quantile(0.95, self.stderr) * self.stderr


def entries_of_groups(groups: GroupImportance, output: int | None) -> list[Entry]:
    """The largest first. An `output` of None stands for all together."""
    own = groups.overall if output is None else groups
    total = by_output(own.total, own.outputs)[:, output or 0].tolist()
    stderr = by_output(own.stderr, own.outputs)[:, output or 0].tolist()
    return sorted(map(Entry, own.groups, total, stderr), key=lambda entry: -entry.total)


class Findings:
    def __init__(self, found: Any, output: int | None) -> None:
        """`found` is an `Explanation`. An `output` of None stands for all together."""
        self.found, self.outputs = found, found.pairs.outputs
        self.output = 0 if len(self.outputs) == 1 else output
        self.features: tuple[Hashable, ...] = found.effects.features
        self.total, self.main = map(self.chosen, (found.importance.total, found.importance.main))
        self.sets = entries_of_groups(found.redundant, self.output) if found.redundant else []
        self._in_sets = {name for names in found.redundant or () for name in names}
        by_total = np.argsort(-self.total, stable=True).tolist()
        self.order: list[int] = [own for own in by_total if self.stands_alone(self.features[own])]
        self.largest = max([0, *self.total[self.order[:1]], *(own.total for own in self.sets)])
        self.spread = float(self.chosen(found._spread))
        self.style = number_format(self.total, digits=3)

    @property
    def is_pinned(self) -> bool:
        """Whether the totals of features are, and so are larger than those of groups would be."""
        return self.found.importance._pinned("guided")

    def stands_alone(self, feature: Hashable) -> bool:
        """No finding is drawn from one feature of a redundant set."""
        return feature not in self._in_sets

    @functools.cached_property
    def entries(self) -> list[Entry]:
        """The ranking."""
        stderr, unpinned = self.stderr, self.chosen(self.found._unpinned)

        def of_feature(index: int) -> Entry:
            error = None if stderr is None else float(stderr[index])
            total, main = float(self.total[index]), float(self.main[index])
            entry = Entry(self.features[index], total, error, main)
            if not self.stands_alone(entry.name):
                return entry
            # It is unexplained if it interacts, and its pairs hold under half of that variance.
            least = max(OF_OWN_TOTAL * entry.total, OF_LARGEST_TOTAL * self.largest)
            in_pairs = np.hypot.reduce([0, *self.partners(index).values()])
            is_unexplained = bool(unpinned[index] > max(least, 2**0.5 * in_pairs))
            partners = self.chief_partners(index)
            return entry._replace(partners=partners, is_unexplained=is_unexplained)

        sets = [
            own._replace(members=[of_feature(self.features.index(name)) for name in own.name])  # type: ignore[attr-defined]
            for own in self.sets
        ]
        return sorted([*map(of_feature, self.order), *sets], key=lambda entry: -entry.total)

    @property
    def leading_entries(self) -> list[Entry]:
        return [own for own in self.entries if own.total > SLIGHT * self.largest]

    @functools.cached_property
    def loss_line_of(self) -> dict[Hashable, LossLine]:
        """Each feature's, which for one of a set is the set's."""
        lines = self.found.loss._lines() if self.found.loss else []
        return {
            name: line
            for line in lines
            for name in ([line.name] if line.name in self.features else line.name)
        }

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

    @property
    def leading(self) -> list[int]:
        return [own for own in self.order if self.total[own] > SLIGHT * self.largest]

    @property
    def leading_pairs(self) -> list[tuple[int, int]]:
        large = [pair for pair, size in self.pairs.items() if size > SLIGHT * self.largest]
        return [pair for pair in large if set(pair) <= set(self.order)]

    def chief_partners(self, feature: int) -> dict[Hashable, float]:
        least = max(0.1 * self.total[feature], SLIGHT * self.largest)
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

    def caveats(self, for_coders: bool = False) -> list[str]:
        found, notes = self.found, []
        if found._scale is not None:
            scale = "The probability scale"
            if found._scale != "probability":
                scale = "If the predictions are probabilities, that scale"
            remedy = 'Passing link="logit"' if found.pairs._link is None else "Leaving link out"
            advice = f" {remedy} removes those." * (for_coders and not found._is_saturated)
            notes.append(f"{scale} itself makes interactions.{advice}")
            if steep := [self.features[own] for own in self.order if self._span(own) > 1.05]:
                notes.append(
                    f"For {listing(steep, 3)}, the curve spans more than a probability can, as it "
                    "adds up steps from unlike rows. Trust its direction more than its size."
                )
        if found._pooled:
            notes.append(
                f"The effect of {listing(found._pooled, 3)} swings faster than its curve can show. "
                "Its importance holds, but the shares and a row's terms do not count it."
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
        rows, style, notes = [], number_format(np.array(self.largest)), []
        losses = self.loss_line_of
        increases = np.array([own.increase for own in losses.values()])
        loss_style = "+z" + number_format(increases, digits=3)

        def line(entry: Entry, indent: str = "") -> list[str]:
            error = "" if entry.stderr is None else f" ± {entry.stderr:{style}}"
            main = "" if entry.main is None else format(entry.main, style)
            remark = ", ".join(f"{name} {own:{style}}" for name, own in entry.partners.items())
            remark += " (mostly unexplained)" * entry.is_unexplained
            remark += "(redundant set)" * bool(entry.members)
            loss = ["", ""] * bool(losses)
            if losses and not indent:
                own = losses[(entry.members or [entry])[0].name]
                loss = [f"{own.increase:{loss_style}}", own.verdict]
            total = f"{entry.total:{style}}{error}"
            return [indent + name_of(entry.name), total, main, *loss, remark.strip()]

        for entry in self.entries[:FEATURES_SHOWN]:
            rows += [line(entry), *(line(own, "  ") for own in entry.members[:MEMBERS_SHOWN])]
        if len(self.entries) > FEATURES_SHOWN:
            notes.append(f"The top {FEATURES_SHOWN} of {len(self.entries):,}; to_frame() has all.")
        if self.sets:
            notes.append(
                "A redundant set's features determine each other. Only its total means something."
            )
        if (groups := self.found.groups) is not None:
            entries = entries_of_groups(groups, self.output)
            listed = [f"{own.name} {own.total:{style}}" for own in entries]
            notes.append(f"Totals of groups: {', '.join(listed[:5])}{', ...' * (len(listed) > 5)}")
        if (self.sets or groups is not None) and self.is_pinned:
            notes.append("Totals of sets and groups are centred, and those of features are pinned.")
        notes += self._about_the_loss() if losses else []
        shares = "main effects {:z.0%}, pairs {:z.0%}, rest {:z.0%}".format(*self.shares)
        notes.append(f"Shares of the variance: {shares}.")
        title = f"ALE importance, in units of {self.units}"
        title += "" if self.stderr is None else ", ± standard error"
        if losses and self.found.loss._is_worse_than_a_constant:
            title = f"{WORSE}\n{title}"
        header = ["feature", "total", "main", *["loss", "verdict"] * bool(losses), "interacts with"]
        notes += self.caveats(for_coders=True)
        return Table(title, header, rows, 1, notes, remarks=1 + bool(losses))

    def _about_the_loss(self) -> list[str]:
        loss, lines = self.found.loss, self.found.loss._lines()
        best = (
            "" if loss.baseline is None else f" The best constant has {float(loss.baseline):.4g}."
        )
        notes = [
            f"loss is the rise in the {loss._name}, from {float(loss.loss):.4g}, if a feature is "
            f"drawn afresh.{best}"
        ]
        entries = {entry.name for entry in self.entries}
        if together := [name_of(own.name) for own in lines if own.name not in entries]:
            notes.append(f"These share one loss: {'; '.join(together)}.")
        if harmful := [name_of(own.name) for own in lines if own.verdict == HARMS]:
            notes.append(f"Does harm: {', '.join(harmful[:FEATURES_SHOWN])}.")
        return notes

    def columns(self) -> dict[str, Any]:
        """What the table has, for every feature."""
        rows = [(own, entry) for entry in self.entries for own in entry.members or [entry]]
        columns: dict[str, Any] = {"feature": [own.name for own, _ in rows]}
        for name in "total", "stderr", "main":
            columns[name] = np.array([getattr(own, name) for own, _ in rows], float)
        columns["partners"] = [", ".join(map(str, own.partners)) for own, _ in rows]
        if self.sets:
            sets = [entry if entry.members else None for _, entry in rows]
            columns["redundant_set"] = [name_of(own.name) if own else None for own in sets]
            columns["set_total"] = np.array([own.total if own else np.nan for own in sets])
        if self.found.loss is not None:
            lines = [self.loss_line_of[own.name] for own, _ in rows]
            columns["loss"] = [line.increase for line in lines]
            columns["loss_stderr"] = [line.stderr for line in lines]
            columns["verdict"] = [line.verdict for line in lines]
            columns["loss_of"] = [name_of(line.name) for line in lines]
        return columns

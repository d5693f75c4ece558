"""An explanation's figures for one output or for all together, as its views need them."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from jaxpale._ale import norm
from jaxpale._checks import listing
from jaxpale._data.encodings import Circle
from jaxpale._explain.directions import direction
from jaxpale._results import normal_quantile
from jaxpale._results.groups import GroupImportance
from jaxpale._results.loss import HARMS, WORSE, LossLine
from jaxpale._results.outputs import by_output, units
from jaxpale._results.tables import Table, name_of, number_format
from jaxpale._run.partners import LEAST_SHARE

FEATURES_SHOWN, PARTNERS_SHOWN, MEMBERS_SHOWN = 15, 3, 6
SLIGHT = 0.02  # of the largest total: too little to name or to draw
LEADING = 0.4  # of the largest total
SMALL_MAIN, UNEXPLAINED = 0.33, 0.5**0.5  # of a feature's own total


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
    direction: str = ""
    followers: Sequence[Hashable] = ()

    @property
    def label(self) -> str:
        shown = [*map(str, self.followers[:3]), *["..."] * (len(self.followers) > 3)]
        return name_of(self.name) + f" (with {', '.join(shown)})" * bool(shown)

    @property
    def margin(self) -> float | None:
        """Of its 95% interval."""
        return None if self.stderr is None else normal_quantile(0.95, self.stderr) * self.stderr


def entries_of_groups(groups: GroupImportance, output: int | None) -> list[Entry]:
    """The largest first. An `output` of None stands for all together."""
    chosen = groups.overall if output is None else groups
    total = by_output(chosen.total, chosen.outputs)[:, output or 0].tolist()
    stderr = by_output(chosen.stderr, chosen.outputs)[:, output or 0].tolist()
    return sorted(map(Entry, chosen.groups, total, stderr), key=lambda entry: -entry.total)


class Findings:
    def __init__(self, found: Any, output: int | None) -> None:
        """`found` is an `Explanation`. An `output` of None stands for all together."""
        self.found, self.outputs = found, found.pairs.outputs
        self.output = 0 if len(self.outputs) == 1 else output
        self.features: tuple[Hashable, ...] = found.effects.features
        self.total, self.main = map(self.chosen, (found.importance.total, found.importance.main))
        sets = entries_of_groups(found.redundant, self.output) if found.redundant else []
        self.sets = [entry for entry in sets if entry.name in found._loose_sets]
        self._set_of = {name: names for names in found._loose_sets for name in names}
        by_total = np.argsort(-self.total, stable=True).tolist()
        self.order: list[int] = [
            feature for feature in by_total if self.stands_alone(self.features[feature])
        ]
        self.largest = max([0, *self.total[self.order[:1]], *(entry.total for entry in self.sets)])
        self.spread = float(self.chosen(found._spread))
        self.style = number_format(self.total, digits=3)

    @property
    def is_pinned(self) -> bool:
        """Whether the totals of features are, and so are larger than those of groups would be."""
        return self.found.importance.center != "path"

    def stands_alone(self, feature: Hashable) -> bool:
        """No finding is drawn from one feature of a redundant set."""
        return feature not in self._set_of

    def entry_name(self, feature: int) -> Hashable:
        """The feature's, or its set's."""
        return self._set_of.get(self.features[feature], self.features[feature])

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
            # Its pairs and its main effect then leave over half of its total's variance.
            in_pairs = np.hypot.reduce([0, *self.partners(index).values()])
            left = max(unpinned[index] ** 2 - in_pairs**2, 0) ** 0.5
            is_unexplained = total > LEADING * self.largest and left > UNEXPLAINED * total
            return entry._replace(
                partners=self._chief_partners(entry),
                is_unexplained=bool(is_unexplained),
                direction=self._direction(index),
                followers=self._followers(entry.name),
            )

        sets = [
            entry._replace(
                members=[of_feature(self.features.index(name)) for name in entry.name],  # type: ignore[attr-defined]
                partners=self._chief_partners(entry),
            )
            for entry in self.sets
        ]
        return sorted([*map(of_feature, self.order), *sets], key=lambda entry: -entry.total)

    @property
    def leading_entries(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.total > SLIGHT * self.largest]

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
        order = [pair for pair in np.argsort(-values, stable=True) if values[pair] > least]
        return {(int(first[pair]), int(second[pair])): float(values[pair]) for pair in order}

    def partners(self, feature: int) -> dict[Hashable, float]:
        return {
            self.features[second if first == feature else first]: value
            for (first, second), value in self.pairs.items()
            if feature in (first, second)
        }

    @property
    def leading(self) -> list[int]:
        return [feature for feature in self.order if self.total[feature] > SLIGHT * self.largest]

    @property
    def strongest_pair(self) -> tuple[Hashable, Hashable] | None:
        """The names of the entries of the strongest that the ranking shows."""
        shown = [
            (entry.name, *partner) for entry in self.entries for partner in entry.partners.items()
        ]
        return max(shown, key=lambda pair: pair[2])[:2] if shown else None

    @property
    def leading_pairs(self) -> list[tuple[int, int]]:
        """Those that the ranking shows, of features that stand alone."""
        shown = {
            frozenset([entry.name, other]) for entry in self.entries for other in entry.partners
        }
        return [
            pair for pair in self.pairs if {self.features[feature] for feature in pair} in shown
        ]

    def _chief_partners(self, entry: Entry) -> dict[Hashable, float]:
        """Other entries, by their strongest pair with this one."""
        least, partners = max(0.1 * entry.total, SLIGHT * self.largest), dict[Hashable, float]()
        for pair, value in self.pairs.items():
            others = set(map(self.entry_name, pair))
            if value > least and entry.name in others and len(others) > 1:
                partners.setdefault((others - {entry.name}).pop(), value)
        return dict(list(partners.items())[:PARTNERS_SHOWN])

    @property
    def sets_with_pairs(self) -> list[Hashable]:
        """Those whose own features form a pair that counts in the shares."""
        large = (pair for pair, value in self.pairs.items() if value > SLIGHT * self.largest)
        both = (tuple(map(self.entry_name, pair)) for pair in large)
        return list(dict.fromkeys(first for first, second in both if first == second))

    def _direction(self, feature: int) -> str:
        is_clear = self.main[feature] > max(SMALL_MAIN * self.total[feature], SLIGHT * self.largest)
        if self.output is None or not is_clear:
            return ""
        return direction(self.found.effects._curve(feature), self.output)

    def _followers(self, name: Hashable) -> list[Hashable]:
        for names, leader in self.found._led:
            if leader == name:
                return [member for member in names if member != name]
        variables = self.found.effects._variables
        return variables.followers(variables.names.index(name)) if variables.encodings else []

    @property
    def shares(self) -> Shares:
        """Over all outputs, each counts by its variance."""
        if self.output is not None:
            return Shares(*(float(np.ravel(share)[self.output]) for share in self.found.shares))
        spread = np.asarray(self.found._spread, float)
        weights = (spread / spread.max()) ** 2 if spread.any() else None
        return Shares(*(float(np.average(share, weights=weights)) for share in self.found.shares))

    @property
    def rounded_shares(self) -> Shares:
        """In whole percents that add up to 100."""
        percent = 100 * np.array(self.shares)
        whole = np.floor(percent)
        largest_remainders = np.argsort(np.argsort(whole - percent)) < 100 - whole.sum()
        return Shares(*((whole + largest_remainders) / 100).tolist())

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
            if steep := [
                self.features[feature] for feature in self.order if self._span(feature) > 1.05
            ]:
                notes.append(
                    f"For {listing(steep, 3)}, the curve spans more than a probability can, as it "
                    "adds up steps from unlike rows. Trust its direction more than its size."
                )
        variables = found.effects._variables
        angles = [variables.names[v] for v, how in variables.encodings if isinstance(how, Circle)]
        if angles := [name for name in angles if name in self.features]:
            advice = " Pass display for other units." * for_coders
            notes.append(
                f"Values of {listing(angles, 3)} are in degrees, as each is the angle of a sine "
                f"and a cosine.{advice}"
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
        losses, has_directions = self.loss_line_of, self.output is not None
        increases = np.array([judged.increase for judged in losses.values()])
        loss_style = "+z" + number_format(increases)

        def line(entry: Entry, indent: str = "") -> list[str]:
            error = "" if entry.stderr is None else f" ± {entry.stderr:{style}}"
            main = "" if entry.main is None else format(entry.main, style)
            remark = ", ".join(
                f"{name_of(name)} {size:{style}}" for name, size in entry.partners.items()
            )
            remark += " (mostly unexplained)" * entry.is_unexplained
            remark += " (redundant set)" * bool(entry.members)
            loss = ["", ""] * bool(losses)
            if losses and not indent:
                judged = losses[(entry.members or [entry])[0].name]
                loss = [f"{judged.increase:{loss_style}}", judged.verdict]
            total = f"{entry.total:{style}}{error}"
            effect = [entry.direction] * has_directions
            return [indent + entry.label, total, main, *loss, *effect, remark.strip()]

        for entry in self.entries[:FEATURES_SHOWN]:
            rows += [line(entry), *(line(member, "  ") for member in entry.members[:MEMBERS_SHOWN])]
        if len(self.entries) > FEATURES_SHOWN:
            notes.append(f"The top {FEATURES_SHOWN} of {len(self.entries):,}; to_frame() has all.")
        if self.sets:
            notes.append(
                "A redundant set's features determine each other. Only its total means something."
            )
        if (groups := self.found.groups) is not None:
            entries = entries_of_groups(groups, self.output)
            listed = [f"{group.name} {group.total:{style}}" for group in entries]
            notes.append(f"Totals of groups: {', '.join(listed[:5])}{', ...' * (len(listed) > 5)}")
        if (self.sets or groups is not None) and self.is_pinned:
            notes.append("Totals of sets and groups are centred, and those of features are pinned.")
        notes += self._about_the_loss() if losses else []
        shares = "main effects {:z.0%}, pairs {:z.0%}, rest {:z.0%}".format(*self.rounded_shares)
        notes.append(f"Shares of the variance: {shares}.")
        title = f"ALE importance, in units of {self.units}"
        title += "" if self.stderr is None else ", ± standard error"
        if losses and self.found.loss._is_worse_than_a_constant:
            title = f"{WORSE}\n{title}"
        header = ["feature", "total", "main", *["loss", "verdict"] * bool(losses)]
        header += [*["effect"] * has_directions, "interacts with"]
        notes += self.caveats(for_coders=True)
        return Table(title, header, rows, 1, notes, remarks=1 + bool(losses) + has_directions)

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
        if together := [name_of(line.name) for line in lines if line.name not in entries]:
            notes.append(f"These share one loss: {'; '.join(together)}.")
        if harmful := [name_of(line.name) for line in lines if line.verdict == HARMS]:
            notes.append(f"Does harm: {', '.join(harmful[:FEATURES_SHOWN])}.")
        return notes

    def columns(self) -> dict[str, Any]:
        """What the table has, for every feature."""
        rows = [(member, entry) for entry in self.entries for member in entry.members or [entry]]
        columns: dict[str, Any] = {"feature": [member.name for member, _ in rows]}
        for name in "total", "stderr", "main":
            columns[name] = np.array([getattr(member, name) for member, _ in rows], float)
        columns["partners"] = [", ".join(map(name_of, member.partners)) for member, _ in rows]
        columns["effect"] = [member.direction for member, _ in rows]
        if self.found.redundant is not None:
            every = entries_of_groups(self.found.redundant, self.output)
            set_of = {name: entry for entry in every for name in entry.name}  # type: ignore[attr-defined]
            sets = [set_of.get(name) for name in columns["feature"]]
            columns["redundant_set"] = [entry and name_of(entry.name) for entry in sets]
            columns["set_total"] = np.array([entry.total if entry else np.nan for entry in sets])
        if self.found.loss is not None:
            lines = [self.loss_line_of[member.name] for member, _ in rows]
            columns["loss"] = [line.increase for line in lines]
            columns["loss_stderr"] = [line.stderr for line in lines]
            columns["verdict"] = [line.verdict for line in lines]
            columns["loss_of"] = [name_of(line.name) for line in lines]
        return columns

"""The losses that have names, and which of them suit which outputs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxpale._ale import mean_and_deviation
from jaxpale._engine.devices import is_traced
from jaxpale._engine.ops import Array, namespace
from jaxpale._loss import targets
from jaxpale._loss.losses import Loss, MeanLoss, Summed, TableLoss
from jaxpale._loss.outputs import Outputs
from jaxpale._loss.scales import AsTheyAre, Logarithms, is_probability, sums_to_one
from jaxpale._models.meaning import Kind

PROBABILITIES = Kind.CLASSES, Kind.LABELS
# A bare function's outputs count as quantities, and may be anything that its loss says they are.
SUITS = {
    "squared_error": (Kind.QUANTITIES, Kind.RATES, *PROBABILITIES),
    "absolute_error": (Kind.QUANTITIES, Kind.RATES, *PROBABILITIES),
    "poisson": (Kind.QUANTITIES, Kind.RATES),
    "gamma": (Kind.QUANTITIES, Kind.RATES),
    "log_loss": (Kind.QUANTITIES, *PROBABILITIES),
    "cross_entropy": (Kind.QUANTITIES, *PROBABILITIES, Kind.SCORES),
    "auc": tuple(Kind),
}
DEFAULTS = {Kind.QUANTITIES: "squared_error", Kind.SCORES: "auc"} | dict.fromkeys(
    PROBABILITIES, "log_loss"
)
POWERS = {"poisson": 1, "gamma": 2}


def named_loss(name: str | None, outputs: Outputs, y: Array) -> Loss:
    kind = outputs.kind
    if name is None and kind is Kind.RATES:
        return _deviance(outputs.facts.meaning.power, outputs, y)
    name = name or DEFAULTS.get(kind)
    if name is None or kind not in SUITS[name]:
        suited = " or ".join(f"loss={other!r}" for other, kinds in SUITS.items() if kind in kinds)
        cause = "have no default loss" if name is None else f"do not suit loss={name!r}"
        raise ValueError(
            f"The model's outputs are {kind.value}, and so {cause}. Pass {suited}, or a function."
        )
    if name in POWERS:
        return _deviance(POWERS[name], outputs, y)
    if name == "auc":
        return _one_less_auc(outputs, y)
    return (_error if name.endswith("error") else _log_loss)(name, outputs, y)


def _unless(is_contradicted: Any, y: Array, message: str) -> Array:
    """The targets; or a refusal, which under `jit` can only be NaN."""
    if not is_traced(is_contradicted) and is_contradicted:
        raise ValueError(message)
    return namespace(y, is_contradicted).where(is_contradicted, np.nan, y)


def _mean(y: Float[Array, "outputs rows"], weight: Array | None) -> Float[Array, " outputs"]:
    return mean_and_deviation(y, weight)[0]


def _mean_loss(
    name: str,
    scale: Any,
    y: Float[Array, "rows outputs"],
    by_output: Callable[[Summed, Array], Array],
    best: Callable[[Array, Array | None], Array] = _mean,
) -> MeanLoss:
    """The losses of several outputs add up. `best` gives the best constant prediction."""

    def of_rows(summed: Summed, rows: Array) -> Array:
        return by_output(summed, targets.at_rows(y, rows).T).sum(0)

    def baseline(weight: Array | None) -> Array:
        constant = best(y.T, weight)[:, None]
        if isinstance(scale, Logarithms):  # a class that never occurs must not meet the floor
            exact = dataclasses.replace(scale, floor=np.full(len(y.T), 1e-30), are_logits=False)
            constant = exact.forward(constant)
        return mean_and_deviation(by_output(constant, y.T).sum(0), weight)[0]

    return MeanLoss(name, scale, of_rows, baseline)


def _error(name: str, outputs: Outputs, y: Array) -> MeanLoss:
    scale = outputs.scale(otherwise=AsTheyAre())
    if outputs.kind.is_probability:
        y = targets.as_shares(y, outputs.facts)
    else:
        y = targets.as_quantities(y, len(outputs.predicted))
    if outputs.kind is Kind.QUANTITIES:
        message = targets.LOGITS_AGAINST_LABELS.format("loss='cross_entropy', ")
        y = _unless(targets.are_logits_against_labels(outputs.predicted.T, y), y, message)
    if name == "squared_error":
        return _mean_loss(
            "squared error", scale, y, lambda summed, y: (scale.back(summed) - y) ** 2
        )
    return _mean_loss(
        "absolute error", scale, y, lambda summed, y: abs(scale.back(summed) - y), _median
    )


def _median(y: Float[Array, "outputs rows"], weight: Array | None) -> Float[Array, " outputs"]:
    xp, order = namespace(y, weight), y.argsort(1)
    running = xp.cumsum(xp.ones(y.shape) if weight is None else xp.asarray(weight)[order], 1)
    middle = (running < running[:, -1:] / 2).sum(1, keepdims=True)
    return xp.take_along_axis(y, xp.take_along_axis(order, middle, 1), 1)[:, 0]


def _deviance(power: float, outputs: Outputs, y: Array) -> MeanLoss:
    """Tweedie's, as scikit-learn has it."""
    family = {1: "Poisson", 2: "gamma"}.get(power, "Tweedie")  # type: ignore[call-overload]
    y, predicted = targets.as_quantities(y, len(outputs.predicted)), outputs.predicted
    y = _unless(
        (predicted < 0).any(),
        y,
        f"The {family} deviance needs predictions above 0, but some are negative. If they are "
        "logarithms, pass a function that returns their exponentials.",
    )
    y = _unless(
        ((y < 0) | (y == 0) & (power >= 2)).any(),
        y,
        f"The {family} deviance needs targets {'above 0' if power >= 2 else 'of 0 or more'}. Pass "
        "loss='poisson' if y holds zeros, or loss='squared_error' if it holds negative values.",
    )

    def deviance(log_rate: Summed, y: Array) -> Array:
        xp = namespace(log_rate, y)
        log_ratio = xp.log(xp.where(y > 0, y, 1)) - log_rate
        if power == 1:
            return 2 * (y * log_ratio - y + xp.exp(log_rate))
        if power == 2:
            return 2 * (xp.expm1(log_ratio) - log_ratio)
        low, high = 1 - power, 2 - power
        of_rate = xp.exp(high * log_rate) / high - y * xp.exp(low * log_rate) / low
        return 2 * (y**high / (low * high) + of_rate)

    return _mean_loss(f"{family} deviance", Logarithms.of_rates(predicted), y, deviance)


def _log_loss(name: str, outputs: Outputs, y: Array) -> MeanLoss:
    """For outputs that are known to be probabilities, both of its names mean the same."""
    predicted, are_labels = outputs.predicted, y.ndim == 1 or y.shape[1] == 1
    shares = targets.as_shares(y, outputs.facts)
    are_probabilities = is_probability(predicted).all()
    if outputs.kind.is_probability:
        scale = outputs.scale(otherwise=None)
    elif name == "log_loss":
        scale = Logarithms.of_probabilities(predicted, sums_to_one(predicted))
        is_whole = are_labels and len(predicted) > 1
        shares = _unless(
            ~are_probabilities | (is_whole & ~scale.adds_up_to_one),
            shares,
            "loss='log_loss' needs probabilities, which for classes add up to 1, but the "
            "predictions are not such. For logits, pass loss='cross_entropy'.",
        )
    else:
        scale = Logarithms.of_logits(len(predicted), sums_to_one(shares.T))
        shares = _unless(
            are_probabilities
            & (predicted != predicted[:, :1]).any()
            & (outputs.kind is Kind.QUANTITIES),
            shares,
            "loss='cross_entropy' needs logits, but all predictions lie from 0 to 1. For "
            "probabilities, pass loss='log_loss'. If they are logits, pass link='sigmoid' or "
            "link='softmax' as well.",
        )

    def log_loss(summed: Summed, shares: Array) -> Array:
        logarithm = scale.logarithm(summed)
        of_others = namespace(summed, shares).where(scale.adds_up_to_one, 0, logarithm - summed)
        return -shares * logarithm - (1 - shares) * of_others

    return _mean_loss(name.replace("_", " "), scale, shares, log_loss)


def _one_less_auc(outputs: Outputs, y: Array) -> TableLoss:
    """Of several outputs, it is the mean of each one's against the rest."""
    if outputs.facts.traced:
        raise TypeError(
            "loss='auc' cannot run under jit, vmap or grad. Call jaxpale outside them, or pass "
            "loss='cross_entropy' for logits or loss='log_loss' for probabilities."
        )
    shares = np.asarray(targets.as_shares(y, outputs.facts))
    if (
        not np.isin(shares, (0, 1)).all()
        or (np.minimum(shares.sum(0), (1 - shares).sum(0)) < 2).any()
    ):
        raise ValueError(
            "loss='auc' needs labels, with at least two rows in and two out of each class. Pass "
            "more rows, or leave the class out with output=."
        )
    scale = outputs.scale(otherwise=Logarithms.by_values(outputs.predicted))

    def of_sample(summed: Summed, rows: Array, weight: Array) -> float:
        both = zip(scale.back(summed), shares[rows].T, strict=True)
        return 1 - float(np.mean([_auc(score, is_in, weight) for score, is_in in both]))

    rarity = ((shares - shares.mean(0)) ** 2).sum(1)
    return TableLoss("1 - AUC", scale, of_sample, rarity, lambda _: 0.5)


def _auc(score: Array, is_in: Array, weight: Array) -> float:
    """The chance that a row of the class outranks another row. A tie counts half."""
    rank = np.unique(score, return_inverse=True)[1]
    inside, outside = (np.bincount(rank, weight * side) for side in (is_in, 1 - is_in))
    pairs = inside.sum() * outside.sum()
    return inside @ (np.cumsum(outside) - outside / 2) / pairs if pairs else 0.5

"""What a model's outputs are. It is decided once, here, and the loss and the advice follow."""

import enum
import json
import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpale._models.libraries import is_from


class Kind(enum.Enum):
    QUANTITIES = "quantities"
    RATES = "rates"
    CLASSES = "probabilities of classes that exclude each other"
    LABELS = "probabilities of independent labels"
    SCORES = "scores of classes"
    ORDERS = "risks or relevances, of which only the order counts"

    @property
    def is_probability(self) -> bool:
        return self in (Kind.CLASSES, Kind.LABELS)


class Meaning(NamedTuple):
    kind: Kind = Kind.QUANTITIES
    classes: tuple[Hashable, ...] | None = None  # what the targets' labels are
    power: float = 1  # of the Tweedie deviance of rates
    exposure: str | None = None  # the argument of `predict` that the fit had for each row

    def seen(self, matrix: np.ndarray) -> "Meaning":
        """A classifier whose probabilities do not add up to 1 is one of independent labels."""
        sums = matrix[np.isfinite(matrix).all(1)].sum(1)
        if self.kind is Kind.CLASSES and not np.allclose(sums, 1, atol=1e-3):
            return Meaning(
                Kind.LABELS, None if self.classes == tuple(range(matrix.shape[1])) else self.classes
            )
        return self


# Options of `predict` that make it return something else than usual.
_RAW = frozenset(
    {"raw_score", "output_margin", "prediction_type", "predict_type", "which", "linear"}
)
# By the start of the objective's name in LightGBM, XGBoost, CatBoost or scikit-learn.
_KINDS = {
    Kind.LABELS: ("binary:logistic", "reg:logistic", "cross_entropy ", "binary ", "multiclassova"),
    Kind.CLASSES: ("multi:softprob", "multiclass "),
    Kind.SCORES: ("binary:", "multi:softmax"),
    Kind.ORDERS: ("survival", "cox", "rank", "lambdarank"),
}
_POWERS = {
    "poisson": 1.0,
    "gamma": 2.0,
    "tweedie": 1.5,
    "negativebinomial": 1.0,
    "inversegaussian": 3.0,
}


def of_classifier(
    method: str, classes: tuple[Hashable, ...] | None, options: Mapping[str, Any]
) -> Meaning:
    """For one of its methods other than `predict`."""
    is_probability = method == "predict_proba" and not _asks_for_raw(options)
    return Meaning(Kind.CLASSES if is_probability else Kind.SCORES, classes)


def of_predict(model: Any, options: Mapping[str, Any]) -> Meaning:
    """For the `predict` of a regressor or a booster."""
    if _asks_for_raw(options):
        return Meaning()
    if type(model).__module__.startswith("statsmodels"):
        return _of_statsmodels(getattr(model, "model", None))
    model = _last_step(model)
    if type(model).__name__.endswith("Ranker") or type(model).__module__.startswith(
        ("sksurv", "lifelines")
    ):
        return Meaning(Kind.ORDERS)
    objective, power = _objective(model)
    for kind, starts in _KINDS.items():
        if f"{objective} ".startswith(starts):
            return Meaning(kind)
    return _of_a_family(objective.rpartition(":")[2], power)


def _asks_for_raw(options: Mapping[str, Any]) -> bool:
    return any(
        options[name] not in (None, False, "value", "mean") for name in _RAW & options.keys()
    )


def _of_a_family(name: str, power: float | None) -> Meaning:
    """A Tweedie power below 1 allows any target."""
    if name not in _POWERS:
        return Meaning()
    power = power if name == "tweedie" and power is not None else _POWERS[name]
    return Meaning(Kind.RATES, power=power) if power >= 1 else Meaning()


def _last_step(model: Any) -> Any:
    if is_from(model, "sklearn.pipeline", "Pipeline"):
        return _last_step(model.steps[-1][1])
    if is_from(model, "sklearn.frozen", "FrozenEstimator"):
        return _last_step(model.estimator)
    return _last_step(model.best_estimator_) if hasattr(model, "best_estimator_") else model


def _objective(model: Any) -> tuple[str, float | None]:
    """Its name in lower case, and any Tweedie power."""
    if is_from(model, "lightgbm", "LGBMModel") and model.__sklearn_is_fitted__():
        model = model.booster_
    if is_from(model, "lightgbm", "Booster"):
        name = model.dump_model(num_iteration=1).get("objective", "").partition(" ")[0]
        return name, model.params.get("tweedie_variance_power")
    if is_from(model, "xgboost", "XGBModel") and model.__sklearn_is_fitted__():
        model = model.get_booster()
    if is_from(model, "xgboost", "Booster"):
        objective = json.loads(model.save_config())["learner"]["objective"]
        power = objective.get("tweedie_regression_param", {}).get("tweedie_variance_power")
        return objective["name"], power and float(power)
    if is_from(model, "catboost", "CatBoostRegressor") and model.is_fitted():
        name, _, settings = model.get_all_params()["loss_function"].lower().partition(":")
        power = re.search(r"variance_power=([\d.]+)", settings)
        return name, float(power[1]) if power else None
    if not type(model).__module__.startswith("sklearn"):
        return "", None
    named = getattr(model, "loss", None) or getattr(model, "criterion", None)
    name = named or type(model).__name__.removesuffix("Regressor")
    return str(name).lower(), getattr(model, "power", None)


def _of_statsmodels(fitted: Any) -> Meaning:
    family = getattr(fitted, "family", fitted)
    name = type(family).__name__.lower()
    given = (part for part in ("exposure", "offset") if np.any(getattr(fitted, part, None)))
    if name in ("logit", "probit", "binomial"):
        meaning = Meaning(Kind.LABELS)
    elif name == "orderedmodel":
        meaning = Meaning(Kind.CLASSES, tuple(np.asarray(fitted.labels).tolist()))
    elif name == "mnlogit":  # whose columns are numbered from 0, whatever the classes are
        labels = np.asarray(fitted.data.orig_endog).reshape(len(fitted.endog), -1)
        were_indicators = labels.shape[1] > 1
        meaning = Meaning(
            Kind.CLASSES, None if were_indicators else tuple(np.unique(labels).tolist())
        )
    else:
        counts = re.search("poisson|negativebinomial", name)
        meaning = _of_a_family("poisson" if counts else name, getattr(family, "var_power", None))
    return meaning._replace(exposure=next(given, None))

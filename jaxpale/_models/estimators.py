"""Estimators in the style of scikit-learn, and boosters: which of their outputs are quantities."""

import contextlib
import functools
import inspect
import itertools
import json
import sys
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jaxpale import _checks
from jaxpale._data.frames import is_frame
from jaxpale._models import meaning
from jaxpale._models.adapted import Adapted, Given, holds_jax_arrays, unbound
from jaxpale._models.libraries import is_from
from jaxpale._models.meaning import Meaning

NAME_ATTRIBUTES = (
    "feature_names_in_",
    "feature_name_",
    "feature_names_",
    "feature_names",
    "feature_name",
)
SCORES = ("predict_proba", "decision_function", "transform")


def estimator(given: Given) -> Adapted | None:
    model = given.model
    if not (hasattr(model, "predict") and (hasattr(model, "fit") or not callable(model))):
        return None
    if given.params is not None and callable(model):
        return None
    given.refuse_params()
    if hasattr(model, "predict_proba"):
        adapted = _of_a_classifier(given, model, model.predict_proba, "predict_proba")
        return adapted._replace(second_of_two=True)
    if is_from(model, "xgboost", "Booster"):
        return _of_predict(given, model, _xgboost_scores(model))
    if _gives_labels(model) and hasattr(model, "decision_function"):
        return _of_a_classifier(given, model, model.decision_function, "decision_function")
    if _gives_labels(model) and _kind(model) != "clusterer":
        raise TypeError(
            f"model is a {type(model).__name__} with no predict_proba or decision_function, and "
            "class labels have no variance. For one class, pass "
            "lambda X: model.predict(X) == label."
        )
    _refuse_labels(model)
    return _of_predict(given, model, model.predict)


def method_of_estimator(given: Given) -> Adapted | None:
    method = unbound(given.model)
    owner, name = getattr(method, "__self__", None), getattr(method, "__name__", "")
    is_booster = is_from(owner, "lightgbm", "Booster") or is_from(owner, "xgboost", "Booster")
    is_fitted = hasattr(owner, "fit") or is_booster or _is_from_statsmodels(owner)
    if given.params is not None or not is_fitted or holds_jax_arrays(owner):
        return None
    if name == "predict" and not given.kwargs and method is given.model:
        _refuse_labels(owner)
    if name == "predict" and is_from(owner, "xgboost", "Booster"):
        scores = functools.partial(_xgboost_scores(owner), **getattr(given.model, "keywords", {}))
        return _of_predict(given, owner, scores)
    if name == "predict" and not _gives_labels(owner):
        return _of_predict(given, owner, given.model)
    if name.endswith("_proba") or (name == "decision_function" and _classes(owner)):
        return _of_a_classifier(given, owner, given.model, name)
    return _on_table(given, owner, given.model)


def _options(given: Given) -> dict[str, Any]:
    return {**getattr(given.model, "keywords", {}), **given.kwargs}


def _of_a_classifier(given: Given, model: Any, method: Callable[..., Any], name: str) -> Adapted:
    outputs = classes = _classes(model)
    known = meaning.of_classifier(name, classes, _options(given))
    if name == "decision_function" and classes:
        outputs = _decision_names(model, classes)
        if len(classes) > 2 and outputs != classes:
            known = Meaning()  # of pairs of classes
    listed = getattr(model, "classes_", None)
    has_several = isinstance(listed, list) and all(np.ndim(part) == 1 for part in listed)
    by_target = tuple(tuple(np.asarray(part).tolist()) for part in listed) if has_several else ()  # type: ignore[union-attr]
    return _on_table(given, model, method)._replace(
        outputs=outputs, meaning=known, by_target=by_target
    )


def _of_predict(given: Given, model: Any, predict: Callable[..., Any]) -> Adapted:
    if _is_from_statsmodels(model):
        _refuse_other_tables(model, _options(given))
    known = meaning.of_predict(model, _options(given))
    return _on_table(given, model, predict)._replace(outputs=known.classes, meaning=known)


def _kind(model: Any) -> str | None:
    try:
        return model.__sklearn_tags__().estimator_type
    except (AttributeError, TypeError):
        return getattr(model, "_estimator_type", None)


def _classes(model: Any) -> tuple[Hashable, ...] | None:
    """None also for a classifier of several targets."""
    classes = getattr(model, "classes_", None)
    listed = list(classes) if isinstance(classes, Iterable) else []
    if not listed or np.ndim(listed[0]) > 0:
        return None
    return tuple(np.asarray(listed).tolist())


def _decision_names(model: Any, classes: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
    """A support vector machine may score each pair of classes, and three classes make three."""
    if len(classes) == 2:
        return classes[1:]
    model = getattr(model, "best_estimator_", model)  # a search keeps the settings from before it
    settings = model.get_params() if hasattr(model, "get_params") else {}
    is_by_pair = any(
        k.endswith("decision_function_shape") and v == "ovo" for k, v in settings.items()
    )
    steps = [model, *(step for _, step in getattr(model, "steps", ()))]
    if is_by_pair and not type(steps[-1]).__name__.startswith(("OneVs", "OutputCode")):
        return tuple(f"{one} against {other}" for one, other in itertools.combinations(classes, 2))
    return classes


def _gives_labels(model: Any) -> bool:
    if is_from(model, "catboost", "CatBoost") and not hasattr(model, "predict_proba"):
        return False  # its predict gives raw scores
    return _kind(model) in ("classifier", "clusterer", "outlier_detector") or bool(_classes(model))


def _refuse_labels(model: Any) -> None:
    """Two classes make an indicator, which is a quantity."""
    if _gives_labels(model) and len(_classes(model) or ()) != 2:
        scores = [f"model.{name}" for name in SCORES if hasattr(model, name)]
        raise TypeError(
            f"{type(model).__name__}.predict returns labels, which are not quantities. Pass "
            f"{scores[0] if scores else 'lambda X: model.predict(X) == label'} as the model, or "
            "lambda X: model.predict(X) if their numbers do measure something."
        )


def _xgboost_scores(booster: Any) -> Callable[..., Any]:
    """A booster's own predict takes only its private matrix type, and may give class numbers."""
    learner = json.loads(booster.save_config())["learner"]
    margin = learner["objective"]["name"] in ("multi:softmax", "binary:hinge")

    def predict(table: Any, **options: Any) -> Any:
        in_place = options.keys() <= inspect.signature(booster.inplace_predict).parameters.keys()
        if learner["gradient_booster"]["name"] == "gblinear" or not in_place:
            matrix = sys.modules["xgboost"].DMatrix(table, enable_categorical=True)
            return booster.predict(matrix, **{"output_margin": margin, **options})
        kind = "margin" if margin else "value"
        return booster.inplace_predict(table, **{"predict_type": kind, **options})

    return predict


def _on_table(given: Given, model: Any, method: Callable[..., Any]) -> Adapted:
    known, call = _known_names(model), given.calling(method)
    adapted = Adapted(lambda table: call(_in_order(table, known)), "host")
    return adapted._replace(inputs=tuple(known), coded=tuple(_coded_inputs(model)))


def _coded_inputs(model: Any) -> list[int]:
    """The places of the columns that it reads as levels, as far as it says."""
    with contextlib.suppress(Exception):  # it may not be fitted, or may be the user's own class
        for wrapped in "best_estimator_", "regressor_":
            if hasattr(model, wrapped):
                return _coded_inputs(getattr(model, wrapped))
        if is_from(model, "sklearn.frozen", "FrozenEstimator"):
            return _coded_inputs(model.estimator)
        if is_from(model, "sklearn.pipeline", "Pipeline"):
            return _coded_in_steps([step for _, step in model.steps if hasattr(step, "fit")])
        if is_from(model, "sklearn.compose", "ColumnTransformer"):
            parts = [(part, columns) for _, part, columns in model.transformers_]
            return [_places(model, *both)[i] for both in parts for i in _coded_inputs(both[0])]
        if type(model).__name__ in ("OneHotEncoder", "TargetEncoder"):
            return list(range(model.n_features_in_))
        if type(model).__name__.startswith(("Voting", "Stacking")):
            return [place for member in model.estimators_ for place in _coded_inputs(member)]
    return _declared_to_a_booster(model)


def _places(whole: Any, part: Any, columns: Any) -> list[int]:
    """Where a column transformer's part takes its columns from."""
    if hasattr(part, "feature_names_in_"):
        return [list(whole.feature_names_in_).index(name) for name in part.feature_names_in_]
    return np.arange(whole.n_features_in_)[columns].tolist()


def _coded_in_steps(steps: list[Any]) -> list[int]:
    """Columns are followed through a pipeline by their names."""
    numbered = [f"x{index}" for index in range(steps[0].n_features_in_)]
    names = getattr(steps[0], "feature_names_in_", numbered)
    place, coded = {name: index for index, name in enumerate(names)}, []
    for step in steps:
        coded += [place[names[i]] for i in _coded_inputs(step) if names[i] in place]
        try:
            names = step.get_feature_names_out(names)
        except Exception:  # the last step has none, and others need not
            break
        kept = {name: name.rpartition("__")[2] for name in names}
        is_binned = "Discretizer" in repr(step)
        place = {
            name: place[earlier]
            for name, earlier in kept.items()
            if earlier in place and not is_binned
        }
    return coded


def _declared_to_a_booster(model: Any) -> list[int]:
    if is_from(model, "lightgbm", "LGBMModel") and model.__sklearn_is_fitted__():
        model = model.booster_
    if is_from(model, "lightgbm", "Booster"):
        # The first is set by training, and the second by loading a file.
        listed = (model.params.get(key) for key in ("categorical_column", "categorical_feature"))
        places = next((given for given in listed if isinstance(given, list)), [])
        return list(filter(_checks.is_integer, places))
    if is_from(model, "catboost", "CatBoost") and model.is_fitted():
        return model.get_cat_feature_indices()
    if is_from(model, "xgboost", "XGBModel") and model.__sklearn_is_fitted__():
        model = model.get_booster()
    if is_from(model, "xgboost", "Booster"):
        return [place for place, kind in enumerate(model.feature_types or ()) if kind == "c"]
    mask = getattr(model, "is_categorical_", None)  # scikit-learn's histogram boosting
    return np.flatnonzero(mask).tolist() if isinstance(mask, np.ndarray) else []


def coded_columns(adapted: Adapted, names: Sequence[Hashable], by_name: bool) -> list[int]:
    """Which of the table's columns the model reads as levels."""
    if by_name and sorted(plain := list(map(_plain, names))) == sorted(adapted.inputs):
        return [plain.index(adapted.inputs[place]) for place in adapted.coded]
    return [place for place in adapted.coded if place < len(names)]


def refuse_misplaced(known: Sequence[str], names: Sequence[Hashable]) -> None:
    """For an array, which the model reads by position whatever the user calls its columns."""
    if not known or sorted(map(_plain, names)) != sorted(known):
        return
    if misplaced := [
        name for name, fitted in zip(names, known, strict=True) if _plain(name) != fitted
    ]:
        raise ValueError(
            f"The model was fitted with {_checks.listing(misplaced)} in other places than X has "
            "them, and reads an array by position. Put the columns in its order, or pass a frame."
        )


def _is_from_statsmodels(model: Any) -> bool:
    return type(model).__module__.startswith("statsmodels")


def _refuse_other_tables(results: Any, options: dict[str, Any]) -> None:
    """Some of its models need more than the one table, or take it second."""
    name, fitted = type(results).__name__, getattr(results, "model", None)
    if "endog" in inspect.signature(results.predict).parameters:
        raise TypeError(
            f"The predict of a {name} does not take a table first. Pass a function of the table, "
            "such as lambda X: model.predict(exog=X).predicted_values."
        )
    if np.ptp(getattr(fitted, "exog_infl", [0]), axis=0).any() and "exog_infl" not in options:
        raise TypeError(
            f"A {name} needs the columns of its inflation apart. Pass a function of the table, "
            "such as lambda X: model.predict(X, exog_infl=X[columns])."
        )


def _known_names(model: Any) -> list[str]:
    if _is_from_statsmodels(model):
        fitted = getattr(model, "model", None)
        # Further parameters, such as a dispersion, are named after the columns.
        width = np.shape(getattr(fitted, "exog", [[]]))[-1]
        return list(map(_plain, getattr(fitted, "exog_names", None) or ()))[:width]
    for attribute in NAME_ATTRIBUTES:
        try:
            names = getattr(model, attribute, None)
            names = names() if callable(names) else names
        except Exception:  # the user's own class may mean something else by it
            continue
        if isinstance(names, list | tuple | np.ndarray):
            plain, places = list(map(_plain, names)), list(map(str, range(len(names))))
            return [] if is_from(model, "catboost", "CatBoost") and plain == places else plain
    if is_from(model, "sklearn.pipeline", "Pipeline") and not hasattr(model[0], "fit"):
        return _known_names(model[1:]) if len(model) > 1 else []
    return []


def _plain(name: Hashable) -> str:
    """As LightGBM stores it, and with the levels of a name joined as XGBoost joins them."""
    return (" ".join(map(str, name)) if isinstance(name, tuple) else str(name)).replace(" ", "_")


def _in_order(table: Any, known: list[str]) -> Any:
    """A frame with the columns that the model was fitted on, in the model's order."""
    if not known or not is_frame(table):
        return table
    labels = list(table.column_names if is_from(table, "pyarrow", "Table") else table.columns)
    label_of = {_plain(label): label for label in labels}
    known = [*known, *(["qid"] if "qid" in label_of and "qid" not in known else [])]  # of a ranker
    if list(label_of) == known or sorted(map(_plain, labels)) != sorted(set(known)):
        return table
    ordered = [label_of[name] for name in known]
    is_pandas = nw.dependencies.is_pandas_like_dataframe(table)
    return table[ordered] if is_pandas else table.select(ordered)

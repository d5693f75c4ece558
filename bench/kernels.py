"""How many kernels XLA makes of a call under `jit` that closes over prepared data."""

import re

import jax
import numpy as np

import jaxpale
from bench import workloads

LEVELS = {-2: 5, -1: 40}  # by column


def probe_with_levels(X):
    X = X.copy()
    for column, levels in LEVELS.items():
        X[:, column] = X[:, column].argsort().argsort() * levels // len(X)
    return jaxpale.prepare(X, categorical=list(LEVELS))


def calls(X):
    """By name, a function that prepares the table, and gives the call as one of the network."""

    def guided(data):
        return lambda net: jaxpale.importance(net, data, paths="guided").total

    def loss(data):
        y = np.asarray(X[:, 0] * X[:, 1])
        return lambda net: jaxpale.loss_importance(net, data, y).increase

    return {
        "guided": lambda: guided(jaxpale.prepare(X)),
        "guided, with levels": lambda: guided(probe_with_levels(X)),
        "loss": lambda: loss(jaxpale.prepare(X)),
    }


def count():
    X, model, _ = workloads.load("probe", quick=False)
    programs = {name: jax.jit(call()).lower(model).compile() for name, call in calls(X).items()}
    return {name: len(re.findall(r"\sfusion\(", one.as_text())) for name, one in programs.items()}


if __name__ == "__main__":
    print(count())

"""The predictor of the JAX engine: rows are built inside compiled code, a batch at a time."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxpale._ale.local_effects import Mixtures
from jaxpale._data.packing import Matrices
from jaxpale._engine.devices import Platform
from jaxpale._engine.jax_engine import Batches
from jaxpale._engine.ops import Array, cells_of, pytree, static
from jaxpale._models.compiled import JaxModel
from jaxpale._models.program import Program


@pytree
class TracedPredictor:
    x: Matrices
    weights: tuple[list[Array], ...]
    programs: tuple[Program, ...] = static()  # one for each size of batch
    owners: tuple[tuple[int, ...], ...] = static()  # by matrix, the variable of each column
    batches: Batches = static()

    @property
    def variables(self) -> int:
        return max(map(max, self.owners)) + 1

    @property
    def outputs(self) -> int:
        return self.programs[0].result_type.shape[1]

    def moved(
        self,
        variables: Int[Array, "passes moved"],
        donors: Int[Array, "passes moved rows"],
        needed: Bool[Array, " rows"] | None = None,
    ) -> Float[Array, "outputs passes rows"]:
        return self.batches.together(TracedPredictor._moved, self, variables, donors, needed)

    def mixed(self, mixtures: Mixtures) -> Float[Array, "outputs rows"]:
        donors = jnp.tile(mixtures.seed[:, None], self.variables)
        donors = donors.at[:, mixtures.moved].set(mixtures.donors.T.astype(donors.dtype))
        return self.batches.together(TracedPredictor._mixed, self, donors, mixtures)

    def assembled(
        self, donors_at: Callable[[Array], Array], needed: Bool[Array, " rows"]
    ) -> Float[Array, "outputs passes rows"]:
        program, weights = self._program_for(len(needed))

        def at(index: Array) -> Array:
            passes = self._gathered(self.x, donors_at(index))
            return jnp.stack(
                [program(weights, of_pass) for of_pass in zip(*passes, strict=True)], axis=-1
            )

        predicted = self.batches.predict(at, len(needed), needed)
        return predicted.T.reshape(self.outputs, -1, len(needed))

    def _moved(self, variables: Array, donors: Array, needed: Array | None) -> Array:
        """For many jobs, along a first axis."""
        jobs, passes, moved, rows = donors.shape
        variables, donors = (a.reshape(jobs * passes, *a.shape[2:]) for a in (variables, donors))

        def at(index: Array) -> Matrices:
            its_pass, row = _unravelled(index, rows)
            variable, donor = variables[its_pass], donors[its_pass, :, row]
            if moved > 2:
                every = jnp.tile(row[:, None], self.variables)
                every = every.at[jnp.arange(len(row))[:, None], variable].set(donor)
                return self._gathered(lax.stop_gradient(self.x), every)
            batch = tuple(matrix[row] for matrix in self.x)
            for turn in range(moved):
                batch = self._overwritten(batch, variable[:, turn], donor[:, turn])
            return batch

        needed = None if needed is None else jnp.tile(needed, passes).ravel()
        return self._predict(at, (jobs, passes, rows), needed)

    def _mixed(self, donors: Int[Array, "jobs bases variables"], mixtures: Mixtures) -> Array:
        bases = self._gathered(lax.stop_gradient(self.x), donors)

        def at(index: Array) -> Matrices:
            job, row = _unravelled(index, mixtures.base.shape[1])
            batch = tuple(matrix[job, mixtures.base[job, row]] for matrix in bases)
            return self._overwritten(batch, mixtures.variable[job], mixtures.donor[job, row])

        def run(program: Program, weights: list[Array], batch: Matrices) -> Array:
            real = tuple(lax.stop_gradient(matrix)[:1] for matrix in self.x)
            return _where_finite(program, weights, batch, real)

        return self._predict(at, mixtures.base.shape, mixtures.needed.ravel(), run)

    def _gathered(self, x: Matrices, donors: Int[Array, "*rows variables"]) -> Matrices:
        return tuple(
            cells_of(matrix, donors[..., _index_of(owners)], np.arange(len(owners)))
            for matrix, owners in zip(x, self.owners, strict=True)
        )

    def _overwritten(self, batch: Matrices, variable: Array, donor: Array) -> Matrices:
        return tuple(
            jnp.where(np.array(owners) == variable[:, None], lax.stop_gradient(matrix)[donor], rows)
            for rows, matrix, owners in zip(batch, self.x, self.owners, strict=True)
        )

    def _program_for(self, rows: int) -> tuple[Program, list[Array]]:
        which = self.batches.sizes.index(self.batches.size_for(rows))
        return self.programs[which], self.weights[which]

    def _predict(
        self,
        at: Callable[[Array], Matrices],
        shape: tuple[int, ...],
        needed: Array | None,
        run: Callable[..., Array] = operator.call,
    ) -> Array:
        """Predictions for rows that are numbered through `shape`, with the outputs second."""
        rows = int(np.prod(shape))
        program, weights = self._program_for(rows)
        predicted = self.batches.predict(
            lambda index: run(program, weights, at(index)), rows, needed
        )
        return jnp.moveaxis(predicted.reshape(*shape, -1), -1, 1)


def _unravelled(index: Array, length: int) -> tuple[Array, Array]:
    """The quotient and the remainder. `jnp.divmod` would spend kernels on negative numbers."""
    divisor = jnp.asarray(length, index.dtype)
    return lax.div(index, divisor), lax.rem(index, divisor)


def _index_of(owners: tuple[int, ...]) -> np.ndarray | slice:
    return slice(len(owners)) if owners == tuple(range(len(owners))) else np.array(owners)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _where_finite(program: Program, weights: list[Array], batch: Matrices, real: Matrices) -> Array:
    """The program, with a derivative of 0 for the rows that it predicts no number for."""
    return program(weights, batch)


@_where_finite.defjvp
def _derivative(program: Program, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """A `real` row stands in for those, since 0 times their NaN would spoil a whole gradient."""
    weights, batch, real = primals
    predicted = program(weights, batch)
    is_finite = jnp.isfinite(predicted).all(1, keepdims=True)
    safe = tuple(jnp.where(is_finite, rows, row) for rows, row in zip(batch, real, strict=True))
    change = jax.jvp(lambda weights: program(weights, safe), (weights,), (tangents[0],))[1]
    return predicted, jnp.where(is_finite, change, 0)


@dataclasses.dataclass(frozen=True)
class TracedModel:
    """A model and a table, which become a predictor once the engine has chosen their batches."""

    model: JaxModel
    x: Matrices
    of_column: Sequence[int]  # each column's variable
    widest: int  # numbers that the model's widest array holds for a row
    batch_size: int | None
    shares_itself: bool = False

    def most_rows(self, platform: Platform) -> int:
        if self.batch_size is None:
            return platform.batch_size(self.widest)
        return max(self.batch_size >> platform.halvings, 1)

    def predictor(self, batches: Batches, place: Callable[[Any], Any]) -> TracedPredictor:
        traces = [self.model.trace(size, batches.mesh) for size in batches.sizes]
        programs = tuple(program for program, _ in traces)
        weights = tuple(self.model.placed(of_trace, place) for _, of_trace in traces)
        owners = (np.take(self.of_column, some).tolist() for some in self.model.packing.columns)
        return TracedPredictor(self.x, weights, programs, tuple(map(tuple, owners)), batches)

    def for_slopes(self) -> "TracedModel":
        return dataclasses.replace(self, model=self.model.for_slopes())

    def without_link(self) -> "TracedModel":
        return dataclasses.replace(self, model=self.model.without_link())

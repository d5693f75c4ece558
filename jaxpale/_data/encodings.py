"""One feature in several columns: how the quantity that they stand for is read from them."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpale._data.columns import Column, read_array_column

DETERMINED = 0.99  # R²
MOST_KNOTS = 1_000
EARLY = 0.5  # degrees by which rounding may put a row before the start

Points = Float[np.ndarray, "rows columns"]


class Leader(NamedTuple):
    """One of the columns is the quantity itself."""

    place: int  # among the feature's columns

    def column(self, name: Hashable, parts: Sequence[Column], categorical: bool) -> Column:
        return parts[self.place]


class Circle(NamedTuple):
    """Two of the columns are its sine and cosine, each shifted and scaled. It is in degrees."""

    places: tuple[int, int]
    centre: tuple[float, float]
    radii: tuple[float, float]
    start: float = 0.0

    def standardised(self, points: Points) -> Float[np.ndarray, "rows 2"]:
        return (points[:, list(self.places)] - self.centre) / self.radii

    def degrees(self, points: Points) -> Float[np.ndarray, " rows"]:
        angle, first = np.degrees(np.arctan2(*self.standardised(points).T)), self.start - EARLY
        return np.round((angle - first) % 360 + first, 3) + 0.0  # equal hours get equal angles

    def column(self, name: Hashable, parts: Sequence[Column], categorical: bool) -> Column:
        return read_array_column(name, self.degrees(points_of(name, parts)), categorical)


class Knots(NamedTuple):
    """Points along the line that the columns trace, with the quantity at each, from `display`."""

    quantities: tuple[float, ...]
    points: tuple[tuple[float, ...], ...]

    @classmethod
    def of(cls, quantity: Column, points: Points) -> "Knots":
        known = np.flatnonzero(~quantity.missing & np.isfinite(points).all(1))
        values, first = np.unique(quantity.sortable[known].astype(float), return_index=True)
        kept = np.arange(len(values))
        if len(values) > MOST_KNOTS:  # half go by rank, and half by size for the sake of the tails
            shares = np.linspace(0, 1, MOST_KNOTS // 2)
            by_size = np.searchsorted(values, values[0] + shares * np.ptp(values))
            kept = np.unique(np.r_[shares * kept[-1], by_size].astype(int).clip(0, kept[-1]))
        rows = points[known[first[kept]]].tolist()
        return cls(tuple(values[kept].tolist()), tuple(map(tuple, rows)))

    def column(self, name: Hashable, parts: Sequence[Column], categorical: bool) -> Column:
        """For new rows: the quantity at the nearest point of the line."""
        from scipy.spatial import KDTree  # slow to import

        points, line = points_of(name, parts), np.array(self.points)
        is_known, points = np.isfinite(points).all(1), np.nan_to_num(points)
        nearest = KDTree(line).query(points)[1]
        neighbours = np.clip([nearest - 1, nearest + 1], 0, len(line) - 1)
        ways = line[neighbours] - line[nearest]
        reach = ((points - line[nearest]) * ways).sum(-1)
        part = np.clip(reach / np.maximum((ways**2).sum(-1), 1e-300), 0, 1) * (not categorical)
        side, quantity = (part * reach).argmax(0)[None], np.array(self.quantities)
        rise = np.take_along_axis(part * (quantity[neighbours] - quantity[nearest]), side, 0)[0]
        values = np.where(is_known, quantity[nearest] + rise, np.nan)
        return read_array_column(name, values, categorical)


Encoding = Leader | Circle | Knots


def points_of(name: Hashable, parts: Sequence[Column]) -> Points:
    if any(part.floats is None for part in parts):
        raise TypeError(f"The columns of the encoded feature {name!r} must all hold numbers.")
    return np.stack([part.floats for part in parts], axis=1, dtype=float)  # type: ignore[misc]


def is_function_of(quantity: Column, column: Column) -> bool:
    """Whether rows that tie in the quantity agree in the column, and others lie along one line.

    Noise goes up and down the column's ranks many times as the quantity rises, and a line seldom.
    """
    order = np.lexsort((quantity.sortable, quantity.missing))
    rising, lacks = quantity.sortable[order], quantity.missing[order]
    is_tied = (rising[1:] == rising[:-1]) & (lacks[1:] == lacks[:-1])
    rank = np.unique(column.sortable, return_inverse=True)[1]
    rank = np.where(column.missing, -1, rank)[order]
    values = rank.astype(float) if column.floats is None else np.nan_to_num(column.floats[order])
    scaled = values.astype(float) / (abs(values.astype(float)).max() or 1)
    steps = np.diff(scaled)[is_tied]
    if len(steps) and steps @ steps / len(steps) / 2 > (1 - DETERMINED) * scaled.var() + 1e-12:
        return False
    sweeps = abs(np.diff(rank)).sum() / max(np.ptp(rank), 1)
    return bool(is_tied.mean() >= 0.5 or sweeps <= max(len(rank) ** 0.5, 4))

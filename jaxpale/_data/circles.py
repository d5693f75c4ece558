"""Find the sines and cosines of one angle. Moving one of them alone would leave their circle."""

import functools
import re
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import jax
import narwhals.stable.v2 as nw
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpale._data.columns import Column, read_array_column
from jaxpale._data.encodings import Circle, Points, is_function_of
from jaxpale._data.frames import FrameSource
from jaxpale._data.sources import ArraySource, Source
from jaxpale._engine.devices import to_host

SCREENED, SAMPLED = 48, 256  # rows
MOST_COLUMNS = 2_048  # beyond which only those that are named as sines and cosines are tried
TOLERANCE = 0.01  # of the radius
FEWEST_POINTS, LEAST_ARC, HIGHEST_HARMONIC = 6, 119, 24
_TRIGONOMETRY = re.compile(r"(?=((?:sin|cos)(?:ine|e)?))", re.IGNORECASE)


class FoundCircle(NamedTuple):
    name: Hashable
    columns: list[int]  # rising
    leader: int | None  # a column that matches the angle
    pair: tuple[int, int]  # the columns of the sine and the cosine
    circle: Circle  # of those two alone


def may_hold_circles(source: Source) -> bool:
    """From a sample of its rows, which is all that is fetched of a table on a device."""
    sample = _sample(source, _some_rows(np.arange(source.shape[0])), None)
    return next(_circles_among(*sample, None), None) is not None


def find_circles(
    source: Source, names: Sequence[Hashable], taken: set[int], counted: np.ndarray
) -> Iterator[FoundCircle]:
    """Among the columns that are not `taken`, on the rows that are `counted`."""
    rows = _some_rows(counted)
    values, columns = _sample(source, rows, names)
    is_free = ~np.isin(columns, list(taken))
    values, columns, taken = values[:, is_free], columns[is_free], set(taken)

    @functools.cache
    def read(column: int) -> Column:
        whole = source.column(column, names[column], False)
        return whole if len(counted) == source.shape[0] else whole.at(counted)

    def numbers(some: Sequence[int]) -> Points:
        return np.stack([read(column).floats for column in some], axis=1, dtype=float)  # type: ignore[misc]

    candidates = [
        (pair, columns[_are_sinusoids(angle, values)].tolist())
        for pair, angle in _circles_among(values, columns, names)
    ]
    # The angle that has the most harmonics comes first, and takes them.
    for pair, waves in sorted(candidates, key=lambda candidate: -len(candidate[1])):
        if not taken.isdisjoint(pair) or (circle := fit_circle(numbers(pair))) is None:
            continue
        angle = circle.degrees(numbers(pair))
        waves = [wave for wave in waves if wave not in taken and wave not in pair]
        waves = [*pair, *(wave for wave in waves if _are_sinusoids(angle, numbers([wave]))[0])]
        taken.update(waves)
        others = [column for column in range(len(names)) if column not in taken][:MOST_COLUMNS]
        leaders = [other for other in others if _matches(read(other), angle, numbers(pair))]
        leader = min(leaders, key=lambda column: read(column).categorical, default=None)
        taken.update(leaders)
        name = _name([names[wave] for wave in waves], names) if leader is None else names[leader]
        yield FoundCircle(name, sorted([*waves, *leaders]), leader, pair, circle)


def _some_rows(rows: np.ndarray) -> np.ndarray:
    """Steps of the golden ratio keep time with no cycle."""
    places = (np.arange(SAMPLED) * 0.618033988749895 % 1 * len(rows)).astype(int)
    return rows[list(dict.fromkeys(places.tolist()))]


def _sample(
    source: Source, rows: np.ndarray, names: Sequence[Hashable] | None
) -> tuple[Points, Int[np.ndarray, " columns"]]:
    """Its columns of floats, but for those of images and other arrays with several axes."""
    parts, columns = [np.zeros((len(rows), 0))], list[int]()
    leaves = jax.tree.leaves(source.native) if isinstance(source, ArraySource) else []
    if leaves and all(leaf.dtype != object for leaf in leaves):
        starts = [array.start for array in source.arrays] or [0]
        for leaf, start in zip(leaves, starts, strict=True):
            if leaf.ndim <= 2 and jax.numpy.issubdtype(leaf.dtype, np.floating):
                with jax.transfer_guard("allow"), jax.ensure_compile_time_eval():
                    parts.append(to_host(leaf[rows]).reshape(len(rows), -1))
                columns += range(start, start + parts[-1].shape[1])
    else:
        for column in range(source.shape[1]):
            if (floats := _as_floats(source, column, rows)) is not None:
                parts.append(floats[:, None])
                columns.append(column)
    kept = np.arange(len(columns))
    if len(columns) > MOST_COLUMNS:
        is_named = [bool(names and _TRIGONOMETRY.search(str(names[column]))) for column in columns]
        kept = np.flatnonzero(is_named)[:MOST_COLUMNS]
    return np.concatenate(parts, axis=1, dtype=float)[:, kept], np.array(columns, int)[kept]


def _as_floats(source: Source, column: int, rows: np.ndarray) -> np.ndarray | None:
    if isinstance(source, FrameSource):
        series = source.series[column]
        if not (series.dtype.is_float() or series.dtype in (nw.Object, nw.Decimal)):
            return None
    if (values := source.values(column)).dtype.kind not in "fO":
        return None
    some = np.asarray(getattr(values, "array", values)[rows])
    return some if some.dtype.kind == "f" else read_array_column("", some, False).floats


def _circles_among(
    values: Points, columns: np.ndarray, names: Sequence[Hashable] | None
) -> Iterator[tuple[tuple[int, int], np.ndarray]]:
    """The columns of each sine and cosine, and their angle. The two lack the same rows."""
    is_known, by_gaps = np.isfinite(values), dict[bytes, list[int]]()
    for place, known_rows in enumerate(is_known.T):
        by_gaps.setdefault(known_rows.tobytes(), []).append(place)
    for places in by_gaps.values():
        known = values[np.flatnonzero(is_known[:, places[0]])[:SCREENED]][:, places]
        if len(places) < 2 or len(known) < FEWEST_POINTS:
            continue
        for both in np.array(places)[_may_be_circles(known)]:
            is_cosine_first = names and _stems(*(names[column] for column in columns[both]))[1]
            both = both[::-1] if is_cosine_first else both
            if (circle := fit_circle(values[:, both])) is not None:
                yield tuple(columns[both].tolist()), circle.degrees(values[:, both])


@np.errstate(all="ignore")
def _may_be_circles(values: Points) -> Int[np.ndarray, "pairs 2"]:
    """On a circle, some quadratic in one column equals one in the other.

    So the planes that each column spans with its square have a canonical correlation of 1.
    """

    def unit(vectors: np.ndarray) -> np.ndarray:
        centred = vectors - vectors.mean(0)
        length = np.linalg.norm(centred, axis=0)
        return np.where(length > 1e-6 * np.linalg.norm(vectors, axis=0), centred / length, 0)

    line = unit(values)
    bend = unit(line**2 - line * (line**3).sum(0))
    # A column that a few rows dominate would match any other that they dominate.
    usable = np.flatnonzero(bend.any(0) & ((line**2).max(0) < 0.9))
    line, bend = line[:, usable].astype(np.float32), bend[:, usable].astype(np.float32)
    products = [u.T @ v for u in (line, bend) for v in (line, bend)]
    # The sum of their squares bounds the canonical correlation, and is quicker to find.
    first, second = np.nonzero(np.square(products).sum(0) > 0.98)
    first, second = first[first < second], second[first < second]
    a, b, c, d = (product[first, second] for product in products)
    canonical = (np.hypot(a + d, b - c) + np.hypot(a - d, b + c)) / 2
    return usable[np.c_[first, second][(canonical > 0.995) & (abs(a) < 0.98)]]


@np.errstate(all="ignore")
def fit_circle(points: Float[np.ndarray, "rows 2"]) -> Circle | None:
    """By least squares for a² + p b² + q a + r b + s = 0, in standardised columns a and b."""
    points = points[np.isfinite(points).all(1)]
    if len(points) < FEWEST_POINTS or not (deviation := points.std(0)).all():
        return None
    a, b = ((points - points.mean(0)) / deviation).T
    p, q, r, s = np.linalg.lstsq(np.c_[b**2, a, b, np.ones(len(a))], -(a**2))[0]
    centre = np.array([-q / 2, -r / p / 2])
    radii = np.sqrt((centre**2 @ [1, p] - s) / np.array([1, p]))
    centre, radii = points.mean(0) + centre * deviation, radii * deviation
    circle = Circle((0, 1), tuple(centre.tolist()), tuple(radii.tolist()))
    if not (abs(np.hypot(*circle.standardised(points).T) - 1) <= TOLERANCE).all():
        return None
    angles = np.unique(circle.degrees(points))
    gaps = np.diff(angles, append=angles[0] + 360)
    if len(np.unique(angles.round())) < FEWEST_POINTS or gaps.max() > 360 - LEAST_ARC:
        return None
    is_arc = gaps.max() > max(1.5 * np.sort(gaps)[-2], 30)
    return circle._replace(start=float(np.roll(angles, -1)[gaps.argmax()])) if is_arc else circle


def _are_sinusoids(degrees: np.ndarray, values: Points) -> Bool[np.ndarray, " columns"]:
    """Of a whole multiple of the angle."""
    known, found = np.isfinite(degrees), np.zeros(values.shape[1], bool)
    angle, values = np.radians(degrees[known]), np.nan_to_num(values[known], posinf=0, neginf=0)
    for multiple in range(1, HIGHEST_HARMONIC + 1):
        waves = np.c_[np.sin(multiple * angle), np.cos(multiple * angle), np.ones(len(angle))]
        left = values - waves @ (np.linalg.pinv(waves, 1e-3) @ values)
        found |= abs(left).max(0) < TOLERANCE * min(multiple, 4) * np.ptp(values, axis=0)
    return found


def _matches(column: Column, degrees: np.ndarray, points: Points) -> bool:
    """Whether it names the angle's values one to one, or goes round with it evenly and once."""
    known = np.isfinite(degrees)
    if column.fault is not None or not np.array_equal(known, ~column.absent):
        return False
    some = _some_rows(np.flatnonzero(known))
    values, angle = column.sortable[some].astype(float), degrees[some]
    counts = {len(np.unique(part, axis=0)) for part in (values, angle, np.c_[values, angle])}
    if len(counts) > 1 or counts.pop() > len(some) / 2:
        order = np.argsort(values)
        values, turned = values[order] - values.min(), np.unwrap(angle[order], period=360)
        if column.categorical or not (0 < values[-1] < np.inf and 0 < np.ptp(turned) <= 361):
            return False
        share = values / values[-1]
        if abs(turned - np.polyval(np.polyfit(share, turned, 1), share)).max() > 2:
            return False
    return all(is_function_of(column, read_array_column("", wave, False)) for wave in points.T)


def _stems(first: Hashable, second: Hashable) -> tuple[str, bool]:
    """What two names share without "sin" and "cos", and whether the first is the cosine's."""

    def without_one(name: str) -> Iterator[tuple[str, bool]]:
        for found in _TRIGONOMETRY.finditer(name):
            for end in found.end(1), found.start(1) + 3:
                before, after = name[: found.start(1)], name[end:]
                after = after[1:] if before and before[-1] == after[:1] else after
                yield before + after, found[1].lower().startswith("cos")

    for stem, is_cosine in without_one(str(first)):
        if (stem, not is_cosine) in without_one(str(second)):
            return re.sub(r"^\((.*)\)$", r"\1", stem.strip("_-.: ")), is_cosine
    return "", False


def _name(of_waves: list[Hashable], names: Sequence[Hashable]) -> str:
    """`own` begins with the sine's and the cosine's."""
    stem = _stems(*of_waves[:2])[0]
    if len(of_waves) > 2:  # without the harmonic's number
        stem = re.sub(r"[_\-.: ]*1$|^1[_\-.: ]*", "", stem)
    return stem if stem and stem not in names else "+".join(map(str, of_waves[:2]))

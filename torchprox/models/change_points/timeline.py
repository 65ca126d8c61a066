"""Where the values of a series lie in time: their order, and their places on an even grid."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchprox.inference.notices import notify

_POINTS_A_VALUE, _POINTS_ALWAYS_ALLOWED = 8, 1000  # the most that a grid may have
_JITTER = 0.15  # how far from a whole number of steps a gap may be


class Timeline(NamedTuple):
    order: np.ndarray  # the rows, earliest first
    places: np.ndarray  # their increasing positions on the grid, from zero
    steps: np.ndarray  # the time of each position of the grid, from zero


def read_timeline(index: pd.Index) -> Timeline:
    """The timeline of a series. Labels that are not times are taken as they come, one step apart.

    Times that fit no even grid are their own grid, with the median gap as a step.
    """
    rows, times = np.arange(len(index)), _clock(index)
    if times is None:
        return Timeline(rows, rows, rows)
    if np.isnan(times).any():
        raise ValueError(f"the index of y has no time at position {np.isnan(times).argmax()}; drop that value")
    order = np.argsort(times, kind="stable")
    if (order != rows).any() and _is_row_numbers(index):
        notify(
            "The index of y looks like row numbers, and is not in order, so the values are taken in the order given. "
            "If it holds times, name it or call sort_index(); if not, call reset_index(drop=True)."
        )
        return Timeline(rows, rows, rows)
    gaps = np.diff(times[order])
    if not gaps.all():
        notify(f"The index of y repeats {index[order[gaps.argmin()]]}, so its values are taken as evenly spaced.")
        return Timeline(order, rows, rows)
    places = _grid_places(gaps)
    if places is None:
        return Timeline(order, rows, np.append(0, gaps.cumsum()) / np.median(gaps))
    return Timeline(order, places, np.arange(places[-1] + 1))


def _is_row_numbers(index: pd.Index) -> bool:
    """Whether this may be pandas' default index, after sorting by another column or dropping a few rows."""
    return index.dtype.kind in "iu" and index.name is None and index.min() == 0 and index.max() < 2 * len(index)


def _grid_places(gaps: np.ndarray) -> np.ndarray | None:
    """The places on the coarsest grid that holds every time: exactly if it can, and otherwise nearly."""
    most = max(_POINTS_A_VALUE * len(gaps), _POINTS_ALWAYS_ALLOWED)
    exact = [(gaps.min() / parts, 1e-6) for parts in range(1, int(most * gaps.min() / gaps.sum()) + 1)]
    for step, tolerance in [*exact, (gaps[gaps <= 1.25 * gaps.min()].mean(), _JITTER)]:
        steps = np.rint(gaps / step)
        if steps.sum() <= most and abs(gaps / step - steps).max() <= tolerance:
            return np.append(0, steps.cumsum()).astype(int)
    return None


def _clock(index: pd.Index) -> np.ndarray | None:
    """Each label's time as a number, NaN if it is missing; or None if the labels are not times."""
    if isinstance(index, pd.MultiIndex):
        return _clock_of_levels(index)
    if isinstance(index, pd.IntervalIndex):
        return _clock(index.left)
    if isinstance(index, pd.CategoricalIndex):
        times = _clock(index.categories)
        if times is None and index.ordered:
            times = np.arange(len(index.categories), dtype=float)
        return None if times is None else np.append(times, np.nan)[index.codes]
    if index.hasnans:
        times, known = np.full(len(index), np.nan), _clock(index.dropna()) if index.notna().any() else None
        times[index.notna()] = known
        return None if known is None else times
    if isinstance(index, pd.DatetimeIndex):
        return _calendar(index)
    if isinstance(index, pd.PeriodIndex | pd.TimedeltaIndex):
        return _elapsed(index.asi8)
    if index.dtype.kind in "iuf":
        return _elapsed(np.array(index.tolist()))
    parsed = _parsed(index.tolist())
    return None if parsed is None else _clock(parsed)


def _elapsed(ticks: np.ndarray) -> np.ndarray:
    """Counted from the first, since a float cannot hold every nanosecond of a date."""
    return (ticks - ticks.min()).astype(float)


def _calendar(index: pd.DatetimeIndex) -> np.ndarray:
    """Dates in their natural unit: their frequency, months, working days or days, whose lengths all vary."""
    if index.freq is not None:
        return _elapsed(index.asi8.argsort().argsort())
    local = index.tz_localize(None)
    if len(set(local.time)) > 1:
        return _elapsed(index.asi8)
    months, days = (local.to_numpy().astype(unit) for unit in ("M8[M]", "M8[D]"))
    if len(set(months)) == len(set(days)) and min(np.ptp(local.day), np.ptp(local.days_in_month - local.day)) <= 4:
        return _elapsed(months.astype(int))
    weekdays = set(local.day_of_week) == set(range(5))
    return _elapsed(np.busday_count(days.min(), days) if weekdays else days.astype(int))


def _parsed(labels: list[object]) -> pd.Index | None:
    """Python's own times and numbers, and text that begins with a year, as an index of their type."""
    kind, text = pd.api.types.infer_dtype(labels), [str(label) for label in labels]
    try:
        if kind in ("integer", "floating", "mixed-integer-float", "decimal"):
            return pd.Index(np.array(labels, float))
        if kind in ("timedelta", "timedelta64", "time"):
            return pd.to_timedelta(text if kind == "time" else labels)
        if all(isinstance(label, tuple) for label in labels):
            return pd.MultiIndex.from_tuples(labels)
        if all(re.fullmatch(r"\d{4}-?Q[1-4]", each) for each in text):
            return pd.PeriodIndex(text, freq="Q")
        if all(re.match(r"[12]\d{3}($|[-/]\d)", each) for each in text):
            return pd.to_datetime(text, format="ISO8601", utc=True)
    except (TypeError, ValueError):
        pass
    return None


def _clock_of_levels(index: pd.MultiIndex) -> np.ndarray | None:
    """Levels that vary are read as digits, the largest unit first, as in (year, quarter)."""
    if [str(name).lower() for name in index.names] == ["year", "month", "day"]:
        return _clock(pd.DatetimeIndex(pd.to_datetime(index.to_frame(), errors="coerce")))
    times = np.zeros(len(index))
    for level in map(index.get_level_values, range(index.nlevels)):
        if level.nunique(dropna=False) > 1:
            if (digits := _clock(level)) is None:
                return None
            values = np.unique(digits)
            times = times * (np.ptp(values) + np.diff(values).min(initial=np.ptp(values))) + digits
    return times

"""Putting times in order. Their labels stay as the user wrote them, except that numbers become numbers."""

import datetime
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dateutil import parser

from torchprox.io.notes import Notes
from torchprox.io.numbers import parse

_CLOCK = re.compile(r"(\d+)(?::(\d\d)(?::(\d\d(?:\.\d+)?))?|(?= ?[ap])) ?(?:([ap])\.?m\.?)?", re.IGNORECASE)
_DAYS = "monday tuesday wednesday thursday friday saturday sunday"
_Reading = Callable[[str], Any]


def _number(text: str) -> float | None:
    value = parse(text, ".")
    value = parse(text, ",") if value is None else value
    return int(value) if value is not None and value.is_integer() else value


def _clock(text: str) -> float | None:
    """Seconds since midnight; a timetable's day may run past 24:00."""
    if not (match := _CLOCK.fullmatch(text)):
        return None
    hours = int(match[1]) % 12 + 12 * (match[4].lower() == "p") if match[4] else int(match[1])
    return 3600 * hours + 60 * int(match[2] or 0) + float(match[3] or 0)


def _weekday(text: str) -> int | None:
    return next((k for k, day in enumerate(_DAYS.split()) if text.casefold() in (day, day[:3])), None)


def _seconds(moment: datetime.datetime) -> float:
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()


def _date(day_first: bool) -> _Reading:
    def reading(text: str) -> float | None:
        try:
            return _seconds(datetime.datetime.fromisoformat(text))
        except ValueError:
            pass
        numeric = re.match(r"(\d\d?)([-/.])(\d\d?)(?!\d)", text)
        if numeric and int(numeric[3 if day_first else 1]) > 12:
            return None
        if not re.search(r"\d[-/.]\d|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", text, re.IGNORECASE):
            return None
        try:
            with warnings.catch_warnings(action="ignore"):  # about time zones that it does not know
                first = day_first and numeric is not None
                return _seconds(parser.parse(text, default=datetime.datetime(2000, 1, 1), dayfirst=first))
        except (ValueError, OverflowError):
            return None

    return reading


def _numbered(example: str) -> _Reading:
    """Labels like the example, with one number (t2) or with a year and others (2020-Q1, Q1 2020)."""
    shape = re.sub(r"\d+", "0", example).casefold()

    def reading(text: str) -> tuple[int, ...] | None:
        parts = sorted(re.findall(r"\d+", text), key=lambda part: len(part) != 4)
        fits = re.sub(r"\d+", "0", text).casefold() == shape and re.search(r"[^\W\d]", text)
        return (
            tuple(map(int, parts)) if fits and (len(parts) == 1 or (len(parts) == 2 and len(parts[0]) == 4)) else None
        )

    return reading


def _formatted(time_format: str) -> _Reading:
    def reading(text: str) -> float | None:
        try:
            return _seconds(datetime.datetime.strptime(text, time_format))
        except (ValueError, re.error):
            return None

    return reading


def _readings(example: str, time_format: str | None) -> list[list[_Reading]]:
    """Kinds of time to try in turn, each with its rival readings."""
    if time_format is not None:
        return [[_formatted(time_format)]]
    return [[_number], [_clock], [_weekday], [_date(False), _date(True)], [_numbered(example)]]


def are_times(texts: Sequence[str], time_format: str | None) -> bool:
    readings = sum(_readings(texts[0], time_format), [])  # noqa: RUF017
    return any(all(reading(text) is not None for text in texts) for reading in readings)


def order_times(
    texts: Sequence[str], where: Callable[[int], str], time_format: str | None, notes: Notes
) -> tuple[np.ndarray, list[Any]]:
    """Each text's place in time, and the label of each place. `where` says where a text was first seen."""
    nearest: list[Any] = [None] * len(texts)
    for rivals in _readings(texts[0], time_format):
        attempts = [[reading(text) for text in texts] for reading in rivals]
        nearest = min([nearest, *attempts], key=lambda moments: moments.count(None))
        complete = [moments for moments in attempts if None not in moments]
        if not complete:
            continue
        places, *others = (_ranks(moments) for moments in complete)
        if others and (places != others[0]).any():
            k = int(np.argmax(places != others[0]))
            raise ValueError(
                f"{where(k)}: the order of the times depends on whether {texts[k]!r} has the day or the month "
                "first; set time_format, such as '%d/%m/%Y'"
            )
        labels = complete[0] if rivals == [_number] else texts
        return places, [labels[k] for k in np.unique(places, return_index=True)[1]]
    if time_format is not None or nearest.count(None) < len(texts) / 2:
        k = nearest.index(None)
        kind = "a time like the others" if time_format is None else f"a time in the format {time_format!r}"
        raise ValueError(f"{where(k)}: {texts[k]!r} is not {kind}")
    if len(texts) > 1:
        notes.doubt(f"Times such as {texts[0]!r} are not numbers or dates, so they were kept in the order they came.")
    return np.arange(len(texts)), list(texts)


def _ranks(moments: Sequence[Any]) -> np.ndarray:
    rank = {moment: k for k, moment in enumerate(sorted(set(moments)))}
    return np.array([rank[moment] for moment in moments])

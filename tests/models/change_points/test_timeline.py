"""A series indexed by any kind of time is put in order, and its gaps count."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from dateutil import tz

import torchprox as tp
from tests.models.frames import SHORT
from torchprox.models.change_points.timeline import read_timeline

DAYS = pd.date_range("2024-03-20", periods=24)
MONTHS = pd.period_range("2019-11", periods=24, freq="M")
EVEN = {
    "years": pd.Index(range(1990, 2014)),
    "nullable": pd.Index(range(0, 120, 5), dtype="Int64"),
    "decimal years": pd.Index(np.round(2000 + np.arange(24) / 12, 3)),
    "days over a change of the clocks": DAYS.tz_localize("Europe/London"),
    "hours over one": pd.date_range("2024-10-26 12:00", periods=24, freq="h", tz="Europe/London"),
    "a fixed offset": DAYS.tz_localize(tz.tzoffset(None, 3600)),
    "jittered minutes": DAYS[0] + pd.to_timedelta(60 * np.arange(24) + np.sin(np.arange(24)), unit="s"),
    "working days": pd.bdate_range("2024-01-01", periods=24),
    "month ends": pd.date_range("2020", periods=24, freq="ME"),
    "last working days": pd.date_range("2020", periods=24, freq="BQE"),
    "periods": MONTHS,
    "durations": pd.timedelta_range(0, periods=24, freq="250ms"),
    "dates": pd.Index(DAYS.date),
    "times of day": pd.Index(pd.date_range("2020", periods=24, freq="15min").time),
    "text": DAYS.strftime("%Y-%m-%d"),
    "months as text": MONTHS.astype(str),
    "quarters as text": pd.period_range("2000", periods=24, freq="Q").astype(str),
    "intervals": pd.interval_range(0, 24),
    "categories": pd.CategoricalIndex(list("zyxwvutsrqponmlkjihgfedc"), list("zyxwvutsrqponmlkjihgfedc"), True),
    "year and month": pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month]),
    "year, month and day": pd.MultiIndex.from_arrays([DAYS.year, DAYS.month, DAYS.day], names=["year", "month", "day"]),
    "one country": pd.MultiIndex.from_product([["Peru"], MONTHS]),
}
KEPT = np.delete(np.arange(24), [3, 9, 10, 11, 12, 20])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("index", EVEN.values(), ids=EVEN)
def test_shuffled_times_with_gaps_find_their_places(index):
    rows = np.random.default_rng(0).permutation(KEPT)
    order, places, _ = read_timeline(index[rows])
    assert rows[order].tolist() == places.tolist() == KEPT.tolist()
    order, places, _ = read_timeline(index[::-1])
    assert order[::-1].tolist() == places.tolist() == list(range(24))


def test_the_grid_may_be_finer_than_any_gap():
    assert read_timeline(pd.Index([0, 4, 10, 14])).places.tolist() == [0, 2, 5, 7]


def test_times_on_no_grid_are_kept():
    times = np.sort(np.random.default_rng(0).random(50))
    _, places, steps = read_timeline(pd.Index(times))
    assert places.tolist() == list(range(50))
    np.testing.assert_allclose(steps * np.median(np.diff(times)), times - times[0])


def test_doubtful_indexes_are_pointed_out():
    assert read_timeline(pd.Index(["c", "a", "b"])).order.tolist() == [0, 1, 2]
    with pytest.warns(tp.SamplingWarning, match="row numbers"):
        assert read_timeline(pd.Index([2, 0, 1])).order.tolist() == [0, 1, 2]
    with pytest.warns(tp.SamplingWarning, match="repeats 2001"):
        assert read_timeline(pd.Index([2002, 2001, 2001])).order.tolist() == [1, 2, 0]
    with pytest.raises(ValueError, match="no time at position 1"):
        read_timeline(pd.DatetimeIndex(["2020", None, "2021"]))


@pytest.mark.filterwarnings("ignore::torchprox.SamplingWarning")
@pytest.mark.parametrize("kind", ["years", "nullable", "a fixed offset", "periods", "dates", "year and month"])
def test_a_series_given_newest_first_is_dated_rightly(kind, tmp_path):
    index = EVEN[kind]
    series = pd.Series(3.0 * (np.arange(24) >= 15) + np.random.default_rng(0).normal(0, 0.1, 24), index)
    tp.models.ChangePoints().fit(series[::-1], **SHORT | {"draws": 30}).save(tmp_path / "post.nc")
    post = tp.load(tmp_path / "post.nc")
    assert post.changes().idxmax() == index[15] and post.predict().index.identical(index)
    tp.plots.change_points(post).savefig(io.BytesIO(), dpi=20)


@pytest.mark.filterwarnings("ignore::torchprox.SamplingWarning")
@pytest.mark.parametrize("order", [0, 1])
def test_a_gap_is_a_run_of_missing_values(order):
    """The jump is in the gap, and the bend just inside its start."""
    times = np.arange(24)
    level = abs(times - 9.0) if order else 5.0 * (times >= 11)
    series = pd.Series(level + np.random.default_rng(0).normal(0, 0.02, 24), MONTHS).iloc[KEPT]
    post, padded = (tp.models.ChangePoints(order).fit(y, **SHORT) for y in (series, series.reindex(MONTHS)))
    assert torch.equal(post["level"], padded["level"][..., KEPT]) and post.predict().index.equals(series.index)
    assert post.changes().idxmax() == MONTHS[8 if order else 13] and post.changes().max() > 0.9
    assert f"level[{MONTHS[13]}]" in post.summary().index

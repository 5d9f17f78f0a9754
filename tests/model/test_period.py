from datetime import date

import numpy as np
import pandas as pd
import pytest

from refgrid.model.period import ALL, ALL_TIME, PERIODS, common_period

DAYS = np.arange("1967-11-20", "1973-02-10", dtype="datetime64[D]")
DATED = [period for period in PERIODS.values() if period is not ALL]


@pytest.mark.parametrize(
    ("name", "code"), [("year", "Y"), ("quarter", "Q"), ("month", "M"), ("day", "D")]
)
def test_starts_and_labels_agree_with_pandas(name, code):
    period, times = PERIODS[name], pd.DatetimeIndex(DAYS) + pd.Timedelta("23:59:59")
    spans = times.to_period(code)
    np.testing.assert_array_equal(period.starts(times.to_numpy()), spans.start_time)
    assert period.start(times[100]) == spans[100].start_time.date()
    assert period.label(period.start(times[100])) == str(spans[100])


def test_weeks_and_seasons_are_labelled_across_the_new_year():
    week, season = PERIODS["week"], PERIODS["season"]
    assert week.label(week.start(date(2025, 1, 1))) == "2025-W01"
    assert season.label(season.start(date(2000, 2, 29))) == "Dec-Feb 1999/00"
    assert season.label(season.start(date(2000, 8, 31))) == "Jun-Aug 2000"


@pytest.mark.parametrize("period", DATED, ids=lambda period: period.name)
def test_a_span_ends_where_the_next_starts(period):
    starts = np.unique(period.starts(DAYS))
    np.testing.assert_array_equal(period.ends(starts[:-1]), starts[1:])
    assert np.isnat(period.starts(np.array(["NaT"], "datetime64[s]"))).all()
    assert period.start(None) == period.start(ALL_TIME) == ALL.start(DAYS[0].item()) == ALL_TIME


def test_a_kind_merges_into_just_those_that_split_none_of_its_spans():
    for short in PERIODS.values():
        for long in PERIODS.values():
            whole = (long.starts(short.starts(DAYS)) == long.starts(DAYS)).all()
            assert short.fits_in(long) == whole, (short.name, long.name)
    assert common_period([PERIODS["day"], PERIODS["month"]]) is PERIODS["month"]
    assert common_period([]) is ALL

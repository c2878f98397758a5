"""Which dates are regular, and what is said of those that are not."""

import warnings

import numpy as np
import pandas as pd
import pytest

import dyntex
from dyntex._support.dates import warn_of_irregular_index

DAYS = pd.date_range("2024-01-01", periods=60)
BERLIN_HOURS = pd.date_range("2024-03-25", "2024-11-02", freq="h", tz="Europe/Berlin")
SPRING_DAYS = pd.date_range("2024-03-01", periods=60, tz="America/New_York")


def plain(index):
    """The same dates as a file would give them, without pandas's record of their frequency."""
    return pd.DatetimeIndex(index, freq=None)


def warnings_for(value):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_of_irregular_index("y", value)
    return [str(one.message) for one in caught]


def series(index):
    return pd.Series(np.zeros(len(index)), index)


FREQUENCIES = [
    "100ns",
    "ms",
    "15min",
    "h",
    "bh",
    "D",
    "2D",
    "B",
    "2B",
    "3B",
    "W",
    "SMS",
    "MS",
    "ME",
    "BME",
    "QS",
    "QE",
    "YS",
    "YE",
]


@pytest.mark.parametrize("frequency", FREQUENCIES)
def test_every_calendar_is_regular_until_a_row_is_absent_repeated_or_reversed(frequency):
    index = plain(pd.date_range("2001-01-01", periods=70, freq=frequency))
    assert not warnings_for(series(index))
    for changed, word in [
        (index.delete(42), "skip"),
        (index.insert(30, index[30]), "repeat"),
        (index[::-1], "run backwards"),
        (index[[1, 0, *range(2, 70)]], "run backwards"),
    ]:
        (message,) = warnings_for(series(changed))
        assert f"the dates of y {word} (" in message


REGULAR = {
    "hours in a zone": plain(BERLIN_HOURS),
    "local hours without their zone": BERLIN_HOURS.tz_localize(None),
    "days in a zone": plain(SPRING_DAYS),
    "local midnights in UTC": plain(SPRING_DAYS.tz_convert("UTC")),
    "six-hourly by the local clock": pd.date_range("2024-03-29", periods=20, freq="6h").tz_localize("Europe/Berlin"),
    "Sunday to Thursday": plain(pd.bdate_range("2024-01-01", periods=40, freq="C", weekmask="Sun Mon Tue Wed Thu")),
    "the caller's holidays": pd.bdate_range("2024-01-01", periods=40, freq="C", holidays=["2024-01-17"]),
    "over one weekend": pd.to_datetime(["2024-01-04", "2024-01-05", "2024-01-08"]),
    "jitter": DAYS + pd.to_timedelta(np.random.default_rng(0).uniform(0, 60, 60), "min"),
    "periods": pd.period_range("2000Q1", periods=9, freq="Q"),
    "one row": DAYS[:1],
    "numbers": [5, 3, 3, 9],
    "names": ["b12", "a10", "a10"],
}


@pytest.mark.parametrize("name", REGULAR)
def test_regular_dates_and_other_labels_pass(name):
    assert not warnings_for(series(REGULAR[name]))


IRREGULAR = {
    "15 days absent": (DAYS.delete(range(20, 35)), r"skip (2024-01-20 is followed by 2024-02-05)"),
    "one weekend absent": (DAYS.delete([5, 6]), "asfreq"),
    "newest first, with a frequency": (DAYS[::-1], "sort_index"),
    "an hour absent on an ordinary Sunday": (BERLIN_HOURS[:3000].tz_localize(None).delete(24 * 76 + 2), "skip"),
    "an hour absent in a zone": (BERLIN_HOURS.delete(24 * 6 + 2), "skip"),
    "periods": (pd.period_range("2000-01", periods=9, freq="M").delete(4), "skip (2000-04 is followed by 2000-06)"),
    "durations": (pd.to_timedelta([0, 1, 2, 4], "s"), "skip"),
    "date objects": (DAYS.date[::-1], "backwards"),
    "text": (DAYS.strftime("%d/%m/%Y").delete(40), "skip (09/02/2024 is followed by 11/02/2024)"),
    "uneven": (pd.to_datetime([0, 20, 40, 70, 90], unit="s"), "unevenly"),
    "two series, stacked": (pd.MultiIndex.from_product([["a", "b"], DAYS]), "backwards"),
}


@pytest.mark.parametrize("name", IRREGULAR)
def test_irregular_dates_get_one_warning_with_the_place_or_the_remedy(name):
    index, words = IRREGULAR[name]
    (message,) = warnings_for(series(index).to_frame())
    assert words in message


def test_the_series_of_a_list_is_named():
    (message,) = warnings_for([series(DAYS), series(DAYS[::-1]), series(DAYS[::-1])])
    assert "y[1]" in message


def filter_table(tmp_path, names, labels):
    (tmp_path / "y.csv").write_text(f"{names},level\n" + "".join(f"{label},1.5\n" for label in labels))
    dyntex.filter_file(dyntex.LinearSystem(1, 1, 1, 1, 1), tmp_path / "y.csv", tmp_path / "x.csv", force=True)


BUSINESS_DAYS = pd.bdate_range("2023-12-01", periods=50)
MONTHS = pd.date_range("2019-01-01", periods=50, freq="MS")
HOURS = pd.date_range("2024-10-26", periods=50, freq="h", tz="Europe/Berlin")
COLUMNS = {
    "ISO": ("date", BUSINESS_DAYS.strftime("%Y-%m-%d")),
    "American": ("when", BUSINESS_DAYS.strftime("%m/%d/%Y")),
    "German": ("Datum", BUSINESS_DAYS.strftime("%d.%m.%Y")),
    "digits": ("date", BUSINESS_DAYS.strftime("%Y%m%d")),
    "serial": ("Date", (BUSINESS_DAYS - pd.Timestamp("1899-12-30")).days),
    "Unix": ("timestamp", BUSINESS_DAYS.as_unit("s").astype(int)),
    "month names": ("month", MONTHS.strftime("%b %Y")),
    "year and month": ("year,month", MONTHS.strftime("%Y,%m")),
    "quarters": ("quarter", pd.period_range("2001Q1", periods=50, freq="Q").astype(str)),
    "years": ("year", np.arange(1871, 1921)),
    "seconds": ("time (s)", np.arange(50) / 8),
    "offsets": ("time", HOURS.map(pd.Timestamp.isoformat)),
    "date and clock": ("date,time", HOURS.strftime("%Y-%m-%d,%H:%M")),
    "beside another date": ("date,revised", BUSINESS_DAYS.strftime("%Y-%m-%d,2025-01-01")),
    "beside a serial number": ("id,date", [f"{9000 - 7 * k},{day.date()}" for k, day in enumerate(BUSINESS_DAYS)]),
}


@pytest.mark.filterwarnings("error::dyntex.DyntexWarning")
@pytest.mark.parametrize("name", COLUMNS)
def test_a_tables_dates_are_checked_however_they_are_written(name, tmp_path):
    names, labels = COLUMNS[name]
    labels = list(labels)
    filter_table(tmp_path, names, labels)
    for changed, words in [
        (labels[::-1], "run backwards .* oldest first"),
        (labels[:41] + labels[42:], "skip .* add a row"),
        (labels[:41] + labels[40:], "repeat .* one row for each"),
    ]:
        with pytest.warns(dyntex.DyntexWarning, match=f"y.csv {words}"):
            filter_table(tmp_path, names, changed)


@pytest.mark.filterwarnings("error::dyntex.DyntexWarning")
def test_a_year_may_repeat_beside_its_quarter(tmp_path):
    filter_table(tmp_path, "year,quarter", ["2000,Q3", "2000,Q4", "2001,Q1", "2001,Q2"])
    with pytest.warns(dyntex.DyntexWarning, match="repeat"):
        filter_table(tmp_path, "year,quarter", ["2000,Q3", "2000,Q3", "2000,Q4"])


LEVEL = dyntex.LinearSystem(A=1, Q=1, C=1, R=1, P0=1)
CALLS = {
    "run": lambda y: dyntex.KalmanFilter(LEVEL).run(y),
    "smooth": lambda y: dyntex.KalmanFilter(LEVEL).smooth(y),
    "log_likelihood": lambda y: dyntex.KalmanFilter(LEVEL).log_likelihood(y),
    "covariances": lambda y: dyntex.KalmanFilter(LEVEL).covariances(y),
    "smoothed_covariances": lambda y: dyntex.KalmanFilter(LEVEL).smoothed_covariances(y),
    "forecast": lambda y: dyntex.KalmanFilter(LEVEL).forecast(y, 3),
    "sample_posterior": lambda y: dyntex.KalmanFilter(LEVEL).sample_posterior(y),
    "the PKF": lambda y: dyntex.PerceptualKalmanFilter(LEVEL, len(y)).run(y.to_frame()),
    "a list": lambda y: dyntex.KalmanFilter(LEVEL).run([y, y[:5]]),
    "inputs": lambda u: dyntex.KalmanFilter(dyntex.LinearSystem(1, 1, 1, 1, 1, control=1)).run(u.values, inputs=u),
    "fit_system": lambda y: dyntex.fit_system(y, LEVEL, learn="R"),
}


@pytest.mark.parametrize("name", CALLS)
def test_each_public_call_warns_once_of_a_series_that_runs_newest_first(name):
    with pytest.warns(dyntex.DyntexWarning) as caught:
        CALLS[name](pd.Series(np.random.default_rng(0).normal(size=12), DAYS[:12][::-1]))
    assert sum("run backwards" in str(one.message) for one in caught) == 1


@pytest.mark.parametrize("frequency", ["15min", "h", "D", "B", "2B", "W", "MS", "ME", "QS", "YE"])
@pytest.mark.parametrize("absent", [1, 3, 20])
def test_the_advised_frequency_restores_the_absent_date(frequency, absent):
    index = plain(pd.date_range("2001-01-01", periods=30, freq=frequency))
    skipping = series(index.delete(absent))
    (message,) = warnings_for(skipping)
    assert skipping.asfreq(message.split(".asfreq('")[1].split("'")[0]).index.equals(index)


@pytest.mark.parametrize("index", [DAYS, DAYS.to_period(), DAYS - DAYS[0]])
@pytest.mark.parametrize("row", [0, 7])
def test_a_missing_date_in_an_index_is_reported(index, row):
    (message,) = warnings_for(series(index.where(np.arange(60) != row)))
    assert f"missing (NaT) in 1 of 60 rows, first in row {row}" in message

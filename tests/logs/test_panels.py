# ruff: noqa: E501 - a log reads best on one line, with " / " between its rows
"""Gaps in time and units without a name, as they are in surveys and clinical panels."""

import io

import numpy as np
import pandas as pd
import pytest

import mcbrl_ppl as mc
from tests.logs.pump import episodes_in, pump

PUMP = mc.compile_worlds(pump())
QUIET = pytest.mark.filterwarnings("ignore::mcbrl_ppl.MCBRLWarning")


def read(text, **options):
    return mc.read_log(io.StringIO(text.replace(" / ", "\n")), **options)


def periods(header, times, **options):
    return read(" / ".join([f"{header},state,action", *(f"{own},used,run" for own in times.split("|"))]), **options)  # fmt: skip


def intervals(log):
    """The number of steps from each recorded state to the next, in the only episode."""
    (episode,) = episodes_in(log, PUMP)
    return np.diff([0, *(at for at, (_, seen) in enumerate(episode, 1) if seen)]).tolist()


@QUIET
@pytest.mark.parametrize(
    ("header", "times", "expected"),
    [
        ("year", "2001|2002|2003|2005|2007|2009", [1, 1, 2, 2, 2]),
        ("year", "2014|2016|2018", [2, 2]),
        ("Jahr", "2014|2016|2017", [2, 1]),
        ("year", "98|99|01", [1, 2]),
        ("year", "2001||2003|2005", [1, 1, 2]),
        ("years", "0|1.003|2.002|3.09|5.85|6.9", [1, 1, 1, 3, 1]),
        ("year", "2001.0|2001.25|2001.5|2002.0", [1, 1, 2]),
        ("season", "2019/20|2020/21|2022/23", [1, 2]),
        ("visit", "1|2|4", [1, 2]),
        ("t", "0|1500|3010|6000", [1, 1, 2]),
        ("day", "1|2|10", [1, 8]),
        ("year,month", "2001,11|2001,12|2003,1|2003,2", [1, 13, 1]),
        ("year,month", "2001,Nov|2001,Dec|2002,Mar", [1, 3]),
        ("year,month", "2001,5|2002,6|2004,5", [1, 2]),
        ("year,month,day", "2023,2,27|2023,2,28|2023,3,1|2023,3,3", [1, 1, 2]),
        ("year,quarter", "2001,3|2001,4|2003,1", [1, 5]),
        ("year,week", "2019,51|2019,52|2020,1|2020,4", [1, 1, 3]),
        ("year,period", "2001,1|2001,2|2003,1|2003,2", [1, 3, 1]),
        ("date,hour", "2024-01-01,22|2024-01-01,23|2024-01-02,0|2024-01-02,3", [1, 1, 3]),
        ("period", "202311|202312|202412", [1, 12]),
        ("date", "2023-10|2023-11|2024-10", [1, 11]),
        ("date", "Q2 2023|Q3 2023|Q2 2024", [1, 3]),
        ("date", "2020-01-31|2020-02-29|2020-03-31|2023-03-31", [1, 1, 36]),
        ("Inspected", "2010-05-03|2012-06-20|2014-04-11", [2, 2]),
        ("date", "2024-03-07|2024-03-08|2024-03-11|2024-03-13", [1, 1, 2]),
        ("date", "2024-03-08|2024-03-09|2024-03-10|2024-03-12", [1, 1, 2]),
        ("date", "2024-03-01|2024-03-15|2024-04-12", [1, 2]),
        ("date", "41772|42144|43265", [1, 3]),
        ("date", "5-Mar-68|5-Mar-69|5-Mar-70|5-Mar-76", [1, 1, 6]),
        ("date", "25/3/68|25/3/69|25/3/70|25/3/76", [1, 1, 6]),
        ("date", "25/3/69|25-Mar-70|25 March 1971", [1, 1]),
        ("time", "Sun Oct 27 2024 01:30:00 GMT+0200 (Central European Summer Time)|Sun Oct 27 2024 02:30:00 GMT+0200|Sun Oct 27 2024 02:30:00 GMT+0100", [1, 1]),
        ("date", "31.3.2024 0:30 GMT+1|31.3.2024 1:30 UTC+01:00|31.3.2024 3:30 GMT+2", [1, 1]),
        ("date", "31.3.2024 0:30 CET|31.3.2024 1:30 CET|31.3.2024 3:30 CEST", [1, 1]),
    ],
)  # fmt: skip
def test_a_gap_is_as_many_steps_as_it_spans(header, times, expected):
    assert intervals(periods(header, times)) == expected


def test_a_day_of_the_week_that_never_has_a_row_is_no_gap():
    days = [f"{day:%F}" for day in pd.date_range("2024-03-01", periods=30) if day.weekday()]
    assert set(intervals(periods("date", "|".join(days)))) == {1}


@pytest.mark.parametrize(
    ("header", "times", "period", "expected"),
    [
        ("year", "1990|1995|2005", 5, [1, 2]),
        ("months", "0|11.5|37", "year", [1, 2]),
        ("date", "2024-03-01|2024-03-08|2024-04-05", "week", [1, 4]),
        ("date", "2024-03-01|2024-03-03|2024-03-09", 2, [1, 3]),
    ],
)
def test_the_user_may_give_the_length_of_a_step(header, times, period, expected):
    assert intervals(periods(header, times, period=period, idle="run")) == expected


@pytest.mark.parametrize(
    ("header", "times", "told"),
    [
        ("year", "1|2|3|5", "line 5: a gap of 1 missing period lies before this row"),
        ("year", "1990|1995|2000", "no two rows are one step apart, where a step is 1 year"),
        ("years", "0|0.9|2.4|3.9|4.5", "'years' are irregular, and a step was taken to be 1 year"),
        ("year", "1|2|2|3", "line 4: this row has the same year as its neighbour"),
        ("operator id", "a|b|a|b", "If 'operator id' names several"),
        ("year,month", "1,11|1,#REF!|2,1", "'month' holds cells that are no times"),
        ("time", "0|2|4", "a step was taken to be 2"),
        ("year", "2013|2014|20015", "line 4: the gap before this row runs past 1,000 steps"),
        ("timestamp", "2024-01-01 9:00:00|2024-01-01 9:00:07|2024-01-01 9:03:00", "still read as one step"),
    ],
)  # fmt: skip
def test_a_guess_about_time_is_told(header, times, told):
    with pytest.warns(mc.MCBRLWarning) as caught:
        periods(header, times).describe(PUMP)
    assert any(told in str(own.message) for own in caught)


def test_events_at_irregular_times_are_one_step_each():
    seconds = np.random.default_rng(0).exponential(40, 50).cumsum().round()
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s")
    log = mc.read_log(pd.DataFrame({"timestamp": times, "action": "run", "obs": "used"}))
    assert intervals(log) == [1] * 50


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({"period": 0}, "period must be a positive number or one of"),
        ({"period": "week"}, "'step' holds plain numbers"),
        ({"period": 2, "columns": {"step": None}}, "no column tells the time"),
        ({"idle": "rest"}, "idle must be one of the world's actions"),
        ({"columns": {"time": ["step", "state"]}}, "only 'unit' may have several columns"),
    ],
)
def test_a_bad_option_is_refused(options, told):
    with pytest.raises(mc.MCBRLError, match=told):
        periods("step", "1|2", **options).describe(PUMP)


@pytest.mark.parametrize(
    ("header", "rows", "named"),
    [
        ("PTNUM,age,years,sex", "11,50,0,f|11,51,1,f|12,40,0,f|12,41,1,f|13,60,0,m|13,61,1,m", "PTNUM"),
        ("Becken,months", "a,3|a,4|b,1|b,2|c,3|c,4", "Becken"),
        ("Becken,year", "a,2005|a,2006|b,2003|b,2004|c,2001|c,2002", "Becken"),
        ("year,Becken", "1,a|1,b|1,c|2,a|2,b|2,c", "Becken"),
        ("Jahr,Becken", "2001,a|2002,a|2001,b|2002,b|2001,c|2002,c", "Becken"),
        ("Bus No", "7|7|9|9|8|8", "Bus No"),
        ("Bridge,Inspected", "a,2001-01-05|b,2001-01-06|c,2001-01-09|a,2002-01-04|b,2002-01-08|c,2002-01-09", "Bridge"),
        ("Akte,built,Survey year", "a,1950,2001|b,1960,2001|c,1940,2001|a,1950,2002|b,1960,2002|c,1940,2002", "Akte"),
        ("Klinik,id,visit", "x,1,1|x,1,2|x,2,1|x,2,2|y,1,1|y,1,2", "Klinik"),
        ("Klinik,id", "x,1|x,1|x,2|x,2|y,1|y,1", "Klinik"),
        ("centre,id,year", "x,1,1|x,1,2|x,2,1|x,2,2|y,1,3|y,1,4", "centre"),
        ("Klinik,Akte,year", "x,1,1|x,1,2|x,2,1|x,2,2|y,1,1|y,1,2", "Klinik"),
    ],
)  # fmt: skip
def test_units_under_any_name_are_kept_apart(header, rows, named):
    with pytest.warns(mc.MCBRLWarning) as caught:
        found = episodes_in(periods(header, rows), PUMP)
    assert found == [[("run", "used")]] * 3
    assert any(f"{named!r} was taken to name units" in str(own.message) for own in caught)


@QUIET
def test_a_row_that_records_nothing_is_a_step_without_a_time_too():
    assert intervals(read("state,action / new,run / NA,NA / used,")) == [2]


def test_rows_of_remarks_are_no_periods():
    rows = "North,,, / ,1,used,run / ,2,used, / South,(years),, / ,1,used,run / ,2,used, / ,Total,,"
    assert episodes_in(read(f"unit,year,state,action / {rows}"), PUMP) == [[("run", "used")]] * 2


def test_a_list_of_columns_names_the_unit():
    log = periods("a,b", "1,1|2,1|1,2|1,1|2,1|1,2", columns={"unit": ["a", "b"]})
    assert episodes_in(log, PUMP) == [[("run", "used")]] * 3


@pytest.mark.parametrize("column", ["weather", "valid", "engine hours"])
def test_another_column_in_blocks_names_no_unit(column):
    assert intervals(periods(f"year,{column}", "1,a|2,a|3,b|4,b")) == [1] * 3


@pytest.mark.parametrize("text", ["year,state,action / 1,new, / 2,used,", "state,action / new, / used,", "action,obs / ,new / ,used", "state,action,next_state / new,,used / used,,used"])  # fmt: skip
def test_a_log_without_any_action_says_that_nothing_was_learnt(text):
    with pytest.warns(mc.MCBRLWarning) as caught:
        assert mc.log_likelihood(read(text), PUMP) == [0]
    assert any("nothing was learnt" in str(own.message) for own in caught)

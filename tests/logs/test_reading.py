# ruff: noqa: E501 - a log reads best on one line, with " / " between its rows
import datetime
import gzip
import io
import pickle
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import mcbrl_models
import mcbrl_ppl as mc
from tests.logs.pump import EPISODE, OTHER, episodes_in, lake, pump, store

CHAIN, PUMP = mcbrl_models.chain_world(), pump()
PLAIN = "action,observation\nrun,used\nrun,used\nmend,new\n"


def read(text, **options):
    return mc.read_log(io.StringIO(text.replace(" / ", "\n")), **options)


def test_each_shared_log_is_as_likely_as_its_clean_episodes(public_data):
    worlds = mc.compile_worlds([pump(wear) for wear in (0.1, 0.4, 0.8)])
    paths = [path for path in (public_data / "logs").iterdir() if path.suffix != ".md"]
    assert len(paths) >= 10
    for path in paths:
        if path.name == "stray-quote.csv":
            with pytest.raises(mc.MCBRLError, match="line 2: a quote opens here"):
                mc.read_log(path)
            continue
        clean = [EPISODE, OTHER] if path.name.startswith("two-") else [EPISODE]
        found = mc.log_likelihood(mc.read_log(path), worlds)
        assert found == pytest.approx(mc.log_likelihood(clean, worlds)), path.name


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "episode,action,observation\n1,a,1\n1,b,0\n2,,3\n2,a,4\n",
        "Journée 1;;\r\n;;\r\nEpisode;ACTION; Observation "
        "\r\né;a;1,0\r\n;;\r\n;b;0\r\nf;;3\r\n;a;4",
        'sep=\t\n"Observation"\t"note"\t"action"\t"episode"\n1\t"two\nlines"\ta\tx\n3\t\t\ty\n0\t\tb\tx\n4.0\t\ta\ty\t\t\n\n',
    ],
)
def test_a_log_as_spreadsheets_save_it(tmp_path, text, encoding):
    (tmp_path / "log.csv").write_bytes(text.encode(encoding))
    assert episodes_in(mc.read_log(tmp_path / "log.csv"), CHAIN) == [
        [("a", 1), ("b", 0)],
        [("a", 4)],
    ]


@pytest.mark.parametrize(
    "text",
    [
        "Obs,Act,Next Obs,Done / new,run,used / used,run,used / used,mend,new,TRUE / new,run,new / new,run,used",
        "unit,episode,action,obs / A,1,run,used / B,1,run,new / A,1,run,used / B,1,run,used / A,1,mend,new",
        "step,action,obs / 0,run,used / 1,run,used / 2,mend,new / 0,run,new / 1,run,used",
        "t,action,obs / 2,run,used / 1,run,new / 3,mend,new / 2,run,used / 1,run,used",
        "episode,step,action,obs / 1,1,run,used / 1,2,run,used / 1,3,mend,new / 1,1,run,new / 1,2,run,used",
        "Machine ID,action,obs / 7,run,used / ,run,used / ,mend,new / 8,run,new / ,run,used",
        "observation,action / new,run / used,run / used,mend / new, / new,run / new,run / used,",
        "action,state,episode / ,new,1 / run,used,1 / run,used,1 / mend,new,1 / ,new,2 / run,new,2 / run,used,2",
    ],
)  # fmt: skip
def test_two_episodes_in_many_forms(text):
    assert episodes_in(read(text), PUMP) == [EPISODE, OTHER]


def test_years_that_begin_again_are_another_episode_and_the_latest_comes_last():
    text = "year,state,action / 1,new,run / 2,used,run / 3,used,mend / 4,new, / 1,new,run / 2,new,run / 3,used,run"
    assert episodes_in(read(text), PUMP) == [OTHER, EPISODE]


@pytest.mark.parametrize(
    "times",
    [
        ("9", "10", "11"),
        ("999", '"1,000"', '"1,001"'),
        ("30.12.2023", "2.1.2024", "1.2.2024"),
        ("12/31/23", "1/2/24", "2/1/24"),
        ("13/01/2024 9:00 AM", "13/01/2024 11:00 AM", "13/01/2024 1:00 PM"),
        ("2024-01-01T12:00+09:00", "2024-01-01T10:00Z", "2024-01-02"),
        ("30 Dec 2023", "2 February 2024", '"Mar 1, 2024"'),
        ("Nov-23", "Dec-23", "Jan-24"),
        ("2023.9", "2023.10", "2023.11"),
        ("30012024", "31012024", "1022024"),
        ("20240130", "20240131", "20240201"),
        ("Q4 2023", "Q1 2024", "Q2 2024"),
        ("1999/00", "2000/01", "2001/02"),
    ],
)
def test_time_goes_by_its_value(times):
    rows = [f"{time},{action},{seen}" for time, (action, seen) in zip(times, EPISODE, strict=True)]
    log = read("\n".join(["date,action,observation", rows[2], rows[0], rows[1]]))
    assert episodes_in(log, PUMP) == [EPISODE]
    assert "sorted by date" in repr(log)


def test_a_doubt_about_day_and_month_is_voiced_if_it_matters():
    rows = "01/03/2024,run,used", "02/01/2024,run,used", "03/02/2024,mend,new"
    shuffled = " / ".join(["date,action,obs", rows[1], rows[0], rows[2]])
    with pytest.raises(
        mc.MCBRLError, match=r"line \d: '0./0./2024' could have the day or the month"
    ):
        read(shuffled)
    assert episodes_in(read(shuffled, day_first=False), PUMP) == [EPISODE]
    assert episodes_in(read(shuffled, day_first=True), PUMP) == [
        [EPISODE[1], EPISODE[2], EPISODE[0]]
    ]
    with pytest.warns(mc.MCBRLWarning, match=r"so that they are in order \(month first\)"):
        assert episodes_in(read(" / ".join(["date,action,obs", *rows])), PUMP) == [EPISODE]


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("time,action,obs / 0.4,run,used / 0.2,run,used / 0.9,mend,new", "'time' is not in order"),
        ("date,action,obs / lundi,run,used / mardi,run,used / jeudi,mend,new", "are no times"),
        ("obs,action,reward / used,run,1 / used,run,1 / new,mend,1", "If it came before"),
        ("year,tank,action,obs / 1,A,run,used / 1,B,run,used / 2,A,mend,new", "If 'tank' names"),
    ],
)
def test_a_doubtful_reading_is_not_silent(text, told):
    with pytest.warns(mc.MCBRLWarning, match=told):
        assert episodes_in(read(text), PUMP) == [EPISODE]


@pytest.mark.parametrize(
    "text",
    [
        "id,action,observation / 1,run,used / 2,run,used / 3,mend,new",
        "state,action,observation / Ohio,run,used / Utah,run,used / Ohio,mend,new",
        "action,observation,state / run,used,used / run,used,used / mend,new,new",
        "action,observation,obs / run,used,4 / run,used,1 / mend,new,2",
        "year,month,action,obs / 2023,Dec,run,used / 2024,Feb,mend,new / 2024,Jan,run,used",
        "year,action,obs / 1,run,used / 2,run,used / 2,mend,new / 3,, / 4,,",
        "action,obs / run,used / action,obs / ＲＵＮ,Used / mend,new",
        'action,obs,note / run,used,"a 5"" pipe" / run,used,"two / lines" / mend,new,5" pipe',
    ],
)
def test_other_columns_do_not_mislead(text):
    assert episodes_in(read(text), PUMP) == [EPISODE]


def test_it_says_how_it_was_read_and_takes_other_names():
    text = "Pump,When,Did,Saw,Note / A,2,mend,new,x / A,1,run,used,y / B,1,run,new,"
    names = {"unit": "pump", "time": "When", "action": "Did", "Saw": "observation"}
    assert repr(read(text, columns=names)) == (
        "<Log: 3 steps in 2 episodes of 2 units, sorted by When; unit 'Pump', action 'Did', outcome "
        "'Saw'; not used: 'Note'>"
    )
    with pytest.raises(mc.MCBRLError, match="columns names 'Done', which the header lacks"):
        read(text, columns={"action": "Done"})
    with pytest.raises(mc.MCBRLError, match="gives 'Pump' the role 'unti'"):
        read(text, columns={"unti": "Pump"}).describe(PUMP)


def test_a_state_that_does_not_follow_begins_an_episode_and_is_no_evidence():
    worlds = mc.compile_worlds([pump(start=[p, 1 - p]) for p in (0.1, 1.0)])
    log = read("state,action,next_state / used,mend,new / used,run,used")
    assert episodes_in(log, worlds) == [[("mend", "new")], [("run", "used")]]
    assert np.exp(mc.log_likelihood(log, worlds)) == pytest.approx([0.85 * 0.9] * 2)
    told = mc.log_likelihood([[(None, "used"), ("mend", "new")]], worlds)
    assert np.exp(told) == pytest.approx([0.9 * 0.85, 0])


@pytest.mark.parametrize(
    "text",
    [
        "Day;Stock (boxes);Open;Order;Observation / 1;0;FALSCH;2;0 / 2;2,0;WAHR;0;1 / 3;1;FALSCH;;",
        "stock,open,order,obs,next stock,next_open,keen / 0,no,2,0,2,yes,1 / 2,yes,0,1,1,no,0",
        'action,observation / 2,"((2.0, TRUE), 0)" / 0,"stock=1, open=false, saw 1"',
        'state,action,observation,next_state / "(0, 0)",2,0,"(2, 1)" / "(2, 1)",0,1,"(1, 0)"',
    ],
)
def test_a_column_for_each_variable(text):
    assert episodes_in(read(text), store()) == [[(2, ((2, True), 0)), (0, ((1, False), 1))]]


def test_measurements_go_to_the_nearest_value_and_are_counted():
    log = read("Lake survey; / year;stock;catch / 2020;22,4;9 / 2021;30;0 / 2022;44;10")
    assert "'year', 'stock', 'catch', which will be matched" in repr(log)
    with pytest.warns(mc.MCBRLWarning, match="3 cells moved to the world's nearest value"):
        assert episodes_in(log, lake()) == [[(10, (30,)), (0, (40,))]]
    assert "3 cells moved to the nearest value; 1 action without an outcome" in repr(log)
    with pytest.raises(mc.MCBRLError, match="line 3: -999 lies beyond every value of stock"):
        episodes_in(read("stock,catch / 10,0 / -999,0"), lake())


def dated(name, *times):
    rows = (f"{time},{action},{seen}" for time, (action, seen) in zip(times, EPISODE, strict=True))
    return " / ".join([f"{name},action,obs", *rows])


@pytest.mark.parametrize(
    "text",
    [
        dated("timestamp", "2024-01-11 10:00:00 UTC", "2024-02-01 10:00:00 UTC", "2024-03-01 1:00 +0100"),
        dated("date", "1/13/2024 1:00 PM EST", "1/13/2024 14:00 AEST", "2/1/2024 9:00 PST"),
        dated("date,month", "2023-12-01,12", "2024-01-01,1", "2024-02-01,2"),
        dated("date,date", "2024-01-01,a", "2024-01-02,b", "2024-01-03,c"),
        dated("date", "Mar 31", "Apr 01", "Apr 02"),
        dated("date", "Feb 27", "Feb 28", "Mar 01"),
        dated("date", "31.03", "01.04", "02.04"),
        dated("date", "12.2023", "01.2024", "02.2024"),
        dated("year", "98", "99", "00"),
        dated("year,period", "2023,1", "2023,2", "2024,1"),
        "episode,step,action,obs / 1,,,new / 1,1,run,used / 1,2,run,used / 1,3,mend,new",
        "step,action,obs / 0,,new / 0,run,used / 1,run,used / 2,mend,new",
        "prev_state,action,state / new,run,used / used,run,used / used,mend,new",
        "state,action,state' / new,run,used / used,run,used / used,mend,new",
        "period,state,action / 202311,new,run / 202312,used,run / 202401,used,mend / 202402,new,",
        "state,action,Observations / new,run,dry year / used,run, / used,mend, / new,,",
        'action,obs,note / run,used,"cats, rats, dogs / left early" / run,used, / mend,new,',
    ],
)  # fmt: skip
def test_rows_that_are_in_order_stay_so(text):
    assert episodes_in(read(text), PUMP) == [EPISODE]


@pytest.mark.parametrize(
    ("text", "told"),
    [
        (dated("date", "30-Dec", "31-Dec", "1-Jan"), "'date' is not in order"),
        (dated("month", "Dec", "Jan", "Jan"), "'month' is not in order"),
        (dated("period", "Dec", "Jan", "Feb"), "'period' is not in order"),
        (dated("T", "21.5", "18.2", "19"), "'T' is not in order"),
        (dated("timeout", "30", "30", "5"), "'timeout' must be yes, no or empty"),
        (dated("episode,done", "1,x", "1,x", "1,x"), "'done' marks every row"),
        (dated("Survey date", "2024-03-01", "2024-01-01", "2024-02-01"), "but was not used"),
        ("Jahr;State;Action / 2023;new; / 2022;used;mend / 2021;used;run / 2020;new;run", "newest first"),
        ("state,action / new, / used,run / used,run / new,mend", "what its row's action led to"),
    ],
)  # fmt: skip
def test_a_column_that_may_mean_something_else_is_named(text, told):
    with pytest.warns(mc.MCBRLWarning, match=told):
        assert episodes_in(read(text), PUMP) == [EPISODE]


def test_a_column_that_the_user_names_is_sorted_by():
    text = "month,action,obs / Mar,mend,new / Jan,run,used / Feb,run,used"
    assert episodes_in(read(text, columns={"time": "month"}), PUMP) == [EPISODE]


@pytest.mark.parametrize("names", ["site,machine", "seed,env", "site,unit"])
def test_several_columns_may_name_a_unit(names):
    text = f"{names},action,obs / N,1,run,used / S,1,run,new / N,1,run,used / S,1,run,used / N,1,mend,new"
    assert episodes_in(read(text), PUMP) == [EPISODE, OTHER]


def test_a_guessed_unit_that_splits_an_episode_is_named():
    with pytest.warns(mc.MCBRLWarning, match="'device' was taken to name units"):
        episodes_in(read(dated("episode,device", "1,phone", "1,laptop", "1,phone")), PUMP)


def test_missing_steps_are_named_where_time_matters():
    with pytest.warns(mc.MCBRLWarning, match="begins at Week 6, and its 8 steps are counted"):
        episodes_in(read("Week,state,action / 6,new,run / 7,used,"), pump(horizon=8))
    with pytest.warns(mc.MCBRLWarning, match="line 4: this episode runs past the horizon of 2"):
        episodes_in(read(PLAIN), pump(horizon=2))


def test_a_state_behind_its_action_may_be_the_outcome():
    text = "action,state / run,used / run,used / mend,new"
    with pytest.warns(
        mc.MCBRLWarning, match="If it came after, give columns={'next_state': 'state'}"
    ):
        episodes_in(read(text), PUMP)
    assert episodes_in(read(text, columns={"next_state": "state"}), PUMP) == [EPISODE]


def test_a_variable_before_and_after():
    log = read("stock_before,catch,stock_after / 30,10,20 / 20,0,40")
    plain = read("stock,catch / 30,10 / 20,0 / 40,")
    assert mc.log_likelihood(log, lake()) == pytest.approx(mc.log_likelihood(plain, lake()))


def test_a_hidden_worlds_log_may_show_its_reset_and_its_states():
    tiger = mcbrl_models.tiger_world()
    log = read("step,action,observation / 0,,hear-left / 1,listen,hear-right")
    assert episodes_in(log, tiger) == [[("listen", "hear-right")]]
    world = mc.POMDP(
        np.full((3, 1, 3), 1 / 3), np.ones((3, 1, 1)), [[0]] * 3, 0.5, start=0, visible=[*"aab"]
    )
    log = read('action,observation,state / 0,"(a, 0)",0 / 0,"(b, 0)",2 / 0,"(a, 0)",1')
    assert list(map(len, episodes_in(log, world))) == [3]


def test_a_frame_with_years_for_its_index_is_sorted_and_can_be_pickled():
    spec = pd.DataFrame(EPISODE[::-1], [2022, 2021, 2020], ["action", "obs"])
    assert episodes_in(pickle.loads(pickle.dumps(mc.read_log(spec))), PUMP) == [EPISODE]


def test_a_period_without_its_action_is_not_lost_in_silence():
    with pytest.warns(mc.MCBRLWarning, match="line 3: this period has no action"):
        found = episodes_in(
            read("year,state,action / 1,new,run / 2,new, / 3,new,run / 4,used,"), PUMP
        )
    assert found == [[("run", "new"), (None, "new"), ("run", "used")]]


def test_a_unit_is_one_however_it_is_typed():
    log = read("unit,action,obs / ,, / Süd,run,used / SU\u0308D.,run,used / Ｓüｄ,mend,new")
    assert episodes_in(log, PUMP) == [EPISODE]
    assert "of 1 unit" in repr(log)


def test_thousands_and_clashing_labels_are_never_guessed():
    def seen(cell, states):
        return episodes_in(read(f"action;observation / run;{cell}"), pump(states=states))[0][0][1]

    assert (seen("1,000", [1, 2]), seen("1.000", [2, 1000]), seen("1 000", [1, 1000])) == (
        1,
        1000,
        1000,
    )
    assert (seen("NA", ["EU", "NA"]), seen("cafe\u0301", ["café", "bar"])) == ("NA", "café")
    assert seen("Ab", ["Ab", "ab"]) == "Ab"
    with pytest.raises(mc.MCBRLError, match="line 2: '1,000' could be 1 or 1000"):
        seen("1,000", [1, 1000])
    with pytest.raises(mc.MCBRLError, match="line 2: 'AB' could be any of 'Ab', 'ab'"):
        seen("AB", ["Ab", "ab"])


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_every_kind_of_source_gives_the_same_log(tmp_path):
    days = [datetime.datetime(2024, month, 1) for month in (3, 1, 2)]
    rows = [
        ["date", "action", "observation"],
        *([day, *EPISODE[at]] for day, at in zip(days, (2, 0, 1), strict=True)),
    ]
    spec = pd.DataFrame(rows[1:], columns=rows[0])
    (packed := tmp_path / "log.gz").write_bytes(gzip.compress(PLAIN.encode("utf-16")))
    book = workbook(tmp_path / "log.csv", notes=[["Kept by", "Ann"]], data=[["Pump 7"], [], *rows])
    with book.open("rb") as file:
        sources = packed, book, file, spec, spec.set_index("date"), spec.to_dict("list")
        assert [episodes_in(mc.read_log(own), PUMP) for own in sources] == [[EPISODE]] * 6
    numbers = pd.DataFrame(
        {"action": [None, "a"], "observation": [3.0, 4.0], "done": [pd.NA, True]}
    )
    assert episodes_in(mc.read_log(numbers), CHAIN) == [[("a", 4)]]
    both = workbook(tmp_path / "two.xlsx", north=rows, south=[*rows, ["2024-04-01", "fly", "new"]])
    with pytest.raises(mc.MCBRLError, match="the sheets 'north', 'south' all hold records"):
        mc.read_log(both)
    with pytest.raises(mc.MCBRLError, match="sheet 'south', row 5: There is no action 'fly'"):
        episodes_in(mc.read_log(both, sheet="south"), PUMP)


def test_input_past_a_limit_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = "action"
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(mc.MCBRLError, match="1,048,576 rows and 16,384 columns, and the limit"):
        mc.read_log(tmp_path / "far.xlsx")
    with pytest.raises(mc.MCBRLError, match="limit for a log is 10,000,000 rows"):
        mc.read_log(io.BytesIO(gzip.compress(b"\n" * 10_000_001)))
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b"")
        archive.infolist()[0].file_size = 501 * 10**6
    for data in (packed.getvalue(), gzip.compress(bytes(10**6)) * 501):
        with pytest.raises(mc.MCBRLError, match="the limit"):
            mc.read_log(io.BytesIO(data))


@pytest.mark.parametrize(
    ("source", "told"),
    [
        (io.BytesIO(gzip.compress(PLAIN.encode())[:-9]), "cannot be read"),
        (io.BytesIO(b"PK\x03\x04 and no more"), "is not a workbook, or is damaged"),
        (io.BytesIO(b""), "found no header"),
        ([EPISODE], "A list of episodes can be used as it is"),
    ],
)
def test_what_is_no_log_is_refused(source, told):
    with pytest.raises(mc.MCBRLError, match=told):
        mc.read_log(source)


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("Title\naction,observation\n\na,1\nc,2", "line 5: There is no action 'c'"),
        ("action,observation\na,1\nb,3", "line 3: '3' cannot follow the action 'b'"),
        ("action,observation\na,1\n,2", "line 3: this step has no action"),
        ("action,observation\na,(1, 2)", "line 2: this row has more cells"),
        ("action,observation,ended\na,1,soon", "line 2: 'ended' must be yes, no or empty"),
        ("action,observation,ended\na,1,TRUE", "line 2: .* the world has no terminal state"),
        ("move,result\na,1", "line 1: found no header"),
        ("action,observation\n", "line 1: there is no step"),
        (
            'action,obs,note\na,1,"x\nb,0,y\na,1,z"\nb,0,',
            "line 2: a quote opens here and runs to line 4",
        ),
        ('action,obs,note\na,1,"two\nlines"\nb,0,"x', "line 4: a quote opens here, and is never"),
        ("step,action,obs\n1,a,1\n2,a,2\n3,a,3\n2,a,2", "line 5: several rows have the same step"),
    ],
)
def test_a_bad_step_is_named_by_its_line(tmp_path, text, told):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(mc.MCBRLError, match=f"log.csv, {told}"):
        mc.compile_prior(mc.condition_on(mcbrl_models.chain, mc.read_log(tmp_path / "log.csv")), 5)


def test_an_ending_closes_its_episode():
    world = CHAIN.replace(terminal=[2])
    for text in (
        "action,observation,Ended / a,1,no / a,2,yes / b,0,",
        "state,action,terminated / 0,a,0 / 1,a,1 / 0,b,0 / 0,,",
        "action,observation / a,1 / a,2 / b,0",
        "state,action,done / 0,a,0 / 1,a,1 / 0,b,0 / 0,,",
        "state,action,done / 0,a, / 1,a, / 2,,x / 0,b, / 0,,",
    ):
        assert episodes_in(read(text), world) == [[("a", 1), ("a", 2)], [("b", 0)]]
    for rows, told in [
        ("1,a,2,yes\n1,b,0,", "line 3: this step follows one that ended"),
        ("1,a,1,yes", "line 2: this step is marked as ended, but '1' is not terminal"),
    ]:
        with pytest.raises(mc.MCBRLError, match=told):
            episodes_in(read(f"episode,action,observation,ended\n{rows}"), world)

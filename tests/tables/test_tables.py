"""Tables as people save them, and systems and inputs in files."""

import csv

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import dyntex
from dyntex.cli import run
from dyntex.tables import filter_file
from oracles import Dense, assert_close, random_arrays, random_system

LEVEL = {"A": 0.9, "Q": 0.5, "C": 1, "R": 2, "P0": 3}
VALUES = np.array([[1.5, -2.0], [np.nan, 0.25], [np.nan, np.nan], [3.0, 1000.0]])


def expected(arrays, y):
    return Dense({name: np.atleast_2d(value) for name, value in arrays.items()}, len(y)).condition(y)[0]


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random_system(0).save("system.npz")
    dyntex.LinearSystem(**LEVEL).save("level.npz")
    return tmp_path


TABLES = {
    "plain": b"1.5,-2\n,0.25\n,\n3,1e3\n",
    "header": b"a,b\r\n1.5,-2\r\nNA,0.25\r\nnan,#N/A\r\n3,1000\r\n\r\n",
    "marked": b'\xef\xbb\xbf"1.5","-2"\n"", 0.25\n,\n3,1000',
    "semicolons": "h\xf6he;b\n1,5;-2\n;0,25\n;\n3;1000\n".encode("cp1252"),
    "tabs": "a\tb\n1.5\t-2\n\t0.25\n\t\n3\t1000\n".encode("utf-16"),
    "dates": b"day,a,b\n2020-01-01,1.5,-2\n2020-01-02,,0.25\n2020-01-03,,\n2020-01-04,3,1000\n",
    "last dates and notes": b"a,note,b,day\n1.5,ok,-2,1 Jan\n,,0.25,2 Jan\n,lost,,3 Jan\n3,ok,1000,4 Jan\n",
    "serial dates": b"Date,a,b\n45292,1.5,-2\n45293,,0.25\n45296,,\n45297,3,1000\n",
    "years": b"year,a,b\n1871,1.5,-2\n1872,,0.25\n1873,,\n1874,3,1000\n",
    "title and units": b"Gauges,,\n,,\nday,a,b\n,m,m/s\nMon,1.5,-2\nTue,,0.25\nWed,,\nThu,3,1000\nTotal,4.5,998\n",
    "thousands": b'a,b\n1.5,(2)\n,0.25\n,\n3,"1,000.0"\n',
    "numbers for names": b"date,101,102\n2020-01-01,1.5,-2\n2020-01-02,,0.25\n2020-01-03,,\n2020-01-04,3,1000\n",
    "savetxt": b"# a b\n1.5e+00 -2.0e+00\nnan 2.5e-01\nnan nan\n3.0e+00 1.0e+03\n",
    "pandas without index": pd.DataFrame(VALUES).to_csv(index=False).encode(),
    "pandas": pd.DataFrame(VALUES).to_csv().encode(),
}


@pytest.mark.filterwarnings("ignore:the empty rows", "ignore:line . of", "ignore:the dates of y.csv skip .45293")
@pytest.mark.parametrize("name", TABLES)
def test_every_way_of_saving_a_table_gives_the_same_states(name, here):
    (here / "y.csv").write_bytes(TABLES[name])
    wanted = expected(random_arrays(0), VALUES)
    dyntex.filter_file("system.npz", "y.csv", "x.npy")
    assert_close(np.load("x.npy"), wanted)
    dyntex.filter_file("system.npz", "y.csv", "x.CSV")
    style = {"semicolons": {"sep": ";", "decimal": ","}, "tabs": {"sep": "\t"}}.get(name, {})
    written = pd.read_csv("x.CSV", header=None if name in ("plain", "marked") else 0, **style)
    assert_close(written.iloc[:, -3:], wanted)
    assert name != "dates" or written["day"].iloc[-1] == "2020-01-04"


def test_numpys_names_come_from_its_header_and_not_from_its_footer(here):
    np.savetxt("y.csv", VALUES, delimiter=",", header="a,b", footer="c,d")
    dyntex.filter_file("level.npz", "y.csv", "x.npy", columns="b")
    assert_close(np.load("x.npy"), expected(LEVEL, VALUES[:, 1:]))


def test_a_blank_line_in_one_column_is_a_missing_value_and_names_stay_text(here):
    (here / "y.csv").write_text('"=1+1"\n1.5\n\n""\n3\n')
    with pytest.warns(dyntex.DyntexWarning, match=r"line 3, 4\) are taken as missing steps"):
        dyntex.filter_file("level.npz", "y.csv", "x.csv")
    name, *rows = csv.reader((here / "x.csv").read_text().splitlines())
    assert name == ["'=1+1"]
    assert_close(np.array(rows, float), expected(LEVEL, VALUES[:, :1]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3\n", "2 cells in line 1 but 1 in line 2"),
        ("a,b\n1,2\n3,x\n", "line 3: 'x' is not a number"),
        ("1,oops\n3,4\n", "line 1: 'oops' is not a number"),
        (
            "a,b,c\n1871,1,2\n",
            r"3 columns of numbers \(a, b, c\), but the system observes 2; choose them with --columns",
        ),
        ("0,1\n5,7\n6,8\n", "--header or --no-header"),
        ("1,234\t2\n", "decimals or thousands"),
        ("1,5;2.5\n", "one decimal mark"),
        ("1,inf\n", "not finite"),
        ("a,b\n", "no rows"),
    ],
)
def test_a_table_that_cannot_be_trusted_names_the_cause(text, message, here):
    (here / "y.csv").write_text(text)
    with pytest.raises(dyntex.DyntexError, match=message):
        dyntex.filter_file("system.npz", "y.csv", "x.csv")


@pytest.mark.filterwarnings("ignore:the commas", "ignore:the empty rows")
@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("level\n1,5\n2\n-0,25\n", [], [1.5, 2, -0.25]),
        ("1,5\n2,75\n-0,25\n", [], [1.5, 2.75, -0.25]),
        ("1,5\n2,75\n", ["--columns", "2"], [5, 75]),
        ("a;b\n1.234,5;7\n2;8\n", ["--columns", "A"], [1234.5, 2]),
        ("0\n1.5\n2.5\n", ["--header"], [1.5, 2.5]),
        ("0\n1.5\n2.5\n", ["--no-header"], [0, 1.5, 2.5]),
    ],
)
def test_a_single_column_and_the_options_that_settle_doubt(text, options, values, here):
    (here / "y.csv").write_text(text)
    assert run(["filter", "level.npz", "y.csv", "-o", "x.npy", "-q", *options]) == 0
    assert_close(np.load("x.npy"), expected(LEVEL, np.array(values, float)[:, None]))


def test_a_matlab_system_with_inputs_through_the_command(here):
    arrays = random_arrays(0, means=True) | {
        "R": np.array([1.0, 2.0]),
        "control": np.ones((3, 1)),
        "state_offset": np.ones(3),
    }
    scipy.io.savemat("system.mat", arrays | {"A": scipy.sparse.csc_array(arrays["A"])}, oned_as="column")
    np.save("y.npy", VALUES)
    (here / "u.csv").write_text("push\n0\n1\n2\n3\n")
    assert run(["filter", "system.mat", "y.npy", "-o", "x.npy", "--inputs", "u.csv", "-q"]) == 0
    assert_close(np.load("x.npy"), dyntex.KalmanFilter(dyntex.LinearSystem(**arrays)).run(VALUES, inputs=range(4)))
    scipy.io.savemat(
        "level.mat", {"model": LEVEL | {"Q": [1.0, 2.0], "per_sequence": np.array(["Q"], object), "dt": 1}}
    )
    with pytest.warns(dyntex.DyntexWarning, match=r"\['dt'\] .* not used"):
        assert dyntex.LinearSystem.load("level.mat").Q.tolist() == [[[1]], [[2]]]
    (here / "bad.mat").write_text("not one")
    with pytest.raises(dyntex.DyntexError, match="not a MATLAB"):
        dyntex.LinearSystem.load("bad.mat")


@pytest.mark.parametrize("budget", [2**27, 100])
def test_files_take_inputs_and_arrays_for_each_sequence(budget, here, monkeypatch):
    monkeypatch.setattr(filter_file, "_CHUNK_BYTES", {"cpu": budget})
    system = dyntex.LinearSystem(**LEVEL | {"R": [1, 2, 3, 4, 5]}, control=np.arange(5), per_sequence=("R", "control"))
    system.save("each.npz")
    u = np.random.default_rng(0).standard_normal((5, 20, 1))
    y = system.sample(20, inputs=u)[1]
    np.save("y.npy", y)
    np.save("u.npy", u)
    dyntex.filter_file("each.npz", "y.npy", "x.npy", filter="pkf", inputs="u.npy", chunk=2, device="cpu")
    assert_close(np.load("x.npy"), dyntex.PerceptualKalmanFilter(system, 20).run(y, inputs=u))


@pytest.mark.parametrize("cell", ["#DIV/0!", "#NAME?", "#¡VALOR!", "Err:502"])
def test_a_spreadsheets_error_cell_is_a_missing_value(cell, here):
    (here / "y.csv").write_text(f"{cell},2\n3,4\n", encoding="utf-8")
    with pytest.warns(dyntex.DyntexWarning, match="error cells"):
        dyntex.filter_file("system.npz", "y.csv", "x.npy", filter="kalman")
    wanted = dyntex.KalmanFilter(dyntex.LinearSystem.load("system.npz")).run([[None, 2], [3, 4]])
    assert_close(np.load("x.npy").reshape(wanted.shape), wanted)

import datetime as dt
import decimal
import os
import signal
import subprocess
import sys
import threading
import time
import uuid

import numpy as np
import pytest
import tenrel

ENDLESS = "SELECT sum(value % 7) FROM range(1000000000000)"


def command(*arguments):
    return subprocess.run([sys.executable, "-m", "tenrel", *arguments], capture_output=True, text=True, check=False)


def test_a_folder_is_shared_with_the_command(tmp_path):
    with tenrel.connect(tmp_path) as db, tenrel.connect(str(tmp_path)) as other:
        db.sql("CREATE TABLE t AS SELECT 1 AS a")
        kept = other.sql("FROM t")
        assert "in use by another process" in command("--db", tmp_path, "-c", "DROP TABLE t").stderr
    assert command("--db", tmp_path, "--format=csv", "-c", "INSERT INTO t VALUES (2); FROM t").stdout == "a\n1\n2\n"
    assert (kept.fetchall(), tenrel.connect(tmp_path).sql("FROM t").fetchall()) == ([(1,)], [(1,), (2,)])
    assert [command(*arguments).returncode for arguments in (["-c", "SELEC"], ["--nonsense"])] == [1, 2]
    with pytest.raises(tenrel.InterfaceError, match="closed"):
        db.sql("SELECT 1")


@pytest.mark.parametrize(
    "value",
    [
        None,
        True,
        -(2**63),
        2**70,
        0.1,
        float("inf"),
        "it's '' ? $1 \\ \0 é",
        b"\0'",
        decimal.Decimal("-1.50"),
        dt.date(1900, 2, 3),
        dt.time(1, 2, 3, 4),
        dt.datetime(2024, 2, 29, 1, 2, 3, 4),
        dt.datetime(2024, 1, 1, tzinfo=dt.UTC),
        [[1.5, None], []],
        ["a", "b"],
    ],
)
def test_parameters_come_back_as_they_went_in(db, value):
    assert db.sql("SELECT $1, ?", [value]).fetchone() == (value, value)


def test_parameters_of_other_libraries(db):
    values = [np.float32(0.5), np.int8(3), np.arange(3.0), dt.date(2024, 1, 1), dt.timedelta(days=2)]
    assert db.sql("SELECT $1, $2, $3, ($4 + $5)::DATE", values).fetchall() == [(0.5, 3, [0, 1, 2], dt.date(2024, 1, 3))]
    for wrong in ("ab", {"a": 1}, [object()], [], [1, 2]):
        with pytest.raises(tenrel.ProgrammingError):
            db.sql("SELECT ?", wrong)


@pytest.mark.parametrize(
    ("sql", "error"),
    [
        ("SELEC 1", tenrel.ProgrammingError),
        ("SELECT 1 / (value - 2) FROM range(3)", tenrel.DataError),
        ("CREATE TABLE t (a INT PRIMARY KEY); INSERT INTO t VALUES (1), (1)", tenrel.IntegrityError),
        ("FROM 'missing.parquet'", tenrel.OperationalError),
        ("COMMIT", tenrel.OperationalError),
        ("CREATE SCHEMA s", tenrel.NotSupportedError),
    ],
)
def test_errors_have_classes(db, sql, error):
    with pytest.raises(error) as raised:
        db.sql(sql)
    assert isinstance(raised.value, tenrel.DatabaseError)
    assert db.sql("SELECT 1").fetchall() == [(1,)]


def test_an_error_points_at_its_place(db):
    with pytest.raises(tenrel.Error) as raised:
        db.sql("SELECT 1;\nSELECT 'é', valeu FROM range(1)")
    assert str(raised.value).splitlines()[1:] == [
        "  SELECT 'é', valeu FROM range(1)",
        "              ^^^^^",
        "help: did you mean `value`?",
    ]


def test_cursors(db):
    cursor = db.cursor()
    assert cursor.execute("CREATE TABLE t (a INT PRIMARY KEY, s VARCHAR)").description is None
    assert cursor.executemany("INSERT INTO t VALUES (?, ?)", [(a, str(a)) for a in range(5)]).rowcount == 5
    with pytest.raises(tenrel.IntegrityError):
        cursor.executemany("INSERT INTO t VALUES (?, NULL)", [(7,), (0,)])
    with pytest.raises(tenrel.InterfaceError):
        cursor.fetchone()
    cursor.execute("FROM t")
    assert [column[:2] for column in cursor.description] == [("a", tenrel.NUMBER), ("s", tenrel.STRING)]
    assert [cursor.fetchone(), cursor.fetchmany(2), cursor.fetchall(), cursor.fetchone()] == [
        (0, "0"),
        [(1, "1"), (2, "2")],
        [(3, "3"), (4, "4")],
        None,
    ]
    assert db.execute("DELETE FROM t WHERE a > ?", (2,)).rowcount == 2


@pytest.mark.filterwarnings("ignore:pandas only supports")
def test_pandas_reads_through_the_cursor(db):
    import pandas as pd

    assert pd.read_sql("SELECT value FROM range(?)", db, params=[3])["value"].tolist() == [0, 1, 2]


def test_transactions(db):
    db.sql("CREATE TABLE t (a INT); BEGIN; INSERT INTO t VALUES (1)")
    db.rollback()
    db.commit()
    with pytest.raises(ZeroDivisionError), db.transaction():
        db.sql("INSERT INTO t VALUES (2)")
        raise ZeroDivisionError
    with db.transaction():
        db.sql("INSERT INTO t VALUES (3)")
    assert (db.in_transaction, db.sql("FROM t").fetchall()) == (False, [(3,)])


def test_a_stream_computes_only_what_is_read(db):
    batches = db.stream("SELECT value FROM range(1000000000000)")
    assert next(batches).fetchone() == (0,)
    assert sum(len(batch) for batch in db.stream("FROM range(20000)")) == 20000


def test_other_threads_run_during_a_query_and_can_stop_it(db):
    done = threading.Event()

    def keep_interrupting():
        while not done.wait(0.05):
            db.interrupt()

    thread = threading.Thread(target=keep_interrupting)
    thread.start()
    with pytest.raises(tenrel.OperationalError, match="cancelled"):
        db.sql(ENDLESS)
    done.set()
    thread.join()


@pytest.mark.parametrize(
    "statement", [ENDLESS, f"CREATE TABLE t AS {ENDLESS}", "SELECT sum(slow(value)) FROM range(1000000000000)"]
)
def test_ctrl_c(db, statement):
    db.create_function("slow", lambda x: time.sleep(0.01) or x, ["BIGINT"], "BIGINT")
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT]).start()
        db.sql(statement)
    assert db.sql("SHOW TABLES").fetchall() == []


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_cannot_harm_the_database(tmp_path):
    with tenrel.connect(tmp_path) as db:
        db.sql("CREATE TABLE t AS FROM range(70000)")
        if (child := os.fork()) == 0:
            refusals = 0
            for connection in (lambda: db, lambda: tenrel.connect(tmp_path)):
                try:
                    connection().sql("DROP TABLE t")
                except tenrel.Error:
                    refusals += 1
            os._exit(refusals)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 2
    assert tenrel.connect(tmp_path).sql("SELECT sum(value) FROM t").fetchone() == (69999 * 35000,)


def test_a_failed_executemany_takes_no_other_thread_s_write_with_it(db):
    db.sql("CREATE TABLE t (i BIGINT PRIMARY KEY)")
    other = threading.Thread(target=lambda: db.sql("INSERT INTO t VALUES (777)"))

    def start_the_other(values):
        if other.ident is None:
            other.start()
        return values

    db.create_function("through", start_the_other, ["BIGINT"], "BIGINT")
    with pytest.raises(tenrel.IntegrityError):
        db.executemany("INSERT INTO t SELECT through(?)", [(i,) for i in [*range(20), 0]])
    other.join()
    assert next(db.execute("SELECT count(*), max(i) FROM t")) == (1, 777)


def test_python_can_exit_while_a_query_calls_it():
    script = """
import threading, time, tenrel
db, called = tenrel.connect(), threading.Event()
db.create_function("f", lambda x: (called.set(), time.sleep(0.01), x)[2], ["BIGINT"], "BIGINT")
threading.Thread(target=lambda: db.sql("SELECT sum(f(i)) FROM range(2000000000) r(i)"), daemon=True).start()
called.wait()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")


def test_numpy_s_times_and_uuids_are_parameters(db):
    values = [np.datetime64("2020-01-02"), np.timedelta64(36, "h"), uuid.UUID(int=1)]
    assert db.sql("SELECT ?, ? > INTERVAL '1 day', ?", values).fetchone() == (dt.date(2020, 1, 2), True, str(values[2]))

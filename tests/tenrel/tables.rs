//! Creating and changing tables and views. A change is all or nothing.

use tenrel::ErrorKind::{Data, Invalid, Overflow};
use tenrel::Session;

use crate::support::{ENGINES, check, fails, rows, session};

const STOCK: &str = "CREATE TABLE stock (id INT PRIMARY KEY, item VARCHAR NOT NULL DEFAULT 'new', count BIGINT);
    INSERT INTO stock VALUES (1, 'bolt', 10), (2, 'nut', 9223372036854775807), (3, 'gear', NULL)";

fn status(session: &Session, sql: &str) -> String {
    session.sql(sql).unwrap().status().unwrap().into()
}

#[test]
fn changes_reach_exactly_their_rows() {
    for engine in ENGINES {
        let session = &session(STOCK);
        session.set("engine", engine).unwrap();
        assert_eq!(status(session, "INSERT INTO stock (count, ID) VALUES (1.6, 4), (DEFAULT, '5')"), "2 rows inserted");
        assert_eq!(
            status(session, "UPDATE stock SET count = count * 2, item = upper(item) WHERE id = 1"),
            "1 row updated"
        );
        assert_eq!(status(session, "UPDATE stock SET count = 0 WHERE false"), "0 rows updated");
        assert_eq!(status(session, "DELETE FROM Stock s WHERE s.count > 100"), "1 row deleted");
        assert_eq!(
            status(session, "INSERT INTO stock SELECT id + 10, item, id FROM stock WHERE id < 2"),
            "1 row inserted"
        );
        check(
            session,
            "SELECT * FROM stock ORDER BY id",
            &["1 BOLT 20", "3 gear NULL", "4 new 1", "5 new NULL", "11 BOLT 1"],
        );
        assert_eq!(status(session, "TRUNCATE stock"), "5 rows deleted");
        check(session, "SELECT count(*), max(id) FROM stock", &["0 NULL"]);
    }
}

#[test]
fn changes_may_read_other_tables() {
    let session = &session(&format!("{STOCK}; CREATE TABLE sold AS VALUES (1, 7), (1, 7), (9, 1)"));
    assert_eq!(
        status(session, "UPDATE stock SET count = count - column2 FROM sold WHERE id = column1"),
        "1 row updated"
    );
    check(session, "SELECT count FROM stock WHERE id = 1", &["3"]);
    assert_eq!(status(session, "DELETE FROM stock WHERE id IN (SELECT column1 FROM sold)"), "1 row deleted");
    assert_eq!(status(session, "DELETE FROM stock WHERE id = (SELECT max(id) FROM stock)"), "1 row deleted");
    check(session, "SELECT id FROM stock", &["2"]);
}

#[test]
fn a_change_that_fails_or_is_explained_changes_nothing() {
    let session = &session(STOCK);
    fails(session, "UPDATE stock SET count = count + 1", Overflow, "overflow");
    fails(session, "DELETE FROM stock WHERE count * 2 > 0", Overflow, "overflow");
    fails(session, "INSERT INTO stock VALUES (4, 'a', 1), (5, 'b', 'many')", Data, "'many'");
    fails(session, "INSERT INTO stock VALUES (4, 'a', 1), (5, NULL, 1)", Data, "item");
    fails(session, "INSERT INTO stock VALUES (4, 'a', 1), (1, 'b', 1)", Data, "duplicate key");
    fails(session, "UPDATE stock SET id = 7", Data, "(id) = (7)");
    fails(session, "CREATE OR REPLACE TABLE stock AS SELECT count + 1 FROM stock", Overflow, "overflow");
    fails(session, "DROP TABLE stock, nothing", Invalid, "unknown table `nothing`");
    for explain in ["EXPLAIN", "EXPLAIN ANALYZE"] {
        for change in ["DELETE FROM stock", "UPDATE stock SET count = 0", "INSERT INTO stock (id) VALUES (9)"] {
            assert!(!rows(session, &format!("{explain} {change}")).unwrap().is_empty());
        }
    }
    check(session, "SELECT * FROM stock", &["1 bolt 10", "2 nut 9223372036854775807", "3 gear NULL"]);
}

#[test]
fn an_index_is_accepted_unless_it_would_be_a_constraint() {
    let session = &session("CREATE TABLE t (a INTEGER, b INTEGER)");
    assert_eq!(status(session, "CREATE INDEX i ON t (a DESC, b)"), "no index is needed");
    fails(session, "CREATE INDEX i ON t (c)", tenrel::ErrorKind::Invalid, "unknown column `c`");
    fails(session, "CREATE UNIQUE INDEX i ON t (a)", tenrel::ErrorKind::Unsupported, "UNIQUE INDEX");
}

#[test]
fn a_view_is_bound_at_each_use() {
    let session = &session(&format!("{STOCK}; CREATE VIEW low(Item) AS SELECT item, id FROM stock WHERE count < 20"));
    check(session, "SELECT low.item, id + 1 FROM low", &["bolt 2"]);
    rows(session, "CREATE OR REPLACE TABLE stock AS SELECT 7 AS id, 'cog' AS item, 1 AS count").unwrap();
    check(session, "SELECT * FROM low", &["cog 7"]);
    fails(session, "CREATE OR REPLACE VIEW low AS SELECT * FROM low", Invalid, "is defined by itself");
    fails(session, "DELETE FROM low", Invalid, "`low` is a view");
    fails(session, "DROP TABLE IF EXISTS stock; SELECT * FROM low", Invalid, "unknown table `stock` in view `low`");
}

#[test]
fn the_catalog_can_be_listed() {
    let session = &session(&format!(
        "{STOCK}; CREATE TABLE Copy AS SELECT id, id, 0.5 * count AS Half, NULL AS nothing FROM stock"
    ));
    check(session, "SHOW TABLES", &["Copy", "stock"]);
    check(session, "DESCRIBE stock", &["id INTEGER NO", "item VARCHAR NO", "count BIGINT YES"]);
    check(
        session,
        "DESCRIBE copy",
        &["id INTEGER YES", "id_1 INTEGER YES", "Half DECIMAL(20, 1) YES", "nothing INTEGER YES"],
    );
    assert_eq!(status(session, "CREATE TABLE IF NOT EXISTS copy (x INT)"), "table already exists");
    assert!(["Copy", "Half", "sqrt"].iter().all(|name| session.names().contains(&name.to_string())));
}

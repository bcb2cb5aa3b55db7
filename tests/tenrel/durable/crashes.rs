//! The shell is killed in the middle of mixed writes. A database in memory, which is given the same, is the oracle.

use std::io::{BufRead, BufReader, Write};
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::*;

const SETUP: &str = "CREATE TABLE a (id BIGINT PRIMARY KEY, x DOUBLE, s VARCHAR); CREATE TABLE b (n BIGINT);
                     CREATE VIEW v AS SELECT 0 AS n; CREATE FUNCTION f(x DOUBLE) RETURNS DOUBLE LANGUAGE tensor AS $$ x $$";
const STATE: &str = "SELECT count(*), sum(id), sum(x), sum(length(s) * (id % 97)), (SELECT count(*) || ' ' || coalesce(sum(n), 0) FROM b),
                            (SELECT n FROM v), f(1) FROM a";

/// A statement or a transaction. `step` makes it differ from all others.
fn write(random: &mut Rng, step: usize) -> String {
    let (first, share) = (step * 100_000, random.usize(2..9));
    match random.u8(..12) {
        0..3 => format!("INSERT INTO a VALUES ({first}, {step}, 'one {step}')"),
        3 | 4 => {
            let rows = [40, 3000, 3000, 70_000][random.usize(..4)];
            format!(
                "INSERT INTO a SELECT {first} + value, value % 9, 's' || value % {} FROM range({rows})",
                3usize.pow(share as u32)
            )
        }
        5 => format!("UPDATE a SET x = x + 1, s = 'set {step}' WHERE id % {} = 0", share * 20),
        6 => format!("DELETE FROM a WHERE id % {share} > 0 AND id < {first} - 500000"),
        7 => {
            format!("CREATE OR REPLACE TABLE b AS SELECT value * {first} AS n FROM range({})", 4usize.pow(share as u32))
        }
        8 => format!("CREATE OR REPLACE VIEW v AS SELECT {step} AS n"),
        9 => format!(
            "CREATE OR REPLACE FUNCTION f(x DOUBLE) RETURNS DOUBLE LANGUAGE tensor AS $$ param w: DOUBLE[{}] = ones(); x * sum(w) $$",
            share * 1000 + step
        ),
        kind => format!(
            "BEGIN; INSERT INTO b VALUES ({step}); DELETE FROM a WHERE id % 50 = {share}; INSERT INTO a VALUES ({first}, 1, NULL); {}",
            if kind == 10 || share > 3 { "COMMIT" } else { "ROLLBACK" }
        ),
    }
}

/// What changes as soon as a write reaches the folder.
fn signs(folder: &TempDir) -> [Option<(u64, std::time::SystemTime)>; 2] {
    ["catalog", "records"].map(|name| {
        fs::metadata(folder.path().join(name)).ok().and_then(|file| Some((file.len(), file.modified().ok()?)))
    })
}

#[test]
fn what_was_acknowledged_survives_and_the_rest_is_whole_or_absent() {
    let kills = std::env::var("TENREL_TEST_KILLS").map_or(20, |kills| kills.parse().unwrap());
    let (folder, oracle, mut step, mut survivors) = (TempDir::new().unwrap(), crate::support::session(SETUP), 0, 0);
    open(&folder, SETUP);
    for seed in 0..kills {
        let random = &mut Rng::with_seed(seed);
        let mut child =
            crate::shell::command(&["--format=jsonl", "--db", folder.path().to_str().unwrap()]).spawn().unwrap();
        let (mut stdin, mut replies) =
            (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()).lines());
        let mut send = |sql: &str| stdin.write_all(format!("{sql}; SELECT 1;").as_bytes()).unwrap();
        for _ in 0..random.usize(1..5) {
            step += 1;
            let sql = write(random, step);
            send(&sql);
            run(&oracle, &sql);
            assert!(replies.next().is_some(), "seed {seed}: the shell has failed at {sql}");
        }
        step += 1;
        let (sql, before, quiet, start) = (write(random, step), run(&oracle, STATE), signs(&folder), Instant::now());
        send(&sql);
        // Most of a statement's time is before it writes, so most kills are timed from its first write.
        let patience = Duration::from_millis(if seed % 4 == 0 { random.u64(..30) } else { 400 });
        while signs(&folder) == quiet && start.elapsed() < patience {}
        std::thread::sleep(Duration::from_micros((1 << random.u32(..14)) - 1));
        child.kill().and_then(|()| child.wait()).unwrap();

        let (was_acknowledged, found) = (replies.next().is_some(), run(&open(&folder, ""), STATE));
        if was_acknowledged || found != before {
            run(&oracle, &sql);
            survivors += 1;
        }
        assert_eq!(found, run(&oracle, STATE), "seed {seed}: killed during {sql}");
    }
    println!("the write in flight survived {survivors} of {kills} kills");
}

//! Damage, a full disk and a newer format each give an error, and cost nothing that was stored.

use std::process::Command;

use super::*;

const SETUP: &str = "CREATE TABLE big AS SELECT value * 1e0 AS x FROM range(9000); CREATE TABLE small AS SELECT 'a' AS s;
                     CREATE FUNCTION f(x DOUBLE) RETURNS DOUBLE LANGUAGE tensor AS $$ param w: DOUBLE[9000] = ones(); x * sum(w) $$;
                     INSERT INTO small VALUES ('b')";
const ALL: &str = "SELECT sum(x), f(2), (SELECT max(s) FROM small) FROM big";
const ANSWER: [&str; 1] = ["40495500.0 18000.0 b"];

fn read_all(folder: &TempDir) -> tenrel::Result<Vec<String>> {
    rows(&Session::open(folder)?, ALL)
}

#[test]
fn any_change_to_any_file_is_noticed() {
    let (folder, mut random) = (TempDir::new().unwrap(), fastrand::Rng::with_seed(1));
    open(&folder, SETUP);
    let files = records(&folder).into_iter().chain([folder.path().join("catalog")]).collect_vec();
    assert_eq!(files.len(), 3);
    for file in &files {
        let whole = fs::read(file).unwrap();
        let flips = [0, 9, 13, 21, 25, whole.len() - 1].into_iter().chain((0..8).map(|_| random.usize(..whole.len())));
        let flipped = flips.map(|at| Some([&whole[..at], &[whole[at] ^ 0x10], &whole[at + 1..]].concat()));
        for damaged in flipped
            .chain([0, 24, whole.len() / 2, whole.len() - 1].map(|end| Some(whole[..end].to_vec())))
            .chain([None])
        {
            damaged.map_or_else(|| fs::remove_file(file), |bytes| fs::write(file, bytes)).unwrap();
            let error = read_all(&folder).unwrap_err();
            assert!(error.kind() == ErrorKind::File && error.message().contains("is damaged"), "{error}");
        }
        fs::write(file, whole).unwrap();
        assert_eq!(read_all(&folder).unwrap(), ANSWER);
    }
}

#[test]
fn what_is_not_damaged_stays_usable() {
    let folder = TempDir::new().unwrap();
    open(&folder, SETUP);
    records(&folder).iter().for_each(|file| fs::write(file, "nonsense").unwrap());
    let session = open(&folder, "INSERT INTO small VALUES ('c'); DROP TABLE big; DROP FUNCTION f");
    assert_eq!((run(&session, "FROM small").len(), records(&folder).len()), (3, 0));
}

#[test]
fn what_a_crash_has_left_half_written_is_ignored() {
    let folder = TempDir::new().unwrap();
    open(&folder, SETUP);
    let (catalog, files) = (folder.path().join("catalog"), records(&folder));
    fs::write(&catalog, [fs::read(&catalog).unwrap(), vec![7; 99]].concat()).unwrap();
    fs::write(folder.path().join("records/0123456789abcdef.record"), "half").unwrap();
    open(&folder, "INSERT INTO small VALUES ('a')");
    assert_eq!((read_all(&folder).unwrap(), records(&folder)), (ANSWER.map(String::from).into(), files));
}

#[test]
fn a_newer_format_is_left_alone() {
    let folder = TempDir::new().unwrap();
    open(&folder, SETUP);
    let catalog = folder.path().join("catalog");
    // The header of version 2 with no commits, as the specification has it.
    let header = [&b"TENRELDB\x02\0\0\0\x18\0\0\0\0\0\0\0"[..], &0xc78705acu32.to_le_bytes()].concat();
    fs::write(&catalog, &header).unwrap();
    let error = read_all(&folder).unwrap_err();
    assert!(error.kind() == ErrorKind::Unsupported && error.message().contains("has format version 2"), "{error}");
    assert_eq!((fs::read(catalog).unwrap(), records(&folder).len()), (header, 2));
}

#[test]
fn a_write_that_finds_no_room_changes_nothing() {
    let folder = TempDir::new().unwrap();
    open(&folder, SETUP);
    let (files, bytes) = (records(&folder), folder_bytes(&folder));
    // The first fails in the catalog, and the others in a record's file.
    let many = "INSERT INTO big SELECT value * 1e0 FROM range";
    for sql in [
        "INSERT INTO small VALUES (repeat('x', 9000))".into(),
        format!("{many}(200000)"),
        format!("BEGIN; {many}(9000); COMMIT"),
    ] {
        let limited = ["-c", "ulimit -f 16; exec \"$@\"", "sh", env!("CARGO_BIN_EXE_tenrel"), "-c", &sql, "--db"];
        let output = Command::new("sh").args(limited).arg(folder.path()).output().unwrap();
        let stderr = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.code() == Some(1) && stderr.contains("error: cannot write"), "{stderr}");
        assert_eq!((records(&folder), folder_bytes(&folder)), (files.clone(), bytes));
        assert_eq!(read_all(&folder).unwrap(), ANSWER);
    }
}

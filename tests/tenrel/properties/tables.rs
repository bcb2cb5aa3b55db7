//! Tables of every type, at awkward sizes and with every pattern of NULLs, both stored and as Parquet files.

use fastrand::Rng;
use itertools::Itertools;
use tempfile::TempDir;
use tenrel::Session;

use super::expressions::Kind;

pub struct Column {
    pub name: &'static str,
    pub kind: Kind,
    sql_type: &'static str,
    value: fn(&mut Rng) -> String,
}

fn one_of(rng: &mut Rng, options: &str) -> String {
    rng.choice(options.split('|').collect_vec()).unwrap().into()
}

const fn column(name: &'static str, kind: Kind, sql_type: &'static str, value: fn(&mut Rng) -> String) -> Column {
    Column { name, kind, sql_type, value }
}

pub const COLUMNS: &[Column] = &[
    column("k", Kind::Int, "INT", |rng| rng.i32(1..6).to_string()),
    column("n", Kind::Int, "BIGINT", |rng| rng.i32(-300..300).to_string()),
    column("tiny", Kind::Int, "TINYINT", |rng| one_of(rng, "-128|-1|0|1|7|127")),
    column("medium", Kind::Int, "INT", |rng| one_of(rng, "-2147483648|-1|0|3|46341|2147483647")),
    column("huge", Kind::Int, "BIGINT", |rng| {
        one_of(rng, "-9223372036854775808|-1|0|2|4294967296|9223372036854775807")
    }),
    column("x", Kind::Float, "DOUBLE", |rng| (f64::from(rng.i32(-400..400)) / 4.0).to_string()),
    column("y", Kind::Float, "FLOAT", |rng| (f64::from(rng.i32(-20..20)) / 8.0).to_string()),
    column("odd", Kind::Float, "DOUBLE", |rng| one_of(rng, "0.0|-0.0|NaN|-NaN|inf|-inf|2.5|-0.5|1e19")),
    column("price", Kind::Decimal, "DECIMAL(9, 2)", |rng| format!("{}.{:02}", rng.i32(-99..999), rng.u8(..100))),
    column("rate", Kind::Decimal, "DECIMAL(4, 3)", |rng| one_of(rng, "0.005|0.050|-0.125|1.500|9.999")),
    column("wide", Kind::Decimal, "DECIMAL(30, 4)", |rng| {
        one_of(rng, "0|1.5|-12345678901234567890.0005|99999999999999999999999999.9999")
    }),
    column("tag", Kind::Text, "VARCHAR", |rng| one_of(rng, "|a|ab|b|é|twelve bytes|thirteen byte|thirteen bytes")),
    column("word", Kind::Text, "VARCHAR", |rng| (0..rng.usize(..7)).map(|_| one_of(rng, "a|b|é|%|long ")).collect()),
    column("day", Kind::Date, "DATE", |rng| {
        one_of(rng, "1970-01-01|1969-12-31|2000-02-29|2000-03-01|1900-02-28|2024-12-31|0001-01-01")
    }),
    column("flag", Kind::Bool, "BOOLEAN", |rng| rng.bool().to_string()),
];

pub struct Tables {
    pub session: Session,
    /// What may stand after `FROM`, smallest first. Each has a unique `id` beside [`COLUMNS`].
    pub names: Vec<String>,
    _folder: TempDir,
}

impl Tables {
    pub fn new(seed: u64) -> Self {
        let (mut rng, session, folder) = (Rng::with_seed(seed), Session::new().unwrap(), TempDir::new().unwrap());
        let mut names = vec![];
        for rows in [1, 0, 7, 17, 64, 1003] {
            let null_shares =
                COLUMNS.iter().map(|_| rng.choice([0.0, 0.0, 0.0, 0.1, 0.1, 0.6, 1.0]).unwrap()).collect_vec();
            let mut cell = |(column, share): (&Column, &f64)| {
                if rng.f64() < *share { "null".into() } else { format!("{:?}", (column.value)(&mut rng)) }
            };
            let mut lines = (0..=rows).map(|id| {
                format!(
                    "{{\"id\": {id}, {}}}",
                    COLUMNS.iter().zip(&null_shares).map(|c| format!("\"{}\": {}", c.0.name, cell(c))).join(", ")
                )
            });
            let [text, parquet] = ["jsonl", "parquet"]
                .map(|suffix| folder.path().join(format!("t{rows}.{suffix}")).display().to_string());
            std::fs::write(&text, lines.join("\n")).unwrap();
            let columns = COLUMNS.iter().map(|c| format!("CAST({0} AS {1}) AS {0}", c.name, c.sql_type)).join(", ");
            let create = format!("CREATE TABLE t{rows} AS SELECT id, {columns} FROM '{text}' WHERE id > 0");
            session.sql(&format!("SET engine = 'interpreted'; {create}; COPY t{rows} TO '{parquet}'")).unwrap();
            names.extend([format!("t{rows}"), format!("'{parquet}'")]);
        }
        session.sql("CREATE TABLE thinned AS SELECT * FROM t1003; DELETE FROM thinned WHERE id % 3 = 1").unwrap();
        names.push("thinned".into());
        Self { session, names, _folder: folder }
    }
}

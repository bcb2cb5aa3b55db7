//! Each released version of the format has a database in `released`, which `make.sql` beside it made with that release.
//! Neither those nor their snapshots are ever made again.

use super::*;

#[test]
fn version_1_opens_whole_and_can_be_changed() {
    let (original, folder) = (Path::new(ROOT).join("tests/tenrel/durable/released/1"), TempDir::new().unwrap());
    fs::create_dir(folder.path().join("records")).unwrap();
    for file in records(&original).into_iter().chain([original.join("catalog")]) {
        fs::copy(&file, folder.path().join(file.strip_prefix(&original).unwrap())).unwrap();
    }
    let session = open(&folder, "");
    let near = |value: &str| format!("round(({value})::DOUBLE, 3)");
    let queries = [
        "SHOW TABLES".into(),
        "DESCRIBE kinds".into(),
        "FROM kinds".into(),
        "SELECT count(*), sum(n), count(DISTINCT s), max(s) FROM changed".into(),
        "FROM by_kind ORDER BY kind".into(),
        "SHOW MODELS".into(),
        "SHOW FUNCTIONS".into(),
        format!("SELECT {}, {} FROM trips", near("net(*)"), near("trees(*)")),
        format!("SELECT pipeline(*).output_label, {} FROM cities", near("pipeline(*).output_probability[1]")),
        format!("SELECT {}", near("categories('x', 1, 'large', 'Oslo', 2, 1)")),
        format!("SELECT bert(body).label, {} FROM examples LIMIT 3", near("bert(body).score")),
        format!("SELECT {}", near("mix([1, 2, 3], 1)")),
        format!(
            "SELECT classes(*).label, {}, {}, clusters(*) FROM examples LIMIT 3",
            near("line(*)"),
            near("tuned(*)")
        ),
        format!("SELECT {} FROM evaluate(classes, examples)", near("log_loss")),
        format!("SELECT epoch, {} FROM training_history(tuned)", near("loss")),
        format!("SELECT {} FROM model_weights(line)", near("weight")),
    ];
    let answer = |sql: &String| format!("{sql}\n  {}\n", run(&session, sql).join("\n  "));
    insta::assert_snapshot!(queries.iter().map(answer).join("\n"));

    assert!(session.sql("INSERT INTO kinds (id) VALUES (1)").unwrap_err().breaks_constraint());
    run(
        &session,
        "INSERT INTO kinds (id) VALUES (9); CREATE MODEL more OPTIONS (start_from = 'tuned', epochs = 1) AS SELECT a, y FROM examples",
    );
    drop(session);
    assert_eq!(run(&open(&folder, ""), "SELECT name FROM kinds WHERE id = 9"), ["it's new"]);
}

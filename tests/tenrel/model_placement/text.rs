//! A transformer, on tables and on files.

use super::*;

/// 200 different reviews, of 10 businesses out of 12. Each of 5 titles is used 40 times.
fn reviews() -> Session {
    let word = |number: &str| format!("translate(({number})::VARCHAR, '0123456789', 'abcdefghij')");
    session(&format!(
        "CREATE MODEL m FROM '{FIXTURES}/hugging_face/bert_classifier';
         CREATE TABLE reviews AS SELECT value AS id, value % 10 AS business, 1 + value % 5 AS stars,
             concat('the film was not good at all, not great, not ', {}) AS body, concat('it was ', {}) AS title
             FROM range(200);
         CREATE TABLE wanted AS SELECT reverse(body) AS tag FROM reviews WHERE id % 50 = 0;
         CREATE TABLE businesses AS SELECT value AS business, concat('a ', {}) AS about FROM range(12)",
        word("value"),
        word("value % 5"),
        word("value"),
    ))
}

#[test]
fn text_is_scored_only_where_it_is_needed() {
    let (session, folder) = (&reviews(), tempfile::tempdir().unwrap());
    let files = ["parquet", "csv"].map(|format| format!("'{}/reviews.{format}'", folder.path().display()));
    for file in &files {
        rows(session, &format!("COPY reviews TO {file}")).unwrap();
    }
    let mut sources = files.iter().map(String::as_str).chain(["reviews"]).cycle();
    let mut on_next_source = |sql: &str| sql.replace('#', sources.next().unwrap());
    let thrice = "SELECT m(body).label, m(body).probabilities[1] > 0.3 FROM # WHERE m(body).score > 0";
    for (rewrite, sql, expected) in [
        ("score_once", thrice, 200),
        ("score_after_filters", "SELECT id FROM # WHERE m(body).score > 0 AND id * stars < 10", 4),
        ("score_after_filters", "SELECT CASE WHEN stars = 1 THEN m(body).label END FROM #", 40),
        ("score_after_filters", "SELECT id FROM # WHERE m(body).label <> 'bad' AND lower(body) LIKE '%c'", 20),
        ("score_after_limit", "SELECT id, m(body).label FROM # ORDER BY stars, id DESC LIMIT 3", 3),
        ("score_distinct", "SELECT m(title).label, count(*) FROM # GROUP BY 1", 5),
        ("score_distinct", "SELECT id, m('good?', title).label FROM #", 5),
    ] {
        assert_gains(session, rewrite, "m", &on_next_source(sql), expected);
    }
    for (sql, expected) in [
        // Nothing tells that this join drops rows.
        ("SELECT id FROM # JOIN wanted ON reverse(body) = tag WHERE m(body).score > 0", 4),
        ("SELECT m(body).label FROM # LIMIT 3", 3),
        // A constant is scored when the query is planned.
        ("SELECT id, m('the film was good').label FROM #", 0),
    ] {
        assert_eq!(scored(session, "score_once", "m", &on_next_source(sql))[0], expected, "{sql}");
    }
}

#[test]
fn text_of_a_joined_table_is_scored_for_its_own_rows() {
    let session = &reviews();
    let sql = "SELECT id, m(about).label FROM reviews JOIN businesses USING (business)";
    assert_gains(session, "score_before_join", "m", sql, 12);
    // The filter leaves two businesses, which no estimate could tell.
    assert_gains(session, "score_distinct", "m", &format!("{sql} WHERE stars = 1"), 2);
}

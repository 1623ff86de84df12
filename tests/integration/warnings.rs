//! What a report says of its answer is true, and a warning comes only when its cause is in the answer.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::prelude::SessionContext;
use datafusion_skyline::{Method, Report, SkylineContextExt};

use crate::support::*;

/// Runs a statement, and returns the report of its outermost skyline.
async fn last_report(context: &SessionContext, sql: &str) -> Report {
    run(context, sql).await;
    context.take_skyline_reports().pop().expect(sql)
}

/// Returns a session in which `t` is a Parquet table that is large enough to be sampled.
async fn with_large_table() -> (SessionContext, tempfile::TempDir) {
    let context = session(2);
    let rows = points::table(&points::uniform(100_000, 1));
    let folder = register(&context, &encode(&rows, layout(10_000, 100))).await;
    (context, folder)
}

/// Returns a session with the table `memory`, and with the same rows in Parquet as `on_disk`.
async fn with_tables(rows: &str) -> (SessionContext, tempfile::TempDir) {
    let (context, folder) = (session(3), tempfile::tempdir().unwrap());
    let path = folder.path().join("rows.parquet").display().to_string();
    for sql in [
        format!("CREATE TABLE memory AS {rows}"),
        format!("COPY memory TO '{path}'"),
        format!("CREATE EXTERNAL TABLE on_disk STORED AS PARQUET LOCATION '{path}'"),
    ] {
        run(&context, &sql).await;
    }
    (context, folder)
}

#[tokio::test]
async fn a_skyline_of_a_sample_certifies_nothing() {
    let (context, _folder) = with_large_table().await;
    for sample in [
        "SELECT * FROM t APPROX SKYLINE 0.2 0.1 OF a, b, c",
        "SELECT * FROM t APPROX SKYLINE SAMPLE 50 ROWS OF a, b, c",
        "SELECT * FROM t SKYLINE OF a, b, c PICK 2",
    ] {
        run(&context, &format!("CREATE OR REPLACE VIEW v AS {sample}")).await;
        for outer in [
            format!("SELECT id FROM ({sample}) SKYLINE OF a, b"),
            format!("WITH s AS ({sample}) SELECT s.id FROM s JOIN s r USING (id) SKYLINE OF s.a"),
            "SELECT id FROM (SELECT * FROM v SKYLINE OF a, b) SKYLINE OF a PICK 9".into(),
            "SELECT t.id FROM t JOIN v USING (id) SKYLINE OF t.a, t.b".into(),
            "SELECT id FROM (SELECT * FROM v UNION ALL SELECT * FROM t) SKYLINE OF a".into(),
            "SELECT id FROM t WHERE id IN (SELECT id FROM v) SKYLINE OF a, b".into(),
            "SELECT id FROM t WHERE a > (SELECT min(a) FROM v) SKYLINE OF a, b".into(),
            "SELECT id FROM t SKYLINE OF abs(a - (SELECT max(a) FROM v))".into(),
            "SELECT id FROM v APPROX SKYLINE 0.1 0.1 OF a, b".into(),
            "SELECT id FROM t WHERE id NOT IN (SELECT id FROM v) APPROX SKYLINE 0.2 0.1 OF a, b"
                .into(),
        ] {
            let report = last_report(&context, &outer).await;
            assert!(!report.exact, "{outer} of {sample}");
            assert_eq!(report.certified_error, report.epsilon.and(Some(1.0)));
            assert_eq!(report.warning, None);
            let summary = report.to_string();
            assert!(summary.starts_with("Skyline of a sample"), "{summary}");
            assert!(!summary.contains("is exact"), "{summary}");
            assert!(
                summary.contains("need not be on the exact front"),
                "{summary}"
            );
        }
    }
}

#[tokio::test]
async fn a_skyline_of_a_table_sample_is_not_exact() {
    let context = session(2);
    let keeps = Arc::new(|_: &[ColumnarValue]| Ok(ColumnarValue::Scalar(true.into())));
    let (result, volatility) = (DataType::Boolean, Volatility::Volatile);
    let draw = create_udf("tablesample", Vec::new(), result, volatility, keeps);
    context.register_udf(draw);
    let sql = "SELECT * FROM range(9) WHERE tablesample() SKYLINE OF value";
    assert!(!last_report(&context, sql).await.exact);
}

#[tokio::test]
async fn a_skyline_of_an_exact_answer_stays_exact() {
    let (context, _folder) = with_large_table().await;
    for inner in [
        "SKYLINE OF a, b, c",
        "APPROX SKYLINE 0.00001 0.01 OF a, b, c",
        "WHERE random() < 2 APPROX SKYLINE 0.2 0.1 OF a, b, c",
        "SKYLINE OF a, b PICK 9999",
    ] {
        let sql = format!("SELECT id FROM (SELECT * FROM t {inner}) SKYLINE OF a, b");
        assert!(last_report(&context, &sql).await.exact, "{sql}");
    }
}

#[tokio::test]
async fn the_suggested_filter_drops_the_rows_with_missing_values() {
    let (context, _folder) = with_tables(
        "SELECT id::BIGINT AS id, accuracy AS \"Accuracy\", cost, steps FROM (VALUES
            (1, 0.9, 60, 1), (2, 0.8, 30, 1), (3, NULL, 2, NULL), (4, 'NaN'::DOUBLE, 2, NULL),
            (5, NULL, 90, NULL)) t(id, accuracy, cost, steps)",
    )
    .await;
    for table in ["memory", "on_disk"] {
        for (query, expected) in [
            ("FROM # @ SKYLINE OF \"Accuracy\" MAX, cost", &[1, 2][..]),
            (
                "FROM # @ APPROX SKYLINE 0.1 0.1 OF 1 - \"Accuracy\", cost",
                &[1, 2],
            ),
            ("FROM # @ SKYLINE OF cost THEN steps * 2", &[2]),
            (
                "FROM # GROUP BY id @ SKYLINE OF sum(steps), min(cost)",
                &[2],
            ),
            (
                "FROM # GROUP BY id, cost @ SKYLINE OF sum(DISTINCT steps), cost",
                &[2],
            ),
            ("FROM # @ SKYLINE OF NOT (steps > 0), cost", &[2]),
            (
                ", -\"Accuracy\" AS loss FROM # @ SKYLINE OF loss, steps, cost",
                &[1, 2],
            ),
            (
                "FROM # GROUP BY id @ SKYLINE OF avg(steps) / 2, min(cost)",
                &[2],
            ),
            (
                "FROM # a JOIN # b USING (id) @ SKYLINE OF a.steps, b.cost",
                &[2],
            ),
            (
                "FROM # @ QUALIFY skyline(steps, 'min', cost, 'min') OVER ()",
                &[2],
            ),
        ] {
            let sql = format!("SELECT id {}", query.replace('#', table));
            let (_, report) = reported(&context, &sql.replace('@', "")).await;
            let warning = report.warning.expect(&sql);
            assert_contains(&warning, "2 rows of the answer have NULL or NaN for");
            let filter = warning.split_once(", add ").expect(&warning).1;
            let filtered = sql.replace('@', filter.trim_end_matches('.'));
            let (ids, report) = reported(&context, &filtered).await;
            assert_eq!((&ids[..], report.warning), (expected, None), "{filtered}");
        }
        for clause in [
            "SKYLINE OF \"Accuracy\" MAX, cost MAX THEN id, id",
            "SKYLINE OF steps DIFF, \"Accuracy\" DIFF, cost",
            "SKYLINE OF \"Accuracy\" MAX, id",
            "SKYLINE OF steps, abs(cost - 91) PICK 1",
        ] {
            let (ids, report) =
                reported(&context, &format!("SELECT id FROM {table} {clause}")).await;
            let is_missing = !clause.contains("DIFF") && ids.iter().any(|&id| id > 2);
            assert_eq!(report.warning.is_some(), is_missing, "{clause}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_count_is_of_all_partitions() {
    let context = session(4);
    let sql = "SELECT value FROM range(3000) SKYLINE OF value DIFF, nullif(value % 3, 0)";
    let warning = last_report(&context, sql).await.warning.unwrap();
    assert_contains(&warning, "1,000 rows of the answer");
    assert_contains(
        text(&context, "SELECT warning FROM skyline_report()").await,
        &warning,
    );
}

#[tokio::test]
async fn a_nan_that_passes_a_comparison_is_named_if_its_row_wins() {
    // Row 3 has a negative NaN for `v`, and 0 / 0 for `n / d`. It has the least `loss`.
    let (context, _folder) = with_tables(
        "SELECT id::BIGINT AS id, loss, v, v::FLOAT AS small, n, d, named_struct('x', v) AS s FROM (VALUES
            (1, 2, 0.0, 0.0, 1.0), (2, 3, -1.0, -1.0, 1.0), (3, 1, -('NaN'::DOUBLE), 0.0, 0.0),
            (4, 0, 5.0, 5.0, 1.0)) t(id, loss, v, n, d) WHERE id < 4",
    )
    .await;
    run(
        &context,
        "CREATE TABLE limits AS VALUES (1, 0.5), (2, 0.5), (3, 0.5)",
    )
    .await;
    for table in ["memory", "on_disk"] {
        let view =
            format!("CREATE OR REPLACE VIEW ok AS SELECT id, loss FROM {table} WHERE v <= 0");
        run(&context, &view).await;
        for (input, value) in [
            ("# WHERE v <= 0", "v"),
            ("# WHERE small <= 0.25", "small"),
            ("# WHERE v <> 7 AND n < 9", "v"),
            ("# WHERE v NOT IN (5, 6, 7, 8)", "v"),
            ("# WHERE v NOT BETWEEN 1 AND 2", "v"),
            ("# WHERE -abs(n / d) <= 0", "-abs((n / d))"),
            ("# WHERE v <= 0 OR id = 9", "v"),
            ("# WHERE s.x <= 0", "s.x"),
            ("# WHERE v <= (SELECT max(column2) FROM limits)", "v"),
            ("ok", "v"),
            ("(SELECT * FROM ok ORDER BY loss LIMIT 9)", "v"),
            (
                "(SELECT *, row_number() OVER () AS r FROM ok) WHERE r > 0",
                "v",
            ),
            ("(SELECT id, min(loss) AS loss FROM ok GROUP BY id)", "v"),
            (
                "(SELECT id, loss + 9 AS loss FROM # WHERE id = 1 AND n < 1 UNION ALL SELECT * FROM ok)",
                "v",
            ),
            ("(SELECT * FROM ok UNION SELECT * FROM ok)", "v"),
            ("# GROUP BY id, loss HAVING sum(v) <= 0", "sum(v)"),
            ("# JOIN limits ON id = column1 AND v <= column2", "#.v"),
            ("limits LEFT JOIN # ON id = column1 AND v <= column2", "#.v"),
            ("limits JOIN ok ON id = column1", "v"),
            (
                "# WHERE EXISTS (SELECT 1 FROM limits WHERE id = column1 AND v <= column2)",
                "#.v",
            ),
        ] {
            let input = input.replace('#', table);
            for form in [
                "SKYLINE",
                "APPROX SKYLINE 0.1 0.1",
                "APPROX SKYLINE SAMPLE 9 ROWS",
            ] {
                let sql = format!("SELECT id FROM {input} {form} OF loss");
                let (ids, report) = reported(&context, &sql).await;
                assert_eq!(ids, [3], "{sql}");
                let warning = report.warning.expect(&sql);
                assert_contains(&warning, "1 row of the answer has passed a comparison");
                assert_contains(
                    &warning,
                    &format!("because {} is NaN", value.replace('#', table)),
                );
                let (ids, report) = reported(&context, &format!("{sql} MAX")).await;
                assert!(!ids.contains(&3) && report.warning.is_none(), "{sql}");
            }
        }
        for (query, is_warned) in [
            ("SKYLINE OF v <= 0 MAX THEN loss", true),
            ("WHERE v >= 0 OR id = 3 SKYLINE OF loss", false),
            ("WHERE v <= 0 OR isnan(v) SKYLINE OF loss", false),
            (
                "LEFT JOIN limits ON id = column1 + 9 AND v <= column2 SKYLINE OF loss",
                false,
            ),
        ] {
            let (ids, report) =
                reported(&context, &format!("SELECT id FROM {table} {query}")).await;
            assert_eq!(
                (ids, report.warning.is_some()),
                (vec![3], is_warned),
                "{query}"
            );
        }
    }
}

#[tokio::test]
async fn looking_for_nans_keeps_the_sample_and_reads_nothing_more() {
    let (context, _folder) = with_large_table().await;
    let sql = "SELECT a FROM t WHERE c < 0.9 APPROX SKYLINE 0.2 0.1 OF a, b";
    let plan = text(&context, &format!("EXPLAIN {sql}")).await;
    assert_contains(plan, "read=[a, b, c], read_for_answer=[]");
    let report = last_report(&context, &sql.replace("c <", "c / b <")).await;
    assert_eq!((report.method, report.warning), (Method::Blocks, None));
}

#[tokio::test]
async fn a_share_that_should_be_right_is_not_taken_silently_for_one_that_may_be_wrong() {
    let context = session(1);
    for (shares, advice) in [
        ("0.01 0.95", Some("For a confidence of 0.95, write 0.05.")),
        ("0.999 0.05", Some("For an accuracy of 0.999, write 0.001.")),
        ("0.5 0.5", None),
    ] {
        let sql = format!("SELECT * FROM range(3) APPROX SKYLINE {shares} OF value");
        let warning = last_report(&context, &sql).await.warning;
        let last = warning
            .as_deref()
            .and_then(|all| Some(&all[all.find("For ")?..]));
        assert_eq!((warning.is_some(), last), (advice.is_some(), advice));
    }
}

/// The queries for the nearly best rows, for what beats a row, and for the knee.
#[tokio::test]
async fn the_worked_choices_are_not_misled_by_missing_or_infinite_values() {
    let script = include_str!("../../sql/choices.sql");
    let answers = async |more: &str| {
        let (context, mut answers) = (session(2), Vec::new());
        let script = script
            .replace("rent INT, area INT", "rent DOUBLE, area DOUBLE")
            .replace("1500, 80, 7)", &format!("1500, 80, 7){more}"));
        for sql in script.split_terminator(";\n") {
            let answer = text(&context, sql).await;
            answers.extend(sql.contains("OVER ()").then_some(answer));
        }
        answers
    };
    let clean = answers("").await;
    assert_eq!(clean.len(), 3);
    for missing in ["NULL", "'NaN'::DOUBLE", "-('NaN'::DOUBLE)"] {
        let more = format!(", ('X', 'Hill', {missing}, 99, 1), ('Y', 'Hill', 100, {missing}, 1)");
        assert_eq!(answers(&more).await, clean, "{missing}");
    }
    let infinite = ", ('X', 'Hill', 'inf'::DOUBLE, 99, 1), ('Y', 'Hill', 9, '-inf'::DOUBLE, 1)";
    assert_eq!(answers(infinite).await[1..], clean[1..]);
}

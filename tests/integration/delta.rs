//! Delta tables with whatever a log may say. `tests/python` has those of a real writer.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::prelude::SessionContext;
use datafusion_skyline::Method;
use futures::{FutureExt, TryStreamExt};
use serde_json::json;

use crate::support::delta::{Commit, POINTS, field};
use crate::support::points::{self, Point};
use crate::support::store::Counting;
use crate::support::*;

const T: &str = "'s3://lake/t/'";

async fn commit(store: &Counting, version: usize, commit: Commit) {
    for (key, bytes) in commit.files(version) {
        store.save(&format!("t/{key}"), bytes).await;
    }
}

async fn table(first: Commit) -> (Arc<Counting>, SessionContext) {
    let store = Arc::default();
    commit(&store, 0, first).await;
    let context = lake_session(&store, None);
    (store, context)
}

/// A query's rows, as DataFusion's own writer would get them.
async fn rows(sql: &str) -> RecordBatch {
    let batches = run(&session(1), sql).await;
    concat_batches(&batches[0].schema(), &batches).unwrap()
}

#[tokio::test]
async fn the_guarantee_holds_where_most_rows_are_deleted() {
    const FILE_ROWS: usize = 4000;
    // The deleted rows are the best ones. One file in sixteen is unlike the rest, and has about 6%
    // of the live rows.
    let mut points = points::uniform(80 * FILE_ROWS, 1);
    let is_live = |row: usize| row.is_multiple_of(4) && !(row / 100).is_multiple_of(10);
    for (row, point) in points.iter_mut().enumerate() {
        if !is_live(row) {
            *point = point.map(|value| value - 5.0);
        } else if row / FILE_ROWS % 16 == 7 {
            *point = [point[0] - 2.0, point[1] + 2.0, point[2]];
        }
    }
    let (all, mut log) = (points::table(&points), Commit::create(&POINTS, &[]));
    for first in (0..points.len()).step_by(FILE_ROWS) {
        let deleted = (0..FILE_ROWS).filter(|row| !is_live(first + row));
        log = log
            .add(
                &format!("{first}.parquet"),
                &all.slice(first, FILE_ROWS),
                json!({}),
            )
            .delete(deleted);
    }
    let (_, context) = table(log).await;
    let live: Vec<Point> = (0..points.len())
        .filter(|&row| is_live(row))
        .map(|row| points[row])
        .collect();

    let mut misses = 0;
    for seed in 0..20 {
        run(&context, &format!("SET skyline.seed = {seed}")).await;
        let (ids, report) = reported(
            &context,
            &format!("SELECT id FROM {T} APPROX SKYLINE 0.05 0.05 OF a, b"),
        )
        .await;
        assert!(ids.iter().all(|&id| is_live(id)));
        assert_eq!(
            (report.method, report.rows_total),
            (Method::Blocks, Some(live.len() as u64))
        );
        misses += usize::from(points::error(&ids, &points, &live, 2) > 0.05);
    }
    // At the full δ, more than 4 of 20 would miss in 0.3% of choices of seeds.
    assert!(misses <= 4, "{misses} misses");

    for form in ["SKYLINE", "APPROX SKYLINE SAMPLE 500 ROWS"] {
        let best = ids(&context, &format!("SELECT id FROM {T} {form} OF a, b")).await;
        assert!(best.iter().all(|&id| is_live(id)));
        assert_eq!(
            points::error(&best, &points, &live, 2) == 0.0,
            form == "SKYLINE"
        );
    }
    for form in ["SKYLINE", "APPROX SKYLINE 0.05 0.05 WITHIN 5 MINUTES"] {
        let sql = format!("SELECT id FROM {T} {form} OF a THEN c, b PICK 1");
        let (best, report) = reported(&context, &sql).await;
        let covered = 1.0 - points::error(&best, &points, &live, 2);
        assert!(
            best.len() == 1 && is_live(best[0]) && covered > 0.85,
            "{covered}"
        );
        assert!(
            (report.coverage.unwrap() - covered).abs() < 0.04,
            "{report:?}"
        );
    }
    for filter in ["", "WHERE c > -100"] {
        assert_eq!(
            ids(&context, &format!("SELECT count(*) FROM {T} {filter}")).await,
            [live.len()]
        );
    }
}

#[tokio::test]
async fn files_are_skipped_by_their_logged_bounds_and_partitions() {
    let mut points = points::uniform(4000, 1);
    let mut log = Commit::create(&[&POINTS[..], &[("city", "string")]].concat(), &["city"]);
    for (row, point) in points.iter_mut().enumerate() {
        *point = point.map(|value| value + (row / 100) as f64);
    }
    for file in 0..40 {
        let city = [json!("São Paulo/1"), json!(null)][file % 2].clone();
        let stats = json!({"minValues": {"a": file, "b": file}, "maxValues": {"a": file + 1, "b": file + 1}});
        let more = json!({"stats": stats, "partitionValues": {"city": city}});
        log = log.add(
            &format!("a b%/{file}.parquet"),
            &points::table(&points).slice(100 * file, 100),
            more,
        );
    }
    let (store, context) = table(log).await;
    assert_eq!(
        ids(&context, &format!("SELECT id FROM {T} SKYLINE OF a, b")).await,
        points::front(&points, 2)
    );
    assert_eq!(Vec::from_iter(store.take_files()), ["t/a b%/0.parquet"]);

    let sql = format!("SELECT count(c) FROM {T} WHERE city IS NULL AND a BETWEEN 10.5 AND 12.5");
    assert_eq!(ids(&context, &sql).await, [100]);
    assert_eq!(Vec::from_iter(store.take_files()), ["t/a b%/11.parquet"]);
    let sql = format!("SELECT count(c) FROM {T} WHERE lower(city) = 'são paulo/1'");
    assert_eq!(
        (ids(&context, &sql).await, store.take_files().len()),
        (vec![2000], 20)
    );
}

#[tokio::test]
async fn rounded_bounds_lose_no_row() {
    let columns = [
        ("id", "long"),
        ("at", "timestamp"),
        ("name", "string"),
        ("price", "decimal(30,2)"),
        ("widened", "double"),
        ("x", "double"),
    ];
    let file = rows(
        "SELECT 1 id, arrow_cast(TIMESTAMP '2026-01-01 00:00:00.0009', 'Timestamp(µs, \"UTC\")') at, 'abc😀' name,
            CAST('12345678901234567890.99' AS DECIMAL(30, 2)) price, 1.1::FLOAT widened, 'NaN'::DOUBLE x",
    );
    let bounds = json!({
        "at": "2026-01-01T00:00:00.000Z", "name": "abc\u{fffd}", "price": 12345678901234567000u64,
        "widened": 1.1, "x": 0.0,
    });
    let stats = json!({"stats": {"minValues": {}, "maxValues": bounds}});
    let (_, context) =
        table(Commit::create(&columns, &[]).add("0.parquet", &file.await, stats)).await;
    for filter in [
        "at > TIMESTAMP '2026-01-01 00:00:00.0005'",
        "name = 'abc😀'",
        "price > CAST('12345678901234567890.00' AS DECIMAL(30, 2))",
        "widened BETWEEN 1.10000001 AND 2",
        "x > 5",
    ] {
        for clause in ["", "SKYLINE OF id"] {
            assert_eq!(
                ids(
                    &context,
                    &format!("SELECT id FROM {T} WHERE {filter} {clause}")
                )
                .await,
                [1],
                "{filter}"
            );
        }
    }
}

#[tokio::test]
async fn mapped_columns_are_found_under_their_physical_names() {
    let mapped = |name, kind: serde_json::Value, id: usize, physical: &str| {
        field(
            name,
            kind,
            json!({"delta.columnMapping.id": id, "delta.columnMapping.physicalName": physical}),
        )
    };
    let inner = [
        mapped("y", json!("long"), 5, "x"),
        mapped("added", json!("long"), 6, "new"),
    ];
    let inner = json!({"type": "struct", "fields": inner});
    // The two have swapped names since the file was written, and `a` has become wider.
    let fields = vec![
        mapped("id", json!("long"), 1, "id"),
        mapped("a", json!("long"), 2, "b"),
        mapped("b", json!("long"), 3, "a"),
        mapped("s", inner, 4, "old"),
    ];
    let file = rows(
        "SELECT id, a, b::INT b, {x: a, y: b} old FROM (VALUES (1, 10, 2), (2, 1, 20)) v(id, a, b)",
    )
    .await;
    let configuration =
        json!({"delta.columnMapping.mode": "name", "delta.columnMapping.maxColumnId": "6"});
    let log = Commit::default()
        .features(&["columnMapping", "typeWidening"])
        .schema(fields, &[], configuration);
    let (_, context) = table(log.add("0.parquet", &file, json!({}))).await;
    for (criterion, best) in [
        ("a", &[1][..]),
        ("b", &[2]),
        ("s.y", &[2]),
        ("s.added", &[1, 2]),
    ] {
        assert_eq!(
            ids(
                &context,
                &format!("SELECT id FROM {T} SKYLINE OF {criterion}")
            )
            .await,
            best
        );
    }
    assert_contains(
        text(&context, &format!("SELECT s FROM {T} SKYLINE OF a")).await,
        "{y: 10, added: }",
    );
}

#[tokio::test]
async fn the_next_query_sees_the_next_commit() {
    let all = points::table(&points::uniform(3, 1));
    let no_stats = json!({"stats": ""});
    let (store, context) =
        table(Commit::create(&POINTS, &[]).add("0.parquet", &all.slice(0, 1), no_stats)).await;
    for sql in [
        format!("CREATE EXTERNAL TABLE declared STORED AS DELTA LOCATION {T}"),
        format!("CREATE EXTERNAL TABLE mistaken STORED AS PARQUET LOCATION {T}"),
        format!("CREATE VIEW viewed AS SELECT * FROM {T}"),
    ] {
        run(&context, &sql).await;
    }
    commit(
        &store,
        1,
        Commit::default()
            .remove("0.parquet")
            .add("1.parquet", &all.slice(1, 2), json!({})),
    )
    .await;
    for table in ["declared", "mistaken", "viewed", T] {
        assert_eq!(
            ids(&context, &format!("SELECT id FROM {table} SKYLINE OF id")).await,
            [1]
        );
    }
    assert_contains(
        refusal(&context, "INSERT INTO declared VALUES (1, 1, 1, 1)").await,
        "read-only",
    );

    let retyped = vec![field("id", "string", json!({}))];
    commit(&store, 2, Commit::default().schema(retyped, &[], json!({}))).await;
    assert_contains(
        refusal(&context, "SELECT id FROM declared").await,
        "Create the table or view again",
    );
}

#[tokio::test]
async fn what_cannot_be_honoured_is_refused_by_name() {
    let all = points::table(&points::uniform(10, 1));
    let best = format!("SELECT id FROM {T} SKYLINE OF a, b");
    let log = || Commit::create(&POINTS, &[]);

    let (store, context) = table(log().add("k=1/0.parquet", &all, json!({})).delete([3])).await;
    for path in ["t/k=1/", "t/*/*.parquet", ""] {
        assert_contains(
            refusal(&context, &format!("SELECT * FROM 's3://lake/{path}'")).await,
            "Delta",
        );
    }
    let declared = format!("CREATE EXTERNAL TABLE p(id BIGINT) STORED AS PARQUET LOCATION {T}");
    assert_contains(refusal(&context, &declared).await, "STORED AS DELTA");

    let vector = "t/v1/deletion_vector_00000000-0000-0000-0000-000000000000.bin";
    store.save(vector, vec![1; 100]).await;
    assert_contains(refusal(&context, &best).await, vector);

    commit(
        &store,
        1,
        Commit::default().features(&["timeTravelToTheFuture"]),
    )
    .await;
    assert_contains(refusal(&context, &best).await, "timeTravelToTheFuture");

    let (_, context) =
        table(log().add("0.parquet", &all, json!({"stats": {"numRecords": 9}}))).await;
    assert_contains(
        refusal(&context, &best).await,
        "10 rows, where the table's manifest says 9",
    );

    let fields = vec![
        field("id", "long", json!({})),
        field("v", "variant", json!({})),
    ];
    let log = Commit::default()
        .features(&["variantType"])
        .schema(fields, &[], json!({}));
    let (_, context) = table(log.add("0.parquet", &all, json!({}))).await;
    assert_eq!(
        ids(&context, &format!("SELECT id FROM {T} SKYLINE OF id")).await,
        [0]
    );
    assert_contains(
        refusal(&context, &format!("SELECT v FROM {T}")).await,
        "variant",
    );
}

#[tokio::test]
async fn partition_values_are_read_from_their_text() {
    let columns = [
        ("id", "long"),
        ("until", "timestamp"),
        ("price", "decimal(12,4)"),
        ("city", "string"),
    ];
    let values =
        json!({"partitionValues": {"until": "9999-12-31 00:00:00", "price": "1.50", "city": ""}});
    let log = Commit::create(&columns, &["until", "price", "city"]);
    let (_, context) = table(log.add("0.parquet", &rows("SELECT 1 id").await, values)).await;
    let found = text(&context, &format!("SELECT * FROM {T} WHERE city IS NULL")).await;
    assert_contains(found, "9999-12-31T00:00:00Z | 1.5000");
}

/// As a merge of sorted inputs does. Each partition has more to read than a scan may have in flight.
#[tokio::test]
async fn a_partition_gives_rows_while_the_others_are_left_alone() {
    let wide = rows("SELECT value AS id, repeat('x', 1200) AS text FROM range(1000)").await;
    let mut log = Commit::create(&[("id", "long"), ("text", "string")], &[]);
    for file in 0..40 {
        log = log.add(&format!("{file}.parquet"), &wide, json!({}));
    }
    let (_, context) = table(log).await;
    run(&context, "SET datafusion.runtime.memory_limit = '64M'").await;
    run(&context, "SET datafusion.execution.batch_size = 100").await;
    let frame = context.sql(&format!("SELECT * FROM {T}")).await.unwrap();
    let mut partitions = frame.execute_stream_partitioned().await.unwrap();
    assert_eq!(partitions.len(), 2);
    let in_turn = async {
        let mut rows = 0;
        for _ in 0..200 {
            for partition in &mut partitions {
                let batch = partition.try_next().await.unwrap();
                rows += batch.map_or(0, |batch| batch.num_rows());
            }
        }
        rows
    };
    let rows = tokio::time::timeout(Duration::from_secs(120), in_turn).await;
    assert_eq!(rows.unwrap(), 40_000);
}

#[tokio::test]
async fn a_partition_ends_though_another_began_to_open_the_table() {
    // The log has no row counts, so opening the table has to wait for the footers.
    let all = points::table(&points::uniform(200, 1));
    let log = Commit::create(&POINTS, &[])
        .add("0.parquet", &all.slice(0, 100), json!({"stats": ""}))
        .add("1.parquet", &all.slice(100, 100), json!({"stats": ""}));
    let (store, context) = table(log).await;
    let frame = context.sql(&format!("SELECT id FROM {T}")).await.unwrap();
    let mut partitions = frame.execute_stream_partitioned().await.unwrap();
    assert_eq!(partitions.len(), 2);
    let (mut opener, other) = (partitions.remove(0), partitions.remove(0));

    assert!(store.take_files().is_empty());
    assert!(opener.try_next().now_or_never().is_none());
    assert_eq!(
        store.waiting.load(SeqCst),
        2,
        "the footers are not being read"
    );

    // The opener is left alone, but not dropped, until the other partition has ended.
    for (partition, expected) in [(other, 100..200), (opener, 0..100)] {
        let batches = partition.try_collect::<Vec<_>>();
        let batches = tokio::time::timeout(Duration::from_secs(60), batches).await;
        let batches = batches.expect("the partition hangs").unwrap();
        assert_eq!(first_column(&batches), Vec::from_iter(expected));
    }
}

#[tokio::test]
async fn partition_values_are_read_as_each_writer_spells_them() {
    let id = rows("SELECT 1 AS id").await;
    for (kind, logged, expected) in [
        ("decimal(38,18)", "0E-18", Some("0.000000000000000000")),
        ("decimal(38,18)", "-1.5E-7", Some("-0.000000150000000000")),
        ("decimal(5,0)", "1.2e+3", Some("1200")),
        ("decimal(5,2)", "-0.05", Some("-0.05")),
        ("decimal(5,2)", "7", Some("7.00")),
        ("decimal(5,2)", "5E-3", Some("0.01")),
        ("decimal(5,2)", "1E+3", None),
        ("decimal(5,2)", "1E+9999", None),
        ("decimal(5,2)", "E1", None),
        ("double", "1.0E10", Some("10000000000.0")),
        ("double", "-Infinity", Some("-inf")),
        ("long", "__HIVE_DEFAULT_PARTITION__", Some("")),
        ("binary", r"\u0001\u00FF", Some("01ff")),
        ("binary", "\u{1}é", Some("01c3a9")),
        (
            "timestamp",
            "2024-05-01 12:30:00.5",
            Some("2024-05-01T12:30:00.500Z"),
        ),
        (
            "timestamp",
            "2024-05-01T00:30:00.000001+02:00",
            Some("2024-04-30T22:30:00.000001Z"),
        ),
        (
            "timestamp",
            "2024-05-01T12:30Z",
            Some("2024-05-01T12:30:00Z"),
        ),
        (
            "timestamp",
            "2024-05-01 12%3A30%3A00",
            Some("2024-05-01T12:30:00Z"),
        ),
        (
            "timestamp",
            "+10000-01-01 00:00:00",
            Some("+10000-01-01T00:00:00Z"),
        ),
        ("timestamp", "2024-05-01 noon", None),
    ] {
        let log = Commit::create(&[("id", "long"), ("p", kind)], &["p"]);
        let log = log.add("a.parquet", &id, json!({"partitionValues": {"p": logged}}));
        let ((_, context), sql) = (table(log).await, format!("SELECT p FROM {T}"));
        let Some(expected) = expected else {
            assert_contains(
                refusal(&context, &sql).await,
                &format!("p is invalid: '{logged}'"),
            );
            continue;
        };
        let found = run(&context, &sql).await;
        let found = datafusion::arrow::util::display::array_value_to_string(found[0].column(0), 0);
        assert_eq!(found.unwrap(), expected, "{logged}");
    }
}

#[tokio::test]
async fn an_unchanged_log_is_not_read_again() {
    let some = points::table(&points::uniform(10, 1));
    let first = || Commit::create(&POINTS, &[]);
    let (store, context) = table(first().add("0.parquet", &some, json!({}))).await;
    let declare = format!("CREATE EXTERNAL TABLE t STORED AS DELTA LOCATION {T}");
    run(&context, &declare).await;
    let count = async || context.table("t").await.unwrap().count().await.unwrap();

    store.take_requests();
    assert_eq!(count().await, 10);
    assert_eq!(store.take_requests().len(), 1);

    // A table that is made anew has the same version, and here a commit of the same size.
    commit(
        &store,
        0,
        first().add(
            "1.parquet",
            &points::table(&points::uniform(20, 1)),
            json!({}),
        ),
    )
    .await;
    assert_eq!(count().await, 20);
}

#[tokio::test]
async fn a_short_log_is_listed_once_and_each_commit_is_read_once() {
    let some = points::table(&points::uniform(10, 1));
    let (store, context) = table(Commit::create(&POINTS, &[])).await;
    for version in 1..4 {
        let add = Commit::default().add(&format!("{version}.parquet"), &some, json!({}));
        commit(&store, version, add).await;
    }
    assert_eq!(
        ids(&context, &format!("SELECT count(*) FROM {T}")).await,
        [30]
    );
    let mut requests = store.take_requests();
    requests.retain(|request| request.contains("_delta_log"));
    assert_eq!(requests.len(), 1 + 4, "{requests:?}");
}

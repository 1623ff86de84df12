//! Iceberg tables that the tests write themselves. `tests/python` has those of a real writer.

use std::ops::Range;

use datafusion::prelude::SessionContext;

use crate::support::iceberg::{File, Table};
use crate::support::points::{self, Point};
use crate::support::*;

const T: &str = "'s3://lake/t/'";
const DAYS: usize = 4;
const DAY_ROWS: usize = 500;
/// What stands for a deleted row among the points, so that the others keep their ids.
const DELETED: Point = [f64::INFINITY; 3];

/// Makes a table with one file for each day, which is named after that day.
async fn lake() -> (Table, SessionContext, Vec<Point>) {
    let points = points::uniform(DAYS * DAY_ROWS, 1);
    let file = |day: usize| data(&day.to_string(), day, &points, ids_of(day));
    let table = Table::create(&Vec::from_iter((0..DAYS).map(file))).await;
    let context = lake_session(&table.store, None);
    (table, context, points)
}

fn ids_of(day: usize) -> Range<usize> {
    day * DAY_ROWS..(day + 1) * DAY_ROWS
}

fn data(name: &str, day: usize, points: &[Point], ids: Range<usize>) -> File {
    File::data(
        name,
        day,
        &points::table(points).slice(ids.start, ids.len()),
    )
}

/// Checks a plain scan, a count and an exact skyline against the points that are not deleted.
async fn assert_rows(context: &SessionContext, points: &[Point]) {
    let live = Vec::from_iter((0..points.len()).filter(|&id| points[id] != DELETED));
    for (sql, expected) in [
        (format!("SELECT count(*) FROM {T}"), vec![live.len()]),
        (format!("SELECT id FROM {T}"), live),
        (
            format!("SELECT id FROM {T} SKYLINE OF a, b, c"),
            points::front(points, 3),
        ),
    ] {
        assert_eq!(ids(context, &sql).await, expected, "{sql}");
    }
}

#[tokio::test]
async fn an_exact_skyline_agrees_with_brute_force() {
    let (_, context, points) = lake().await;
    assert_rows(&context, &points).await;

    let front_of = |day| {
        let front = points::front(&points[ids_of(day)], 2);
        front.into_iter().map(move |row| day * DAY_ROWS + row)
    };
    let sql = format!("SELECT id FROM {T} SKYLINE OF a, b, day DIFF");
    assert_eq!(
        ids(&context, &sql).await,
        Vec::from_iter((0..DAYS).flat_map(front_of))
    );
}

#[tokio::test]
async fn files_are_skipped_by_their_partitions() {
    let (table, context, points) = lake().await;
    let sql = format!("SELECT id FROM {T} WHERE day = 0 SKYLINE OF a, b");
    assert_eq!(
        ids(&context, &sql).await,
        points::front(&points[ids_of(0)], 2)
    );
    assert_eq!(
        Vec::from_iter(table.store.take_files()),
        ["t/data/0.parquet"]
    );

    let sql = format!("SELECT id FROM {T} WHERE day > 2");
    assert_eq!(ids(&context, &sql).await, Vec::from_iter(ids_of(3)));
    assert_eq!(
        Vec::from_iter(table.store.take_files()),
        ["t/data/3.parquet"]
    );
}

#[tokio::test]
async fn a_renamed_column_is_found_by_its_field_id() {
    let (mut table, context, mut points) = lake().await;
    // The name `a` passes to another field, so a reader that went by names would find wrong values.
    table.names = ["id", "price", "a", "c", "day"];
    points.extend(points::uniform(DAY_ROWS, 2));
    table
        .commit(&[data("renamed", DAYS, &points, ids_of(DAYS))])
        .await;

    for (name, k) in [("price", 0), ("a", 1)] {
        let low = Vec::from_iter((0..points.len()).filter(|&id| points[id][k] < 0.1));
        let sql = format!("SELECT id FROM {T} WHERE {name} < 0.1");
        assert_eq!(ids(&context, &sql).await, low, "{name}");
    }
    let sql = format!("SELECT id FROM {T} SKYLINE OF price, a");
    assert_eq!(ids(&context, &sql).await, points::front(&points, 2));
    assert_contains(
        refusal(&context, &format!("SELECT b FROM {T}")).await,
        "No field named b",
    );
}

#[tokio::test]
async fn position_deletes_remove_rows_of_the_file_that_they_name() {
    let (mut table, context, mut points) = lake().await;
    // Each day loses its own skyline, so the answer must be made of other rows.
    let mut files = Vec::new();
    for day in 0..DAYS {
        let rows = points::front(&points[ids_of(day)], 3);
        files.push(File::position_deletes(
            &format!("gone-{day}"),
            day,
            &day.to_string(),
            &rows,
        ));
        rows.iter()
            .for_each(|row| points[day * DAY_ROWS + row] = DELETED);
    }
    // This file shares a partition with some deletes, and keeps the rows with their numbers.
    points.extend(points::uniform(DAY_ROWS, 2));
    files.push(data("spared", 0, &points, ids_of(DAYS)));
    table.commit(&files).await;
    assert_rows(&context, &points).await;
}

#[tokio::test]
async fn equality_deletes_remove_older_rows_of_their_partition() {
    let (mut table, context, mut points) = lake().await;
    let best = points::front(&points, 3);
    let (of_day, others): (Vec<_>, Vec<_>) = best.iter().partition(|id| ids_of(1).contains(id));
    assert!(!of_day.is_empty() && !others.is_empty());

    // The delete names the whole skyline, but reaches only the rows of its own day.
    table
        .commit(&[File::equality_deletes("of-day", Some(1), &best)])
        .await;
    of_day.iter().for_each(|&id: &usize| points[id] = DELETED);
    assert_rows(&context, &points).await;

    // A delete without a partition reaches every day, but spares the row that its own commit adds.
    others.iter().for_each(|&id| points[id] = DELETED);
    let updated = others[0];
    points[updated] = [-1.0, 2.0, 2.0];
    let update = [
        File::equality_deletes("of-all", None, &others),
        data("updated", updated / DAY_ROWS, &points, updated..updated + 1),
    ];
    table.commit(&update).await;
    assert_rows(&context, &points).await;

    // The deletes apply even if the query does not read the column that they compare.
    let sql = format!("SELECT count(*) FROM (SELECT a FROM {T} SKYLINE OF a, b, c)");
    assert_eq!(ids(&context, &sql).await, [points::front(&points, 3).len()]);
}

#[tokio::test]
async fn the_next_query_sees_the_next_snapshot() {
    let (mut table, context, mut points) = lake().await;
    for sql in [
        format!("CREATE EXTERNAL TABLE declared STORED AS ICEBERG LOCATION {T}"),
        format!("CREATE VIEW viewed AS SELECT * FROM {T}"),
    ] {
        run(&context, &sql).await;
    }
    let assert_best = async |best: &[usize]| {
        for name in ["declared", "viewed", T] {
            let sql = format!("SELECT id FROM {name} SKYLINE OF a, b");
            assert_eq!(ids(&context, &sql).await, best, "{name}");
        }
    };
    let (first, added) = (points::front(&points, 2), points.len());
    assert_best(&first).await;

    points.push([-1.0; 3]);
    table
        .commit(&[data("appended", 0, &points, added..added + 1)])
        .await;
    assert_best(&[added]).await;

    table.manifest_files.clear();
    table.commit(&[data("overwritten", 0, &points, 7..8)]).await;
    assert_best(&[7]).await;

    // A metadata file stays the version that it was.
    let sql = "SELECT id FROM 's3://lake/t/metadata/v1.metadata.json' SKYLINE OF a, b";
    assert_eq!(ids(&context, sql).await, first);
}

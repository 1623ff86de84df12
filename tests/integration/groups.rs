//! `PER GROUP` on Parquet files, against the error of each group by brute force.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{Int64Array, StringArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::prelude::{ParquetReadOptions, SessionContext};
use datafusion_skyline::Report;

use crate::joins::with_column;
use crate::support::points::{self, Point};
use crate::support::store::Counting;
use crate::support::*;

const PER_GROUP: &str = "APPROX SKYLINE 0.1 0.05 PER GROUP";
const ROWS: usize = 60_000;
const PAGE_ROWS: usize = 40;
/// The rows of the smallest group, which lie in two pages.
const HIDDEN: [usize; 3] = [12_345, 12_346, 45_678];

/// Returns the largest error of any group, which is 1 if a group is absent. `group` gives `None` for
/// a row that is not in the input.
fn worst_error<G: Ord>(ids: &[usize], points: &[Point], group: impl Fn(usize) -> Option<G>) -> f64 {
    let mut groups: BTreeMap<G, (Vec<usize>, Vec<Point>)> = BTreeMap::new();
    for (id, point) in points.iter().enumerate() {
        if let Some(group) = group(id) {
            groups.entry(group).or_default().1.push(*point);
        }
    }
    for &id in ids {
        let group = group(id).expect("no row of the input");
        groups.get_mut(&group).unwrap().0.push(id);
    }
    let error = |(answer, rows): &(Vec<usize>, Vec<Point>)| points::error(answer, points, rows, 2);
    groups.values().map(error).fold(0.0, f64::max)
}

/// Two large groups and the NULL group are in every page. Bergen is in one page of 20.
fn city(row: usize) -> Option<&'static str> {
    match row % 8 {
        _ if HIDDEN.contains(&row) => Some("Røros"),
        _ if row / PAGE_ROWS % 20 == 7 => Some("Bergen"),
        0 => None,
        1..4 => Some("Oslo"),
        _ => Some("Rome"),
    }
}

/// Makes table `t(id, a, b, c, city)`, in which just over 10% of the NULL group's rows are unlike the
/// rest, and lie in pages of their own.
async fn register_cities(context: &SessionContext) -> Vec<Point> {
    let mut points = points::uniform(ROWS, 1);
    for row in (0..ROWS).filter(|&row| city(row).is_none() && row / PAGE_ROWS % 9 == 4) {
        points[row] = [points[row][0] - 2.0, points[row][1] + 2.0, points[row][2]];
    }
    let cities: StringArray = (0..ROWS).map(city).collect();
    let table = with_column(&points, "city", Arc::new(cities));
    let writer = layout(10_000, PAGE_ROWS).set_column_dictionary_enabled("city".into(), true);
    Counting::table(context, [encode(&table, writer)]).await;
    points
}

async fn sampled(context: &SessionContext, seed: u64, sql: &str) -> (Vec<usize>, Report) {
    run(context, &format!("SET skyline.seed = {seed}")).await;
    let (ids, report) = reported(context, sql).await;
    assert!(
        !report.exact && report.rows_read < report.rows_total.unwrap() / 2,
        "{sql}: {report}"
    );
    (ids, report)
}

#[tokio::test]
async fn every_group_is_present_and_keeps_the_guarantee() {
    let context = session(2);
    let points = register_cities(&context).await;
    let mut misses = 0;
    for seed in 0..10 {
        let least = [-1.0, 0.3][seed as usize % 2];
        let sql = format!("SELECT id FROM t WHERE c > {least} {PER_GROUP} OF city DIFF, a, b");
        let (ids, report) = sampled(&context, seed, &sql).await;
        assert!(report.per_group && report.note.is_none(), "{report}");
        assert!(report.certified_error.unwrap() <= 0.1);
        let error = worst_error(&ids, &points, |id| {
            (points[id][2] > least).then(|| city(id))
        });
        assert!(error < 1.0, "a group is absent with seed {seed}");
        misses += usize::from(error > 0.1);
    }
    // At the full δ, more than 2 of 10 would miss in 1.2% of choices of seeds.
    assert!(misses <= 2, "{misses} misses");
}

#[tokio::test]
async fn without_per_group_the_report_says_that_groups_may_be_absent() {
    let context = session(2);
    register_cities(&context).await;
    let sql = "SELECT id FROM t APPROX SKYLINE 0.1 0.05 OF city DIFF, a, b";
    let (ids, report) = sampled(&context, 1, sql).await;
    assert!(!report.per_group && !HIDDEN.iter().any(|id| ids.contains(id)));
    let note = report.note.unwrap();
    assert_contains(&note, "may be absent");
    assert_contains(&note, "PER GROUP");
    let sql = "SELECT id FROM t APPROX SKYLINE SAMPLE 100 ROWS OF city DIFF, a, b";
    assert_contains(
        reported(&context, sql).await.1.note.unwrap(),
        "may be absent",
    );

    for sql in [
        "SELECT id FROM t APPROX SKYLINE 0.1 0.05 OF a, b",
        "SELECT id FROM t SKYLINE OF city DIFF, a, b",
    ] {
        assert_eq!(reported(&context, sql).await.1.note, None);
    }
}

#[tokio::test]
async fn a_group_may_come_from_the_other_side_of_a_join() {
    let context = session(2);
    let points = register_cities(&context).await;
    let regions =
        "VALUES ('Oslo', 'South'), ('Bergen', 'South'), ('Røros', 'North'), ('Bodø', 'Far')";
    run(
        &context,
        &format!("CREATE TABLE regions(city TEXT, region TEXT) AS {regions}"),
    )
    .await;
    let region = |id| match city(id) {
        Some("Oslo" | "Bergen") => Some("South"),
        Some("Røros") => Some("North"),
        _ => None,
    };
    let sql = |join| {
        format!("SELECT id FROM t {join} regions USING (city) {PER_GROUP} OF region DIFF, a, b")
    };
    for seed in 0..2 {
        let (ids, _) = sampled(&context, seed, &sql("JOIN")).await;
        assert!(worst_error(&ids, &points, region) <= 0.1);
        // The rows without a partner are the NULL group.
        let (ids, _) = sampled(&context, seed, &sql("LEFT JOIN")).await;
        assert!(worst_error(&ids, &points, |id| Some(region(id))) <= 0.1);
    }
}

#[tokio::test]
async fn each_group_has_its_own_picks() {
    let context = session(2);
    register_cities(&context).await;
    let sql = format!("SELECT id FROM t {PER_GROUP} OF city DIFF, a, b PICK 1");
    run(&context, "SET skyline.seed = 1").await;
    let ids = ids(&context, &sql).await;
    let mut cities = Vec::from_iter(ids.into_iter().map(city));
    cities.sort_unstable();
    assert_eq!(
        cities,
        [
            None,
            Some("Bergen"),
            Some("Oslo"),
            Some("Rome"),
            Some("Røros")
        ]
    );
}

#[tokio::test]
async fn groups_that_have_their_own_files_need_no_scan_to_be_found() {
    const ROWS: usize = 150_005;
    let (context, points) = (session(2), points::uniform(ROWS, 1));
    let store = Arc::new(Counting::default());
    context.register_object_store(&"counted://lake".parse().unwrap(), store.clone());
    // The last of the four files has five rows.
    let file_of = |row: usize| row / 50_000;
    let stored = Int64Array::from_iter_values((0..ROWS).map(|row| file_of(row) as i64));
    let table = with_column(&points, "stored", Arc::new(stored));
    for (part, start) in (0..ROWS).step_by(50_000).enumerate() {
        let file = encode(
            &table.slice(start, 50_000.min(ROWS - start)),
            layout(50_000, 50),
        );
        store.save(&format!("t/part={part}/0.parquet"), file).await;
    }
    let options =
        ParquetReadOptions::new().table_partition_cols(vec![("part".into(), DataType::Int64)]);
    context
        .register_parquet("t", "counted://lake/t/", options)
        .await
        .unwrap();

    // A scan for the groups would read all of the filter's column.
    let column_bytes = 8 * ROWS as u64;
    for (key, needs_scan) in [("part", false), ("stored", false), ("id / 50000", true)] {
        let sql = format!("SELECT id FROM t WHERE c > 0.1 {PER_GROUP} OF {key} DIFF, a, b");
        // The first run also reads the page index.
        sampled(&context, 1, &sql).await;
        store.take_bytes();
        let (ids, _) = sampled(&context, 1, &sql).await;
        let bytes = store.take_bytes();
        assert_eq!(bytes > column_bytes / 2, needs_scan, "{key}: {bytes} bytes");
        assert!(
            worst_error(&ids, &points, |id| (points[id][2] > 0.1)
                .then(|| file_of(id)))
                <= 0.1
        );
    }
}

#[tokio::test]
async fn groups_that_have_their_own_pages_in_a_local_file_need_no_scan_to_be_found() {
    const ROWS: usize = 150_000;
    let (context, points) = (session(2), points::uniform(ROWS, 1));
    let group_of = |row: usize| row / 50_000;
    let stored = Int64Array::from_iter_values((0..ROWS).map(|row| group_of(row) as i64));
    let table = with_column(&points, "stored", Arc::new(stored));
    let _folder = register(&context, &encode(&table, layout(ROWS, 50))).await;

    // A scan for the groups would read all of the filter's column.
    let column_bytes = 8 * ROWS as u64;
    for (key, needs_scan) in [("stored", false), ("id / 50000", true)] {
        let sql = format!("SELECT id FROM t WHERE c > 0.1 {PER_GROUP} OF {key} DIFF, a, b");
        let (ids, report) = sampled(&context, 1, &sql).await;
        let bytes = report.bytes_read.unwrap();
        assert_eq!(bytes > column_bytes, needs_scan, "{key}: {bytes} bytes");
        let group = |id: usize| (points[id][2] > 0.1).then(|| group_of(id));
        assert!(worst_error(&ids, &points, group) <= 0.1);
    }
}

#[tokio::test]
async fn groups_too_small_to_sample_get_the_exact_answer() {
    let context = session(2);
    let points = register_cities(&context).await;
    let sql = format!("SELECT id FROM t {PER_GROUP} OF id % 5000 DIFF, a, b");
    let (ids, report) = reported(&context, &sql).await;
    assert!(report.exact && report.per_group, "{report}");
    assert_eq!(worst_error(&ids, &points, |id| Some(id % 5000)), 0.0);
}

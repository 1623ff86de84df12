//! The guarantee on real files, and what sampling and statistics save.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use datafusion::catalog::MemTable;
use datafusion::prelude::SessionContext;
use datafusion_skyline::{Method, SkylineContextExt};

use crate::support::points::{self, Point};
use crate::support::store::Counting;
use crate::support::*;

const ROWS: usize = 100_000;
const PAGE_ROWS: usize = 100;
const APPROX: &str = "APPROX SKYLINE 0.05 0.05 OF a, b, c";

/// Each page is a tight cluster. With a centre for every page, no sample would be small.
fn clustered(rows: usize) -> Vec<Point> {
    let centres = points::uniform(61, 2);
    let around = |(row, noise): (usize, Point)| {
        [0, 1, 2].map(|k| centres[row / PAGE_ROWS % centres.len()][k] + noise[k] / 100.0)
    };
    points::uniform(rows, 3)
        .into_iter()
        .enumerate()
        .map(around)
        .collect()
}

/// Just over 5% of the pages are unlike the rest.
fn with_rare_pages() -> Vec<Point> {
    let mut points = points::uniform(ROWS, 4);
    for point in points.chunks_mut(PAGE_ROWS).step_by(19).flatten() {
        *point = [point[0] - 2.0, point[1] + 2.0, point[2]];
    }
    points
}

async fn seeded(
    context: &SessionContext,
    seed: u64,
    sql: &str,
) -> (Vec<usize>, datafusion_skyline::Report) {
    run(context, &format!("SET skyline.seed = {seed}")).await;
    reported(context, sql).await
}

#[tokio::test]
async fn the_guarantee_holds_however_the_rows_are_ordered() {
    let layouts = [
        points::uniform(ROWS, 1),
        points::sorted(ROWS, 1),
        // Its sample is some 400 pages, which must not be most of the table.
        clustered(3 * ROWS),
        with_rare_pages(),
    ];
    for (case, points) in layouts.iter().enumerate() {
        let context = session(2);
        let _folder = register(
            &context,
            &encode_without_index(&points::table(points), layout(5000, PAGE_ROWS)),
        )
        .await;
        let matching: Vec<_> = points
            .iter()
            .copied()
            .filter(|point| point[2] > 0.5)
            .collect();
        let (mut misses, mut rows_read) = (0, 0);
        for seed in 0..30 {
            // An expression has no statistics to go by.
            let (sql, population) = match seed % 3 {
                0 => (format!("SELECT id FROM t {APPROX}"), points),
                1 => (format!("SELECT id FROM t {APPROX} + 0.5"), points),
                _ => (
                    format!("SELECT id FROM t WHERE c > 0.5 {APPROX}"),
                    &matching,
                ),
            };
            let (ids, report) = seeded(&context, seed, &sql).await;
            assert!(seed % 3 < 2 || ids.iter().all(|&id| points[id][2] > 0.5));
            misses += usize::from(points::error(&ids, points, population, 3) > 0.05);
            rows_read += report.rows_read as usize;
        }
        // At the full δ, more than 5 of 30 would miss in 0.3% of choices of seeds.
        assert!(
            misses <= 5 && rows_read < 30 * points.len() / 2,
            "layout {case}: {misses} misses, {rows_read} rows"
        );
    }
}

#[tokio::test]
async fn the_papers_double_holds_and_reports_its_rounds() {
    for (sampling, points) in [
        ("rows", points::sorted(ROWS, 1)),
        ("shuffled", points::uniform(ROWS, 1)),
    ] {
        let context = session(2);
        let _folder = register(
            &context,
            &encode(&points::table(&points), layout(20_000, 1000)),
        )
        .await;
        run(&context, &format!("SET skyline.sampling = '{sampling}'")).await;
        for seed in 0..5 {
            let (ids, report) = seeded(&context, seed, &format!("SELECT id FROM t {APPROX}")).await;
            assert!(points::error(&ids, &points, &points, 3) <= 0.05);
            // s = ceil(18 · (ln log2 n + ln 20) / 0.05), doubled in each further round.
            assert_eq!(report.sample_rows, 2091 << (report.rounds - 1));
            assert!(report.estimated_error.unwrap() <= 0.05 * 2.0 / 3.0);
            assert_eq!(
                report.method,
                if sampling == "rows" {
                    Method::Rows
                } else {
                    Method::Shuffled
                }
            );
            assert_eq!(
                report.note.is_some_and(|note| note.contains("promise")),
                sampling == "shuffled"
            );
        }
        // The sample would have to be larger than the matching rows.
        let (ids, report) = reported(
            &context,
            &format!("SELECT id FROM t WHERE id < 500 {APPROX}"),
        )
        .await;
        assert_eq!(
            (ids, report.method, report.exact),
            (points::front(&points[..500], 3), Method::Exact, true)
        );
    }
}

#[tokio::test]
async fn the_baseline_predicts_its_error_on_any_input() {
    let (context, points) = (session(2), points::sorted(10_000, 1));
    let _folder = register(
        &context,
        &encode(&points::table(&points), layout(2000, 500)),
    )
    .await;
    for input in ["t", "t WHERE c >= 0", "(SELECT * FROM t LIMIT 999999)"] {
        let (mut measured, mut predicted) = (0.0, 0.0);
        for seed in 0..25 {
            let sql = format!("SELECT id FROM {input} APPROX SKYLINE SAMPLE 100 ROWS OF a, b, c");
            let (ids, report) = seeded(&context, seed, &sql).await;
            assert_eq!((report.method, report.sample_rows), (Method::Baseline, 100));
            measured += points::error(&ids, &points, &points, 3) / 25.0;
            predicted += report.estimated_error.unwrap() / 25.0;
        }
        // H(2, 101) / 101 = 0.142.
        assert!(
            (measured - 0.142).abs() < 0.025 && (predicted - 0.142).abs() < 0.025,
            "{input}: {measured} {predicted}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn one_seed_gives_one_answer_on_any_number_of_partitions() {
    let table = points::table(&clustered(ROWS));
    let files: Vec<_> = (0..5)
        .map(|part| encode(&table.slice(part * 20_000, 20_000), layout(5000, PAGE_ROWS)))
        .collect();
    let contexts = [session(1), session(4)];
    for context in &contexts {
        Counting::table(context, files.clone()).await;
    }
    for (sampling, sql) in [
        ("blocks", "t APPROX SKYLINE 0.05 0.05 OF a + 0.5, b, c"),
        (
            "blocks",
            "t APPROX SKYLINE 0.1 0.05 OF DISTINCT round(a), round(b)",
        ),
        ("rows", "t WHERE a > 0.1 APPROX SKYLINE 0.3 0.05 OF a, b, c"),
        ("shuffled", "t APPROX SKYLINE 0.1 0.05 OF a, b, c"),
        ("blocks", "t APPROX SKYLINE SAMPLE 200 ROWS OF a, b, c"),
        // The `LIMIT` makes the input a stream, whose rows arrive in any order.
        (
            "blocks",
            "(SELECT * FROM t WHERE id % 10 = 0 LIMIT 999999) APPROX SKYLINE SAMPLE 200 ROWS OF a, b",
        ),
        (
            "blocks",
            "t JOIN range(14) ON id % 7 = value % 7 APPROX SKYLINE 0.1 0.05 OF a + 0.5, b + value",
        ),
        (
            "blocks",
            "(SELECT * FROM t WHERE id % 20 = 0 UNION ALL SELECT * FROM t WHERE id % 20 = 1) APPROX SKYLINE SAMPLE 200 ROWS OF a, b",
        ),
    ] {
        let mut answers = Vec::new();
        for (context, seed) in [(&contexts[0], 7), (&contexts[1], 7), (&contexts[1], 8)] {
            run(context, &format!("SET skyline.sampling = '{sampling}'")).await;
            answers.push(
                seeded(context, seed, &format!("SELECT id FROM {sql}"))
                    .await
                    .0,
            );
        }
        assert_eq!(answers[0], answers[1], "{sql}");
        assert_ne!(answers[1], answers[2], "{sql}");
    }
}

#[tokio::test]
async fn memory_is_sampled_afresh_unless_a_reported_seed_is_set() {
    let (context, points) = (session(2), points::uniform(3 * ROWS, 1));
    let table = points::table(&points);
    context
        .register_table(
            "t",
            Arc::new(MemTable::try_new(table.schema(), vec![vec![table]]).unwrap()),
        )
        .unwrap();
    let sql = format!("SELECT id FROM t {APPROX}");
    let (first, second) = (
        reported(&context, &sql).await,
        reported(&context, &sql).await,
    );
    assert_ne!(first.1.seed, second.1.seed);
    assert_eq!(
        seeded(&context, first.1.seed.unwrap(), &sql).await.0,
        first.0
    );

    let (ids, report) = seeded(&context, 1, &sql).await;
    assert!(
        report.method == Method::Blocks && report.rows_read < ROWS as u64,
        "{report:?}"
    );
    assert!(points::error(&ids, &points, &points, 3) <= 0.05);
}

#[tokio::test]
async fn bytes_at_the_store_stay_flat_when_the_table_grows_tenfold() {
    let file = encode(
        &points::table(&points::uniform(ROWS, 1)),
        layout(50_000, 250),
    );
    let mut bytes = Vec::new();
    for copies in [1, 10] {
        let context = session(2);
        let store = Counting::table(&context, vec![file.clone(); copies]).await;
        run(&context, "SET skyline.seed = 1; ").await;
        run(
            &context,
            "SELECT a, b FROM t APPROX SKYLINE 0.1 0.05 OF a, b",
        )
        .await;
        let report = context.take_skyline_reports().remove(0);
        // The requests for blocks that were not needed after all are dropped before they are served.
        let (requested, served) = (report.bytes_read.unwrap(), store.take_bytes());
        assert!(
            (served..served * 5 / 4).contains(&requested),
            "{requested}, {served}"
        );
        bytes.push(served);
        assert!(
            store.most_waiting.load(SeqCst) >= 8,
            "the reads of a round run one by one"
        );
    }
    assert!(
        bytes[0] < file.len() as u64 / 10 && bytes[1] < bytes[0] * 5 / 4,
        "{bytes:?}"
    );
}

#[tokio::test]
async fn a_missing_page_index_matters_only_on_object_storage() {
    let table = points::table(&points::uniform(ROWS, 1));
    let writer = layout(50_000, 250)
        .set_dictionary_enabled(true)
        .set_dictionary_page_size_limit(20_000);
    let file = encode_without_index(&table, writer);
    let sql = "SELECT id FROM t APPROX SKYLINE 0.1 0.05 OF a, b";

    let context = session(2);
    let _folder = register(&context, &file).await;
    let (_, local) = seeded(&context, 1, sql).await;
    assert!(
        local.bytes_read.unwrap() < file.len() as u64 / 5 && local.note.is_none(),
        "{local:?}"
    );

    let context = session(2);
    Counting::table(&context, [file]).await;
    assert_contains(seeded(&context, 1, sql).await.1.note.unwrap(), "page index");
}

#[tokio::test]
async fn an_exact_query_skips_dominated_pages_and_reads_other_columns_late() {
    let points = points::sorted(ROWS, 1);
    let context = session(2);
    let file = encode(&points::table(&points), layout(2000, PAGE_ROWS));
    let store = Counting::table(&context, [file.clone()]).await;
    assert_eq!(
        ids(&context, "SELECT * FROM t SKYLINE OF a, b").await,
        points::front(&points, 2)
    );
    assert!(store.take_bytes() < file.len() as u64 / 10);

    // Nothing can be skipped, and two of the four columns are criteria.
    run(&context, "SELECT * FROM t SKYLINE OF b + 1, c").await;
    assert!(store.take_bytes() < file.len() as u64 * 55 / 100);
}

#[tokio::test]
async fn a_table_of_duplicates_stops_early() {
    let context = session(2);
    let _folder = register(
        &context,
        &encode(&points::table(&[[1.0; 3]; 20_000]), layout(1000, 20)),
    )
    .await;
    for of in ["a, b", "a + 1, b"] {
        let (ids, report) = seeded(
            &context,
            1,
            &format!("SELECT id FROM t APPROX SKYLINE 0.1 0.05 OF {of}"),
        )
        .await;
        assert!(
            !ids.is_empty() && !report.exact && report.rows_read < 2000,
            "{report:?}"
        );
    }
}

#[tokio::test]
async fn a_later_query_need_not_find_the_pages_again() {
    let table = points::table(&points::uniform(ROWS, 1));
    let context = session(2);
    let file = encode_without_index(&table, layout(50_000, 250));
    let _folder = register(&context, &file).await;
    let sql = "SELECT a, id FROM t APPROX SKYLINE 0.1 0.05 OF a, b";
    let mut bytes = Vec::new();
    for _ in 0..2 {
        run(&context, "SET skyline.seed = 1").await;
        run(&context, sql).await;
        bytes.push(context.take_skyline_reports().remove(0).bytes_read.unwrap());
    }
    assert!(bytes[1] < bytes[0] * 3 / 4, "{bytes:?}");
}

/// Rows on a plane do not dominate each other, and each dominates its copy moved off the plane.
#[tokio::test]
async fn a_large_skyline_arrives_whole_from_many_row_groups() {
    let on_plane = |point: Point| {
        let [a, b, _] = point.map(|value| (value * 1e9).floor());
        [a, b, -a - b]
    };
    let plane: Vec<_> = points::uniform(20_000, 1)
        .into_iter()
        .map(on_plane)
        .collect();
    let moved = plane.iter().map(|&[a, b, c]| [a, b, c + 1.0]);
    let points: Vec<_> = moved.chain(plane.iter().copied()).collect();
    let file = encode(&points::table(&points), layout(3000, 500));
    for partitions in [1, 4] {
        let context = session(partitions);
        let _folder = register(&context, &file).await;
        let found = ids(&context, "SELECT id FROM t SKYLINE OF a, b, c").await;
        assert!(found.into_iter().eq(20_000..40_000));
    }
}

//! `THEN`, `PICK` and `WITHIN` on tables that are too large to be read or counted whole.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use datafusion::prelude::{SessionContext, col};
use datafusion_skyline::{Criteria, Method, SkylineContextExt, SkylineDataFrameExt};

use crate::support::points::{self, Point};
use crate::support::store::Counting;
use crate::support::*;

/// Sorted by `a`, which `b` opposes.
fn opposed(rows: usize) -> Vec<Point> {
    let points = points::sorted(rows, 1).into_iter();
    points.map(|[a, b, c]| [a, b - a / 2.0, c]).collect()
}

/// What plain greedy picking covers, on every row.
fn greedy_coverage(points: &[Point], count: usize) -> f64 {
    let (front, mut left) = (points::front(points, 2), points.to_vec());
    let covers = |a: &Point, b: &Point| a[0] <= b[0] && a[1] <= b[1];
    for _ in 0..count {
        let gain = |&&row: &&usize| left.iter().filter(|b| covers(&points[row], b)).count();
        let best = points[*front.iter().max_by_key(gain).unwrap()];
        left.retain(|point| !covers(&best, point));
    }
    1.0 - left.len() as f64 / points.len() as f64
}

/// Checks a pick of 3 against the rows that the query ranges over.
async fn check_pick(context: &SessionContext, sql: &str, all: &[Point], input: &[Point]) {
    let (picked, report) = reported(context, sql).await;
    let covered = 1.0 - points::error(&picked, all, input, 2);
    let every_tenth: Vec<_> = input.iter().copied().step_by(10).collect();
    assert!(picked.len() == 3 && !report.exact, "{sql}");
    assert!(
        covered > greedy_coverage(&every_tenth, 3) - 0.02,
        "{sql}: {covered}"
    );
    assert!(
        (report.coverage.unwrap() - covered).abs() < 0.02,
        "{sql}: {covered}, {report:?}"
    );
    assert_contains(&report, "The picked rows cover about");
}

#[tokio::test]
async fn a_pick_is_fair_to_rows_that_statistics_dropped() {
    let (context, points) = (session(2), opposed(200_000));
    let _file = register(
        &context,
        &encode(&points::table(&points), layout(20_000, 200)),
    )
    .await;
    run(&context, "SET skyline.seed = 1").await;
    for from in ["t", "(SELECT * FROM t LIMIT 1000000)"] {
        for form in ["SKYLINE", "APPROX SKYLINE 0.02 0.01"] {
            let sql = format!("SELECT id FROM {from} {form} OF a, b PICK 3");
            check_pick(&context, &sql, &points, &points).await;
        }
    }
    let matching: Vec<_> = points.iter().copied().filter(|p| p[2] < 0.1).collect();
    let sql = "SELECT id FROM t WHERE c < 0.1 SKYLINE OF a, b PICK 3";
    check_pick(&context, sql, &points, &matching).await;
}

#[tokio::test]
async fn a_large_table_gives_its_witnesses_from_few_pages() {
    let (context, points) = (session(2), opposed(100_000));
    let file = encode(&points::table(&points), layout(100_000, 100));
    Counting::table(&context, vec![file; 30]).await;
    run(&context, "SET skyline.seed = 1").await;
    let sql = "SELECT id FROM t APPROX SKYLINE 0.02 0.01 OF DISTINCT a, b PICK 3";
    let (picked, report) = reported(&context, sql).await;
    let covered = 1.0 - points::error(&picked, &points, &points, 2);
    assert!(
        covered > 0.85 && (report.coverage.unwrap() - covered).abs() < 0.05,
        "{report:?}"
    );
    assert!(report.rows_read < 150_000, "{report:?}");
}

#[tokio::test]
async fn a_rare_group_is_picked_on_all_of_its_rows() {
    let (context, points) = (session(2), opposed(500_000));
    let _file = register(
        &context,
        &encode(&points::table(&points), layout(100_000, 5000)),
    )
    .await;
    let rare: Vec<_> = points.iter().copied().step_by(1000).collect();
    for from in ["t", "(SELECT * FROM t LIMIT 1000000)"] {
        let sql = format!("SELECT id FROM {from} SKYLINE OF a, b, id % 1000 = 0 DIFF PICK 3");
        let mut picked = ids(&context, &sql).await;
        assert_eq!(picked.len(), 6);
        picked.retain(|id| id % 1000 == 0);
        let covered = 1.0 - points::error(&picked, &points, &rare, 2);
        assert!(
            (covered - greedy_coverage(&rare, 3)).abs() < 0.005,
            "{sql}: {covered}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_seed_fixes_the_picked_rows_whatever_the_threads() {
    let points = opposed(60_000);
    let file = encode(&points::table(&points), layout(5000, 250));
    let mut answers = Vec::new();
    for threads in [1, 4] {
        let context = session(threads);
        let _file = register(&context, &file).await;
        let exact = ids(&context, "SELECT id FROM t SKYLINE OF a, b PICK 20").await;
        run(&context, "SET skyline.seed = 3").await;
        let sampled = "SELECT id FROM t APPROX SKYLINE 0.1 0.1 OF a, b PICK 20";
        let streamed = "SELECT id FROM (SELECT DISTINCT * FROM t) SKYLINE OF a, b PICK 20";
        answers.push([
            exact,
            ids(&context, sampled).await,
            ids(&context, streamed).await,
        ]);
    }
    assert_eq!(answers[0], answers[1]);
}

#[tokio::test]
async fn statistics_skip_by_the_first_link_of_a_chain() {
    let (context, points) = (session(2), points::sorted(100_000, 1));
    let _file = register(
        &context,
        &encode(&points::table(&points), layout(10_000, 500)),
    )
    .await;
    for chain in ["a MAX THEN b", "a MAX THEN abs(b - c) MAX THEN c"] {
        let (best, report) =
            reported(&context, &format!("SELECT id FROM t SKYLINE OF {chain}")).await;
        assert!(
            best == [99_999] && report.rows_read <= 2000,
            "{chain}: {report:?}"
        );
    }
}

/// Every page ties on the first link, so only the second, which has no statistics, can decide.
#[tokio::test]
async fn a_tie_on_the_first_link_skips_nothing() {
    let context = session(2);
    let points: Vec<_> = (points::uniform(20_000, 1).iter())
        .map(|p| [p[0].round(), p[1], 0.0])
        .collect();
    let _file = register(
        &context,
        &encode(&points::table(&points), layout(2000, 100)),
    )
    .await;
    let first = ids(&context, "SELECT id FROM t ORDER BY a, b DESC LIMIT 1").await;
    for chain in ["a THEN b MAX", "a THEN -b", "c THEN a THEN 1 - b"] {
        assert_eq!(
            ids(&context, &format!("SELECT id FROM t SKYLINE OF {chain}")).await,
            first
        );
    }
}

#[tokio::test]
async fn a_store_that_never_answers_ends_in_a_warning() {
    let file = encode(&points::table(&opposed(1000)), layout(1000, 100));
    let mut requests = Vec::new();
    for pick in ["", "PICK 2"] {
        let context = session(2);
        let store = Counting::table(&context, vec![file.clone(); 8]).await;
        store.is_stalled.store(true, SeqCst);
        let sql = format!(
            "SELECT id FROM t APPROX SKYLINE 0.01 0.05 WITHIN 1 MILLISECOND OF a, b {pick}"
        );
        let (rows, report) = reported(&context, &sql).await;
        assert!(rows.is_empty() && !report.exact && report.certified_error == Some(1.0));
        assert_contains(
            report.warning.unwrap(),
            "The time ran out when nothing was certified",
        );
        requests.push(store.take_requests().len());
    }
    // Witnesses are of no use to an answer without rows.
    assert_eq!(requests[0], requests[1]);
}

#[tokio::test]
async fn a_dataframe_has_priorities_a_pick_and_a_budget() {
    let (context, points) = (session(2), opposed(200_000));
    run(&context, "SET skyline.seed = 5").await;
    let frame = context.read_batch(points::table(&points)).unwrap();
    let criteria = Criteria::new().min(col("a")).then_max(col("c"));
    let criteria = criteria.min(col("b")).then_min(col("c"));
    let criteria = criteria.pick(3).within(Duration::from_secs(600));
    let answer = frame.clone().approx_skyline(0.2, 0.05, criteria.clone());
    let picked = first_column(&answer.unwrap().collect().await.unwrap());
    assert!(picked.len() == 3 && points::error(&picked, &points, &points, 2) < 0.4);

    let [report] = context.take_skyline_reports().try_into().unwrap();
    assert!(
        report.method == Method::Blocks && report.warning.is_none(),
        "{report:?}"
    );
    assert!(report.certified_error.is_some_and(|error| error <= 0.2));
    assert_contains(frame.skyline(criteria).unwrap_err(), "takes a time budget");
}

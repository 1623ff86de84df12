//! `TOLERANCE` on stored tables, against brute force on the boxes.

use std::collections::BTreeMap;

use datafusion::prelude::{col, lit};
use datafusion_skyline::{Criteria, SkylineDataFrameExt};

use crate::support::points::Point;
use crate::support::*;

const CRITERIA: &str = "OF a TOLERANCE 0.0625, b MAX TOLERANCE 0.03125";

/// Returns points near the line `a = b`, on which `a MIN, b MAX` has a long front.
fn opposed(rows: usize) -> Vec<Point> {
    let near_line = |[a, noise, c]: Point| [a - 0.5, a - 0.5 - 0.2 * noise, c];
    points::uniform(rows, 1)
        .into_iter()
        .map(near_line)
        .collect()
}

/// Returns the box of each point under [`CRITERIA`], where smaller is better.
fn boxes(points: &[Point]) -> Vec<Point> {
    let of = |p: &Point| [(p[0] * 16.0).floor(), -(p[1] * 32.0).floor(), 0.0];
    points.iter().map(of).collect()
}

fn expected(points: &[Point]) -> Vec<usize> {
    let (boxes, mut best) = (boxes(points), BTreeMap::new());
    for (row, own) in boxes.iter().enumerate() {
        let kept = best.entry(own.map(|number| number as i64)).or_insert(row);
        if points[row][0] < points[*kept][0] {
            *kept = row;
        }
    }
    let rows = Vec::from_iter(best.into_values());
    let front = points::front(&Vec::from_iter(rows.iter().map(|&row| boxes[row])), 2);
    let mut rows = Vec::from_iter(front.into_iter().map(|place| rows[place]));
    rows.sort_unstable();
    rows
}

#[tokio::test]
async fn every_plan_gives_the_best_row_of_each_undominated_box() {
    let (context, points) = (session(3), opposed(60_000));
    let _folder = register(
        &context,
        &encode(&points::table(&points), layout(9000, 1000)),
    )
    .await;
    let expected = expected(&points);
    for input in [
        "t",
        "(SELECT * FROM t WHERE id < 999 UNION ALL SELECT * FROM t WHERE id >= 999)",
        "(SELECT DISTINCT * FROM t)",
        "(SELECT id, t.a, u.b FROM t JOIN t u USING (id))",
    ] {
        for pick in ["", "PICK 1000"] {
            let sql = format!("SELECT id FROM {input} SKYLINE {CRITERIA} {pick}");
            assert_eq!(ids(&context, &sql).await, expected, "{sql}");
        }
    }

    let criteria = Criteria::new().min(col("a")).tolerance(lit(0.0625));
    let criteria = criteria.max(col("b")).tolerance(lit(0.03125));
    let frame = context.table("t").await.unwrap();
    let rows = frame.clone().skyline(criteria).unwrap().collect().await;
    assert_eq!(first_column(&rows.unwrap()), expected);
    let misplaced = frame.skyline(Criteria::new().tolerance(lit(1)).min(col("a")));
    assert_contains(misplaced.unwrap_err(), "must follow the criterion");
}

#[tokio::test]
async fn pages_are_skipped_by_the_boxes_of_their_bounds() {
    let (context, mut points) = (session(1), points::sorted(200_000, 2));
    points.iter_mut().for_each(|p| p[1] = 0.01 * p[1] - p[0]);
    let _folder = register(
        &context,
        &encode(&points::table(&points), layout(5000, 1000)),
    )
    .await;
    let (ids, report) = reported(&context, &format!("SELECT id FROM t SKYLINE {CRITERIA}")).await;
    assert_eq!(ids, expected(&points));
    assert!(report.exact && report.rows_read < 50_000, "{report:?}");
}

#[tokio::test]
async fn a_sample_covers_the_boxes_and_says_so() {
    let (context, points) = (session(2), opposed(200_000));
    let _folder = register(
        &context,
        &encode(&points::table(&points), layout(50_000, 250)),
    )
    .await;
    run(&context, "SET skyline.seed = 1").await;
    let sql = format!("SELECT id FROM t APPROX SKYLINE 0.05 0.05 {CRITERIA}");
    let ((ids, report), boxes) = (reported(&context, &sql).await, boxes(&points));
    assert!(points::error(&ids, &boxes, &boxes, 2) <= 0.05);
    assert!(!report.exact && report.rows_read < 50_000, "{report:?}");
    assert_contains(report.note.unwrap(), "meant in boxes");
}

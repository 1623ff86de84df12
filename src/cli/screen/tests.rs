//! Tests that results fit the terminal, and that the last line says when something is left out.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, StringArray};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use unicode_width::UnicodeWidthStr;

use super::*;

fn numbers(range: std::ops::Range<i64>) -> RecordBatch {
    let array: ArrayRef = Arc::new(Int64Array::from_iter_values(range));
    RecordBatch::try_from_iter([("n", array)]).unwrap()
}

fn texts(rows: &[Vec<String>], columns: usize) -> RecordBatch {
    let column = |index: usize| {
        let values = StringArray::from_iter_values(rows.iter().map(|row| &row[index]));
        (format!("C{index}"), Arc::new(values) as ArrayRef)
    };
    RecordBatch::try_from_iter((0..columns).map(column)).unwrap()
}

/// Returns the lines for `batch` on a terminal of 24 lines, without colours.
fn drawn(batch: &RecordBatch, kind: ResultKind, width: usize) -> Vec<String> {
    let screen = Screen {
        most_rows: None,
        hint: "More.",
    };
    let mut kept = HeadAndTail::new(USUAL_ROWS);
    kept.push(batch.clone());
    let lines = screen.draw(
        kind,
        &batch.schema(),
        &kept,
        TerminalSize { width, height: 24 },
    );
    let plain = |line: &String| console::strip_ansi_codes(line).into_owned();
    lines.unwrap().iter().map(plain).collect()
}

#[test]
fn the_ends_are_right_however_the_rows_come_and_the_middle_is_dropped() {
    for (rows, step) in [(41, 1), (100, 7), (3_000_000, 8192), (2_500_003, 500_000)] {
        let mut kept = HeadAndTail::new(5);
        for start in (0..rows).step_by(step) {
            kept.push(numbers(start..rows.min(start + step as i64)));
            kept.push(numbers(0..0));
        }
        let taken = TextColumn::all(&numbers(0..0).schema(), &kept.take(5, 5), printable).unwrap();
        let taken = taken[0].cells.iter().map(|cell| cell.text.parse::<i64>());
        assert!(taken.flatten().eq((0..5).chain(rows - 5..rows)));
        assert_eq!(kept.rows as i64, rows);
        assert_eq!(kept.into_all().is_some(), rows <= 100);
    }
}

#[test]
fn a_long_result_fits_the_height_and_a_short_one_is_whole() {
    let long = drawn(&numbers(0..1000), ResultKind::Rows, 80);
    assert_eq!(long[9..12], ["│     5 │", "│     ⋮ │", "│   994 │"]);
    assert_eq!(long[18..], ["1,000 rows (12 shown). More."]);

    assert_eq!(drawn(&numbers(0..40), ResultKind::Rows, 80)[45], "40 rows");
    assert_eq!(
        drawn(&numbers(0..0), ResultKind::Rows, 80),
        ["┌───────┐", "│     n │", "│ int64 │", "└───────┘", "0 rows"]
    );
}

proptest! {
    #![proptest_config(Config {
        cases: 200,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn boxes_are_straight_and_fit_and_admit_what_they_lack(
        rows in prop::collection::vec(
            prop::collection::vec("(x| |漢|👩‍👩‍👧|é|a\u{301}|\n|\t|\x1b|\u{202e}){0,40}", 6),
            0..4,
        ),
        columns in 1..=6usize,
        width in 16..130usize,
    ) {
        let batch = texts(&rows, columns);
        let values = rows.iter().flat_map(|row| &row[..columns]);
        let letters: usize = values.map(|value| value.matches('漢').count()).sum();

        for kind in [ResultKind::Rows, ResultKind::Description] {
            let lines = drawn(&batch, kind, width);
            for line in &lines {
                prop_assert!(!line.contains(char::is_control) && !line.contains('\u{202e}'), "{}", line);
                let is_in_box = line.starts_with(['│', '├', '└']);
                prop_assert!(!is_in_box || line.width() == lines[0].width(), "{}", lines.join("\n"));
                prop_assert!(line.width() <= width || rows.is_empty(), "{}", line);
            }
            let shown = lines.concat();
            let admits = kind == ResultKind::Rows && shown.contains("More.");
            prop_assert!(admits || shown.matches('漢').count() == letters, "{}", lines.join("\n"));
        }
    }
}

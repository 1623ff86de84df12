//! Tests with random files, made of the characters that matter most to the parsers.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use datafusion::arrow::csv::WriterBuilder;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::{lines, table_with, try_files};

/// Joins from 1 to `most` random `pieces`.
fn jumble(random: &mut StdRng, pieces: &[&str], most: usize) -> String {
    let length = random.random_range(1..=most);
    (0..length)
        .map(|_| pieces[random.random_range(0..pieces.len())])
        .collect()
}

#[test]
fn what_arrow_writes_comes_back_cell_for_cell() {
    let pieces = [
        "a", "é", "bcd efg", " ", "\t", "\"", "\\", ",", ";", "\n", "\r\n", "#",
    ];
    let mut random = StdRng::seed_from_u64(1);
    for delimiter in *b",;\t" {
        let mut text = || -> ArrayRef {
            Arc::new(
                (0..20_000)
                    .map(|_| Some(jumble(&mut random, &pieces, 4)))
                    .collect::<StringArray>(),
            )
        };
        let ids: ArrayRef = Arc::new(Int64Array::from_iter_values(0..20_000));
        let batch = RecordBatch::try_from_iter([("a", text()), ("n", ids), ("b", text())]).unwrap();
        let mut writer = WriterBuilder::new()
            .with_delimiter(delimiter)
            .build(Vec::new());
        writer.write(&batch).unwrap();
        assert!(table_with(writer.into_inner(), &[("trim", "false")]).rows == lines(&batch));
    }
}

#[test]
fn any_text_is_refused_or_read_as_it_was_inspected() {
    let pieces = [
        "1", "2024", "1,234", "1.5", "a", "é", "NA", "-", "$", "(", ")", "%", " ", "\"", "\\", ",",
        ",", ";", "\n", "\n", "\n", "\r", "#", "Total", "1/2/2024", "\u{feff}", "\x1a", "sep=",
        "{\"a\":", "}", "[", "]",
    ];
    let mut random = StdRng::seed_from_u64(2);
    for _ in 0..4000 {
        let text = jumble(&mut random, &pieces, 14);
        let message = try_files(&[text.as_bytes()], &[])
            .err()
            .map(|error| error.to_string())
            .unwrap_or_default();
        assert!(
            !message.contains("gave up") && !message.contains("not of its type"),
            "{text:?}: {message}"
        );
    }
}

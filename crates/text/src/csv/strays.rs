//! Detects rows that two stray quotes have turned into one value, so that the survey can warn.
//!
//! Two stray quotes in one column make valid CSV, in which all between them is one cell. Such a
//! cell is recognized by its lines, which fit the table's columns:
//!
//! ```text
//! id,name,cost
//! 1,"Big inn,9        the cell's first line has the rest of a row,
//! 2,Lodge,5           its middle lines are whole rows,
//! 3,Screen 12",7      and its last line has the start of a row
//! ```

use super::rows::Row;
use crate::values::{CellClass, TypeEvidence};

/// Finds the first cell of `row` whose lines would fit `columns` as rows, and returns the number of
/// its lines, without blank ones in the middle.
pub(super) fn swallowed_lines(row: &Row, columns: &[TypeEvidence]) -> Option<usize> {
    let delimiter = char::from(row.delimiter());
    let fits = |line: &str, columns: &[TypeEvidence]| {
        let is_misplaced = |(cell, column): (&str, &TypeEvidence)| {
            column.is_typed() && CellClass::of(cell) == CellClass::Word
        };
        line.split(delimiter).count() == columns.len()
            && !line.split(delimiter).zip(columns).any(is_misplaced)
    };

    row.iter()
        .take(columns.len())
        .enumerate()
        .find_map(|(place, cell)| {
            let (first, rest) = cell.split_once(['\r', '\n'])?;
            // Only a writer that meant the value to be one would double the quotes around a word.
            if cell
                .split([delimiter, '\r', '\n'])
                .any(|part| part.len() > 1 && part.contains('"'))
            {
                return None;
            }
            let (middle, last) = rest.rsplit_once(['\r', '\n']).unwrap_or(("", rest));
            let middle = || {
                middle
                    .split(['\r', '\n'])
                    .filter(|line| !line.trim().is_empty())
            };

            // Only half of the middle lines need to fit, as a title or a comment may lie among the
            // rows.
            let whole = middle().filter(|line| fits(line, columns)).count();
            let are_rows = fits(first, &columns[place..])
                && fits(last, &columns[..=place])
                && 2 * whole >= middle().count();
            are_rows.then(|| middle().count() + 2)
        })
}

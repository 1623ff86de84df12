//! Two stray quotes in one column make valid CSV, in which the rows between them are one value.
//!
//! ```text
//! id,name,cost
//! 1,"Big inn,9        the cell's first line has the rest of a row,
//! 2,Lodge,5           its middle lines are whole rows,
//! 3,Screen 12",7      and its last has the start of one
//! ```

use super::rows::Row;
use crate::values::{Evidence, Look};

/// The number of lines in the first cell of the row whose lines would fit the columns as rows.
pub(super) fn swallowed_lines(row: &Row, columns: &[Evidence]) -> Option<usize> {
    let delimiter = char::from(row.delimiter());
    let fits = |line: &str, columns: &[Evidence]| {
        let is_misplaced =
            |(cell, column): (&str, &Evidence)| column.is_typed() && Look::of(cell) == Look::Word;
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

            // A title or a comment may lie among the rows.
            let whole = middle().filter(|line| fits(line, columns)).count();
            let are_rows = fits(first, &columns[place..])
                && fits(last, &columns[..=place])
                && 2 * whole >= middle().count();
            are_rows.then(|| middle().count() + 2)
        })
}

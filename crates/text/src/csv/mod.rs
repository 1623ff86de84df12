//! Inspects and reads separated values: CSV, TSV and their like.
//!
//! A file that was saved for people has more in it than rows:
//!
//! ```text
//! Offers for May        title: lines to skip
//!
//! id;cost;city          header
//! ;EUR;                 the header's second row, of units
//! 1;9,5;Malmö           body
//! 2;10,25;Oslo
//! Total;19,75;          footer
//! ```
//!
//! The inspection takes three steps:
//!
//! 1. From the start of a file, `dialect` guesses the separator and the quote, and `layout` finds
//!    the title and the header, with the help of `header` if that has several rows.
//! 2. `survey` goes through the file's rows, and gathers evidence of each column's type. It asks
//!    `footer` about the last rows, and `strays` about values that span lines.
//! 3. `columns` resolves the names and types of the columns over all files of the table.
//!
//! `reader` then builds the batches. It shares the splitter in `rows` and the filter in `body` with
//! the survey, so that both see the same rows.

mod body;
mod columns;
mod dialect;
mod footer;
mod header;
mod layout;
mod reader;
mod rows;
mod special_bytes;
mod strays;
mod survey;

pub(super) use columns::resolve_schema;
pub(super) use reader::{CsvReading, read};
pub(super) use rows::SHEET_DELIMITER;
pub(super) use survey::{CsvSurvey, survey};

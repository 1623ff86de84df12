//! Guesses the type of a column from the text of its cells, and turns the cells into an array.
//!
//! A column is typed as a whole, never cell by cell. [`TypeEvidence`] keeps the ways in which all
//! of its cells can be read. [`choose`] takes one of them, as a type and a [`Spelling`]. A
//! [`ColumnBuilder`] then reads each cell in that way. For example:
//!
//! ```text
//! id;cost;day;code
//! 1;1.234,5;31/01/2024;NA
//! 2;NA;01/02/2024;SE
//!
//! id     BIGINT
//! cost   DOUBLE    1234.5 and NULL: only a decimal comma fits, and NA is missing among numbers
//! day    DATE      31 January and 1 February: 31/01 shows that the day is first
//! code   VARCHAR   'NA' and 'SE': in a column of text, NA is a value
//! ```
//!
//! A value is *plain* if it is written as programs write it, such as `1234.5` or `2024-01-31`. Any
//! other number or date is *ornate*, such as `$1,234.50` or `31/01/2024`. A *word* is a cell that
//! is not a number, a date, a boolean or a missing value.

mod builder;
mod choice;
mod date;
mod evidence;
mod missing;
mod number;
mod wrapped;

pub(super) use builder::{ColumnBuilder, Spelling};
pub(super) use choice::{FileConventions, choose, explain_rounding, unify};
pub(super) use date::DateOrder;
pub(super) use evidence::{CellClass, TypeEvidence};
pub(super) use missing::NullWords;
pub(super) use number::{DecimalMark, is_rounded};
pub(super) use wrapped::unwrapped;

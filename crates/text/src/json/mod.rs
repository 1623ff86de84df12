//! Inspects and reads JSON: an object on each line, an array of objects, or a table from pandas.
//!
//! A *record* is the text of an object that is one row. `records` finds the objects in a file, and
//! `pandas` cuts an object that holds a whole table into records. `survey` gathers the `shape` of
//! all records, and resolves the columns from it. `reader` then passes the records to Arrow's
//! decoder.
//!
//! `declared` handles columns whose type is set, `mixed` handles keys with values of several kinds,
//! and `raw` takes a record apart without parsing its values.

mod declared;
mod mixed;
mod pandas;
mod raw;
mod reader;
mod records;
mod shape;
mod survey;

pub(super) use pandas::Orient;
pub(super) use reader::{JsonReading, read};
pub(super) use survey::{JsonSurvey, resolve_schema, survey};

//! Separated values.
//!
//! ```text
//! Offers for May        title: lines to skip
//!
//! id;cost;city          header
//! ;EUR;                 its second row, of units
//! 1;9,5;Malmö           body
//! 2;10,25;Oslo
//! Total;19,75;          footer
//! ```
//!
//! `dialect` and `layout` guess from the start of a file. `survey` then goes through its `body`
//! and `footer`, and `columns` settles the types for all files.

mod body;
mod columns;
mod dialect;
mod footer;
mod layout;
mod marks;
mod reader;
mod rows;
mod strays;
mod survey;

pub(super) use columns::settle;
pub(super) use reader::{Plan, read};
pub(super) use survey::{Survey, survey};

//! What a table has to tell the user about how it was read.

use serde::{Deserialize, Serialize};

/// A sentence about a table, for the report of each query that reads the table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Remark {
    /// The sentence.
    pub text: String,
    /// A doubtful remark becomes a warning, and any other a note.
    pub is_doubtful: bool,
    /// If a column is named, only the queries that read it get the remark.
    pub column: Option<String>,
}

impl Remark {
    /// A warning that goes on from "Column `column`".
    pub fn warning(column: &str, text: impl std::fmt::Display) -> Self {
        Self {
            text: format!("Column {column} {text}"),
            is_doubtful: true,
            column: Some(column.to_owned()),
        }
    }
}

//! What a table has to tell the user about how it was read.

use serde::{Deserialize, Serialize};

/// A sentence about a table, for the report of each query that reads the table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Remark {
    /// The sentence as the user sees it.
    pub text: String,
    /// Whether the remark becomes a warning in the report. Otherwise it becomes a note.
    pub is_doubtful: bool,
    /// The column that the remark is about, if any. Only queries that read it get the remark.
    pub column: Option<String>,
}

impl Remark {
    /// Creates a warning about a column. `text` completes a sentence that starts with the word
    /// "Column" and the column's name.
    pub fn warning(column: &str, text: impl std::fmt::Display) -> Self {
        Self {
            text: format!("Column {column} {text}"),
            is_doubtful: true,
            column: Some(column.to_owned()),
        }
    }
}

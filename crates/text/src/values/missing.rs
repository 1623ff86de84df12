//! The words that programs and people write for a missing value.

use serde::{Deserialize, Serialize};

const PLAIN: [&str; 16] = [
    "NA",
    "N/A",
    "N.A.",
    "#N/A",
    "#NA",
    "#NV",
    "<NA>",
    "NaT",
    "NULL",
    "(null)",
    "\\N",
    "None",
    "nil",
    "missing",
    "0000-00-00",
    "0000-00-00 00:00:00",
];
/// A dash may mean zero, and an error hides a value.
const DOUBTFUL: [&str; 14] = [
    "-", "--", "–", "—", "?", ".", "..", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!",
    "#NULL!", "#ERROR!",
];

/// The words that were set to mean NULL. Without them, the usual ones do, but not in columns of
/// text, where NA may be Namibia.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Nulls(pub Option<Vec<String>>);

impl Nulls {
    /// Whether it is NULL in a column of any type.
    #[inline]
    pub fn is_certain(&self, text: &str) -> bool {
        text.is_empty()
            || self
                .0
                .as_ref()
                .is_some_and(|words| words.iter().any(|word| word == text))
    }

    pub fn is_usual(&self, text: &str) -> bool {
        self.0.is_none() && PLAIN.iter().any(|word| word.eq_ignore_ascii_case(text))
    }

    pub fn is_doubtful(&self, text: &str) -> bool {
        self.0.is_none() && DOUBTFUL.contains(&text)
    }
}

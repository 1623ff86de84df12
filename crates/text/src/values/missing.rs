//! Recognizes the words that programs and people write for a missing value.

use serde::{Deserialize, Serialize};

/// The words that clearly mean a missing value, in any letter case.
const USUAL: [&str; 16] = [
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
/// The words that are read as NULL only with a warning: a dash may mean zero, and a spreadsheet's
/// error hides a value.
const DOUBTFUL: [&str; 19] = [
    "-", "--", "–", "—", "?", ".", "..", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!",
    "#NULL!", "#ERROR!", "#SPILL!", "#CALC!", "#FIELD!", "#DATA!", "#BUSY!",
];

/// The words that the setting `nulls` declares to mean NULL. If it is not set, the usual and the
/// doubtful words mean NULL, but not in a column of text, where `NA` may be Namibia.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct NullWords(pub Option<Vec<String>>);

impl NullWords {
    /// Returns whether `text` is NULL in a column of any type: it is empty, or a declared word.
    #[inline]
    pub fn is_certain(&self, text: &str) -> bool {
        text.is_empty()
            || self
                .0
                .as_ref()
                .is_some_and(|words| words.iter().any(|word| word == text))
    }

    /// Returns whether `text` is a word such as `NA`, and no words are declared.
    pub fn is_usual(&self, text: &str) -> bool {
        self.0.is_none() && USUAL.iter().any(|word| word.eq_ignore_ascii_case(text))
    }

    /// Returns whether `text` is a word such as `-` or `#DIV/0!`, and no words are declared.
    pub fn is_doubtful(&self, text: &str) -> bool {
        self.0.is_none() && DOUBTFUL.contains(&text)
    }
}

//! Guesses the spelling of JSON columns whose type the setting `types` declares.
//!
//! Their strings may be written in any way that the cells of a CSV file may. With the types
//! `d DATE, n DOUBLE`, the record `{"d": "1/31/2024", "n": "$1,200.50"}` is read as 2024-01-31 and
//! 1200.5.

use std::collections::BTreeMap;

use super::raw;
use crate::guesses::Guesses;
use crate::options::TextOptions;
use crate::values::{FileConventions, NullWords, Spelling, TypeEvidence, choose};

/// The evidence of each column that has a declared type, by the column's name.
#[derive(Default)]
pub(super) struct DeclaredColumns(BTreeMap<String, TypeEvidence>);

impl DeclaredColumns {
    /// Adds the values that `record` has in declared columns, as if they were cells.
    pub fn add(&mut self, record: &[u8], line: u64, options: &TextOptions, nulls: &NullWords) {
        if options.types.is_none() {
            return;
        }
        let string = |text| serde_json::from_slice::<String>(text).ok();
        for (key, value) in raw::members(record).into_iter().flatten() {
            let name = string(key).filter(|name| options.type_of(name).is_some());
            if let Some(name) = name.filter(|_| value != b"null") {
                let cell = string(value).unwrap_or_else(|| String::from_utf8_lossy(value).into());
                self.0.entry(name).or_default().add(&cell, line, nulls);
            }
        }
    }

    /// Adds the evidence of another file.
    pub fn merge(&mut self, other: Self) {
        for (name, evidence) in other.0 {
            self.0.entry(name).or_default().merge(evidence);
        }
    }

    /// Chooses the spelling of the declared column `name`.
    pub fn spelling(&self, name: &str, options: &TextOptions, guesses: &mut Guesses) -> Spelling {
        let Some(column) = self.0.get(name) else {
            return Spelling::plain();
        };
        // JSON's own numbers have decimal points, so it is treated like a file with commas between
        // its fields.
        let conventions = FileConventions::of(b',', self.0.values());
        choose(
            column,
            options.type_of(name),
            &conventions,
            options,
            guesses,
        )
        .1
    }
}

//! Columns whose type was set. Their strings may be spelled in any way that a CSV file's cells may.

use std::collections::BTreeMap;

use super::raw;
use crate::guesses::Guesses;
use crate::options::Options;
use crate::values::{Evidence, Habits, Nulls, Spelling, choose};

#[derive(Default)]
pub(super) struct Declared(BTreeMap<String, Evidence>);

impl Declared {
    pub fn add(&mut self, record: &[u8], line: u64, options: &Options, nulls: &Nulls) {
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

    /// Adds another file.
    pub fn merge(&mut self, other: Self) {
        for (name, evidence) in other.0 {
            self.0.entry(name).or_default().merge(evidence);
        }
    }

    pub fn spelling(&self, name: &str, options: &Options, guesses: &mut Guesses) -> Spelling {
        let Some(column) = self.0.get(name) else {
            return Spelling::plain();
        };
        // JSON's own numbers have points, as those between commas do.
        let habits = Habits::of(b',', self.0.values());
        choose(column, options.type_of(name), &habits, options, guesses).1
    }
}

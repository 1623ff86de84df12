//! Reads a whole table from one JSON object, as pandas' `to_json` writes it.
//!
//! pandas calls the arrangement an *orient*. Each of these objects is the same table, and gives the
//! records `{"cost":9,"gain":2}` and `{"cost":5,"gain":1}`:
//!
//! ```text
//! columns   {"cost": {"0": 9, "1": 5}, "gain": {"0": 2, "1": 1}}
//! index     {"0": {"cost": 9, "gain": 2}, "1": {"cost": 5, "gain": 1}}
//! split     {"columns": ["cost", "gain"], "index": [0, 1], "data": [[9, 2], [5, 1]]}
//! table     {"schema": {"fields": [...]}, "data": [{"cost": 9, "gain": 2}, ...]}
//! ```
//!
//! The labels of the rows become the column `index`, unless they only count from 0, as here.

use std::collections::HashMap;
use std::ops::ControlFlow;

use datafusion::common::{Result, exec_datafusion_err};
use serde::{Deserialize, Serialize};

use super::raw::{self, Members};
use super::records::Visit;

/// The key, in its quotes, under which the labels of the rows are added to the records.
const INDEX: &[u8] = b"\"index\"";

/// How pandas arranged a table in one object. The module's header shows each arrangement.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Orient {
    Columns,
    Index,
    Split,
    Table,
}

impl Orient {
    pub const ALL: [Self; 4] = [Self::Columns, Self::Index, Self::Split, Self::Table];

    /// Returns the name that pandas and the setting `orient` use.
    pub fn name(self) -> &'static str {
        match self {
            Self::Columns => "columns",
            Self::Index => "index",
            Self::Split => "split",
            Self::Table => "table",
        }
    }

    /// Guesses the orient of `object`, and returns it with whether the guess is doubtful. Returns
    /// `None` if the object does not look like a table.
    ///
    /// `split` and `table` are known by their keys. Objects in an object are a table only if all
    /// have the same keys, and one level of keys is integers. Those are the labels of the rows, and
    /// the guess is doubtful unless they count from 0.
    pub(super) fn guess(object: &[u8]) -> Option<(Self, bool)> {
        let outer = raw::members(object)?;
        let has_only = |keys: &[&str]| {
            outer
                .iter()
                .all(|(key, _)| keys.iter().any(|k| k.as_bytes() == bare(key)))
        };
        if has_only(&["columns", "index", "data"]) && split(&outer).is_some() {
            return Some((Self::Split, false));
        }
        let schema = member(&outer, "schema").and_then(raw::members);
        if has_only(&["schema", "data"]) && schema.is_some_and(|s| member(&s, "fields").is_some()) {
            return table(&outer).map(|_| (Self::Table, false));
        }

        let inner_keys = |value| {
            Some(
                raw::members(value)?
                    .into_iter()
                    .map(|m| m.0)
                    .collect::<Vec<_>>(),
            )
        };
        let inner = inner_keys(outer.first()?.1).filter(|keys| !keys.is_empty())?;
        if !outer
            .iter()
            .all(|(_, value)| inner_keys(value).as_ref() == Some(&inner))
        {
            return None;
        }
        let outer = outer.iter().map(|member| member.0).collect();
        let levels = [(Self::Columns, inner), (Self::Index, outer)];
        let (orient, labels) = levels
            .into_iter()
            .find(|(_, keys)| keys.iter().all(|key| integer(key).is_some()))?;
        Some((orient, !only_count(&labels)))
    }

    /// Calls `visit` with each row of the table in `object`, as a record. Fails if the object does
    /// not have this orient.
    pub(super) fn for_each(
        self,
        object: &[u8],
        line: u64,
        visit: Visit,
    ) -> Result<ControlFlow<()>> {
        let pandas_table = raw::members(object).and_then(|outer| match self {
            Self::Columns => columns(&outer),
            Self::Index => index(&outer),
            Self::Split => split(&outer),
            Self::Table => table(&outer),
        });
        let PandasTable { labels, rows } = pandas_table.ok_or_else(|| {
            exec_datafusion_err!(
                "the object at line {line} is not a table as pandas writes it with orient='{}' \
                 (see skyline.text.orient)",
                self.name()
            )
        })?;

        let are_kept = !only_count(&labels);
        let are_integers = labels.iter().all(|label| integer(label).is_some());
        let mut record = Vec::new();
        for (nth, mut row) in rows.into_iter().enumerate() {
            if are_kept {
                // The labels get the name that pandas' `reset_index` would give them.
                let is_taken = row.iter().any(|member| member.0 == INDEX);
                let name: &[u8] = if is_taken { b"\"level_0\"" } else { INDEX };
                row.push((
                    name,
                    if are_integers {
                        bare(labels[nth])
                    } else {
                        labels[nth]
                    },
                ));
            }
            write(&row, &mut record);
            if visit(&record, line)?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }
}

/// The rows of a table, as slices of the object's text.
#[derive(Default)]
struct PandasTable<'a> {
    /// The label of each row. It is empty if the object has no labels apart from the rows.
    labels: Vec<&'a [u8]>,
    rows: Vec<Members<'a>>,
}

/// Reads the orient `columns`, in which each member is a column with a value for each label.
fn columns<'a>(outer: &Members<'a>) -> Option<PandasTable<'a>> {
    let (mut pandas_table, mut places) = (PandasTable::default(), HashMap::new());
    for &(name, column) in outer {
        for (label, value) in raw::members(column)? {
            let place = *places.entry(label).or_insert_with(|| {
                pandas_table.labels.push(label);
                pandas_table.rows.push(Vec::new());
                pandas_table.rows.len() - 1
            });
            pandas_table.rows[place].push((name, value));
        }
    }
    Some(pandas_table)
}

/// Reads the orient `index`, in which each member is a row under its label.
fn index<'a>(outer: &Members<'a>) -> Option<PandasTable<'a>> {
    Some(PandasTable {
        labels: outer.iter().map(|member| member.0).collect(),
        rows: outer
            .iter()
            .map(|member| raw::members(member.1))
            .collect::<Option<_>>()?,
    })
}

/// Reads the orient `split`, which has arrays of the names, the labels and the rows.
fn split<'a>(outer: &Members<'a>) -> Option<PandasTable<'a>> {
    let names = raw::items(member(outer, "columns")?)?;
    let row = |values| {
        let values = raw::items(values).filter(|values| values.len() == names.len())?;
        Some(names.iter().copied().zip(values).collect())
    };
    let rows = raw::items(member(outer, "data")?)?.into_iter().map(row);
    let rows: Vec<_> = rows.collect::<Option<_>>()?;
    let labels = match member(outer, "index") {
        Some(labels) => raw::items(labels).filter(|labels| labels.len() == rows.len())?,
        None => Vec::new(),
    };
    Some(PandasTable { labels, rows })
}

/// Reads the orient `table`, whose rows are objects that already hold their labels.
fn table<'a>(outer: &Members<'a>) -> Option<PandasTable<'a>> {
    let rows = raw::items(member(outer, "data")?)?.into_iter();
    Some(PandasTable {
        labels: Vec::new(),
        rows: rows.map(raw::members).collect::<Option<_>>()?,
    })
}

/// Replaces `record` with the text of an object that has the members `row`.
fn write(row: &Members, record: &mut Vec<u8>) {
    record.clear();
    record.push(b'{');
    for &(name, value) in row {
        // The names in a `split` may be numbers.
        match name.starts_with(b"\"") {
            true => record.extend(name),
            false => raw::push_quoted(name, record),
        }
        record.push(b':');
        record.extend(value);
        record.push(b',');
    }
    record.pop_if(|last| *last == b',');
    record.push(b'}');
}

/// Returns the text of the value under the key `name`.
fn member<'a>(members: &Members<'a>, name: &str) -> Option<&'a [u8]> {
    let found = members
        .iter()
        .find(|member| bare(member.0) == name.as_bytes());
    found.map(|member| member.1)
}

/// Returns `value` without its quotes, if it has any.
fn bare(value: &[u8]) -> &[u8] {
    match value {
        [b'"', inside @ .., b'"'] => inside,
        other => other,
    }
}

/// Parses a label that is an integer in its usual form, so that `"007"` is not one.
fn integer(label: &[u8]) -> Option<i64> {
    let text = str::from_utf8(bare(label)).ok()?;
    text.parse()
        .ok()
        .filter(|number: &i64| number.to_string() == text)
}

/// Returns whether `labels` are just 0, 1, 2 and so on, as pandas numbers rows by default.
fn only_count(labels: &[&[u8]]) -> bool {
    (0..)
        .zip(labels)
        .all(|(nth, label)| integer(label) == Some(nth))
}

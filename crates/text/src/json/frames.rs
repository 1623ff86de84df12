//! A whole table in one object, as pandas' `to_json` writes it.
//!
//! ```text
//! columns   {"cost": {"0": 9, "1": 5}, "gain": {"0": 2, "1": 1}}
//! index     {"0": {"cost": 9, "gain": 2}, "1": {"cost": 5, "gain": 1}}
//! split     {"columns": ["cost", "gain"], "index": [0, 1], "data": [[9, 2], [5, 1]]}
//! table     {"schema": {"fields": [...]}, "data": [{"cost": 9, "gain": 2}, ...]}
//! ```
//!
//! The labels of the rows become the column `index`, unless they only count from 0.

use std::collections::HashMap;
use std::ops::ControlFlow;

use datafusion::common::{Result, exec_datafusion_err};
use serde::{Deserialize, Serialize};

use super::raw::{self, Members};
use super::records::Visit;

const INDEX: &[u8] = b"\"index\"";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Orient {
    Columns,
    Index,
    Split,
    Table,
}

impl Orient {
    pub const ALL: [Self; 4] = [Self::Columns, Self::Index, Self::Split, Self::Table];

    pub fn name(self) -> &'static str {
        match self {
            Self::Columns => "columns",
            Self::Index => "index",
            Self::Split => "split",
            Self::Table => "table",
        }
    }

    /// With whether there is doubt. Objects in an object are a table only if all have the same
    /// keys, and one level of keys is integers.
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

    /// Gives each row of the table as a record.
    pub(super) fn for_each(
        self,
        object: &[u8],
        line: u64,
        visit: Visit,
    ) -> Result<ControlFlow<()>> {
        let frame = raw::members(object).and_then(|outer| match self {
            Self::Columns => columns(&outer),
            Self::Index => index(&outer),
            Self::Split => split(&outer),
            Self::Table => table(&outer),
        });
        let Frame { labels, rows } = frame.ok_or_else(|| {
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
                // As pandas' `reset_index` names it.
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

#[derive(Default)]
struct Frame<'a> {
    /// One for each row, or none at all.
    labels: Vec<&'a [u8]>,
    rows: Vec<Members<'a>>,
}

fn columns<'a>(outer: &Members<'a>) -> Option<Frame<'a>> {
    let (mut frame, mut places) = (Frame::default(), HashMap::new());
    for &(name, column) in outer {
        for (label, value) in raw::members(column)? {
            let place = *places.entry(label).or_insert_with(|| {
                frame.labels.push(label);
                frame.rows.push(Vec::new());
                frame.rows.len() - 1
            });
            frame.rows[place].push((name, value));
        }
    }
    Some(frame)
}

fn index<'a>(outer: &Members<'a>) -> Option<Frame<'a>> {
    Some(Frame {
        labels: outer.iter().map(|member| member.0).collect(),
        rows: outer
            .iter()
            .map(|member| raw::members(member.1))
            .collect::<Option<_>>()?,
    })
}

fn split<'a>(outer: &Members<'a>) -> Option<Frame<'a>> {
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
    Some(Frame { labels, rows })
}

fn table<'a>(outer: &Members<'a>) -> Option<Frame<'a>> {
    let rows = raw::items(member(outer, "data")?)?.into_iter();
    Some(Frame {
        labels: Vec::new(),
        rows: rows.map(raw::members).collect::<Option<_>>()?,
    })
}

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

fn member<'a>(members: &Members<'a>, name: &str) -> Option<&'a [u8]> {
    let found = members
        .iter()
        .find(|member| bare(member.0) == name.as_bytes());
    found.map(|member| member.1)
}

/// Without its quotes, if it has any.
fn bare(value: &[u8]) -> &[u8] {
    match value {
        [b'"', inside @ .., b'"'] => inside,
        other => other,
    }
}

fn integer(label: &[u8]) -> Option<i64> {
    let text = str::from_utf8(bare(label)).ok()?;
    text.parse()
        .ok()
        .filter(|number: &i64| number.to_string() == text)
}

fn only_count(labels: &[&[u8]]) -> bool {
    (0..)
        .zip(labels)
        .all(|(nth, label)| integer(label) == Some(nth))
}

//! Tells a table with a log from a plain folder. Its folder also holds rows that were deleted or
//! replaced, so it must never be read as one.

use std::sync::Arc;

use datafusion::common::{Result, plan_err};
use futures::TryStreamExt;
use futures::future::{join_all, try_join};
use object_store::{ObjectMeta, ObjectStore};

use super::address::Address;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Format {
    Delta,
    Iceberg,
    /// One that cannot be read.
    Other(&'static str),
}

impl Format {
    pub fn name(self) -> &'static str {
        match self {
            Self::Delta => "Delta",
            Self::Iceberg => "Iceberg",
            Self::Other(name) => name,
        }
    }
}

pub(super) fn is_iceberg_metadata(name: &str) -> bool {
    name.ends_with(".metadata.json") || name.ends_with(".metadata.json.gz")
}

/// Looks for a log without listing the data.
pub(super) async fn probe(
    store: &Arc<dyn ObjectStore>,
    folder: &Address,
) -> Result<Option<Format>> {
    let holds = async |below: &str, is_mark: fn(&str) -> bool| -> Result<bool> {
        let mut listed = store.list(Some(&folder.join(below)?.path));
        while let Some(file) = listed.try_next().await? {
            if file.size > 0 && is_mark(file.location.as_ref()) {
                return Ok(true);
            }
        }
        Ok(false)
    };
    let found = try_join(
        holds("_delta_log", |_| true),
        holds("metadata", is_iceberg_metadata),
    );
    // A table that has both is written as Delta, and its Iceberg metadata may lag.
    Ok(match found.await? {
        (true, _) => Some(Format::Delta),
        (_, true) => Some(Format::Iceberg),
        _ => None,
    })
}

/// Refuses a partition of a table with a log, or its `data` folder.
pub(super) async fn check_above(store: &Arc<dyn ObjectStore>, folder: &Address) -> Result<()> {
    let outer = |inner: &Address| {
        let is_part = inner.name().contains('=') || ["data", "metadata"].contains(&inner.name());
        is_part.then(|| inner.parent()).flatten()
    };
    let above: Vec<_> = std::iter::successors(outer(folder), outer).collect();
    // The user may have no right to look there.
    let formats = join_all(above.iter().map(|outer| probe(store, outer))).await;
    for (root, format) in above.iter().zip(formats) {
        if let Ok(Some(format)) = format {
            return plan_err!(
                "it is a part of the {} table '{root}', and may hold deleted rows. Name that table, \
                 and pick partitions with WHERE",
                format.name()
            );
        }
    }
    Ok(())
}

/// The tables with logs in a listing, each by the path of its folder below the listed one.
pub(super) fn tables_in<'a>(folder: &Address, listed: &'a [ObjectMeta]) -> Vec<(&'a str, Format)> {
    let table = |file: &'a ObjectMeta| {
        let below = folder.below(&file.location);
        let before = |mark: &str| {
            let root = &below[..below.find(mark)?];
            (root.is_empty() || root.ends_with('/')).then_some(root)
        };
        let marks = [
            ("_delta_log/", true, Format::Delta),
            ("metadata/", is_iceberg_metadata(below), Format::Iceberg),
            (".hoodie/", true, Format::Other("Hudi")),
            ("snapshot/snapshot-", true, Format::Other("Paimon")),
        ];
        let mut marks = marks.into_iter().filter(|mark| mark.1);
        marks.find_map(|(mark, _, format)| Some((before(mark)?, format)))
    };
    let mut tables: Vec<_> = listed
        .iter()
        .filter(|f| f.size > 0)
        .filter_map(table)
        .collect();
    tables.dedup();
    tables
}

//! Tells a table with a log from a plain folder.
//!
//! The folder of such a table also holds rows that were deleted or replaced, so it must never be
//! read as plain files. There are three checks: [`probe`] for the named folder itself,
//! [`check_above`] for a table that contains the folder, and [`tables_in`] for tables inside it.

use std::sync::Arc;

use datafusion::common::{Result, plan_err};
use futures::future::{join_all, try_join};
use futures::{StreamExt, TryStreamExt};
use object_store::{ObjectMeta, ObjectStore};

use super::address::Address;

/// The number of keys that a store lists in one response, at least.
const KEYS_IN_A_RESPONSE: usize = 1000;

/// The format of a table with a log.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum TableFormat {
    Delta,
    Iceberg,
    /// A format, given by its name, that is recognized but cannot be read.
    Unsupported(&'static str),
}

impl TableFormat {
    pub fn name(self) -> &'static str {
        match self {
            Self::Delta => "Delta",
            Self::Iceberg => "Iceberg",
            Self::Unsupported(name) => name,
        }
    }
}

/// A log that [`probe`] has found.
pub(super) struct FoundLog {
    pub format: TableFormat,
    /// All files of a remote Delta log, if the probe's one request has listed them.
    #[cfg_attr(not(feature = "delta"), expect(dead_code))]
    pub listing: Option<Vec<ObjectMeta>>,
}

impl From<TableFormat> for FoundLog {
    fn from(format: TableFormat) -> Self {
        let listing = None;
        Self { format, listing }
    }
}

/// Returns whether `name` is that of an Iceberg metadata file.
pub(super) fn is_iceberg_metadata(name: &str) -> bool {
    name.ends_with(".metadata.json") || name.ends_with(".metadata.json.gz")
}

/// Returns the log in `folder`, if it has one, without listing the data files.
pub(super) async fn probe(
    store: &Arc<dyn ObjectStore>,
    folder: &Address,
) -> Result<Option<FoundLog>> {
    // This lists a folder up to the first file that marks a log, and also returns the rest.
    let up_to_mark = async |below: &str, is_mark: fn(&str) -> bool| -> Result<_> {
        let (mut listed, mut files) = (store.list(Some(&folder.join(below)?.path)), Vec::new());
        while let Some(file) = listed.try_next().await? {
            let is_found = file.size > 0 && is_mark(file.location.as_ref());
            files.push(file);
            if is_found {
                return Ok(Some((files, listed)));
            }
        }
        Ok(None)
    };
    let found = try_join(
        up_to_mark("_delta_log", |_| true),
        up_to_mark("metadata", is_iceberg_metadata),
    );
    // A table that has both logs is written as Delta, and its Iceberg metadata may lag.
    let (mut files, rest) = match found.await? {
        (Some(_), _) if folder.is_local() => return Ok(Some(TableFormat::Delta.into())),
        (Some(listed), _) => listed,
        (_, iceberg) => return Ok(iceberg.map(|_| TableFormat::Iceberg.into())),
    };
    let rest = rest.take(KEYS_IN_A_RESPONSE.saturating_sub(files.len()));
    files.extend(rest.try_collect::<Vec<_>>().await?);
    Ok(Some(FoundLog {
        format: TableFormat::Delta,
        listing: (files.len() < KEYS_IN_A_RESPONSE).then_some(files),
    }))
}

/// Fails if `folder` is a partition of a table with a log, or its `data` or `metadata` folder. The
/// search goes up only through folders with such names, so most folders cost no request.
pub(super) async fn check_above(store: &Arc<dyn ObjectStore>, folder: &Address) -> Result<()> {
    let outer = |inner: &Address| {
        let is_part = inner.name().contains('=') || ["data", "metadata"].contains(&inner.name());
        is_part.then(|| inner.parent()).flatten()
    };
    let above: Vec<_> = std::iter::successors(outer(folder), outer).collect();
    // A probe that fails is ignored, since the user may have no right to list the outer folders.
    let formats = join_all(above.iter().map(|outer| probe(store, outer))).await;
    for (root, format) in above.iter().zip(formats) {
        if let Ok(Some(FoundLog { format, .. })) = format {
            return plan_err!(
                "it is a part of the {} table '{root}', and may hold deleted rows. Name that table, \
                 and pick partitions with WHERE",
                format.name()
            );
        }
    }
    Ok(())
}

/// Finds the tables with logs in a listing of `folder`. Returns the path of each table's own
/// folder, relative to `folder`, with its format.
pub(super) fn tables_in<'a>(
    folder: &Address,
    listed: &'a [ObjectMeta],
) -> Vec<(&'a str, TableFormat)> {
    let table = |file: &'a ObjectMeta| {
        let below = folder.below(&file.location);
        let before = |mark: &str| {
            let root = &below[..below.find(mark)?];
            (root.is_empty() || root.ends_with('/')).then_some(root)
        };
        let marks = [
            ("_delta_log/", true, TableFormat::Delta),
            (
                "metadata/",
                is_iceberg_metadata(below),
                TableFormat::Iceberg,
            ),
            (".hoodie/", true, TableFormat::Unsupported("Hudi")),
            (
                "snapshot/snapshot-",
                true,
                TableFormat::Unsupported("Paimon"),
            ),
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

//! Keeps the pages that were found in a file for as long as DataFusion keeps its footer.
//!
//! Finding the pages of a row group costs more than reading one of them. DataFusion's cache has no
//! place for them but one that would push out footers, so the process has a small one of its own.

use std::sync::{Arc, LazyLock, Weak};

use datafusion::common::Result;
use datafusion::parquet::file::metadata::ParquetMetaData;

use super::Group;
use super::memo::Memo;
use super::pages::{self, Pages};

const MOST_BYTES: usize = 32 << 20;

/// For each leaf column to read, its pages, where they can be reached singly.
pub(super) type Layout = Arc<[Option<Pages>]>;

/// The footer's address, the row group and the leaves. A changed file gets a new footer.
type Key = (usize, usize, Vec<usize>);

#[derive(Clone)]
struct Known {
    layout: Layout,
    /// Keeps another footer from getting the same address.
    _footer: Weak<ParquetMetaData>,
}

static KNOWN: LazyLock<Memo<Key, Known>> = LazyLock::new(|| {
    let bytes = |known: &Known| known.layout.iter().flatten().map(Pages::memory).sum();
    Memo::new(MOST_BYTES, bytes)
});

pub(super) async fn of(group: &Group, leaves: &[usize]) -> Result<Layout> {
    let footer = &group.file.metadata;
    let key = (Arc::as_ptr(footer).addr(), group.index, leaves.to_vec());
    let load = async {
        Ok(Known {
            layout: pages::locate(group, leaves).await?,
            _footer: Arc::downgrade(footer),
        })
    };
    Ok(KNOWN.get(key, load).await?.layout)
}

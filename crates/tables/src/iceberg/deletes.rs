//! Decides which of Iceberg's deletes apply to which data file.
//!
//! Each file has a sequence number, which orders the commits. A delete applies to a data file that
//! is in its scope and old enough:
//!
//! | Delete | Scope | Sequence number of the data |
//! |---|---|---|
//! | Deletion vector | The one file that it names | At most the delete's |
//! | Positions | Its partition, within the bounds of its paths | At most the delete's |
//! | Equality | Its partition, or all if it has none | Less than the delete's |
//!
//! For example, commit 2 updates the row with `id = 7`:
//!
//! ```text
//! sequence 1   a.parquet                has the old row    the delete applies
//! sequence 2   equality delete id = 7
//! sequence 2   b.parquet                has the new row    the delete does not apply
//! ```
//!
//! The invariant is that a data file gets every delete that can remove one of its rows, and no
//! equality delete from its own commit or an earlier one. A needless file of positions only costs a
//! read, since its rows name their data files.

use std::collections::HashMap;
use std::sync::Arc;

use super::manifest_file::{DeleteKind, LoggedFile, Partition};
use skyline_scan::{Delete, Deletes, Location};

/// A delete, with the limits on the data files that it applies to.
struct ScopedDelete {
    delete: Arc<Delete>,
    /// The highest sequence number of a data file that the delete applies to.
    newest: i64,
    /// The lower and upper bound of the paths that the delete can apply to, where they are known.
    paths: (Option<String>, Option<String>),
}

/// All deletes of a snapshot, arranged so that those of one data file are found quickly.
#[derive(Default)]
pub(super) struct DeleteIndex {
    /// The field ids that equality deletes compare. A delete names them by their indices here.
    pub keys: Vec<i32>,
    /// The deletes that apply to just one data file, by that file's logged path.
    by_path: HashMap<String, Vec<ScopedDelete>>,
    /// All other deletes, by their partition. Those under `None` apply to every partition.
    by_partition: HashMap<Partition, Vec<ScopedDelete>>,
}

impl DeleteIndex {
    /// Adds the file of deletes that is read from `file`.
    pub fn add(&mut self, logged: LoggedFile, file: Location, kind: DeleteKind) {
        let (delete, newest, paths) = match kind {
            DeleteKind::Vector {
                offset,
                len,
                rows,
                of,
            } => (
                Delete::Vector {
                    file,
                    offset,
                    len,
                    rows,
                },
                logged.sequence,
                (Some(of.clone()), Some(of)),
            ),
            DeleteKind::Positions(lower, upper) => {
                (Delete::Positions(file), logged.sequence, (lower, upper))
            }
            // An equality delete spares the rows that its own commit added, since they are the new
            // versions of the rows that it deletes.
            DeleteKind::Equality(ids) => {
                let mut keys: Vec<_> = ids.into_iter().map(|id| self.key(id)).collect();
                keys.sort_unstable();
                keys.dedup();
                (
                    Delete::Equality { file, keys },
                    logged.sequence.saturating_sub(1),
                    (None, None),
                )
            }
        };
        let list = match &paths {
            (Some(lower), Some(upper)) if lower == upper => {
                self.by_path.entry(lower.clone()).or_default()
            }
            _ => self.by_partition.entry(logged.partition).or_default(),
        };
        let delete = Arc::new(delete);
        list.push(ScopedDelete {
            delete,
            newest,
            paths,
        });
    }

    /// Returns the index of the field `id` in `keys`, and adds the id if it is new.
    fn key(&mut self, id: i32) -> usize {
        self.keys
            .iter()
            .position(|&key| key == id)
            .unwrap_or_else(|| {
                self.keys.push(id);
                self.keys.len() - 1
            })
    }

    /// Returns the deletes that apply to a data file, or `None` if there are none.
    pub fn of(&self, data: LoggedFile) -> Option<Deletes> {
        let everywhere = data
            .partition
            .is_some()
            .then(|| self.by_partition.get(&None))
            .flatten();
        let lists = [
            self.by_path.get(&data.path),
            self.by_partition.get(&data.partition),
            everywhere,
        ];
        let applies = |scoped: &&ScopedDelete| {
            data.sequence <= scoped.newest
                && scoped
                    .paths
                    .0
                    .as_ref()
                    .is_none_or(|lower| *lower <= data.path)
                && scoped
                    .paths
                    .1
                    .as_ref()
                    .is_none_or(|upper| *upper >= data.path)
        };
        let scoped = lists.into_iter().flatten().flatten().filter(applies);
        let mut all: Vec<_> = scoped.map(|scoped| scoped.delete.clone()).collect();
        // A deletion vector includes all positions that were deleted before it was written, so the
        // files of positions need not be read.
        if all
            .iter()
            .any(|delete| matches!(**delete, Delete::Vector { .. }))
        {
            all.retain(|delete| !matches!(**delete, Delete::Positions(_)));
        }
        let name = data.path;
        (!all.is_empty()).then_some(Deletes { name, all })
    }
}

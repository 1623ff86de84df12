//! Which deletes apply to which data file.

use std::collections::HashMap;
use std::sync::Arc;

use super::part::{Deletion, File, Partition};
use skyline_scan::{Delete, Deletes, Location};

struct Scoped {
    delete: Arc<Delete>,
    /// It applies to data of this sequence number and older.
    newest: i64,
    /// Bounds of the paths that it can apply to.
    paths: (Option<String>, Option<String>),
}

#[derive(Default)]
pub(super) struct Index {
    /// The field ids that equality deletes compare. A delete names them by their places here.
    pub keys: Vec<i32>,
    by_path: HashMap<String, Vec<Scoped>>,
    by_partition: HashMap<Partition, Vec<Scoped>>,
}

impl Index {
    pub fn add(&mut self, logged: File, file: Location, deletion: Deletion) {
        let (delete, newest, paths) = match deletion {
            Deletion::Vector {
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
            Deletion::Positions(lower, upper) => {
                (Delete::Positions(file), logged.sequence, (lower, upper))
            }
            // The rows that its own commit added are the new versions of those that it deletes.
            Deletion::Equality(ids) => {
                let mut keys: Vec<_> = ids.into_iter().map(|id| self.key(id)).collect();
                keys.sort_unstable();
                keys.dedup();
                (
                    Delete::Equality { file, keys },
                    logged.sequence - 1,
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
        list.push(Scoped {
            delete,
            newest,
            paths,
        });
    }

    fn key(&mut self, id: i32) -> usize {
        self.keys
            .iter()
            .position(|&key| key == id)
            .unwrap_or_else(|| {
                self.keys.push(id);
                self.keys.len() - 1
            })
    }

    pub fn of(&self, data: File) -> Option<Deletes> {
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
        let applies = |scoped: &&Scoped| {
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
        // A vector takes in the positions that were deleted before it.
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

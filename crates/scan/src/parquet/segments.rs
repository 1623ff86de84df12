//! Cuts a manifest into segments, and opens their files when they are first needed.

use std::sync::Arc;

use datafusion::common::{Result, exec_err};
use futures::{FutureExt, StreamExt, TryStreamExt};

use super::access::Access;
use super::file::Group;
use super::memo::Memo;
use super::shape::{Shape, Shapes};
use crate::ScanQuery;
use crate::files::ParquetFiles;
use crate::manifest::{DataFile, Manifest};
use crate::table::Columns;
use crate::tasks::REMOTE_CONCURRENCY;

/// A file is one segment, unless it has more rows than this and more than this share of the
/// table's. Then each of its row groups is one, so that their bounds can guide the query.
const MOST_WHOLE_ROWS: u64 = 1 << 21;
const MOST_SPLIT_FILES: u64 = 32;
const MOST_OPEN_BYTES: usize = 64 << 20;

/// A file with its footer read.
pub(super) struct Opened {
    pub groups: Vec<Group>,
    early: Arc<Shape>,
    late: Arc<Shape>,
}

impl Opened {
    pub fn shape(&self, columns: Columns) -> &Arc<Shape> {
        match columns {
            Columns::Early | Columns::Skimmed => &self.early,
            Columns::Late => &self.late,
        }
    }

    fn memory(self: &Arc<Self>) -> usize {
        let file = self.groups.first().map(|group| &group.file);
        file.map_or(0, |file| file.metadata.memory_size() + file.object.memory())
    }
}

pub(super) struct Segment {
    /// Its number in the manifest.
    pub file: usize,
    /// The one group that it is, unless it is the whole file.
    pub split: Option<(Arc<Opened>, usize)>,
}

/// A segment whose file is open.
pub(super) struct OpenSegment {
    pub file: Arc<Opened>,
    group: Option<usize>,
}

impl OpenSegment {
    /// Each with the number of its first row in the segment.
    pub fn groups(&self) -> impl Iterator<Item = (usize, &Group)> {
        let groups = match self.group {
            Some(group) => &self.file.groups[group..=group],
            None => &self.file.groups,
        };
        groups
            .iter()
            .map(move |group| (group.start - groups[0].start, group))
    }

    pub fn group_at(&self, row: usize) -> (usize, &Group) {
        let groups = &self.file.groups;
        match self.group {
            Some(group) => (0, &groups[group]),
            None => {
                let group = &groups[groups.partition_point(|group| group.start <= row) - 1];
                (group.start, group)
            }
        }
    }
}

pub(super) struct Segments {
    pub access: Access,
    pub all: Vec<Segment>,
    pub rows: Vec<usize>,
    manifest: Arc<Manifest>,
    early: Shapes,
    late: Shapes,
    opened: Memo<usize, Arc<Opened>>,
}

impl Segments {
    /// How the table is cut depends on the manifest alone, never on what is cached or drawn.
    pub async fn cut(query: &ScanQuery, files: &ParquetFiles, access: Access) -> Result<Self> {
        let mut segments = Self {
            access,
            all: Vec::new(),
            rows: Vec::new(),
            manifest: files.manifest.clone(),
            early: Shapes::new(files, query.early.clone()),
            late: Shapes::new(files, query.late.clone()),
            opened: Memo::new(MOST_OPEN_BYTES, Opened::memory),
        };
        let entries = &files.manifest.files;
        let total: u64 = entries.iter().filter_map(|entry| entry.rows).sum();
        let most = MOST_WHOLE_ROWS.max(total / MOST_SPLIT_FILES);
        let whole_rows = |entry: &DataFile| entry.rows.filter(|&rows| rows <= most);

        let split = (0..entries.len()).filter(|&file| whole_rows(&entries[file]).is_none());
        let split: Vec<_> = split.map(|file| segments.load(file).boxed()).collect();
        let split = futures::stream::iter(split).buffered(REMOTE_CONCURRENCY);
        let mut split = split.try_collect::<Vec<_>>().await?.into_iter();

        for (file, entry) in entries.iter().enumerate() {
            if let Some(rows) = whole_rows(entry) {
                segments.push(file, None, rows as usize);
            } else if let Some(opened) = split.next() {
                for (nth, group) in opened.groups.iter().enumerate() {
                    segments.push(file, Some((opened.clone(), nth)), group.rows());
                }
            }
        }
        Ok(segments)
    }

    fn push(&mut self, file: usize, split: Option<(Arc<Opened>, usize)>, rows: usize) {
        if rows > 0 {
            self.all.push(Segment { file, split });
            self.rows.push(rows);
        }
    }

    pub async fn open(&self, segment: usize) -> Result<OpenSegment> {
        let Segment { file, split } = &self.all[segment];
        let (file, group) = match split {
            Some((opened, group)) => (opened.clone(), Some(*group)),
            None => (self.opened.get(*file, self.load(*file)).await?, None),
        };
        Ok(OpenSegment { file, group })
    }

    async fn load(&self, number: usize) -> Result<Arc<Opened>> {
        let entry = &self.manifest.files[number];
        let file = self.access.open(&entry.location).await?;
        let shapes = || {
            let groups = file.metadata.row_groups().iter();
            let found: u64 = groups.map(|group| group.num_rows() as u64).sum();
            // The odds of every draw rest on that number.
            if let Some(listed) = entry.rows.filter(|&rows| rows != found) {
                return exec_err!("it has {found} rows, where the table's manifest says {listed}");
            }
            let shape = |shapes: &Shapes| shapes.of(&file.metadata, Some(number));
            Ok((shape(&self.early)?, shape(&self.late)?))
        };
        let (early, late) = shapes().map_err(|error| file.object.blame(error))?;
        let groups = Group::all_of(file);
        Ok(Arc::new(Opened {
            groups,
            early,
            late,
        }))
    }
}

//! Cuts a manifest into segments, and opens their files when they are first needed.
//!
//! A file is normally one segment, so a query on a table of many files reads the footers of only
//! the files that it draws. A file with a large share of the table is *split*: its footer is read
//! at once and each of its row groups is a segment, so that their bounds can guide the query. A
//! file whose row count the manifest does not give is split too.
//!
//! The guarantee of a sample relies on two things here. Each segment's row count is true, and the
//! cut depends on the manifest alone, never on what is cached or drawn.

use std::sync::Arc;

use datafusion::common::{Result, exec_err};
use futures::{FutureExt, StreamExt, TryStreamExt};

use super::access::FileAccess;
use super::file::RowGroup;
use super::memo::Memo;
use super::projection::{FileProjection, FileProjector};
use crate::files::ParquetFiles;
use crate::manifest::{DataFile, Manifest};
use crate::query::{Pass, TableQuery};
use crate::table::Columns;
use crate::tasks::REMOTE_CONCURRENCY;

/// A file with up to this many rows is never split for its size.
const MOST_WHOLE_ROWS: u64 = 1 << 21;
/// A file is split for its size only if it has more than one in this many of the table's rows.
const MOST_SPLIT_FILES: u64 = 32;
/// The memory that a query may keep for the footers of files that are not split.
const MOST_OPEN_BYTES: usize = 64 << 20;

/// A file that is ready to be read: its row groups, and how it yields the query's columns.
pub(super) struct PreparedFile {
    /// The row groups that have rows, in the order of the file.
    pub groups: Vec<RowGroup>,
    early: Arc<FileProjection>,
    late: Arc<FileProjection>,
    probe: Option<Arc<FileProjection>>,
    groups_only: Option<Arc<FileProjection>>,
}

impl PreparedFile {
    pub fn projection(&self, columns: Columns) -> &Arc<FileProjection> {
        match columns {
            Columns::Early | Columns::Skimmed => &self.early,
            Columns::Late => &self.late,
            Columns::Probe => self.probe.as_ref().unwrap_or(&self.early),
            Columns::Groups => self.groups_only.as_ref().unwrap_or(&self.early),
        }
    }

    /// Returns about how many bytes the footer and the file's reader take.
    fn memory(self: &Arc<Self>) -> usize {
        let file = self.groups.first().map(|group| &group.file);
        file.map_or(0, |file| file.metadata.memory_size() + file.object.memory())
    }
}

/// Where the rows of one segment are: in a whole file, or in one row group of a split file.
pub(super) struct Segment {
    /// The file's index in the manifest.
    pub file: usize,
    /// The open file and the index of the segment in its `groups`, if the file is split.
    pub split: Option<(Arc<PreparedFile>, usize)>,
}

/// A segment whose file is open.
pub(super) struct OpenSegment {
    pub file: Arc<PreparedFile>,
    /// The index of the segment's only row group, or `None` if the segment is the whole file.
    group: Option<usize>,
}

impl OpenSegment {
    /// Returns the segment's row groups, each with the number of its first row in the segment.
    pub fn groups(&self) -> impl Iterator<Item = (usize, &RowGroup)> {
        let groups = match self.group {
            Some(group) => &self.file.groups[group..=group],
            None => &self.file.groups,
        };
        groups
            .iter()
            .map(move |group| (group.start - groups[0].start, group))
    }

    /// Returns the row group that holds `row`, with the number of its first row in the segment.
    pub fn group_at(&self, row: usize) -> (usize, &RowGroup) {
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

/// All segments of a table, in the order of the manifest, and the means to open them.
pub(super) struct Segments {
    pub access: FileAccess,
    pub all: Vec<Segment>,
    /// The number of rows in each segment, which is never zero.
    pub rows: Vec<usize>,
    manifest: Arc<Manifest>,
    early: FileProjector,
    late: FileProjector,
    probe: Option<FileProjector>,
    groups_only: Option<FileProjector>,
    /// The files that were opened on demand, by their index in the manifest.
    prepared: Memo<usize, Arc<PreparedFile>>,
}

impl Segments {
    /// Cuts the manifest of `files` into segments, and reads the footers of the files to split.
    pub async fn cut(query: &TableQuery, files: &ParquetFiles, access: FileAccess) -> Result<Self> {
        let projector = |pass: &Pass| FileProjector::new(files, pass.columns.clone());
        let mut segments = Self {
            access,
            all: Vec::new(),
            rows: Vec::new(),
            manifest: files.manifest.clone(),
            early: projector(&query.early),
            late: projector(&query.late),
            probe: query.probe.as_ref().map(projector),
            groups_only: query.groups.as_ref().map(projector),
            prepared: Memo::new(MOST_OPEN_BYTES, PreparedFile::memory),
        };
        let data_files = &files.manifest.files;
        let total: u64 = data_files
            .iter()
            .filter_map(|data_file| data_file.rows)
            .sum();
        let most = MOST_WHOLE_ROWS.max(total / MOST_SPLIT_FILES);
        let whole_rows = |data_file: &DataFile| data_file.rows.filter(|&rows| rows <= most);

        // The files to split are opened concurrently, but `buffered` keeps them in order, which
        // lets the loop below pair each with its place in the manifest.
        let split = (0..data_files.len()).filter(|&file| whole_rows(&data_files[file]).is_none());
        let split: Vec<_> = split.map(|file| segments.load(file).boxed()).collect();
        let split = futures::stream::iter(split).buffered(REMOTE_CONCURRENCY);
        let mut split = split.try_collect::<Vec<_>>().await?.into_iter();

        for (file, data_file) in data_files.iter().enumerate() {
            if let Some(rows) = whole_rows(data_file) {
                segments.push(file, None, rows as usize);
            } else if let Some(prepared) = split.next() {
                for (nth, group) in prepared.groups.iter().enumerate() {
                    segments.push(file, Some((prepared.clone(), nth)), group.rows());
                }
            }
        }
        Ok(segments)
    }

    fn push(&mut self, file: usize, split: Option<(Arc<PreparedFile>, usize)>, rows: usize) {
        if rows > 0 {
            self.all.push(Segment { file, split });
            self.rows.push(rows);
        }
    }

    /// Opens the file of a segment, unless it is open already.
    pub async fn open(&self, segment: usize) -> Result<OpenSegment> {
        let Segment { file, split } = &self.all[segment];
        let (file, group) = match split {
            Some((prepared, group)) => (prepared.clone(), Some(*group)),
            None => (self.prepared.get(*file, self.load(*file)).await?, None),
        };
        Ok(OpenSegment { file, group })
    }

    /// Reads the footer of the file with this index in the manifest, and checks its row count.
    async fn load(&self, number: usize) -> Result<Arc<PreparedFile>> {
        let data_file = &self.manifest.files[number];
        let file = self.access.open(&data_file.location).await?;
        let prepare = || {
            let groups = file.metadata.row_groups().iter();
            let found: u64 = groups.map(|group| group.num_rows() as u64).sum();
            // The odds of every draw rest on the manifest's row count, so a wrong one is an error.
            if let Some(listed) = data_file.rows.filter(|&rows| rows != found) {
                return exec_err!("it has {found} rows, where the table's manifest says {listed}");
            }
            let projection = |projector: &FileProjector| projector.of(&file.metadata, Some(number));
            Ok(PreparedFile {
                groups: Vec::new(),
                early: projection(&self.early)?,
                late: projection(&self.late)?,
                probe: self.probe.as_ref().map(projection).transpose()?,
                groups_only: self.groups_only.as_ref().map(projection).transpose()?,
            })
        };
        let prepared = prepare().map_err(|error| file.object.with_file_name(error))?;
        Ok(Arc::new(PreparedFile {
            groups: RowGroup::all_of(file),
            ..prepared
        }))
    }
}

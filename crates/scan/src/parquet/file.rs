//! The types for a file whose footer has been read, and for its row groups.

use std::sync::Arc;

use datafusion::parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};

use super::object::ObjectReader;

/// A Parquet file's footer, with the reader of its bytes.
pub(super) struct OpenFile {
    /// A number that is unique among the files that the query has opened, for use in memo keys. It
    /// is not the file's index in the manifest.
    pub number: usize,
    pub object: ObjectReader,
    pub metadata: Arc<ParquetMetaData>,
}

/// One row group of an open file. It is cheap to clone, and keeps the file's footer alive.
#[derive(Clone)]
pub(super) struct RowGroup {
    pub file: Arc<OpenFile>,
    /// The group's index in the footer.
    pub index: usize,
    /// The number of the group's first row in the file.
    pub start: usize,
}

impl RowGroup {
    /// Returns the row groups of `file`, without the empty ones.
    pub fn all_of(file: OpenFile) -> Vec<Self> {
        let (file, mut start, mut groups) = (Arc::new(file), 0, Vec::new());
        for index in 0..file.metadata.num_row_groups() {
            let file = file.clone();
            let group = Self { file, index, start };
            start += group.rows();
            groups.extend((group.rows() > 0).then_some(group));
        }
        groups
    }

    pub fn metadata(&self) -> &RowGroupMetaData {
        self.file.metadata.row_group(self.index)
    }

    pub fn rows(&self) -> usize {
        self.metadata().num_rows() as usize
    }
}

//! A file whose footer has been read, and its row groups.

use std::sync::Arc;

use datafusion::parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};

use super::object::Object;

pub(super) struct File {
    /// Tells it from the query's other files.
    pub number: usize,
    pub object: Object,
    pub metadata: Arc<ParquetMetaData>,
}

#[derive(Clone)]
pub(super) struct Group {
    pub file: Arc<File>,
    pub index: usize,
    /// The number of its first row in the file.
    pub start: usize,
}

impl Group {
    /// Those that have rows.
    pub fn all_of(file: File) -> Vec<Self> {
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

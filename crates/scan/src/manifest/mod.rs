//! The manifest: a table as a list of files, with what is known of each before it is opened.
//!
//! ```text
//! file               rows     deleted   day   price        rating
//! day=1/a.parquet    1000000            = 1   12.5..980    1..5
//! day=2/b.parquet     250000  a vector  = 2   40..1200     unknown
//! ```
//!
//! A folder, a Delta table and an Iceberg table differ only in how they make their manifest. With
//! the row counts at hand, a sample can draw a row, find the file that holds it, and only then read
//! that file's footer.

mod data_file;
mod identity;
mod remark;
mod wire;

use std::fmt;
use std::sync::Arc;

pub use self::data_file::{DataFile, Delete, Deletes, Location, e_tag, key_path};
pub use self::identity::FieldIdentity;
pub use self::remark::Remark;
pub use self::wire::{batch_of, files_from_columns, files_to_columns, from_ipc, to_ipc};
use super::bounds::{Bounds, flags};
use super::parquet::Misread;
use super::progress::Progress;
use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, AsArray, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::config::ParquetOptions;
use datafusion::common::{Result, ScalarValue};
use serde::{Deserialize, Serialize};

/// A table as a list of files, with the row count, deletes and statistics of each.
///
/// The statistics are stored by column: each array in [`Self::columns`] has one entry for each of
/// [`Self::files`], in the same order.
#[derive(Clone)]
pub struct Manifest {
    /// The table's columns, followed by the key columns that [`Self::keys`] counts.
    pub schema: SchemaRef,
    /// For a table with a log (Delta or Iceberg), the fields of `schema`, each with its
    /// [`FieldIdentity`]. `None` means that columns are found in files by name, and that the files
    /// were listed just now.
    pub identities: Option<SchemaRef>,
    /// The number of columns at the end of `schema` that are there only for equality deletes.
    pub keys: usize,
    /// The table's files, in an order that depends on the table alone, so that a seed always draws
    /// the same rows.
    pub files: Vec<Arc<DataFile>>,
    /// The statistics of each column of `schema`, or `None` where nothing is known.
    pub columns: Vec<Option<ColumnStats>>,
    /// How the files' `INT96` timestamps are read.
    pub int96: Int96,
    /// What DataFusion's own scan would misread of the files.
    pub misread: Misread,
    /// A sentence about the table, for the report of each query that reads it.
    pub note: Option<String>,
    /// Further notes and warnings, such as what was guessed about text files.
    pub remarks: Vec<Remark>,
    /// The text by which `VERSION AS OF` finds this version of a Delta or an Iceberg table.
    pub version: Option<String>,
    /// If this is set, the manifest is an *outline*: each of its `files` is only a list of data
    /// files, with bounds for them all. It can be narrowed like any other, but must not be scanned.
    pub lists: Option<Arc<dyn FileLists>>,
}

/// Reads the lists of data files that an outline names, such as Iceberg's manifest files.
#[async_trait]
pub trait FileLists: Send + Sync {
    /// Returns the manifest of the data files in `lists`, which are some of the outline's files.
    async fn read(&self, lists: &[Arc<DataFile>], progress: &Progress) -> Result<Arc<Manifest>>;
}

/// A function that says, for a value of one column, which of the manifest's files may hold it, as
/// Iceberg's bucket partitions can. The function returns `None` if all files may.
pub type FileLookup = Arc<dyn Fn(&ScalarValue) -> Option<Vec<bool>> + Send + Sync>;

/// What a manifest knows of one column, with an entry for each file.
#[derive(Clone)]
pub struct ColumnStats {
    /// The column's bounds in each file.
    pub bounds: Bounds,
    /// A boolean for each file, true where the bounds are the value of every row, whether or not
    /// the file stores the column.
    pub is_constant: ArrayRef,
    /// A way to rule out files for a given value, where the bounds cannot.
    pub lookup: Option<FileLookup>,
}

impl ColumnStats {
    /// Returns the statistics of a column of which only the bounds are known.
    pub fn bounded(bounds: Bounds) -> Self {
        Self {
            is_constant: flags(false, bounds.min.len()),
            lookup: None,
            bounds,
        }
    }

    /// Returns the statistics of a partition column, given its one value in each of `files`.
    pub fn partition(values: &ArrayRef, files: &[Arc<DataFile>]) -> Result<Self> {
        Ok(Self {
            bounds: Bounds::constant(values, files.iter().map(|file| file.rows))?,
            is_constant: flags(true, files.len()),
            lookup: None,
        })
    }

    /// Returns the column's value in each file, provided that the column is constant in every file.
    pub(crate) fn values(&self) -> Option<&ArrayRef> {
        (self.is_constant.as_boolean().false_count() == 0).then_some(&self.bounds.min)
    }
}

/// The unit and time zone in which Parquet's deprecated `INT96` timestamps are read.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Int96 {
    /// The unit, as DataFusion's `coerce_int96` spells it, such as `us`. `None` means nanoseconds.
    pub unit: Option<String>,
    /// The time zone to give the timestamps, if any.
    pub zone: Option<String>,
}

impl From<&ParquetOptions> for Int96 {
    fn from(options: &ParquetOptions) -> Self {
        Self {
            unit: options.coerce_int96.clone(),
            zone: options.coerce_int96_tz.clone(),
        }
    }
}

impl Int96 {
    /// Sets the unit to microseconds, unless one is set. That is how Spark means these timestamps,
    /// and nanoseconds reach only to the year 2262.
    pub fn or_microseconds(self) -> Self {
        let unit = self.unit.or_else(|| Some("us".into()));
        Self { unit, ..self }
    }
}

impl Manifest {
    /// Creates the manifest of a table whose columns are found in its files by name. `columns` has
    /// an entry for each field of `schema`.
    pub fn new(
        schema: SchemaRef,
        files: Vec<Arc<DataFile>>,
        columns: Vec<Option<ColumnStats>>,
    ) -> Self {
        Self {
            schema,
            identities: None,
            keys: 0,
            files,
            columns,
            int96: Int96::default().or_microseconds(),
            misread: Misread::default(),
            note: None,
            remarks: Vec::new(),
            version: None,
            lists: None,
        }
    }

    /// Creates the manifest of a Delta or Iceberg table. Each field of `schema` must be marked with
    /// its [`FieldIdentity`].
    pub fn logged(
        schema: Schema,
        files: Vec<Arc<DataFile>>,
        columns: Vec<Option<ColumnStats>>,
    ) -> Self {
        let plain = Self::new(FieldIdentity::strip_schema(&schema).into(), files, columns);
        Self {
            identities: Some(schema.into()),
            ..plain
        }
    }

    /// Returns [`Self::note`] as a remark, followed by [`Self::remarks`].
    pub fn all_remarks(&self) -> Vec<Remark> {
        let note = self.note.iter().map(|text| Remark {
            text: text.clone(),
            is_doubtful: false,
            column: None,
        });
        note.chain(self.remarks.iter().cloned()).collect()
    }

    /// Returns the columns that queries see, which leaves out the keys of equality deletes.
    pub fn table_schema(&self) -> SchemaRef {
        let fields = self.schema.fields();
        Arc::new(Schema::new(&fields[..fields.len() - self.keys]))
    }

    /// Returns whether any file is outside the local file system.
    pub(crate) fn is_remote(&self) -> bool {
        self.files.iter().any(|file| file.location.is_remote())
    }

    /// Returns the value that a column has in all rows of a file, if the manifest gives one.
    pub(crate) fn constant(&self, file: usize, column: usize) -> Result<Option<ScalarValue>> {
        let stats = self.columns.get(column).and_then(Option::as_ref);
        let Some(stats) = stats.filter(|stats| stats.is_constant.as_boolean().value(file)) else {
            return Ok(None);
        };
        let value = ScalarValue::try_from_array(&stats.bounds.min, file)?;
        value
            .cast_to(self.schema.field(column).data_type())
            .map(Some)
    }

    /// Returns a column's bounds in each file. An index beyond the manifest's columns stands for a
    /// field of a struct, whose bounds are unknown here.
    pub(crate) fn bounds(&self, column: usize, data_type: &DataType) -> Bounds {
        match self.columns.get(column) {
            Some(Some(stats)) => stats.bounds.clone(),
            _ => Bounds::unknown(data_type, self.files.len()),
        }
    }

    /// Returns the number of rows that are not deleted, if that is known without reading.
    pub(crate) fn live_rows(&self) -> Option<u64> {
        let live = |file: &Arc<DataFile>| file.rows?.checked_sub(file.deleted_rows()?);
        self.files.iter().map(live).sum()
    }

    /// Returns a manifest with only these of the table's columns, in this order. The keys of
    /// equality deletes are always kept.
    pub fn project(&self, columns: &[usize]) -> Result<Self> {
        let keys = self.columns.len() - self.keys..self.columns.len();
        let kept: Vec<_> = columns.iter().copied().chain(keys).collect();
        let project = |schema: &SchemaRef| schema.project(&kept).map(Arc::new);
        Ok(Self {
            schema: project(&self.schema)?,
            identities: self.identities.as_ref().map(project).transpose()?,
            columns: kept.iter().map(|&c| self.columns[c].clone()).collect(),
            ..self.clone()
        })
    }

    /// Returns a manifest with only the files that have these indices, in this order.
    pub fn take(self, files: impl Iterator<Item = usize>) -> Result<Self> {
        let indices: UInt32Array = files.map(|file| file as u32).collect();
        let files = indices.values().iter().map(|&file| file as usize);
        if files.clone().eq(0..self.files.len()) {
            return Ok(self);
        }
        let column = |stats: &ColumnStats| -> Result<ColumnStats> {
            // A lookup answers for the old list of files, so its answers must be rearranged too.
            let lookup = stats.lookup.clone().map(|lookup| {
                let indices = indices.clone();
                let of_taken = move |all: Vec<bool>| {
                    indices.values().iter().map(|&f| all[f as usize]).collect()
                };
                Arc::new(move |value: &_| lookup(value).map(&of_taken)) as FileLookup
            });
            Ok(ColumnStats {
                bounds: stats.bounds.take(&indices)?,
                is_constant: take(&stats.is_constant, &indices, None)?,
                lookup,
            })
        };
        let columns = self
            .columns
            .iter()
            .map(|c| c.as_ref().map(column).transpose());
        Ok(Self {
            columns: columns.collect::<Result<_>>()?,
            files: files.map(|file| self.files[file].clone()).collect(),
            ..self
        })
    }

    /// Drops the files that have no rows left, and sorts the others by path. A log's own order of
    /// files changes with its checkpoints, which would change the rows that a seed draws.
    pub fn tidy(self) -> Result<Self> {
        let is_live = |file: &DataFile| file.rows.is_none() || file.rows != file.deleted_rows();
        let mut order: Vec<_> = (0..self.files.len()).collect();
        order.retain(|&file| self.files[file].rows != Some(0) && is_live(&self.files[file]));
        order.sort_by_key(|&file| &self.files[file].location.meta.location);
        self.take(order.into_iter())
    }

    /// Estimates the bytes of memory that the manifest takes, for the caches that keep it.
    pub fn memory(&self) -> usize {
        let arrays = self
            .columns
            .iter()
            .flatten()
            .flat_map(|c| c.bounds.arrays());
        let bounds: usize = arrays.map(|array| array.get_array_memory_size()).sum();
        bounds + 320 * self.files.len()
    }
}

impl fmt::Debug for Manifest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Manifest of {} files", self.files.len())
    }
}

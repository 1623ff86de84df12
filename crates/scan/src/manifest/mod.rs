//! A table as a list of files, with what is known of each before it is opened.
//!
//! ```text
//! file               rows     deleted   day   price        rating
//! day=1/a.parquet    1000000            = 1   12.5..980    1..5
//! day=2/b.parquet     250000  a vector  = 2   40..1200     unknown
//! ```
//!
//! A folder, a Delta table and an Iceberg table differ only in how they make one. A sample draws a
//! row, which names a file, and only then reads that file's footer.

mod entry;
mod identity;
mod remark;
mod wire;

use std::fmt;
use std::sync::Arc;

pub use self::entry::{DataFile, Delete, Deletes, Location, e_tag, key_path};
pub use self::identity::Identity;
pub use self::remark::Remark;
pub use self::wire::{batch_of, entries_from, entries_to, from_ipc, to_ipc};
use super::bounds::{Bounds, flags};
use datafusion::arrow::array::{ArrayRef, AsArray, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::config::ParquetOptions;
use datafusion::common::{Result, ScalarValue};
use serde::{Deserialize, Serialize};

#[derive(Clone)]
pub struct Manifest {
    /// The table's columns, and then the `keys`.
    pub schema: SchemaRef,
    /// For a table with a log: the same fields, each with its [`Identity`]. Otherwise files have
    /// their columns by name, and were listed just now.
    pub identities: Option<SchemaRef>,
    /// How many of the last columns are there only for equality deletes.
    pub keys: usize,
    /// In an order that depends on the table alone.
    pub files: Vec<Arc<DataFile>>,
    pub columns: Vec<Option<ColumnStats>>,
    pub int96: Int96,
    /// For the report.
    pub note: Option<String>,
    /// What was guessed about text files.
    pub remarks: Vec<Remark>,
}

/// For a value, which files may hold it. `None` if all may.
pub type FileLookup = Arc<dyn Fn(&ScalarValue) -> Option<Vec<bool>> + Send + Sync>;

/// Of one column, in each file.
#[derive(Clone)]
pub struct ColumnStats {
    pub bounds: Bounds,
    /// True where the bounds are the value of every row, whether or not the file has the column.
    pub is_constant: ArrayRef,
    pub lookup: Option<FileLookup>,
}

impl ColumnStats {
    pub fn bounded(bounds: Bounds) -> Self {
        Self {
            is_constant: flags(false, bounds.min.len()),
            lookup: None,
            bounds,
        }
    }

    /// A column that has one value in each file.
    pub fn partition(values: &ArrayRef, files: &[Arc<DataFile>]) -> Result<Self> {
        Ok(Self {
            bounds: Bounds::constant(values, files.iter().map(|file| file.rows))?,
            is_constant: flags(true, files.len()),
            lookup: None,
        })
    }

    /// The value in each file, if each has just one.
    pub fn values(&self) -> Option<&ArrayRef> {
        (self.is_constant.as_boolean().false_count() == 0).then_some(&self.bounds.min)
    }
}

/// The unit and time zone that old-style timestamps are read in. Without a unit, nanoseconds.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Int96 {
    pub unit: Option<String>,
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
    /// As Spark means them. Nanoseconds reach only to the year 2262.
    pub fn or_microseconds(self) -> Self {
        let unit = self.unit.or_else(|| Some("us".into()));
        Self { unit, ..self }
    }
}

impl Manifest {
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
            note: None,
            remarks: Vec::new(),
        }
    }

    /// Of a table with a log. The schema's fields have their identities.
    pub fn logged(
        schema: Schema,
        files: Vec<Arc<DataFile>>,
        columns: Vec<Option<ColumnStats>>,
    ) -> Self {
        let plain = Self::new(Identity::strip_schema(&schema).into(), files, columns);
        Self {
            identities: Some(schema.into()),
            ..plain
        }
    }

    /// Returns the note, and then the other remarks.
    pub fn all_remarks(&self) -> Vec<Remark> {
        let note = self.note.iter().map(|text| Remark {
            text: text.clone(),
            is_doubtful: false,
            column: None,
        });
        note.chain(self.remarks.iter().cloned()).collect()
    }

    /// The columns that queries see.
    pub fn table_schema(&self) -> SchemaRef {
        let fields = self.schema.fields();
        Arc::new(Schema::new(&fields[..fields.len() - self.keys]))
    }

    pub fn is_remote(&self) -> bool {
        self.files.iter().any(|file| file.location.is_remote())
    }

    /// The value of a column in all rows of a file, if the manifest gives it.
    pub fn constant(&self, file: usize, column: usize) -> Result<Option<ScalarValue>> {
        let known = self.columns.get(column).and_then(Option::as_ref);
        let Some(known) = known.filter(|known| known.is_constant.as_boolean().value(file)) else {
            return Ok(None);
        };
        let value = ScalarValue::try_from_array(&known.bounds.min, file)?;
        value
            .cast_to(self.schema.field(column).data_type())
            .map(Some)
    }

    /// In each file. A column beyond the manifest's is a field of a struct.
    pub fn bounds(&self, column: usize, data_type: &DataType) -> Bounds {
        match self.columns.get(column) {
            Some(Some(known)) => known.bounds.clone(),
            _ => Bounds::unknown(data_type, self.files.len()),
        }
    }

    /// The rows that are not deleted, if that is known without reading.
    pub fn live_rows(&self) -> Option<u64> {
        let live = |file: &Arc<DataFile>| file.rows?.checked_sub(file.deleted_rows()?);
        self.files.iter().map(live).sum()
    }

    /// With just these of the table's columns.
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

    /// With just these files, in this order.
    pub fn take(self, files: impl Iterator<Item = usize>) -> Result<Self> {
        let indices: UInt32Array = files.map(|file| file as u32).collect();
        let files = indices.values().iter().map(|&file| file as usize);
        if files.clone().eq(0..self.files.len()) {
            return Ok(self);
        }
        let column = |known: &ColumnStats| -> Result<ColumnStats> {
            let lookup = known.lookup.clone().map(|lookup| {
                let indices = indices.clone();
                let of_taken = move |all: Vec<bool>| {
                    indices.values().iter().map(|&f| all[f as usize]).collect()
                };
                Arc::new(move |value: &_| lookup(value).map(&of_taken)) as FileLookup
            });
            Ok(ColumnStats {
                bounds: known.bounds.take(&indices)?,
                is_constant: take(&known.is_constant, &indices, None)?,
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

    /// Without the files that have no rows left, and in the order of their paths, since a log's own
    /// order changes with its checkpoints.
    pub fn tidy(self) -> Result<Self> {
        let is_live = |file: &DataFile| file.rows.is_none() || file.rows != file.deleted_rows();
        let mut order: Vec<_> = (0..self.files.len()).collect();
        order.retain(|&file| self.files[file].rows != Some(0) && is_live(&self.files[file]));
        order.sort_by_key(|&file| &self.files[file].location.meta.location);
        self.take(order.into_iter())
    }

    /// About the bytes that this takes.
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

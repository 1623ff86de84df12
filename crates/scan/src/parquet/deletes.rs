//! Works out which rows of a Delta or Iceberg data file are deleted.
//!
//! The manifest lists the deletes that may apply to each data file. They are of three kinds:
//!
//! | Kind | Holds | Is applied by |
//! |---|---|---|
//! | Deletion vector | A bitmap of row numbers in one data file | Row number |
//! | Position delete | A Parquet file of data files' paths and row numbers | Row number |
//! | Equality delete | A Parquet file of values of key columns | Reading the rows' own keys |
//!
//! For example, take a row group that starts at row 100 of its file, and a read of its rows 2..7:
//!
//! ```text
//! row in the group            2    3    4    5    6
//! row in the file           102  103  104  105  106
//! key column `id`             a    b    c    d    e
//! vector {7, 103}                  x
//! position (this file, 106)                       x
//! equality id in {c, z}                 x
//! live                        1    0    0    1    0
//! ```
//!
//! The invariant is that deletes never renumber rows. Segments, blocks and positions count deleted
//! rows too, and the caller drops those rows after decoding, as if they had failed a filter. So a
//! sample can be drawn before any delete is read.
//!
//! A delete is read when the first row that it may apply to is read. Files of position and equality
//! deletes may serve many data files, so each is read once in a query and kept in reserved memory.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BooleanBufferBuilder, RecordBatch, make_array,
};
use datafusion::arrow::buffer::{BooleanBuffer, NullBuffer};
use datafusion::arrow::datatypes::{DataType, Field, Int64Type, Schema};
use datafusion::arrow::row::{RowConverter, Rows, SortField};
use datafusion::common::{Result, exec_err};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use futures::future::try_join_all;
use roaring::RoaringTreemap;

use super::access::FileAccess;
use super::deletion_vector;
use super::file::RowGroup;
use super::memo::Memo;
use super::projection::FileProjector;
use crate::columns::TableColumns;
use crate::files::ParquetFiles;
use crate::manifest::{Delete, Deletes, FieldIdentity, Location, Manifest};
use crate::table::Columns;

/// The memory that a query may keep for the bitmaps of its data files. Beyond it, they are dropped
/// and built again when needed.
const MOST_VECTOR_BYTES: usize = 64 << 20;
/// The field id that Iceberg gives the column `file_path` in a file of position deletes.
const PATH_ID: i32 = 2_147_483_546;
/// The field id that Iceberg gives the column `pos` in a file of position deletes.
const POSITION_ID: i32 = 2_147_483_545;

/// The contents of a file of position deletes: the deleted rows, by the path of their data file.
type PositionDeletes = HashMap<String, RoaringTreemap>;
/// The contents of a file of equality deletes: the deleted keys. They are in Arrow's row format, in
/// which NULL equals NULL, as it must for these deletes.
type EqualityDeletes = HashSet<Box<[u8]>>;

/// Loads a table's deletes on demand, and tells which rows are live.
pub(super) struct DeleteFilter {
    files: ParquetFiles,
    /// For each data file, by its index in the manifest, all rows that are deleted by row number.
    rows: Memo<usize, Arc<RoaringTreemap>>,
    /// The files of position deletes that were read. The key is the address of the [`Delete`],
    /// which all data files that it applies to share.
    positions: Memo<usize, Arc<PositionDeletes>>,
    /// The files of equality deletes that were read, by the address of the [`Delete`].
    values: Memo<usize, Arc<EqualityDeletes>>,
    /// Finds the two columns of a file of position deletes.
    position_projector: FileProjector,
    /// For each set of key columns that an equality delete compares, the projector that finds those
    /// columns, both in the file of deletes and in data files.
    key_projectors: HashMap<Vec<usize>, FileProjector>,
    /// The memory of `positions` and `values`, which are never evicted.
    reservation: MemoryReservation,
}

impl DeleteFilter {
    pub fn new(files: &ParquetFiles, context: &TaskContext) -> Self {
        let manifest = &files.manifest;
        // The key columns are the last columns of the manifest.
        let (table, first_key) = (
            TableColumns::new(&manifest.schema),
            manifest.columns.len() - manifest.keys,
        );
        let mut key_projectors = HashMap::new();
        let deletes = manifest.files.iter().flat_map(|file| &file.deletes);
        for delete in deletes.flat_map(|deletes| &deletes.all) {
            if let Delete::Equality { keys, .. } = delete.as_ref()
                && !key_projectors.contains_key(keys)
            {
                let set = table.select(keys.iter().map(|key| first_key + key).collect());
                key_projectors.insert(keys.clone(), FileProjector::new(files, set));
            }
        }
        Self {
            files: files.clone(),
            rows: Memo::new(MOST_VECTOR_BYTES, |rows| rows.serialized_size()),
            positions: Memo::new(usize::MAX, |_| 0),
            values: Memo::new(usize::MAX, |_| 0),
            position_projector: position_projector(files),
            key_projectors,
            reservation: MemoryConsumer::new("skyline deletes").register(context.memory_pool()),
        }
    }

    /// Returns one bit for each row of `runs`, set if the row is not deleted, or `None` if the file
    /// has no deletes. `file` is an index in the manifest, and `runs` count from the first row of
    /// `group`.
    pub async fn live(
        &self,
        access: &FileAccess,
        file: usize,
        group: &RowGroup,
        runs: &[Range<usize>],
    ) -> Result<Option<BooleanBuffer>> {
        let Some(deletes) = &self.files.manifest.files[file].deletes else {
            return Ok(None);
        };
        let rows = self
            .rows
            .get(file, self.deleted_rows(access, deletes))
            .await?;
        let mut live = BooleanBufferBuilder::new(0);
        for run in runs {
            let (before, first) = (live.len(), (group.start + run.start) as u64);
            live.append_n(run.len(), true);
            let mut deleted = rows.iter();
            deleted.advance_to(first);
            let inside = deleted.map(|row| (row - first) as usize);
            (inside.take_while(|&row| row < run.len()))
                .for_each(|n| live.set_bit(before + n, false));
        }

        // Equality deletes are grouped by their key columns, so that the data file's keys are read
        // once for each set of columns, however many deletes compare them.
        let mut by_keys = BTreeMap::<_, Vec<_>>::new();
        for delete in &deletes.all {
            if let Delete::Equality { file, keys } = delete.as_ref() {
                let load = self.read_values(access, file, &self.key_projectors[keys]);
                let values = self.values.get(Arc::as_ptr(delete).addr(), load);
                by_keys.entry(keys).or_default().push(values);
            }
        }
        for (keys, values) in by_keys {
            let values = try_join_all(values).await?;
            let projection = self.key_projectors[keys].of(&group.file.metadata, Some(file));
            let projection = projection.map_err(|error| group.file.object.with_file_name(error))?;
            let mut nth = 0;
            let read = access.read(
                group,
                &projection,
                runs,
                Columns::Early,
                &access.delete_read_budget,
            );
            for batch in read.await? {
                for row in &key_rows(&batch?)? {
                    if values.iter().any(|values| values.contains(row.data())) {
                        live.set_bit(nth, false);
                    }
                    nth += 1;
                }
            }
        }
        Ok(Some(live.finish()))
    }

    /// Returns the union of one data file's deletion vectors and position deletes.
    async fn deleted_rows(
        &self,
        access: &FileAccess,
        deletes: &Deletes,
    ) -> Result<Arc<RoaringTreemap>> {
        let rows = deletes
            .all
            .iter()
            .map(async |delete| match delete.as_ref() {
                Delete::Inline { bitmap, rows } => deletion_vector::parse_bare(bitmap, *rows),
                Delete::Vector {
                    file,
                    offset,
                    len,
                    rows,
                } => {
                    let object = access.object(file)?;
                    let bytes = object.fetch_unsized(*offset..offset + len).await;
                    let deleted =
                        bytes.and_then(|bytes| deletion_vector::parse_framed(&bytes, *rows));
                    deleted.map_err(|error| object.with_file_name(error))
                }
                Delete::Positions(file) => {
                    let load = self.read_positions(access, file);
                    let all = self.positions.get(Arc::as_ptr(delete).addr(), load).await?;
                    Ok(all.get(&deletes.name).cloned().unwrap_or_default())
                }
                Delete::Equality { .. } => Ok(RoaringTreemap::new()),
            });
        let rows = try_join_all(rows.collect::<Vec<_>>()).await?.into_iter();
        Ok(Arc::new(rows.reduce(|a, b| a | b).unwrap_or_default()))
    }

    /// Reads a whole file of position deletes, and reserves the memory for it.
    async fn read_positions(
        &self,
        access: &FileAccess,
        file: &Location,
    ) -> Result<Arc<PositionDeletes>> {
        let mut positions = PositionDeletes::new();
        let mut file = file.clone();
        file.meta.size = access.object(&file)?.real_size().await?;
        read_all(access, &file, &self.position_projector, |batch| {
            let paths = batch.column(0).as_string::<i32>().iter();
            for pair in paths.zip(batch.column(1).as_primitive::<Int64Type>()) {
                let (Some(path), Some(row @ 0..)) = pair else {
                    return exec_err!("a position delete lacks its path or its row");
                };
                match positions.get_mut(path) {
                    Some(rows) => _ = rows.insert(row as u64),
                    None => _ = positions.insert(path.into(), [row as u64].into()),
                }
            }
            Ok(())
        })
        .await?;
        let bytes = positions
            .iter()
            .map(|(path, rows)| path.len() + rows.serialized_size());
        self.reservation.try_grow(bytes.sum())?;
        Ok(Arc::new(positions))
    }

    /// Reads the keys in a whole file of equality deletes, and reserves the memory for them.
    async fn read_values(
        &self,
        access: &FileAccess,
        file: &Location,
        projector: &FileProjector,
    ) -> Result<Arc<EqualityDeletes>> {
        let mut values = EqualityDeletes::new();
        read_all(access, file, projector, |batch| {
            let rows = key_rows(&batch)?;
            // Each key is put at 32 bytes more than its size, for its box and its slot in the set.
            self.reservation
                .try_grow(rows.size() + 32 * rows.num_rows())?;
            values.extend(rows.iter().map(|row| row.data().into()));
            Ok(())
        })
        .await?;
        Ok(Arc::new(values))
    }
}

/// Returns the projector for files of position deletes. It treats them as the files of a table with
/// two columns, so that they are found by field id or name like any others.
fn position_projector(files: &ParquetFiles) -> FileProjector {
    let field = |name: &str, id, data_type| {
        let identity = FieldIdentity {
            id: Some(id),
            names: Some(vec![name.into()]),
            ..FieldIdentity::default()
        };
        identity.mark(Field::new(name, data_type, true))
    };
    let schema = Schema::new(vec![
        field("file_path", PATH_ID, DataType::Utf8),
        field("pos", POSITION_ID, DataType::Int64),
    ]);
    let files = ParquetFiles {
        manifest: Arc::new(Manifest::logged(schema, Vec::new(), vec![None, None])),
        ..files.clone()
    };
    FileProjector::new(
        &files,
        TableColumns::new(&files.manifest.schema).select(vec![0, 1]),
    )
}

/// Calls `visit` with every batch of a file of deletes, in the columns of `projector`.
async fn read_all(
    access: &FileAccess,
    file: &Location,
    projector: &FileProjector,
    mut visit: impl FnMut(RecordBatch) -> Result<()>,
) -> Result<()> {
    for group in RowGroup::all_of(access.open(file).await?) {
        let with_file_name = |error| group.file.object.with_file_name(error);
        let projection = projector
            .of(&group.file.metadata, None)
            .map_err(with_file_name)?;
        // A missing column would be read as NULL or its default, and the wrong rows be deleted.
        if projection.plan.leaves.len() < projection.plan.schema.fields().len() {
            return exec_err!("it lacks a column that it is to delete by").map_err(with_file_name);
        }
        let whole = 0..group.rows();
        for batch in access
            .read(
                &group,
                &projection,
                &[whole],
                Columns::Early,
                &access.delete_read_budget,
            )
            .await?
        {
            visit(batch?).map_err(with_file_name)?;
            // Decoding never waits, so the task has to yield by itself to let a query be cancelled.
            tokio::task::coop::consume_budget().await;
        }
    }
    Ok(())
}

/// Converts key columns to Arrow's row format, in which keys can be hashed and compared as bytes.
///
/// A key inside a struct comes wrapped in structs of one field each. It is unwrapped, and is NULL
/// wherever any of those structs is NULL.
fn key_rows(keys: &RecordBatch) -> Result<Rows> {
    let mut columns: Vec<ArrayRef> = keys.columns().to_vec();
    for column in &mut columns {
        while let Some(parent) = column.as_struct_opt() {
            let child = parent.column(0);
            let nulls = NullBuffer::union(parent.nulls(), child.nulls());
            *column = make_array(child.to_data().into_builder().nulls(nulls).build()?);
        }
    }
    let fields = columns
        .iter()
        .map(|c| SortField::new(c.data_type().clone()));
    Ok(RowConverter::new(fields.collect())?.convert_columns(&columns)?)
}

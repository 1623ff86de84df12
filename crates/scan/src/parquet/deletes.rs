//! Which rows of a file are deleted. A file of deletes is read when the first row that it may
//! apply to is, and only once in a query.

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

use super::access::Access;
use super::file::Group;
use super::memo::Memo;
use super::shape::Shapes;
use super::vector;
use crate::columns::TableColumns;
use crate::files::ParquetFiles;
use crate::manifest::{Delete, Deletes, Identity, Location, Manifest};
use crate::table::Columns;

const MOST_VECTOR_BYTES: usize = 64 << 20;
/// The ids that Iceberg gives the columns of a file of positions.
const PATH_ID: i32 = 2_147_483_546;
const POSITION_ID: i32 = 2_147_483_545;

/// By the path of the data file.
type Positions = HashMap<String, RoaringTreemap>;
/// In Arrow's row format, in which NULL equals NULL, as it must here.
type Values = HashSet<Box<[u8]>>;

pub(super) struct Deleted {
    files: ParquetFiles,
    /// All deleted rows of a data file that go by position.
    rows: Memo<usize, Arc<RoaringTreemap>>,
    /// These two are by the address of the delete.
    positions: Memo<usize, Arc<Positions>>,
    values: Memo<usize, Arc<Values>>,
    position_shapes: Shapes,
    /// For each set of keys that some delete compares.
    key_shapes: HashMap<Vec<usize>, Shapes>,
    reservation: MemoryReservation,
}

impl Deleted {
    pub fn new(files: &ParquetFiles, context: &TaskContext) -> Self {
        let manifest = &files.manifest;
        let (table, first_key) = (
            TableColumns::new(&manifest.schema),
            manifest.columns.len() - manifest.keys,
        );
        let mut key_shapes = HashMap::new();
        let deletes = manifest.files.iter().flat_map(|file| &file.deletes);
        for delete in deletes.flat_map(|deletes| &deletes.all) {
            if let Delete::Equality { keys, .. } = delete.as_ref()
                && !key_shapes.contains_key(keys)
            {
                let set = table.select(keys.iter().map(|key| first_key + key).collect());
                key_shapes.insert(keys.clone(), Shapes::new(files, set));
            }
        }
        Self {
            files: files.clone(),
            rows: Memo::new(MOST_VECTOR_BYTES, |rows| rows.serialized_size()),
            positions: Memo::new(usize::MAX, |_| 0),
            values: Memo::new(usize::MAX, |_| 0),
            position_shapes: position_shapes(files),
            key_shapes,
            reservation: MemoryConsumer::new("skyline deletes").register(context.memory_pool()),
        }
    }

    /// For each row of the runs, which count from the group's first, whether it is not deleted.
    pub async fn live(
        &self,
        access: &Access,
        file: usize,
        group: &Group,
        runs: &[Range<usize>],
    ) -> Result<Option<BooleanBuffer>> {
        let Some(deletes) = &self.files.manifest.files[file].deletes else {
            return Ok(None);
        };
        let rows = self.rows.get(file, self.rows_of(access, deletes)).await?;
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

        let mut by_keys = BTreeMap::<_, Vec<_>>::new();
        for delete in &deletes.all {
            if let Delete::Equality { file, keys } = delete.as_ref() {
                let load = self.values_in(access, file, &self.key_shapes[keys]);
                let values = self.values.get(Arc::as_ptr(delete).addr(), load);
                by_keys.entry(keys).or_default().push(values);
            }
        }
        for (keys, values) in by_keys {
            let values = try_join_all(values).await?;
            let shape = self.key_shapes[keys].of(&group.file.metadata, Some(file));
            let shape = shape.map_err(|error| group.file.object.blame(error))?;
            let mut nth = 0;
            let read = access.read(group, &shape, runs, Columns::Early, &access.for_deletes);
            for batch in read.await? {
                for row in &comparable(&batch?)? {
                    if values.iter().any(|values| values.contains(row.data())) {
                        live.set_bit(nth, false);
                    }
                    nth += 1;
                }
            }
        }
        Ok(Some(live.finish()))
    }

    async fn rows_of(&self, access: &Access, deletes: &Deletes) -> Result<Arc<RoaringTreemap>> {
        let rows = deletes
            .all
            .iter()
            .map(async |delete| match delete.as_ref() {
                Delete::Inline { bitmap, rows } => vector::bare(bitmap, *rows),
                Delete::Vector {
                    file,
                    offset,
                    len,
                    rows,
                } => {
                    let object = access.object(file)?;
                    let bytes = object.fetch_unsized(*offset..offset + len).await;
                    let deleted = bytes.and_then(|bytes| vector::framed(&bytes, *rows));
                    deleted.map_err(|error| object.blame(error))
                }
                Delete::Positions(file) => {
                    let load = self.positions_in(access, file);
                    let all = self.positions.get(Arc::as_ptr(delete).addr(), load).await?;
                    Ok(all.get(&deletes.name).cloned().unwrap_or_default())
                }
                Delete::Equality { .. } => Ok(RoaringTreemap::new()),
            });
        let rows = try_join_all(rows.collect::<Vec<_>>()).await?.into_iter();
        Ok(Arc::new(rows.reduce(|a, b| a | b).unwrap_or_default()))
    }

    async fn positions_in(&self, access: &Access, file: &Location) -> Result<Arc<Positions>> {
        let mut positions = Positions::new();
        let mut file = file.clone();
        file.meta.size = access.object(&file)?.real_size().await?;
        read_all(access, &file, &self.position_shapes, |batch| {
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

    async fn values_in(
        &self,
        access: &Access,
        file: &Location,
        shapes: &Shapes,
    ) -> Result<Arc<Values>> {
        let mut values = Values::new();
        read_all(access, file, shapes, |batch| {
            let rows = comparable(&batch)?;
            self.reservation
                .try_grow(rows.size() + 32 * rows.num_rows())?;
            values.extend(rows.iter().map(|row| row.data().into()));
            Ok(())
        })
        .await?;
        Ok(Arc::new(values))
    }
}

fn position_shapes(files: &ParquetFiles) -> Shapes {
    let field = |name: &str, id, data_type| {
        let identity = Identity {
            id: Some(id),
            names: Some(vec![name.into()]),
            ..Identity::default()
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
    Shapes::new(
        &files,
        TableColumns::new(&files.manifest.schema).select(vec![0, 1]),
    )
}

async fn read_all(
    access: &Access,
    file: &Location,
    shapes: &Shapes,
    mut visit: impl FnMut(RecordBatch) -> Result<()>,
) -> Result<()> {
    for group in Group::all_of(access.open(file).await?) {
        let blame = |error| group.file.object.blame(error);
        let shape = shapes.of(&group.file.metadata, None).map_err(blame)?;
        if shape.decoding.leaves.len() < shape.decoding.schema.fields().len() {
            return exec_err!("it lacks a column that it is to delete by").map_err(blame);
        }
        let whole = 0..group.rows();
        for batch in access
            .read(
                &group,
                &shape,
                &[whole],
                Columns::Early,
                &access.for_deletes,
            )
            .await?
        {
            visit(batch?).map_err(blame)?;
            tokio::task::coop::consume_budget().await;
        }
    }
    Ok(())
}

/// A key inside a struct comes in structs of one field. It is NULL where any of those is.
fn comparable(keys: &RecordBatch) -> Result<Rows> {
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

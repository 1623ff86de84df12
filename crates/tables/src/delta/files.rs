//! Builds the manifest of one version of a Delta table from its live files.
//!
//! The kernel gives the files in batches, with a row for each file: its path, size, statistics,
//! partition values and deletion vector. The functions here call such a batch `live`.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, RecordBatch, StructArray, UInt64Array, new_null_array,
};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, UInt64Type};
use datafusion::common::cast::{as_int32_array, as_int64_array, as_map_array, as_string_array};
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use delta_kernel::SnapshotRef;
use delta_kernel::actions::deletion_vector::DeletionVectorDescriptor;
use delta_kernel::engine::arrow_data::ArrowEngineData;
use delta_kernel::scan::StatsOptions;
use delta_kernel::scan::state::Stats;
use percent_encoding::percent_decode_str;

use super::kernel::{KernelCall, kernel_error};
use super::{bounds, partitions, schema};
use crate::address::Address;
use crate::logged::{child, location};
use skyline_scan::{
    Bounds, ColumnStats, DataFile, Delete, Deletes, FieldIdentity, Manifest, Progress,
};

/// The bytes that frame a deletion vector in its file: 4 of length before it, and 4 of checksum
/// after.
const FRAME_BYTES: u64 = 8;

/// Replays the log of `snapshot` into a manifest. This blocks, so it must run in
/// `DeltaKernel::run`.
pub(super) fn manifest(
    snapshot: SnapshotRef,
    root: &Address,
    call: &KernelCall,
    progress: &Progress,
) -> Result<Manifest> {
    let (schema, partitions) = (schema::of(&snapshot), schema::partitions(&snapshot));
    let id = snapshot.table_configuration().metadata().id().to_owned();
    let decoder = FileDecoder {
        root,
        id: &id,
        call,
    };
    let scan = snapshot
        .scan_builder()
        .with_stats(StatsOptions::all_struct())
        .without_row_transforms()
        .with_cancellation_token(call.cancellation.clone());
    let scan = scan.build().map_err(kernel_error)?;

    let mut files = Vec::new();
    // `parts` collects, for each column, the bounds from each batch of files.
    let mut parts = vec![Vec::new(); schema.fields().len()];
    for actions in scan
        .scan_metadata(call.engine.as_ref())
        .map_err(kernel_error)?
    {
        let live = actions.and_then(|actions| actions.scan_files.apply_selection_vector());
        let live = live
            .and_then(ArrowEngineData::try_from_engine_data)
            .map_err(kernel_error)?;
        let live = StructArray::from(RecordBatch::from(*live));
        let data_files = decoder.data_files(&live)?;
        for (field, parts) in schema.fields().iter().zip(&mut parts) {
            let bounds = column(&live, field, &data_files, partitions.contains(field.name()))?;
            parts.extend(bounds);
        }
        files.extend(data_files);
        progress.set_opening(format!("{} files in the Delta log", files.len()));
    }

    let mut columns = Vec::new();
    for (field, parts) in schema.fields().iter().zip(parts) {
        let bounds = Bounds::concat(&parts, field.data_type())?;
        columns.push(match partitions.contains(field.name()) {
            true => Some(ColumnStats::partition(&bounds.min, &files)?),
            // Bounds are usable only if every batch gave some, so that they line up with the files.
            false => (!parts.is_empty() && bounds.min.len() == files.len())
                .then(|| ColumnStats::bounded(bounds)),
        });
    }
    Ok(Manifest::logged(schema, files, columns))
}

/// Returns the bounds of `field` in each file of the batch, or `None` if the log keeps no
/// statistics for that column.
fn column(
    live: &StructArray,
    field: &Field,
    files: &[Arc<DataFile>],
    is_partition: bool,
) -> Result<Option<Bounds>> {
    let identity = FieldIdentity::of(field);
    // With column mapping, the log knows a column by its physical name.
    let name = identity
        .names
        .iter()
        .flatten()
        .next()
        .unwrap_or(field.name());
    if is_partition {
        let values = partition_values(live, name, field)?;
        let rows = files.iter().map(|file| file.rows);
        return Bounds::constant(&values, rows).map(Some);
    }
    let statistic = |kind| child(live, &["stats_parsed", kind, name]);
    let is_bounded = !field.data_type().is_nested() && identity.refusal.is_none();
    let Some(nulls) = statistic("nullCount").filter(|_| is_bounded) else {
        return Ok(None);
    };
    let bound = |kind| {
        let logged = statistic(kind).filter(|bound| bound.data_type() == field.data_type());
        logged.unwrap_or_else(|| new_null_array(field.data_type(), files.len()))
    };
    // The kernel leaves the JSON out wherever it has taken the statistics from columns.
    let json = required(live, &["stats"])?;
    let range = (&bound("minValues"), &bound("maxValues"));
    bounds::widened(range, counts(&nulls)?, |file| json.is_valid(file)).map(Some)
}

/// Returns the value of a partition column for each file of the batch, parsed from the log's text.
fn partition_values(live: &StructArray, name: &str, field: &Field) -> Result<ArrayRef> {
    let maps = required(live, &["fileConstantValues", "partitionValues"])?;
    let maps = as_map_array(&maps)?;
    let (keys, values) = (
        as_string_array(maps.keys())?,
        as_string_array(maps.values())?,
    );
    let value = |ends: &[i32]| {
        let mut pairs = ends[0] as usize..ends[1] as usize;
        let pair = pairs.find(|&pair| keys.value(pair).eq_ignore_ascii_case(name))?;
        values.is_valid(pair).then(|| values.value(pair))
    };
    partitions::parse(maps.offsets().windows(2).map(value), field)
}

/// Returns the nested column of the batch at `path`, or an error if the log lacks it.
fn required(live: &StructArray, path: &[&str]) -> Result<ArrayRef> {
    child(live, path).ok_or_else(|| exec_datafusion_err!("its Delta log lacks {}", path.join(".")))
}

/// Casts counts to `u64`. A negative count becomes NULL, which means unknown.
fn counts(array: &ArrayRef) -> Result<UInt64Array> {
    Ok(cast(array, &DataType::UInt64)?
        .as_primitive::<UInt64Type>()
        .clone())
}

/// Decodes the kernel's rows into the [`DataFile`]s of one table.
struct FileDecoder<'a> {
    root: &'a Address,
    /// The table's unique id, which stands for the version of each of its files in caches.
    id: &'a str,
    call: &'a KernelCall,
}

impl FileDecoder<'_> {
    /// Returns the files of the batch, each with its row count and its deletion vector.
    fn data_files(&self, live: &StructArray) -> Result<Vec<Arc<DataFile>>> {
        let (paths, json) = (required(live, &["path"])?, required(live, &["stats"])?);
        let (paths, json) = (as_string_array(&paths)?, as_string_array(&json)?);
        let sizes = counts(&required(live, &["size"])?)?;
        let rows = child(live, &["stats_parsed", "numRecords"]);
        let rows = rows.as_ref().map(counts).transpose()?;
        let vectors = required(live, &["deletionVector"])?;

        let mut data_files = Vec::with_capacity(live.len());
        for file in 0..live.len() {
            let parsed = rows.as_ref().filter(|rows| rows.is_valid(file));
            // One bound that the kernel cannot parse costs all statistics of its batch, so the row
            // count may have to come from the JSON.
            let reparsed = || serde_json::from_str::<Stats>(json.value(file)).ok();
            let rows = parsed
                .map(|rows| rows.value(file))
                .or_else(|| Some(reparsed()?.num_records));
            let address = self.address(paths.value(file))?;
            let mut data_file = DataFile::new(
                location(self.root, address, sizes.value(file), self.id),
                rows,
            );
            if vectors.is_valid(file) {
                let all = vec![Arc::new(
                    self.vector(&vectors.as_struct().slice(file, 1), rows)?,
                )];
                let name = String::new();
                data_file.deletes = Some(Deletes { name, all });
            }
            data_files.push(Arc::new(data_file));
        }
        Ok(data_files)
    }

    /// Resolves a path from the log. It has percent escapes, and is a URL, an absolute path in the
    /// table's store, or a path relative to the table's folder.
    fn address(&self, path: &str) -> Result<Address> {
        if path.contains("://") || path.starts_with("file:/") {
            return Address::of_url(path);
        }
        let Ok(path) = percent_decode_str(path).decode_utf8() else {
            return exec_err!("its Delta log has the path {path}, which is not UTF-8");
        };
        match path.starts_with('/') {
            true => Ok(self.root.at(skyline_scan::key_path(&path)?)),
            false => self.root.join(&path),
        }
    }

    /// Returns the deletion vector that `row` describes. An inline vector is decoded now. Of one in
    /// a file, only the range of bytes is noted, to be read when it is needed. `file_rows` is the
    /// row count of the vector's data file.
    fn vector(&self, row: &StructArray, file_rows: Option<u64>) -> Result<Delete> {
        let text = |name| -> Result<String> {
            Ok(as_string_array(&required(row, &[name])?)?.value(0).into())
        };
        let number = |name| -> Result<_> {
            Ok(as_int32_array(&required(row, &[name])?)?
                .iter()
                .next()
                .flatten())
        };
        let rows = as_int64_array(&required(row, &["cardinality"])?)?.value(0);
        let (offset, len) = (number("offset")?, number("sizeInBytes")?.unwrap_or(0));
        let storage = text("storageType")?.parse().map_err(kernel_error)?;
        // Some writers give an offset even for an inline vector (type `i`), which has no file.
        let in_file = offset.filter(|_| text("storageType").is_ok_and(|kind| kind != "i"));
        let vector =
            DeletionVectorDescriptor::try_new(storage, text("pathOrInlineDv")?, in_file, len, rows);
        let (vector, url) = (vector.map_err(kernel_error)?, self.root.url(true));

        let Some(file) = vector.absolute_path(&url).map_err(kernel_error)? else {
            let deleted = vector
                .read(self.call.engine.storage_handler(), &url)
                .map_err(kernel_error)?;
            // An inline vector has no checksum, so this is all that can show damage to its rows.
            if deleted
                .max()
                .zip(file_rows)
                .is_some_and(|(last, rows)| last >= rows)
            {
                return exec_err!("a deletion vector in its log names rows that its file lacks");
            }
            let mut bitmap = Vec::new();
            deleted.serialize_into(&mut bitmap)?;
            let rows = rows as u64;
            return Ok(Delete::Inline { bitmap, rows });
        };
        Ok(Delete::Vector {
            file: location(self.root, Address::of_url(file.as_str())?, 0, self.id),
            // Without an offset, the vector follows the version byte that starts the file.
            offset: offset.unwrap_or(1) as u64,
            len: len as u64 + FRAME_BYTES,
            rows: rows as u64,
        })
    }
}

//! The parts for writing a manifest as Arrow IPC, with a row for each file.
//!
//! A cluster sends manifests to its other processes in this form, and the cache of folders keeps
//! them on disk in it. Each adds its own columns to those of [`files_to_columns`].

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, Int64Array, RecordBatch, StringArray, UInt64Array,
};
use datafusion::arrow::ipc::CompressionType;
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use datafusion::arrow::temporal_conversions::timestamp_ns_to_datetime;
use datafusion::common::cast::{as_int64_array, as_string_array, as_uint64_array};
use datafusion::common::{Result, internal_datafusion_err, internal_err};
use datafusion::execution::object_store::ObjectStoreUrl;
use object_store::ObjectMeta;

use super::data_file::{DataFile, Location, key_path};

/// Builds a batch of unnamed, nullable columns, which its reader tells apart by their order alone.
pub fn batch_of(columns: Vec<ArrayRef>) -> Result<RecordBatch> {
    let columns = columns.into_iter().map(|column| ("", column, true));
    Ok(RecordBatch::try_from_iter_with_nullable(columns)?)
}

/// Serializes one batch as an Arrow IPC stream.
pub fn to_ipc(batch: &RecordBatch, compression: Option<CompressionType>) -> Result<Vec<u8>> {
    let options = IpcWriteOptions::default().try_with_compression(compression)?;
    let mut writer = StreamWriter::try_new_with_options(Vec::new(), batch.schema_ref(), options)?;
    writer.write(batch)?;
    Ok(writer.into_inner()?)
}

/// Reads back the batch that [`to_ipc`] serialized.
pub fn from_ipc(bytes: &[u8]) -> Result<RecordBatch> {
    let batch = StreamReader::try_new(bytes, None)?.next();
    Ok(batch.ok_or_else(|| internal_datafusion_err!("a manifest is cut short"))??)
}

/// Returns six columns with a row for each file: its key, ETag, version, time of last change, size
/// and row count. The files' stores, deletes and [`DataFile::reading`] are left to the caller.
pub fn files_to_columns(files: &[Arc<DataFile>]) -> Vec<ArrayRef> {
    let metas = || files.iter().map(|file| &file.location.meta);
    let text = |of: fn(&ObjectMeta) -> Option<&str>| metas().map(of).collect::<StringArray>();
    let times = metas().map(|meta| meta.last_modified.timestamp_nanos_opt().unwrap_or(0));
    vec![
        Arc::new(text(|meta| Some(meta.location.as_ref()))),
        Arc::new(text(|meta| meta.e_tag.as_deref())),
        Arc::new(text(|meta| meta.version.as_deref())),
        Arc::new(times.collect::<Int64Array>()),
        Arc::new(metas().map(|meta| meta.size).collect::<UInt64Array>()),
        Arc::new(files.iter().map(|file| file.rows).collect::<UInt64Array>()),
    ]
}

/// Rebuilds the files from the columns of [`files_to_columns`], and removes those columns from the
/// front of `columns`. `store` gives the store of the file with a given index.
pub fn files_from_columns(
    columns: &mut &[ArrayRef],
    store: impl Fn(usize) -> Arc<ObjectStoreUrl>,
) -> Result<Vec<DataFile>> {
    let Some([keys, tags, versions, times, sizes, rows]) = columns.split_off(..6) else {
        return internal_err!("a manifest lacks columns");
    };
    let text = as_string_array;
    let (keys, tags, versions) = (text(keys)?, text(tags)?, text(versions)?);
    let (times, sizes) = (as_int64_array(times)?, as_uint64_array(sizes)?);
    let optional = tags.iter().zip(versions).zip(as_uint64_array(rows)?);
    let mut files = Vec::with_capacity(keys.len());
    for (file, ((tag, version), rows)) in optional.enumerate() {
        let time = timestamp_ns_to_datetime(times.value(file)).unwrap_or_default();
        let meta = ObjectMeta {
            location: key_path(keys.value(file))?,
            last_modified: time.and_utc(),
            size: sizes.value(file),
            e_tag: tag.map(Into::into),
            version: version.map(Into::into),
        };
        let store = store(file);
        files.push(DataFile::new(Location { store, meta }, rows));
    }
    Ok(files)
}

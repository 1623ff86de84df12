//! Reads Iceberg's manifest files.
//!
//! A manifest file lists either data files with their bounds, or files of deletes. All its files
//! were written under one partition spec. For example, under the spec `day(ts)`:
//!
//! ```text
//! status     sequence   file_path   partition   record_count   lower_bounds, ...
//! existing   3          a.parquet   19800       1000           {1: 10}
//! added      NULL       b.parquet   19801        250           {1: 25}
//! deleted    2          c.parquet   19800        400           {1: 12}
//! ```
//!
//! Here `c.parquet` is dropped, and `b.parquet` inherits the sequence number that the manifest list
//! has for this manifest file. The invariant of the result is that each array of bounds or
//! partition values has one row for each live file, in the order of the files.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, new_null_array};
use datafusion::arrow::compute::{cast, filter};
use datafusion::arrow::datatypes::{DataType, Field, Int32Type, Schema};
use datafusion::common::{Result, ScalarValue, exec_err, not_impl_err};

use super::avro::{self, AvroRecords, at};
use super::manifest_list::ManifestListEntry;
use super::metadata::{Metadata, PartitionField, encrypted};
use super::paths::PathMapper;
use super::transforms;
use super::values::{Metrics, typed};
use skyline_scan::{Bounds, ColumnStats, DataFile, FieldIdentity, Location};

/// The `status` of an entry whose file the snapshot removed.
const REMOVED: i64 = 2;
/// The greatest `record_count` that is believed. For a greater count, a negative one or zero, the
/// file's footer is read. So counts can be added up, and a damaged one drops no file unseen.
const MOST_ROWS: i64 = 1 << 40;
/// The reserved field id of the column `file_path` in a file of position deletes.
const PATH_ID: i32 = 2_147_483_546;

/// The id of a partition spec and a file's values under it, which are equal for all files of one
/// partition. It is `None` if the spec does not partition the table.
pub(super) type Partition = Option<(i32, Vec<ScalarValue>)>;

/// The facts about a data file or a file of deletes that decide which deletes apply to which data.
pub(super) struct LoggedFile {
    /// The file's path as it is logged, which is how position deletes refer to a data file.
    pub path: String,
    /// The file's data sequence number, which orders it among the table's commits.
    pub sequence: i64,
    pub partition: Partition,
}

/// The way in which a file of deletes names the rows that it deletes.
pub(super) enum DeleteKind {
    /// A deletion vector: a bitmap of `rows` deleted rows of the data file `of`. It takes `len`
    /// bytes from `offset` in a Puffin file.
    Vector {
        offset: u64,
        len: u64,
        rows: u64,
        of: String,
    },
    /// A Parquet file of paths and row numbers, with the lower and upper bound of those paths.
    Positions(Option<String>, Option<String>),
    /// A Parquet file of values of the fields with these ids. A row that equals one is deleted.
    Equality(Vec<i32>),
}

/// The live entries of one manifest file.
pub(super) enum ManifestFile {
    Data(DataManifest),
    Deletes(Vec<(LoggedFile, Location, DeleteKind)>),
}

/// The live entries of a manifest file that lists data files.
pub(super) struct DataManifest {
    pub files: Vec<(LoggedFile, DataFile)>,
    /// The statistics of each column of the table's schema, with a row for each of `files`.
    pub columns: Vec<Option<ColumnStats>>,
    /// For each partition field: the id of its source column, its transform, and each file's value.
    pub partitions: Vec<(Option<i32>, String, ArrayRef)>,
}

impl ManifestFile {
    /// Decodes a manifest file, or returns `None` if it has no live file.
    pub fn read(
        bytes: &[u8],
        listed: &ManifestListEntry,
        metadata: &Metadata,
        schema: &Schema,
        paths: &PathMapper,
    ) -> Result<Option<Self>> {
        let (all, spec) = avro::read(bytes, "partition-spec-id")?;
        // Truncation is detected by the count of files. The logged length in bytes would not do,
        // since it is stale in a table whose paths were rewritten.
        if listed.live_files > all.len() as i64 {
            return exec_err!("it has fewer files than the manifest list says");
        }
        let is_live = |status| match status {
            Some(status @ 0..=REMOVED) => Ok(Some(status != REMOVED)),
            _ => exec_err!("it is damaged: an entry has no valid status"),
        };
        let is_live = all
            .numbers("status")?
            .iter()
            .map(is_live)
            .collect::<Result<BooleanArray>>()?;
        if is_live.true_count() == 0 {
            return Ok(None);
        }
        let entries = AvroRecords(filter(&all.0, &is_live)?.as_struct().clone());
        let records = entries.record("data_file")?;
        if records.has_encryption_key() {
            return encrypted();
        }

        let spec = listed.spec.or_else(|| spec?.parse().ok()).unwrap_or(0) as i32;
        let (fields, values) = (metadata.spec(spec)?, records.column("partition"));
        let values = values.as_ref().and_then(|values| values.as_struct_opt());
        let stored = values.map(|values| values.columns()).unwrap_or_default();
        // Values are matched to the spec's fields by position. But a field whose column was dropped
        // may have no values, and the others are then matched by name.
        let by_name = |field: &PartitionField| {
            let found = values
                .and_then(|values| values.column_by_name(&field.name))
                .cloned();
            found.unwrap_or_else(|| new_null_array(&DataType::Null, records.len()))
        };
        let values = &match stored.len() == fields.len() {
            true => stored.to_vec(),
            false => fields.iter().map(by_name).collect(),
        };
        if values
            .iter()
            .filter(|values| !values.data_type().is_null())
            .count()
            != stored.len()
        {
            return exec_err!("its partition values are not those of partition spec {spec}");
        }
        let is_partitioned = fields.iter().any(|field| field.transform != "void");
        let comparable: Vec<_> = values.iter().map(comparable).collect();

        let (names, sequences) = (
            records.texts("file_path")?,
            entries.numbers("sequence_number")?,
        );
        let sizes = records.numbers("file_size_in_bytes")?;
        let mut files = Vec::with_capacity(records.len());
        for row in 0..records.len() {
            let path = at(&names, row).unwrap_or_default();
            let partition = comparable
                .iter()
                .map(|values| ScalarValue::try_from_array(values, row));
            let file = LoggedFile {
                path: path.into(),
                // A file without a sequence number inherits that of its manifest file.
                sequence: at(&sequences, row).unwrap_or(listed.sequence),
                partition: Some((spec, partition.collect::<Result<_>>()?))
                    .filter(|_| is_partitioned),
            };
            files.push((
                file,
                paths.location(path, at(&sizes, row).unwrap_or(0) as u64)?,
            ));
        }
        // `content` is 0 for data, 1 for position deletes and 2 for equality deletes.
        let has_deletes = records
            .numbers("content")?
            .iter()
            .flatten()
            .any(|content| content != 0);
        if listed
            .has_deletes
            .is_some_and(|listed| listed != has_deletes)
        {
            return exec_err!(
                "it and the manifest list disagree on whether it lists data or deletes"
            );
        }
        match has_deletes {
            true => deletes(files, &records).map(Self::Deletes),
            false => data(files, &records, fields, values, schema).map(Self::Data),
        }
        .map(Some)
    }
}

/// Casts partition values to the widest type of their kind, so that those of different manifest
/// files compare equal. Writers differ in whether a day is a date or a number, and in how they store
/// a `fixed`. And a column's type may have been widened.
fn comparable(values: &ArrayRef) -> ArrayRef {
    let wide = match values.data_type() {
        DataType::Float32 => cast(values, &DataType::Float64).ok(),
        DataType::FixedSizeBinary(_) => cast(values, &DataType::Binary).ok(),
        DataType::Decimal128(_, scale) => cast(values, &DataType::Decimal128(38, *scale)).ok(),
        _ => transforms::numbers(values).map(|numbers| Arc::new(numbers) as _),
    };
    wide.unwrap_or_else(|| values.clone())
}

/// Fails unless the logged `format` of the file at `path` is Parquet.
fn check_format(format: Option<&str>, path: &str) -> Result<()> {
    match format.unwrap_or_default().to_uppercase().as_str() {
        "PARQUET" => Ok(()),
        other => {
            not_impl_err!("{path} is {other}, and only Parquet is supported in Iceberg tables")
        }
    }
}

/// Adds row counts and column statistics to the data files of one manifest file. `values` has the
/// partition values for each of the spec's `fields`.
fn data(
    located: Vec<(LoggedFile, Location)>,
    records: &AvroRecords,
    fields: &[PartitionField],
    values: &[ArrayRef],
    schema: &Schema,
) -> Result<DataManifest> {
    let (formats, rows) = (
        records.texts("file_format")?,
        records.numbers("record_count")?,
    );
    let mut files = Vec::with_capacity(located.len());
    for (row, (file, location)) in located.into_iter().enumerate() {
        check_format(at(&formats, row), &file.path)?;
        let rows = at(&rows, row).filter(|rows| (1..=MOST_ROWS).contains(rows));
        let rows = rows.map(i64::unsigned_abs);
        files.push((file, DataFile::new(location, rows)));
    }
    let partitions = fields.iter().zip(values);
    let partitions = partitions
        .map(|(field, values)| (field.source_id, field.transform.clone(), values.clone()));
    let mut data = DataManifest {
        files,
        columns: Vec::new(),
        partitions: partitions.collect(),
    };

    let metrics = Metrics::new(records);
    let columns = schema
        .fields()
        .iter()
        .map(|field| data.column_stats(field, Some(&metrics)));
    data.columns = columns.collect::<Result<_>>()?;
    Ok(data)
}

impl DataManifest {
    /// Returns the statistics of a top-level column in each file, or `None` if nothing is known.
    ///
    /// An `identity` partition gives the column's one value in each file. Otherwise the bounds come
    /// from `metrics`, and other transforms fill in the bounds that the metrics lack.
    pub fn column_stats(
        &self,
        field: &Field,
        metrics: Option<&Metrics>,
    ) -> Result<Option<ColumnStats>> {
        let (identity, data_type) = (FieldIdentity::of(field), field.data_type());
        let Some(id) = identity
            .id
            .filter(|_| !data_type.is_nested() && identity.refusal.is_none())
        else {
            return Ok(None);
        };
        let mut bounds = metrics
            .map(|m| m.bounds(id, data_type))
            .transpose()?
            .flatten();
        for (_, transform, values) in self.partitions.iter().filter(|field| field.0 == Some(id)) {
            if transform == "identity"
                && let Some(values) = as_type(values, data_type)
            {
                let bounds = Bounds::constant(&values, self.files.iter().map(|file| file.1.rows))?;
                let is_constant = skyline_scan::flags(true, self.files.len());
                return Ok(Some(ColumnStats {
                    is_constant,
                    ..ColumnStats::bounded(bounds)
                }));
            }
            let logged = bounds.unwrap_or_else(|| Bounds::unknown(data_type, self.files.len()));
            bounds = Some(transforms::narrowed(logged, transform, values)?);
        }
        Ok(bounds.map(ColumnStats::bounded))
    }
}

/// Casts `identity` partition values to their column's type. Returns `None` if a value would be
/// lost.
fn as_type(values: &ArrayRef, data_type: &DataType) -> Option<ArrayRef> {
    let converted = match transforms::numbers(values) {
        _ if values.data_type().is_null() => return None,
        Some(numbers) if values.data_type().is_integer() && data_type.is_temporal() => {
            typed(numbers, data_type).ok()?
        }
        _ => cast(values, data_type).ok()?,
    };
    (converted.logical_null_count() == values.logical_null_count()).then_some(converted)
}

/// Decodes how each file in a manifest file of deletes names its rows.
fn deletes(
    located: Vec<(LoggedFile, Location)>,
    records: &AvroRecords,
) -> Result<Vec<(LoggedFile, Location, DeleteKind)>> {
    let (contents, formats) = (records.numbers("content")?, records.texts("file_format")?);
    let (offsets, lens) = (
        records.numbers("content_offset")?,
        records.numbers("content_size_in_bytes")?,
    );
    let (rows, targets) = (
        records.numbers("record_count")?,
        records.texts("referenced_data_file")?,
    );
    let metrics = Metrics::new(records);
    let (lower, upper) = (
        metrics.lower.of(PATH_ID, &DataType::Utf8)?,
        metrics.upper.of(PATH_ID, &DataType::Utf8)?,
    );
    let ids = records.column("equality_ids");
    let ids = ids
        .map(|ids| cast(&ids, &DataType::new_list(DataType::Int32, true)))
        .transpose()?;

    let mut deletes = Vec::new();
    for (row, (file, location)) in located.into_iter().enumerate() {
        let (format, target) = (at(&formats, row), at(&targets, row));
        let count = |column| at(column, row).and_then(|count: i64| u64::try_from(count).ok());
        let kind = if format.is_some_and(|format| format.eq_ignore_ascii_case("puffin")) {
            let (Some(offset), Some(len), Some(rows), Some(of)) =
                (count(&offsets), count(&lens), count(&rows), target)
            else {
                return exec_err!(
                    "it does not say where in {} a deletion vector is",
                    file.path
                );
            };
            DeleteKind::Vector {
                offset,
                len,
                rows,
                of: of.into(),
            }
        } else {
            check_format(format, &file.path)?;
            let ids = ids.as_ref().and_then(|ids| at(ids.as_list::<i32>(), row));
            // A file that names its one data file needs no bounds of the paths in it.
            let bound =
                |bound: &ArrayRef| target.or(at(bound.as_string::<i32>(), row)).map(Into::into);
            match (at(&contents, row), ids.filter(|ids| !ids.is_empty())) {
                (Some(1), _) => DeleteKind::Positions(bound(&lower), bound(&upper)),
                (Some(2), Some(ids)) => {
                    DeleteKind::Equality(ids.as_primitive::<Int32Type>().values().to_vec())
                }
                _ => return exec_err!("it does not say how {} deletes rows", file.path),
            }
        };
        deletes.push((file, location, kind));
    }
    Ok(deletes)
}

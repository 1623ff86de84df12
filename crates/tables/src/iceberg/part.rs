//! One of Iceberg's manifests: some data files with their bounds, or some files of deletes.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, new_null_array};
use datafusion::arrow::compute::{cast, filter};
use datafusion::arrow::datatypes::{DataType, Field, Int32Type, Schema};
use datafusion::common::{Result, ScalarValue, exec_err, not_impl_err};

use super::avro::{self, Records, at};
use super::metadata::{Metadata, PartitionField, encrypted};
use super::paths::Paths;
use super::transforms;
use super::values::{Metrics, typed};
use skyline_scan::{Bounds, ColumnStats, DataFile, Identity, Location};

/// The `status` of a file that the snapshot removed.
const REMOVED: i64 = 2;
/// The id of the column of paths in a file of positions.
const PATH_ID: i32 = 2_147_483_546;

/// A part, as the manifest list has it.
pub(super) struct Listed {
    pub path: String,
    live_files: i64,
    spec: Option<i64>,
    sequence: i64,
}

impl Listed {
    pub fn bare(path: String) -> Self {
        Self {
            path,
            live_files: 0,
            spec: None,
            sequence: 0,
        }
    }

    pub fn all_in(list: &[u8]) -> Result<Vec<Self>> {
        let (list, _) = avro::read(list, "")?;
        if list.has_any("key_metadata") {
            return encrypted();
        }
        let paths = list.texts("manifest_path")?;
        // Each has two spellings.
        let counts = [
            "added_files_count",
            "added_data_files_count",
            "existing_files_count",
            "existing_data_files_count",
        ];
        let counts = counts
            .into_iter()
            .map(|name| list.numbers(name))
            .collect::<Result<Vec<_>>>()?;
        let (specs, sequences) = (
            list.numbers("partition_spec_id")?,
            list.numbers("sequence_number")?,
        );
        let listed = |row| Self {
            path: at(&paths, row).unwrap_or_default().into(),
            live_files: counts.iter().filter_map(|counts| at(counts, row)).sum(),
            spec: at(&specs, row),
            sequence: at(&sequences, row).unwrap_or(0),
        };
        Ok((0..list.len()).map(listed).collect())
    }
}

/// A spec's id and values, which are alike for files in one partition. `None` if the spec has none.
pub(super) type Partition = Option<(i32, Vec<ScalarValue>)>;

/// What decides which deletes apply to which data.
pub(super) struct File {
    /// As logged.
    pub path: String,
    pub sequence: i64,
    pub partition: Partition,
}

pub(super) enum Deletion {
    Vector {
        offset: u64,
        len: u64,
        rows: u64,
        of: String,
    },
    /// With bounds of the paths in it.
    Positions(Option<String>, Option<String>),
    Equality(Vec<i32>),
}

pub(super) enum Part {
    Data(Data),
    Deletes(Vec<(File, Location, Deletion)>),
}

pub(super) struct Data {
    pub files: Vec<(File, DataFile)>,
    /// For each column of the schema.
    pub columns: Vec<Option<ColumnStats>>,
    /// The source's id, the transform and the values of each partition field.
    pub partitions: Vec<(Option<i32>, String, ArrayRef)>,
}

impl Part {
    /// `None` if it has no live file.
    pub fn read(
        bytes: &[u8],
        listed: &Listed,
        metadata: &Metadata,
        schema: &Schema,
        paths: &Paths,
    ) -> Result<Option<Self>> {
        let (all, spec) = avro::read(bytes, "partition-spec-id")?;
        // Not by its length, which is stale in a table whose paths were rewritten.
        if listed.live_files > all.len() as i64 {
            return exec_err!("it has fewer files than the manifest list says");
        }
        let is_live = all
            .numbers("status")?
            .iter()
            .map(|status| Some(status != Some(REMOVED)))
            .collect::<BooleanArray>();
        if is_live.true_count() == 0 {
            return Ok(None);
        }
        let entries = Records(filter(&all.0, &is_live)?.as_struct().clone());
        let records = entries.record("data_file")?;
        if records.has_any("key_metadata") {
            return encrypted();
        }

        let spec = listed.spec.or_else(|| spec?.parse().ok()).unwrap_or(0) as i32;
        let (fields, values) = (metadata.spec(spec)?, records.column("partition"));
        let values = values.as_ref().and_then(|values| values.as_struct_opt());
        let stored = values.map(|values| values.columns()).unwrap_or_default();
        // A field whose column was dropped may have no values. The others then go by their names.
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
            let file = File {
                path: path.into(),
                // A file that the snapshot added has that of its part.
                sequence: at(&sequences, row).unwrap_or(listed.sequence),
                partition: Some((spec, partition.collect::<Result<_>>()?))
                    .filter(|_| is_partitioned),
            };
            files.push((
                file,
                paths.location(path, at(&sizes, row).unwrap_or(0) as u64)?,
            ));
        }
        match records
            .numbers("content")?
            .iter()
            .any(|content| content.unwrap_or(0) != 0)
        {
            true => deletes(files, &records).map(Self::Deletes),
            false => data(files, &records, fields, values, schema).map(Self::Data),
        }
        .map(Some)
    }
}

/// Writers differ in whether a day is a date or a number, and types may have been widened.
fn comparable(values: &ArrayRef) -> ArrayRef {
    let wide = match values.data_type() {
        DataType::Float32 => cast(values, &DataType::Float64).ok(),
        DataType::Decimal128(_, scale) => cast(values, &DataType::Decimal128(38, *scale)).ok(),
        _ => transforms::numbers(values).map(|numbers| Arc::new(numbers) as _),
    };
    wide.unwrap_or_else(|| values.clone())
}

fn check_format(format: Option<&str>, path: &str) -> Result<()> {
    match format.unwrap_or_default().to_uppercase().as_str() {
        "PARQUET" => Ok(()),
        other => {
            not_impl_err!("{path} is {other}, and only Parquet is supported in Iceberg tables")
        }
    }
}

fn data(
    located: Vec<(File, Location)>,
    records: &Records,
    fields: &[PartitionField],
    values: &[ArrayRef],
    schema: &Schema,
) -> Result<Data> {
    let (formats, rows) = (
        records.texts("file_format")?,
        records.numbers("record_count")?,
    );
    let mut files = Vec::with_capacity(located.len());
    for (row, (file, location)) in located.into_iter().enumerate() {
        check_format(at(&formats, row), &file.path)?;
        let rows = at(&rows, row).and_then(|rows| rows.try_into().ok());
        files.push((file, DataFile::new(location, rows)));
    }
    let partitions = fields.iter().zip(values);
    let partitions = partitions
        .map(|(field, values)| (field.source_id, field.transform.clone(), values.clone()));
    let mut data = Data {
        files,
        columns: Vec::new(),
        partitions: partitions.collect(),
    };

    let metrics = Metrics::new(records);
    let columns = schema
        .fields()
        .iter()
        .map(|field| data.known(field, Some(&metrics)));
    data.columns = columns.collect::<Result<_>>()?;
    Ok(data)
}

impl Data {
    /// What is known of a top-level column in each file.
    pub fn known(&self, field: &Field, metrics: Option<&Metrics>) -> Result<Option<ColumnStats>> {
        let (identity, data_type) = (Identity::of(field), field.data_type());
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

/// `None` if a value would be lost.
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

fn deletes(
    located: Vec<(File, Location)>,
    records: &Records,
) -> Result<Vec<(File, Location, Deletion)>> {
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
        let deletion = if format.is_some_and(|format| format.eq_ignore_ascii_case("puffin")) {
            let (Some(offset), Some(len), Some(rows), Some(of)) =
                (count(&offsets), count(&lens), count(&rows), target)
            else {
                return exec_err!(
                    "it does not say where in {} a deletion vector is",
                    file.path
                );
            };
            Deletion::Vector {
                offset,
                len,
                rows,
                of: of.into(),
            }
        } else {
            check_format(format, &file.path)?;
            let ids = ids.as_ref().and_then(|ids| at(ids.as_list::<i32>(), row));
            let bound =
                |bound: &ArrayRef| target.or(at(bound.as_string::<i32>(), row)).map(Into::into);
            match (at(&contents, row), ids.filter(|ids| !ids.is_empty())) {
                (Some(1), _) => Deletion::Positions(bound(&lower), bound(&upper)),
                (Some(2), Some(ids)) => {
                    Deletion::Equality(ids.as_primitive::<Int32Type>().values().to_vec())
                }
                _ => return exec_err!("it does not say how {} deletes rows", file.path),
            }
        };
        deletes.push((file, location, deletion));
    }
    Ok(deletes)
}

//! Joins the manifest files of an Iceberg snapshot into one manifest.

use std::sync::Arc;

use datafusion::arrow::array::Array;
use datafusion::arrow::compute::concat;
use datafusion::arrow::datatypes::{Field, FieldRef, Schema};
use datafusion::common::{Result, ScalarValue, exec_err};

use super::deletes::DeleteIndex;
use super::manifest_file::{DataManifest, ManifestFile};
use super::manifest_list::ManifestListEntry;
use super::metadata::{Metadata, Snapshot};
use super::{schema, transforms};
use skyline_scan::{Bounds, ColumnStats, DataFile, FieldIdentity, FileLookup, Manifest, Remark};

/// Builds the manifest of all data files in `manifest_files`, each with the deletes that apply to
/// it.
pub(super) fn manifest(
    manifest_files: Vec<ManifestFile>,
    schema: &Schema,
    metadata: &Metadata,
) -> Result<Manifest> {
    let (mut index, mut data) = (DeleteIndex::default(), Vec::new());
    for manifest_file in manifest_files {
        match manifest_file {
            ManifestFile::Data(manifest_file) => data.push(manifest_file),
            ManifestFile::Deletes(all) => all.into_iter().for_each(|(a, b, c)| index.add(a, b, c)),
        }
    }

    // Each field that equality deletes compare becomes a hidden column after the table's own. So it
    // can be read even if a query does not select it, or it has been dropped from the table.
    let mut fields: Vec<FieldRef> = schema.fields().to_vec();
    for &id in &index.keys {
        let key = schema::key(metadata, id)?;
        for manifest_file in &mut data {
            manifest_file
                .columns
                .push(manifest_file.column_stats(&key, None)?);
        }
        // The leading NUL keeps queries from naming the hidden column.
        let name = format!("\0{}", key.name());
        fields.push(Arc::new(key.with_name(name)));
    }
    let columns = fields
        .iter()
        .enumerate()
        .map(|(nth, field)| column(&data, nth, field));
    let columns = columns.collect::<Result<_>>()?;

    let files = data
        .into_iter()
        .flat_map(|manifest_file| manifest_file.files)
        .map(|(logged, data_file)| {
            let deletes = index.of(logged);
            Arc::new(DataFile {
                deletes,
                ..data_file
            })
        });
    Ok(Manifest {
        keys: index.keys.len(),
        ..Manifest::logged(Schema::new(fields), files.collect(), columns)
    })
}

/// Returns a warning if `manifest_files` and the `unread` ones have fewer files than the summary of
/// `snapshot` counts, and fails if they have no data at all though it counts some.
///
/// Nothing else shows that a manifest list was cut between two blocks. But each writer carries the
/// counts on from the last summary, so one mistake stays in them, and they cannot be binding.
pub(super) fn shortfall(
    manifest_files: &[ManifestFile],
    unread: &[&ManifestListEntry],
    snapshot: &Snapshot,
) -> Result<Option<Remark>> {
    let (mut data, mut deletes) = (0, 0);
    for manifest_file in manifest_files {
        match manifest_file {
            ManifestFile::Data(listed) => data += listed.files.len() as u64,
            ManifestFile::Deletes(listed) => deletes += listed.len() as u64,
        }
    }
    for listed in unread {
        let count = if listed.has_deletes == Some(true) {
            &mut deletes
        } else {
            &mut data
        };
        *count = listed.live_files.unsigned_abs().saturating_add(*count);
    }
    for (kind, found) in [("data", data), ("delete", deletes)] {
        let total = snapshot.total(&format!("total-{kind}-files"));
        let Some(total) = total.filter(|&total| total > found) else {
            continue;
        };
        let fact = format!("snapshot counts {total} {kind} files, but its manifests list {found}");
        if data == 0 && kind == "data" {
            return exec_err!("its {fact}");
        }
        return Ok(Some(Remark {
            text: format!(
                "The Iceberg table's {fact}. Its metadata may be damaged, and rows be wrong."
            ),
            is_doubtful: true,
            column: None,
        }));
    }
    Ok(None)
}

/// Concatenates the statistics of the `nth` column over all manifest files. Returns `None` if none
/// of them has any.
fn column(data: &[DataManifest], nth: usize, field: &Field) -> Result<Option<ColumnStats>> {
    if data
        .iter()
        .all(|manifest_file| manifest_file.columns[nth].is_none())
    {
        return Ok(None);
    }
    let column_stats = |manifest_file: &DataManifest| {
        let unknown = || {
            ColumnStats::bounded(Bounds::unknown(
                field.data_type(),
                manifest_file.files.len(),
            ))
        };
        manifest_file.columns[nth].clone().unwrap_or_else(unknown)
    };
    let (bounds, flags): (Vec<_>, Vec<_>) = data
        .iter()
        .map(column_stats)
        .map(|k| (k.bounds, k.is_constant))
        .unzip();
    Ok(Some(ColumnStats {
        bounds: Bounds::concat(&bounds, field.data_type())?,
        is_constant: concat(&flags.iter().map(AsRef::as_ref).collect::<Vec<_>>())?,
        lookup: buckets(data, field),
    }))
}

/// Returns a lookup of the files that may hold a given value of `field`, or `None` if no file is
/// partitioned by a `bucket` transform of that field.
///
/// Buckets give no bounds, but a file in another bucket than the value's cannot hold the value.
fn buckets(data: &[DataManifest], field: &Field) -> Option<FileLookup> {
    let id = FieldIdentity::of(field).id;
    // For each file, `buckets` has the number of buckets in its spec, and the file's own bucket.
    let mut buckets: Vec<Option<(i64, i64)>> = Vec::new();
    for manifest_file in data {
        let mut fields = manifest_file
            .partitions
            .iter()
            .filter(|field| field.0 == id);
        let bucketed = fields.find_map(|(_, transform, values)| {
            transforms::parameter(transform, "bucket").zip(transforms::numbers(values))
        });
        let of = |file| {
            bucketed
                .as_ref()
                .filter(|b| b.1.is_valid(file))
                .map(|b| (b.0, b.1.value(file)))
        };
        buckets.extend((0..manifest_file.files.len()).map(of));
    }
    let data_type = field.data_type().clone();
    buckets.iter().any(Option::is_some).then(|| {
        Arc::new(move |value: &ScalarValue| {
            let hash = transforms::hash(value).filter(|_| value.data_type() == data_type)?;
            Some(
                buckets
                    .iter()
                    .map(|b| b.is_none_or(|(count, own)| hash % count == own))
                    .collect(),
            )
        }) as FileLookup
    })
}

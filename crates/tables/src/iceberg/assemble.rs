//! Joins the parts of a snapshot into one manifest.

use std::sync::Arc;

use datafusion::arrow::array::Array;
use datafusion::arrow::compute::concat;
use datafusion::arrow::datatypes::{Field, FieldRef, Schema};
use datafusion::common::{Result, ScalarValue};

use super::deletes::Index;
use super::metadata::Metadata;
use super::part::{Data, Part};
use super::{schema, transforms};
use skyline_scan::{Bounds, ColumnStats, DataFile, FileLookup, Identity, Manifest};

pub(super) fn manifest(parts: Vec<Part>, schema: &Schema, metadata: &Metadata) -> Result<Manifest> {
    let (mut index, mut data) = (Index::default(), Vec::new());
    for part in parts {
        match part {
            Part::Data(part) => data.push(part),
            Part::Deletes(all) => all.into_iter().for_each(|(a, b, c)| index.add(a, b, c)),
        }
    }

    let mut fields: Vec<FieldRef> = schema.fields().to_vec();
    for &id in &index.keys {
        let key = schema::key(metadata, id)?;
        for part in &mut data {
            part.columns.push(part.known(&key, None)?);
        }
        // No query can name it.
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
        .flat_map(|part| part.files)
        .map(|(logged, entry)| {
            let deletes = index.of(logged);
            Arc::new(DataFile { deletes, ..entry })
        });
    Ok(Manifest {
        keys: index.keys.len(),
        ..Manifest::logged(Schema::new(fields), files.collect(), columns)
    })
}

fn column(data: &[Data], nth: usize, field: &Field) -> Result<Option<ColumnStats>> {
    if data.iter().all(|part| part.columns[nth].is_none()) {
        return Ok(None);
    }
    let known = |part: &Data| {
        let unknown = || ColumnStats::bounded(Bounds::unknown(field.data_type(), part.files.len()));
        part.columns[nth].clone().unwrap_or_else(unknown)
    };
    let (bounds, flags): (Vec<_>, Vec<_>) = data
        .iter()
        .map(known)
        .map(|k| (k.bounds, k.is_constant))
        .unzip();
    Ok(Some(ColumnStats {
        bounds: Bounds::concat(&bounds, field.data_type())?,
        is_constant: concat(&flags.iter().map(AsRef::as_ref).collect::<Vec<_>>())?,
        lookup: buckets(data, field),
    }))
}

/// A file in another bucket than a value's does not hold it.
fn buckets(data: &[Data], field: &Field) -> Option<FileLookup> {
    let id = Identity::of(field).id;
    // For each file, the number of buckets and its own.
    let mut buckets: Vec<Option<(i64, i64)>> = Vec::new();
    for part in data {
        let mut fields = part.partitions.iter().filter(|field| field.0 == id);
        let bucketed = fields.find_map(|(_, transform, values)| {
            transforms::parameter(transform, "bucket").zip(transforms::numbers(values))
        });
        let of = |file| {
            bucketed
                .as_ref()
                .filter(|b| b.1.is_valid(file))
                .map(|b| (b.0, b.1.value(file)))
        };
        buckets.extend((0..part.files.len()).map(of));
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

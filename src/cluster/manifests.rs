//! Sends tables by path to a cluster.
//!
//! The client lists the table, and sends its manifest along with the plan. So all tasks read one
//! snapshot, and only the client needs a cache. A manifest travels as three parts:
//!
//! | Part | Encoding | Contents |
//! |---|---|---|
//! | Header | JSON | [`ManifestHeader`] |
//! | Schema | Arrow IPC without rows | The table's columns |
//! | Files | Arrow IPC with Zstandard | A row for each file, as below |
//!
//! A file's row has the index of its store, its deletes as JSON, the columns of
//! [`files_to_columns`], and then five columns for each table column that has statistics: the four
//! of its [`Bounds`], and `is_constant`.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray, UInt32Array};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::ipc::CompressionType;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::cast::{as_string_array, as_uint32_array};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNodeRecursion};
use datafusion::common::{Result, internal_err, not_impl_err};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::{LogicalPlan, TableScan};
use serde::{Deserialize, Serialize};

use super::{encode_message, external};
use skyline_scan::{
    Bounds, ColumnStats, DataFile, Delete, Deletes, Int96, Manifest, batch_of, files_from_columns,
    files_to_columns, from_ipc, to_ipc,
};
use skyline_scan::{Misread, Remark};
use skyline_tables::{ManifestSource, ManifestTable};
use skyline_text::Reading;

/// A source that always gives the same manifest, and never looks at the table again.
#[derive(Debug)]
struct PinnedManifest(Arc<Manifest>);

#[async_trait]
impl ManifestSource for PinnedManifest {
    async fn latest(&self, _: &dyn Session) -> Result<(Arc<Manifest>, Vec<String>)> {
        // Only a registered table asks its source for partition columns.
        Ok((self.0.clone(), Vec::new()))
    }

    fn pinned(&self) -> Option<&Manifest> {
        Some(&self.0)
    }
}

/// Returns a table that consists of the files in `manifest`. `partitions` names its partition
/// columns.
fn pinned_table(
    schema: SchemaRef,
    partitions: Vec<String>,
    manifest: Manifest,
) -> Arc<dyn TableProvider> {
    Arc::new(ManifestTable::new(
        schema,
        partitions,
        Arc::new(PinnedManifest(Arc::new(manifest))),
    ))
}

/// Returns `plan` with each table by path pinned to its present manifest, cut down to the files and
/// columns that its scan needs.
pub(super) async fn pinned(plan: &LogicalPlan, session: &dyn Session) -> Result<LogicalPlan> {
    let mut scans = Vec::new();
    plan.apply_with_subqueries(|plan| {
        if let LogicalPlan::TableScan(scan) = plan {
            scans.push(scan.clone());
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    // A manifest is loaded asynchronously, which a tree walk cannot do, so the scans were collected
    // first. The snapshots are held so that all scans of one table share one.
    let (mut tables, mut snapshots) = (Vec::new(), Vec::new());
    for scan in scans {
        let provider = source_as_provider(&scan.source)?;
        if let Some(open) = provider.downcast_ref::<ManifestTable>() {
            let filters = unnormalize_cols(scan.filters.iter().cloned());
            let (snapshot, manifest) = open
                .manifest(session, scan.projection.as_ref(), &filters)
                .await?;
            snapshots.push(snapshot);
            tables.push((
                scan,
                pinned_table(open.schema(), open.partitions.clone(), manifest),
            ));
        }
    }
    let replace = |plan| {
        let LogicalPlan::TableScan(scan) = plan else {
            return Ok(Transformed::no(plan));
        };
        // The equality of scans ignores their sources, so those are compared too.
        let is_it = |other: &TableScan| *other == scan && Arc::ptr_eq(&other.source, &scan.source);
        let table = tables.iter().find(|(other, _)| is_it(other));
        let source = table.map_or(scan.source.clone(), |(_, t)| provider_as_source(t.clone()));
        Ok(Transformed::yes(LogicalPlan::TableScan(TableScan {
            source,
            ..scan
        })))
    };
    plan.clone().transform_up_with_subqueries(replace).data()
}

/// Encodes a table that [`pinned`] has made. Any other table by path is refused.
pub(super) fn encode_table(table: &ManifestTable, bytes: &mut Vec<u8>) -> Result<()> {
    match table.source.pinned() {
        Some(manifest) => encode_message(&table.partitions, encode(manifest)?, bytes),
        None => not_impl_err!("a table by path reaches a cluster only through `cluster::connect`"),
    }
}

/// Rebuilds the table that [`encode_table`] encoded.
pub(super) fn decode_table(
    schema: SchemaRef,
    partitions: Vec<String>,
    parts: &[Vec<u8>],
) -> Result<Arc<dyn TableProvider>> {
    Ok(pinned_table(schema, partitions, decode(parts)?.0))
}

/// The part of an encoded manifest that is not stored as a row for each file. `D` is a borrowed
/// [`Delete`] when encoding, and an owned one when decoding.
#[derive(Serialize, Deserialize)]
struct ManifestHeader<D> {
    /// Whether the table has a log, as Delta and Iceberg do. The schema then carries the identities
    /// of its fields.
    is_logged: bool,
    keys: usize,
    int96: Int96,
    misread: Misread,
    note: Option<String>,
    remarks: Vec<Remark>,
    version: Option<i64>,
    /// How each file is read, if the files are text. It is empty for Parquet.
    readings: Vec<Reading>,
    /// The URLs of the distinct object stores, which the files refer to by index.
    stores: Vec<String>,
    /// For each column of the schema, whether the files' rows have its statistics.
    is_known: Vec<bool>,
    /// The distinct deletes, which the files refer to by index, since many files may share one.
    deletes: Vec<D>,
}

/// Encodes a manifest as its three parts: the header, the schema, and a row for each file.
pub(super) fn encode(manifest: &Manifest) -> Result<Vec<Vec<u8>>> {
    let mut header = ManifestHeader {
        is_logged: manifest.identities.is_some(),
        keys: manifest.keys,
        int96: manifest.int96.clone(),
        misread: manifest.misread.clone(),
        note: manifest.note.clone(),
        remarks: manifest.remarks.clone(),
        version: manifest.version,
        readings: (manifest.files.iter())
            .filter_map(|file| file.reading_as().map(Arc::unwrap_or_clone))
            .collect(),
        stores: Vec::new(),
        is_known: manifest.columns.iter().map(Option::is_some).collect(),
        deletes: Vec::<&Delete>::new(),
    };
    let (mut stores, mut deletes, mut numbers) = (Vec::new(), Vec::new(), HashMap::new());
    for file in &manifest.files {
        let store = file.location.store.as_str();
        let known = header.stores.iter().position(|known| known == store);
        stores.push(known.unwrap_or(header.stores.len()) as u32);
        header
            .stores
            .extend(known.is_none().then(|| store.to_owned()));
        let Some(Deletes { name, all }) = &file.deletes else {
            deletes.push(None);
            continue;
        };
        let mut listed = Vec::new();
        for delete in all {
            listed.push(*numbers.entry(Arc::as_ptr(delete)).or_insert_with(|| {
                header.deletes.push(delete);
                header.deletes.len() - 1
            }));
        }
        deletes.push(Some(
            serde_json::to_string(&(name, listed)).map_err(external)?,
        ));
    }
    let mut columns: Vec<ArrayRef> = vec![
        Arc::new(UInt32Array::from(stores)),
        Arc::new(StringArray::from(deletes)),
    ];
    columns.extend(files_to_columns(&manifest.files));
    for known in manifest.columns.iter().flatten() {
        columns.extend(
            known
                .bounds
                .arrays()
                .into_iter()
                .chain([&known.is_constant])
                .cloned(),
        );
    }
    let schema = manifest.identities.as_ref().unwrap_or(&manifest.schema);
    Ok(vec![
        serde_json::to_vec(&header).map_err(external)?,
        to_ipc(&RecordBatch::new_empty(schema.clone()), None)?,
        to_ipc(&batch_of(columns)?, Some(CompressionType::ZSTD))?,
    ])
}

/// Decodes a manifest from the first three of `parts`, and returns it with the parts that follow.
pub(super) fn decode(parts: &[Vec<u8>]) -> Result<(Manifest, &[Vec<u8>])> {
    let [header, schema, rows, rest @ ..] = parts else {
        return internal_err!("a manifest arrived incomplete");
    };
    let header: ManifestHeader<Delete> = serde_json::from_slice(header).map_err(external)?;
    let (schema, rows) = (from_ipc(schema)?.schema(), from_ipc(rows)?);
    let (numbers, deletes) = (
        as_uint32_array(rows.column(0))?,
        as_string_array(rows.column(1))?,
    );
    let stores = header
        .stores
        .iter()
        .map(|url| ObjectStoreUrl::parse(url).map(Arc::new));
    let stores = stores.collect::<Result<Vec<_>>>()?;
    let shared: Vec<_> = header.deletes.into_iter().map(Arc::new).collect();

    let mut columns = &rows.columns()[2..];
    let listed_files = files_from_columns(&mut columns, |file| {
        stores[numbers.value(file) as usize].clone()
    })?;
    let (mut files, mut readings) = (Vec::new(), header.readings.into_iter());
    for (file, json) in listed_files.into_iter().zip(deletes) {
        let listed = json.map(serde_json::from_str::<(String, Vec<usize>)>);
        let deletes = listed.transpose().map_err(external)?.map(|(name, listed)| {
            let all = listed.iter().map(|&nth| shared[nth].clone()).collect();
            Deletes { name, all }
        });
        let reading = readings.next().map(|reading| Arc::new(reading) as _);
        files.push(Arc::new(DataFile {
            deletes,
            reading,
            ..file
        }));
    }
    let mut known = columns
        .as_chunks::<5>()
        .0
        .iter()
        .cloned()
        .map(|[bounds @ .., is_constant]| ColumnStats {
            is_constant,
            ..ColumnStats::bounded(Bounds::from_arrays(bounds))
        });
    let columns = header
        .is_known
        .iter()
        .map(|is_known| is_known.then(|| known.next())?);
    let manifest = match header.is_logged {
        true => Manifest::logged(Arc::unwrap_or_clone(schema), files, columns.collect()),
        false => Manifest::new(schema, files, columns.collect()),
    };
    let manifest = Manifest {
        keys: header.keys,
        int96: header.int96,
        misread: header.misread,
        note: header.note,
        remarks: header.remarks,
        version: header.version,
        ..manifest
    };
    Ok((manifest, rest))
}

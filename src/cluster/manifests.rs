//! Tables by path on a cluster. The client lists the table, and sends the manifest along. So all
//! tasks read one snapshot, and only the client needs a cache.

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

use super::{external, seal};
use skyline_scan::Remark;
use skyline_scan::{
    Bounds, ColumnStats, DataFile, Delete, Deletes, Int96, Manifest, batch_of, entries_from,
    entries_to, from_ipc, to_ipc,
};
use skyline_tables::{ManifestSource, ManifestTable};
use skyline_text::Reading;

#[derive(Debug)]
struct Pinned(Arc<Manifest>);

#[async_trait]
impl ManifestSource for Pinned {
    async fn latest(&self, _: &dyn Session) -> Result<Arc<Manifest>> {
        Ok(self.0.clone())
    }

    fn pinned(&self) -> Option<&Manifest> {
        Some(&self.0)
    }
}

fn table(schema: SchemaRef, partitions: Vec<String>, manifest: Manifest) -> Arc<dyn TableProvider> {
    Arc::new(ManifestTable::new(
        schema,
        partitions,
        Arc::new(Pinned(Arc::new(manifest))),
    ))
}

/// The plan with each table cut down to the files and columns that its scan needs today.
pub(super) async fn pinned(plan: &LogicalPlan, session: &dyn Session) -> Result<LogicalPlan> {
    let mut scans = Vec::new();
    plan.apply_with_subqueries(|plan| {
        if let LogicalPlan::TableScan(scan) = plan {
            scans.push(scan.clone());
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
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
                table(open.schema(), open.partitions.clone(), manifest),
            ));
        }
    }
    let replace = |plan| {
        let LogicalPlan::TableScan(scan) = plan else {
            return Ok(Transformed::no(plan));
        };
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

pub(super) fn encode_table(table: &ManifestTable, bytes: &mut Vec<u8>) -> Result<()> {
    match table.log.pinned() {
        Some(manifest) => seal(&table.partitions, encode(manifest)?, bytes),
        None => not_impl_err!("a table by path reaches a cluster only through `cluster::connect`"),
    }
}

pub(super) fn decode_table(
    schema: SchemaRef,
    partitions: Vec<String>,
    parts: &[Vec<u8>],
) -> Result<Arc<dyn TableProvider>> {
    Ok(table(schema, partitions, decode(parts)?.0))
}

/// What is not in a manifest's columns.
#[derive(Serialize, Deserialize)]
struct Head<D> {
    is_logged: bool,
    keys: usize,
    int96: Int96,
    note: Option<String>,
    remarks: Vec<Remark>,
    /// For each file, if they are text.
    readings: Vec<Reading>,
    stores: Vec<String>,
    is_known: Vec<bool>,
    /// Many files may share one.
    deletes: Vec<D>,
}

/// The head as JSON, the schema, and a row for each file.
pub(super) fn encode(manifest: &Manifest) -> Result<Vec<Vec<u8>>> {
    let mut head = Head {
        is_logged: manifest.identities.is_some(),
        keys: manifest.keys,
        int96: manifest.int96.clone(),
        note: manifest.note.clone(),
        remarks: manifest.remarks.clone(),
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
        let known = head.stores.iter().position(|known| known == store);
        stores.push(known.unwrap_or(head.stores.len()) as u32);
        head.stores
            .extend(known.is_none().then(|| store.to_owned()));
        let Some(Deletes { name, all }) = &file.deletes else {
            deletes.push(None);
            continue;
        };
        let mut listed = Vec::new();
        for delete in all {
            listed.push(*numbers.entry(Arc::as_ptr(delete)).or_insert_with(|| {
                head.deletes.push(delete);
                head.deletes.len() - 1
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
    columns.extend(entries_to(&manifest.files));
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
        serde_json::to_vec(&head).map_err(external)?,
        to_ipc(&RecordBatch::new_empty(schema.clone()), None)?,
        to_ipc(&batch_of(columns)?, Some(CompressionType::ZSTD))?,
    ])
}

/// With the parts that follow it.
pub(super) fn decode(parts: &[Vec<u8>]) -> Result<(Manifest, &[Vec<u8>])> {
    let [head, schema, rows, rest @ ..] = parts else {
        return internal_err!("a manifest arrived incomplete");
    };
    let head: Head<Delete> = serde_json::from_slice(head).map_err(external)?;
    let (schema, rows) = (from_ipc(schema)?.schema(), from_ipc(rows)?);
    let (numbers, deletes) = (
        as_uint32_array(rows.column(0))?,
        as_string_array(rows.column(1))?,
    );
    let stores = head
        .stores
        .iter()
        .map(|url| ObjectStoreUrl::parse(url).map(Arc::new));
    let stores = stores.collect::<Result<Vec<_>>>()?;
    let shared: Vec<_> = head.deletes.into_iter().map(Arc::new).collect();

    let mut columns = &rows.columns()[2..];
    let entries = entries_from(&mut columns, |file| {
        stores[numbers.value(file) as usize].clone()
    })?;
    let (mut files, mut readings) = (Vec::new(), head.readings.into_iter());
    for (entry, json) in entries.into_iter().zip(deletes) {
        let listed = json.map(serde_json::from_str::<(String, Vec<usize>)>);
        let deletes = listed.transpose().map_err(external)?.map(|(name, listed)| {
            let all = listed.iter().map(|&nth| shared[nth].clone()).collect();
            Deletes { name, all }
        });
        let reading = readings.next().map(|reading| Arc::new(reading) as _);
        files.push(Arc::new(DataFile {
            deletes,
            reading,
            ..entry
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
    let columns = head
        .is_known
        .iter()
        .map(|is_known| is_known.then(|| known.next())?);
    let manifest = match head.is_logged {
        true => Manifest::logged(Arc::unwrap_or_clone(schema), files, columns.collect()),
        false => Manifest::new(schema, files, columns.collect()),
    };
    let manifest = Manifest {
        keys: head.keys,
        int96: head.int96,
        note: head.note,
        remarks: head.remarks,
        ..manifest
    };
    Ok((manifest, rest))
}

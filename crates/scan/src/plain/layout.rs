//! A manifest's columns and files as DataFusion's file scan wants them: partition columns last.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::table_schema::TableSchema;

use crate::manifest::Manifest;

pub struct Layout<'a> {
    manifest: &'a Manifest,
    /// The manifest's columns that the files hold.
    pub stored: Vec<usize>,
    partitions: Vec<usize>,
}

impl<'a> Layout<'a> {
    pub fn new(manifest: &'a Manifest, partitions: &[String]) -> Self {
        let is_partition = |&c: &usize| partitions.contains(manifest.schema.field(c).name());
        let (partitions, stored) = (0..manifest.columns.len()).partition(is_partition);
        Self {
            manifest,
            stored,
            partitions,
        }
    }

    pub fn table(&self) -> Result<TableSchema> {
        let schema = &self.manifest.schema;
        Ok(
            TableSchema::builder(Arc::new(schema.project(&self.stored)?))
                .with_table_partition_cols(schema.project(&self.partitions)?.fields().clone())
                .build(),
        )
    }

    /// Puts the columns back in the manifest's order.
    pub fn projection(&self) -> Vec<usize> {
        let order = || self.stored.iter().chain(&self.partitions);
        (0..self.manifest.columns.len())
            .filter_map(|column| order().position(|&c| c == column))
            .collect()
    }

    pub fn file(&self, index: usize) -> Result<PartitionedFile> {
        let constant = |&column: &usize| self.manifest.constant(index, column).transpose();
        let values = self.partitions.iter().filter_map(constant);
        let meta = self.manifest.files[index].location.meta.clone();
        Ok(PartitionedFile::new_from_meta(meta)
            .with_partition_values(values.collect::<Result<_>>()?))
    }
}

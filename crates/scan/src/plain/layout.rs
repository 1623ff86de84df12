//! Presents a manifest's columns and files in the form that DataFusion's file scans take.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::table_schema::TableSchema;

use crate::manifest::Manifest;

/// A manifest's columns in the order of DataFusion's file scans, which put partition columns last.
///
/// For the columns `[day, price, rating]` with the partition column `day`, the scan's table is
/// `[price, rating, day]`, and the projection `[2, 0, 1]` restores the manifest's order.
pub struct FileScanLayout<'a> {
    manifest: &'a Manifest,
    /// The indices of the manifest's columns that the files hold.
    pub(crate) stored: Vec<usize>,
    /// The indices of the manifest's partition columns.
    partitions: Vec<usize>,
}

impl<'a> FileScanLayout<'a> {
    /// Lays out a manifest, given the names of the table's partition columns.
    pub fn new(manifest: &'a Manifest, partitions: &[String]) -> Self {
        let is_partition = |&c: &usize| partitions.contains(manifest.schema.field(c).name());
        let (partitions, stored) = (0..manifest.columns.len()).partition(is_partition);
        Self {
            manifest,
            stored,
            partitions,
        }
    }

    /// Returns the scan's schema: the stored columns, and then the partition columns.
    pub fn table(&self) -> Result<TableSchema> {
        let schema = &self.manifest.schema;
        Ok(
            TableSchema::builder(Arc::new(schema.project(&self.stored)?))
                .with_table_partition_cols(schema.project(&self.partitions)?.fields().clone())
                .build(),
        )
    }

    /// Returns the projection of [`Self::table`] that puts the columns in the manifest's order.
    pub fn projection(&self) -> Vec<usize> {
        let order = || self.stored.iter().chain(&self.partitions);
        (0..self.manifest.columns.len())
            .filter_map(|column| order().position(|&c| c == column))
            .collect()
    }

    /// Returns the manifest's file with this index, together with its partition values.
    pub fn file(&self, index: usize) -> Result<PartitionedFile> {
        let constant = |&column: &usize| self.manifest.constant(index, column).transpose();
        let values = self.partitions.iter().filter_map(constant);
        let meta = self.manifest.files[index].location.meta.clone();
        Ok(PartitionedFile::new_from_meta(meta)
            .with_partition_values(values.collect::<Result<_>>()?))
    }
}

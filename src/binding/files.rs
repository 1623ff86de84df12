//! [`ParquetFiles`], the table of a pyarrow Dataset whose files can be read directly.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, ScalarValue};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use object_store::ObjectStoreExt;
use object_store::path::Path;

/// A table of exactly these local Parquet files, with a given schema and given partition values.
///
/// Nothing is inferred from the files or from their names. The scan is DataFusion's own, which a
/// skyline can take over and sample.
#[derive(Clone, Debug)]
pub struct ParquetFiles {
    /// The table's columns. A column that a file lacks is NULL in that file's rows.
    pub schema: SchemaRef,
    /// The absolute path of each file.
    pub paths: Vec<String>,
    /// The columns of `schema` that are not read from the files, with a row for each file.
    pub partitions: RecordBatch,
}

impl ParquetFiles {
    /// Returns the files as they are now, each with its partition values.
    async fn files(&self, session: &dyn Session) -> Result<Vec<PartitionedFile>> {
        let store = (session.runtime_env()).object_store(ObjectStoreUrl::local_filesystem())?;
        let mut files = Vec::new();
        for (row, path) in self.paths.iter().enumerate() {
            let meta = store.head(&Path::from_absolute_path(path)?).await?;
            let mut file = PartitionedFile::new_from_meta(meta);
            for column in self.partitions.columns() {
                (file.partition_values).push(ScalarValue::try_from_array(column, row)?);
            }
            files.push(file);
        }
        Ok(files)
    }
}

#[async_trait]
impl TableProvider for ParquetFiles {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _filters: &[Expr],
        _limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let wanted = datafusion::common::project_schema(&self.schema, projection)?;
        if self.paths.is_empty() {
            return Ok(Arc::new(EmptyExec::new(wanted)));
        }
        // DataFusion's scan has the partition columns last, wherever the table has them.
        let keys = self.partitions.schema();
        let stored = (self.schema.fields().iter()).filter(|f| keys.index_of(f.name()).is_err());
        let stored = Schema::new(stored.cloned().collect::<Vec<_>>());
        let layout = TableSchema::builder(Arc::new(stored))
            .with_table_partition_cols(keys.fields().clone())
            .build();
        let columns = (wanted.fields().iter()).map(|f| layout.table_schema().index_of(f.name()));
        let columns = columns.collect::<Result<_, _>>()?;

        let files = FileGroup::new(self.files(session).await?);
        let format = ParquetFormat::new().with_options(session.default_table_options().parquet);
        let source = format.file_source(layout);
        let config = FileScanConfigBuilder::new(ObjectStoreUrl::local_filesystem(), source)
            .with_file_groups(files.split_files(session.config().target_partitions()))
            .with_projection_indices(Some(columns))?;
        let plan = format.create_physical_plan(session, config.build()).await?;
        Ok(skyline_scan::checked(plan).data)
    }
}

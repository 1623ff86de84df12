//! Opens a table of an attached catalog, and asks the catalog again each time that it is read.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::{DataFusionError, ResolvedTableReference, Result, not_impl_err, plan_err};
use datafusion::physical_plan::ExecutionPlan;

use super::providers::read_only;
use super::{Catalogs, Need, TableEntry};
use crate::address::Address;
use crate::as_of::AsOf;
use crate::env::TableEnv;
use crate::iceberg;
use crate::provider::{Insert, ManifestSource, ManifestTable};
use crate::stores::scope;
use skyline_scan::{Manifest, Progress};

/// Opens the table `name`, or returns `None` if its catalog has no such table.
pub(super) async fn open(
    catalogs: Arc<Catalogs>,
    name: ResolvedTableReference,
    session: &dyn Session,
) -> Result<Option<ManifestTable>> {
    let source = Arc::new(AttachedSource {
        catalogs,
        name,
        as_of: None,
        has_versions: AtomicBool::new(false),
        has_scope: AtomicBool::new(false),
    });
    let read = source.read(session).await.map_err(|e| source.named(e))?;
    Ok(read
        .map(|(manifest, partitions)| ManifestTable::opened(manifest, partitions, source, session)))
}

/// Returns the columns of a table without listing its files, or `None` if it is not supported.
pub(super) async fn columns(
    entry: TableEntry,
    env: &Arc<TableEnv>,
    session: &dyn Session,
) -> Result<Option<SchemaRef>> {
    let schema = match entry {
        TableEntry::Iceberg(file, content) => iceberg::columns(&file, content, env).await,
        // Only the log has the columns of a Delta table. Those in Glue are often a placeholder.
        TableEntry::Delta(root) => {
            let read = async { delta(root, env)?.latest(session).await };
            read.await.map(|(manifest, _)| manifest.table_schema())
        }
        TableEntry::Parquet(declared) => Ok(declared.schema()),
        TableEntry::Unsupported(_) => return Ok(None),
    };
    match schema {
        Err(error) if matches!(error.find_root(), DataFusionError::NotImplemented(_)) => Ok(None),
        other => other.map(Some),
    }
}

#[cfg(feature = "delta")]
fn delta(root: Address, env: &Arc<TableEnv>) -> Result<Arc<dyn ManifestSource>> {
    Ok(crate::delta::source(root, env))
}

#[cfg(not(feature = "delta"))]
fn delta(_: Address, _: &Arc<TableEnv>) -> Result<Arc<dyn ManifestSource>> {
    not_impl_err!("it is a table of Delta: build datafusion-skyline with the feature `delta`")
}

/// A name in an attached catalog, as the source of the manifests of whichever table has that name.
///
/// The catalog is found by its name too. So a view fails once its catalog is detached, and works
/// again when one is attached under that name, perhaps with a new token.
#[derive(Debug)]
struct AttachedSource {
    catalogs: Arc<Catalogs>,
    name: ResolvedTableReference,
    /// The version to read, or `None` for the current one.
    as_of: Option<AsOf>,
    /// Whether the table was of Iceberg or Delta when it was last read.
    has_versions: AtomicBool,
    /// Whether the table then came with credentials or an endpoint, which only this process has.
    has_scope: AtomicBool,
}

impl AttachedSource {
    fn named(&self, error: DataFusionError) -> DataFusionError {
        error.context(format!("Cannot open {}", self.name))
    }

    async fn read(&self, session: &dyn Session) -> Result<Option<(Arc<Manifest>, Vec<String>)>> {
        let (name, env) = (&self.name, &self.catalogs.resolver.env);
        let Some(attachment) = self.catalogs.get(&name.catalog) else {
            return plan_err!("the catalog {} has been detached", name.catalog);
        };
        Progress::of(session.config()).set_opening(format!("asking the catalog {}", name.catalog));
        let Some(entry) = attachment
            .client
            .load(&name.schema, &name.table, Need::Rows)
            .await?
        else {
            return Ok(None);
        };
        let has_scope =
            matches!(&entry, TableEntry::Iceberg(file, _) if scope::of(file.store_url()).is_some());
        self.has_scope.store(has_scope, Relaxed);
        self.has_versions
            .store(!matches!(entry, TableEntry::Parquet(_)), Relaxed);

        let source = match entry {
            TableEntry::Iceberg(file, content) => iceberg::source(file, content, env).await?,
            TableEntry::Delta(root) => delta(root, env)?,
            TableEntry::Parquet(_) if self.as_of.is_some() => return has_no_versions(),
            TableEntry::Parquet(declared) => {
                let manifest = Arc::new(declared.manifest(env, session).await?);
                let partitions = declared.partition_columns.iter().map(|f| f.name().clone());
                return Ok(Some((manifest, partitions.collect())));
            }
            TableEntry::Unsupported(reason) => {
                return not_impl_err!("{reason}, which is not supported");
            }
        };
        let source = match &self.as_of {
            Some(as_of) => source.at(as_of.clone()).map_or_else(has_no_versions, Ok)?,
            None => source,
        };
        source.latest(session).await.map(Some)
    }
}

fn has_no_versions<T>() -> Result<T> {
    plan_err!("it is plain Parquet, which has no versions")
}

#[async_trait]
impl ManifestSource for AttachedSource {
    async fn latest(&self, session: &dyn Session) -> Result<(Arc<Manifest>, Vec<String>)> {
        let read = self.read(session).await.and_then(|read| match read {
            Some(read) => Ok(read),
            None => plan_err!("the catalog {} no longer has it", self.name.catalog),
        });
        read.map_err(|error| self.named(error))
    }

    fn at(&self, as_of: AsOf) -> Option<Arc<dyn ManifestSource>> {
        let source = Self {
            catalogs: self.catalogs.clone(),
            name: self.name.clone(),
            as_of: Some(as_of),
            has_versions: AtomicBool::new(true),
            has_scope: AtomicBool::new(self.is_private()),
        };
        self.has_versions
            .load(Relaxed)
            .then(|| Arc::new(source) as _)
    }

    fn is_private(&self) -> bool {
        self.has_scope.load(Relaxed)
    }

    async fn insert(&self, _: Insert<'_>) -> Result<Arc<dyn ExecutionPlan>> {
        read_only(&self.name.catalog)
    }
}

//! A session's catalogs, in which a name that is no table may be a path.

use std::sync::{Arc, Weak};

use async_trait::async_trait;
use datafusion::catalog::{CatalogProvider, CatalogProviderList, SchemaProvider, TableProvider};
use datafusion::common::{Result, internal_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::TableType;
use parking_lot::RwLock;

use super::format::Kind;
use super::lakes::Lakes;
use super::open::by_name;
use super::statements::KeptPlans;

#[derive(Clone, Debug)]
pub(super) struct Paths {
    pub state: Weak<RwLock<SessionState>>,
    pub lakes: Arc<Lakes>,
    pub kept_plans: Arc<KeptPlans>,
}

impl Paths {
    pub fn around<T: ?Sized>(&self, inner: Arc<T>) -> Arc<WithPaths<T>> {
        let paths = self.clone();
        Arc::new(WithPaths { inner, paths })
    }

    async fn table(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        // Every name that is not in the catalog comes here, also that of a table being created.
        let is_path = name.contains(['/', '\\']) || Kind::of(name).is_some() || name == "-";
        let is_path = is_path || (name.contains('.') && std::path::Path::new(name).is_file());
        if !is_path && !std::path::Path::new(name).exists() {
            return Ok(None);
        }
        let Some(state) = self.state.upgrade().map(|state| state.read().clone()) else {
            return internal_err!("the session has ended");
        };
        match by_name(name, &self.lakes, &state).await {
            Ok(table) => Ok(Some(table)),
            Err(_) if !is_path => Ok(None),
            Err(error) => Err(error.context(format!("Cannot open '{name}'"))),
        }
    }
}

/// Like DataFusion's `DynamicFileCatalog`, but it also sees when a view is made.
#[derive(Debug)]
pub(super) struct WithPaths<T: ?Sized> {
    inner: Arc<T>,
    paths: Paths,
}

impl CatalogProviderList for WithPaths<dyn CatalogProviderList> {
    fn register_catalog(
        &self,
        name: String,
        catalog: Arc<dyn CatalogProvider>,
    ) -> Option<Arc<dyn CatalogProvider>> {
        self.inner.register_catalog(name, catalog)
    }

    fn catalog_names(&self) -> Vec<String> {
        self.inner.catalog_names()
    }

    fn catalog(&self, name: &str) -> Option<Arc<dyn CatalogProvider>> {
        Some(self.paths.around(self.inner.catalog(name)?))
    }
}

impl CatalogProvider for WithPaths<dyn CatalogProvider> {
    fn schema_names(&self) -> Vec<String> {
        self.inner.schema_names()
    }

    fn schema(&self, name: &str) -> Option<Arc<dyn SchemaProvider>> {
        Some(self.paths.around(self.inner.schema(name)?))
    }

    fn register_schema(
        &self,
        name: &str,
        schema: Arc<dyn SchemaProvider>,
    ) -> Result<Option<Arc<dyn SchemaProvider>>> {
        self.inner.register_schema(name, schema)
    }

    fn deregister_schema(
        &self,
        name: &str,
        cascade: bool,
    ) -> Result<Option<Arc<dyn SchemaProvider>>> {
        self.inner.deregister_schema(name, cascade)
    }
}

#[async_trait]
impl SchemaProvider for WithPaths<dyn SchemaProvider> {
    fn owner_name(&self) -> Option<&str> {
        self.inner.owner_name()
    }

    fn table_names(&self) -> Vec<String> {
        self.inner.table_names()
    }

    async fn table(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        match self.inner.table(name).await? {
            Some(table) => Ok(Some(table)),
            None => self.paths.table(name).await,
        }
    }

    async fn table_type(&self, name: &str) -> Result<Option<TableType>> {
        self.inner.table_type(name).await
    }

    fn register_table(
        &self,
        name: String,
        table: Arc<dyn TableProvider>,
    ) -> Result<Option<Arc<dyn TableProvider>>> {
        self.paths.kept_plans.add();
        self.inner.register_table(name, table)
    }

    fn deregister_table(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        self.inner.deregister_table(name)
    }

    fn table_exist(&self, name: &str) -> bool {
        self.inner.table_exist(name)
    }
}

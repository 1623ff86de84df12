//! Wraps a session's catalogs, so that a name that is not a registered table is tried as a path.

use std::sync::{Arc, Weak};

use async_trait::async_trait;
use datafusion::catalog::{CatalogProvider, CatalogProviderList, SchemaProvider, TableProvider};
use datafusion::common::{Result, internal_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::TableType;
use parking_lot::RwLock;

use super::env::TableEnv;
use super::file_kind::FileKind;
use super::open::open_by_name;
use super::provider::ManifestTable;
use super::registered::FollowSchemas;
use super::statements::KeptPlans;

/// Opens the names that the session's catalogs do not know.
#[derive(Clone, Debug)]
pub(super) struct PathResolver {
    /// The session's state. The reference is weak because that state owns the catalogs.
    pub state: Weak<RwLock<SessionState>>,
    pub env: Arc<TableEnv>,
    pub kept_plans: Arc<KeptPlans>,
}

impl PathResolver {
    /// Wraps a list of catalogs, a catalog or a schema, so that its lookups fall back on paths.
    pub fn wrap<T: ?Sized>(&self, inner: Arc<T>) -> Arc<WithPaths<T>> {
        let resolver = self.clone();
        Arc::new(WithPaths { inner, resolver })
    }

    /// Returns a registered table with its present columns, if the session has [`FollowSchemas`].
    async fn followed(&self, table: Arc<dyn TableProvider>) -> Arc<dyn TableProvider> {
        if let Some(declared) = table.downcast_ref::<ManifestTable>()
            && declared.get_table_definition().is_some()
            && let Some(state) = self.state.upgrade().map(|state| state.read().clone())
            && state.config().get_extension::<FollowSchemas>().is_some()
        {
            return declared.followed(&state).await;
        }
        table
    }

    /// Opens `name` as a path, or returns `None` if it is not one.
    ///
    /// A name that looks like a path reports why it cannot be opened. A bare word such as `hotels`
    /// is tried only if a local file or folder has that name, and a failure means "no such table".
    async fn table(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        // Every name that is not in the catalog comes here, even that of a table being created.
        let is_path = name.contains(['/', '\\']) || FileKind::of(name).is_some() || name == "-";
        let is_path = is_path || (name.contains('.') && std::path::Path::new(name).is_file());
        if !is_path && !std::path::Path::new(name).exists() {
            return Ok(None);
        }
        let Some(state) = self.state.upgrade().map(|state| state.read().clone()) else {
            return internal_err!("the session has ended");
        };
        match open_by_name(name, &self.env, &state).await {
            Ok(table) => Ok(Some(table)),
            Err(_) if !is_path => Ok(None),
            Err(error) => Err(error.context(format!("Cannot open '{name}'"))),
        }
    }
}

/// A list of catalogs, a catalog or a schema in which paths are tables. It is like DataFusion's
/// `DynamicFileCatalog`, but it also tells [`KeptPlans`] when a view is registered.
#[derive(Debug)]
pub(super) struct WithPaths<T: ?Sized> {
    inner: Arc<T>,
    resolver: PathResolver,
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
        Some(self.resolver.wrap(self.inner.catalog(name)?))
    }
}

impl CatalogProvider for WithPaths<dyn CatalogProvider> {
    fn schema_names(&self) -> Vec<String> {
        self.inner.schema_names()
    }

    fn schema(&self, name: &str) -> Option<Arc<dyn SchemaProvider>> {
        Some(self.resolver.wrap(self.inner.schema(name)?))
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
            Some(table) => Ok(Some(self.resolver.followed(table).await)),
            None => self.resolver.table(name).await,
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
        // The table may be a view, whose plan holds tables that were opened just now.
        self.resolver.kept_plans.add();
        self.inner.register_table(name, table)
    }

    fn deregister_table(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        self.inner.deregister_table(name)
    }

    fn table_exist(&self, name: &str) -> bool {
        self.inner.table_exist(name)
    }
}

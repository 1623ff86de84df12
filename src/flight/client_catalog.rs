//! The server's catalogs as one client sees them, with its temporary views, and without paths.
//!
//! DataFusion finds tables only through a session's list of catalogs. [`ClientCatalog::state`]
//! wraps that list, its catalogs and their schemas, so that queries and `SHOW TABLES` see the
//! views, and the server's own catalogs are never changed.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{CatalogProvider, CatalogProviderList, SchemaProvider, TableProvider};
use datafusion::common::{ResolvedTableReference, Result, TableReference};
use datafusion::datasource::ViewTable;
use datafusion::execution::SessionState;
use datafusion::logical_expr::TableType;
use parking_lot::Mutex;

use super::policy;
use super::views::{View, Views};

/// What one call of one client can see.
#[derive(Debug)]
pub(super) struct ClientCatalog {
    /// The server's session with the client's settings. It has the server's tables, and no views of
    /// the client's.
    pub server: SessionState,
    pub views: Views,
    /// The views that the call has planned, so that all its uses of a view share one plan.
    planned: Mutex<HashMap<ResolvedTableReference, Arc<dyn TableProvider>>>,
}

impl ClientCatalog {
    pub fn new(server: SessionState, views: Views) -> Arc<Self> {
        let planned = Mutex::default();
        Arc::new(Self {
            server,
            views,
            planned,
        })
    }

    /// Returns a copy of the server's session in which the client's views are tables.
    pub fn state(self: &Arc<Self>) -> SessionState {
        let mut state = self.server.clone();
        state.register_catalog_list(Arc::new(Catalogs(self.clone())));
        state
    }

    /// Returns false if the server has no table or view `name`. A remote catalog may not know that
    /// until it is asked for the table.
    ///
    /// A session may open any name as a path, so this asks `table_exist`, which knows no paths.
    pub fn may_have(&self, name: &ResolvedTableReference) -> bool {
        let schema = self.server.schema_for_ref(name.clone());
        schema.is_ok_and(|schema| schema.table_exist(&name.table))
    }

    /// Opens the server's table or view `name`, if it has one.
    pub async fn server_table(
        &self,
        name: &ResolvedTableReference,
    ) -> Result<Option<Arc<dyn TableProvider>>> {
        if !self.may_have(name) {
            return Ok(None);
        }
        self.server
            .schema_for_ref(name.clone())?
            .table(&name.table)
            .await
    }

    /// Plans `view`, unless the call has done so already.
    async fn open(self: &Arc<Self>, view: &View) -> Result<Arc<dyn TableProvider>> {
        let name = view.name();
        if let Some(table) = self.planned.lock().get(&name) {
            return Ok(table.clone());
        }
        let plan = policy::plan_view(view, self).await;
        let plan = plan.map_err(|error| error.context(format!("In the temporary view {name}")))?;
        // A table of `information_schema` holds the list of catalogs, and so holds `self`. If
        // `self` held that table in turn, neither would ever be freed.
        let holds_self = policy::reads_metadata(&plan, &view.default_schema, |_| true);
        let table = Arc::new(ViewTable::new(plan, Some(view.sql.clone())));
        if !holds_self {
            self.planned.lock().insert(name, table.clone());
        }
        Ok(table)
    }
}

/// The server's list of catalogs, as a client sees it.
#[derive(Debug)]
struct Catalogs(Arc<ClientCatalog>);

impl CatalogProviderList for Catalogs {
    /// Registers nothing, since a client cannot change the server's catalogs.
    fn register_catalog(
        &self,
        _: String,
        _: Arc<dyn CatalogProvider>,
    ) -> Option<Arc<dyn CatalogProvider>> {
        None
    }

    fn catalog_names(&self) -> Vec<String> {
        self.0.server.catalog_list().catalog_names()
    }

    fn catalog(&self, name: &str) -> Option<Arc<dyn CatalogProvider>> {
        Some(Arc::new(Catalog {
            inner: self.0.server.catalog_list().catalog(name)?,
            name: name.into(),
            client: self.0.clone(),
        }))
    }
}

/// One of the server's catalogs, as a client sees it.
#[derive(Debug)]
struct Catalog {
    inner: Arc<dyn CatalogProvider>,
    name: String,
    client: Arc<ClientCatalog>,
}

impl CatalogProvider for Catalog {
    fn schema_names(&self) -> Vec<String> {
        self.inner.schema_names()
    }

    fn schema(&self, name: &str) -> Option<Arc<dyn SchemaProvider>> {
        Some(Arc::new(Schema {
            inner: self.inner.schema(name)?,
            catalog: self.name.clone(),
            name: name.into(),
            client: self.client.clone(),
        }))
    }
}

/// One of the server's schemas, with the client's views in it. If the server gains a table with the
/// name of a view, the view hides it.
#[derive(Debug)]
struct Schema {
    inner: Arc<dyn SchemaProvider>,
    catalog: String,
    name: String,
    client: Arc<ClientCatalog>,
}

impl Schema {
    fn view(&self, name: &str) -> Option<&Arc<View>> {
        let name = TableReference::bare(name).resolve(&self.catalog, &self.name);
        self.client.views.get(&name)
    }
}

#[async_trait]
impl SchemaProvider for Schema {
    fn owner_name(&self) -> Option<&str> {
        self.inner.owner_name()
    }

    fn table_names(&self) -> Vec<String> {
        let mut names = self.inner.table_names();
        names.retain(|name| self.view(name).is_none());
        let views = self.client.views.iter();
        let here = views.filter(|view| view.catalog == self.catalog && view.schema == self.name);
        names.extend(here.map(|view| view.table.clone()));
        names
    }

    async fn table(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        if let Some(view) = self.view(name) {
            return self.client.open(view).await.map(Some);
        }
        // The server's session would try any other name as a path. `policy` refuses most such
        // names with a better message, but lets those of table functions and CTEs through.
        if !self.inner.table_exist(name) {
            return Ok(None);
        }
        self.inner.table(name).await
    }

    async fn table_type(&self, name: &str) -> Result<Option<TableType>> {
        match self.view(name) {
            Some(_) => Ok(Some(TableType::View)),
            None => self.inner.table_type(name).await,
        }
    }

    fn table_exist(&self, name: &str) -> bool {
        self.view(name).is_some() || self.inner.table_exist(name)
    }
}

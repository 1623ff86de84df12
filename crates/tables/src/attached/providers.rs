//! Shows attached catalogs to DataFusion.
//!
//! DataFusion cannot wait for the names of schemas and tables, but it can wait for a table. So here
//! every schema and table may exist, and the catalog is asked when a table is opened. Whoever needs
//! true lists of names gets them from [`list_catalogs`](super::list_catalogs).

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{CatalogProvider, CatalogProviderList, SchemaProvider, TableProvider};
use datafusion::common::{ResolvedTableReference, Result, internal_err, plan_err};

use super::{Catalogs, table};

/// Returns the error for a statement that would change the attached catalog `name`.
pub(super) fn read_only<T>(name: &str) -> Result<T> {
    plan_err!("the catalog {name} is attached read-only")
}

/// A session's own catalogs, followed by its attached ones.
#[derive(Debug)]
pub(super) struct WithAttached {
    pub own: Arc<dyn CatalogProviderList>,
    pub catalogs: Arc<Catalogs>,
}

impl CatalogProviderList for WithAttached {
    fn register_catalog(
        &self,
        name: String,
        catalog: Arc<dyn CatalogProvider>,
    ) -> Option<Arc<dyn CatalogProvider>> {
        self.catalogs.detach(&name);
        self.own.register_catalog(name, catalog)
    }

    fn catalog_names(&self) -> Vec<String> {
        [self.own.catalog_names(), self.catalogs.names()].concat()
    }

    fn catalog(&self, name: &str) -> Option<Arc<dyn CatalogProvider>> {
        if !self.catalogs.has(name) {
            return self.own.catalog(name);
        }
        let (catalogs, name) = (self.catalogs.clone(), name.into());
        Some(Arc::new(AttachedCatalog { catalogs, name }))
    }
}

#[derive(Clone, Debug)]
struct AttachedCatalog {
    catalogs: Arc<Catalogs>,
    name: Arc<str>,
}

impl CatalogProvider for AttachedCatalog {
    fn schema_names(&self) -> Vec<String> {
        let attachment = self.catalogs.get(&self.name);
        attachment.map_or_else(Vec::new, |one| {
            one.last_listed.lock().keys().cloned().collect()
        })
    }

    fn schema(&self, name: &str) -> Option<Arc<dyn SchemaProvider>> {
        let (catalog, name) = (self.clone(), name.into());
        Some(Arc::new(AttachedSchema { catalog, name }))
    }
}

/// A namespace of an attached catalog. Unlike the session's own schemas, it never takes a name for
/// a path.
#[derive(Debug)]
struct AttachedSchema {
    catalog: AttachedCatalog,
    name: Arc<str>,
}

#[async_trait]
impl SchemaProvider for AttachedSchema {
    fn table_names(&self) -> Vec<String> {
        let attachment = self.catalog.catalogs.get(&self.catalog.name);
        let listed = attachment.and_then(|one| one.last_listed.lock().get(&*self.name).cloned());
        listed.unwrap_or_default()
    }

    async fn table(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let catalogs = &self.catalog.catalogs;
        let Some(state) = catalogs
            .resolver
            .state
            .upgrade()
            .map(|state| state.read().clone())
        else {
            return internal_err!("the session has ended");
        };
        let name = ResolvedTableReference {
            catalog: self.catalog.name.clone(),
            schema: self.name.clone(),
            table: name.into(),
        };
        let table = table::open(catalogs.clone(), name, &state).await?;
        Ok(table.map(|table| Arc::new(table) as _))
    }

    fn register_table(
        &self,
        _: String,
        _: Arc<dyn TableProvider>,
    ) -> Result<Option<Arc<dyn TableProvider>>> {
        read_only(&self.catalog.name)
    }

    fn deregister_table(&self, _: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        read_only(&self.catalog.name)
    }

    fn table_exist(&self, _: &str) -> bool {
        true
    }
}

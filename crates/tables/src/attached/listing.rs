//! Fetches the names in attached catalogs, for one statement or call that lists them.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::{
    CatalogProvider, CatalogProviderList, MemoryCatalogProvider, MemoryCatalogProviderList,
    MemorySchemaProvider, SchemaProvider, Session, TableProvider,
};
use datafusion::common::{Result, internal_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use futures::{StreamExt, TryStreamExt};

use super::{Attachment, Catalogs, Need, REQUESTS_AT_ONCE, table};
use crate::env::TableEnv;

/// How much a listing finds out. Each level costs more requests than the one before.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum ListingDepth {
    /// The names of the schemas.
    Schemas,
    /// The names and kinds of the tables too.
    Tables,
    /// The columns of each table too.
    Columns,
}

/// A test of a name, which is given as `[catalog]`, `[catalog, schema]` or `[catalog, schema,
/// table]`. What fails the test is not looked into.
type Wanted<'a> = &'a (dyn Fn(&[&str]) -> bool + Sync);

/// Returns the catalogs of `state`, with each attached one replaced by the `wanted` part of what it
/// has now. Its tables can be described, but not scanned.
pub async fn list_catalogs(
    state: &SessionState,
    depth: ListingDepth,
    wanted: Wanted<'_>,
) -> Result<Arc<dyn CatalogProviderList>> {
    let (live, listed) = (state.catalog_list(), MemoryCatalogProviderList::new());
    let catalogs = Catalogs::of(state.config());
    for name in live.catalog_names() {
        let attached =
            (catalogs.as_ref()).and_then(|all| Some((all.get(&name)?, &all.resolver.env)));
        let catalog = match attached {
            Some((attachment, env)) => {
                let listing = Listing {
                    catalog: &name,
                    attachment: &attachment,
                    env,
                    state,
                    depth,
                    wanted,
                };
                Some(listing.catalog().await?)
            }
            None => live.catalog(&name),
        };
        if let Some(catalog) = catalog {
            listed.register_catalog(name, catalog);
        }
    }
    Ok(Arc::new(listed))
}

/// The work of listing one attached catalog.
struct Listing<'a> {
    catalog: &'a str,
    attachment: &'a Attachment,
    env: &'a Arc<TableEnv>,
    state: &'a SessionState,
    depth: ListingDepth,
    wanted: Wanted<'a>,
}

impl Listing<'_> {
    async fn catalog(&self) -> Result<Arc<dyn CatalogProvider>> {
        let catalog = Arc::new(MemoryCatalogProvider::new());
        if !(self.wanted)(&[self.catalog]) {
            return Ok(catalog);
        }
        let mut namespaces = self.attachment.client.namespaces().await?;
        {
            let mut last = self.attachment.last_listed.lock();
            let kept = |name: &String| (name.clone(), last.remove(name).unwrap_or_default());
            let now: BTreeMap<_, _> = namespaces.iter().map(kept).collect();
            *last = now;
        }
        namespaces.retain(|name| (self.wanted)(&[self.catalog, name]));

        let schemas = futures::stream::iter(namespaces).map(|name| self.schema(name));
        // Describing the tables of one namespace takes enough requests at once.
        let at_once = match self.depth {
            ListingDepth::Columns => 1,
            _ => REQUESTS_AT_ONCE,
        };
        let mut schemas = schemas.buffered(at_once).boxed();
        while let Some((name, schema)) = schemas.try_next().await? {
            catalog.register_schema(&name, Arc::new(schema))?;
        }
        Ok(catalog)
    }

    async fn schema(&self, namespace: String) -> Result<(String, MemorySchemaProvider)> {
        let schema = MemorySchemaProvider::new();
        if self.depth >= ListingDepth::Tables {
            // A listing that changes between two pages may name a table twice.
            let mut tables = BTreeMap::from_iter(self.attachment.client.tables(&namespace).await?);
            let names = tables.keys().cloned().collect();
            self.attachment
                .last_listed
                .lock()
                .insert(namespace.clone(), names);
            tables.retain(|name, _| (self.wanted)(&[self.catalog, &namespace, name]));

            let tables = futures::stream::iter(tables)
                .map(|(name, kind)| self.table(&namespace, name, kind));
            let mut tables = tables.buffered(REQUESTS_AT_ONCE).boxed();
            while let Some((name, table)) = tables.try_next().await? {
                schema.register_table(name, Arc::new(table))?;
            }
        }
        Ok((namespace, schema))
    }

    /// Describes one table. It has no columns if it has just been dropped, or if its format is not
    /// supported.
    async fn table(
        &self,
        namespace: &str,
        name: String,
        kind: TableType,
    ) -> Result<(String, ListedTable)> {
        let mut schema = None;
        if self.depth == ListingDepth::Columns {
            let columns = async {
                match self
                    .attachment
                    .client
                    .load(namespace, &name, Need::Columns)
                    .await?
                {
                    Some(entry) => table::columns(entry, self.env, self.state).await,
                    None => Ok(None),
                }
            };
            let full = format!("{}.{namespace}.{name}", self.catalog);
            schema =
                (columns.await).map_err(|error| error.context(format!("Cannot open {full}")))?;
        }
        let schema = schema.unwrap_or_else(|| Arc::new(Schema::empty()));
        Ok((name, ListedTable { schema, kind }))
    }
}

/// What a listing knows of a table.
#[derive(Debug)]
struct ListedTable {
    schema: SchemaRef,
    kind: TableType,
}

#[async_trait]
impl TableProvider for ListedTable {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        self.kind
    }

    async fn scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        internal_err!("a table of a listing cannot be scanned")
    }
}

//! Attached catalogs: Iceberg's REST protocol and AWS Glue, read-only.
//!
//! A catalog only turns a name into a place, a version and perhaps credentials. The table is then
//! read as one by path would be:
//!
//! ```text
//! ATTACH .. AS lake        `options` checks the options, and `Catalogs` keeps a `CatalogClient`
//! FROM lake.sales.orders   `providers` asks the client for a `TableEntry`, and `table` hands that
//!                          to `iceberg`, `delta` or `folder`. Each later run asks again
//! SHOW TABLES              `information` has `listing` fetch the names, when the query runs
//! ```
//!
//! The clients are `rest` and `glue`. Both send their requests through `http`.
//!
//! The invariant is that no answer of a catalog is used by a later query, and that only "there is
//! no such table" is ever taken for an absence. Any other failure is an error that names the
//! catalog.

mod glue;
mod http;
mod information;
mod listing;
mod options;
mod providers;
mod rest;
mod table;

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use datafusion::catalog::CatalogProviderList;
use datafusion::common::{Result, plan_err};
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::TableType;
use datafusion::prelude::SessionConfig;
use parking_lot::{Mutex, RwLock};

pub use self::listing::{ListingDepth, list_catalogs};
use self::options::Options;
use crate::address::Address;
use crate::catalog::PathResolver;
use crate::folder::DeclaredTable;
use skyline_scan::key_path;

/// The number of requests that a listing sends to one catalog at once.
const REQUESTS_AT_ONCE: usize = 16;

/// The protocol of one kind of catalog. A namespace is named as in SQL, with dots between its
/// levels.
#[async_trait]
trait CatalogClient: Send + Sync {
    /// Checks that the catalog answers and accepts the credentials.
    async fn connect(&self) -> Result<()>;

    /// Lists the namespaces of all levels.
    async fn namespaces(&self) -> Result<Vec<String>>;

    /// Lists the tables of a namespace that [`Self::namespaces`] has listed.
    async fn tables(&self, namespace: &str) -> Result<Vec<(String, TableType)>>;

    /// Returns the table as it is now, or `None` if the catalog has no such table.
    async fn load(&self, namespace: &str, table: &str, need: Need) -> Result<Option<TableEntry>>;
}

/// What a table is loaded for.
#[derive(Clone, Copy, PartialEq)]
enum Need {
    /// Only the columns are needed, so neither partitions nor credentials are asked for.
    Columns,
    Rows,
}

/// What a catalog says of one table.
enum TableEntry {
    /// The current metadata file of an Iceberg table, with its content if the catalog sent that.
    Iceberg(Address, Option<Bytes>),
    /// The folder of a Delta table.
    Delta(Address),
    Parquet(DeclaredTable),
    /// A table that cannot be read, with the reason, such as "it is a view".
    Unsupported(String),
}

/// Parses a location that a catalog gives. It has no percent escapes, though it looks like a URL.
fn address(location: &str) -> Result<Address> {
    let local = location.strip_prefix("file:").unwrap_or(location);
    if local.starts_with('/') {
        let root = Address::of_url("file:///")?;
        return Ok(root.at(key_path(local)?).collapsed());
    }
    match location.contains("://") {
        true => Address::parse(location),
        false => plan_err!("its location '{location}' is neither a URL nor an absolute path"),
    }
}

/// One attached catalog.
struct Attachment {
    client: Box<dyn CatalogClient>,
    /// The tables of each namespace, as they were last listed. They serve only DataFusion's methods
    /// that cannot wait for an answer.
    last_listed: Mutex<BTreeMap<String, Vec<String>>>,
}

/// The catalogs that are attached to a session.
pub struct Catalogs {
    attached: RwLock<BTreeMap<String, Arc<Attachment>>>,
    /// The session, and the environment of its tables.
    resolver: PathResolver,
}

impl Catalogs {
    /// Lets the session that `builder` builds have attached catalogs, beside those in `own`.
    pub(crate) fn install(
        builder: &mut SessionStateBuilder,
        resolver: PathResolver,
        own: Arc<dyn CatalogProviderList>,
    ) -> Arc<dyn CatalogProviderList> {
        let attached = RwLock::default();
        let catalogs = Arc::new(Self { attached, resolver });
        let config = builder.config().get_or_insert_default();
        config.set_extension(catalogs.clone());
        information::InformationRule(catalogs.clone()).install(builder);
        Arc::new(providers::WithAttached { own, catalogs })
    }

    /// Returns the catalogs of the session that has this configuration, if it has tables by path.
    pub fn of(config: &SessionConfig) -> Option<Arc<Self>> {
        config.get_extension()
    }

    /// Connects to a catalog and attaches it as `name`, in place of any that has this name.
    /// `options` are pairs of a name, in any case, and a value.
    pub async fn attach(
        &self,
        name: &str,
        warehouse: &str,
        options: Vec<(String, String)>,
    ) -> Result<()> {
        let mut options = Options::new(options)?;
        let stores = self.resolver.env.stores();
        let kind = options.choice("TYPE", &["iceberg", "glue"])?;
        let client: Box<dyn CatalogClient> = match kind {
            Some("iceberg") => Box::new(rest::RestCatalog::new(name, warehouse, options, stores)?),
            Some(_) => Box::new(glue::GlueCatalog::new(name, warehouse, options, stores)?),
            None => return plan_err!("ATTACH needs the option TYPE iceberg or TYPE glue"),
        };
        client.connect().await?;
        let attachment = Arc::new(Attachment {
            client,
            last_listed: Mutex::default(),
        });
        self.attached.write().insert(name.into(), attachment);
        Ok(())
    }

    /// Detaches the catalog `name`, and returns whether there was one.
    pub fn detach(&self, name: &str) -> bool {
        self.attached.write().remove(name).is_some()
    }

    /// Returns whether a catalog is attached as `name`.
    pub fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    fn get(&self, name: &str) -> Option<Arc<Attachment>> {
        self.attached.read().get(name).cloned()
    }

    fn names(&self) -> Vec<String> {
        self.attached.read().keys().cloned().collect()
    }
}

/// Shows only the names of the catalogs, since their clients hold secrets.
impl std::fmt::Debug for Catalogs {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Catalogs").field(&self.names()).finish()
    }
}

//! Looks up the completions that come from outside the statement: tables, their columns, and files.
//!
//! Nothing here reaches the network, except to list a catalog that the user has attached and
//! named. Every wait has a timeout, so that Tab cannot hang the shell.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::CatalogProvider;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{Result, TableReference};
use datafusion::config::ConfigOptions;
use datafusion::execution::SessionState;
use datafusion::execution::object_store::ObjectStoreRegistry;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use futures::FutureExt;
use object_store::ObjectStore;
use object_store::local::LocalFileSystem;
use object_store::memory::InMemory;
use parking_lot::Mutex;
use skyline_tables::{Catalogs, ListingDepth, list_catalogs};
use url::Url;

use crate::{TablesOptions, WithSkyline, WithTables};

/// How long one press of Tab waits for tables to open, or for a folder to be listed.
pub(super) const TAB_TIMEOUT: Duration = Duration::from_secs(2);
/// How long Tab waits to reopen a path whose columns are known, in case they have changed.
const REFRESH_TIMEOUT: Duration = Duration::from_millis(200);
/// How long a slow table may go on opening in the background, for a later press of Tab.
const OPEN_TIMEOUT: Duration = Duration::from_secs(30);

/// What completion knows of the session during one prompt. Dropping it cancels the opening of any
/// table.
pub(super) struct CompletionSources {
    pub state: SessionState,
    /// The schema of each path or URL that a statement has opened.
    pub opened: BTreeMap<String, SchemaRef>,
    /// The local paths that Tab has started to open during this prompt.
    pending: Mutex<HashMap<String, Pending<SchemaRef>>>,
    /// The parts of attached catalogs that Tab has started to list during this prompt, by name.
    listings: Mutex<HashMap<Vec<String>, Pending<Listing>>>,
}

/// An attached catalog, with as much of its content as was asked for.
type Listing = Arc<dyn CatalogProvider>;

/// A value that is being looked up in the background.
struct Pending<T> {
    /// The task that looks it up. Dropping it aborts the task.
    _task: SpawnedTask<()>,
    result: mpsc::Receiver<T>,
    /// The value, once it has been received from `result`.
    value: Option<T>,
}

impl CompletionSources {
    pub fn new(state: SessionState, opened: BTreeMap<String, SchemaRef>) -> Self {
        Self {
            state,
            opened,
            pending: Mutex::default(),
            listings: Mutex::default(),
        }
    }

    pub fn is_attached(&self, catalog: &str) -> bool {
        Catalogs::of(self.state.config()).is_some_and(|all| all.has(catalog))
    }

    /// Returns the schemas of `[catalog]`, or the tables of `[catalog, schema]`.
    pub fn below(&self, names: &[String]) -> Vec<String> {
        let catalog = || self.catalog(names, Instant::now() + TAB_TIMEOUT);
        let found = match names {
            [_] => catalog().map(|catalog| catalog.schema_names()),
            [_, schema] => {
                catalog().and_then(|catalog| Some(catalog.schema(schema)?.table_names()))
            }
            _ => None,
        };
        found.unwrap_or_default()
    }

    /// Returns the catalog that `names` starts with. An attached one is listed in the background, as
    /// far as the schemas of `[catalog]`, the tables of `[catalog, schema]`, or the columns of
    /// `[catalog, schema, table]`.
    fn catalog(&self, names: &[String], deadline: Instant) -> Option<Listing> {
        if !self.is_attached(names.first()?) {
            return self.state.catalog_list().catalog(&names[0]);
        }
        let start = || {
            let (state, names) = (self.state.clone(), names.to_vec());
            Pending::start(async move {
                let depth = match names.len() {
                    1 => ListingDepth::Schemas,
                    2 => ListingDepth::Tables,
                    _ => ListingDepth::Columns,
                };
                let wanted = |found: &[&str]| found.iter().zip(&names).all(|(a, b)| a == b);
                list_catalogs(&state, depth, &wanted)
                    .await
                    .ok()?
                    .catalog(&names[0])
            })
        };
        let mut listings = self.listings.lock();
        let listing = listings.entry(names.to_vec()).or_insert_with(start);
        listing.wait(deadline.saturating_duration_since(Instant::now()))
    }

    /// Returns the names of the tables and views in `schema`, or in the default schema.
    pub fn tables(&self, schema: Option<&str>) -> Vec<String> {
        let defaults = &self.state.config_options().catalog;
        let name = schema.unwrap_or(&defaults.default_schema);
        if self.is_attached(&defaults.default_catalog) && name != "information_schema" {
            return self.below(&[defaults.default_catalog.clone(), name.into()]);
        }
        let schema = self.state.schema_for_ref(TableReference::partial(name, ""));
        schema.map_or_else(|_| Vec::new(), |schema| schema.table_names())
    }

    /// Returns the columns of `table`, if they can be had by `deadline`.
    ///
    /// A registered table answers at once, and a remote URL only if a statement has opened it. A
    /// local path is opened in the background, and a later call picks up a result that was late.
    pub fn columns(&self, table: &TableReference, deadline: Instant) -> Option<SchemaRef> {
        let defaults = &self.state.config_options().catalog;
        let full = (table.clone()).resolve(&defaults.default_catalog, &defaults.default_schema);
        if self.is_attached(&full.catalog) && &*full.schema != "information_schema" {
            let names = [&full.catalog, &full.schema, &full.table].map(ToString::to_string);
            let schema = self.catalog(&names, deadline)?.schema(&full.schema)?;
            return Some(schema.table(&full.table).now_or_never()?.ok()??.schema());
        }
        let (schema, name) = (
            self.state.schema_for_ref(table.clone()).ok()?,
            table.table(),
        );
        if schema.table_exist(name) {
            return Some(schema.table(name).now_or_never()?.ok()??.schema());
        }
        let known = self.opened.get(name).cloned();
        if name.contains("://") && !name.starts_with("file://") {
            return known;
        }

        let mut pending = self.pending.lock();
        let lookup = pending.entry(name.to_owned());
        let options = || ConfigOptions::clone(self.state.config_options());
        let lookup = lookup.or_insert_with(|| Pending::start(open(name.to_owned(), options())));
        let mut timeout = deadline.saturating_duration_since(Instant::now());
        if known.is_some() {
            timeout = timeout.min(REFRESH_TIMEOUT);
        }
        lookup.wait(timeout).or(known)
    }
}

impl<T: Clone + Send + 'static> Pending<T> {
    fn start(lookup: impl Future<Output = Option<T>> + Send + 'static) -> Self {
        let (sender, result) = mpsc::channel();
        let task = SpawnedTask::spawn(async move {
            if let Ok(Some(value)) = tokio::time::timeout(OPEN_TIMEOUT, lookup).await {
                let _ = sender.send(value);
            }
        });
        Self {
            _task: task,
            result,
            value: None,
        }
    }

    /// Returns the value, if it is there within `timeout`.
    fn wait(&mut self, timeout: Duration) -> Option<T> {
        if self.value.is_none() {
            self.value = self.result.recv_timeout(timeout).ok();
        }
        self.value.clone()
    }
}

/// Opens the local table at `path` and returns its schema.
///
/// This uses a session of its own that cannot reach any remote store, because even the log of a
/// local table may point to one.
async fn open(path: String, options: ConfigOptions) -> Option<SchemaRef> {
    // Pipes and standard input are not opened, since whatever is read would be lost to the query.
    let file = std::fs::metadata(&path);
    if path == "-" || file.is_ok_and(|file| !file.is_file() && !file.is_dir()) {
        return None;
    }

    let runtime = RuntimeEnvBuilder::new().with_object_store_registry(Arc::new(OfflineRegistry));
    // The options of a session that has been rebuilt have this setting turned off.
    let config = SessionConfig::from(options).with_create_default_catalog_and_schema(true);
    let context = SessionContext::new_with_config_rt(config, runtime.build_arc().ok()?);
    let context = context.with_skyline().with_tables(TablesOptions::default());
    let table = context.table_provider(TableReference::bare(path)).await;
    Some(table.ok()?.schema())
}

/// A registry that gives an empty store for every remote URL, so that no real one is opened.
#[derive(Debug)]
struct OfflineRegistry;

impl ObjectStoreRegistry for OfflineRegistry {
    fn register_store(&self, _: &Url, _: Arc<dyn ObjectStore>) -> Option<Arc<dyn ObjectStore>> {
        None
    }

    fn get_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        Ok(match url.scheme() {
            "file" => Arc::new(LocalFileSystem::new()),
            _ => Arc::new(InMemory::new()),
        })
    }
}

/// Returns the local paths that begin with `start`, or none if listing takes over [`TAB_TIMEOUT`].
/// The path of a folder ends with a slash.
pub(super) fn files(start: &str) -> Vec<String> {
    // A path in a statement cannot use `~`, so the home folder is written out.
    let start = match (start.strip_prefix("~/"), std::env::home_dir()) {
        (Some(rest), Some(home)) => format!("{}/{rest}", home.display()),
        _ => start.to_owned(),
    };
    let (sender, found) = mpsc::channel();
    std::thread::spawn(move || sender.send(list(&start)));
    found.recv_timeout(TAB_TIMEOUT).unwrap_or_default()
}

/// Lists the paths that begin with `start`. Hidden files are left out until their dot is typed.
fn list(start: &str) -> Vec<String> {
    let name_start = start.rfind(std::path::is_separator).map_or(0, |at| at + 1);
    let (folder, start) = start.split_at(name_start);
    let entries = std::fs::read_dir(Path::new(".").join(folder));

    let path = |entry: std::fs::DirEntry| {
        let name = entry.file_name().into_string().ok()?;
        let is_hidden = name.starts_with('.') && start.is_empty();
        let slash = || if entry.path().is_dir() { "/" } else { "" };
        (name.starts_with(start) && !is_hidden).then(|| format!("{folder}{name}{}", slash()))
    };
    let entries = entries.into_iter().flatten().flatten();
    entries.filter_map(path).collect()
}

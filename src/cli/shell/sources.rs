//! Looks up what Tab offers from outside the statement: the columns of tables, and files.
//!
//! Nothing here reaches the network, and the user waits only so long for a disk.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use datafusion::arrow::datatypes::SchemaRef;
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
use url::Url;

use crate::{TablesOptions, WithSkyline, WithTables};

/// For one press of Tab.
pub(super) const PATIENCE: Duration = Duration::from_secs(2);
/// For a path whose columns are known, in case they have changed.
const SHORT_PATIENCE: Duration = Duration::from_millis(200);
/// A table that takes long to open goes on opening for a later Tab, but no longer than this.
const LONGEST_OPENING: Duration = Duration::from_secs(30);

/// It lasts for one prompt. Dropping it stops what is still being opened.
pub(super) struct Sources {
    pub state: SessionState,
    /// The paths and URLs that statements have opened.
    pub opened: BTreeMap<String, SchemaRef>,
    openings: Mutex<HashMap<String, Opening>>,
}

struct Opening {
    _task: SpawnedTask<()>,
    result: mpsc::Receiver<SchemaRef>,
    schema: Option<SchemaRef>,
}

impl Sources {
    pub fn new(state: SessionState, opened: BTreeMap<String, SchemaRef>) -> Self {
        Self {
            state,
            opened,
            openings: Mutex::default(),
        }
    }

    /// The tables and views of a schema, or of the default one.
    pub fn tables(&self, schema: Option<&str>) -> Vec<String> {
        let any = match schema {
            Some(schema) => TableReference::partial(schema, ""),
            None => TableReference::bare(""),
        };
        let schema = self.state.schema_for_ref(any);
        schema.map_or_else(|_| Vec::new(), |schema| schema.table_names())
    }

    pub fn columns(&self, table: &TableReference, deadline: Instant) -> Option<SchemaRef> {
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

        let mut openings = self.openings.lock();
        let opening = openings.entry(name.to_owned());
        let opening = opening.or_insert_with(|| Opening::start(name, self.state.config_options()));
        let mut patience = deadline.saturating_duration_since(Instant::now());
        if known.is_some() {
            patience = patience.min(SHORT_PATIENCE);
        }
        if opening.schema.is_none() {
            opening.schema = opening.result.recv_timeout(patience).ok();
        }
        opening.schema.clone().or(known)
    }
}

impl Opening {
    fn start(path: &str, options: &ConfigOptions) -> Self {
        let (path, options) = (path.to_owned(), options.clone());
        let (sender, result) = mpsc::channel();
        let task = SpawnedTask::spawn(async move {
            let opened = tokio::time::timeout(LONGEST_OPENING, open(path, options)).await;
            if let Ok(Some(schema)) = opened {
                let _ = sender.send(schema);
            }
        });
        Self {
            _task: task,
            result,
            schema: None,
        }
    }
}

/// In a session of its own, since even a local table's log may point to a store.
async fn open(path: String, options: ConfigOptions) -> Option<SchemaRef> {
    // What is read from a pipe would be lost to the query.
    let file = std::fs::metadata(&path);
    if path == "-" || file.is_ok_and(|file| !file.is_file() && !file.is_dir()) {
        return None;
    }

    let runtime = RuntimeEnvBuilder::new().with_object_store_registry(Arc::new(Offline));
    // A session that has been rebuilt has this setting off.
    let config = SessionConfig::from(options).with_create_default_catalog_and_schema(true);
    let context = SessionContext::new_with_config_rt(config, runtime.build_arc().ok()?);
    let context = context.with_skyline().with_tables(TablesOptions::default());
    let table = context.table_provider(TableReference::bare(path)).await;
    Some(table.ok()?.schema())
}

/// Has an empty store for every URL, so that no real one is opened.
#[derive(Debug)]
struct Offline;

impl ObjectStoreRegistry for Offline {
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

/// The local paths that start so. That of a folder ends with a slash.
pub(super) fn files(start: &str) -> Vec<String> {
    // A path in a statement has no `~`, so it is written out.
    let start = match (start.strip_prefix("~/"), std::env::home_dir()) {
        (Some(rest), Some(home)) => format!("{}/{rest}", home.display()),
        _ => start.to_owned(),
    };
    let (sender, found) = mpsc::channel();
    std::thread::spawn(move || sender.send(list(&start)));
    found.recv_timeout(PATIENCE).unwrap_or_default()
}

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

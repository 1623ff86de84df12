//! Tables by path: `FROM 'lake/'`. A folder, a Delta table and an Iceberg table each make a
//! manifest, and `source` does the rest.
//!
//! DataFusion's `enable_url_table` takes a folder's format from whichever file it lists first,
//! refuses files whose types differ, and says "table not found" whatever went wrong.

mod address;
mod catalog;
#[cfg(feature = "delta")]
mod delta;
mod detect;
mod external;
mod folder;
mod format;
#[cfg(feature = "iceberg")]
mod iceberg;
mod lakes;
mod listing;
#[cfg(any(feature = "delta", feature = "iceberg"))]
mod logged;
mod open;
mod pipes;
mod schema;
mod times;

use std::path::PathBuf;
use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::prelude::SessionContext;

#[cfg(feature = "cli")]
pub(crate) use self::folder::check_footers;
use self::lakes::Lakes;
use crate::source::{Statements, StockScans};
use crate::stores::Stores;

/// For [`WithTables::with_tables`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TablesOptions {
    /// Where to keep what the footers of each folder say, so that another process need not read
    /// them again. It is safe to delete, and to share between processes. By default nothing is
    /// written to disk.
    pub cache_dir: Option<PathBuf>,
}

impl TablesOptions {
    /// Sets [`Self::cache_dir`].
    #[must_use]
    pub fn with_cache_dir(self, folder: impl Into<PathBuf>) -> Self {
        let cache_dir = Some(folder.into());
        Self { cache_dir }
    }
}

/// Lets a session take paths and URLs as tables.
pub trait WithTables {
    /// Lets a file, a folder, a pattern, a Delta table or an Iceberg table stand in `FROM`, and adds
    /// `STORED AS DELTA` and `ICEBERG`. A bucket that has no registered store is opened with the
    /// credentials of the environment.
    ///
    /// Whoever can run SQL in the session can then read whatever the process can.
    ///
    /// ```no_run
    /// use datafusion::prelude::SessionContext;
    /// use datafusion_skyline::{SkylineContextExt, TablesOptions, WithSkyline, WithTables};
    ///
    /// # async fn run() -> datafusion::error::Result<()> {
    /// let context = SessionContext::new().with_skyline().with_tables(TablesOptions::default());
    /// let sql = "SELECT * FROM 's3://lake/hotels/' APPROX SKYLINE 0.01 0.05 OF price, rating MAX";
    /// context.sql_with_skyline(sql).await?.show().await
    /// # }
    /// ```
    #[must_use]
    fn with_tables(self, options: TablesOptions) -> Self;
}

impl WithTables for SessionContext {
    fn with_tables(self, options: TablesOptions) -> Self {
        let stores = Stores::new(self.runtime_env().object_store_registry.clone(), false);
        install(&self, stores, options);
        self
    }
}

pub(crate) fn install(context: &SessionContext, stores: Arc<Stores>, options: TablesOptions) {
    let mut state = context.state();
    let mut runtime = RuntimeEnv::clone(state.runtime_env());
    runtime.object_store_registry = stores.clone();
    let lakes = Arc::new(Lakes::new(stores, options.cache_dir));
    let statements = Arc::new(Statements::default());
    state.config_mut().set_extension(statements.clone());
    external::install(state.table_factories_mut(), &lakes);
    let paths = catalog::Paths {
        state: context.state_weak_ref(),
        lakes,
        statements,
    };
    let catalogs = paths.around(state.catalog_list().clone());

    let mut builder = SessionStateBuilder::new_from_existing(state)
        .with_session_id(context.session_id())
        .with_runtime_env(Arc::new(runtime))
        .with_catalog_list(catalogs);
    StockScans::install(&mut builder);
    times::Times::install(&mut builder);
    *context.state_ref().write() = builder.build();
}

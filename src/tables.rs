//! The public API of tables by path, which lets files, folders and URLs stand in `FROM`.
//!
//! The work is done in `crates/tables`, which knows nothing of skylines. This file connects that
//! crate to the plugin's settings.

use std::path::PathBuf;
use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::prelude::SessionContext;
use skyline_tables::Stores;

use crate::SkylineOptions;
use crate::compat::TimeComparisons;

/// The options of [`WithTables::with_tables`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TablesOptions {
    /// The folder in which to cache what the Parquet footers and page headers of each table say, so
    /// that another process need not read them again. The folder is safe to delete, and to share
    /// between processes. By default nothing is written to disk.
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
    /// Lets a file, a folder, a pattern, a Delta table or an Iceberg table stand in `FROM`, and
    /// adds `STORED AS DELTA` and `ICEBERG`. A bucket that has no registered store is opened with
    /// the credentials of the environment. With the feature `catalogs`, it also lets
    /// [`sql_with_skyline`](crate::SkylineContextExt::sql_with_skyline) run `ATTACH` and `DETACH`.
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

/// Lets `context` take paths as tables, with `stores` as its registry of object stores. Also
/// installs the repair of comparisons of times, since files hold times in many units.
pub(crate) fn install(context: &SessionContext, stores: Arc<Stores>, options: TablesOptions) {
    let mut builder = skyline_tables::builder(context, stores, options.cache_dir, text_options);
    TimeComparisons::install(&mut builder);
    *context.state_ref().write() = builder.build();
}

/// Returns the session's `skyline.text.*` settings, or their defaults if it lacks the plugin.
fn text_options(config: &ConfigOptions) -> skyline_text::TextOptions {
    let settings = config.extensions.get::<SkylineOptions>();
    settings
        .map(|settings| settings.text.clone())
        .unwrap_or_default()
}

//! Tables by path for DataFusion, as in `SELECT * FROM 's3://lake/hotels/'`.
//!
//! This crate lets a file, a folder, a glob pattern, a Delta table or an Iceberg table stand in
//! `FROM`, on local disk or in an object store. It turns each of them into a *manifest*: a list of
//! the table's files, with their row counts, bounds and deletes. `skyline_scan` reads the Parquet
//! files of a manifest, and `skyline_text` reads CSV, JSON and Arrow files. Nothing here knows
//! about skylines.
//!
//! DataFusion's own `enable_url_table` is not enough. It takes a folder's format from whichever
//! file it lists first, refuses files whose types differ, and says "table not found" whatever went
//! wrong.
//!
//! This crate is an internal part of `datafusion-skyline`. Only the API of that root crate is
//! promised, and anything here may change in any release.
//!
//! # Example
//!
//! ```no_run
//! use datafusion::prelude::SessionContext;
//! use skyline_tables::{Stores, TextOptionsOf};
//!
//! # async fn run() -> datafusion::error::Result<()> {
//! let context = SessionContext::new();
//! let stores = Stores::new(context.runtime_env().object_store_registry.clone(), false);
//! let cache_dir = None;
//! let text_options: TextOptionsOf = |_| Default::default();
//!
//! let state = skyline_tables::builder(&context, stores, cache_dir, text_options).build();
//! *context.state_ref().write() = state;
//!
//! let hotels = context.sql("SELECT count(*) FROM 'lake/hotels/'").await?;
//! hotels.show().await?;
//! # Ok(())
//! # }
//! ```
//!
//! # Exports
//!
//! - [`builder`] adds tables by path to a session. Its argument of type [`TextOptionsOf`] finds the
//!   session's options for text files.
//! - [`Stores`] is the registry of object stores, which opens a bucket when it is first named.
//!   `StoreOptions` (with the feature `s3`, `gcs` or `azure`) gives it credentials in place of the
//!   environment's. [`traffic`] counts the requests and bytes of all stores.
//! - [`ManifestTable`] is the `TableProvider` of every table by path. It gets its manifests from a
//!   [`ManifestSource`], and passes an [`Insert`] to that source to write rows. [`AsOf`] names
//!   an earlier version of it, and [`FollowSchemas`] lets a registered one gain columns.
//! - `Catalogs` (with the feature `catalogs`) attaches Iceberg REST catalogs and AWS Glue to a
//!   session, and `list_catalogs` fetches the names in them.
//! - [`TextSource`] is the `FileSource` in the plan of a scan of CSV, JSON or Arrow files.
//! - [`check_footers`] finds the damaged Parquet file behind an error that names no file.
//!
//! # From a name to a scan
//!
//! ```text
//! FROM 'lake/'
//!   catalog    finds no registered table of that name, and tries the name as a path
//!   open       resolves the name to a file, a folder or a pattern
//!   detect     looks for the log of a Delta or an Iceberg table
//!   folder, delta or iceberg
//!              builds the manifest, reading through `stores`
//!   provider   narrows the manifest to the columns and files of the query, and plans the scan
//! ```
//!
//! # Where new things go
//!
//! - A **table format** is a module beside `delta` and `iceberg` that implements
//!   [`ManifestSource`]. Add it to `TableFormat` and the probes in `detect.rs`, to `open_logged` in
//!   `open.rs`, and to the `STORED AS` names in `external.rs`.
//! - A **catalog** is a module in `attached` that implements `CatalogClient`. Add its `TYPE` to
//!   `Catalogs::attach`.
//! - A **store** is a module in `stores` with an `open` function, behind a Cargo feature. Add its
//!   URL schemes to `SCHEMES` and an arm to `Stores::open`, both in `stores/mod.rs`.

mod address;
mod as_of;
#[cfg(feature = "catalogs")]
mod attached;
mod catalog;
#[cfg(feature = "delta")]
mod delta;
mod detect;
mod env;
mod external;
mod file_kind;
mod folder;
#[cfg(feature = "iceberg")]
mod iceberg;
mod listing;
#[cfg(any(feature = "delta", feature = "iceberg"))]
mod logged;
mod open;
mod pipes;
mod provider;
mod registered;
mod schema;
mod statements;
mod stores;
mod text_scan;

use std::path::PathBuf;
use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::prelude::SessionContext;
use skyline_scan::{PageCacheFolder, StockScanRule};

pub use self::as_of::AsOf;
#[cfg(feature = "catalogs")]
pub use self::attached::{Catalogs, ListingDepth, list_catalogs};
use self::env::TableEnv;
pub use self::env::TextOptionsOf;
pub use self::folder::check_footers;
pub use self::provider::{Insert, ManifestSource, ManifestTable};
pub use self::registered::FollowSchemas;
use self::statements::KeptPlans;
#[cfg(any(feature = "s3", feature = "gcs", feature = "azure"))]
pub use self::stores::StoreOptions;
pub use self::stores::{Stores, Traffic, traffic};
pub use self::text_scan::TextSource;

/// Returns a builder of the context's next state, in which paths and URLs are tables. The caller
/// must put the built state back into `context`.
///
/// `stores` becomes the session's registry of object stores. `cache_dir` is where the surveys of
/// folders and the places of pages are kept between processes; with `None`, they are kept only
/// in memory.
pub fn builder(
    context: &SessionContext,
    stores: Arc<Stores>,
    cache_dir: Option<PathBuf>,
    text_options: TextOptionsOf,
) -> SessionStateBuilder {
    let mut state = context.state();
    let mut runtime = RuntimeEnv::clone(state.runtime_env());
    runtime.object_store_registry = stores.clone();
    if let Some(folder) = &cache_dir {
        let pages = PageCacheFolder::new(folder.join("pages"));
        state.config_mut().set_extension(Arc::new(pages));
    }
    let env = Arc::new(TableEnv::new(stores, cache_dir, text_options));
    let kept_plans = Arc::new(KeptPlans::default());
    state.config_mut().set_extension(kept_plans.clone());
    external::install(state.table_factories_mut(), &env);
    let resolver = catalog::PathResolver {
        state: context.state_weak_ref(),
        env,
        kept_plans: kept_plans.clone(),
    };
    let catalogs = resolver.wrap(state.catalog_list().clone());

    let mut builder = SessionStateBuilder::new_from_existing(state)
        .with_session_id(context.session_id())
        .with_runtime_env(Arc::new(runtime));
    #[cfg(feature = "catalogs")]
    let catalogs = Catalogs::install(&mut builder, resolver, catalogs);
    StockScanRule::install(&mut builder);
    kept_plans.install(&mut builder);
    builder.with_catalog_list(catalogs)
}

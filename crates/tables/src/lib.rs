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
mod provider;
mod schema;
mod statements;
mod stores;
mod text_scan;

use std::path::PathBuf;
use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::prelude::SessionContext;
use skyline_scan::StockScans;

pub use self::folder::check_footers;
use self::lakes::Lakes;
pub use self::lakes::TextOptionsOf;
pub use self::provider::{Insert, ManifestSource, ManifestTable};
use self::statements::KeptPlans;
#[cfg(any(feature = "s3", feature = "gcs", feature = "azure"))]
pub use self::stores::StoreOptions;
pub use self::stores::Stores;
pub use self::text_scan::TextSource;

/// Returns a builder of the context's next state, in which paths and URLs are tables. The caller
/// must put the built state back into `context`.
pub fn builder(
    context: &SessionContext,
    stores: Arc<Stores>,
    cache_dir: Option<PathBuf>,
    text_options: TextOptionsOf,
) -> SessionStateBuilder {
    let mut state = context.state();
    let mut runtime = RuntimeEnv::clone(state.runtime_env());
    runtime.object_store_registry = stores.clone();
    let lakes = Arc::new(Lakes::new(stores, cache_dir, text_options));
    let kept_plans = Arc::new(KeptPlans::default());
    state.config_mut().set_extension(kept_plans.clone());
    external::install(state.table_factories_mut(), &lakes);
    let paths = catalog::Paths {
        state: context.state_weak_ref(),
        lakes,
        kept_plans: kept_plans.clone(),
    };
    let catalogs = paths.around(state.catalog_list().clone());

    let mut builder = SessionStateBuilder::new_from_existing(state)
        .with_session_id(context.session_id())
        .with_runtime_env(Arc::new(runtime))
        .with_catalog_list(catalogs);
    StockScans::install(&mut builder);
    kept_plans.install(&mut builder);
    builder
}

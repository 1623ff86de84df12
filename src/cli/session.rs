//! Builds the DataFusion session that the program and the Python binding run statements in: with
//! the skyline plugin, tables by path and object stores, and on a cluster if a flag asks for one.

use std::path::PathBuf;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::memory_pool::GreedyMemoryPool;
use datafusion::execution::object_store::DefaultObjectStoreRegistry;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::prelude::{SessionConfig, SessionContext};
use etcetera::BaseStrategy;

use super::engine::EngineFlags;
use crate::logical::RepairScope;
use crate::{TablesOptions, WithSkyline, tables};
use skyline_tables::Stores;

/// The size of the first read of a Parquet footer. With DataFusion's 512 KiB, reading the footers
/// of a lake of small files would read most of the lake.
const FOOTER_BYTES: usize = 16 << 10;

/// Builds a DataFusion runtime with the memory limit of `engine`, and returns it together with its
/// registry of object stores.
pub(crate) fn runtime(engine: &EngineFlags) -> Result<(Arc<RuntimeEnv>, Arc<Stores>)> {
    let stores = Stores::new(Arc::new(DefaultObjectStoreRegistry::new()), true);
    let stores = stores.with_options(engine.store_options.clone());
    // DataFusion's cache of listings is turned off. It never expires, and so would hide files that
    // are added or rewritten.
    let mut runtime = RuntimeEnvBuilder::new()
        .with_object_list_cache_limit(0)
        .with_object_store_registry(stores.clone());
    if let Some(bytes) = engine.memory_limit {
        runtime = runtime.with_memory_pool(Arc::new(GreedyMemoryPool::new(bytes)));
    }
    Ok((runtime.build_arc()?, stores))
}

/// Returns the folder for the on-disk cache of footers, or `None` if the cache is turned off or the
/// platform has no place for it.
fn cache_dir(engine: &EngineFlags) -> Option<PathBuf> {
    let usual = || {
        let platform = etcetera::base_strategy::choose_native_strategy().ok()?;
        Some(
            platform
                .cache_dir()
                .join("datafusion-skyline")
                .join("folders"),
        )
    };
    (engine.cache_dir.clone().or_else(usual)).filter(|_| !engine.no_cache)
}

/// Opens a session on a new runtime.
pub(crate) fn open(engine: &EngineFlags) -> Result<SessionContext> {
    let (runtime, stores) = runtime(engine)?;
    open_in(engine, runtime, stores)
}

/// Opens a session on an existing `runtime`, whose registry of object stores is `stores`.
pub(crate) fn open_in(
    engine: &EngineFlags,
    runtime: Arc<RuntimeEnv>,
    stores: Arc<Stores>,
) -> Result<SessionContext> {
    let mut config = SessionConfig::from_env()?.with_information_schema(true);
    // A query on a folder must cover all files under it, including those in subfolders.
    config
        .options_mut()
        .execution
        .listing_table_ignore_subdirectory = false;
    if std::env::var_os("DATAFUSION_EXECUTION_PARQUET_METADATA_SIZE_HINT").is_none() {
        config.options_mut().execution.parquet.metadata_size_hint = Some(FOOTER_BYTES);
    }
    config.set_extension(Arc::new(RepairScope::AllStatements));
    let builder = SessionStateBuilder::new_with_default_features().with_config(config);
    let context = SessionContext::from(builder.with_runtime_env(runtime).with_skyline().build());

    #[cfg(feature = "cluster")]
    if let Some(scheduler) = &engine.cluster {
        // DataFusion's default is the client's number of cores, but the executors have more cores
        // between them.
        if std::env::var_os("DATAFUSION_EXECUTION_TARGET_PARTITIONS").is_none() {
            context
                .state_ref()
                .write()
                .config_mut()
                .options_mut()
                .execution
                .target_partitions = 16;
        }
        crate::cluster::connect(&context, scheduler)?;
    }

    let follow_schemas = Arc::new(skyline_tables::FollowSchemas);
    (context.state_ref().write().config_mut()).set_extension(follow_schemas);
    let cache_dir = cache_dir(engine);
    tables::install(&context, stores, TablesOptions { cache_dir });
    Ok(context)
}

//! Delta tables.
//!
//! `delta_kernel` replays the log, and refuses the features that it does not know. This module
//! turns the files that the kernel finds into a manifest, so the data files are read by
//! `skyline_scan` and not by the kernel.
//!
//! ```text
//! _delta_log/ ──> log_cache ──> kernel ──> files ──> manifest
//! commits and     saves         replays    with `schema`, `bounds`,
//! checkpoints     requests      the log    `partitions` and the deletion vectors
//! ```

mod bounds;
mod files;
mod history;
mod kernel;
mod log_cache;
mod partitions;
mod schema;

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::{DataFusionError, Result};
use delta_kernel::Version;
use futures::TryStreamExt;
use futures::future::try_join;
use object_store::{ObjectMeta, ObjectStore};

use self::kernel::DeltaKernel;
use self::log_cache::LogCache;
use super::address::Address;
use super::env::TableEnv;
use crate::as_of::AsOf;
use crate::provider::{ManifestSource, ManifestTable};
use skyline_scan::{Manifest, Progress};

/// Opens the latest version of the Delta table in the folder `root`. `listing` has all files of its
/// log, if they were listed just now.
pub(super) async fn open(
    root: Address,
    listing: Option<Vec<ObjectMeta>>,
    env: &Arc<TableEnv>,
    session: &dyn Session,
) -> Result<ManifestTable> {
    let (env, as_of) = (env.clone(), None);
    let source = Arc::new(DeltaSource { env, root, as_of });
    let (manifest, partitions) = source.read(listing, session).await?;
    Ok(ManifestTable::opened(manifest, partitions, source, session))
}

/// Returns the source of the Delta table in the folder `root`, without reading it.
#[cfg(feature = "catalogs")]
pub(super) fn source(root: Address, env: &Arc<TableEnv>) -> Arc<dyn ManifestSource> {
    let (env, as_of) = (env.clone(), None);
    Arc::new(DeltaSource { env, root, as_of })
}

/// A Delta table, as the source of its manifests.
#[derive(Clone, Debug)]
struct DeltaSource {
    env: Arc<TableEnv>,
    root: Address,
    /// The version to read, or `None` for the latest.
    as_of: Option<AsOf>,
}

/// A manifest that a session has cached, with the state of the log that it was read from.
struct CachedLog {
    /// The version that was the latest.
    latest: Version,
    /// The log's files of that version. The number alone would not do, since a table that is made
    /// anew in the same place has the same numbers.
    end: Vec<ObjectMeta>,
    manifest: Arc<Manifest>,
    partitions: Vec<String>,
}

impl DeltaSource {
    /// Returns the manifest, with the names of the partition columns. If the session has read the
    /// table before and its log has not changed, this takes one listing, unless `listing` gives it.
    async fn read(
        &self,
        listing: Option<Vec<ObjectMeta>>,
        session: &dyn Session,
    ) -> Result<(Arc<Manifest>, Vec<String>)> {
        let log = self.root.join("_delta_log")?;
        let listing = listing.map(|files| (log.path.clone(), files));
        let store = Arc::new(LogCache::new(self.env.store(&self.root)?, listing));
        let key = format!("Delta {} {:?}", self.root, self.as_of);
        if let Some(cached) = self.env.cache_get::<CachedLog>(&key)
            && log_from(&store, &log, cached.latest).await? == cached.end
        {
            return Ok((cached.manifest.clone(), cached.partitions.clone()));
        }

        let progress = Progress::of(session.config());
        progress.set_opening("reading the Delta log".into());
        store.prefetch().await;
        let kernel = DeltaKernel::new(store.clone(), &self.root);
        let snapshot = kernel.run(|call| history::snapshot(None, call)).await?;
        let (latest, Self { root, as_of, .. }) = (snapshot.version(), self.clone());
        let replay = kernel.run(move |call| {
            let snapshot = match &as_of {
                Some(as_of) => history::rewind(snapshot, as_of, call)?,
                None => snapshot,
            };
            let partitions = schema::partitions(&snapshot);
            let version = Some(snapshot.version().to_string());
            let manifest = files::manifest(snapshot, &root, call, &progress)?.tidy()?;
            Ok((
                Arc::new(Manifest {
                    version,
                    ..manifest
                }),
                partitions,
            ))
        });
        let ((manifest, partitions), end) =
            try_join(replay, log_from(&store, &log, latest)).await?;

        // A commit may have arrived since the kernel listed the log.
        if !end.is_empty() && end.iter().all(|file| version_of(file) == Some(latest)) {
            let cached = CachedLog {
                latest,
                end,
                manifest: manifest.clone(),
                partitions: partitions.clone(),
            };
            self.env.cache_put(key, Arc::new(cached), manifest.memory());
        }
        Ok((manifest, partitions))
    }
}

/// Lists the files in the folder `log` that belong to `version` or a later one, in order.
async fn log_from(store: &LogCache, log: &Address, version: Version) -> Result<Vec<ObjectMeta>> {
    let offset = log.join(&format!("{version:020}"))?;
    let listed = store.list_with_offset(Some(&log.path), &offset.path);
    let mut files: Vec<_> = listed.try_collect().await?;
    files.retain(|file| version_of(file).is_some_and(|other| other >= version));
    files.sort_by(|a, b| a.location.cmp(&b.location));
    Ok(files)
}

/// Returns the version with which the name of a commit or a checkpoint starts.
fn version_of(file: &ObjectMeta) -> Option<Version> {
    file.location.filename()?.split('.').next()?.parse().ok()
}

#[async_trait]
impl ManifestSource for DeltaSource {
    async fn latest(&self, session: &dyn Session) -> Result<(Arc<Manifest>, Vec<String>)> {
        let named = |error: DataFusionError| error.context(format!("Cannot open '{}'", self.root));
        self.read(None, session).await.map_err(named)
    }

    fn at(&self, as_of: AsOf) -> Option<Arc<dyn ManifestSource>> {
        let as_of = Some(as_of);
        Some(Arc::new(Self {
            as_of,
            ..self.clone()
        }))
    }
}

//! Delta tables.
//!
//! `delta_kernel` replays the log, and refuses the features that it does not know. This module
//! turns the files that the kernel finds into a manifest, so the data files are read by
//! `skyline_scan` and not by the kernel.
//!
//! ```text
//! _delta_log/ ──> tails ──> kernel ──> files ──> manifest
//! commits and     saves     replays    with `schema`, `bounds`,
//! checkpoints     requests  the log    `partitions` and the deletion vectors
//! ```

mod bounds;
mod files;
mod kernel;
mod partitions;
mod schema;
mod tails;

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::{DataFusionError, Result};
use delta_kernel::Snapshot;

use self::kernel::DeltaKernel;
use super::address::Address;
use super::env::TableEnv;
use super::logged::cached_manifest;
use crate::provider::{ManifestSource, ManifestTable};
use skyline_scan::{Manifest, Progress};

/// Opens the latest version of the Delta table in the folder `root`.
pub(super) async fn open(
    root: Address,
    env: &Arc<TableEnv>,
    session: &dyn Session,
) -> Result<ManifestTable> {
    let env = env.clone();
    let source = Arc::new(DeltaSource { env, root });
    let (manifest, partitions) = source.read(session).await?;
    Ok(ManifestTable::opened(manifest, partitions, source, session))
}

/// A Delta table, as the source of its manifests.
#[derive(Debug)]
struct DeltaSource {
    env: Arc<TableEnv>,
    root: Address,
}

impl DeltaSource {
    /// Returns the manifest of the latest version, with the names of the partition columns. Finding
    /// that version takes a look at the log each time, but its files are replayed only if the
    /// session has not cached them.
    async fn read(&self, session: &dyn Session) -> Result<(Arc<Manifest>, Vec<String>)> {
        let progress = Progress::of(session.config());
        progress.set_opening("reading the Delta log".into());
        let kernel = DeltaKernel::new(self.env.store(&self.root)?, &self.root);
        let snapshot = kernel.run(|call| {
            let builder =
                Snapshot::builder_for(&call.url).with_cancellation_token(call.cancellation.clone());
            builder
                .build(call.engine.as_ref())
                .map_err(kernel::kernel_error)
        });
        let snapshot = snapshot.await?;
        let partitions = schema::partitions(&snapshot);

        // The version's number alone is no key, since a table that is made anew in the same place
        // has the same numbers. So the key also has the table's id, and the last commit's time and
        // size.
        let id = snapshot.table_configuration().metadata().id();
        let commit = snapshot.log_segment().listed.latest_commit_file.as_ref();
        let commit = commit.map(|file| (file.location.last_modified, file.location.size));
        let version = format!("{id} {} {commit:?}", snapshot.version());

        let root = self.root.clone();
        let replay = kernel.run(move |call| files::manifest(snapshot, &root, call, &progress));
        Ok((
            cached_manifest(&self.env, &self.root, version, replay).await?,
            partitions,
        ))
    }
}

#[async_trait]
impl ManifestSource for DeltaSource {
    async fn latest(&self, session: &dyn Session) -> Result<Arc<Manifest>> {
        let named = |error: DataFusionError| error.context(format!("Cannot open '{}'", self.root));
        Ok(self.read(session).await.map_err(named)?.0)
    }
}

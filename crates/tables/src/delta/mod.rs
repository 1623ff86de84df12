//! Delta tables. `delta_kernel` replays the log and refuses the features that it does not know.

mod bounds;
mod files;
mod kernel;
mod schema;
mod tails;

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::{DataFusionError, Result};
use delta_kernel::Snapshot;

use self::kernel::Kernel;
use super::address::Address;
use super::lakes::Lakes;
use super::logged::cached;
use crate::provider::{ManifestSource, ManifestTable};
use skyline_scan::{Manifest, Progress};

pub(super) async fn open(
    root: Address,
    lakes: &Arc<Lakes>,
    session: &dyn Session,
) -> Result<ManifestTable> {
    let lakes = lakes.clone();
    let log = Arc::new(Delta { lakes, root });
    let (manifest, partitions) = log.read(session).await?;
    Ok(ManifestTable::opened(manifest, partitions, log, session))
}

#[derive(Debug)]
struct Delta {
    lakes: Arc<Lakes>,
    root: Address,
}

impl Delta {
    /// With the names of the partition columns.
    async fn read(&self, session: &dyn Session) -> Result<(Arc<Manifest>, Vec<String>)> {
        let progress = Progress::of(session.config());
        progress.say("reading the Delta log".into());
        let kernel = Kernel::new(self.lakes.store(&self.root)?, &self.root);
        let snapshot = kernel.run(|call| {
            let builder =
                Snapshot::builder_for(&call.url).with_cancellation_token(call.cancellation.clone());
            builder.build(call.engine.as_ref()).map_err(kernel::failed)
        });
        let snapshot = snapshot.await?;
        let partitions = schema::partitions(&snapshot);

        // A table that is made anew in the same place has the same versions.
        let id = snapshot.table_configuration().metadata().id();
        let commit = snapshot.log_segment().listed.latest_commit_file.as_ref();
        let commit = commit.map(|file| (file.location.last_modified, file.location.size));
        let version = format!("{id} {} {commit:?}", snapshot.version());

        let root = self.root.clone();
        let replay = kernel.run(move |call| files::manifest(snapshot, &root, call, &progress));
        Ok((
            cached(&self.lakes, &self.root, version, replay).await?,
            partitions,
        ))
    }
}

#[async_trait]
impl ManifestSource for Delta {
    async fn latest(&self, session: &dyn Session) -> Result<Arc<Manifest>> {
        let named = |error: DataFusionError| error.context(format!("Cannot open '{}'", self.root));
        Ok(self.read(session).await.map_err(named)?.0)
    }
}

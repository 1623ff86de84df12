//! Iceberg tables, versions 1 to 3.
//!
//! ```text
//! v7.metadata.json ──> manifest list ──> manifests ──> data files, and files of deletes
//! schema, snapshot     (Avro)            (Avro)
//! ```
//!
//! Iceberg's manifests are called *parts* here, since together they make our one manifest.

mod assemble;
mod avro;
mod deletes;
mod locate;
mod metadata;
mod part;
mod paths;
mod schema;
mod transforms;
mod values;

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};
use futures::{StreamExt, TryStreamExt};

use self::metadata::Metadata;
use self::part::{Listed, Part};
use self::paths::Paths;
use super::address::Address;
use super::lakes::Lakes;
use super::logged::cached;
use crate::provider::{ManifestSource, ManifestTable};
use skyline_scan::{Manifest, Progress, joined};

/// Each may be several megabytes, and much more once it is decoded.
const PARTS_AT_ONCE: usize = 32;

/// By its folder, or by a metadata file.
pub(super) async fn open(
    address: Address,
    lakes: &Arc<Lakes>,
    session: &dyn Session,
) -> Result<ManifestTable> {
    let lakes = lakes.clone();
    let log = Arc::new(Iceberg { lakes, address });
    let manifest = log.read(session).await?;
    // Files that were written under another partitioning may stay, so no column is sure to be one.
    Ok(ManifestTable::opened(manifest, Vec::new(), log, session))
}

#[derive(Debug)]
struct Iceberg {
    lakes: Arc<Lakes>,
    address: Address,
}

impl Iceberg {
    async fn read(&self, session: &dyn Session) -> Result<Arc<Manifest>> {
        let progress = Progress::of(session.config());
        let (file, note) = locate::metadata(&self.lakes, &self.address, &progress).await?;
        let bytes = paths::fetch(&self.lakes, &file).await?;
        let version = format!("{} {note:?}", blake3::hash(&bytes));
        let manifest = async {
            let metadata = Metadata::parse(&bytes).map_err(paths::blame(&file))?;
            let manifest = self.manifest(Arc::new(metadata), &file, &progress).await?;
            Ok(Manifest { note, ..manifest })
        };
        cached(&self.lakes, &self.address, version, manifest).await
    }

    async fn manifest(
        &self,
        metadata: Arc<Metadata>,
        file: &Address,
        progress: &Progress,
    ) -> Result<Manifest> {
        let schema = Arc::new(schema::current(&metadata)?);
        let mut paths = Paths::new(&metadata, file);
        let listed = match metadata.snapshot()? {
            None => Vec::new(),
            Some(snapshot) => match &snapshot.manifest_list {
                None => snapshot
                    .manifests
                    .iter()
                    .cloned()
                    .map(Listed::bare)
                    .collect(),
                Some(list) => {
                    let (address, bytes) = paths.fetch_first(&self.lakes, list).await?;
                    Listed::all_in(&bytes).map_err(paths::blame(&address))?
                }
            },
        };

        let (total, paths) = (listed.len(), Arc::new(paths));
        let read = |listed: Listed| {
            let (lakes, paths) = (self.lakes.clone(), paths.clone());
            let (metadata, schema) = (metadata.clone(), schema.clone());
            joined(SpawnedTask::spawn(async move {
                let address = paths.address(&listed.path)?;
                let bytes = paths::fetch(&lakes, &address).await?;
                Part::read(&bytes, &listed, &metadata, &schema, &paths)
                    .map_err(paths::blame(&address))
            }))
        };
        let mut reads = futures::stream::iter(listed)
            .map(read)
            .buffered(PARTS_AT_ONCE)
            .boxed();
        let mut parts = Vec::new();
        while let Some(part) = reads.try_next().await? {
            parts.extend(part?);
            progress.say(format!("{} of {total} Iceberg manifests read", parts.len()));
        }
        assemble::manifest(parts, &schema, &metadata)
    }
}

#[async_trait]
impl ManifestSource for Iceberg {
    async fn latest(&self, session: &dyn Session) -> Result<Arc<Manifest>> {
        let named =
            |error: DataFusionError| error.context(format!("Cannot open '{}'", self.address));
        self.read(session).await.map_err(named)
    }
}

//! Reads footers, mostly in one request each.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use datafusion::common::{Result, exec_err};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::parquet::file::FOOTER_SIZE;
use datafusion::parquet::file::metadata::{
    ColumnChunkMetaData, FooterTail, ParquetMetaData, ParquetMetaDataReader,
};

use super::cache::Cache;
use super::object::Object;

/// DataFusion's 512 KiB would be most of a lake of small files.
const MOST_FIRST_TAIL: usize = 16 << 10;

pub struct Footers {
    pub(super) runtime: Arc<RuntimeEnv>,
    pub(super) cache: Cache,
    least_tail: u64,
    /// The bytes to ask for. A table's footers are much alike, so it follows those last seen.
    tail: AtomicU64,
}

impl Footers {
    pub fn new(runtime: &Arc<RuntimeEnv>, hint: Option<usize>) -> Self {
        let least_tail = hint.unwrap_or(0).clamp(FOOTER_SIZE, MOST_FIRST_TAIL) as u64;
        Self {
            cache: Cache(runtime.cache_manager.get_file_metadata_cache()),
            runtime: runtime.clone(),
            least_tail,
            tail: least_tail.into(),
        }
    }

    /// Of a file that was listed just now.
    pub async fn of(&self, file: &crate::Location) -> Result<Arc<ParquetMetaData>> {
        let mut object = Object::new(file.clone(), &self.runtime, None, Default::default())?;
        let footer = self.read(&mut object).await;
        footer.map_err(|error| object.blame(error))
    }

    pub(super) async fn read(&self, object: &mut Object) -> Result<Arc<ParquetMetaData>> {
        let footer = match (object.own_reader()?, self.cache.footer(object)) {
            (Some(mut reader), _) => reader.get_metadata(None).await?,
            (None, Some(footer)) => footer,
            (None, None) => {
                let footer = Arc::new(self.fetch(object).await?);
                self.cache.keep_footer(object, footer.clone());
                footer
            }
        };
        check(&footer, object.location.meta.size)?;
        Ok(footer)
    }

    async fn fetch(&self, object: &mut Object) -> Result<ParquetMetaData> {
        let asked = self.tail.load(Relaxed);
        let mut tail = object.fetch_tail(asked).await?;
        let Some(end) = tail.last_chunk() else {
            return exec_err!("it is too short to be Parquet");
        };
        let end = FooterTail::try_new(end)?;
        if end.is_encrypted_footer() {
            return exec_err!("it is encrypted: give its key in CREATE EXTERNAL TABLE");
        }
        let len = end.metadata_length() + FOOTER_SIZE;
        if len as u64 > object.location.meta.size {
            return exec_err!("its footer is longer than the file, which may be truncated");
        }
        let next = (len as u64 / 4 * 5).max(asked / 16 * 15);
        self.tail.store(next.max(self.least_tail), Relaxed);
        if len > tail.len() {
            tail = object.fetch_tail(len as u64).await?;
        }
        let encoded = &tail[tail.len() - len..tail.len() - FOOTER_SIZE];
        Ok(ParquetMetaDataReader::decode_metadata(encoded)?)
    }
}

fn check(metadata: &ParquetMetaData, file_size: u64) -> Result<()> {
    let is_inside = |chunk: &ColumnChunkMetaData| {
        let start = chunk
            .dictionary_page_offset()
            .unwrap_or(chunk.data_page_offset());
        let size = chunk.compressed_size();
        start >= 0 && size >= 0 && start as u64 + size as u64 <= file_size
    };
    let mut groups = metadata.row_groups().iter();
    match groups.position(|group| group.num_rows() < 0 || !group.columns().iter().all(is_inside)) {
        Some(group) => exec_err!("row group {group} lies outside the file, which may be truncated"),
        None => Ok(()),
    }
}

//! Byte ranges of one version of one file.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;
use std::{fs, io};

use bytes::Bytes;
use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion::physical_plan::metrics::Count;
use futures::future::try_join_all;
use object_store::{GetOptions, GetResult, GetResultPayload, ObjectMeta, ObjectStore};
use tokio::sync::OnceCell;

/// Ranges this close are fetched as one. `object_store` would bridge a megabyte, which for a
/// sample is most of the bytes.
const MOST_GAP: u64 = 8192;

pub(super) struct Object {
    store: Arc<dyn ObjectStore>,
    meta: ObjectMeta,
    /// The listing's, or else that of the first response.
    e_tag: OnceLock<String>,
    /// Where the file is, if the store hands out plain files.
    path: OnceCell<Option<PathBuf>>,
    bytes_read: Count,
}

impl Object {
    pub fn new(
        store: Arc<dyn ObjectStore>,
        meta: ObjectMeta,
        is_remote: bool,
        bytes_read: Count,
    ) -> Self {
        Self {
            e_tag: e_tag(&meta).map_or_else(OnceLock::new, |tag| tag.to_owned().into()),
            path: OnceCell::new_with(is_remote.then_some(None)),
            store,
            meta,
            bytes_read,
        }
    }

    /// Names this file as the cause of an error.
    pub fn blame(&self, error: DataFusionError) -> DataFusionError {
        error.context(format!("Cannot read {}", self.meta.location))
    }

    /// The file on local disk, where small reads cost far less than a trip through the store.
    pub async fn open_local(&self) -> Result<Option<LocalFile>> {
        let locate = || async {
            Ok::<_, DataFusionError>(match self.get(0..1).await?.payload {
                GetResultPayload::File(_, path) => Some(path),
                GetResultPayload::Stream(_) => None,
            })
        };
        let Some(path) = self.path.get_or_try_init(locate).await? else {
            return Ok(None);
        };
        let file = LocalFile {
            file: fs::File::open(path)?,
            listed: (self.meta.size, self.meta.last_modified.into()),
            bytes_read: self.bytes_read.clone(),
        };
        file.check_unchanged()?;
        Ok(Some(file))
    }

    /// Fetches all ranges at once.
    pub async fn fetch(&self, mut ranges: Vec<Range<u64>>) -> Result<Fetched> {
        ranges.sort_unstable_by_key(|range| range.start);
        ranges.dedup_by(|next, last| {
            let is_near = next.start <= last.end + MOST_GAP;
            if is_near {
                last.end = last.end.max(next.end);
            }
            is_near
        });
        let fetch = |range: Range<u64>| async move {
            Ok::<_, DataFusionError>((range.start, self.fetch_one(range).await?))
        };
        Ok(Fetched(try_join_all(ranges.into_iter().map(fetch)).await?))
    }

    pub async fn fetch_one(&self, range: Range<u64>) -> Result<Bytes> {
        let len = range.end - range.start;
        self.bytes_read.add(len as usize);
        let bytes = self.get(range).await?.bytes().await?;
        if bytes.len() as u64 != len {
            return exec_err!("the store sent {} bytes of {len}", bytes.len());
        }
        Ok(bytes)
    }

    async fn get(&self, range: Range<u64>) -> Result<GetResult> {
        let options = GetOptions::new().with_range(Some(range));
        let result = self.store.get_opts(&self.meta.location, options).await?;
        let is_other = |tag: &str| self.e_tag.get_or_init(|| tag.to_owned()) != tag;
        if result.meta.size != self.meta.size || e_tag(&result.meta).is_some_and(is_other) {
            return changed();
        }
        Ok(result)
    }
}

/// Some stores quote a tag in one kind of response only.
pub(super) fn e_tag(meta: &ObjectMeta) -> Option<&str> {
    Some(meta.e_tag.as_ref()?.trim_matches('"'))
}

fn changed<T>() -> Result<T> {
    exec_err!("the file changed after it was listed; run the query again")
}

/// Parts of a file, each behind its offset.
#[derive(Clone)]
pub(super) struct Fetched(pub Vec<(u64, Bytes)>);

impl Fetched {
    /// At least `least` bytes from an offset on.
    pub fn from(&self, offset: u64, least: usize) -> Result<Bytes> {
        let rest = |(start, bytes): &(u64, Bytes)| {
            let skip = usize::try_from(offset.checked_sub(*start)?).ok()?;
            (skip.checked_add(least)? <= bytes.len()).then(|| bytes.slice(skip..))
        };
        match self.0.iter().find_map(rest) {
            Some(bytes) => Ok(bytes),
            None => exec_err!("a page at byte {offset} lies outside its column chunk"),
        }
    }
}

pub(super) struct LocalFile {
    file: fs::File,
    listed: (u64, SystemTime),
    bytes_read: Count,
}

impl LocalFile {
    pub fn len(&self) -> u64 {
        self.listed.0
    }

    pub fn check_unchanged(&self) -> Result<()> {
        let metadata = self.file.metadata()?;
        if (metadata.len(), metadata.modified()?) != self.listed {
            return changed();
        }
        Ok(())
    }

    pub fn read(&self, offset: u64, len: usize) -> Result<Bytes> {
        if offset.saturating_add(len as u64) > self.len() {
            return exec_err!("{len} bytes at byte {offset} lie past the end of the file");
        }
        self.bytes_read.add(len);
        Ok(read_at(&self.file, offset, len)?.into())
    }
}

/// The standard library would need the buffer zeroed, which takes a third as long as the read.
#[cfg(unix)]
fn read_at(file: &fs::File, offset: u64, len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(len);
    while bytes.len() < len {
        let next = offset + bytes.len() as u64;
        match rustix::io::pread(file, rustix::buffer::spare_capacity(&mut bytes), next) {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(_) | Err(rustix::io::Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
    }
    bytes.truncate(len);
    Ok(bytes)
}

#[cfg(not(unix))]
fn read_at(mut file: &fs::File, offset: u64, len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; len];
    io::Seek::seek(&mut file, io::SeekFrom::Start(offset))?;
    io::Read::read_exact(&mut file, &mut bytes)?;
    Ok(bytes)
}

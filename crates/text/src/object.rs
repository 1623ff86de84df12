//! Presents an object in a store as a file, with `Read` and `Seek`.
//!
//! Stores are asynchronous, but the decompressors and decoders block. So requests run on the Tokio
//! runtime, while the worker thread that decodes the file waits for their bytes.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::sync::{Arc, Weak};

use bytes::{Buf, Bytes};
use futures::StreamExt;
use object_store::{GetOptions, GetRange, GetResultPayload, ObjectMeta, ObjectStore};
use tokio::runtime::Handle;
use tokio::sync::mpsc;

/// A seek forward by fewer bytes than this reads on in the open response, instead of making a new
/// request.
const SHORT_STEP: u64 = 1 << 20;
/// The number of chunks of a response that are fetched ahead of the reader.
const CHUNKS_AHEAD: usize = 16;

/// An object in a store, with all that a worker thread needs to read it.
#[derive(Clone)]
pub(super) struct BlockingObject {
    pub store: Arc<dyn ObjectStore>,
    /// The object as it was listed. Reading fails if the store now has another version.
    pub meta: ObjectMeta,
    /// The runtime on which the requests run.
    pub runtime: Handle,
    /// A token that the stream of results owns. Once it is dropped, nobody waits for the results,
    /// and reading stops.
    pub wanted: Weak<()>,
}

impl BlockingObject {
    /// Returns a reader at the start of the object. The reader blocks, so it must not be used on a
    /// thread of the runtime.
    pub fn open(&self) -> ObjectReader {
        ObjectReader {
            object: self.clone(),
            position: 0,
            body: None,
        }
    }

    /// Fails if nobody waits for the results any more.
    pub fn check_cancelled(&self) -> io::Result<()> {
        match self.wanted.strong_count() {
            0 => Err(io::Error::other("the query was cancelled")),
            _ => Ok(()),
        }
    }

    /// Requests the bytes from `start` to the end of the object.
    fn request(&self, start: u64) -> io::Result<ResponseBody> {
        let (store, meta) = (self.store.clone(), self.meta.clone());
        let options = GetOptions {
            range: (start > 0).then_some(GetRange::Offset(start)),
            ..GetOptions::default()
        };
        let response = self
            .runtime
            .spawn(async move { store.get_opts(&meta.location, options).await });
        let response = futures::executor::block_on(response)?.map_err(io::Error::other)?;
        if !is_same_version(&self.meta, &response.meta) {
            return Err(changed());
        }
        Ok(match response.payload {
            GetResultPayload::File(mut file, _) => {
                file.seek(SeekFrom::Start(start))?;
                ResponseBody::Local(file)
            }
            GetResultPayload::Stream(mut chunks) => {
                let (sender, receiver) = mpsc::channel(CHUNKS_AHEAD);
                self.runtime.spawn(async move {
                    let forward = async {
                        while let Some(chunk) = chunks.next().await {
                            _ = sender.send(chunk).await;
                            // A stream that is always ready must not keep other tasks waiting.
                            tokio::task::consume_budget().await;
                        }
                    };
                    tokio::select! {
                        biased;
                        () = sender.closed() => {}
                        () = forward => {}
                    }
                });
                ResponseBody::Remote(Bytes::new(), receiver)
            }
        })
    }
}

/// Returns whether a response is of the version that was listed, by its size and entity tag. The
/// tags are compared loosely: some stores quote a tag in one kind of response only, and some list
/// an empty tag.
fn is_same_version(listed: &ObjectMeta, found: &ObjectMeta) -> bool {
    let bare = |tag: &str| tag.trim_start_matches("W/").trim_matches('"').to_owned();
    let tags = listed
        .e_tag
        .as_deref()
        .zip(found.e_tag.as_deref())
        .filter(|(tag, _)| !bare(tag).is_empty());
    listed.size == found.size && tags.is_none_or(|(a, b)| bare(a) == bare(b))
}

fn changed() -> io::Error {
    io::Error::other("the file changed during the query")
}

/// The bytes of an open response.
enum ResponseBody {
    Local(File),
    /// The unread part of the current chunk, and the channel of the chunks that follow.
    Remote(Bytes, mpsc::Receiver<object_store::Result<Bytes>>),
}

impl Read for ResponseBody {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Local(file) => file.read(buffer),
            Self::Remote(chunk, chunks) => {
                while chunk.is_empty() {
                    match chunks.blocking_recv() {
                        Some(next) => *chunk = next.map_err(io::Error::other)?,
                        None => return Ok(0),
                    }
                }
                chunk.reader().read(buffer)
            }
        }
    }
}

/// A blocking reader of a `BlockingObject`. It gives exactly the bytes that were listed, or fails.
pub(super) struct ObjectReader {
    object: BlockingObject,
    position: u64,
    /// The response that continues at `position`. If there is none, the next read makes a request.
    body: Option<ResponseBody>,
}

impl Read for ObjectReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.object.check_cancelled()?;
        let left = self.object.meta.size.saturating_sub(self.position);
        let most = left.min(buffer.len() as u64) as usize;
        if most == 0 {
            return Ok(0);
        }
        let body = match &mut self.body {
            Some(body) => body,
            None => self.body.insert(self.object.request(self.position)?),
        };
        let count = body.read(&mut buffer[..most])?;
        if count == 0 {
            return Err(io::Error::other(
                "the file ended early: it changed, or the connection was lost",
            ));
        }
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for ObjectReader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let target = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(offset) => self.object.meta.size.checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        let target = target.ok_or_else(|| io::Error::other("the file is cut short"))?;
        match (&mut self.body, target.checked_sub(self.position)) {
            (Some(ResponseBody::Local(file)), _) => _ = file.seek(SeekFrom::Start(target))?,
            (Some(_), Some(step @ ..SHORT_STEP)) => {
                _ = io::copy(&mut self.take(step), &mut io::sink())?
            }
            _ => self.body = None,
        }
        self.position = target;
        Ok(target)
    }
}

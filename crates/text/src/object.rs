//! A stored object as a file, for decoders that block.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::sync::{Arc, Weak};

use bytes::{Buf, Bytes};
use futures::StreamExt;
use object_store::{GetOptions, GetRange, GetResultPayload, ObjectMeta, ObjectStore};
use tokio::runtime::Handle;
use tokio::sync::mpsc;

/// A step forward this short reads on, instead of making a new request.
const SHORT_STEP: u64 = 1 << 20;
/// Pieces of a response fetched ahead.
const AHEAD: usize = 16;

#[derive(Clone)]
pub(super) struct Object {
    pub store: Arc<dyn ObjectStore>,
    pub meta: ObjectMeta,
    pub runtime: Handle,
    /// Gone once nobody waits for the result.
    pub wanted: Weak<()>,
}

impl Object {
    /// Must not be read on a thread of the runtime.
    pub fn open(&self) -> Cursor {
        Cursor {
            object: self.clone(),
            position: 0,
            body: None,
        }
    }

    pub fn check_wanted(&self) -> io::Result<()> {
        match self.wanted.strong_count() {
            0 => Err(io::Error::other("the query was cancelled")),
            _ => Ok(()),
        }
    }

    fn request(&self, start: u64) -> io::Result<Body> {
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
                Body::Local(file)
            }
            GetResultPayload::Stream(mut pieces) => {
                let (sender, receiver) = mpsc::channel(AHEAD);
                self.runtime.spawn(async move {
                    let forward = async {
                        while let Some(piece) = pieces.next().await {
                            _ = sender.send(piece).await;
                            tokio::task::consume_budget().await;
                        }
                    };
                    tokio::select! {
                        biased;
                        () = sender.closed() => {}
                        () = forward => {}
                    }
                });
                Body::Remote(Bytes::new(), receiver)
            }
        })
    }
}

/// Some stores quote a tag in one kind of response only, and some list an empty one.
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

enum Body {
    Local(File),
    Remote(Bytes, mpsc::Receiver<object_store::Result<Bytes>>),
}

impl Read for Body {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Local(file) => file.read(buffer),
            Self::Remote(piece, pieces) => {
                while piece.is_empty() {
                    match pieces.blocking_recv() {
                        Some(next) => *piece = next.map_err(io::Error::other)?,
                        None => return Ok(0),
                    }
                }
                piece.reader().read(buffer)
            }
        }
    }
}

/// Gives exactly the bytes that were listed, or fails.
pub(super) struct Cursor {
    object: Object,
    position: u64,
    body: Option<Body>,
}

impl Read for Cursor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.object.check_wanted()?;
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

impl Seek for Cursor {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let target = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(offset) => self.object.meta.size.checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        let target = target.ok_or_else(|| io::Error::other("the file is cut short"))?;
        match (&mut self.body, target.checked_sub(self.position)) {
            (Some(Body::Local(file)), _) => _ = file.seek(SeekFrom::Start(target))?,
            (Some(_), Some(step @ ..SHORT_STEP)) => {
                _ = io::copy(&mut self.take(step), &mut io::sink())?
            }
            _ => self.body = None,
        }
        self.position = target;
        Ok(target)
    }
}

//! Keeps the places of pages on local disk, so that a remote file without a page index is stepped
//! through only once on a machine.
//!
//! Each column chunk has a small file, which a hash of the chunk's key names among a fixed number of
//! *slots*. A chunk that gets another's slot replaces it. So the cache is bounded without ever being
//! listed, and a look-up takes the same time however much it holds.
//!
//! ```text
//! pages/3f/a41   | hash of the key and the JSON, 16 bytes | JSON |
//! ```
//!
//! The invariant is that a fault in the cache costs time and nothing else. A file that is missing,
//! half written, damaged or of another chunk fails its hash, and a failed write is ignored.

use std::fs::{self, DirBuilder};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::path::PathBuf;

use super::first_pages::FirstPages;

/// The version of the cache's files. Raise the last number when [`FirstPages`] changes.
const VERSION: &str = concat!(env!("CARGO_PKG_VERSION"), " 1");
const FOLDERS: u64 = 64;
/// With this many files in each folder, the cache takes about 1 GB at most.
const FILES_IN_FOLDER: u64 = 4096;

/// The folder in which the places of pages are cached. A scan looks for one among the extensions of
/// its session's configuration.
#[derive(Debug)]
pub struct PageCacheFolder(PathBuf);

impl PageCacheFolder {
    /// Names the folder, which is made when there is something to put in it.
    pub fn new(folder: PathBuf) -> Self {
        Self(folder)
    }

    pub(super) fn load(&self, key: &str) -> Option<FirstPages> {
        let bytes = fs::read(self.slot(key).1).ok()?;
        let (stored, json) = bytes.split_first_chunk()?;
        (*stored == checksum(key, json)).then(|| serde_json::from_slice(json).ok())?
    }

    pub(super) fn save(&self, key: &str, pages: &FirstPages) {
        let ((folder, file), mut builder) = (self.slot(key), DirBuilder::new());
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        if let (Ok(()), Ok(json)) = (
            builder.recursive(true).create(folder),
            serde_json::to_vec(pages),
        ) {
            _ = fs::write(file, [&checksum(key, &json)[..], &json].concat());
        }
    }

    /// Returns the folder and the file of the slot for `key`.
    fn slot(&self, key: &str) -> (PathBuf, PathBuf) {
        let slot = hash(key);
        let folder = self.0.join(format!("{:x}", slot % FOLDERS));
        let file = folder.join(format!("{:x}", slot / FOLDERS % FILES_IN_FOLDER));
        (folder, file)
    }
}

/// Returns a hash that is the same in every process of one build. Another build may hash in another
/// way, and then just finds nothing in the cache.
fn hash(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}

fn checksum(key: &str, json: &[u8]) -> [u8; 16] {
    let [high, low] = [0u8, 1].map(|half| u128::from(hash((half, VERSION, key, json))));
    (high << 64 | low).to_le_bytes()
}

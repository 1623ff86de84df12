//! What listings say of keys, put right.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, SystemTime};

use object_store::ObjectMeta;
use object_store::path::Path;

use skyline_scan::{e_tag, key_path};

/// `object_store` fails a whole listing for one key with `//`. So in a response this stands between
/// the two slashes, until the keys are parsed.
pub(super) const EMPTY_SEGMENT: &str = "\u{e000}empty\u{e000}";

pub(super) fn with_empty_segments(path: Path) -> object_store::Result<Path> {
    match path.as_ref().contains(EMPTY_SEGMENT) {
        true => key_path(&path.as_ref().replace(EMPTY_SEGMENT, "")),
        false => Ok(path),
    }
}

/// What writers put beside their data: `_SUCCESS`, `_metadata`, `_temporary/`, `.part.crc` and the
/// like.
pub fn is_hidden(name: &str) -> bool {
    name.starts_with('.') || (name.starts_with('_') && !name.contains('='))
}

/// DataFusion knows a cached footer by its key, size and time, so it takes one bucket's for
/// another's, and an old one for that of a file rewritten within the second. This puts the store and
/// the tag into the time, below the milliseconds that stores give.
pub fn distinguished(mut meta: ObjectMeta, store: &str) -> ObjectMeta {
    if store.starts_with("file:") {
        return meta;
    }
    meta.e_tag = meta.e_tag.take_if(|tag| !tag.trim_matches('"').is_empty());
    let mut hasher = DefaultHasher::new();
    (store.trim_end_matches('/'), e_tag(&meta)).hash(&mut hasher);
    let millis = Duration::from_millis(meta.last_modified.timestamp_millis().max(0) as u64);
    let mark = Duration::from_nanos(hasher.finish() % 1_000_000);
    meta.last_modified = (SystemTime::UNIX_EPOCH + millis + mark).into();
    meta
}

//! Corrects the keys and the metadata that listings give, and tells hidden files from data.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, SystemTime};

use object_store::ObjectMeta;
use object_store::path::Path;

use skyline_scan::{e_tag, key_path};

/// A placeholder for the empty part of a key with `//`.
///
/// `object_store` fails a whole listing for one such key. So the HTTP client puts this text between
/// the two slashes in a response, and [`with_empty_segments`] removes it once the keys are parsed.
pub(super) const EMPTY_SEGMENT: &str = "\u{e000}empty\u{e000}";

/// Returns the true path of a listed key, without any [`EMPTY_SEGMENT`].
pub(super) fn with_empty_segments(path: Path) -> object_store::Result<Path> {
    match path.as_ref().contains(EMPTY_SEGMENT) {
        true => key_path(&path.as_ref().replace(EMPTY_SEGMENT, "")),
        false => Ok(path),
    }
}

/// Returns whether a file or folder with this name is something that writers put beside their data,
/// such as `_SUCCESS`, `_metadata`, `_temporary/` or `.part.crc`. A partition such as `_day=1` is
/// not.
pub(crate) fn is_hidden(name: &str) -> bool {
    name.starts_with('.') || (name.starts_with('_') && !name.contains('='))
}

/// Returns whether an S3 bucket is a directory bucket (S3 Express) or an access point of one, as
/// `prices--usw2-az1--x-s3` is. AWS reserves these endings.
pub(crate) fn is_directory_bucket(bucket: &str) -> bool {
    bucket.ends_with("--x-s3") || bucket.ends_with("--xa-s3")
}

/// Returns `meta` with a modification time that also identifies the store and the file's tag.
///
/// DataFusion knows a cached footer by its key, size and time. So it would take one bucket's footer
/// for another's, and an old footer for that of a file rewritten within the second. Stores give
/// times in milliseconds at best, so a hash of the store and the tag fits in the digits below.
/// Applying this twice changes nothing more, and local files are left as they are.
pub(crate) fn with_cache_identity(mut meta: ObjectMeta, store: &str) -> ObjectMeta {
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

//! Lists a folder, on a bucket with many requests at once.
//!
//! A bucket gives 1,000 keys per request, and each request needs the answer to the one before. But
//! a listing may start after any key. So the keys are *cut* into ranges that are listed at once.
//!
//! A folder that was listed before is cut at every 950th key of that listing (see [`cuts`]).
//! Otherwise the listing starts as one range. Whenever a range fills a page, the rest of it is cut
//! at keys that are guessed from that page:
//!
//! ```text
//! range (start, end]      gives a full page, day=0/a .. day=1/m, and leaves these ranges:
//!
//! (day=1/m, day=2]  (day=2, day=3]  ..  (day=8, day=9]  (day=9, end]
//! ```
//!
//! The invariant is that the keys listed so far and the ranges still to be listed cover the folder
//! with no gap. A cut need not be a key that exists, so a bad cut costs a request but loses no
//! file. All this relies on the store listing its keys in order. If a page shows otherwise, the
//! folder is listed again from its start, one request after another.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use futures::stream::FuturesUnordered;
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore};

use super::address::Address;
use crate::stores::{store_kind, with_cache_identity};
use skyline_scan::{Progress, await_task, key_path};

/// The number of keys that S3 and GCS return for one request.
const KEYS_IN_A_PAGE: usize = 1000;
/// The number of keys between two saved cuts. It is less than a page, so that one request also
/// shows where the range ends, even if the range has gained a few keys.
const KEYS_IN_A_RANGE: usize = 950;
/// The number of ranges that are listed at once.
const MAX_AT_ONCE: usize = 128;

/// The keys after the first path, up to and including the second. `None` stands for the folder's
/// start or end.
#[derive(Clone)]
struct KeyRange(Option<Path>, Option<Path>);

/// Splits the range from `start` to `end` at `cuts`, which must be in order and inside that range.
fn between(start: Option<Path>, cuts: Vec<Path>, end: Option<Path>) -> Vec<KeyRange> {
    let cuts = cuts.into_iter().map(Some);
    let edges: Vec<_> = [start].into_iter().chain(cuts).chain([end]).collect();
    let ranges = edges
        .windows(2)
        .map(|edge| KeyRange(edge[0].clone(), edge[1].clone()));
    ranges.collect()
}

/// Returns the keys at which to cut the next listing of the folder that gave `listed`.
pub(super) fn cuts(listed: &[ObjectMeta]) -> Vec<String> {
    let cuts = listed.iter().step_by(KEYS_IN_A_RANGE).skip(1);
    cuts.map(|file| file.location.to_string()).collect()
}

/// Lists everything under `folder`, hidden files too, in the order of the paths. `cuts` come from
/// an earlier listing of the folder, and may be empty.
pub(super) async fn list(
    store: &Arc<dyn ObjectStore>,
    folder: &Address,
    cuts: &[String],
    progress: &Progress,
) -> Result<Vec<ObjectMeta>> {
    let in_ranges = match lists_in_order(folder) {
        true => list_in_ranges(store, folder, cuts, progress).await?,
        false => None,
    };
    let mut all = match in_ranges {
        Some(all) => all,
        None => {
            let mut listed = store.list(Some(&folder.path)).try_chunks(KEYS_IN_A_PAGE);
            let mut all = Vec::new();
            while let Some(page) = listed.try_next().await.map_err(|error| error.1)? {
                all.extend(page);
                progress.set_opening(format!("{} files listed", all.len()));
            }
            all
        }
    };
    all.sort_by(|a, b| a.location.cmp(&b.location));
    // Empty objects are not checked against the ends of a range, so two ranges may give the same.
    all.dedup_by(|a, b| a.location == b.location && a.size == b.size);
    let store = folder.store.as_str();
    Ok(all
        .into_iter()
        .map(|meta| with_cache_identity(meta, store))
        .collect())
}

/// Returns whether the folder's store is expected to list keys in order. S3's directory buckets do
/// not, and neither does Azure with a hierarchical namespace.
fn lists_in_order(folder: &Address) -> bool {
    let bucket = folder.store_url().host_str().unwrap_or_default();
    matches!(store_kind(folder.store_url()), Some("s3" | "gcs"))
        && !crate::stores::is_directory_bucket(bucket)
}

/// Lists `folder` in concurrent ranges, and returns the keys unsorted. Returns `None` if the store
/// turns out not to list its keys in order.
async fn list_in_ranges(
    store: &Arc<dyn ObjectStore>,
    folder: &Address,
    cuts: &[String],
    progress: &Progress,
) -> Result<Option<Vec<ObjectMeta>>> {
    let cuts = cuts.iter().filter_map(|key| key_path(key).ok());
    let mut waiting = between(None, cuts.collect(), None);
    let (mut running, mut all) = (FuturesUnordered::new(), Vec::new());
    loop {
        while running.len() < MAX_AT_ONCE
            && let Some(range) = waiting.pop()
        {
            let page = list_page(store.clone(), folder.path.clone(), range);
            running.push(await_task(SpawnedTask::spawn(page)));
        }
        let Some(page) = running.next().await else {
            return Ok(Some(all));
        };
        let Some((keys, rest)) = page?? else {
            return Ok(None);
        };
        all.extend(keys);
        waiting.extend(rest);
        progress.set_opening(format!("{} files listed", all.len()));
    }
}

/// Lists one page of a range. Returns its keys, and the ranges that cover the rest of the range.
/// Returns `None` if the keys are out of order.
async fn list_page(
    store: Arc<dyn ObjectStore>,
    folder: Path,
    KeyRange(after, until): KeyRange,
) -> Result<Option<(Vec<ObjectMeta>, Vec<KeyRange>)>> {
    let mut listed = match &after {
        Some(after) => store.list_with_offset(Some(&folder), after),
        None => store.list(Some(&folder)),
    };
    let mut keys: Vec<ObjectMeta> = Vec::new();
    // `span` holds the path of the first file, and the index in `keys` of the last. It ignores
    // empty objects: one that marks a folder has lost its final slash, and so its place in the
    // order.
    let mut span: Option<(Path, usize)> = None;
    while let Some(key) = listed.try_next().await? {
        if key.size > 0 {
            if span
                .as_ref()
                .is_some_and(|&(_, last)| keys[last].location > key.location)
            {
                return Ok(None);
            }
            if until.as_ref().is_some_and(|until| key.location > *until) {
                break;
            }
            // A store may ignore the key that it is told to start after.
            if after.as_ref().is_some_and(|after| key.location <= *after) {
                return Ok(None);
            }
            span.get_or_insert_with(|| (key.location.clone(), 0)).1 = keys.len();
        }
        keys.push(key);
        if let Some((first, last)) = span.as_ref().filter(|_| keys.len() >= KEYS_IN_A_PAGE) {
            let last = keys[*last].location.clone();
            let mut cuts = guess_cuts(folder.as_ref().len() + 1, first.as_ref(), last.as_ref());
            cuts.retain(|cut| *cut > last && until.as_ref().is_none_or(|until| cut < until));
            return Ok(Some((keys, between(Some(last), cuts, until))));
        }
    }
    Ok(Some((keys, Vec::new())))
}

/// Guesses where later keys start, from the `first` and `last` keys of a page. After a page from
/// `day=0/…` to `day=1/…`, the guesses are `day=2`, `day=3` and so on up to `day=9`.
///
/// The guesses count up one character of `last`. That is the first character in which the two keys
/// differ or, if it cannot be counted up, the nearest one before it that can. The first `least`
/// bytes, which are the folder's own path, never change.
fn guess_cuts(prefix_len: usize, first: &str, last: &str) -> Vec<Path> {
    let shared = first
        .bytes()
        .zip(last.bytes())
        .take_while(|(a, b)| a == b)
        .count();
    let later = |at: usize| {
        let (stem, byte) = (last.get(..at)?, *last.as_bytes().get(at)?);
        // A digit counts up to 9, a hexadecimal letter up to f, and any other letter up to z.
        let end = [b'9', b'f', b'z'].into_iter().find(|&end| byte <= end)?;
        let has_later = (byte.is_ascii_digit() || byte.is_ascii_lowercase()) && byte < end;
        let cut = move |next: u8| key_path(&format!("{stem}{}", next as char)).ok();
        has_later.then(|| (byte + 1..=end).filter_map(cut).collect())
    };
    (prefix_len..=shared)
        .rev()
        .find_map(later)
        .unwrap_or_default()
}

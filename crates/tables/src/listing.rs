//! Lists a folder. A bucket gives 1,000 keys a request, one request after another, so the keys are
//! cut into ranges that are listed at once.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use futures::stream::FuturesUnordered;
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore};

use super::address::Address;
use crate::stores::{distinguished, kind_of};
use skyline_scan::{Progress, joined, key_path};

const KEYS_IN_A_PAGE: usize = 1000;
/// Fewer than a page, so that one request also shows where the range ends, and a few new keys.
const KEYS_IN_A_RANGE: usize = 950;
const MOST_AT_ONCE: usize = 128;

/// The keys after one key, up to and with another. `None` is the folder's start or end.
#[derive(Clone)]
struct KeyRange(Option<Path>, Option<Path>);

fn between(start: Option<Path>, cuts: Vec<Path>, end: Option<Path>) -> Vec<KeyRange> {
    let cuts = cuts.into_iter().map(Some);
    let edges: Vec<_> = [start].into_iter().chain(cuts).chain([end]).collect();
    let ranges = edges
        .windows(2)
        .map(|edge| KeyRange(edge[0].clone(), edge[1].clone()));
    ranges.collect()
}

/// Where to cut the next listing of the same folder.
pub(super) fn cuts(listed: &[ObjectMeta]) -> Vec<String> {
    let cuts = listed.iter().step_by(KEYS_IN_A_RANGE).skip(1);
    cuts.map(|file| file.location.to_string()).collect()
}

/// All that is under a folder, hidden files too, in the order of the paths.
pub(super) async fn list(
    store: &Arc<dyn ObjectStore>,
    folder: &Address,
    cuts: &[String],
    progress: &Progress,
) -> Result<Vec<ObjectMeta>> {
    let in_ranges = match lists_in_order(folder) {
        true => in_ranges(store, folder, cuts, progress).await?,
        false => None,
    };
    let mut all = match in_ranges {
        Some(all) => all,
        None => {
            let mut listed = store.list(Some(&folder.path)).try_chunks(KEYS_IN_A_PAGE);
            let mut all = Vec::new();
            while let Some(page) = listed.try_next().await.map_err(|error| error.1)? {
                all.extend(page);
                progress.say(format!("{} files listed", all.len()));
            }
            all
        }
    };
    all.sort_by(|a, b| a.location.cmp(&b.location));
    all.dedup_by(|a, b| a.location == b.location && a.size == b.size);
    let store = folder.store.as_str();
    Ok(all
        .into_iter()
        .map(|meta| distinguished(meta, store))
        .collect())
}

/// S3's directory buckets do not, nor does Azure with a hierarchical namespace.
fn lists_in_order(folder: &Address) -> bool {
    let bucket = folder.store_url().host_str().unwrap_or_default();
    matches!(kind_of(folder.store_url()), Some("s3" | "gcs")) && !bucket.ends_with("-s3")
}

/// `None` if the store turns out not to keep its keys in order.
async fn in_ranges(
    store: &Arc<dyn ObjectStore>,
    folder: &Address,
    cuts: &[String],
    progress: &Progress,
) -> Result<Option<Vec<ObjectMeta>>> {
    let cuts = cuts.iter().filter_map(|key| key_path(key).ok());
    let mut waiting = between(None, cuts.collect(), None);
    let (mut running, mut all) = (FuturesUnordered::new(), Vec::new());
    loop {
        while running.len() < MOST_AT_ONCE
            && let Some(range) = waiting.pop()
        {
            let page = page(store.clone(), folder.path.clone(), range);
            running.push(joined(SpawnedTask::spawn(page)));
        }
        let Some(page) = running.next().await else {
            return Ok(Some(all));
        };
        let Some((keys, rest)) = page?? else {
            return Ok(None);
        };
        all.extend(keys);
        waiting.extend(rest);
        progress.say(format!("{} files listed", all.len()));
    }
}

/// The first keys of a range, and the ranges that are left of it. `None` if they are out of order.
async fn page(
    store: Arc<dyn ObjectStore>,
    folder: Path,
    KeyRange(after, until): KeyRange,
) -> Result<Option<(Vec<ObjectMeta>, Vec<KeyRange>)>> {
    let mut listed = match &after {
        Some(after) => store.list_with_offset(Some(&folder), after),
        None => store.list(Some(&folder)),
    };
    let mut keys: Vec<ObjectMeta> = Vec::new();
    // Of the files alone. The empty object that marks a folder has lost its last slash, and with it
    // its place in the order.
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
            // A store may ignore where it is told to start.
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

/// Where later keys may start, given a page of them: after `day=0/…` to `day=1/…` come `day=2`,
/// `day=3` and so on. A wrong guess costs a request, and no key.
fn guess_cuts(least: usize, first: &str, last: &str) -> Vec<Path> {
    let shared = first
        .bytes()
        .zip(last.bytes())
        .take_while(|(a, b)| a == b)
        .count();
    let later = |at: usize| {
        let (stem, byte) = (last.get(..at)?, *last.as_bytes().get(at)?);
        let end = [b'9', b'f', b'z'].into_iter().find(|&end| byte <= end)?;
        let has_later = (byte.is_ascii_digit() || byte.is_ascii_lowercase()) && byte < end;
        let cut = move |next: u8| key_path(&format!("{stem}{}", next as char)).ok();
        has_later.then(|| (byte + 1..=end).filter_map(cut).collect())
    };
    (least..=shared).rev().find_map(later).unwrap_or_default()
}

//! Seeded damage to Iceberg's metadata and to deletion vectors. Each gives an error, a warning or
//! all rows, and never a panic or a hang. `SKYLINE_FUZZ_ROUNDS` makes a run longer.

use std::sync::Arc;

use datafusion_skyline::SkylineContextExt;
use futures::TryStreamExt;
use object_store::{ObjectStore, ObjectStoreExt};
use rand::RngExt;
use serde_json::json;

use crate::support::delta::{Commit, POINTS};
use crate::support::iceberg::{File, Table};
use crate::support::store::Counting;
use crate::support::*;

/// Every row is on this skyline, whose report shows a warning.
const ALL_ROWS: &str = "SELECT id FROM 's3://lake/t/' SKYLINE OF id MIN, id MAX";

fn rounds() -> usize {
    std::env::var("SKYLINE_FUZZ_ROUNDS").map_or(25, |rounds| rounds.parse().unwrap())
}

/// Makes a table with each kind of delete, and returns it with the ids of its live rows.
async fn iceberg() -> (Arc<Counting>, Vec<usize>) {
    let rows = points::table(&points::uniform(30, 1));
    let data = |name, day| File::data(name, day, &rows.slice(10 * day, 10));
    let mut table = Table::create(&[data("a", 0), data("b", 1)]).await;
    let second = [
        data("c", 2),
        File::deletion_vector("vector", 0, "a", &[1, 2]),
        File::position_deletes("positions", 1, "b", &[3]),
        File::equality_deletes("keys", None, &[15]),
    ];
    table.commit(&second).await;
    let live = (0..30).filter(|id| ![1, 2, 13, 15].contains(id));
    (table.store, live.collect())
}

/// Returns the keys and the bytes of the store's files whose keys end in one of `endings`.
async fn files(store: &Counting, endings: &[&str]) -> Vec<(String, Vec<u8>)> {
    let mut files = Vec::new();
    for file in store.list(None).try_collect::<Vec<_>>().await.unwrap() {
        let key = file.location.to_string();
        if endings.iter().any(|ending| key.ends_with(ending)) {
            let bytes = store.get(&file.location).await.unwrap().bytes().await;
            files.push((key, bytes.unwrap().into()));
        }
    }
    assert!(!files.is_empty());
    files
}

/// Saves `bytes` under `key`, and returns the table's ids unless they come with an error or a
/// warning.
async fn silent_ids(store: &Arc<Counting>, key: &str, bytes: &[u8]) -> Option<Vec<usize>> {
    store.save(key, bytes.to_vec()).await;
    let context = lake_session(store, None);
    let rows = try_run(&context, ALL_ROWS).await;
    let rows = rows.inspect_err(|error| assert!(!error.to_string().contains("panic"), "{error}"));
    let reports = context.take_skyline_reports();
    let is_warned = reports.iter().any(|report| report.warning.is_some());
    rows.ok()
        .filter(|_| !is_warned)
        .map(|rows| first_column(&rows))
}

/// Returns `sound` with one flipped bit, one replaced byte, a huge number or a gap.
fn damaged(sound: &[u8], rng: &mut Rng) -> Vec<u8> {
    let (mut bytes, at) = (sound.to_vec(), rng.random_range(0..sound.len()));
    match rng.random_range(0..5) {
        0 | 1 => bytes[at] ^= 1 << rng.random_range(0..8),
        2 => bytes[at] = rng.random(),
        3 => drop(bytes.splice(at..=at, [254, 255, 255, 255, 255, 255, 255, 255, 255, 1])),
        _ => drop(bytes.drain(at..sound.len().min(at + rng.random_range(1..20)))),
    }
    bytes
}

/// Without checksums, a changed sequence number or path can bring a deleted row back unseen. So
/// this asks only that no row is lost.
#[tokio::test]
async fn damaged_iceberg_metadata_loses_no_row_unseen() {
    let ((store, live), mut rng) = (iceberg().await, rng(1));
    for (key, sound) in files(&store, &[".avro", "v2.metadata.json"]).await {
        for round in 0..rounds() {
            let bytes = damaged(&sound, &mut rng);
            let found = silent_ids(&store, &key, &bytes).await;
            let is_whole = found.as_ref().is_none_or(|ids| ids.len() >= live.len());
            assert!(
                is_whole,
                "{key}, round {round}: {found:?} from {}",
                bytes.escape_ascii()
            );
        }
        assert_eq!(silent_ids(&store, &key, &sound).await.unwrap(), live);
    }
}

#[tokio::test]
async fn an_avro_file_that_is_cut_between_blocks_or_miscounts_them_is_noticed() {
    let (store, _) = iceberg().await;
    for (key, sound) in files(&store, &["snap-2.avro", "/a.avro", "/vector.avro"]).await {
        let ends = (16..sound.len()).filter(|&end| sound[..end].ends_with(&[7; 16]));
        for end in ends {
            assert_eq!(
                silent_ids(&store, &key, &sound[..end]).await,
                None,
                "{key} to {end}"
            );
            // The count of the next block is 1, which Avro stores as 2.
            for count in [0, 4] {
                let mut bytes = sound.clone();
                bytes[end] = count;
                assert_eq!(
                    silent_ids(&store, &key, &bytes).await,
                    None,
                    "{key} at {end}"
                );
            }
        }
        store.save(&key, sound).await;
    }
}

#[tokio::test]
async fn iceberg_metadata_that_lacks_a_key_is_no_empty_table() {
    let (store, live) = iceberg().await;
    let [(key, sound)] = files(&store, &["v2.metadata.json"])
        .await
        .try_into()
        .unwrap();
    let sound = String::from_utf8(sound).unwrap();
    for (name, expected) in [("manifest-list", None), ("current-snapshot-id", Some(live))] {
        let text = sound.replace(name, "other");
        assert_eq!(
            silent_ids(&store, &key, text.as_bytes()).await,
            expected,
            "{name}"
        );
    }
}

#[tokio::test]
async fn iceberg_types_of_impossible_sizes_are_refused() {
    let (store, _) = iceberg().await;
    let [(key, sound)] = files(&store, &["v2.metadata.json"])
        .await
        .try_into()
        .unwrap();
    let sound = String::from_utf8(sound).unwrap();
    for kind in [
        "fixed[-1]",
        "fixed[2000000000]",
        "decimal(99, 2)",
        "decimal(0, 0)",
        "decimal(5, 9)",
    ] {
        store.save(&key, sound.replace("double", kind)).await;
        let error = refusal(&lake_session(&store, None), "SELECT a FROM 's3://lake/t/'").await;
        assert_contains(error, &format!("the type {kind} is not supported"));
    }
}

#[tokio::test]
async fn a_damaged_deletion_vector_gives_an_error_or_the_right_rows() {
    let delta = Arc::new(Counting::default());
    let rows = points::table(&points::uniform(30, 1));
    let log = Commit::create(&POINTS, &[]).add("a.parquet", &rows, json!({}));
    for (key, bytes) in log.delete(10..30).files(0) {
        delta.save(&format!("t/{key}"), bytes).await;
    }
    let mut rng = rng(2);
    for (store, live) in [iceberg().await, (delta, Vec::from_iter(0..10))] {
        for (key, sound) in files(&store, &[".puffin", ".bin"]).await {
            assert_eq!(silent_ids(&store, &key, &sound).await.unwrap(), live);
            for _ in 0..rounds() {
                let bytes = damaged(&sound, &mut rng);
                let found = silent_ids(&store, &key, &bytes).await;
                assert!(
                    found.is_none_or(|ids| ids == live),
                    "{}",
                    bytes.escape_ascii()
                );
            }
        }
    }
}

#[tokio::test]
async fn an_inline_vector_must_fit_its_file() {
    // The text is Z85 for a vector of the rows 1 and 2.
    let vector = json!({"deletionVector": {
        "storageType": "i", "sizeInBytes": 36, "cardinality": 2,
        "pathOrInlineDv": "^Bg9^0rr910000000000iXQKl0rr91000315c8Xg0rrf3",
    }});
    for (rows, expected) in [(4, Some(vec![0, 3])), (2, None)] {
        let (store, rows) = (Arc::default(), points::table(&points::uniform(rows, 1)));
        let log = Commit::create(&POINTS, &[]).add("a.parquet", &rows, vector.clone());
        let [(_, data), (key, commit)] = log.files(0).try_into().unwrap();
        Counting::save(&store, "t/a.parquet", data).await;
        assert_eq!(
            silent_ids(&store, &format!("t/{key}"), &commit).await,
            expected
        );
    }
}

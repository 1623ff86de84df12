//! The disk cache of surveys, with one file for each table.
//!
//! A file has a hash and then a series of parts, each of which starts with its length as a
//! little-endian `u64`:
//!
//! ```text
//! BLAKE3 hash of all that follows (32 bytes)
//! JSON        the cuts of the listing, and each group's quirks and which columns have bounds
//! Arrow IPC   the schema of group 0
//! Arrow IPC   a row for each file of group 0: its metadata, its row count and its bounds
//! ...         two such parts for each further group
//! ```
//!
//! The invariant is that a fault in the cache costs time and nothing else:
//!
//! - A file that is missing or fails its hash counts as no survey, and a failed write is ignored.
//! - A file is replaced in one step, so processes can share the cache without locks.
//! - A file's name is a hash of the table's key and the program's version, so no version reads the
//!   files of another.
//! - A loaded survey is checked against a new listing before it is used.

use std::fs::{self, DirBuilder, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::object_store::ObjectStoreUrl;

use super::survey::{SchemaGroup, Survey};
use skyline_scan::{
    Bounds, Quirks, batch_of, files_from_columns, files_to_columns, from_ipc, to_ipc,
};

/// The version of the cache's files. Raise the last number when their layout changes, or when
/// something else is taken from a footer.
const VERSION: &str = concat!(env!("CARGO_PKG_VERSION"), " 3");
const SUFFIX: &str = ".survey";
/// The limit on the total size of the cache's files.
const MAX_BYTES: u64 = 1 << 30;
/// The limit on the number of the cache's files.
const MAX_FILES: usize = 1000;

/// The file in the cache that holds, or will hold, the survey of one table.
#[derive(Clone)]
pub(super) struct SurveyFile {
    folder: PathBuf,
    file: PathBuf,
}

impl SurveyFile {
    /// Names the file in the cache `folder` for the table whose key is `table`.
    pub fn new(folder: &Path, table: &str) -> Self {
        let hash = blake3::hash(format!("{VERSION} {table}").as_bytes());
        Self {
            folder: folder.to_owned(),
            file: folder.join(format!("{}{SUFFIX}", &hash.to_hex()[..32])),
        }
    }

    /// Loads the survey, whose files are in `store`. Returns `None` if it is missing or damaged.
    pub async fn load(self, store: Arc<ObjectStoreUrl>) -> Option<Survey> {
        let load = move || {
            let survey = decode(&fs::read(&self.file).ok()?, &store)?;
            // Touching the file makes `evict` remove the least recently used surveys first.
            _ = File::open(&self.file).and_then(|file| file.set_modified(SystemTime::now()));
            Some(survey)
        };
        SpawnedTask::spawn_blocking(load).join().await.ok()?
    }

    /// Saves `survey` and keeps the cache within its limits. Any error is ignored.
    pub async fn save(&self, survey: Arc<Survey>) {
        let disk = self.clone();
        _ = SpawnedTask::spawn_blocking(move || disk.write(&survey))
            .join()
            .await;
    }

    fn write(&self, survey: &Survey) -> Result<()> {
        let body = encode(survey)?;
        let mut folder = DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut folder, 0o700);
        folder.recursive(true).create(&self.folder)?;
        // Only its owner can read the temporary file, and it replaces the old file in one step.
        let mut file = tempfile::Builder::new()
            .suffix(SUFFIX)
            .tempfile_in(&self.folder)?;
        file.write_all(blake3::hash(&body).as_bytes())?;
        file.write_all(&body)?;
        file.persist(&self.file).map_err(|error| error.error)?;
        evict(&self.folder, MAX_BYTES, MAX_FILES)
    }
}

/// Removes the oldest surveys in `folder` until the rest are within the limits. Other files stay.
fn evict(folder: &Path, most_bytes: u64, most_files: usize) -> Result<()> {
    let ours = |entry: fs::DirEntry| {
        let metadata = entry.metadata().ok()?;
        let is_ours = entry.file_name().to_str()?.ends_with(SUFFIX);
        is_ours.then_some((metadata.modified().ok()?, metadata.len(), entry.path()))
    };
    let mut files: Vec<_> = fs::read_dir(folder)?.flatten().filter_map(ours).collect();
    files.sort();
    let mut total = 0;
    for (nth, (_, bytes, path)) in files.into_iter().rev().enumerate() {
        total += bytes;
        if total > most_bytes || nth >= most_files {
            _ = fs::remove_file(path);
        }
    }
    Ok(())
}

/// Serializes `survey` as the parts that follow the hash.
fn encode(survey: &Survey) -> Result<Vec<u8>> {
    let has_bounds = |group: &SchemaGroup| group.bounds.iter().map(Option::is_some).collect();
    let masks: Vec<Vec<bool>> = survey.groups.iter().map(has_bounds).collect();
    let quirks: Vec<_> = survey.groups.iter().map(|group| &group.quirks).collect();
    let head = serde_json::to_vec(&(&survey.cuts, masks, quirks));
    let mut parts = vec![head.map_err(|error| exec_datafusion_err!("{error}"))?];
    for group in &survey.groups {
        let mut columns = files_to_columns(&group.files);
        columns.extend(
            group
                .bounds
                .iter()
                .flatten()
                .flat_map(Bounds::arrays)
                .cloned(),
        );
        parts.push(to_ipc(&RecordBatch::new_empty(group.schema.clone()), None)?);
        parts.push(to_ipc(&batch_of(columns)?, None)?);
    }
    let mut bytes = Vec::new();
    for part in parts {
        bytes.extend((part.len() as u64).to_le_bytes());
        bytes.extend(part);
    }
    Ok(bytes)
}

/// Parses a whole file of the cache, or returns `None` if it is damaged.
fn decode(bytes: &[u8], store: &Arc<ObjectStoreUrl>) -> Option<Survey> {
    let (hash, mut body) = bytes.split_first_chunk::<32>()?;
    if blake3::hash(body) != *hash {
        return None;
    }
    let mut part = || {
        let len = u64::from_le_bytes(body.split_off(..8)?.try_into().ok()?);
        body.split_off(..len as usize)
    };
    let (cuts, masks, quirks): (_, Vec<Vec<bool>>, Vec<Quirks>) =
        serde_json::from_slice(part()?).ok()?;
    let mut groups = Vec::new();
    for (mask, quirks) in masks.into_iter().zip(quirks) {
        let (schema, rows) = (from_ipc(part()?).ok()?.schema(), from_ipc(part()?).ok()?);
        let mut columns = rows.columns();
        let files = files_from_columns(&mut columns, |_| store.clone()).ok()?;
        let mut arrays = columns
            .as_chunks()
            .0
            .iter()
            .cloned()
            .map(Bounds::from_arrays);
        groups.push(SchemaGroup {
            schema,
            quirks,
            files: files.into_iter().map(Arc::new).collect(),
            bounds: mask
                .into_iter()
                .map(|has| has.then(|| arrays.next())?)
                .collect(),
        });
    }
    Some(Survey { groups, cuts })
}

#[test]
fn the_oldest_surveys_go_and_other_files_stay() {
    let folder = tempfile::tempdir().unwrap();
    for (age, name) in ["a.survey", "b.survey", "c.survey", "d.survey", "notes"]
        .iter()
        .enumerate()
    {
        let mut file = File::create(folder.path().join(name)).unwrap();
        file.write_all(&[0; 10]).unwrap();
        let time = SystemTime::now() - std::time::Duration::from_secs(60 * age as u64);
        file.set_modified(time).unwrap();
    }
    let left = |bytes, files| {
        evict(folder.path(), bytes, files).unwrap();
        let names = fs::read_dir(folder.path())
            .unwrap()
            .map(|entry| entry.unwrap().file_name());
        names
            .map(|name| name.into_string().unwrap())
            .collect::<std::collections::BTreeSet<_>>()
    };
    assert_eq!(
        Vec::from_iter(left(100, 3)),
        ["a.survey", "b.survey", "c.survey", "notes"]
    );
    assert_eq!(
        Vec::from_iter(left(25, 3)),
        ["a.survey", "b.survey", "notes"]
    );
}

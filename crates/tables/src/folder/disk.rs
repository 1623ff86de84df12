//! Surveys on disk, one file for each table. Whatever goes wrong here costs time and nothing else.
//!
//! A file is the BLAKE3 hash of the rest, and then parts that each start with their length: the
//! cuts as JSON, and for each family its schema and its rows as Arrow IPC. Its name is a hash that
//! takes in the program's version, so no version meets another's files.

use std::fs::{self, DirBuilder, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::object_store::ObjectStoreUrl;

use super::survey::{Family, Survey};
use skyline_scan::{Bounds, batch_of, entries_from, entries_to, from_ipc, to_ipc};

/// The last number changes with the layout, and with what is taken from a footer.
const VERSION: &str = concat!(env!("CARGO_PKG_VERSION"), " 2");
const SUFFIX: &str = ".survey";
const MOST_BYTES: u64 = 1 << 30;
const MOST_FILES: usize = 1000;

#[derive(Clone)]
pub(super) struct Disk {
    folder: PathBuf,
    file: PathBuf,
}

impl Disk {
    pub fn new(folder: &Path, table: &str) -> Self {
        let hash = blake3::hash(format!("{VERSION} {table}").as_bytes());
        Self {
            folder: folder.to_owned(),
            file: folder.join(format!("{}{SUFFIX}", &hash.to_hex()[..32])),
        }
    }

    pub async fn load(self, store: Arc<ObjectStoreUrl>) -> Option<Survey> {
        let load = move || {
            let survey = decode(&fs::read(&self.file).ok()?, &store)?;
            // The least recently used go first.
            _ = File::open(&self.file).and_then(|file| file.set_modified(SystemTime::now()));
            Some(survey)
        };
        SpawnedTask::spawn_blocking(load).join().await.ok()?
    }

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
        // It is made for its owner alone, and takes the old one's place in one step.
        let mut file = tempfile::Builder::new()
            .suffix(SUFFIX)
            .tempfile_in(&self.folder)?;
        file.write_all(blake3::hash(&body).as_bytes())?;
        file.write_all(&body)?;
        file.persist(&self.file).map_err(|error| error.error)?;
        sweep(&self.folder, MOST_BYTES, MOST_FILES)
    }
}

/// Removes the oldest of our files, until the others are within the limits.
fn sweep(folder: &Path, most_bytes: u64, most_files: usize) -> Result<()> {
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

fn encode(survey: &Survey) -> Result<Vec<u8>> {
    let has_bounds = |family: &Family| family.bounds.iter().map(Option::is_some).collect();
    let masks: Vec<Vec<bool>> = survey.families.iter().map(has_bounds).collect();
    let head = serde_json::to_vec(&(&survey.cuts, masks));
    let mut parts = vec![head.map_err(|error| exec_datafusion_err!("{error}"))?];
    for family in &survey.families {
        let mut columns = entries_to(&family.files);
        columns.extend(
            family
                .bounds
                .iter()
                .flatten()
                .flat_map(Bounds::arrays)
                .cloned(),
        );
        parts.push(to_ipc(
            &RecordBatch::new_empty(family.schema.clone()),
            None,
        )?);
        parts.push(to_ipc(&batch_of(columns)?, None)?);
    }
    let mut bytes = Vec::new();
    for part in parts {
        bytes.extend((part.len() as u64).to_le_bytes());
        bytes.extend(part);
    }
    Ok(bytes)
}

fn decode(bytes: &[u8], store: &Arc<ObjectStoreUrl>) -> Option<Survey> {
    let (hash, mut body) = bytes.split_first_chunk::<32>()?;
    if blake3::hash(body) != *hash {
        return None;
    }
    let mut part = || {
        let len = u64::from_le_bytes(body.split_off(..8)?.try_into().ok()?);
        body.split_off(..len as usize)
    };
    let (cuts, masks): (_, Vec<Vec<bool>>) = serde_json::from_slice(part()?).ok()?;
    let mut families = Vec::new();
    for mask in masks {
        let (schema, rows) = (from_ipc(part()?).ok()?.schema(), from_ipc(part()?).ok()?);
        let mut columns = rows.columns();
        let files = entries_from(&mut columns, |_| store.clone()).ok()?;
        let mut arrays = columns
            .as_chunks()
            .0
            .iter()
            .cloned()
            .map(Bounds::from_arrays);
        families.push(Family {
            schema,
            files: files.into_iter().map(Arc::new).collect(),
            bounds: mask
                .into_iter()
                .map(|has| has.then(|| arrays.next())?)
                .collect(),
        });
    }
    Some(Survey { families, cuts })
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
        sweep(folder.path(), bytes, files).unwrap();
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

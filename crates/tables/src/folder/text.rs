//! CSV, JSON, Arrow and Excel files as a table.
//!
//! These files have no footers to survey. Instead, `skyline_text` *inspects* them to find their
//! layout and the types of their columns. The result is cached in memory only, and all files are
//! inspected again if any of them changes.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{DataFusionError, Result, internal_err, not_impl_err, plan_err};
use datafusion::physical_plan::ExecutionPlan;
use object_store::ObjectMeta;
use parking_lot::Mutex;

use super::{Folder, partitions, shadowed};
use crate::file_kind::{self, FileKind};
use crate::provider::{Insert, ManifestSource, ManifestTable};
use crate::schema;
use skyline_scan::Remark;
use skyline_scan::{ColumnStats, DataFile, Location, Manifest, Progress};
use skyline_text::{self as text, AppendFormat, Guess, TextOptions};

/// The rough size in bytes of what a file's `Reading` holds for each column.
const COLUMN_BYTES: usize = 64;

/// A file, a folder or a pattern, as the source of the manifests of its text files.
#[derive(Debug)]
struct TextFolder {
    folder: Folder,
    /// The options for text as they were set when the table was named, so that a view keeps them.
    options: TextOptions,
    /// The first file of the latest manifest. An insert writes new files in the same layout.
    first: Mutex<Option<Arc<DataFile>>>,
}

/// The cached result of inspecting a table's files. It is valid while the table has exactly
/// `files`.
#[derive(Clone)]
struct Inspection {
    files: Vec<ObjectMeta>,
    manifest: Arc<Manifest>,
    partitions: Vec<String>,
    /// The warnings about the folder's workbooks, which are the last of the manifest's remarks.
    warnings: Vec<Remark>,
}

/// Opens the text files among `listed` as a table. Fails if there are none.
pub(super) async fn open(
    folder: Folder,
    listed: &[ObjectMeta],
    session: &dyn Session,
) -> Result<Arc<dyn TableProvider>> {
    let table = TextFolder {
        options: (folder.env.text_options)(session.config_options()),
        folder,
        first: Mutex::default(),
    };
    let Some((manifest, partitions)) = table.manifest(listed, session).await? else {
        return match table.folder.selection.is_file() {
            true => plan_err!("the file is empty"),
            false => {
                plan_err!("it has no Parquet, CSV, JSON, Arrow or Excel file that is not empty")
            }
        };
    };
    // Warnings about the files' layout are given now. They may explain why a query finds no column,
    // and such a query never gets as far as a scan.
    let of_layout = |remark: &&Remark| remark.is_doubtful && remark.column.is_none();
    for remark in manifest.remarks.iter().filter(of_layout) {
        Progress::of(session.config()).warn(&remark.text);
    }
    Ok(Arc::new(ManifestTable::opened(
        manifest,
        partitions,
        Arc::new(table),
        session,
    )))
}

impl TextFolder {
    /// Returns the manifest of the text files in `listed`, with the names of the partition columns.
    /// Returns `None` if there are no such files.
    async fn manifest(
        &self,
        listed: &[ObjectMeta],
        session: &dyn Session,
    ) -> Result<Option<(Arc<Manifest>, Vec<String>)>> {
        let Folder {
            address,
            selection,
            env,
            ..
        } = &self.folder;
        // The table is the files of the most preferred kind. The others are named in a note, or in
        // a warning if they are workbooks.
        let mut selected = selection.files(address, listed)?;
        (selected.others).sort_by_key(|(kind, file)| (*kind, &file.location));
        let kind = selected.others.first().map(|first| first.0);
        let (mut taken, mut strays): (Vec<_>, Vec<_>) = (selected.others.iter().copied())
            .partition(|other| kind.is_some_and(|first| other.0.belongs_to(first)));
        taken.sort_by_key(|(_, file)| &file.location);
        strays.retain(|stray| !stray.0.is_workbook());
        let warnings = kind.map_or_else(Vec::new, |kind| selected.workbook_warnings(address, kind));
        // A file that is named by itself may have any name.
        let files: Vec<ObjectMeta> = match selection.is_file() {
            true => listed
                .iter()
                .filter(|file| file.size > 0)
                .cloned()
                .collect(),
            false => taken.iter().map(|other| other.1.clone()).collect(),
        };
        if files.is_empty() {
            return Ok(None);
        }

        let note = strays.first().map(|(_, first)| {
            let name = address.below(&first.location);
            match strays.len() - 1 {
                0 => format!("{name} is of another format, and was left out."),
                more => {
                    format!("{name} and {more} more files are of other formats, and were left out.")
                }
            }
        });
        let key = format!("{} {:?}", self.folder.key(), self.options);
        let cached = env.cache_get::<Inspection>(&key);
        // A change among the files that were left out alters the remarks, but needs no inspection.
        let mut inspection = match cached.filter(|cached| cached.files == files) {
            Some(cached) if cached.manifest.note == note && cached.warnings == warnings => {
                return Ok(Some(self.use_inspection(&cached)));
            }
            Some(cached) => Inspection::clone(&cached),
            None => {
                Progress::of(session.config())
                    .set_opening("looking for the types of the columns".into());
                self.inspect(files, kind).await?
            }
        };
        let manifest = Arc::make_mut(&mut inspection.manifest);
        manifest.note = note;
        (manifest.remarks).truncate(manifest.remarks.len() - inspection.warnings.len());
        manifest.remarks.extend_from_slice(&warnings);
        inspection.warnings = warnings;

        let (manifest, partitions) = self.use_inspection(&inspection);
        let readings = COLUMN_BYTES * manifest.files.len() * manifest.columns.len();
        env.cache_put(key, Arc::new(inspection), 2 * manifest.memory() + readings);
        Ok(Some((manifest, partitions)))
    }

    /// Returns the manifest and the partition columns of `inspection`, and remembers its first file
    /// for inserts.
    fn use_inspection(&self, inspection: &Inspection) -> (Arc<Manifest>, Vec<String>) {
        *self.first.lock() = inspection.manifest.files.first().cloned();
        (inspection.manifest.clone(), inspection.partitions.clone())
    }

    /// Inspects `files`, whose names suggest `kind`, and builds their manifest. Only its partition
    /// columns have bounds, and its files have no row counts.
    async fn inspect(&self, files: Vec<ObjectMeta>, kind: Option<FileKind>) -> Result<Inspection> {
        let Folder {
            address,
            selection,
            env,
            ..
        } = &self.folder;
        let paths: Vec<_> = files
            .iter()
            .map(|file| address.below(&file.location))
            .collect();
        let (partitions, values): (Vec<Field>, Vec<_>) =
            partitions::columns(&paths, selection)?.into_iter().unzip();
        let store = env.store(address)?;
        let named = kind.and_then(FileKind::text);
        let mut found = text::inspect(&store, &files, named, &self.options).await?;
        let remark = |guess: Guess| Remark {
            text: guess.text,
            is_doubtful: guess.is_doubtful,
            column: guess.column,
        };
        let mut remarks: Vec<_> = found.guesses.drain(..).map(remark).collect();
        for (field, values) in partitions.iter().zip(&values) {
            let remark = shadowed::in_text(field.name(), values, &store, &files, &found).await?;
            remarks.extend(remark);
        }

        let mut schemas: Vec<_> = files
            .iter()
            .map(|file| &file.location)
            .zip(found.schemas)
            .collect();
        schemas.dedup_by(|a, b| a.1 == b.1);
        let schema = schema::merge(&schemas, &partitions)?;
        let data_file = |(meta, reading): (&ObjectMeta, _)| {
            let location = Location {
                store: address.store.clone(),
                meta: meta.clone(),
            };
            Arc::new(DataFile {
                reading: Some(Arc::new(reading)),
                ..DataFile::new(location, None)
            })
        };
        let data_files: Vec<_> = files.iter().zip(found.readings).map(data_file).collect();
        let mut columns = vec![None; schema.fields().len() - partitions.len()];
        for values in &values {
            columns.push(Some(ColumnStats::partition(values, &data_files)?));
        }
        Ok(Inspection {
            manifest: Arc::new(Manifest {
                remarks,
                ..Manifest::new(Arc::new(schema), data_files, columns)
            }),
            partitions: partitions
                .iter()
                .map(|field| field.name().clone())
                .collect(),
            files,
            warnings: Vec::new(),
        })
    }
}

#[async_trait]
impl ManifestSource for TextFolder {
    async fn latest(&self, session: &dyn Session) -> Result<(Arc<Manifest>, Vec<String>)> {
        let found = async {
            self.manifest(&self.folder.list(session).await?, session)
                .await
        };
        let found = found
            .await
            .map_err(|error| error.context(format!("Cannot open '{}'", self.folder.address)))?;
        let empty = || {
            let manifest = Manifest::new(Arc::new(Schema::empty()), Vec::new(), Vec::new());
            (Arc::new(manifest), Vec::new())
        };
        Ok(found.unwrap_or_else(empty))
    }
    fn is_private(&self) -> bool {
        self.folder
            .env
            .pipes
            .holds(self.folder.address.to_string().as_ref())
    }

    /// Plans the writing of new files in the layout of the first. A new file must have a name that
    /// the folder's next listing selects, and must read back as it was written.
    async fn insert(&self, insert: Insert<'_>) -> Result<Arc<dyn ExecutionPlan>> {
        let first = self.first.lock().clone();
        let Some((first, reading)) = first.as_ref().and_then(|f| Some((f, f.reading_as()?))) else {
            return internal_err!("a table of text was opened without a file");
        };
        let named = |error: DataFusionError| {
            error.context(format!("Cannot insert into '{}'", self.folder.address))
        };
        let appending = AppendFormat::to(&reading, &self.options).map_err(named)?;

        let path = first.location.meta.location.as_ref();
        let extension = match FileKind::of(path) {
            Some(FileKind::Archive) => {
                return not_impl_err!("its files are zip archives").map_err(named);
            }
            Some(FileKind::OtherWorkbook) => {
                return not_impl_err!("its files are named as workbooks").map_err(named);
            }
            Some(FileKind::Workbook) => "csv",
            Some(FileKind::Csv) if appending.has_commas => "csv",
            Some(FileKind::Arrow) => "arrow",
            _ => file_kind::extension(path),
        };
        let format = appending.format.as_ref();
        self.folder.write(insert, format, extension.into()).await
    }
}

//! CSV, JSON and Arrow files as a table.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, not_impl_err, plan_err};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::arrow::ArrowFormat;
use datafusion::datasource::file_format::csv::CsvFormat;
use datafusion::datasource::file_format::json::JsonFormat;
use object_store::ObjectMeta;
use parking_lot::Mutex;

use super::{Folder, partitions};
use crate::SkylineOptions;
use crate::source::{Entry, Known, Location, Log, Manifest, ManifestTable, Progress};
use crate::tables::format::Kind;
use crate::tables::schema;
use crate::text::{self, Options};

/// About the bytes that a file's reading takes for each column.
const COLUMN_BYTES: usize = 64;

#[derive(Debug)]
struct TextFolder {
    folder: Folder,
    /// As they were set when the table was named, so that a view keeps them.
    options: Options,
    /// What an insert must write, and the number of partition columns.
    layout: Mutex<(Option<Kind>, usize)>,
}

/// A manifest, with the files that it is true of.
struct Inspection {
    files: Vec<ObjectMeta>,
    manifest: Manifest,
    partitions: Vec<String>,
}

pub(super) async fn open(
    folder: Folder,
    listed: &[ObjectMeta],
    session: &dyn Session,
) -> Result<Arc<dyn TableProvider>> {
    let settings = session.config_options().extensions.get::<SkylineOptions>();
    let table = TextFolder {
        folder,
        options: settings
            .map(|settings| settings.text.clone())
            .unwrap_or_default(),
        layout: Mutex::default(),
    };
    let Some((manifest, partitions)) = table.manifest(listed, session).await? else {
        return match table.folder.selection.is_file() {
            true => plan_err!("the file is empty"),
            false => plan_err!("it has no Parquet, CSV, JSON or Arrow file that is not empty"),
        };
    };
    Ok(Arc::new(ManifestTable::opened(
        manifest,
        partitions,
        Arc::new(table),
        session,
    )))
}

impl TextFolder {
    /// With the names of the partition columns. `None` if there are no files.
    async fn manifest(
        &self,
        listed: &[ObjectMeta],
        session: &dyn Session,
    ) -> Result<Option<(Arc<Manifest>, Vec<String>)>> {
        let Folder {
            address,
            selection,
            lakes,
            ..
        } = &self.folder;
        let mut others = selection.files(address, listed)?.others;
        others.sort_by_key(|(kind, file)| (*kind, &file.location));
        let kind = others.first().map(|first| first.0);
        let (taken, strays) =
            others.split_at(others.partition_point(|other| Some(other.0) == kind));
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

        let key = format!("{} {:?}", self.folder.key(), self.options);
        let inspection = match lakes
            .recall::<Inspection>(&key)
            .filter(|known| known.files == files)
        {
            Some(known) => known,
            None => {
                Progress::of(session.config()).say("looking for the types of the columns".into());
                let inspection = Arc::new(self.inspect(files, kind).await?);
                let manifest = &inspection.manifest;
                let readings = COLUMN_BYTES * manifest.files.len() * manifest.columns.len();
                lakes.keep(key, inspection.clone(), 2 * manifest.memory() + readings);
                inspection
            }
        };
        *self.layout.lock() = (kind, inspection.partitions.len());
        let note = strays.first().map(|(_, first)| {
            let name = address.below(&first.location);
            match strays.len() - 1 {
                0 => format!("{name} is of another format, and was left out."),
                more => {
                    format!("{name} and {more} more files are of other formats, and were left out.")
                }
            }
        });
        let manifest = Manifest {
            note,
            ..inspection.manifest.clone()
        };
        Ok(Some((Arc::new(manifest), inspection.partitions.clone())))
    }

    async fn inspect(&self, files: Vec<ObjectMeta>, kind: Option<Kind>) -> Result<Inspection> {
        let Folder {
            address,
            selection,
            lakes,
            ..
        } = &self.folder;
        let paths: Vec<_> = files
            .iter()
            .map(|file| address.below(&file.location))
            .collect();
        let (partitions, values): (Vec<Field>, Vec<_>) =
            partitions::columns(&paths, selection)?.into_iter().unzip();
        let found = text::inspect(
            &lakes.store(address)?,
            &files,
            kind.and_then(Kind::text),
            &self.options,
        )
        .await?;

        let mut schemas: Vec<_> = files
            .iter()
            .map(|file| &file.location)
            .zip(found.schemas)
            .collect();
        schemas.dedup_by(|a, b| a.1 == b.1);
        let schema = schema::merge(&schemas, &partitions)?;
        let entry = |(meta, reading): (&ObjectMeta, _)| {
            let location = Location {
                store: address.store.clone(),
                meta: meta.clone(),
            };
            Arc::new(Entry {
                reading: Some(Arc::new(reading)),
                ..Entry::new(location, None)
            })
        };
        let entries: Vec<_> = files.iter().zip(found.readings).map(entry).collect();
        let mut columns = vec![None; schema.fields().len() - partitions.len()];
        for values in &values {
            columns.push(Some(Known::partition(values, &entries)?));
        }
        Ok(Inspection {
            manifest: Manifest {
                remarks: found.remarks,
                ..Manifest::new(Arc::new(schema), entries, columns)
            },
            partitions: partitions
                .iter()
                .map(|field| field.name().clone())
                .collect(),
            files,
        })
    }
}

#[async_trait]
impl Log for TextFolder {
    async fn latest(&self, session: &dyn Session) -> Result<Arc<Manifest>> {
        let found = async {
            self.manifest(&self.folder.list(session).await?, session)
                .await
        };
        let found = found
            .await
            .map_err(|error| error.context(format!("Cannot open '{}'", self.folder.address)))?;
        let empty = || {
            Arc::new(Manifest::new(
                Arc::new(Schema::empty()),
                Vec::new(),
                Vec::new(),
            ))
        };
        Ok(found.map_or_else(empty, |(manifest, _)| manifest))
    }

    #[cfg(feature = "cluster")]
    fn is_private(&self) -> bool {
        self.folder
            .lakes
            .pipes
            .holds(self.folder.address.to_string().as_ref())
    }

    /// A new file must have a name that the folder's next listing takes, and be read as written.
    fn writable(&self, _: &dyn Session, schema: &Schema) -> Result<Arc<dyn TableProvider>> {
        let (kind, partitions) = *self.layout.lock();
        let format: Arc<dyn FileFormat> = match kind.filter(|_| self.options == Options::default())
        {
            Some(Kind::Csv) => Arc::new(CsvFormat::default().with_has_header(true)),
            Some(Kind::Json) => Arc::new(JsonFormat::default()),
            Some(Kind::Arrow) => Arc::new(ArrowFormat),
            _ => {
                return not_impl_err!(
                    "to insert into '{}', declare it with CREATE EXTERNAL TABLE",
                    self.folder.address
                );
            }
        };
        self.folder.listing_table(format, schema, partitions)
    }
}

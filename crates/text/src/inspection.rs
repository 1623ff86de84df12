//! The first step of reading a table: learns how its files are written and what their columns hold.
//!
//! Each file is *surveyed* by itself, on its own thread, which finds its compression, encoding,
//! format and layout, and gathers evidence about its columns. `combine` then resolves the names and
//! types of the columns over all files, and gives each file its `Reading`.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, exec_datafusion_err, exec_err, internal_err};
use encoding_rs::UTF_8;
use futures::future::Either;
use futures::{StreamExt, TryStreamExt};
use object_store::{ObjectMeta, ObjectStore};

use super::encoding::{self, Charset};
use super::guesses::{Guess, GuessSummary, Guesses};
use super::kind::{TextFormat, is_json_lines};
use super::object::BlockingObject;
use super::options::TextOptions;
use super::reading::{FormatReading, Reading};
use super::unpack::{Unpacked, unpack};
use super::window::{CHUNK_BYTES, TextWindow, Undecodable};
use super::workbook::{Sheet, Workbook};
use super::{arrow, csv, json, worker};

/// The number of files that are inspected at once.
const CONCURRENCY: usize = 16;
/// The largest table, in stored bytes, of which every row is inspected. Looking at every row is
/// safest, since the last one may change a column's type.
const WHOLE_BYTES: u64 = 2 << 30;
/// The number of rows that are inspected in each file of a table over `WHOLE_BYTES`.
const FIRST_ROWS: u64 = 100_000;

/// What [`inspect`] learned about a table.
pub struct InspectedTable {
    /// The schema of each file, in the order of the files. The schemas differ only between Arrow
    /// files, which state their own types.
    pub schemas: Vec<SchemaRef>,
    /// How to read each file, in the order of the files.
    pub readings: Vec<Reading>,
    /// The notes and warnings for the user, as whole sentences.
    pub guesses: Vec<Guess>,
}

/// Learns how each of `files` is written, and the names and types of the table's columns.
///
/// `named` is the format that the files' names suggest, if any. The content may overrule it: a
/// `.csv` file that starts with `{"` is JSON. Every row is inspected, unless the table is over 2
/// GiB as stored or the setting `guess_rows` gives a limit.
///
/// Fails if `files` is empty, if a file is not a table, or if the files differ in format. Only CSV
/// files and workbooks may be mixed.
pub async fn inspect(
    store: &Arc<dyn ObjectStore>,
    files: &[ObjectMeta],
    named: Option<TextFormat>,
    options: &TextOptions,
) -> Result<InspectedTable> {
    let is_large = files.iter().map(|file| file.size).sum::<u64>() > WHOLE_BYTES;
    let max_rows = options
        .guess_rows
        .unwrap_or(if is_large { FIRST_ROWS } else { u64::MAX });
    let shared = Arc::new(options.clone());
    let start = |file: &ObjectMeta| {
        let options = shared.clone();
        let work = move |object: &BlockingObject, emit: worker::Emit<InspectedFile>| {
            emit(
                Inspector {
                    object,
                    named,
                    options: &options,
                    max_rows,
                }
                .run()?,
            )
        };
        worker::spawn(store.clone(), file.clone(), work).try_collect::<Vec<_>>()
    };
    let started: Vec<_> = files.iter().map(start).collect();
    let found = futures::stream::iter(started)
        .buffered(CONCURRENCY)
        .try_concat()
        .await?;
    combine(files, found, options)
}

/// What the inspection of one file found.
struct InspectedFile {
    /// The name of the table's file inside a zip archive.
    member: Option<String>,
    survey: FormatSurvey,
    guesses: Guesses,
}

/// The survey of one file, in the form that its format has.
enum FormatSurvey {
    Csv(Charset, csv::CsvSurvey),
    Json(Charset, json::JsonSurvey),
    Workbook(Sheet, csv::CsvSurvey),
    Arrow(SchemaRef),
}

impl FormatSurvey {
    fn kind(&self) -> TextFormat {
        match self {
            Self::Csv(..) => TextFormat::Csv,
            Self::Json(..) => TextFormat::Json,
            Self::Workbook(..) => TextFormat::Workbook,
            Self::Arrow(_) => TextFormat::Arrow,
        }
    }
}

/// The inspection of one file, which runs on a worker thread.
struct Inspector<'a> {
    object: &'a BlockingObject,
    /// The format that the file's name suggests.
    named: Option<TextFormat>,
    options: &'a TextOptions,
    /// The number of rows after which the survey may stop.
    max_rows: u64,
}

impl Inspector<'_> {
    /// Finds the file's format and encoding, and surveys the file.
    ///
    /// Text whose first bytes show no other encoding is assumed to be UTF-8. Any byte can disprove
    /// that, even the last. The file is then read a second time to guess its encoding, and a third
    /// time to survey it.
    fn run(&self) -> Result<InspectedFile> {
        let member = self.options.member.as_deref();
        let mut is_assumed = false;
        let first_try = unpack(self.object, member, |bytes| {
            let found = match (TextFormat::of_bytes(&bytes.head)?, self.options.encoding) {
                (Some(TextFormat::Arrow), _) => return self.arrow(bytes),
                (Some(TextFormat::Workbook), _) => return self.workbook(bytes),
                _ if self.named == Some(TextFormat::Arrow) => {
                    return exec_err!("it is not an Arrow file");
                }
                (_, Some(given)) => given,
                (_, None) => encoding::of_head(&bytes.head)?,
            };
            let is_guess = self.options.encoding.is_none();
            is_assumed = is_guess && found == UTF_8;
            let mut guesses = Guesses::default();
            if is_guess && found != UTF_8 {
                guesses.note("encoding", format!("the text is {}", found.name()));
            }
            self.text(bytes, Charset::of(found), guesses)
        });
        match first_try {
            Err(error) if is_assumed && Undecodable::is(&error) => {
                let (charset, warning) =
                    unpack(self.object, member, |bytes| encoding::guess(bytes))?;
                let mut guesses = Guesses::default();
                guesses.warn("encoding", warning);
                unpack(self.object, member, |bytes| {
                    self.text(bytes, charset, guesses)
                })
            }
            result => result,
        }
    }

    fn arrow(&self, bytes: Unpacked) -> Result<InspectedFile> {
        Ok(InspectedFile {
            member: bytes.member.clone(),
            survey: FormatSurvey::Arrow(arrow::schema(self.object, bytes)?),
            guesses: Guesses::default(),
        })
    }

    /// Chooses a sheet of a workbook, and surveys its text as that of a CSV file.
    fn workbook(&self, bytes: Unpacked) -> Result<InspectedFile> {
        let (member, mut guesses) = (bytes.member.clone(), Guesses::default());
        if let Some(member) = &member {
            guesses.note("member", format!("the table is {member}"));
        }
        let mut workbook = Workbook::open(self.object, bytes)?;
        let sheet = workbook.survey(self.options, &mut guesses)?;
        let (window, options) = (workbook.window(&sheet)?, self.options.for_sheet());
        let again = |_: &mut dyn FnMut(TextWindow) -> Result<csv::CsvSurvey>| {
            internal_err!("the escapes of a sheet were guessed")
        };
        let survey = csv::survey(window, again, &options, self.max_rows, &mut guesses)?;
        Ok(InspectedFile {
            member,
            survey: FormatSurvey::Workbook(sheet, survey),
            guesses,
        })
    }

    /// Surveys a CSV or JSON file that is encoded in `charset`.
    fn text(
        &self,
        bytes: Unpacked,
        charset: Charset,
        mut guesses: Guesses,
    ) -> Result<InspectedFile> {
        let member = bytes.member.clone();
        let mut named = self.named;
        if let Some(member) = &member {
            // The name of a zip archive says less about the format than its member's name.
            named = member
                .rsplit('.')
                .next()
                .and_then(TextFormat::of_extension)
                .or(named);
            guesses.note("member", format!("the table is {member}"));
        }
        let mut window = TextWindow::new(bytes, &charset)?;
        window.fill(CHUNK_BYTES)?;

        let survey = if TextFormat::of_text(&window.text, named)? == TextFormat::Json {
            let name = member.as_deref().or(self.object.meta.location.filename());
            let is_lines = name.is_some_and(is_json_lines);
            let survey = json::survey(window, is_lines, self.options, self.max_rows, &mut guesses)?;
            FormatSurvey::Json(charset, survey)
        } else {
            let again = |then: &mut dyn FnMut(TextWindow) -> Result<csv::CsvSurvey>| {
                unpack(self.object, member.as_deref(), |bytes| {
                    then(TextWindow::new(bytes, &charset)?)
                })
            };
            let survey = csv::survey(window, again, self.options, self.max_rows, &mut guesses)?;
            FormatSurvey::Csv(charset, survey)
        };
        Ok(InspectedFile {
            member,
            survey,
            guesses,
        })
    }
}

/// Resolves the table's columns from the surveys of all `files`, which must be of one format, and
/// builds each file's `Reading`.
fn combine(
    files: &[ObjectMeta],
    found: Vec<InspectedFile>,
    options: &TextOptions,
) -> Result<InspectedTable> {
    let kind = found.first().map(|first| first.survey.kind());
    let kind = kind.ok_or_else(|| exec_datafusion_err!("there are no files"))?;
    let has_cells = |kind| matches!(kind, TextFormat::Csv | TextFormat::Workbook);
    let mut summary = GuessSummary::default();
    let (mut members, mut charsets, mut sources) = (Vec::new(), Vec::new(), Vec::new());
    let (mut csv_files, mut json_files, mut schemas) = (Vec::new(), Vec::new(), Vec::new());
    for (file, found) in files.iter().zip(found) {
        if found.survey.kind() != kind && !(has_cells(kind) && has_cells(found.survey.kind())) {
            let (this, first) = (found.survey.kind().name(), &files[0].location);
            return exec_err!(
                "{} is {this}, but {first} is {}",
                file.location,
                kind.name()
            );
        }
        // Messages name a lone file briefly. In a folder they give the whole path, since files of
        // one name may differ only in the folders above them.
        let name = match files {
            [_] => file.location.filename().unwrap_or_default(),
            _ => file.location.as_ref(),
        };
        summary.add(Some(name), found.guesses);
        members.push(found.member);
        match found.survey {
            FormatSurvey::Csv(charset, survey) => {
                sources.push(Either::Left(charset));
                csv_files.push((name, survey));
            }
            FormatSurvey::Workbook(sheet, survey) => {
                sources.push(Either::Right(sheet));
                csv_files.push((name, survey));
            }
            FormatSurvey::Json(charset, survey) => {
                charsets.push(charset);
                json_files.push(survey);
            }
            FormatSurvey::Arrow(schema) => schemas.push(schema),
        }
    }

    let mut guesses = Guesses::default();
    let contents: Vec<FormatReading> = match kind {
        TextFormat::Csv | TextFormat::Workbook => {
            let (schema, readings) = csv::resolve_schema(csv_files, options, &mut guesses)?;
            schemas.resize(files.len(), Arc::new(schema));
            let content = |(source, reading)| match source {
                Either::Left(charset) => FormatReading::Csv(charset, reading),
                Either::Right(sheet) => FormatReading::Workbook(sheet, reading),
            };
            sources.into_iter().zip(readings).map(content).collect()
        }
        TextFormat::Json => {
            let (schema, readings) = json::resolve_schema(json_files, options, &mut guesses)?;
            schemas.resize(files.len(), Arc::new(schema));
            charsets
                .into_iter()
                .zip(readings)
                .map(|(charset, reading)| FormatReading::Json(charset, reading))
                .collect()
        }
        TextFormat::Arrow => {
            let names =
                |schema: &SchemaRef| schema.fields().iter().map(|f| f.name().clone()).collect();
            schemas
                .iter()
                .map(names)
                .map(FormatReading::Arrow)
                .collect()
        }
    };
    summary.add(None, guesses);
    let readings = members
        .into_iter()
        .zip(contents)
        .map(|(member, content)| Reading { member, content });
    Ok(InspectedTable {
        schemas,
        readings: readings.collect(),
        guesses: summary.finish(),
    })
}

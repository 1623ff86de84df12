//! Learns how a table's files are written, and what their columns hold.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use encoding_rs::UTF_8;
use futures::{StreamExt, TryStreamExt};
use object_store::{ObjectMeta, ObjectStore};

use super::encoding::{self, Charset};
use super::guesses::{Guess, Guesses, Summary};
use super::kind::{Kind, is_json_lines};
use super::object::Object;
use super::options::Options;
use super::reading::{Content, Reading};
use super::unpack::{Unpacked, unpack};
use super::window::{BLOCK_BYTES, Undecodable, Window};
use super::{arrow, csv, json, worker};

/// Files inspected at once.
const CONCURRENCY: usize = 16;
/// A table of up to this many stored bytes is inspected whole, since a type may show only late.
const WHOLE_BYTES: u64 = 2 << 30;
/// The rows inspected in each file of a larger one.
const FIRST_ROWS: u64 = 100_000;

pub struct Inspected {
    /// For each file. They differ only between Arrow files, which state their own types.
    pub schemas: Vec<SchemaRef>,
    pub readings: Vec<Reading>,
    pub guesses: Vec<Guess>,
}

/// `named` is what the files' names say they hold.
pub async fn inspect(
    store: &Arc<dyn ObjectStore>,
    files: &[ObjectMeta],
    named: Option<Kind>,
    options: &Options,
) -> Result<Inspected> {
    let is_large = files.iter().map(|file| file.size).sum::<u64>() > WHOLE_BYTES;
    let most_rows = options
        .guess_rows
        .unwrap_or(if is_large { FIRST_ROWS } else { u64::MAX });
    let shared = Arc::new(options.clone());
    let start = |file: &ObjectMeta| {
        let options = shared.clone();
        let work = move |object: &Object, emit: worker::Emit<Found>| {
            emit(
                Inspector {
                    object,
                    named,
                    options: &options,
                    most_rows,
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

/// What one file showed.
struct Found {
    member: Option<String>,
    survey: Survey,
    guesses: Guesses,
}

enum Survey {
    Csv(Charset, csv::Survey),
    Json(Charset, json::Survey),
    Arrow(SchemaRef),
}

impl Survey {
    fn kind(&self) -> Kind {
        match self {
            Self::Csv(..) => Kind::Csv,
            Self::Json(..) => Kind::Json,
            Self::Arrow(_) => Kind::Arrow,
        }
    }
}

struct Inspector<'a> {
    object: &'a Object,
    named: Option<Kind>,
    options: &'a Options,
    most_rows: u64,
}

impl Inspector<'_> {
    /// Text is taken for UTF-8 until a byte says otherwise, which may be the last.
    fn run(&self) -> Result<Found> {
        let member = self.options.member.as_deref();
        let mut is_assumed = false;
        let first_try = unpack(self.object, member, |bytes| {
            let found = match (Kind::of_bytes(&bytes.head)?, self.options.encoding) {
                (Some(Kind::Arrow), _) => return self.arrow(bytes),
                _ if self.named == Some(Kind::Arrow) => {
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
                let (charset, said) = unpack(self.object, member, |bytes| encoding::guess(bytes))?;
                let mut guesses = Guesses::default();
                guesses.warn("encoding", said);
                unpack(self.object, member, |bytes| {
                    self.text(bytes, charset, guesses)
                })
            }
            result => result,
        }
    }

    fn arrow(&self, bytes: Unpacked) -> Result<Found> {
        Ok(Found {
            member: bytes.member.clone(),
            survey: Survey::Arrow(arrow::schema(self.object, bytes)?),
            guesses: Guesses::default(),
        })
    }

    fn text(&self, bytes: Unpacked, charset: Charset, mut guesses: Guesses) -> Result<Found> {
        let member = bytes.member.clone();
        let mut named = self.named;
        if let Some(member) = &member {
            named = member
                .rsplit('.')
                .next()
                .and_then(Kind::of_extension)
                .or(named);
            guesses.note("member", format!("the table is {member}"));
        }
        let mut window = Window::new(bytes, &charset)?;
        window.fill(BLOCK_BYTES)?;

        let survey = if Kind::of_text(&window.text, named)? == Kind::Json {
            let name = member.as_deref().or(self.object.meta.location.filename());
            let is_lines = name.is_some_and(is_json_lines);
            let survey =
                json::survey(window, is_lines, self.options, self.most_rows, &mut guesses)?;
            Survey::Json(charset, survey)
        } else {
            let again = |then: &mut dyn FnMut(Window) -> Result<csv::Survey>| {
                unpack(self.object, member.as_deref(), |bytes| {
                    then(Window::new(bytes, &charset)?)
                })
            };
            let survey = csv::survey(window, again, self.options, self.most_rows, &mut guesses)?;
            Survey::Csv(charset, survey)
        };
        Ok(Found {
            member,
            survey,
            guesses,
        })
    }
}

fn combine(files: &[ObjectMeta], found: Vec<Found>, options: &Options) -> Result<Inspected> {
    let kind = found.first().map(|first| first.survey.kind());
    let kind = kind.ok_or_else(|| exec_datafusion_err!("there are no files"))?;
    let mut summary = Summary::default();
    let (mut members, mut charsets) = (Vec::new(), Vec::new());
    let (mut csv_files, mut json_files, mut schemas) = (Vec::new(), Vec::new(), Vec::new());
    for (file, found) in files.iter().zip(found) {
        if found.survey.kind() != kind {
            let (this, first) = (found.survey.kind().name(), &files[0].location);
            return exec_err!(
                "{} is {this}, but {first} is {}",
                file.location,
                kind.name()
            );
        }
        // In a folder, files of one name may differ only in the folders above them.
        let name = match files {
            [_] => file.location.filename().unwrap_or_default(),
            _ => file.location.as_ref(),
        };
        summary.add(Some(name), found.guesses);
        members.push(found.member);
        match found.survey {
            Survey::Csv(charset, survey) => {
                charsets.push(charset);
                csv_files.push((name, survey));
            }
            Survey::Json(charset, survey) => {
                charsets.push(charset);
                json_files.push(survey);
            }
            Survey::Arrow(schema) => schemas.push(schema),
        }
    }

    let mut guesses = Guesses::default();
    let charsets = charsets.into_iter();
    let contents: Vec<Content> = match kind {
        Kind::Csv => {
            let (schema, plans) = csv::settle(csv_files, options, &mut guesses)?;
            schemas.resize(files.len(), Arc::new(schema));
            charsets
                .zip(plans)
                .map(|(charset, plan)| Content::Csv(charset, plan))
                .collect()
        }
        Kind::Json => {
            let (schema, plans) = json::settle(json_files, options, &mut guesses)?;
            schemas.resize(files.len(), Arc::new(schema));
            charsets
                .zip(plans)
                .map(|(charset, plan)| Content::Json(charset, plan))
                .collect()
        }
        Kind::Arrow => {
            let names =
                |schema: &SchemaRef| schema.fields().iter().map(|f| f.name().clone()).collect();
            schemas.iter().map(names).map(Content::Arrow).collect()
        }
    };
    summary.add(None, guesses);
    let readings = members
        .into_iter()
        .zip(contents)
        .map(|(member, content)| Reading { member, content });
    Ok(Inspected {
        schemas,
        readings: readings.collect(),
        guesses: summary.finish(),
    })
}

//! Which of the listed files belong to the table.

use datafusion::common::{Result, plan_err};
use glob::{MatchOptions, Pattern};
use object_store::ObjectMeta;

use crate::address::Address;
use crate::detect::{Format, tables_in};
use crate::format::Kind;
use crate::stores::is_hidden;

#[derive(Clone, Debug)]
pub(crate) enum Selection {
    /// The address is that of the file.
    File,
    All,
    Pattern(Pattern),
    /// As in DataFusion's external tables: `*.parquet`, with partition columns of text.
    Stock,
}

#[derive(Default)]
pub(super) struct Files<'a> {
    /// Those that are Parquet by their names, and those that may be.
    pub parquet: Vec<&'a ObjectMeta>,
    /// Those that are of another kind by their names.
    pub others: Vec<(Kind, &'a ObjectMeta)>,
}

impl Selection {
    pub fn is_file(&self) -> bool {
        matches!(self, Self::File)
    }

    pub fn key(&self) -> &str {
        match self {
            Self::File => "/file",
            Self::All => "/all",
            Self::Stock => "/stock",
            Self::Pattern(pattern) => pattern.as_str(),
        }
    }

    pub(super) fn files<'a>(
        &self,
        folder: &Address,
        listed: &'a [ObjectMeta],
    ) -> Result<Files<'a>> {
        let tables = if self.is_file() {
            Vec::new()
        } else {
            tables_in(folder, listed)
        };
        let mut files = Files::default();
        for file in listed.iter().filter(|file| file.size > 0) {
            let below = if self.is_file() {
                folder.name()
            } else {
                folder.below(&file.location)
            };
            let is_picked = match self {
                Self::File => true,
                _ if below.split('/').any(is_hidden) => false,
                Self::All => true,
                Self::Stock => below.ends_with(".parquet"),
                Self::Pattern(pattern) => matches(pattern, below),
            };
            match Kind::of(below) {
                _ if !is_picked => {}
                Some(kind) if !kind.is_parquet() => files.others.push((kind, file)),
                None if !self.is_file() && !may_be_parquet(below) => {}
                _ => {
                    if let Some((root, format)) = tables.iter().find(|t| below.starts_with(t.0)) {
                        return not_plain(&folder.join(root)?, *format);
                    }
                    files.parquet.push(file);
                }
            }
        }
        Ok(files)
    }
}

fn not_plain<T>(root: &Address, format: Format) -> Result<T> {
    let advice = match format {
        Format::Other(_) => "That format is not supported",
        _ => "Name that table by itself",
    };
    let name = format.name();
    plan_err!("'{root}' is a table of {name}, whose files also hold deleted rows. {advice}")
}

/// Hive, Athena and Redshift write names such as `000000_0`, `part-0.c000` and `0001.snappy`.
fn may_be_parquet(path: &str) -> bool {
    let name = path.rsplit('/').next().unwrap_or_default();
    name.rsplit_once('.').is_none_or(|(stem, extension)| {
        let is_codec = ["snappy", "gz", "gzip", "zstd", "zst", "lz4", "br"].contains(&extension);
        let is_number = extension.chars().filter(char::is_ascii_digit).count() > 1;
        is_number || is_codec && (!stem.contains('.') || stem.ends_with(".parquet"))
    })
}

/// As in a shell, but a pattern need not mention folders named `key=value`.
fn matches(pattern: &Pattern, mut path: &str) -> bool {
    let options = MatchOptions {
        require_literal_separator: true,
        ..MatchOptions::new()
    };
    if pattern.matches_with(path, options) {
        return true;
    }
    while let Some((_, rest)) = path
        .split_once('/')
        .filter(|(first, _)| first.contains('='))
    {
        path = rest;
    }
    pattern.matches_with(path, options)
}

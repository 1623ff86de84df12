//! Decides which of the listed files belong to a table.

use std::collections::HashMap;

use datafusion::common::{Result, plan_err};
use glob::{MatchOptions, Pattern};
use object_store::ObjectMeta;
use skyline_scan::Remark;

use crate::address::Address;
use crate::detect::{TableFormat, tables_in};
use crate::file_kind::FileKind;
use crate::stores::is_hidden;

/// The rule that picks a table's files from the listing of its address.
#[derive(Clone, Debug)]
pub(crate) enum Selection {
    /// The address is that of the table's only file.
    File,
    /// Every file under the folder belongs to the table, unless it is hidden.
    All,
    /// The files whose paths below the folder match the pattern belong to the table.
    Pattern(Pattern),
    /// The rules of DataFusion's external tables apply: only `*.parquet` files belong to the table,
    /// and its partition columns are text.
    Stock,
}

/// The selected files, sorted by what their names say of their format.
#[derive(Default)]
pub(super) struct SelectedFiles<'a> {
    /// The files whose names say that they are Parquet, or allow that they may be.
    pub parquet: Vec<&'a ObjectMeta>,
    /// The files whose names say that they are of another kind.
    pub others: Vec<(FileKind, &'a ObjectMeta)>,
}

impl SelectedFiles<'_> {
    /// Returns the warnings about the workbooks in `folder`, if its table is of the kind `first`.
    ///
    /// People keep data in workbooks, so one that is left out is likely to be missed. And one that
    /// is read beside a CSV file of the same name is likely to be that file's source.
    pub fn workbook_warnings(&self, folder: &Address, first: FileKind) -> Vec<Remark> {
        let workbooks = self.others.iter().filter(|other| other.0.is_workbook());
        let (taken, left_out): (Vec<&(FileKind, &ObjectMeta)>, Vec<_>) =
            workbooks.partition(|other| other.0.belongs_to(first));
        let path = |other: &(FileKind, &ObjectMeta)| folder.below(&other.1.location).to_owned();
        let mut warnings = Vec::new();

        if let Some(&workbook) = left_out.first() {
            let advice = match workbook.0 {
                FileKind::Workbook => "A table can have workbooks only beside CSV files",
                _ => "Save it as .xlsx or CSV",
            };
            let more = match left_out.len() - 1 {
                0 => String::new(),
                more => format!(", and so were {more} more"),
            };
            warnings.push(format!(
                "The workbook {} was left out{more}. {advice}.",
                path(workbook)
            ));
        }

        let stem = |path: &str| path.rsplit_once('.').map(|parts| parts.0.to_owned());
        let stems: HashMap<_, _> = taken
            .into_iter()
            .map(path)
            .map(|path| (stem(&path), path))
            .collect();
        let exports = self
            .others
            .iter()
            .filter(|other| other.0 == FileKind::Csv && !stems.is_empty());
        warnings.extend(exports.map(path).find_map(|export| {
            let workbook = stems.get(&stem(&export))?;
            Some(format!(
                "Both {export} and {workbook} are read. If they hold the same rows, choose one with a pattern such as '*.csv'."
            ))
        }));
        let remark = |text| Remark {
            text,
            is_doubtful: true,
            column: None,
        };
        warnings.into_iter().map(remark).collect()
    }
}

impl Selection {
    pub fn is_file(&self) -> bool {
        matches!(self, Self::File)
    }

    /// Returns the text that stands for this selection in the key of a cache.
    pub fn key(&self) -> &str {
        match self {
            Self::File => "/file",
            Self::All => "/all",
            Self::Stock => "/stock",
            Self::Pattern(pattern) => pattern.as_str(),
        }
    }

    /// Picks the table's files from a listing of `folder`. Empty files are left out, and so are
    /// hidden ones unless the user named the file.
    ///
    /// Fails if a selected Parquet file lies in a table with a log, since it may hold deleted rows.
    pub(super) fn files<'a>(
        &self,
        folder: &Address,
        listed: &'a [ObjectMeta],
    ) -> Result<SelectedFiles<'a>> {
        let tables = if self.is_file() {
            Vec::new()
        } else {
            tables_in(folder, listed)
        };
        let mut files = SelectedFiles::default();
        for file in listed.iter().filter(|file| file.size > 0) {
            let below = if self.is_file() {
                folder.name()
            } else {
                folder.below(&file.location)
            };
            let is_picked = match self {
                Self::File => true,
                _ if below
                    .split('/')
                    .any(|name| is_hidden(name) || is_lock(name)) =>
                {
                    false
                }
                Self::All => true,
                Self::Stock => below.ends_with(".parquet"),
                Self::Pattern(pattern) => matches(pattern, below),
            };
            match FileKind::of(below) {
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

/// Returns whether `name` is that of the file which Excel keeps beside a workbook that is open.
fn is_lock(name: &str) -> bool {
    name.starts_with("~$")
}

/// Returns the error for a selection that reaches into the table with a log at `root`.
fn not_plain<T>(root: &Address, format: TableFormat) -> Result<T> {
    let advice = match format {
        TableFormat::Unsupported(_) => "That format is not supported",
        _ => "Name that table by itself",
    };
    let name = format.name();
    plan_err!("'{root}' is a table of {name}, whose files also hold deleted rows. {advice}")
}

/// Returns whether a file without a known extension is worth trying as Parquet. Hive, Athena and
/// Redshift write names such as `000000_0`, `part-0.c000` and `0001.snappy`.
fn may_be_parquet(path: &str) -> bool {
    let name = path.rsplit('/').next().unwrap_or_default();
    name.rsplit_once('.').is_none_or(|(stem, extension)| {
        let is_codec = ["snappy", "gz", "gzip", "zstd", "zst", "lz4", "br"].contains(&extension);
        let is_number = extension.chars().filter(char::is_ascii_digit).count() > 1;
        is_number || is_codec && (!stem.contains('.') || stem.ends_with(".parquet"))
    })
}

/// Returns whether `path` matches `pattern` as it would in a shell, except that the pattern need
/// not mention leading folders named `key=value`.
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

//! Tells a file's format from its name and its first bytes, and refuses files that are not tables.

use datafusion::common::{Result, exec_err};
use serde::{Deserialize, Serialize};

/// A file format that this crate reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TextFormat {
    /// Separated values, with any separator.
    Csv,
    /// Arrow's IPC file format, also called Feather version 2, or its stream format.
    Arrow,
    /// JSON: an object on each line, an array of objects, or a table as pandas writes it.
    Json,
    /// An Excel workbook in the format `.xlsx`. A table may have both these and CSV files.
    Workbook,
}

/// The first bytes of Arrow's file format.
pub(super) const ARROW_FILE: &[u8] = b"ARROW1";
/// The first bytes of Arrow's stream format: the marker that starts each message.
const ARROW_STREAM: &[u8] = b"\xff\xff\xff\xff";

/// The first bytes of a zip archive that has files, as a workbook is.
const ZIP: &[u8] = b"PK\x03\x04";

/// The first bytes of other formats that get saved under the name of a CSV file, each with what to
/// tell the user.
const FOREIGN: [(&[u8], &str); 6] = [
    (b"PAR1\x15", "Parquet: give it the extension .parquet"),
    (b"FEA1\0", "Feather version 1: write it as version 2"),
    (
        b"\xd0\xcf\x11\xe0",
        "an Excel workbook in the old format .xls, or with a password: save it as a plain .xlsx",
    ),
    (b"%PDF-", "a PDF document, not a table"),
    (b"SQLite format 3\0", "an SQLite database: export the table"),
    (b"7z\xbc\xaf", "a 7-Zip archive: unpack it"),
];

/// Returns whether the zip archive with the files `names` is a workbook, and not a wrapper around
/// tables. Fails for the workbooks that this crate does not read.
pub(super) fn is_workbook(names: &[String]) -> Result<bool> {
    const UNREAD: [(&str, &str); 3] = [
        ("xl/workbook.bin", "a binary Excel workbook, .xlsb"),
        (
            "content.xml",
            "an OpenDocument file, such as a workbook in the format .ods",
        ),
        ("Index/Document.iwa", "a workbook of Apple's Numbers"),
    ];
    let has = |part: &str| names.iter().any(|name| name.eq_ignore_ascii_case(part));
    match UNREAD.iter().find(|(part, _)| has(part)) {
        Some((_, what)) => exec_err!("it is {what}: save it as .xlsx or CSV"),
        None => Ok(has("xl/workbook.xml") || has("[Content_Types].xml")),
    }
}

/// Returns whether a file's name has the extension of JSON lines, also before that of a
/// compression, as in `offers.jsonl.gz`.
pub(super) fn is_json_lines(name: &str) -> bool {
    let name = name.to_lowercase();
    name.split('.')
        .skip(1)
        .any(|part| matches!(part, "jsonl" | "ndjson"))
}

impl TextFormat {
    /// Returns the format that an extension, without its dot, stands for. Returns `None` for an
    /// unknown extension, and also for `txt` and the like, which could hold anything.
    pub fn of_extension(extension: &str) -> Option<Self> {
        match extension.to_lowercase().as_str() {
            "csv" | "tsv" | "tab" | "psv" => Some(Self::Csv),
            "arrow" | "arrows" | "feather" | "ipc" => Some(Self::Arrow),
            "json" | "jsonl" | "ndjson" => Some(Self::Json),
            "xlsx" | "xlsm" => Some(Self::Workbook),
            _ => None,
        }
    }

    /// Returns the format's name for messages.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Csv => "CSV",
            Self::Arrow => "Arrow",
            Self::Json => "JSON",
            Self::Workbook => "a workbook",
        }
    }

    /// Returns the format that the first decompressed bytes prove, which is Arrow or a workbook.
    /// Fails if they prove a format that this crate does not read.
    pub(super) fn of_bytes(head: &[u8]) -> Result<Option<Self>> {
        if let Some((_, what)) = FOREIGN.iter().find(|(magic, _)| head.starts_with(magic)) {
            return exec_err!("it is {what}");
        }
        if head
            .get(257..263)
            .is_some_and(|magic| matches!(magic, b"ustar\0" | b"ustar "))
        {
            return exec_err!("it is a tar archive: unpack it");
        }
        if head.starts_with(ZIP) {
            return Ok(Some(Self::Workbook));
        }
        let is_arrow = head.starts_with(ARROW_FILE) || head.starts_with(ARROW_STREAM);
        Ok(is_arrow.then_some(Self::Arrow))
    }

    /// Tells JSON from CSV by `head`, the start of the decoded text, and by `named`, the format
    /// that the file's name suggests. Fails if the text is evidently neither.
    pub(super) fn of_text(head: &str, named: Option<Self>) -> Result<Self> {
        let start: String = (head.chars().filter(|c| !c.is_whitespace()).take(16))
            .flat_map(char::to_lowercase)
            .collect();
        let starts = |prefixes: &[&str]| prefixes.iter().any(|prefix| start.starts_with(prefix));
        if starts(&["<!doctype", "<html", "<?xml", "<table"]) {
            return exec_err!("it is HTML or XML, as a failed download leaves, not a table");
        }
        if starts(&["versionhttps://g"]) {
            return exec_err!("it is a Git LFS pointer: fetch the file with git lfs pull");
        }
        // No text has these control characters. The others are allowed, as some serve as
        // separators.
        let is_binary = |c: &char| matches!(c, '\x02'..='\x08' | '\x0e'..='\x19');
        if head.chars().take(512).filter(is_binary).count() > 8 {
            return exec_err!("it is not text, nor in a known format");
        }
        Ok(match named {
            Some(Self::Json) => Self::Json,
            _ if starts(&["{\"", "[{"]) => Self::Json,
            _ => Self::Csv,
        })
    }
}

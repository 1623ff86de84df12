//! What a file holds, by its name and by its first bytes.

use datafusion::common::{Result, exec_err};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    Csv,
    Arrow,
    Json,
}

pub(super) const ARROW_FILE: &[u8] = b"ARROW1";
const ARROW_STREAM: &[u8] = b"\xff\xff\xff\xff";

/// The starts of files that get saved under the name of a CSV file.
const FOREIGN: [(&[u8], &str); 6] = [
    (b"PAR1\x15", "Parquet: give it the extension .parquet"),
    (b"FEA1\0", "Feather version 1: write it as version 2"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook: save it as CSV"),
    (b"%PDF-", "a PDF document, not a table"),
    (b"SQLite format 3\0", "an SQLite database: export the table"),
    (b"7z\xbc\xaf", "a 7-Zip archive: unpack it"),
];

/// Whether a file's name says so, whatever its compression.
pub(super) fn is_json_lines(name: &str) -> bool {
    let name = name.to_lowercase();
    name.split('.')
        .skip(1)
        .any(|part| matches!(part, "jsonl" | "ndjson"))
}

impl Kind {
    /// `None` also for `.txt` and the like, which could hold anything.
    pub fn of_extension(extension: &str) -> Option<Self> {
        match extension.to_lowercase().as_str() {
            "csv" | "tsv" | "tab" | "psv" => Some(Self::Csv),
            "arrow" | "arrows" | "feather" | "ipc" => Some(Self::Arrow),
            "json" | "jsonl" | "ndjson" => Some(Self::Json),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Csv => "CSV",
            Self::Arrow => "Arrow",
            Self::Json => "JSON",
        }
    }

    /// The kind that the first unpacked bytes prove, if any.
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
        let is_arrow = head.starts_with(ARROW_FILE) || head.starts_with(ARROW_STREAM);
        Ok(is_arrow.then_some(Self::Arrow))
    }

    /// The kind of text that starts like this, in a file whose name says `named`.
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
        // Bytes that no text has, though other control characters serve as separators.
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

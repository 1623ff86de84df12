//! Tells the format of a file from its name.

use skyline_text as text;

/// The extensions of compressed files, which may follow the extension of the format.
const COMPRESSIONS: [&str; 5] = ["gz", "bz2", "xz", "zst", "zip"];

/// The format that a file's name suggests.
///
/// The variants are in order of preference: a folder that holds several kinds is read as the first
/// of them, and CSV takes workbooks along. Files of one kind may differ in their compression and separator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum FileKind {
    Parquet,
    Csv,
    Arrow,
    JsonLines,
    /// A `.json` file. Beside JSON lines, such a file is more likely to describe the data than to
    /// hold it.
    Json,
    Workbook,
    /// A `.txt` file, whose format only its content tells.
    Text,
    /// A `.zip` file whose name does not tell the format of its content.
    Archive,
    /// A workbook in a format that is not read, such as `.xls`. Opening one fails with advice.
    OtherWorkbook,
}

/// Returns the extension that names the file's format, or `""` if there is none. The extension of a
/// compression is skipped, so `a.csv.gz` gives `csv`.
pub(super) fn extension(path: &str) -> &str {
    match path.rsplit_once('.') {
        Some((stem, last)) if COMPRESSIONS.iter().any(|c| c.eq_ignore_ascii_case(last)) => {
            stem.rsplit_once('.').map_or("", |parts| parts.1)
        }
        parts => parts.map_or("", |parts| parts.1),
    }
}

impl FileKind {
    /// Returns the kind that the extension of `path` suggests, or `None` if it is unknown.
    pub fn of(path: &str) -> Option<Self> {
        let path = path.to_lowercase();
        let (extension, last) = (extension(&path), path.rsplit_once('.')?.1);
        Some(
            match (extension, text::TextFormat::of_extension(extension)) {
                ("parquet" | "parq" | "pq", _) if last != "zip" => Self::Parquet,
                ("json", _) => Self::Json,
                ("txt", _) => Self::Text,
                ("xls" | "xlsb" | "ods" | "fods" | "numbers", _) => Self::OtherWorkbook,
                (_, Some(text::TextFormat::Workbook)) => Self::Workbook,
                (_, Some(text::TextFormat::Csv)) => Self::Csv,
                (_, Some(text::TextFormat::Arrow)) => Self::Arrow,
                (_, Some(text::TextFormat::Json)) => Self::JsonLines,
                _ if last == "zip" => Self::Archive,
                _ => return None,
            },
        )
    }

    pub fn is_parquet(self) -> bool {
        self == Self::Parquet
    }

    pub fn is_workbook(self) -> bool {
        matches!(self, Self::Workbook | Self::OtherWorkbook)
    }

    /// Returns whether files of this kind belong to a table whose most preferred kind is `first`.
    pub fn belongs_to(self, first: Self) -> bool {
        self == first || (first, self) == (Self::Csv, Self::Workbook)
    }

    /// Returns the format to ask `skyline_text` for, or `None` if the name promises none of the
    /// formats that it reads.
    pub fn text(self) -> Option<text::TextFormat> {
        match self {
            Self::Csv => Some(text::TextFormat::Csv),
            Self::Arrow => Some(text::TextFormat::Arrow),
            Self::JsonLines | Self::Json => Some(text::TextFormat::Json),
            Self::Workbook => Some(text::TextFormat::Workbook),
            Self::Parquet | Self::Text | Self::Archive | Self::OtherWorkbook => None,
        }
    }
}

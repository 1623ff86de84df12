//! The format of a file, from its name.

use skyline_text as text;

const COMPRESSIONS: [&str; 5] = ["gz", "bz2", "xz", "zst", "zip"];

/// In order of preference, for a folder that holds several. Files of one kind may differ in their
/// compression and separator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Parquet,
    Csv,
    Arrow,
    JsonLines,
    /// Beside JSON lines, such a file more likely describes them.
    Json,
    /// Only its content tells.
    Text,
    Archive,
}

/// The one before that of a compression, if there is such. Empty if there is none.
pub(super) fn extension(path: &str) -> &str {
    match path.rsplit_once('.') {
        Some((stem, last)) if COMPRESSIONS.iter().any(|c| c.eq_ignore_ascii_case(last)) => {
            stem.rsplit_once('.').map_or("", |parts| parts.1)
        }
        parts => parts.map_or("", |parts| parts.1),
    }
}

impl Kind {
    pub fn of(path: &str) -> Option<Self> {
        let path = path.to_lowercase();
        let (extension, last) = (extension(&path), path.rsplit_once('.')?.1);
        Some(match (extension, text::Kind::of_extension(extension)) {
            ("parquet" | "parq" | "pq", _) if last != "zip" => Self::Parquet,
            ("json", _) => Self::Json,
            ("txt", _) => Self::Text,
            (_, Some(text::Kind::Csv)) => Self::Csv,
            (_, Some(text::Kind::Arrow)) => Self::Arrow,
            (_, Some(text::Kind::Json)) => Self::JsonLines,
            _ if last == "zip" => Self::Archive,
            _ => return None,
        })
    }

    pub fn is_parquet(self) -> bool {
        self == Self::Parquet
    }

    /// What the name promises of the content.
    pub fn text(self) -> Option<text::Kind> {
        match self {
            Self::Csv => Some(text::Kind::Csv),
            Self::Arrow => Some(text::Kind::Arrow),
            Self::JsonLines | Self::Json => Some(text::Kind::Json),
            Self::Parquet | Self::Text | Self::Archive => None,
        }
    }
}

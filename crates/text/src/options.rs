//! Parses and holds the `skyline.text.*` settings, each of which takes the place of a guess.

use std::collections::BTreeMap;

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::config::ConfigEntry;
use datafusion::common::{Result, config_err};
use encoding_rs::Encoding;

use super::csv::SHEET_DELIMITER;
use super::json::Orient;
use super::values::{DateOrder, DecimalMark};

/// The name of each setting, and the description of its values that `SHOW` and errors give.
const SETTINGS: [(&str, &str); 20] = [
    (
        "encoding",
        "The name of an encoding, such as 'utf-8' or 'windows-1252'",
    ),
    ("delimiter", "The ASCII character between fields, or 'tab'"),
    ("quote", "The ASCII character around fields, or '' for none"),
    (
        "escape",
        "True if a backslash escapes a quote inside quotes",
    ),
    (
        "comment",
        "The ASCII character that starts lines to leave out, or '' for none",
    ),
    ("skip", "The number of lines above the header"),
    ("header", "True, false, or the number of rows in the header"),
    ("footer", "The number of rows at the end to leave out"),
    (
        "trim",
        "False to keep spaces around text that is not in quotes",
    ),
    (
        "short_rows",
        "True to fill rows that have too few fields with NULL",
    ),
    (
        "empty_rows",
        "True to keep rows of bare separators, as rows of NULL",
    ),
    ("decimal", "The decimal mark: '.' or ','"),
    (
        "dates",
        "The order in dates such as 01/02/2024: 'dmy' or 'mdy'",
    ),
    (
        "nulls",
        "The values that mean NULL in any column, such as 'NA|-999', or '' for none",
    ),
    (
        "types",
        "Types of columns, such as 'zip VARCHAR, price DOUBLE'. The others are BIGINT, BOOLEAN, DATE and TIMESTAMP",
    ),
    (
        "guess_rows",
        "The number of rows of each file that types are guessed from, or 'all'",
    ),
    ("member", "The name of the file to read in a zip archive"),
    ("sheet", "The name of the sheet to read in a workbook"),
    (
        "records",
        "The key of a JSON object whose array holds the rows",
    ),
    (
        "orient",
        "How pandas wrote the JSON: 'records', 'columns', 'index', 'split' or 'table'",
    ),
];

/// The `skyline.text.*` settings. By default none is set, and everything is guessed.
///
/// Each setting has a field of its name, which is `None` while the matter is left to be guessed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TextOptions {
    pub(super) encoding: Option<&'static Encoding>,
    pub(super) delimiter: Option<u8>,
    /// The quote character. `Some(None)` means that the file has none.
    pub(super) quote: Option<Option<u8>>,
    pub(super) escape: Option<bool>,
    /// The character that starts a comment line. `Some(None)` means that the file has none.
    pub(super) comment: Option<Option<u8>>,
    pub(super) skip: Option<u64>,
    /// The number of rows in the header: 0 for `false`, and 1 for `true`.
    pub(super) header: Option<usize>,
    pub(super) footer: Option<usize>,
    pub(super) trim: Option<bool>,
    pub(super) short_rows: Option<bool>,
    pub(super) empty_rows: Option<bool>,
    pub(super) decimal: Option<DecimalMark>,
    pub(super) dates: Option<DateOrder>,
    pub(super) nulls: Option<Vec<String>>,
    pub(super) types: Option<Vec<(String, DataType)>>,
    pub(super) guess_rows: Option<u64>,
    pub(super) member: Option<String>,
    pub(super) sheet: Option<String>,
    pub(super) records: Option<String>,
    /// How pandas wrote a table as one object. `Some(None)` means that each object is a row.
    pub(super) orient: Option<Option<Orient>>,
    /// The text of each value as it was set, for `SHOW`.
    given: BTreeMap<&'static str, String>,
}

impl TextOptions {
    /// Sets the setting `key`, which is named without the prefix `skyline.text.`. The value
    /// `'auto'` or `DEFAULT` goes back to guessing. Fails for an unknown key or a wrong value.
    pub fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let Some((key, takes)) = SETTINGS.into_iter().find(|setting| setting.0 == key) else {
            let known = SETTINGS.map(|setting| setting.0).join(", ");
            return config_err!("skyline.text.{key} is not a setting: there are {known}");
        };
        let is_reset = ["auto", "default"].contains(&value.to_lowercase().as_str());
        let value = (!is_reset).then_some(value);
        if self.parse(key, value).is_none() {
            let value = value.unwrap_or_default();
            return config_err!("skyline.text.{key} cannot be '{value}'. It takes: {takes}");
        }
        match value {
            Some(value) => self.given.insert(key, value.to_owned()),
            None => self.given.remove(key),
        };
        Ok(())
    }

    /// Lists all settings for `SHOW`, with their full names, values and descriptions.
    pub fn entries(&self) -> impl Iterator<Item = ConfigEntry> {
        SETTINGS.into_iter().map(|(key, description)| ConfigEntry {
            key: format!("skyline.text.{key}"),
            value: self.given.get(key).cloned(),
            description,
        })
    }

    /// Returns the options for the text of a workbook's sheet, whose dialect is known.
    pub(super) fn for_sheet(&self) -> Self {
        Self {
            delimiter: Some(SHEET_DELIMITER),
            quote: Some(Some(b'"')),
            escape: Some(true),
            ..self.clone()
        }
    }

    /// Returns the type that the setting `types` declares for `column`. If no name matches exactly,
    /// a name in another letter case is taken.
    pub(super) fn type_of(&self, column: &str) -> Option<&DataType> {
        let types = self.types.as_deref()?;
        let exact = types.iter().find(|(name, _)| name == column);
        let similar = || {
            types
                .iter()
                .find(|(name, _)| name.eq_ignore_ascii_case(column))
        };
        exact.or_else(similar).map(|(_, data_type)| data_type)
    }

    /// Stores `value` in the field for `key`, or clears the field if `value` is `None`. Returns
    /// `None`, and changes nothing, if the value is not valid.
    fn parse(&mut self, key: &str, value: Option<&str>) -> Option<()> {
        fn put<T>(
            slot: &mut Option<T>,
            value: Option<&str>,
            parse: impl Fn(&str) -> Option<T>,
        ) -> Option<()> {
            *slot = match value {
                Some(value) => Some(parse(value)?),
                None => None,
            };
            Some(())
        }
        let flag = |value: &str| value.to_lowercase().parse::<bool>().ok();
        let count = |value: &str| value.parse::<u16>().ok().map(usize::from);
        let optional = |value: &str| match value {
            "" => Some(None),
            _ => character(value).map(Some),
        };
        match key {
            "encoding" => put(&mut self.encoding, value, encoding),
            "delimiter" => put(&mut self.delimiter, value, character),
            "quote" => put(&mut self.quote, value, optional),
            "escape" => put(&mut self.escape, value, flag),
            "comment" => put(&mut self.comment, value, optional),
            "skip" => put(&mut self.skip, value, |value| value.parse().ok()),
            "header" => put(&mut self.header, value, |value| {
                flag(value).map(usize::from).or(count(value))
            }),
            "footer" => put(&mut self.footer, value, count),
            "trim" => put(&mut self.trim, value, flag),
            "short_rows" => put(&mut self.short_rows, value, flag),
            "empty_rows" => put(&mut self.empty_rows, value, flag),
            "decimal" => put(&mut self.decimal, value, |value| match value {
                "." => Some(DecimalMark::Point),
                "," => Some(DecimalMark::Comma),
                _ => None,
            }),
            "dates" => put(&mut self.dates, value, |value| {
                match value.to_lowercase().as_str() {
                    "dmy" => Some(DateOrder::DayFirst),
                    "mdy" => Some(DateOrder::MonthFirst),
                    _ => None,
                }
            }),
            "nulls" => put(&mut self.nulls, value, |value| {
                Some(value.split('|').map(str::to_owned).collect())
            }),
            "types" => put(&mut self.types, value, |value| {
                value.split(',').map(typed_column).collect()
            }),
            "guess_rows" => put(&mut self.guess_rows, value, |value| {
                match value.to_lowercase().as_str() {
                    "all" => Some(u64::MAX),
                    number => number.parse().ok().filter(|&rows| rows > 0),
                }
            }),
            "member" => put(&mut self.member, value, |value| Some(value.to_owned())),
            "sheet" => put(&mut self.sheet, value, |value| Some(value.to_owned())),
            "records" => put(&mut self.records, value, |value| Some(value.to_owned())),
            "orient" => put(&mut self.orient, value, |value| {
                let named = Orient::ALL
                    .into_iter()
                    .find(|orient| value.eq_ignore_ascii_case(orient.name()));
                (named.is_some() || value.eq_ignore_ascii_case("records")).then_some(named)
            }),
            _ => None,
        }
    }
}

/// Parses one ASCII character other than a line end. `tab` and `\t` stand for a tab.
fn character(value: &str) -> Option<u8> {
    match value.as_bytes() {
        b"tab" | b"\\t" => Some(b'\t'),
        [b'\r' | b'\n'] => None,
        [byte] => Some(*byte),
        _ => None,
    }
}

/// Looks up an encoding by its name on the web, or by one of the other names that Windows and
/// Python use.
fn encoding(name: &str) -> Option<&'static Encoding> {
    let name = name.to_lowercase();
    let name = match name.as_str() {
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "latin-1" => "latin1",
        "utf-8-sig" => "utf-8",
        other => other,
    };
    Encoding::for_label_no_replacement(name.as_bytes())
}

/// Parses one item of the setting `types`, such as `price DOUBLE`.
fn typed_column(text: &str) -> Option<(String, DataType)> {
    let (name, data_type) = text.trim().rsplit_once(' ')?;
    let data_type = match data_type.to_lowercase().as_str() {
        "varchar" | "text" | "string" => DataType::Utf8,
        "bigint" | "integer" | "int" => DataType::Int64,
        "double" | "float" => DataType::Float64,
        "boolean" | "bool" => DataType::Boolean,
        "date" => DataType::Date32,
        "timestamp" => DataType::Timestamp(TimeUnit::Microsecond, None),
        _ => return None,
    };
    Some((name.trim().trim_matches('"').to_owned(), data_type))
}

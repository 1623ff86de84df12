//! Gathers the kinds of value that JSON records have under each key, and finds the type that holds
//! them all. For example:
//!
//! ```text
//! {"id": 1, "cost": 9,     "tags": ["a"], "note": "x"}
//! {"id": 2, "cost": "2.5", "tags": [],    "note": {"by": "us"}}
//!
//! key    shape                              type
//! cost   integers, and a float in quotes    Float64
//! id     integers                           Int64
//! note   a word and an object: mixed        Utf8, which holds the object's JSON
//! tags   arrays of words                    List(Utf8)
//! ```
//!
//! A `JsonShape` is its own `serde` visitor, so a record is added as it is parsed, and no tree of
//! its values is built.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::{Result, exec_datafusion_err};
use serde::Deserialize;
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use crate::guesses::quoted;
use crate::values::{CellClass, is_rounded, unwrapped};

/// The most different keys that the objects at one path may have. More keys than this are data, as
/// in an object for each column with a key for each row.
const MAX_KEYS: usize = 10_000;

/// The kinds of value that the records have at one path, such as a key or the items of an array.
/// The shapes form a tree, whose root is the shape of the records themselves. Examples are kept as
/// messages quote them.
#[derive(Default)]
pub(super) struct JsonShape {
    pub has_booleans: bool,
    has_integers: bool,
    has_floats: bool,
    /// The first integer that would lose digits as a float.
    pub rounded: Option<String>,
    /// The first string that is a number, such as `"2.5"`.
    pub quoted_number: Option<String>,
    /// The first string that is a number with its Python type, such as `"tensor(0.5)"`.
    pub wrapped: Option<String>,
    /// Whether some string is `"NaN"`, `"Infinity"` or `"-Infinity"`, for which JSON has no number.
    has_non_finite: bool,
    /// Whether some string is a number but not a 64-bit integer.
    has_quoted_floats: bool,
    /// The first string that is empty or a word for a missing value, such as `"n/a"`.
    pub missing: Option<String>,
    /// The first string that is neither a number nor a missing value. Later strings are not looked
    /// at, since the values are then text.
    pub word: Option<String>,
    /// The shape of the items of all arrays, if some value is an array.
    pub items: Option<Box<JsonShape>>,
    /// The shape under each key, if some value is an object.
    pub fields: Option<BTreeMap<String, JsonShape>>,
}

impl JsonShape {
    /// Parses `record`, which starts in `line`, and adds its values. Fails if it is not valid JSON.
    pub fn add(&mut self, record: &[u8], line: u64) -> Result<()> {
        let mut parser = serde_json::Deserializer::from_slice(record);
        self.deserialize(&mut parser)
            .and_then(|()| parser.end())
            .map_err(|error| {
                // The parser's own line and column refer to the mended record, not to the file, and
                // so are cut off.
                let message = error.to_string();
                let cause = message
                    .rsplit_once(" at line ")
                    .map_or(message.as_str(), |parts| parts.0);
                exec_datafusion_err!("the JSON object at line {line} cannot be read: {cause}")
            })
    }

    /// Adds the shape that another file has at the same path.
    pub fn merge(&mut self, other: Self) {
        self.has_booleans |= other.has_booleans;
        self.has_integers |= other.has_integers;
        self.has_floats |= other.has_floats;
        self.rounded = self.rounded.take().or(other.rounded);
        self.has_quoted_floats |= other.has_quoted_floats;
        self.quoted_number = self.quoted_number.take().or(other.quoted_number);
        self.wrapped = self.wrapped.take().or(other.wrapped);
        self.has_non_finite |= other.has_non_finite;
        self.missing = self.missing.take().or(other.missing);
        self.word = self.word.take().or(other.word);
        if let Some(items) = other.items {
            self.items.get_or_insert_default().merge(*items);
        }
        if let Some(fields) = other.fields {
            let known = self.fields.get_or_insert_default();
            for (name, shape) in fields {
                known.entry(name).or_default().merge(shape);
            }
        }
    }

    /// Returns whether some value is certainly a number. `"Infinity"` is one unless the other values
    /// are text, among which it may be a name.
    pub fn has_numbers(&self) -> bool {
        let has_text = self.quoted_number.is_some() || self.word.is_some();
        self.has_integers
            || self.has_floats
            || self.wrapped.is_some()
            || (self.has_non_finite && !has_text)
    }

    pub fn has_strings(&self) -> bool {
        let examples = [
            &self.quoted_number,
            &self.wrapped,
            &self.missing,
            &self.word,
        ];
        self.has_non_finite || examples.into_iter().any(Option::is_some)
    }

    /// Returns the numeric type of the values, if some are numbers and all others are numbers in
    /// quotes or words for a missing value.
    pub fn number_type(&self) -> Option<DataType> {
        let is_float = self.has_floats || self.has_quoted_floats;
        (self.has_numbers() && !self.has_booleans && self.word.is_none()).then_some(if is_float {
            DataType::Float64
        } else {
            DataType::Int64
        })
    }

    /// Returns whether the values are of more than one of three kinds: objects, arrays and scalars.
    pub fn is_mixed(&self) -> bool {
        let has_scalars = self.has_booleans || self.has_numbers() || self.has_strings();
        let kinds = [self.fields.is_some(), self.items.is_some(), has_scalars];
        kinds.into_iter().filter(|&is_seen| is_seen).count() > 1
    }

    /// Returns the first answer that `ask` gives for this shape or a shape inside it. The inside of
    /// a mixed shape is not searched, since it is read as text and has no types of its own.
    pub fn find<'a, T>(&'a self, ask: &impl Fn(&'a Self) -> Option<T>) -> Option<T> {
        let inside = self.fields.iter().flat_map(BTreeMap::values);
        let mut inside = inside
            .chain(self.items.as_deref())
            .filter(|_| !self.is_mixed());
        ask(self).or_else(|| inside.find_map(|shape| shape.find(ask)))
    }

    /// Returns the type as which Arrow's decoder takes all of the values.
    pub fn data_type(&self) -> DataType {
        match (&self.fields, &self.items, self.number_type()) {
            _ if self.is_mixed() => DataType::Utf8,
            (Some(fields), ..) => {
                let field = |(name, shape): (&String, &JsonShape)| {
                    Field::new(name, shape.data_type(), true)
                };
                DataType::Struct(fields.iter().map(field).collect())
            }
            (_, Some(items), _) => DataType::new_list(items.data_type(), true),
            // The decoder parses numbers in quotes, but no other strings.
            (.., Some(number)) if self.missing.is_none() && self.wrapped.is_none() => number,
            _ if self.has_numbers() || self.has_strings() => DataType::Utf8,
            _ if self.has_booleans => DataType::Boolean,
            _ => DataType::Null,
        }
    }

    fn add_integer(&mut self, value: i128) {
        self.has_integers = true;
        if self.rounded.is_none() && value.abs() > 1 << f64::MANTISSA_DIGITS {
            self.add_digits(&value.to_string());
        }
    }

    /// Keeps `number` as the example in `rounded`, if it is the first that a float would change.
    fn add_digits(&mut self, number: &str) {
        if self.rounded.is_none() && is_rounded(number) {
            self.rounded = Some(quoted(number));
        }
    }

    /// Returns whether Arrow's decoder would read the values as `data_type` without silently losing
    /// a fraction or a key.
    pub fn fits(&self, data_type: &DataType) -> bool {
        match data_type {
            DataType::Int64 => !self.has_floats && !self.has_quoted_floats,
            DataType::List(item) => self.items.iter().all(|items| items.fits(item.data_type())),
            DataType::Struct(known) => self.fields.iter().flatten().all(|(name, shape)| {
                known
                    .find(name)
                    .is_some_and(|(_, field)| shape.fits(field.data_type()))
            }),
            // The decoder itself refuses any other value that does not fit.
            _ => true,
        }
    }
}

impl<'de> DeserializeSeed<'de> for &mut JsonShape {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

/// The key of an object, which borrows from the record unless it has escapes.
#[derive(Deserialize)]
struct ObjectKey<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'de> Visitor<'de> for &mut JsonShape {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_bool<E>(self, _: bool) -> Result<(), E> {
        self.has_booleans = true;
        Ok(())
    }

    fn visit_i64<E>(self, value: i64) -> Result<(), E> {
        self.add_integer(value.into());
        Ok(())
    }

    fn visit_u64<E>(self, value: u64) -> Result<(), E> {
        self.add_integer(value.into());
        self.has_floats |= i64::try_from(value).is_err();
        Ok(())
    }

    fn visit_f64<E>(self, _: f64) -> Result<(), E> {
        self.has_floats = true;
        Ok(())
    }

    fn visit_str<E>(self, text: &str) -> Result<(), E> {
        if self.word.is_some() {
            return Ok(());
        }
        if matches!(text, "NaN" | "Infinity" | "-Infinity") {
            (self.has_non_finite, self.has_quoted_floats) = (true, true);
            return Ok(());
        }
        let inside = unwrapped(text);
        let number = inside.unwrap_or(text);
        let example = if number.parse::<f64>().is_ok() {
            self.has_quoted_floats |= number.parse::<i64>().is_err();
            self.add_digits(number);
            match inside {
                Some(_) => &mut self.wrapped,
                None => &mut self.quoted_number,
            }
        } else if matches!(CellClass::of(text), CellClass::Empty | CellClass::Missing) {
            &mut self.missing
        } else {
            &mut self.word
        };
        example.get_or_insert_with(|| quoted(text));
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let shape = self.items.get_or_insert_default();
        while items.next_element_seed(&mut **shape)?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        let fields = self.fields.get_or_insert_default();
        while let Some(ObjectKey(key)) = entries.next_key()? {
            if let Some(shape) = fields.get_mut(key.as_ref()) {
                entries.next_value_seed(shape)?;
            } else if fields.len() < MAX_KEYS {
                entries.next_value_seed(fields.entry(key.into_owned()).or_default())?;
            } else {
                return Err(de::Error::custom(format!(
                    "there are over {MAX_KEYS} different keys. Write an object for each row, as \
                     pandas does with orient='records'"
                )));
            }
        }
        Ok(())
    }
}

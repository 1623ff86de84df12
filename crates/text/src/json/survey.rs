//! Surveys the records of each JSON file, and resolves the table's columns over all surveys.
//!
//! The survey also decides what a row is:
//!
//! ```text
//! {"a": 1} {"a": 2}             two rows
//! [{"a": 1}, {"a": 2}]          two rows
//! {"a": {"0": 1, "1": 2}}       two rows: a lone object that is a table from pandas
//! {"data": [{"a": 1}, ...]}     one row, with a warning that points to the setting `records`
//! ```

use std::collections::{BTreeMap, HashMap};
use std::ops::ControlFlow;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Result, exec_err};

use super::declared::DeclaredColumns;
use super::pandas::Orient;
use super::reader::JsonReading;
use super::records;
use super::shape::JsonShape;
use crate::guesses::Guesses;
use crate::options::TextOptions;
use crate::values::{NullWords, Spelling, explain_rounding};
use crate::window::TextWindow;

/// What the survey of one JSON file found.
pub(crate) struct JsonSurvey {
    /// The shape of the records, whose keys are the columns.
    shape: JsonShape,
    declared: DeclaredColumns,
    /// The orient, if the file holds a table from pandas. It is `None` if each object is a row.
    orient: Option<Orient>,
    /// Whether the survey saw every record.
    is_whole: bool,
}

/// Surveys up to `max_rows` records of the file in `window`. `is_lines` means that the file's name
/// says that each line is a row, so that a lone object is not taken for a table.
pub(crate) fn survey(
    window: TextWindow,
    is_lines: bool,
    options: &TextOptions,
    max_rows: u64,
    guesses: &mut Guesses,
) -> Result<JsonSurvey> {
    let (mut shape, mut count) = (JsonShape::default(), 0);
    let (mut declared, nulls) = (DeclaredColumns::default(), NullWords(options.nulls.clone()));
    let mut add = |record: &[u8], line| {
        if count == max_rows {
            return Ok(ControlFlow::Break(()));
        }
        count += 1;
        declared.add(record, line, options, &nulls);
        shape.add(record, line).map(ControlFlow::Continue)
    };

    // The first object is held back, since it may be a whole table if no other follows.
    let mut orient = options.orient.flatten();
    let has_rows = is_lines || window.text.trim_start().starts_with('[');
    let mut may_hold = !has_rows && options.orient.is_none() && options.records.is_none();
    let mut held: Option<(Vec<u8>, u64)> = None;
    let mut flow = records::for_each(window, options.records.as_deref(), &mut |record, line| {
        if std::mem::take(&mut may_hold) {
            held = Some((record.to_vec(), line));
            return Ok(ControlFlow::Continue(()));
        }
        if let Some((first, line)) = held.take() {
            _ = add(&first, line)?;
        }
        match orient {
            Some(orient) => orient.for_each(record, line, &mut add),
            None => add(record, line),
        }
    })?;
    let is_lone = held.is_some();
    if let Some((lone, line)) = held {
        flow = match Orient::guess(&lone) {
            Some((guess, is_doubtful)) => {
                let text = format!(
                    "the one object is read as a table, as pandas writes it with orient='{}'",
                    guess.name()
                );
                guesses.add(is_doubtful, "orient", text);
                orient.insert(guess).for_each(&lone, line, &mut add)?
            }
            None => add(&lone, line)?,
        };
    }

    if flow.is_break() {
        guesses.note(
            "guess_rows",
            format!("columns and types are guessed from the first {count} rows"),
        );
    } else if is_lone && orient.is_none() {
        explain_lone_record(&shape, guesses);
    }
    Ok(JsonSurvey {
        shape,
        declared,
        orient,
        is_whole: flow.is_continue(),
    })
}

/// Warns if a file's only object, which is read as one row, looks as if its author meant a table
/// inside it.
fn explain_lone_record(record: &JsonShape, guesses: &mut Guesses) {
    let fields = || record.fields.iter().flatten();
    let is_table = |shape: &JsonShape| {
        shape
            .items
            .as_ref()
            .is_some_and(|items| items.fields.is_some())
    };
    let is_nested = |shape: &JsonShape| shape.items.is_some() || shape.fields.is_some();
    if let Some((key, _)) = fields().find(|(_, shape)| is_table(shape)) {
        guesses.warn(
            "records",
            format!(
                "the one object is read as one row, though the rows may be those under \"{key}\""
            ),
        );
    } else if fields().count() > 1 && fields().all(|(_, shape)| shape.fields.is_some()) {
        let text = "the one object is read as one row. If its keys are columns, as pandas writes \
                    them, SET skyline.text.orient = 'columns'; if they are rows, 'index'";
        guesses.warn("orient", text.into());
    } else if fields().count() > 1 && fields().all(|(_, shape)| is_nested(shape)) {
        let text = "the one object is read as one row. If its arrays are columns, unnest them in \
                    a subquery";
        guesses.warn("orient", text.into());
    }
}

/// Returns the table's schema, with its columns in the order of their names, and how to read each
/// of `files`.
pub(crate) fn resolve_schema(
    files: Vec<JsonSurvey>,
    options: &TextOptions,
    guesses: &mut Guesses,
) -> Result<(Schema, Vec<JsonReading>)> {
    let mut reading = JsonReading {
        records: options.records.clone(),
        orient: None,
        mixed: Vec::new(),
        converted: BTreeMap::new(),
        is_checked: files.iter().all(|survey| survey.is_whole),
        nulls: NullWords(options.nulls.clone()),
    };
    let orients: Vec<_> = files.iter().map(|survey| survey.orient).collect();
    if orients.contains(&None) && orients.iter().any(Option::is_some) {
        let text =
            "the one object of some files is read as a table, but in others an object is a row";
        guesses.warn("orient", text.into());
    }
    let (mut all, mut declared) = (JsonShape::default(), DeclaredColumns::default());
    for survey in files {
        all.merge(survey.shape);
        declared.merge(survey.declared);
    }
    let Some(columns) = all.fields else {
        return exec_err!("it has no rows, and so no columns");
    };

    let mut fields = Vec::new();
    // Keys that differ only in letter case or padding stay separate columns, with a warning.
    let mut similar_names: HashMap<String, Vec<&str>> = HashMap::new();
    for name in columns.keys() {
        similar_names
            .entry(name.trim().to_lowercase())
            .or_default()
            .push(name);
    }
    for (name, shape) in &columns {
        let mut column_guesses = Guesses::default();
        let mut data_type = shape.data_type();
        let is_mixed = shape
            .find(&|shape| shape.is_mixed().then_some(()))
            .is_some();
        if is_mixed || (data_type.is_nested() && options.type_of(name).is_some()) {
            reading.mixed.push(name.clone());
        }
        if let Some(given) = options.type_of(name) {
            data_type = given.clone();
            let spelling = declared.spelling(name, options, &mut column_guesses);
            reading.converted.insert(name.clone(), spelling);
        } else if is_mixed {
            let subject = if shape.is_mixed() {
                "is"
            } else {
                "has a part that is"
            };
            let text = "text, since it has objects or arrays among other kinds of value";
            column_guesses.warn("types", format!("{subject} {text}"));
        } else if shape.has_numbers() && shape.has_booleans {
            column_guesses.warn(
                "types",
                "is text, since it has true or false among numbers".into(),
            );
        } else if shape.has_numbers() && shape.has_strings() {
            data_type = shape.number_type().unwrap_or(DataType::Utf8);
            if data_type.is_numeric() {
                reading.converted.insert(name.clone(), Spelling::plain());
            }
            explain_strings(shape, &mut column_guesses);
        } else if options.nulls.is_some() && !data_type.is_nested() && !data_type.is_null() {
            // Arrow's decoder does not know the words that the setting `nulls` declares.
            reading.converted.insert(name.clone(), Spelling::plain());
        } else if data_type.is_null() && !reading.is_checked {
            // The records that were not inspected may have values.
            data_type = DataType::Utf8;
        }
        if options.type_of(name).is_none() {
            explain_losses(shape, &data_type, &mut column_guesses);
        }
        if let Some(other) = similar_names[&name.trim().to_lowercase()]
            .iter()
            .find(|other| *other != name)
        {
            column_guesses.warn(
                "types",
                format!("is not the same as \"{other}\", and is NULL in rows that have only that"),
            );
        }
        guesses.extend_for(name, column_guesses);
        fields.push(Field::new(name, data_type, true));
    }
    let readings = orients.into_iter().map(|orient| JsonReading {
        orient,
        ..reading.clone()
    });
    Ok((Schema::new(fields), readings.collect()))
}

/// Warns if `column`, read as `data_type`, has an integer that loses digits as a float, at any
/// depth.
fn explain_losses(column: &JsonShape, data_type: &DataType, guesses: &mut Guesses) {
    let example = match data_type {
        DataType::Float64 => column.rounded.as_ref(),
        nested if nested.is_nested() => column.find(&|shape| {
            let rounded = shape.rounded.as_ref();
            rounded.filter(|_| shape.data_type() == DataType::Float64)
        }),
        _ => None,
    };
    if let Some(example) = example {
        explain_rounding(example, guesses);
    }
}

/// Reports how the strings in a column that also has numbers are read.
fn explain_strings(shape: &JsonShape, guesses: &mut Guesses) {
    if let Some(word) = &shape.word {
        return guesses.warn(
            "types",
            format!("is text, since it has {word} among numbers"),
        );
    }
    if let Some(number) = shape.wrapped.as_ref().or(shape.quoted_number.as_ref()) {
        guesses.note("types", format!("has {number}, which is read as a number"));
    }
    if let Some(missing) = &shape.missing {
        guesses.warn(
            "nulls",
            format!("has {missing} among numbers, which is read as NULL"),
        );
    }
}

//! Goes through the records of JSON files, and settles their columns.

use std::collections::{BTreeMap, HashMap};
use std::ops::ControlFlow;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Result, exec_err};

use super::declared::Declared;
use super::frames::Orient;
use super::reader::Plan;
use super::records;
use super::shape::Shape;
use crate::guesses::Guesses;
use crate::options::Options;
use crate::values::{Nulls, Spelling, explain_rounding};
use crate::window::Window;

pub(crate) struct Survey {
    shape: Shape,
    declared: Declared,
    orient: Option<Orient>,
    is_whole: bool,
}

/// `is_lines` if the file's name says that each line is a row.
pub(crate) fn survey(
    window: Window,
    is_lines: bool,
    options: &Options,
    most_rows: u64,
    guesses: &mut Guesses,
) -> Result<Survey> {
    let (mut shape, mut count) = (Shape::default(), 0);
    let (mut declared, nulls) = (Declared::default(), Nulls(options.nulls.clone()));
    let mut add = |record: &[u8], line| {
        if count == most_rows {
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
    Ok(Survey {
        shape,
        declared,
        orient,
        is_whole: flow.is_continue(),
    })
}

/// A file of one object is one row, though its author may have meant a table inside it.
fn explain_lone_record(record: &Shape, guesses: &mut Guesses) {
    let fields = || record.fields.iter().flatten();
    let is_table = |shape: &Shape| {
        shape
            .items
            .as_ref()
            .is_some_and(|items| items.fields.is_some())
    };
    let is_nested = |shape: &Shape| shape.items.is_some() || shape.fields.is_some();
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

pub(crate) fn settle(
    files: Vec<Survey>,
    options: &Options,
    guesses: &mut Guesses,
) -> Result<(Schema, Vec<Plan>)> {
    let mut plan = Plan {
        records: options.records.clone(),
        orient: None,
        mixed: Vec::new(),
        converted: BTreeMap::new(),
        is_checked: files.iter().all(|survey| survey.is_whole),
        nulls: Nulls(options.nulls.clone()),
    };
    let orients: Vec<_> = files.iter().map(|survey| survey.orient).collect();
    if orients.contains(&None) && orients.iter().any(Option::is_some) {
        let text =
            "the one object of some files is read as a table, but in others an object is a row";
        guesses.warn("orient", text.into());
    }
    let (mut all, mut declared) = (Shape::default(), Declared::default());
    for survey in files {
        all.merge(survey.shape);
        declared.merge(survey.declared);
    }
    let Some(columns) = all.fields else {
        return exec_err!("it has no rows, and so no columns");
    };

    let mut fields = Vec::new();
    let mut spellings: HashMap<String, Vec<&str>> = HashMap::new();
    for name in columns.keys() {
        spellings
            .entry(name.trim().to_lowercase())
            .or_default()
            .push(name);
    }
    for (name, shape) in &columns {
        let mut said = Guesses::default();
        let mut data_type = shape.data_type();
        let is_mixed = shape
            .find(&|shape| shape.is_mixed().then_some(()))
            .is_some();
        if is_mixed || (data_type.is_nested() && options.type_of(name).is_some()) {
            plan.mixed.push(name.clone());
        }
        if let Some(given) = options.type_of(name) {
            data_type = given.clone();
            let spelling = declared.spelling(name, options, &mut said);
            plan.converted.insert(name.clone(), spelling);
        } else if is_mixed {
            let subject = if shape.is_mixed() {
                "is"
            } else {
                "has a part that is"
            };
            let text = "text, since it has objects or arrays among other kinds of value";
            said.warn("types", format!("{subject} {text}"));
        } else if shape.has_numbers() && shape.has_booleans {
            said.warn(
                "types",
                "is text, since it has true or false among numbers".into(),
            );
        } else if shape.has_numbers() && shape.has_strings() {
            data_type = shape.number_type().unwrap_or(DataType::Utf8);
            if data_type.is_numeric() {
                plan.converted.insert(name.clone(), Spelling::plain());
            }
            explain_strings(shape, &mut said);
        } else if options.nulls.is_some() && !data_type.is_nested() && !data_type.is_null() {
            plan.converted.insert(name.clone(), Spelling::plain());
        } else if data_type.is_null() && !plan.is_checked {
            data_type = DataType::Utf8;
        }
        if options.type_of(name).is_none() {
            explain_losses(shape, &data_type, &mut said);
        }
        if let Some(other) = spellings[&name.trim().to_lowercase()]
            .iter()
            .find(|other| *other != name)
        {
            said.warn(
                "types",
                format!("is not the same as \"{other}\", and is NULL in rows that have only that"),
            );
        }
        guesses.extend_for(name, said);
        fields.push(Field::new(name, data_type, true));
    }
    let plans = orients.into_iter().map(|orient| Plan {
        orient,
        ..plan.clone()
    });
    Ok((Schema::new(fields), plans.collect()))
}

/// Of a column that is read as `data_type`.
fn explain_losses(column: &Shape, data_type: &DataType, guesses: &mut Guesses) {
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

fn explain_strings(shape: &Shape, guesses: &mut Guesses) {
    if let Some(word) = &shape.word {
        return guesses.warn(
            "types",
            format!("is text, since it has {word} among numbers"),
        );
    }
    if let Some(number) = &shape.quoted_number {
        guesses.note("types", format!("has {number}, which is read as a number"));
    }
    if let Some(missing) = &shape.missing {
        guesses.warn(
            "nulls",
            format!("has {missing} among numbers, which is read as NULL"),
        );
    }
}

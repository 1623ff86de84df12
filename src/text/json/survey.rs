//! Goes through the records of JSON files, and settles their columns.

use std::collections::HashMap;
use std::ops::ControlFlow;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Result, exec_err};

use super::reader::Plan;
use super::records;
use super::shape::Shape;
use crate::text::options::Options;
use crate::text::remarks::Remarks;
use crate::text::values::Nulls;
use crate::text::window::Window;

pub(in crate::text) struct Survey {
    shape: Shape,
    is_whole: bool,
}

pub(in crate::text) fn survey(
    window: Window,
    options: &Options,
    most_rows: u64,
    remarks: &mut Remarks,
) -> Result<Survey> {
    let (mut shape, mut count) = (Shape::default(), 0);
    let flow = records::for_each(window, options.records.as_deref(), &mut |record, line| {
        if count == most_rows {
            return Ok(ControlFlow::Break(()));
        }
        count += 1;
        shape.add(record, line).map(ControlFlow::Continue)
    })?;
    if flow.is_break() {
        remarks.note(
            "guess_rows",
            format!("columns and types are guessed from the first {count} rows"),
        );
    } else if count == 1 && options.records.is_none() {
        explain_lone_record(&shape, remarks);
    }
    Ok(Survey {
        shape,
        is_whole: flow.is_continue(),
    })
}

/// A file of one object is one row, though its author may have meant a table inside it.
fn explain_lone_record(record: &Shape, remarks: &mut Remarks) {
    let fields = || record.fields.iter().flatten();
    let is_table = |shape: &Shape| {
        shape
            .items
            .as_ref()
            .is_some_and(|items| items.fields.is_some())
    };
    let is_nested = |shape: &Shape| shape.items.is_some() || shape.fields.is_some();
    if let Some((key, _)) = fields().find(|(_, shape)| is_table(shape)) {
        remarks.warn(
            "records",
            format!(
                "the one object is read as one row, though the rows may be those under \"{key}\""
            ),
        );
    } else if fields().count() > 1 && fields().all(|(_, shape)| is_nested(shape)) {
        let text = "the one object is read as one row: for a table, write an object for each row, as pandas does with orient='records'";
        remarks.warn("records", text.into());
    }
}

pub(in crate::text) fn settle(
    files: Vec<Survey>,
    options: &Options,
    remarks: &mut Remarks,
) -> Result<(Schema, Plan)> {
    let mut plan = Plan {
        records: options.records.clone(),
        converted: Vec::new(),
        is_checked: files.iter().all(|survey| survey.is_whole),
        nulls: Nulls(options.nulls.clone()),
    };
    let mut all = Shape::default();
    files.into_iter().for_each(|survey| all.merge(survey.shape));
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
        let mut said = Remarks::default();
        let mut data_type = shape.data_type(name)?;
        if let Some(given) = options.type_of(name) {
            data_type = given.clone();
            plan.converted.push(name.clone());
        } else if shape.has_numbers() && shape.has_strings() {
            data_type = shape.number_type().unwrap_or(DataType::Utf8);
            plan.converted
                .extend(data_type.is_numeric().then(|| name.clone()));
            explain_strings(shape, &mut said);
        } else if options.nulls.is_some() && !data_type.is_nested() && !data_type.is_null() {
            plan.converted.push(name.clone());
        } else if data_type.is_null() && !plan.is_checked {
            data_type = DataType::Utf8;
        }
        if shape.has_huge && data_type == DataType::Float64 {
            said.warn(
                "types",
                "has integers past 63 bits, which lose their last digits as DOUBLE".into(),
            );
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
        remarks.extend_for(name, said);
        fields.push(Field::new(name, data_type, true));
    }
    Ok((Schema::new(fields), plan))
}

fn explain_strings(shape: &Shape, remarks: &mut Remarks) {
    if let Some(word) = &shape.word {
        return remarks.warn(
            "types",
            format!("is text, since it has {word} among numbers"),
        );
    }
    if let Some(number) = &shape.quoted_number {
        remarks.note("types", format!("has {number}, which is read as a number"));
    }
    if let Some(missing) = &shape.missing {
        remarks.warn(
            "nulls",
            format!("has {missing} among numbers, which is read as NULL"),
        );
    }
}

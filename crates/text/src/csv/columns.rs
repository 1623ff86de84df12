//! Resolves the names and types of a CSV table's columns, over the surveys of all of its files.
//!
//! Columns are matched by name, in any order and letter case. Files with the same separator form a
//! group, whose evidence is merged and which gets one spelling for each column. The types of the
//! groups are then unified. For example:
//!
//! ```text
//! one.csv       two.csv       the table
//! a,b           B;A           a DOUBLE, b BIGINT
//! 1.234,2       3;4,5         with the rows (1.234, 2) and (4.5, 3)
//! ```

use std::collections::{BTreeMap, HashMap, HashSet};

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Result, exec_err};

use super::reader::CsvReading;
use super::rows::SHEET_DELIMITER;
use super::survey::CsvSurvey;
use crate::guesses::Guesses;
use crate::options::TextOptions;
use crate::values::{
    FileConventions, NullWords, Spelling, TypeEvidence, choose, explain_rounding, unify,
};

/// Returns the table's schema, and how to read each file. `files` pairs each file's name, for
/// messages, with its survey.
pub(crate) fn resolve_schema(
    mut files: Vec<(&str, CsvSurvey)>,
    options: &TextOptions,
    guesses: &mut Guesses,
) -> Result<(Schema, Vec<CsvReading>)> {
    let mut names = TableColumns::default();
    let places = files
        .iter()
        .map(|(file, survey)| names.add(file, survey, guesses));
    let places: Vec<Vec<Option<usize>>> = places.collect::<Result<_>>()?;
    let names = names.finish(guesses)?;

    // Files with one separator are taken to come from one program, and to spell values alike.
    let mut groups: BTreeMap<u8, Vec<TypeEvidence>> = BTreeMap::new();
    for ((_, survey), places) in files.iter_mut().zip(&places) {
        let group = groups
            .entry(survey.frame.dialect.delimiter)
            .or_insert_with(|| vec![TypeEvidence::default(); names.len()]);
        for (evidence, place) in survey.columns.drain(..).zip(places) {
            if let Some(place) = place {
                group[*place].merge(evidence);
            }
        }
    }

    let mut types = vec![DataType::Null; names.len()];
    let mut spellings: BTreeMap<u8, Vec<Spelling>> = BTreeMap::new();
    for (&delimiter, columns) in &groups {
        let conventions = FileConventions::of(delimiter, columns.iter());
        for ((name, evidence), known) in names.iter().zip(columns).zip(&mut types) {
            let mut column_guesses = Guesses::default();
            let (data_type, spelling) = choose(
                evidence,
                options.type_of(name),
                &conventions,
                options,
                &mut column_guesses,
            );
            let unified = unify(known, &data_type);
            if unified == DataType::Utf8 && ![DataType::Null, data_type].contains(known) {
                column_guesses.warn(
                    "types",
                    "is text, since its type differs between files".into(),
                );
            }
            *known = unified;
            spellings.entry(delimiter).or_default().push(spelling);
            guesses.extend_for(name, column_guesses);
        }
    }

    // Only the unified type shows whether a long integer loses digits: it may be in one group, and
    // the fractions in another.
    for (place, name) in names.iter().enumerate() {
        if types[place] == DataType::Float64
            && options.type_of(name).is_none()
            && let Some((example, _)) = groups.values().find_map(|all| all[place].rounded.as_ref())
        {
            let mut column_guesses = Guesses::default();
            explain_rounding(example, &mut column_guesses);
            guesses.extend_for(name, column_guesses);
        }
    }

    // A workbook stores 12% as 0.12, but the text `12%` is read as 12.
    for (place, stored) in groups
        .get(&SHEET_DELIMITER)
        .into_iter()
        .flatten()
        .enumerate()
    {
        let has_percentages = groups.values().any(|all| all[place].has_percentages());
        if has_percentages && stored.is_typed() && !stored.has_percentages() {
            let mut column_guesses = Guesses::default();
            let text =
                "may have two scales: 12% is read as 12 from text, but as 0.12 from a workbook";
            column_guesses.warn("types", text.into());
            guesses.extend_for(&names[place], column_guesses);
        }
    }

    // A column without values keeps the type `Null` only if every cell was seen to be empty.
    // Otherwise it is text, which holds whatever the column may have.
    let is_whole = files.iter().all(|(_, survey)| survey.is_whole);
    let field = |(place, data_type): (usize, DataType)| {
        let is_blank = is_whole && groups.values().all(|columns| columns[place].is_blank());
        let is_unknown = data_type == DataType::Null && !is_blank;
        Field::new(
            &names[place],
            if is_unknown {
                DataType::Utf8
            } else {
                data_type
            },
            true,
        )
    };
    let schema = Schema::new(types.into_iter().enumerate().map(field).collect::<Vec<_>>());

    let reading = |((_, survey), places): ((&str, CsvSurvey), Vec<Option<usize>>)| {
        let spellings = &spellings[&survey.frame.dialect.delimiter];
        let column = |place: usize| (names[place].clone(), spellings[place]);
        CsvReading {
            columns: places.into_iter().map(|place| place.map(column)).collect(),
            frame: survey.frame,
            footer: survey.footer,
            nulls: NullWords(options.nulls.clone()),
        }
    };
    Ok((schema, files.into_iter().zip(places).map(reading).collect()))
}

/// The columns of a table, in the order in which they first appear in its files.
#[derive(Default)]
struct TableColumns<'a> {
    names: Vec<String>,
    /// The name of each file that has a header or rows, and the indices in `names` of its columns.
    files: Vec<(&'a str, HashSet<usize>)>,
}

impl<'a> TableColumns<'a> {
    /// Adds a file's columns. Returns, for each field of the file, the index of its column in the
    /// table, or `None` if the field is left out.
    fn add(
        &mut self,
        file: &'a str,
        survey: &CsvSurvey,
        guesses: &mut Guesses,
    ) -> Result<Vec<Option<usize>>> {
        let own = own_names(survey, guesses, self.files.is_empty());
        let exact: HashSet<&String> = own.iter().flatten().collect();
        // An earlier column that this file does not name exactly may be here in another letter
        // case, so it is looked up by its name in lower case.
        let mut known: HashMap<String, usize> = HashMap::new();
        for (place, name) in self.names.iter().enumerate() {
            known.insert(
                if exact.contains(name) {
                    name.clone()
                } else {
                    name.to_lowercase()
                },
                place,
            );
        }
        let earlier = self.names.len();
        let mut place_of = |name: &String| {
            let folded = name.to_lowercase();
            let found = known
                .remove(name)
                .or_else(|| known.remove(&folded).filter(|_| !exact.contains(&folded)));
            found.unwrap_or_else(|| {
                self.names.push(name.clone());
                self.names.len() - 1
            })
        };
        let places: Vec<_> = own
            .iter()
            .map(|name| name.as_ref().map(&mut place_of))
            .collect();

        // Columns may be added over time. But a file that both has new columns and lacks old ones
        // is taken for another table.
        let columns: HashSet<usize> = places.iter().flatten().copied().collect();
        let lacking = (0..earlier).find(|place| !columns.contains(place));
        if let (Some(lacking), Some(new)) = (lacking, self.names.get(earlier)) {
            let (lacking, other) = (
                &self.names[lacking],
                self.files.iter().find(|other| other.1.contains(&lacking)),
            );
            let other = other.map_or("", |other| other.0);
            return exec_err!(
                "{file} has other columns than {other}: it has \"{new}\", and lacks \"{lacking}\""
            );
        }
        if !columns.is_empty() {
            self.files.push((file, columns));
        }
        Ok(places)
    }

    /// Returns the names of the columns, and warns of each column that some file lacks.
    fn finish(self, guesses: &mut Guesses) -> Result<Vec<String>> {
        if self.names.is_empty() {
            return exec_err!("it has no header and no rows");
        }
        for (place, name) in self.names.iter().enumerate() {
            if let Some((file, _)) = self
                .files
                .iter()
                .find(|(_, columns)| !columns.contains(&place))
            {
                let mut column_guesses = Guesses::default();
                column_guesses.warn(
                    "header",
                    format!("is not in {file}, and is NULL for its rows"),
                );
                guesses.extend_for(name, column_guesses);
            }
        }
        Ok(self.names)
    }
}

/// Returns a distinct name for each field of a file, or `None` for a field that has neither a name
/// nor values. The header `a,a,a_2,,b` gives `a`, `a_3`, `a_2`, `column_4` and `b`.
///
/// A repeated name gets a warning only if the file `is_first` in its table.
fn own_names(survey: &CsvSurvey, guesses: &mut Guesses, is_first: bool) -> Vec<Option<String>> {
    let has_header = survey.names.iter().any(|name| !name.is_empty());
    let written: HashSet<&String> = survey.names.iter().collect();
    let mut taken = HashSet::new();
    let name = |(place, (name, evidence)): (usize, (&String, &TypeEvidence))| {
        let is_last = place + 1 == survey.names.len();
        let base = match name.as_str() {
            "" if evidence.is_blank() && survey.is_whole && (has_header || is_last) => return None,
            // The index of pandas and R keeps its empty name, as in DataFusion's own reader.
            "" if place > 0 || !has_header => format!("column_{}", place + 1),
            _ => name.clone(),
        };
        let mut free = base.clone();
        for number in 2.. {
            if (free == *name || !written.contains(&free)) && taken.insert(free.clone()) {
                break;
            }
            free = format!("{base}_{number}");
        }
        if free != base && is_first {
            let mut column_guesses = Guesses::default();
            column_guesses.warn(
                "header",
                format!("is the first of that name, and another is called {free}. If the second line tells them apart, set the header to 2 rows"),
            );
            guesses.extend_for(&base, column_guesses);
        }
        Some(free)
    };
    survey
        .names
        .iter()
        .zip(&survey.columns)
        .enumerate()
        .map(name)
        .collect()
}

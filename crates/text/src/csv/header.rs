//! Finds the rows that continue a header below its first, and joins them into names.
//!
//! ```text
//! id,cost,gain    number,values,values,params    ,cost,cost,gain
//! ,EUR,pts        ,0,1,depth                     ,mean,std,mean
//!                                                model,,,
//!
//! units           Optuna's trials                pandas' two levels, and the name of its index
//! id cost gain    number values_0 values_1 ...   model cost_mean cost_std gain
//! ```

use std::collections::HashSet;

use super::layout::is_year;
use super::rows::Row;
use crate::values::CellClass;

/// The most rows that a header is guessed to have.
const MAX_ROWS: usize = 5;

/// Returns the number of rows in the header with which `table` starts, which is at least 1. `typed`
/// says of each column whether it holds numbers, dates or booleans.
pub(super) fn height(table: &[Row], typed: &[bool]) -> usize {
    let mut height = 1;
    // The last row of the sample is always data, so that there is something to compare with.
    while height < MAX_ROWS && height + 1 < table.len() {
        let candidate = Candidate {
            above: &table[..height],
            row: &table[height],
            below: &table[height + 1..],
            typed,
        };
        if !candidate.is_in_header() {
            break;
        }
        height += 1;
    }
    height
}

/// Returns whether `table` starts with pandas' levels of names, and the names of its index below
/// them. In a workbook the top level is merged cells, and could pass for a title.
pub(super) fn has_levels(table: &[Row], typed: &[bool]) -> bool {
    let header = &table[..height(table, typed)];
    header.split_last().is_some_and(|(last, above)| {
        table[0].get(0).is_empty()
            && header[1..].iter().all(|row| !row.is_after_gap)
            && names_index(above, last)
    })
}

/// Returns the name of each column of `header`, which must have a row. A name in the first row
/// stands alone, unless it is empty or repeated. Then the cells below it are added.
pub(super) fn names(header: &[Row]) -> Vec<String> {
    let levels = levels(header);
    let mut names = levels[0].clone();
    for (level, cells) in levels.into_iter().enumerate().skip(1) {
        if is_rule(&header[level]) {
            continue;
        }
        let is_index = names_index(&header[..level], &header[level]);
        let is_repeated = repeated(&names);
        for (place, cell) in cells.into_iter().enumerate().filter(|c| !c.1.is_empty()) {
            if is_index || names[place].is_empty() {
                names[place] = cell;
            } else if is_repeated[place] {
                names[place] = format!("{}_{cell}", names[place]);
            }
        }
    }
    names
}

/// Returns the cells of each row of `header`. A name that spans several labels, as a merged cell
/// does, is repeated above each: `cost,,gain` above `mean,std,max` becomes `cost,cost,gain`.
fn levels(header: &[Row]) -> Vec<Vec<String>> {
    let cells = |row: &Row| {
        let places = 0..header[0].len();
        places.map(|at| row.get(at).trim().to_owned()).collect()
    };
    let mut levels: Vec<Vec<String>> = header.iter().map(cells).collect();
    for lower in (1..levels.len()).rev() {
        if is_rule(&header[lower]) || names_index(&header[..lower], &header[lower]) {
            continue;
        }
        for place in 1..header[0].len() {
            let [left, own] = [place - 1, place].map(|at| CellClass::of(&levels[lower][at]));
            if levels[lower - 1][place].is_empty() && own == left && own != CellClass::Empty {
                levels[lower - 1][place] = levels[lower - 1][place - 1].clone();
            }
        }
    }
    levels
}

/// Returns for each of `names` whether it is not empty, and another is the same.
fn repeated(names: &[String]) -> Vec<bool> {
    let mut seen = HashSet::new();
    let again: HashSet<_> = names.iter().filter(|&name| !seen.insert(name)).collect();
    let is_repeated = |name: &String| !name.is_empty() && again.contains(name);
    names.iter().map(is_repeated).collect()
}

/// Returns whether `row` is a rule of dashes, as under the names in a printed table.
fn is_rule(row: &Row) -> bool {
    row.iter()
        .all(|cell| cell.chars().all(|c| "-+=: ".contains(c)))
        && row.iter().any(|cell| cell.contains("---"))
}

/// Returns whether `row` names the columns of pandas' index, below the levels of names in `above`.
/// It then has words in its first cells only, and the cells above those are empty or name a level.
fn names_index(above: &[Row], row: &Row) -> bool {
    let [top, .., lowest] = above else {
        return false;
    };
    let index = || 0..row.reach();
    let is_word = |row: &Row, place| CellClass::of(&row.get(place)) == CellClass::Word;
    let names_level = |place| {
        let name = lowest.get(place);
        is_word(lowest, place) && name.starts_with(char::is_alphabetic) && name != top.get(place)
    };
    let in_top = index().filter(|&at| !top.get(at).is_empty()).count();
    (1..row.len()).contains(&row.reach())
        && index().all(|place| is_word(row, place))
        && !is_rule(lowest)
        && (in_top == 0 || (in_top == 1 && index().any(names_level)))
}

/// A row just below a header, which may be a part of it.
struct Candidate<'a, 't> {
    /// The rows of the header so far.
    above: &'a [Row<'t>],
    row: &'a Row<'t>,
    /// The rest of the sample, which has at least one row.
    below: &'a [Row<'t>],
    typed: &'a [bool],
}

impl Candidate<'_, '_> {
    fn is_in_header(&self) -> bool {
        let Self { above, row, .. } = *self;
        if is_rule(row) {
            return true;
        }
        let width = self.typed.len();
        if width < 2 || row.len() < width || row.iter().eq(above[0].iter()) {
            return false;
        }
        names_index(above, row) || self.has_units() || self.has_labels()
    }

    /// Returns the cells that are words in typed columns, as no cell of data would be.
    fn misplaced_words(&self) -> impl Iterator<Item = usize> {
        (0..self.typed.len()).filter(|&place| {
            self.typed[place] && CellClass::of(&self.row.get(place)) == CellClass::Word
        })
    }

    /// Returns whether the row has units, types or descriptions: words in typed columns, and no
    /// value anywhere.
    ///
    /// A word in a column of text could be a value. It must be in brackets or repeat the column's
    /// name, unless several typed columns have words that no later row has.
    fn has_units(&self) -> bool {
        let Self { above, row, .. } = *self;
        let classes: Vec<_> = row.iter().map(|cell| CellClass::of(&cell)).collect();
        let is_no_text = |(place, &is_typed): (usize, &bool)| {
            let cell = row.get(place);
            is_typed
                || classes[place] != CellClass::Word
                || cell.starts_with(['(', '['])
                || cell == above[0].get(place)
        };
        // Files that were concatenated repeat the whole row.
        let others = || (self.below.iter()).filter(|other| !other.iter().eq(row.iter()));
        let is_new = |&place: &usize| others().all(|other| other.get(place) != row.get(place));
        !classes.contains(&CellClass::Typed)
            && self.misplaced_words().next().is_some()
            && (self.typed.iter().enumerate().all(is_no_text)
                || self.misplaced_words().filter(is_new).count() > 1)
    }

    /// Returns whether the row is a lower level of the names, whose labels may be numbers. That
    /// takes two signs, since each alone can be found in data.
    fn has_labels(&self) -> bool {
        let Self { above, row, .. } = *self;
        let upper = levels(&[above, &[*row]].concat());
        let joined = |place: usize| {
            let parts = upper[..above.len()]
                .iter()
                .map(|cells| cells[place].as_str());
            parts.collect::<String>()
        };
        let names: Vec<_> = (0..above[0].len()).map(joined).collect();
        let is_repeated = repeated(&names);
        let places = || (0..names.len()).filter(|&place| is_repeated[place]);
        let pairs: HashSet<_> = places().map(|at| (&names[at], row.get(at))).collect();
        let labels: HashSet<_> = places().map(|place| row.get(place)).collect();
        let tells_names_apart =
            !pairs.is_empty() && pairs.len() == places().count() && !labels.contains("");
        // Labels count from 0, are years, or come back under each name, as in `8,16,8,16`.
        let are_counted = (0..)
            .zip(places())
            .all(|(n, at)| row.get(at).parse() == Ok(n));
        let are_regular = are_counted
            || labels.iter().all(|label| is_year(label))
            || 2 * labels.len() <= pairs.len();

        // The first column usually names the rows, and has no label on the lower levels.
        let lacks_key = |row: &Row| {
            matches!(
                CellClass::of(&row.get(0)),
                CellClass::Empty | CellClass::Missing
            )
        };
        let keyless = self.below.iter().filter(|row| lacks_key(row)).count();
        let signs = [
            tells_names_apart,
            tells_names_apart && (are_regular || above[0].get(0).is_empty()),
            lacks_key(row) && 4 * keyless <= self.below.len(),
            self.misplaced_words().next().is_some(),
            self.below.len() > 1 && names_index(&[above[0], *row], &self.below[0]),
        ];
        signs.into_iter().filter(|&holds| holds).count() > 1
    }
}

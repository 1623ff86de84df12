//! Chooses the sheet of a workbook that has the table, and finds what its text needs: the columns
//! in use, and the merged cells.

use std::collections::BTreeSet;

use calamine::{DataRef, Reader, SheetType, SheetVisible};
use datafusion::common::{Result, exec_err};
use serde::{Deserialize, Serialize};

use super::cells::is_blank;
use super::{Workbook, cell_name, unreadable};
use crate::guesses::{Guesses, quoted};
use crate::options::TextOptions;
use crate::values::DecimalMark;

/// All that is needed to write one sheet as text. Rows and columns count from 0.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Sheet {
    pub(super) name: String,
    /// The columns that have some value, in ascending order. Only these become fields.
    pub(super) columns: Vec<u32>,
    /// The cells that are merged over several rows, in ascending order: the row and the column of
    /// each one's top left corner, and its last row.
    pub(super) merged: Vec<((u32, u32), u32)>,
    /// The setting `decimal`, which the sheet's numbers follow so that its cells of text may.
    pub(super) mark: Option<DecimalMark>,
}

/// How much a sheet holds. The variants are in order of preference.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Content {
    /// The sheet has two rows with several values each.
    Table,
    /// The sheet has some values, such as a cover page or a single column has.
    Little,
    Nothing,
}

impl Workbook<'_> {
    /// Chooses the sheet to read, and goes through its cells.
    pub fn survey(&mut self, options: &TextOptions, guesses: &mut Guesses) -> Result<Sheet> {
        let name = self.choose(options.sheet.as_deref(), guesses)?;
        let columns = self.columns(&name, guesses)?;
        let ranges = self.book.merge_cells_by_sheet_name(&name);
        let mut merged: Vec<_> = (ranges.map_err(unreadable)?.iter())
            .filter(|range| range.start.0 < range.end.0)
            .map(|range| (range.start, range.end.0))
            .collect();
        merged.sort_unstable();
        if let Some(&(corner, _)) = merged.first() {
            let corner = cell_name(corner);
            let text = format!("a cell that spans rows, such as {corner}, is repeated in each");
            guesses.note("sheet", text);
        }
        Ok(Sheet {
            name,
            columns,
            merged,
            mark: options.decimal,
        })
    }

    /// Returns the name of the sheet `wanted`, or else of the first visible sheet with the best
    /// `Content`. Reports the sheets with values that this leaves out.
    fn choose(&mut self, wanted: Option<&str>, guesses: &mut Guesses) -> Result<String> {
        let mut sheets = self.book.sheets_metadata().to_vec();
        sheets.retain(|sheet| sheet.typ == SheetType::WorkSheet);
        if let Some(wanted) = wanted {
            let names = || sheets.iter().map(|sheet| &sheet.name);
            let similar = || names().find(|name| name.to_lowercase() == wanted.to_lowercase());
            return match names().find(|name| *name == wanted).or_else(similar) {
                Some(name) => Ok(name.clone()),
                None => exec_err!(
                    "it has no sheet '{wanted}', which skyline.text.sheet names, but has {}",
                    listed(names())
                ),
            };
        }

        let mut found = Vec::new();
        for sheet in sheets {
            let is_hidden = sheet.visible != SheetVisible::Visible;
            found.push((is_hidden, self.content(&sheet.name)?, sheet.name));
        }
        found.sort_by_key(|&(is_hidden, content, _)| (is_hidden, content));
        let Some(((is_hidden, content, name), others)) = found.split_first() else {
            return exec_err!("it is not an .xlsx workbook, or has no worksheet");
        };
        let others: Vec<_> = others.iter().filter(|o| o.1 != Content::Nothing).collect();
        if !others.is_empty() || *is_hidden {
            // A visible sheet that holds as much, or a hidden one that holds more, may be the one
            // that the user means.
            let is_doubtful =
                *is_hidden || (others.iter()).any(|other| (other.1, other.0) <= (*content, false));
            let left_out = match others.len() {
                0 => "though it is hidden".into(),
                _ => format!("and not {}", listed(others.iter().map(|other| &other.2))),
            };
            let text = format!("the sheet {} is read, {left_out}", quoted(name));
            guesses.add(is_doubtful, "sheet", text);
        }
        Ok(name.clone())
    }

    /// Reads the sheet `name` until it is clear how much the sheet holds.
    fn content(&mut self, name: &str) -> Result<Content> {
        let mut cells = self.book.worksheet_cells_reader(name).map_err(unreadable)?;
        let (mut last_row, mut wide_row) = (None, None);
        while let Some(cell) = cells.next_cell().map_err(unreadable)? {
            self.object.check_cancelled()?;
            if is_blank(cell.get_value()) {
                continue;
            }
            let row = cell.get_position().0;
            if last_row.replace(row) == Some(row) && *wide_row.get_or_insert(row) != row {
                return Ok(Content::Table);
            }
        }
        Ok(last_row.map_or(Content::Nothing, |_| Content::Little))
    }

    /// Returns the columns of the sheet `name` that have some value, and reports the cells whose
    /// values may not be what the user sees in Excel.
    fn columns(&mut self, name: &str, guesses: &mut Guesses) -> Result<Vec<u32>> {
        let mut cells = self.book.worksheet_cells_reader(name).map_err(unreadable)?;
        let mut columns = BTreeSet::new();
        let (mut unsaved, mut zero, mut duration, mut is_calculated) = (None, None, None, false);
        while let Some(cell) = (cells.next_cell_with_formula_metadata()).map_err(unreadable)? {
            self.object.check_cancelled()?;
            if !is_blank(&cell.value) {
                columns.insert(cell.pos.1);
            }
            if matches!(&cell.value, DataRef::DateTime(time) if time.is_duration()) {
                duration.get_or_insert(cell.pos);
            }
            match cell.formula.map(|_| cell.value) {
                None => {}
                Some(DataRef::Empty) => _ = unsaved.get_or_insert(cell.pos),
                Some(DataRef::Float(0.0)) => _ = zero.get_or_insert(cell.pos),
                Some(DataRef::DateTime(time)) if time.as_f64() == 0.0 => {
                    zero.get_or_insert(cell.pos);
                }
                Some(_) => is_calculated = true,
            }
        }

        // Libraries write formulas without calculating them: openpyxl saves no result, and
        // XlsxWriter saves 0.
        let advice = "To calculate the formulas, open the workbook in a spreadsheet and save it";
        if let Some(cell) = unsaved.map(cell_name) {
            let text = format!(
                "formulas such as that in {cell} have no saved result, and are read as NULL. {advice}"
            );
            guesses.warn("nulls", text);
        } else if let Some(cell) = zero.filter(|_| !is_calculated).map(cell_name) {
            let text = format!(
                "every formula, such as that in {cell}, has the saved result 0, and may never have \
                 been calculated. {advice}"
            );
            guesses.warn("nulls", text);
        }
        if let Some(cell) = duration.map(cell_name) {
            let text = format!("durations, such as that in {cell}, are read as seconds");
            guesses.note("types", text);
        }
        Ok(columns.into_iter().collect())
    }
}

/// Lists the first few of the sheets' `names` for a message.
fn listed<'a>(mut names: impl Iterator<Item = &'a String>) -> String {
    let mut shown: Vec<_> = names.by_ref().take(10).map(|name| quoted(name)).collect();
    shown.extend(names.next().map(|_| "...".into()));
    shown.join(", ")
}

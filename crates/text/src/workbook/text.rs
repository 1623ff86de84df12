//! Streams a sheet as separated values, in which the number of each line is that of its row.

use std::fs::File;
use std::io::{self, BufReader, Cursor, Read};

use calamine::{Cell, DataRef, XlsxCellReader};

use super::cells::{CellWriter, is_blank};
use super::{Sheet, cell_name};
use crate::csv::SHEET_DELIMITER;
use crate::object::BlockingObject;

/// A reader of a sheet's text. Every line has a field for each of the sheet's columns, except that
/// a row without values is a blank line.
pub(super) struct SheetText<'a> {
    object: &'a BlockingObject,
    cells: XlsxCellReader<'a, BufReader<File>>,
    sheet: &'a Sheet,
    writer: CellWriter,
    /// The row that the next line is for, counted from 0.
    row: u32,
    /// A cell of a later row, which was read to find the end of the row before.
    ahead: Option<Cell<DataRef<'a>>>,
    /// Whether `cells` has given its last cell.
    has_ended: bool,
    /// For each of the sheet's columns, the text of its latest cell, and the last row that this
    /// cell spans.
    fields: Vec<Option<(String, u32)>>,
    /// The current line, and how much of it has been read.
    line: Cursor<Vec<u8>>,
}

impl<'a> SheetText<'a> {
    pub fn new(
        object: &'a BlockingObject,
        cells: XlsxCellReader<'a, BufReader<File>>,
        sheet: &'a Sheet,
        is_1904: bool,
    ) -> Self {
        Self {
            object,
            cells,
            sheet,
            writer: CellWriter {
                mark: sheet.mark,
                is_1904,
            },
            row: 0,
            ahead: None,
            has_ended: false,
            fields: vec![None; sheet.columns.len()],
            line: Cursor::default(),
        }
    }

    /// Returns the next cell that has a value, if it is in the current row.
    fn next_in_row(&mut self) -> io::Result<Option<Cell<DataRef<'a>>>> {
        while self.ahead.is_none() && !self.has_ended {
            self.object.check_cancelled()?;
            let cell = self.cells.next_cell().map_err(io::Error::other)?;
            self.has_ended = cell.is_none();
            self.ahead = cell.filter(|cell| !is_blank(cell.get_value()));
        }
        Ok(self.ahead.take_if(|cell| cell.get_position().0 <= self.row))
    }

    /// Replaces `line` with that of the next row. Leaves it empty after the last row.
    fn next_line(&mut self) -> io::Result<()> {
        let mut has_values = false;
        while let Some(cell) = self.next_in_row()? {
            let (position, Sheet { merged, .. }) = (cell.get_position(), self.sheet);
            let place = self.sheet.columns.binary_search(&position.1).ok();
            let Some(place) = place.filter(|_| position.0 == self.row) else {
                let name = cell_name(position);
                let message = format!("it is damaged: the cell {name} is out of order");
                return Err(io::Error::other(message));
            };
            let merge = merged.binary_search_by_key(&position, |merge| merge.0);
            let last_row = merge.map_or(self.row, |index| merged[index].1);
            self.fields[place] = Some((self.writer.field(cell.get_value()), last_row));
            has_values = true;
        }

        let mut line = Vec::new();
        // A merged cell alone makes no row, or a title that is two rows high would be two titles.
        if has_values {
            for field in &self.fields {
                if let Some((text, _)) = field.as_ref().filter(|field| field.1 >= self.row) {
                    line.extend(text.as_bytes());
                }
                line.push(SHEET_DELIMITER);
            }
            line.pop();
        }
        if has_values || !self.has_ended {
            line.push(b'\n');
            self.row += 1;
        }
        self.line = Cursor::new(line);
        Ok(())
    }
}

impl Read for SheetText<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.line.position() == self.line.get_ref().len() as u64 {
            self.next_line()?;
        }
        self.line.read(buffer)
    }
}

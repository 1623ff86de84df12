//! Reads a sheet of an Excel workbook (`.xlsx`) as separated values.
//!
//! A sheet has the same titles, units and totals as the CSV file that Excel would save of it. So it
//! is written as such text, a line for each row, and the `csv` module does the rest:
//!
//! ```text
//!      A     B           C                the text, with | for the separator
//! 1          Offers                       Offers|
//! 2
//! 3          cost        day              cost|day
//! 4          =19/2       31 Jan           9.5|2024-01-31
//! ```
//!
//! The `calamine` crate parses the workbook. `survey` chooses the sheet and finds its columns,
//! `text` writes its rows, and `cells` spells each value.

mod cells;
mod survey;
mod text;

use std::fs::File;
use std::io::{self, BufReader, Read};

use calamine::{Reader, Xlsx, XlsxError};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use encoding_rs::UTF_8;
use zip::ZipArchive;

pub(super) use self::survey::Sheet;
use self::text::SheetText;
use crate::encoding::Charset;
use crate::object::BlockingObject;
use crate::window::TextWindow;

/// An open workbook, which holds its shared strings in memory and streams its sheets.
pub(super) struct Workbook<'a> {
    object: &'a BlockingObject,
    book: Xlsx<BufReader<File>>,
}

impl<'a> Workbook<'a> {
    /// Opens the workbook in `bytes`, which come from `object`, and verifies its checksums.
    pub fn open(object: &'a BlockingObject, mut bytes: impl Read) -> Result<Self> {
        // A zip archive is read in no fixed order, which would cost a store many requests.
        let mut copy = tempfile::tempfile()?;
        io::copy(&mut bytes, &mut copy)?;

        // A part's checksum is verified at its end, and `calamine` stops reading before that.
        let mut archive = ZipArchive::new(BufReader::new(copy)).map_err(unreadable)?;
        for index in 0..archive.len() {
            object.check_cancelled()?;
            let mut part = archive.by_index(index).map_err(unreadable)?;
            io::copy(&mut part, &mut io::sink()).map_err(unreadable)?;
        }
        let book = Xlsx::new(archive.into_inner()).map_err(unreadable::<XlsxError>)?;
        Ok(Self { object, book })
    }

    /// Returns a window at the start of the text of `sheet`.
    pub fn window<'b>(&'b mut self, sheet: &'b Sheet) -> Result<TextWindow<'b>> {
        let is_1904 = self.book.has_1904_epoch();
        let cells = self.book.worksheet_cells_reader(&sheet.name);
        let text = SheetText::new(self.object, cells.map_err(unreadable)?, sheet, is_1904);
        TextWindow::new(text, &Charset::of(UTF_8))
    }
}

fn unreadable<E: std::fmt::Display>(error: E) -> DataFusionError {
    exec_datafusion_err!("it is damaged, or is not an .xlsx workbook: {error}")
}

/// Returns the name of the cell at a row and a column that count from 0, such as `B3` for (2, 1).
fn cell_name((row, column): (u32, u32)) -> String {
    let mut name = (u64::from(row) + 1).to_string();
    let columns = std::iter::successors(Some(column), |column| (column / 26).checked_sub(1));
    for column in columns {
        name.insert(0, char::from(b'A' + (column % 26) as u8));
    }
    name
}

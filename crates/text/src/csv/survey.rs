//! Goes through one file, and gathers the evidence for its columns.

use std::ops::ControlFlow;

use datafusion::common::Result;

use super::body::{Body, Frame};
use super::footer::{self, Verdict};
use super::rows::{Oddities, Row, Rows};
use super::{dialect, strays};
use crate::guesses::Guesses;
use crate::options::Options;
use crate::values::{Evidence, Nulls};
use crate::window::{Undecodable, Window};

pub(crate) struct Survey {
    pub(super) frame: Frame,
    /// As in the header, or empty.
    pub(super) names: Vec<String>,
    pub(super) columns: Vec<Evidence>,
    /// The rows to leave out at the end. `None` if the survey did not get there.
    pub(super) footer: Option<usize>,
    pub(super) is_whole: bool,
    oddities: Oddities,
    guesses: Vec<(bool, &'static str, String)>,
}

/// `again` calls its argument with the file from its start.
pub(crate) fn survey(
    mut window: Window,
    again: impl FnOnce(&mut dyn FnMut(Window) -> Result<Survey>) -> Result<Survey>,
    options: &Options,
    most_rows: u64,
    guesses: &mut Guesses,
) -> Result<Survey> {
    let (dialect, layout) = dialect::guess(&mut window, options, guesses)?;
    let mut frame = Frame::new(dialect, &layout, options);
    let mut rows = Rows::new(dialect);
    let mut result = Pass::new(&frame, options).run(window, &mut rows, most_rows);

    // A backslash before a quote is an escape only if the file makes no sense otherwise.
    let is_troubled = result.as_ref().map_or_else(
        |error| !Undecodable::is(error),
        |survey| survey.oddities.stray_quote.is_some(),
    );
    if is_troubled && options.escape.is_none() && rows.oddities.backslash_quote.is_some() {
        frame.dialect.escape = true;
        match again(&mut |window| {
            Pass::new(&frame, options).run(window, &mut Rows::new(frame.dialect), most_rows)
        }) {
            Ok(survey) if survey.oddities.stray_quote.is_none() => {
                guesses.note("escape", "a backslash escapes quotes".into());
                result = Ok(survey);
            }
            Err(error) if Undecodable::is(&error) => return Err(error),
            _ => {}
        }
    }

    let mut survey = result?;
    survey.names = layout.names;
    for (is_doubtful, setting, text) in layout.guesses.into_iter().chain(survey.guesses.drain(..)) {
        guesses.add(is_doubtful, setting, text);
    }
    let Oddities {
        padding,
        empty_row,
        stray_quote,
        ..
    } = survey.oddities;
    if let Some(line) = padding.filter(|_| options.trim.is_none()) {
        guesses.note(
            "trim",
            format!("spaces around values are dropped, as in line {line}"),
        );
    }
    if let Some(line) = empty_row.filter(|_| options.empty_rows.is_none()) {
        guesses.note(
            "empty_rows",
            format!("rows of bare separators are left out, such as line {line}"),
        );
    }
    if let Some(line) = stray_quote {
        guesses.warn(
            "quote",
            format!(
                "line {line} has a quote that encloses no whole field, and is kept as it stands"
            ),
        );
    }
    Ok(survey)
}

struct Pass<'a> {
    frame: &'a Frame,
    options: &'a Options,
    body: Body<'a>,
    nulls: Nulls,
    columns: Vec<Evidence>,
    count: u64,
    /// The first row that looks like totals but is kept.
    perhaps_totals: Option<String>,
    /// The line of the first row with a value that looks like rows, and the lines in that value.
    swallowing: Option<(u64, usize)>,
    guesses: Vec<(bool, &'static str, String)>,
}

impl<'a> Pass<'a> {
    fn new(frame: &'a Frame, options: &'a Options) -> Self {
        Self {
            frame,
            options,
            body: Body::new(frame),
            nulls: Nulls(options.nulls.clone()),
            columns: vec![Evidence::default(); frame.width],
            count: 0,
            perhaps_totals: None,
            swallowing: None,
            guesses: Vec::new(),
        }
    }

    fn run(mut self, mut window: Window, rows: &mut Rows, most_rows: u64) -> Result<Survey> {
        let (mut footer, mut is_whole) = (self.options.footer, false);
        window.advance_to(self.frame.line)?;
        rows.for_each_block(
            &mut window,
            footer.unwrap_or(footer::MOST_ROWS),
            |block, is_last| {
                let block = self.body.below_header(block);
                if is_last {
                    (footer, is_whole) = (Some(self.add_last(block)?), true);
                } else {
                    block.iter().try_for_each(|row| self.add(row))?;
                }
                Ok(if self.count < most_rows {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(())
                })
            },
        )?;

        let mut guesses = self.guesses;
        if let Some(row) = self
            .perhaps_totals
            .filter(|_| self.options.footer.is_none())
        {
            guesses.push((
                true,
                "footer",
                format!("{row} may be a line of totals, but is read as a row"),
            ));
        }
        if let Some((line, lines)) = self.swallowing {
            let text = format!(
                "a quote in line {line} makes one value of {lines} lines that look like rows. If it \
                 is a stray one, SET skyline.text.quote = ''"
            );
            guesses.push((true, "quote", text));
        }
        if let Some(line) = self.body.comment {
            guesses.push((
                false,
                "comment",
                format!("comments are left out, such as line {line}"),
            ));
        }
        if let Some(line) = self.body.repeat {
            guesses.push((
                false,
                "header",
                format!("line {line} repeats the header, and is left out"),
            ));
        }
        if !is_whole {
            guesses.push((
                false,
                "guess_rows",
                format!("types are guessed from the first {} rows", self.count),
            ));
        }
        Ok(Survey {
            frame: self.frame.clone(),
            names: Vec::new(),
            columns: self.columns,
            footer,
            is_whole,
            oddities: rows.oddities,
            guesses,
        })
    }

    #[inline]
    fn add(&mut self, row: &Row) -> Result<()> {
        if !self.body.admits(row)? {
            return Ok(());
        }
        self.count += 1;
        let mut has_new_hole = false;
        for (place, column) in self.columns.iter_mut().enumerate() {
            let cell = row.get(place);
            has_new_hole |= cell.is_empty() && column.is_broken_by("");
            column.add(&cell, row.line, &self.nulls);
        }
        if row.has_breaks && self.swallowing.is_none() && self.options.quote.is_none() {
            self.swallowing =
                strays::swallowed_lines(row, &self.columns).map(|lines| (row.line, lines));
        }
        // Subtotals leave cells empty that rows of data fill.
        if (has_new_hole && footer::has_label(row))
            || (self.frame.width > 1 && footer::starts_with_total(row))
        {
            self.doubt(row);
        }
        Ok(())
    }

    fn doubt(&mut self, row: &Row) {
        self.perhaps_totals
            .get_or_insert_with(|| format!("line {}, {},", row.line, row.shown()));
    }

    /// Returns the number of rows in the footer.
    fn add_last(&mut self, rows: &[Row]) -> Result<usize> {
        let suspects = self
            .options
            .footer
            .unwrap_or_else(|| footer::suspects(rows, self.frame));
        let mut kept = rows.len().saturating_sub(suspects);
        rows[..kept].iter().try_for_each(|row| self.add(row))?;
        if self.options.footer.is_some() {
            return Ok(suspects);
        }

        let mut has_totals = false;
        for (at, row) in rows.iter().enumerate().skip(kept) {
            let verdict = footer::judge(row, &self.columns, self.frame, self.count, kept < at);
            if matches!(verdict, Verdict::Totals | Verdict::Guess) {
                has_totals |= verdict == Verdict::Totals;
                continue;
            }
            // What lies above a row of data is no footer.
            if has_totals {
                self.doubt(&rows[kept]);
            } else if verdict == Verdict::PerhapsTotals {
                self.doubt(row);
            }
            rows[kept..=at].iter().try_for_each(|row| self.add(row))?;
            (kept, has_totals) = (at + 1, false);
        }
        if let Some(first) = rows.get(kept) {
            let what = if has_totals { "totals" } else { "a remark" };
            let rest = if kept + 1 < rows.len() {
                ", with what follows"
            } else {
                ""
            };
            let is_doubtful = !rows[kept..].iter().all(super::layout::is_comment);
            let text = format!(
                "line {}, {}, is taken for {what} and left out{rest}",
                first.line,
                first.shown()
            );
            self.guesses.push((is_doubtful, "footer", text));
        }
        Ok(rows.len() - kept)
    }
}

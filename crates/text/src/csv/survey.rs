//! Surveys one CSV file: guesses its dialect and layout, goes through its rows to gather evidence
//! of each column's type, and finds its footer.
//!
//! `columns` combines the surveys of all files into a schema.

use std::ops::ControlFlow;

use datafusion::common::Result;

use super::body::{BodyFilter, TableFrame};
use super::footer::{self, FooterVerdict};
use super::rows::{Oddities, Row, RowSplitter};
use super::{dialect, strays};
use crate::guesses::Guesses;
use crate::options::TextOptions;
use crate::values::{NullWords, TypeEvidence};
use crate::window::{TextWindow, Undecodable};

/// What the survey of one CSV file found.
pub(crate) struct CsvSurvey {
    pub(super) frame: TableFrame,
    /// The name of each column as the header has it. A name is empty where the file gives none.
    pub(super) names: Vec<String>,
    /// The evidence of each column's type.
    pub(super) columns: Vec<TypeEvidence>,
    /// The number of rows to leave out at the end. It is `None` if the survey stopped before the
    /// end, and no setting gives the number.
    pub(super) footer: Option<usize>,
    /// Whether the survey saw every row.
    pub(super) is_whole: bool,
    oddities: Oddities,
    /// The guesses of the pass, in the form of `Layout::guesses`. They are reported only once it is
    /// clear that no second pass replaces this one.
    guesses: Vec<(bool, &'static str, String)>,
}

/// Surveys the file in `window`, and stops after the chunk in which it reaches `max_rows` rows.
///
/// A second pass is needed if backslashes turn out to escape quotes. For that, `again` must call
/// its argument with a new window at the start of the file.
pub(crate) fn survey(
    mut window: TextWindow,
    again: impl FnOnce(&mut dyn FnMut(TextWindow) -> Result<CsvSurvey>) -> Result<CsvSurvey>,
    options: &TextOptions,
    max_rows: u64,
    guesses: &mut Guesses,
) -> Result<CsvSurvey> {
    let (dialect, layout) = dialect::guess(&mut window, options, guesses)?;
    let mut frame = TableFrame::new(dialect, &layout, options);
    let mut splitter = RowSplitter::new(dialect);
    let mut result = SurveyPass::new(&frame, options).run(window, &mut splitter, max_rows);

    // A backslash before a quote is an escape only if the file makes no sense otherwise.
    let is_troubled = result.as_ref().map_or_else(
        |error| !Undecodable::is(error),
        |survey| survey.oddities.stray_quote.is_some(),
    );
    if is_troubled && options.escape.is_none() && splitter.oddities.backslash_quote.is_some() {
        frame.dialect.escape = true;
        match again(&mut |window| {
            SurveyPass::new(&frame, options).run(
                window,
                &mut RowSplitter::new(frame.dialect),
                max_rows,
            )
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

/// The state of one pass over a file's rows.
struct SurveyPass<'a> {
    frame: &'a TableFrame,
    options: &'a TextOptions,
    body: BodyFilter<'a>,
    nulls: NullWords,
    columns: Vec<TypeEvidence>,
    /// The number of rows of data so far.
    count: u64,
    /// The first row that looks like totals but is kept, as a message shows it.
    perhaps_totals: Option<String>,
    /// The line of the first row with a value that looks like several rows, and the number of lines
    /// in that value.
    swallowing: Option<(u64, usize)>,
    guesses: Vec<(bool, &'static str, String)>,
}

impl<'a> SurveyPass<'a> {
    fn new(frame: &'a TableFrame, options: &'a TextOptions) -> Self {
        Self {
            frame,
            options,
            body: BodyFilter::new(frame),
            nulls: NullWords(options.nulls.clone()),
            columns: vec![TypeEvidence::default(); frame.width],
            count: 0,
            perhaps_totals: None,
            swallowing: None,
            guesses: Vec::new(),
        }
    }

    /// Goes through the rows, and returns the survey without the names of the columns.
    fn run(
        mut self,
        mut window: TextWindow,
        splitter: &mut RowSplitter,
        max_rows: u64,
    ) -> Result<CsvSurvey> {
        let (mut footer, mut is_whole) = (self.options.footer, false);
        window.advance_to(self.frame.line)?;
        splitter.for_each_chunk(
            &mut window,
            footer.unwrap_or(footer::MAX_ROWS),
            |chunk, is_last| {
                let chunk = self.body.below_header(chunk);
                if is_last {
                    (footer, is_whole) = (Some(self.add_last(chunk)?), true);
                } else {
                    chunk.iter().try_for_each(|row| self.add(row))?;
                }
                Ok(if self.count < max_rows {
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
        Ok(CsvSurvey {
            frame: self.frame.clone(),
            names: Vec::new(),
            columns: self.columns,
            footer,
            is_whole,
            oddities: splitter.oddities,
            guesses,
        })
    }

    /// Adds `row` to the evidence of each column, unless it is a comment or a repeated header.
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
        // Subtotals leave cells empty that rows of data fill. So the slow search for a label is
        // made only in a row that has the first empty cell of some column.
        if (has_new_hole && footer::has_label(row))
            || (self.frame.width > 1 && footer::starts_with_total(row))
        {
            self.suspect_totals(row);
        }
        Ok(())
    }

    /// Remembers `row` for a warning that it may be totals, unless an earlier row is remembered.
    fn suspect_totals(&mut self, row: &Row) {
        self.perhaps_totals
            .get_or_insert_with(|| format!("line {}, {},", row.line, row.shown()));
    }

    /// Adds the file's last chunk of rows, except for the footer. Returns the number of rows in the
    /// footer.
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

        // `rows[..kept]` have been added as data, and `rows[kept..at]` are the footer so far.
        let mut has_totals = false;
        for (at, row) in rows.iter().enumerate().skip(kept) {
            let verdict = footer::judge(row, &self.columns, self.frame, self.count, kept < at);
            if matches!(verdict, FooterVerdict::Totals | FooterVerdict::Remark) {
                has_totals |= verdict == FooterVerdict::Totals;
                continue;
            }
            // A footer reaches to the end of the file. So the rows above this row of data are added
            // after all, with a warning if they looked like totals.
            if has_totals {
                self.suspect_totals(&rows[kept]);
            } else if verdict == FooterVerdict::PerhapsTotals {
                self.suspect_totals(row);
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

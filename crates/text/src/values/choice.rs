//! Chooses a column's type and spelling from its evidence, and reports what the choice assumed.
//!
//! Where a column can be read in two ways, the other columns may decide. For example:
//!
//! ```text
//! a;b;c
//! 1.234;1,234;2,5
//!
//! c   2.5      only a decimal comma fits, which proves that the file uses one
//! b   1.234    follows c
//! a   1234     follows c, with a warning that its point is taken to separate thousands
//! ```
//!
//! Without such proof, a decimal mark is still chosen, but the order of day and month never is: a
//! column with only dates such as `01/02/2024` stays text.

use datafusion::arrow::datatypes::{DataType, TimeUnit};

use super::builder::Spelling;
use super::date::DateOrder;
use super::evidence::{BOOLEAN, COMMA, DATE, DAY_FIRST, MONTH_FIRST, NUMBER, POINT, TypeEvidence};
use super::number::DecimalMark;
use crate::guesses::Guesses;
use crate::options::TextOptions;

/// What the columns of a file, or of all files with one separator, show about how values are
/// written. This decides for a column that could be read in two ways.
pub(crate) struct FileConventions {
    /// The separator between fields. Semicolons hint at decimal commas, and commas against them.
    delimiter: u8,
    /// The ways that are the only way to read some column.
    proven: u8,
}

impl FileConventions {
    pub fn of<'a>(delimiter: u8, columns: impl Iterator<Item = &'a TypeEvidence>) -> Self {
        // A column proves a decimal comma only if it has a fraction. Points alone, as in
        // `10.100.200.201`, may be an address or a version.
        let proof = |column: &TypeEvidence| match !column.ruled_out {
            COMMA => column.fractions & COMMA,
            way if way.count_ones() == 1 => way,
            _ => 0,
        };
        Self {
            delimiter,
            proven: columns.map(proof).fold(0, |all, way| all | way),
        }
    }
}

/// Returns the type and the spelling of `column`. `given` is the type that the setting `types`
/// declares for it, if any: that type is returned, and only the spelling is guessed.
pub(crate) fn choose(
    column: &TypeEvidence,
    given: Option<&DataType>,
    conventions: &FileConventions,
    options: &TextOptions,
    guesses: &mut Guesses,
) -> (DataType, Spelling) {
    let mut chooser = TypeChooser {
        column,
        conventions,
        options,
        guesses,
        is_given: given.is_some(),
    };
    let mut spelling = Spelling {
        mark: options.decimal.unwrap_or_default(),
        order: options.dates.unwrap_or_default(),
        unit: column.unit,
        is_ornate: column.ornate.is_some(),
        is_wrapped: column.wrapped.is_some(),
        has_doubtful_nulls: column.doubtful_null.is_some(),
        drops_digits: false,
    };
    if given == Some(&DataType::Utf8) {
        return (DataType::Utf8, spelling);
    }
    let ways = !column.ruled_out;
    let found = if column.typed + column.words == 0 {
        Some(DataType::Null)
    } else if ways & NUMBER != 0 {
        chooser.number(&mut spelling)
    } else if ways & DATE != 0 {
        chooser.date(&mut spelling)
    } else if ways & BOOLEAN != 0 {
        Some(DataType::Boolean)
    } else {
        chooser.explain_text();
        None
    };
    match found {
        Some(DataType::Null) => {}
        Some(_) => chooser.explain_nulls(),
        // No spelling was resolved. A declared type must then accept only plain values, or
        // `01/02/2024` would be read in the default order without a word.
        None => spelling.is_ornate = false,
    }
    (given.cloned().or(found).unwrap_or(DataType::Utf8), spelling)
}

/// Returns the type of a column that has the types `a` and `b` in different files. That is text if
/// no other type holds both.
pub(crate) fn unify(a: &DataType, b: &DataType) -> DataType {
    use DataType::{Date32, Float64, Int64, Null, Timestamp, Utf8};
    match (a, b) {
        (Null, other) | (other, Null) => other.clone(),
        (Int64, Float64) | (Float64, Int64) => Float64,
        (Date32, time @ Timestamp(..)) | (time @ Timestamp(..), Date32) => time.clone(),
        (Timestamp(a, _), Timestamp(b, _)) => Timestamp(*a.max(b), None),
        _ if a == b => a.clone(),
        _ => Utf8,
    }
}

/// Warns that the integer `example` loses digits in a column of `DOUBLE`.
pub(crate) fn explain_rounding(example: &str, guesses: &mut Guesses) {
    let text = format!(
        "has {example}, which loses its last digits as DOUBLE. To keep them, read the column as \
         VARCHAR and cast that to DECIMAL"
    );
    guesses.warn("types", text);
}

/// The inputs of `choose` for one column, and the guesses that it makes.
struct TypeChooser<'a> {
    column: &'a TypeEvidence,
    conventions: &'a FileConventions,
    options: &'a TextOptions,
    guesses: &'a mut Guesses,
    /// Whether the column's type is declared, which makes some guesses needless.
    is_given: bool,
}

impl TypeChooser<'_> {
    /// Chooses the type of a column of numbers, and completes `spelling`. Returns `None` if the
    /// column must stay text.
    fn number(&mut self, spelling: &mut Spelling) -> Option<DataType> {
        let column = self.column;
        if column.has_percentages() && column.with_unit < column.typed {
            self.guesses.warn(
                "types",
                "is text, since only some of its numbers are percentages".into(),
            );
            return None;
        }
        spelling.mark = self.mark()?;
        let (way, described) = match spelling.mark {
            DecimalMark::Point => (POINT, ""),
            DecimalMark::Comma => (COMMA, " with a decimal comma"),
        };
        let has_fractions = column.fractions & way != 0;
        // Integers past 64 bits stay text, which keeps all of their digits.
        if column.has_huge && !has_fractions && !self.is_given {
            return None;
        }
        spelling.is_ornate |= way == COMMA;

        if let Some((example, _)) = column.ornate.as_ref().or(column.wrapped.as_ref()) {
            let unit = column
                .unit
                .map(|unit| format!(", without the {unit}"))
                .unwrap_or_default();
            let setting = if way == COMMA { "decimal" } else { "types" };
            self.guesses.note(
                setting,
                format!("is read as numbers{described}{unit}, such as {example}"),
            );
        }
        if let Some((example, _)) = column.oddly_negative.as_ref().filter(|_| !self.is_given) {
            self.guesses.warn(
                "types",
                format!("has {example}, which is read as a negative number"),
            );
        }
        if let Some((example, _)) = column.leading_zero.as_ref().filter(|_| !self.is_given) {
            self.guesses.note(
                "types",
                format!("is read as numbers, so {example} loses its leading zero"),
            );
        }
        Some(if has_fractions {
            DataType::Float64
        } else {
            DataType::Int64
        })
    }

    /// Chooses the decimal mark of a column of numbers, or returns `None` if it must stay text.
    ///
    /// If the column fits both marks and no other column proves one, its first ambiguous cell and
    /// the separator decide:
    ///
    /// | Cell | Between semicolons | Between other separators |
    /// |---|---|---|
    /// | `1.234` | 1.234, with a warning | 1.234, with a warning only if some number is ornate |
    /// | `1,234` | 1.234, with a warning | 1234, with a warning |
    fn mark(&mut self) -> Option<DecimalMark> {
        let Self {
            column,
            conventions,
            ..
        } = *self;
        let (ways, proven) = (!column.ruled_out & NUMBER, conventions.proven & NUMBER);
        if let Some(given) = self.options.decimal {
            if ways & [POINT, COMMA][given as usize] == 0 {
                self.guesses.warn(
                    "decimal",
                    "is text, since it has another decimal mark than the one set".into(),
                );
                return None;
            }
            return Some(given);
        }
        let is_comma_separated = conventions.delimiter == b',';
        match (ways, &column.ambiguous) {
            (POINT, _) | (NUMBER, None) => Some(DecimalMark::Point),
            (NUMBER, Some((example, _))) => {
                let has_point = example.contains('.');
                let (mark, is_doubtful) = match proven {
                    POINT => (DecimalMark::Point, false),
                    COMMA if !is_comma_separated => (DecimalMark::Comma, has_point),
                    _ if has_point => (
                        DecimalMark::Point,
                        conventions.delimiter == b';'
                            || proven & COMMA != 0
                            || column.ornate.is_some(),
                    ),
                    _ if conventions.delimiter == b';' || proven == COMMA => {
                        (DecimalMark::Comma, true)
                    }
                    _ => (DecimalMark::Point, true),
                };
                if is_doubtful {
                    let sign = if has_point { "point" } else { "comma" };
                    let role = if has_point == (mark == DecimalMark::Point) {
                        "be the decimal mark"
                    } else {
                        "part thousands"
                    };
                    self.guesses.warn(
                        "decimal",
                        format!("has {example}, whose {sign} is taken to {role}"),
                    );
                }
                Some(mark)
            }
            // In the last two arms, only a decimal comma fits. But beside decimal points, `1,2` is
            // more likely a list, and `10.100.200.201` an address.
            _ if is_comma_separated && proven != COMMA && !self.is_given => None,
            _ => {
                if let Some((example, _)) = column
                    .ornate
                    .as_ref()
                    .filter(|_| is_comma_separated || proven != COMMA)
                {
                    self.guesses.warn(
                        "decimal",
                        format!("has {example}, which is taken for one number"),
                    );
                }
                Some(DecimalMark::Comma)
            }
        }
    }

    /// Chooses the type of a column of dates or timestamps, and completes `spelling`. Returns
    /// `None` if it is unclear whether the day or the month is first.
    fn date(&mut self, spelling: &mut Spelling) -> Option<DataType> {
        let column = self.column;
        let given = self
            .options
            .dates
            .map_or(DATE, |order| [DAY_FIRST, MONTH_FIRST][order as usize]);
        let mut ways = !column.ruled_out & given;
        if ways == DATE && column.ambiguous.is_some() {
            ways = self.conventions.proven & DATE;
        }
        let example = column
            .ambiguous
            .as_ref()
            .or(column.ornate.as_ref())
            .map(|example| &example.0);
        let order = match (ways, &column.ambiguous) {
            (DAY_FIRST, _) => ", day first",
            (MONTH_FIRST, _) => ", month first",
            (DATE, None) => "",
            _ => {
                let text = format!(
                    "is text, since it is unclear whether the day or the month is first in {}",
                    example?
                );
                self.guesses.warn("dates", text);
                return None;
            }
        };
        if ways == MONTH_FIRST {
            spelling.order = DateOrder::MonthFirst;
        }
        if let Some(example) = example {
            self.guesses.note(
                "dates",
                format!("is read as dates{order}, such as {example}"),
            );
        }
        let unit = match column.precision {
            None => return Some(DataType::Date32),
            Some(0) => TimeUnit::Second,
            Some(1..=3) => TimeUnit::Millisecond,
            Some(4..=6) => TimeUnit::Microsecond,
            Some(_) if column.has_far_time => {
                let text = "is read in microseconds, and finer digits are dropped: it has a time \
                            outside the years 1677 to 2262, which nanoseconds span";
                self.guesses.warn("types", text.into());
                spelling.drops_digits = true;
                TimeUnit::Microsecond
            }
            Some(_) => TimeUnit::Nanosecond,
        };
        Some(DataType::Timestamp(unit, None))
    }

    /// Warns if the column is text only because of a few words, or because its values are written
    /// in different ways. The user likely expects numbers there, and text sorts differently.
    fn explain_text(&mut self) {
        let TypeEvidence { typed, words, .. } = *self.column;
        let text = match &self.column.word {
            _ if self.is_given => return,
            None => "is text, since its values are not all written in one way or unit".to_owned(),
            Some((word, line)) if 10 * words <= typed || (words == 1 && typed > 1) => {
                format!("is text, since line {line} has {word} among numbers or dates")
            }
            Some(_) => return,
        };
        self.guesses
            .warn(if words == 0 { "types" } else { "nulls" }, text);
    }

    /// Reports the words that are read as NULL in a typed column.
    fn explain_nulls(&mut self) {
        for (is_doubtful, example) in [
            (false, &self.column.null),
            (true, &self.column.doubtful_null),
        ] {
            if let Some((word, line)) = example {
                self.guesses.add(
                    is_doubtful,
                    "nulls",
                    format!("has {word} in line {line}, which is read as NULL"),
                );
            }
        }
    }
}

//! Describes what a skyline asks for, apart from its expressions and its input.
//!
//! These types are plain data. They travel to a cluster as JSON, while DataFusion encodes the
//! expressions.

use std::fmt::Display;

use datafusion::common::{Result, plan_err};
use serde::{Deserialize, Serialize};

use skyline_core::dominance::Direction;

/// The most criteria that a skyline takes. Each link of a `THEN` chain counts as one.
const MOST_CRITERIA: usize = 128;

pub(crate) fn check_criteria_count(count: usize) -> Result<()> {
    if count > MOST_CRITERIA {
        return plan_err!(
            "a skyline takes at most {MOST_CRITERIA} criteria, and this one has more"
        );
    }
    Ok(())
}

/// Refuses a list of directions that is empty or too long, or that has a `THEN` with no `MIN` or
/// `MAX` criterion before it.
pub(crate) fn check_directions(directions: &[Direction]) -> Result<()> {
    let follows_no_order = |pair: &[Direction]| pair[0] == Direction::Diff && pair[1].breaks_ties();
    match directions.first() {
        None => plan_err!("a skyline needs at least one criterion"),
        Some(first) if first.breaks_ties() || directions.windows(2).any(follows_no_order) => {
            plan_err!("THEN must follow a MIN or MAX criterion, whose ties it breaks")
        }
        Some(_) => check_criteria_count(directions.len()),
    }
}

/// Returns the tolerance of the criterion at `index`, if it is among the `tolerant` ones. Their
/// tolerances are the last of the `parameters`.
pub(crate) fn tolerance_of<'a, T>(
    index: usize,
    tolerant: &[usize],
    parameters: &'a [T],
) -> Option<&'a T> {
    let nth = tolerant.iter().position(|&other| other == index)?;
    parameters.get(parameters.len() - tolerant.len() + nth)
}

/// The form of the clause, which decides what parameters it takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash, Serialize, Deserialize)]
pub(crate) enum ClauseForm {
    /// `SKYLINE OF`, which takes no parameters.
    Exact,
    /// `APPROX SKYLINE ε δ`, which takes ε and δ.
    Approx,
    /// `APPROX SKYLINE ε δ WITHIN n <unit>`, which takes ε, δ and the time n.
    Within(WithinUnit),
    /// `APPROX SKYLINE SAMPLE m ROWS`, which takes the number of rows m.
    Sample,
}

impl ClauseForm {
    pub const ALL: [Self; 6] = [
        Self::Exact,
        Self::Approx,
        Self::Within(WithinUnit::Milliseconds),
        Self::Within(WithinUnit::Seconds),
        Self::Within(WithinUnit::Minutes),
        Self::Sample,
    ];

    /// Returns how many parameters the form takes.
    pub fn parameters(self) -> usize {
        match self {
            Self::Exact => 0,
            Self::Sample => 1,
            Self::Approx => 2,
            Self::Within(_) => 3,
        }
    }

    /// Returns the word that stands for the form in a marker. No two forms have the same word.
    pub fn name(self) -> &'static str {
        match self {
            Self::Exact => "exact",
            Self::Approx => "approx",
            Self::Within(unit) => unit.keyword(),
            Self::Sample => "sample",
        }
    }
}

/// The unit of the time after `WITHIN`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash, Serialize, Deserialize)]
pub(crate) enum WithinUnit {
    Milliseconds,
    Seconds,
    Minutes,
}

impl WithinUnit {
    /// Parses a unit's keyword, in any case, and in the plural or the singular.
    pub fn parse(word: &str) -> Option<Self> {
        let singular = word.strip_suffix(['s', 'S']).unwrap_or(word);
        [Self::Milliseconds, Self::Seconds, Self::Minutes]
            .into_iter()
            .find(|unit| unit.keyword().eq_ignore_ascii_case(&format!("{singular}S")))
    }

    pub fn keyword(self) -> &'static str {
        match self {
            Self::Milliseconds => "MILLISECONDS",
            Self::Seconds => "SECONDS",
            Self::Minutes => "MINUTES",
        }
    }

    /// Returns the length of one unit in seconds.
    pub fn seconds(self) -> f64 {
        match self {
            Self::Milliseconds => 0.001,
            Self::Seconds => 1.0,
            Self::Minutes => 60.0,
        }
    }
}

/// All that a skyline node holds besides its expressions and its input.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash, Serialize, Deserialize)]
pub(crate) struct SkylineTerms {
    pub form: ClauseForm,
    /// The direction of each criterion.
    pub directions: Vec<Direction>,
    /// Whether only one is kept of rows that are equal on all criteria.
    pub distinct: bool,
    /// Whether the skyline has `PICK k`, whose k then follows the form's parameters.
    #[serde(default)]
    pub picks: bool,
    /// The indices of the criteria that have a `TOLERANCE`, in increasing order. Their tolerances
    /// are the last of the parameters.
    #[serde(default)]
    pub tolerant: Vec<usize>,
    /// Whether the skyline has `PER GROUP`, so that ε bounds the error of each `DIFF` group. Only
    /// the forms with ε and δ take it. Without a `DIFF` criterion, all rows are one group.
    #[serde(default)]
    pub per_group: bool,
    /// How many layers are kept: 1 for the skyline alone, and k for `skyline_rank(...) <= k`.
    pub layers: u32,
    /// The name of an added column that holds each row's layer, if that is wanted.
    pub rank: Option<String>,
    /// A division of integers that the answer depends on, as it was written, for a warning.
    pub integer_division: Option<String>,
    /// Whether the node already lies behind a fence, which keeps filters from being pushed through
    /// it. See `compat/fence.rs`.
    pub fenced: bool,
}

impl SkylineTerms {
    /// Creates the terms of a skyline of one layer, without `PICK`, `PER GROUP` or `TOLERANCE`.
    pub fn new(form: ClauseForm, directions: Vec<Direction>, distinct: bool) -> Self {
        Self {
            form,
            directions,
            distinct,
            picks: false,
            tolerant: Vec::new(),
            per_group: false,
            layers: 1,
            rank: None,
            integer_division: None,
            fenced: false,
        }
    }

    /// Returns how many parameters the node takes, counting the k of `PICK k` and the tolerances.
    pub fn parameters(&self) -> usize {
        self.form.parameters() + usize::from(self.picks) + self.tolerant.len()
    }

    /// Refuses a tolerance on a `DIFF` criterion, or on a link of a `THEN` chain.
    pub fn check_tolerances(&self) -> Result<()> {
        for &criterion in &self.tolerant {
            let mut own_and_next = self.directions.iter().skip(criterion).take(2);
            if self.directions.get(criterion) == Some(&Direction::Diff) {
                return plan_err!(
                    "a DIFF criterion takes no TOLERANCE. To group by ranges, write \
                     floor(value / width) DIFF"
                );
            }
            if own_and_next.any(|direction| direction.breaks_ties()) {
                return plan_err!(
                    "a link of a THEN chain takes no TOLERANCE. To let near values tie, write \
                     floor(value / width) MIN THEN ..."
                );
            }
        }
        Ok(())
    }

    /// Returns whether the answer may rest on a sample, as even that of an exact `PICK` may.
    pub fn samples(&self) -> bool {
        self.form != ClauseForm::Exact || self.picks
    }

    /// Describes the skyline for `EXPLAIN` of a logical plan, as in
    /// `approx 0.01 0.05 of [a MIN, b MAX] pick 3`.
    pub fn describe(&self, parameters: &[impl Display], criteria: &[impl Display]) -> String {
        let mut text = match self.form {
            ClauseForm::Exact => "exact".into(),
            ClauseForm::Sample => format!("sample {}", parameters[0]),
            ClauseForm::Approx | ClauseForm::Within(_) => {
                format!("approx {} {}", parameters[0], parameters[1])
            }
        };
        if self.per_group {
            text += " per group";
        }
        if let ClauseForm::Within(unit) = self.form {
            text += &format!(
                " within {} {}",
                parameters[2],
                unit.keyword().to_lowercase()
            );
        }
        let criteria = criteria.iter().zip(&self.directions).enumerate();
        let tolerance = |index| tolerance_of(index, &self.tolerant, parameters);
        let criteria = Direction::list_with(criteria.map(|(i, (c, &d))| (c, d, tolerance(i))));
        let distinct = if self.distinct { " distinct" } else { "" };
        text += &format!(" of{distinct} [{criteria}]");
        if self.picks {
            text += &format!(" pick {}", parameters[self.form.parameters()]);
        }
        if self.rank.is_some() {
            text += &format!(", layers={}", self.layers);
        }
        text
    }
}

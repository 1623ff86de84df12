//! What a skyline asks for, apart from its expressions.

use std::fmt::Display;

use datafusion::common::{Result, plan_err};
use serde::{Deserialize, Serialize};

use skyline_core::dominance::Direction;

const MOST_CRITERIA: usize = 128;

pub(crate) fn check_criteria_count(count: usize) -> Result<()> {
    if count > MOST_CRITERIA {
        return plan_err!(
            "a skyline takes at most {MOST_CRITERIA} criteria, and this one has more"
        );
    }
    Ok(())
}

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

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash, Serialize, Deserialize)]
pub(crate) enum Form {
    Exact,
    /// Takes epsilon and delta.
    Approx,
    /// Takes epsilon, delta and a time.
    Within(Unit),
    /// Takes the number of rows.
    Sample,
}

impl Form {
    pub const ALL: [Self; 6] = [
        Self::Exact,
        Self::Approx,
        Self::Within(Unit::Milliseconds),
        Self::Within(Unit::Seconds),
        Self::Within(Unit::Minutes),
        Self::Sample,
    ];

    pub fn parameters(self) -> usize {
        match self {
            Self::Exact => 0,
            Self::Sample => 1,
            Self::Approx => 2,
            Self::Within(_) => 3,
        }
    }

    /// No two forms have the same.
    pub fn name(self) -> &'static str {
        match self {
            Self::Exact => "exact",
            Self::Approx => "approx",
            Self::Within(unit) => unit.keyword(),
            Self::Sample => "sample",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash, Serialize, Deserialize)]
pub(crate) enum Unit {
    Milliseconds,
    Seconds,
    Minutes,
}

impl Unit {
    /// The singular will do too.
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

    pub fn seconds(self) -> f64 {
        match self {
            Self::Milliseconds => 0.001,
            Self::Seconds => 1.0,
            Self::Minutes => 60.0,
        }
    }
}

/// All of a node that is neither an expression nor its input.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash, Serialize, Deserialize)]
pub(crate) struct Terms {
    pub form: Form,
    pub directions: Vec<Direction>,
    pub distinct: bool,
    /// Whether the k of `PICK k` follows the form's parameters.
    #[serde(default)]
    pub picks: bool,
    pub layers: u32,
    /// The name of an added column that holds each row's layer.
    pub rank: Option<String>,
    /// Whether a node above keeps filters from being pushed through this one.
    pub fenced: bool,
}

impl Terms {
    pub fn new(form: Form, directions: Vec<Direction>, distinct: bool) -> Self {
        Self {
            form,
            directions,
            distinct,
            picks: false,
            layers: 1,
            rank: None,
            fenced: false,
        }
    }

    pub fn parameters(&self) -> usize {
        self.form.parameters() + usize::from(self.picks)
    }

    /// Whether the answer may rest on a sample.
    pub fn samples(&self) -> bool {
        self.form != Form::Exact || self.picks
    }

    /// For a logical plan.
    pub fn describe(&self, parameters: &[impl Display], criteria: &[impl Display]) -> String {
        let mut text = match self.form {
            Form::Exact => "exact".into(),
            Form::Sample => format!("sample {}", parameters[0]),
            Form::Approx | Form::Within(_) => format!("approx {} {}", parameters[0], parameters[1]),
        };
        if let Form::Within(unit) = self.form {
            text += &format!(
                " within {} {}",
                parameters[2],
                unit.keyword().to_lowercase()
            );
        }
        let criteria = Direction::list(criteria.iter().zip(self.directions.iter().copied()));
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

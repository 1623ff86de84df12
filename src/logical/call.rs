//! Parses the arguments of a call to one of the plugin's functions.
//!
//! The arguments are the function's parameters, and then each criterion with what belongs to it:
//!
//! ```text
//! approx_skyline(0.01, 0.05, price, 'min', rating, 'max')
//!                └───┬────┘  └────┬─────┘  └─────┬─────┘
//!                parameters   criterion      criterion
//!
//! skyline_gap(price, 'min', 10, rating, 'max', 0.1)
//!                           └──── constants ────┘
//! ```

use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::Expr;

use super::terms::{ClauseForm, check_directions};
use skyline_core::dominance::Direction;
use skyline_core::measures::Hypervolume;

/// One of the plugin's functions on criteria. All but `hypervolume` are window functions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Function {
    /// `skyline`, which says whether a row is in the skyline.
    Skyline,
    /// `approx_skyline`, which says whether a row is in an approximate skyline.
    Approx,
    /// `skyline_rank`, which gives a row's layer: 1 for the skyline, 2 for the skyline of the other
    /// rows, and so on.
    Rank,
    /// `hypervolume`, the aggregate that gives the volume between the rows and a reference point.
    Hypervolume,
    /// `hypervolume_contribution`, which gives the part of that volume that a row covers alone.
    Contribution,
    /// `crowding_distance`, which gives the distance between a row's neighbours.
    Crowding,
    /// `knee_score`, which scores a row of the front as a compromise.
    Knee,
    /// `skyline_gap`, which gives a row's distance from the front.
    Gap,
    /// `beaten_by`, which gives the label of a row of the front that dominates a row.
    BeatenBy,
}

impl Function {
    pub const ALL: [Self; 9] = [
        Self::Skyline,
        Self::Approx,
        Self::Rank,
        Self::Hypervolume,
        Self::Contribution,
        Self::Crowding,
        Self::Knee,
        Self::Gap,
        Self::BeatenBy,
    ];

    /// Returns the function of ours that `expr` calls, if it is such a call.
    pub fn called_by(expr: &Expr) -> Option<Self> {
        match expr {
            Expr::WindowFunction(call) => Self::named(call.fun.name()),
            Expr::AggregateFunction(call) => Self::named(call.func.name()),
            _ => None,
        }
    }

    /// Returns the function that has this name in SQL, if it is one of ours.
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|function| function.name() == name)
    }

    /// Works like [`Self::named`], but leaves out the aggregate, which DataFusion runs over a
    /// window as it does any other.
    pub fn window_named(name: &str) -> Option<Self> {
        Self::named(name).filter(|&function| function != Self::Hypervolume)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Skyline => "skyline",
            Self::Approx => "approx_skyline",
            Self::Rank => "skyline_rank",
            Self::Hypervolume => "hypervolume",
            Self::Contribution => "hypervolume_contribution",
            Self::Crowding => "crowding_distance",
            Self::Knee => "knee_score",
            Self::Gap => "skyline_gap",
            Self::BeatenBy => "beaten_by",
        }
    }

    /// Returns whether the function does arithmetic on its criteria, and does not just compare them.
    pub fn is_numeric(self) -> bool {
        !matches!(
            self,
            Self::Skyline | Self::Approx | Self::Rank | Self::BeatenBy
        )
    }

    /// Returns the names of the arguments that come before the criteria.
    pub fn parameters(self) -> &'static [&'static str] {
        match self {
            Self::Approx => &["epsilon", "delta"],
            Self::BeatenBy => &["label"],
            _ => &[],
        }
    }

    /// Returns whether each criterion is followed by its direction.
    pub fn has_directions(self) -> bool {
        self != Self::Crowding
    }

    /// Returns the name of the constant that follows each direction, if the function takes one.
    pub fn constant(self) -> Option<&'static str> {
        match self {
            Self::Hypervolume | Self::Contribution => Some("reference"),
            Self::Gap => Some("unit"),
            _ => None,
        }
    }

    /// Returns a call of the function, for messages and for its documentation.
    pub fn example(self) -> String {
        let arguments = match self {
            Self::Skyline | Self::Rank | Self::Knee => "price, 'min', rating, 'max'",
            Self::Approx => "0.01, 0.05, price, 'min', rating, 'max'",
            Self::Hypervolume | Self::Contribution => "price, 'min', 500, rating, 'max', 0",
            Self::Crowding => "price, rating",
            Self::Gap => "price, 'min', 10, rating, 'max', 0.1",
            Self::BeatenBy => "name, price, 'min', rating, 'max'",
        };
        format!("{}({arguments})", self.name())
    }

    /// Returns the error that shows how the function is called.
    fn usage<T>(self) -> Result<T> {
        let first = match self {
            Self::Approx => "epsilon, delta, and then ",
            Self::BeatenBy => "a label, and then ",
            _ => "",
        };
        let each = match self.constant() {
            Some(constant) => {
                format!("each criterion followed by 'min' or 'max' and its {constant}")
            }
            None if self.has_directions() => "each criterion followed by 'min' or 'max'".into(),
            None => "criteria without directions".into(),
        };
        plan_err!(
            "{} takes {first}{each}, as in {}",
            self.name(),
            self.example()
        )
    }
}

/// A parsed call of one of the functions. `E` is a logical expression for the optimizer rule, and
/// the position of an argument for the code that computes the function.
#[derive(Debug)]
pub(crate) struct SkylineCall<E> {
    pub function: Function,
    pub form: ClauseForm,
    /// An argument for each of [`Function::parameters`].
    pub parameters: Vec<E>,
    /// The criteria. Those of a function that takes no directions are `MIN`.
    pub criteria: Vec<(E, Direction)>,
    /// Each criterion's [`Function::constant`], or nothing if the function takes none.
    pub constants: Vec<E>,
}

impl SkylineCall<Expr> {
    /// Parses logical arguments, as [`Self::parse`] does.
    pub fn of(function: Function, args: &[Expr]) -> Result<Self> {
        Self::parse(function, args, |arg| {
            Direction::parse(arg.as_literal()?.try_as_str()??)
        })
    }
}

impl<E: Clone> SkylineCall<E> {
    /// Splits `args` into their parts, or fails with an error that shows how the function is
    /// called. `direction` returns the direction that an argument spells, if it is one.
    pub fn parse(
        function: Function,
        args: &[E],
        direction: impl Fn(&E) -> Option<Direction>,
    ) -> Result<Self> {
        let has_constants = function.constant().is_some();
        let each = 1 + usize::from(function.has_directions()) + usize::from(has_constants);
        let criterion = |own: &[E]| {
            let direction = match own.get(1) {
                Some(word) => direction(word)?,
                None => direction(&own[0]).is_none().then_some(Direction::Min)?,
            };
            let is_plain = matches!(direction, Direction::Min | Direction::Max);
            (is_plain || !function.is_numeric()).then(|| (own[0].clone(), direction))
        };
        let split = args.split_at_checked(function.parameters().len());
        let split = split.filter(|(_, rest)| !rest.is_empty() && rest.len().is_multiple_of(each));
        let Some((parameters, rest)) = split else {
            return function.usage();
        };
        let Some(criteria) = rest.chunks(each).map(criterion).collect::<Option<Vec<_>>>() else {
            return function.usage();
        };

        let (count, most) = (criteria.len(), Hypervolume::MOST_CRITERIA);
        if matches!(function, Function::Hypervolume | Function::Contribution) && count > most {
            return plan_err!(
                "{} takes at most {most} criteria, and this call has {count}. Its time grows \
                 exponentially with them",
                function.name()
            );
        }
        check_directions(&criteria.iter().map(|c| c.1).collect::<Vec<_>>())?;
        let constants = rest.chunks(each).filter_map(|own| own.get(2).cloned());
        Ok(Self {
            function,
            form: match function {
                Function::Approx => ClauseForm::Approx,
                _ => ClauseForm::Exact,
            },
            parameters: parameters.to_vec(),
            criteria,
            constants: constants.collect(),
        })
    }
}

//! Parses the arguments of a call to one of the skyline window functions.
//!
//! The arguments are the function's parameters, and then each criterion followed by its direction:
//!
//! ```text
//! approx_skyline(0.01, 0.05, price, 'min', rating, 'max')
//!                └───┬────┘  └────┬─────┘  └─────┬─────┘
//!                parameters   criterion      criterion
//! ```

use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::Expr;

use super::terms::{ClauseForm, check_directions};
use skyline_core::dominance::Direction;

/// One of the plugin's three window functions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Function {
    /// `skyline`, which says whether a row is in the skyline.
    Skyline,
    /// `approx_skyline`, which says whether a row is in an approximate skyline.
    Approx,
    /// `skyline_rank`, which gives a row's layer: 1 for the skyline, 2 for the skyline of the other
    /// rows, and so on.
    Rank,
}

impl Function {
    /// Returns the skyline window function that `expr` calls, if it is such a call.
    pub fn called_by(expr: &Expr) -> Option<Self> {
        match expr {
            Expr::WindowFunction(call) => Self::named(call.fun.name()),
            _ => None,
        }
    }

    pub const ALL: [Self; 3] = [Self::Skyline, Self::Approx, Self::Rank];

    /// Returns the function that has this name in SQL, if it is one of ours.
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|function| function.name() == name)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Skyline => "skyline",
            Self::Approx => "approx_skyline",
            Self::Rank => "skyline_rank",
        }
    }
}

/// A parsed call of a skyline window function. `E` is a logical expression for the optimizer rule,
/// and a physical one for the function's own evaluator.
pub(crate) struct SkylineCall<E> {
    pub function: Function,
    pub form: ClauseForm,
    /// ε and δ for `approx_skyline`, and nothing for the other functions.
    pub parameters: Vec<E>,
    pub criteria: Vec<(E, Direction)>,
}

impl SkylineCall<Expr> {
    /// Parses logical arguments, as [`Self::parse`] does.
    pub fn of(function: Function, args: &[Expr]) -> Result<Self> {
        Self::parse(function, args, |arg| arg.as_literal()?.try_as_str()?)
    }
}

impl<E: Clone> SkylineCall<E> {
    /// Splits `args` into parameters and criteria, or fails with an error that shows how the
    /// function is called. `text` returns the value of an argument that is a string literal.
    pub fn parse(
        function: Function,
        args: &[E],
        text: impl Fn(&E) -> Option<&str>,
    ) -> Result<Self> {
        let form = match function {
            Function::Approx => ClauseForm::Approx,
            _ => ClauseForm::Exact,
        };
        let criterion =
            |pair: &[E]| Some((pair[0].clone(), Direction::parse(text(pair.get(1)?)?)?));
        let parsed = args
            .split_at_checked(form.parameters())
            .and_then(|(parameters, pairs)| {
                let criteria: Vec<_> = pairs.chunks(2).map(criterion).collect::<Option<_>>()?;
                (!criteria.is_empty()).then_some((parameters, criteria))
            });
        let Some((parameters, criteria)) = parsed else {
            let (name, first) = (
                function.name(),
                if form == ClauseForm::Approx {
                    "0.01, 0.05, "
                } else {
                    ""
                },
            );
            let takes = if form == ClauseForm::Approx {
                "epsilon, delta, and then "
            } else {
                ""
            };
            return plan_err!(
                "{name} takes {takes}each criterion followed by 'min' or 'max', as in \
                 {name}({first}price, 'min', rating, 'max')"
            );
        };
        check_directions(&criteria.iter().map(|c| c.1).collect::<Vec<_>>())?;
        Ok(Self {
            function,
            form,
            parameters: parameters.to_vec(),
            criteria,
        })
    }
}

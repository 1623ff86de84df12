//! The meaning of a call to one of the window functions.

use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::Expr;

use super::terms::{Form, check_directions};
use skyline_core::dominance::Direction;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Function {
    Skyline,
    Approx,
    Rank,
}

impl Function {
    pub const ALL: [Self; 3] = [Self::Skyline, Self::Approx, Self::Rank];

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

/// Generic over logical and physical expressions.
pub(crate) struct Call<E> {
    pub function: Function,
    pub form: Form,
    pub parameters: Vec<E>,
    pub criteria: Vec<(E, Direction)>,
}

impl Call<Expr> {
    pub fn of(function: Function, args: &[Expr]) -> Result<Self> {
        Self::parse(function, args, |arg| arg.as_literal()?.try_as_str()?)
    }
}

impl<E: Clone> Call<E> {
    /// `text` gives the value of a string literal.
    pub fn parse(
        function: Function,
        args: &[E],
        text: impl Fn(&E) -> Option<&str>,
    ) -> Result<Self> {
        let form = match function {
            Function::Approx => Form::Approx,
            _ => Form::Exact,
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
                if form == Form::Approx {
                    "0.01, 0.05, "
                } else {
                    ""
                },
            );
            let takes = if form == Form::Approx {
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

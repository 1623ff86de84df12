//! The meaning of a call to one of the window functions.

use datafusion::common::{Result, plan_err};

use super::{Form, check_criteria_count};
use crate::dominance::Direction;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Function {
    Skyline,
    Approx,
    Rank,
    /// What the clause is rewritten to. It takes the form's name and `'distinct'` or `'all'`
    /// first. Without criteria it stands for all columns of its input.
    Clause,
}

impl Function {
    pub const ALL: [Self; 4] = [Self::Skyline, Self::Approx, Self::Rank, Self::Clause];

    pub fn name(self) -> &'static str {
        match self {
            Self::Skyline => "skyline",
            Self::Approx => "approx_skyline",
            Self::Rank => "skyline_rank",
            Self::Clause => "__skyline_clause",
        }
    }
}

/// Generic over logical and physical expressions.
pub(crate) struct Call<E> {
    pub function: Function,
    pub form: Form,
    pub parameters: Vec<E>,
    pub criteria: Vec<(E, Direction)>,
    pub distinct: bool,
}

impl<E: Clone> Call<E> {
    /// `text` gives the value of a string literal.
    pub fn parse(
        function: Function,
        mut args: &[E],
        text: impl Fn(&E) -> Option<&str>,
    ) -> Result<Self> {
        let mut distinct = false;
        let form = match (function, args) {
            (Function::Approx, _) => Form::Approx,
            (Function::Clause, [form, quantifier, rest @ ..]) => {
                (args, distinct) = (rest, text(quantifier) == Some("distinct"));
                let mut forms = [Form::Approx, Form::Sample].into_iter();
                forms
                    .find(|known| text(form) == Some(known.name()))
                    .unwrap_or(Form::Exact)
            }
            _ => Form::Exact,
        };
        let criterion =
            |pair: &[E]| Some((pair[0].clone(), Direction::parse(text(pair.get(1)?)?)?));
        let parsed = args
            .split_at_checked(form.parameters())
            .and_then(|(parameters, pairs)| {
                let criteria: Vec<_> = pairs.chunks(2).map(criterion).collect::<Option<_>>()?;
                (function == Function::Clause || !criteria.is_empty())
                    .then_some((parameters, criteria))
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
        check_criteria_count(criteria.len())?;
        Ok(Self {
            function,
            form,
            parameters: parameters.to_vec(),
            criteria,
            distinct,
        })
    }
}

//! The node that keeps the rows near the front, below a filter on `skyline_gap`.
//!
//! ```text
//! Filter: gap <= 1                             Filter: gap <= 1
//!   Window: skyline_gap(...) AS gap      →       Window: skyline_gap(...) AS gap
//!     TableScan: t                                 SkylineBand: gap <= 1 of [...]
//!                                                    TableScan: t
//! ```
//!
//! A row's gap depends on the front alone. So the node may drop any row whose gap is too large, and
//! need not drop all of them: the window and the filter then give the same rows from far fewer.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchemaRef, Result, internal_err};
use datafusion::logical_expr::{
    Expr, ExprSchemable, Extension, LogicalPlan, UserDefinedLogicalNodeCore,
};
use serde::{Deserialize, Serialize};

use super::call::SkylineCall;
use crate::compat::{extension, has_subquery};
use skyline_core::dominance::{Direction, is_comparable};
use skyline_scan::value_type;

/// All that a [`BandNode`] holds besides its expressions and its input.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash, Serialize, Deserialize)]
pub(crate) struct BandTerms {
    /// The bits of the greatest gap that must be kept. A float could not be hashed.
    width: u64,
    pub directions: Vec<Direction>,
}

impl BandTerms {
    pub fn width(&self) -> f64 {
        f64::from_bits(self.width)
    }
}

/// A logical node that keeps a superset of the rows whose gap is at most `terms.width()`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
pub(crate) struct BandNode {
    pub terms: BandTerms,
    /// The criteria, then their units, and then the keys of `PARTITION BY`.
    pub exprs: Vec<Expr>,
    pub input: LogicalPlan,
}

impl BandNode {
    /// Returns `input` below a band for `call` in the groups of `keys`. Returns `None` if the units
    /// are not known before the rows, or if a skyline cannot group by the keys as a window does.
    pub fn below(
        call: SkylineCall<Expr>,
        keys: &[Expr],
        width: f64,
        input: LogicalPlan,
    ) -> Result<Option<LogicalPlan>> {
        let (criteria, directions): (Vec<_>, _) = call.criteria.into_iter().unzip();
        let exprs = [&criteria[..], &call.constants, keys].concat();
        let mut is_possible = !call.constants.iter().any(Expr::any_column_refs);
        for expr in &exprs {
            // The window computes each expression again, and must get the same value.
            is_possible &= !expr.is_volatile() && !has_subquery(expr)?;
        }
        for key in keys {
            let data_type = key.get_type(input.schema())?;
            is_possible &= is_comparable(&data_type)
                && !matches!(value_type(&data_type), DataType::Interval(_));
        }
        let width = width.to_bits();
        let terms = BandTerms { width, directions };
        let node = Arc::new(Self {
            terms,
            exprs,
            input,
        });
        Ok(is_possible.then(|| LogicalPlan::Extension(Extension { node })))
    }

    /// Returns whether an earlier pass of the optimizer has put a band below the window whose input
    /// is `plan`. Projections and filters may have come between the two since.
    pub fn is_at(plan: &LogicalPlan) -> bool {
        match plan {
            LogicalPlan::Projection(list) => Self::is_at(&list.input),
            LogicalPlan::Filter(filter) => Self::is_at(&filter.input),
            other => extension::<Self>(other).is_some(),
        }
    }

    /// Returns the criteria, their units and the keys of the groups.
    pub fn parts(&self) -> [&[Expr]; 3] {
        let (criteria, rest) = self.exprs.split_at(self.terms.directions.len());
        let (units, keys) = rest.split_at(criteria.len());
        [criteria, units, keys]
    }
}

impl UserDefinedLogicalNodeCore for BandNode {
    fn name(&self) -> &str {
        "SkylineBand"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        self.input.schema()
    }

    fn expressions(&self) -> Vec<Expr> {
        self.exprs.clone()
    }

    /// Returns all columns but the keys of the groups. A filter that has passed the window above
    /// keeps or drops whole groups, and so may pass this node too.
    fn prevent_predicate_push_down_columns(&self) -> HashSet<String> {
        let [_, _, keys] = self.parts();
        let columns = self.schema().columns().into_iter();
        let barred = columns.filter(|column| keys.iter().all(|k| k.try_as_col() != Some(column)));
        barred.map(|column| column.name).collect()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [criteria, _, keys] = self.parts();
        let groups = keys.iter().map(|key| (key, Direction::Diff));
        let criteria = criteria.iter().zip(self.terms.directions.iter().copied());
        let criteria = Direction::list(criteria.chain(groups));
        write!(
            f,
            "SkylineBand: gap <= {} of [{criteria}]",
            self.terms.width()
        )
    }

    fn with_exprs_and_inputs(&self, exprs: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        let (Ok([input]), true) = (<[_; 1]>::try_from(inputs), exprs.len() == self.exprs.len())
        else {
            return internal_err!(
                "the band node takes one input, and as many expressions as before"
            );
        };
        let terms = self.terms.clone();
        Ok(Self {
            terms,
            exprs,
            input,
        })
    }

    fn necessary_children_exprs(&self, outputs: &[usize]) -> Option<Vec<Vec<usize>>> {
        Some(vec![outputs.to_vec()])
    }
}

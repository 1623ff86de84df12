//! The skyline as a node of a logical plan, and what the optimizer may move past it.

use std::cmp::Ordering;
use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{DFSchema, DFSchemaRef, Result, internal_err};
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};

use super::terms::{SkylineTerms, check_directions};
use skyline_core::dominance::Direction;

/// A logical node that keeps the rows of its input which lie in the first `terms.layers` skylines.
///
/// The output has the input's columns, followed by each row's layer if `terms.rank` is set.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SkylineNode {
    pub terms: SkylineTerms,
    /// The parameters of `terms.form`, then the k of `PICK k`, and then the tolerances. They are
    /// expressions, since each may be a placeholder.
    pub parameters: Vec<Expr>,
    /// One expression for each of `terms.directions`.
    pub criteria: Vec<Expr>,
    pub input: LogicalPlan,
    schema: DFSchemaRef,
}

impl SkylineNode {
    /// Creates a node from `exprs`, which are the parameters followed by the criteria, as
    /// `expressions` returns them.
    pub fn try_new(
        mut terms: SkylineTerms,
        mut exprs: Vec<Expr>,
        input: LogicalPlan,
    ) -> Result<Self> {
        check_directions(&terms.directions)?;
        terms.check_tolerances()?;
        // A tolerance keeps one row of each box, which is `DISTINCT` on the boxes.
        terms.distinct |= !terms.tolerant.is_empty();
        if exprs.len() != terms.parameters() + terms.directions.len() {
            return internal_err!(
                "the skyline node got {} expressions for {terms:?}",
                exprs.len()
            );
        }
        let mut schema = input.schema().clone();
        if let Some(name) = &terms.rank {
            let rank = Schema::new(vec![Field::new(name, DataType::Int64, false)]);
            schema = Arc::new(schema.join(&DFSchema::try_from(rank)?)?);
        }
        Ok(Self {
            criteria: exprs.split_off(terms.parameters()),
            parameters: exprs,
            terms,
            input,
            schema,
        })
    }

    pub fn into_plan(self) -> LogicalPlan {
        LogicalPlan::Extension(Extension {
            node: Arc::new(self),
        })
    }

    /// Returns a name for each criterion, for plans and messages. A column's name has no table.
    pub fn criterion_names(&self) -> Vec<String> {
        let name = |expr: &Expr| match expr {
            Expr::Column(column) => column.name.clone(),
            other => other.schema_name().to_string(),
        };
        self.criteria.iter().map(name).collect()
    }
}

// `DFSchema` has no order, so the comparison cannot be derived. The other fields decide the schema.
impl PartialOrd for SkylineNode {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        let mine = (&self.terms, &self.parameters, &self.criteria, &self.input);
        mine.partial_cmp(&(
            &other.terms,
            &other.parameters,
            &other.criteria,
            &other.input,
        ))
    }
}

impl UserDefinedLogicalNodeCore for SkylineNode {
    fn name(&self) -> &str {
        "Skyline"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        self.parameters
            .iter()
            .chain(&self.criteria)
            .cloned()
            .collect()
    }

    /// Returns the columns on which a filter must stay above the node.
    ///
    /// Filtering first would let rows win that a removed row dominates. Only a filter on `DIFF`
    /// columns is safe, since it keeps or drops whole groups. Even such a filter must stay above a
    /// skyline that samples, because it would change the population that the sample is drawn from.
    /// It must also stay if the column is a float or an interval, because it can tell −0.0 from
    /// 0.0, or 24 hours from 1 day, which are one group.
    fn prevent_predicate_push_down_columns(&self) -> HashSet<String> {
        let criteria = self.criteria.iter().zip(&self.terms.directions);
        let groups = criteria.filter(|c| *c.1 == Direction::Diff && !self.terms.samples());
        let groups =
            groups.filter_map(|(expr, _)| self.schema.maybe_index_of_column(expr.try_as_col()?));
        let groups: Vec<usize> = groups.collect();
        let fields = self.schema.fields().iter().enumerate();
        let has_equal_forms = |field: &Field| {
            let data_type = skyline_scan::value_type(field.data_type());
            data_type.is_floating() || matches!(data_type, DataType::Interval(_))
        };
        let barred =
            fields.filter(|(index, field)| !groups.contains(index) || has_equal_forms(field));
        barred.map(|(_, field)| field.name().clone()).collect()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let terms = self.terms.describe(&self.parameters, &self.criteria);
        write!(f, "Skyline: {terms}")
    }

    fn with_exprs_and_inputs(&self, exprs: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        let Ok([input]) = <[_; 1]>::try_from(inputs) else {
            return internal_err!("the skyline node takes one input");
        };
        Self::try_new(self.terms.clone(), exprs, input)
    }

    /// Returns the input columns that `outputs` need, which are all of them but the rank. The
    /// optimizer adds the columns of the criteria by itself.
    fn necessary_children_exprs(&self, outputs: &[usize]) -> Option<Vec<Vec<usize>>> {
        let inputs = self.input.schema().fields().len();
        Some(vec![
            outputs
                .iter()
                .copied()
                .filter(|&column| column < inputs)
                .collect(),
        ])
    }
}

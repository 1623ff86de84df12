//! The skyline as a node of a logical plan.

use std::cmp::Ordering;
use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{DFSchema, DFSchemaRef, Result, internal_err};
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};

use super::terms::{Terms, check_directions};
use skyline_core::dominance::Direction;

/// Keeps the rows of its input that lie in the first `layers` skylines.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SkylineNode {
    pub terms: Terms,
    pub parameters: Vec<Expr>,
    pub criteria: Vec<Expr>,
    pub input: LogicalPlan,
    schema: DFSchemaRef,
}

impl SkylineNode {
    /// `exprs` are the parameters, then the criteria.
    pub fn try_new(terms: Terms, mut exprs: Vec<Expr>, input: LogicalPlan) -> Result<Self> {
        check_directions(&terms.directions)?;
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

    pub fn criterion_names(&self) -> Vec<String> {
        let name = |expr: &Expr| match expr {
            Expr::Column(column) => column.name.clone(),
            other => other.schema_name().to_string(),
        };
        self.criteria.iter().map(name).collect()
    }
}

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

    /// A filter on `DIFF` columns keeps or drops whole groups, so it may pass an exact skyline. It
    /// would change the population that a sample is drawn from. And it can tell −0.0 from 0.0.
    fn prevent_predicate_push_down_columns(&self) -> HashSet<String> {
        let criteria = self.criteria.iter().zip(&self.terms.directions);
        let groups = criteria.filter(|c| *c.1 == Direction::Diff && !self.terms.samples());
        let groups =
            groups.filter_map(|(expr, _)| self.schema.maybe_index_of_column(expr.try_as_col()?));
        let groups: Vec<usize> = groups.collect();
        let fields = self.schema.fields().iter().enumerate();
        let is_float = |field: &Field| skyline_scan::value_type(field.data_type()).is_floating();
        let barred = fields.filter(|(index, field)| !groups.contains(index) || is_float(field));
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

    /// The optimizer adds the columns of the criteria by itself.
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

//! What a skyline needs of its table: which columns to read when, and the expressions on them.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlan;

use super::columns::{ColumnSet, Expr, Form, TableColumns, index_in, used_columns};
use super::flat::{FlatPlan, Obstacle, Stored, flatten};
use super::table::Columns;
use skyline_core::dominance::{Direction, Order};

/// Where a column of the answer comes from.
#[derive(Clone, Copy, Debug)]
pub enum Output {
    Carried(usize),
    Late(usize),
}

#[derive(Debug)]
pub struct ScanQuery {
    pub(super) stored: Stored,
    pub(super) early: ColumnSet,
    pub(super) late: ColumnSet,
    /// On the early columns, innermost first.
    pub filters: Vec<Expr>,
    /// On the early columns: what is kept of each candidate row, ahead of its position.
    pub carried: Vec<Expr>,
    /// On the carried columns.
    pub order: Arc<Order>,
    /// On the late columns.
    pub(super) deferred: Vec<Expr>,
    pub outputs: Vec<Output>,
}

impl ScanQuery {
    /// For the first `outputs` columns of a plan, under an order on its columns.
    pub fn try_new(
        plan: &Arc<dyn ExecutionPlan>,
        order: &Order,
        outputs: usize,
    ) -> Result<Result<Self, Obstacle>> {
        match flatten(plan)? {
            Ok(flat) => Self::of_flat(flat, order, outputs).map(Ok),
            Err(obstacle) => Ok(Err(obstacle)),
        }
    }

    /// For all rows and columns of a table, in no order.
    pub(super) fn plain(flat: FlatPlan) -> Result<Self> {
        let table = TableColumns::new(&flat.schema);
        let early = table.used_by(flat.filters.iter().chain(&flat.columns));
        let order = Order {
            criteria: Vec::new(),
            distinct: false,
            layers: 1,
        };
        Ok(Self {
            stored: flat.stored,
            filters: early.rebind(flat.filters)?,
            carried: early.rebind(flat.columns)?,
            deferred: Vec::new(),
            order: Arc::new(order),
            outputs: Vec::new(),
            early,
            late: table.used_by([].iter()),
        })
    }

    fn of_flat(mut flat: FlatPlan, order: &Order, outputs: usize) -> Result<Self> {
        let mut table = TableColumns::new(&flat.schema);
        if let Stored::Parquet(_) = flat.stored {
            for expr in flat.filters.iter_mut().chain(&mut flat.columns) {
                *expr = table.with_struct_fields(expr.clone())?;
            }
        }
        let mut order = order.clone();
        let mut carried = Vec::new();
        for criterion in &mut order.criteria {
            criterion.column = index_in(&mut carried, &flat.columns[criterion.column]);
        }
        let mut early = table.used_by(flat.filters.iter().chain(&carried));
        let mut deferred = Vec::new();
        let output = |expr: &Expr| {
            let is_early = |column: &Column| early.indices.contains(&column.index());
            if carried.contains(expr) || expr.downcast_ref().is_some_and(is_early) {
                Output::Carried(index_in(&mut carried, expr))
            } else {
                Output::Late(index_in(&mut deferred, expr))
            }
        };
        let outputs = flat.columns[..outputs].iter().map(output).collect();
        let late = table.used_by(deferred.iter());
        let (filters, carried) = (early.rebind(flat.filters)?, early.rebind(carried)?);
        early.forms = forms(&filters, &carried, &order, early.indices.len());
        Ok(Self {
            stored: flat.stored,
            filters,
            carried,
            deferred: late.rebind(deferred)?,
            order: Arc::new(order),
            outputs,
            early,
            late,
        })
    }

    pub(super) fn columns(&self, columns: Columns) -> &ColumnSet {
        match columns {
            Columns::Early | Columns::Skimmed => &self.early,
            Columns::Late => &self.late,
        }
    }

    pub fn expressions(&self) -> impl Iterator<Item = &Expr> {
        self.filters
            .iter()
            .chain(&self.carried)
            .chain(&self.deferred)
    }

    pub fn is_in_memory(&self) -> bool {
        matches!(self.stored, Stored::Memory(_))
    }

    /// The table and the columns to read, for `EXPLAIN`.
    pub fn describe(&self) -> String {
        let names = |set: &ColumnSet| {
            let names: Vec<_> = set
                .schema
                .fields()
                .iter()
                .map(|f| f.name().as_str())
                .collect();
            names.join(", ")
        };
        let table = match &self.stored {
            Stored::Parquet(files) => format!("files={}", files.manifest.files.len()),
            Stored::Memory(batches) => format!("batches={}", batches.len()),
        };
        format!(
            "{table}, read=[{}], read_for_answer=[{}]",
            names(&self.early),
            names(&self.late)
        )
    }
}

/// The form of each early column.
fn forms(filters: &[Expr], carried: &[Expr], order: &Order, count: usize) -> Vec<Form> {
    let mut forms = vec![Form::Light; count];
    for criterion in (order.criteria.iter()).filter(|c| c.direction == Direction::Diff) {
        if let Some(column) = carried[criterion.column].downcast_ref::<Column>() {
            forms[column.index()] = Form::Coded;
        }
    }
    let is_computed = |expr: &&Expr| expr.downcast_ref::<Column>().is_none();
    for column in used_columns(carried.iter().filter(is_computed).chain(filters)) {
        forms[column] = Form::Exact;
    }
    forms
}

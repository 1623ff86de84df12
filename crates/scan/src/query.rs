//! Decides which of its table's columns a skyline reads when, and binds expressions to them.
//!
//! A skyline discards nearly every row that it visits, so most columns need not be read for most
//! rows. The *early* columns are those that the filters and criteria use, and are read for every
//! visited row. The *late* columns are read afterwards, by position, for the rows of the answer.
//!
//! ```sql
//! SELECT * FROM hotels WHERE stars > 2 SKYLINE OF price, rating MAX
//! ```
//!
//! On `hotels(name, price, rating, stars)`, that statement gives this [`ScanQuery`]:
//!
//! ```text
//! early     [price, rating, stars]          read for every visited row
//! filters   [stars@2 > 2]                   on the early columns
//! carried   [price@0, rating@1, stars@2]    on the early columns; the skyline holds these
//! late      [name]                          read for the rows of the answer
//! deferred  [name@0]                        on the late columns
//! outputs   [Late(0), Carried(0), Carried(1), Carried(2)]
//! ```
//!
//! `stars` is no criterion, but is carried since it has been read anyway. An output such as
//! `stars * 2` would be deferred, and `stars` would then be both an early and a late column.
//!
//! The invariant is that the early columns alone decide whether a row is in the answer. Each
//! expression is bound to its own set of columns: `@2` means the third column of that set, not of
//! the table.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlan;

use super::columns::{ColumnSet, Expr, SkimForm, TableColumns, index_in, used_columns};
use super::flat::{FlatPlan, Obstacle, StoredTable, flatten};
use super::table::Columns;
use skyline_core::dominance::{Direction, Order};

/// Where a column of the answer comes from.
#[derive(Clone, Copy, Debug)]
pub enum OutputColumn {
    /// The column is the carried expression with this index: a column of the skyline's own rows.
    Carried(usize),
    /// The column is the deferred expression with this index: a column of the batches that
    /// [`Scan::read_late`](crate::Scan::read_late) returns.
    Late(usize),
}

/// What a skyline needs of its table, in place of a plan of filters and projections.
///
/// The query reads *early* columns for every visited row, and computes from them the *carried*
/// expressions, which the skyline holds. It reads *late* columns only for the rows of the answer,
/// and computes from them the *deferred* expressions. A [`Scan`](crate::Scan) executes the query.
#[derive(Debug)]
pub struct ScanQuery {
    pub(super) stored: StoredTable,
    /// The table columns that the filters and the carried expressions use.
    pub(super) early: ColumnSet,
    /// The table columns that the deferred expressions use.
    pub(super) late: ColumnSet,
    /// The predicates that a row must pass, on the early columns, with the plan's innermost first.
    pub filters: Vec<Expr>,
    /// The values that are kept of each candidate row, ahead of its position. They are expressions
    /// on the early columns: the criteria first, then the outputs that are plain early columns.
    pub(crate) carried: Vec<Expr>,
    /// The skyline's order, whose criteria are indices of carried expressions.
    pub order: Arc<Order>,
    /// The outputs that are not carried, as expressions on the late columns.
    pub(super) deferred: Vec<Expr>,
    /// The origin of each column of the answer.
    pub outputs: Vec<OutputColumn>,
}

impl ScanQuery {
    /// Builds the query for a skyline of `plan`. The criteria of `order` are columns of the plan,
    /// and the answer has the plan's first `outputs` columns.
    ///
    /// Returns `Ok(Err(obstacle))` if the plan is valid but cannot be read block by block, so that
    /// the caller can fall back on executing the plan.
    pub fn try_new(
        plan: &Arc<dyn ExecutionPlan>,
        order: &Order,
        outputs: usize,
    ) -> Result<Result<Self, Obstacle>> {
        match flatten(plan)? {
            Ok(flat) => Self::from_flat(flat, order, outputs).map(Ok),
            Err(obstacle) => Ok(Err(obstacle)),
        }
    }

    /// Builds the query of a plain scan, which has no criteria and reads all of its columns early.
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

    /// Splits the columns of a flattened plan into early and late ones, as the module's example
    /// shows.
    fn from_flat(mut flat: FlatPlan, order: &Order, outputs: usize) -> Result<Self> {
        let mut table = TableColumns::new(&flat.schema);
        // Parquet stores each field of a struct apart, so `s.a` can be read without the rest of
        // `s`.
        if let StoredTable::Parquet(_) = flat.stored {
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
                OutputColumn::Carried(index_in(&mut carried, expr))
            } else {
                OutputColumn::Late(index_in(&mut deferred, expr))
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

    /// Returns all of the query's expressions: the filters, the carried and the deferred ones.
    pub fn expressions(&self) -> impl Iterator<Item = &Expr> {
        self.filters
            .iter()
            .chain(&self.carried)
            .chain(&self.deferred)
    }

    /// Returns whether the table consists of batches in memory, rather than of Parquet files.
    pub fn is_in_memory(&self) -> bool {
        matches!(self.stored, StoredTable::Memory(_))
    }

    /// Describes the table and its early and late columns, for `EXPLAIN`.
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
            StoredTable::Parquet(files) => format!("files={}", files.manifest.files.len()),
            StoredTable::Memory(batches) => format!("batches={}", batches.len()),
        };
        format!(
            "{table}, read=[{}], read_for_answer=[{}]",
            names(&self.early),
            names(&self.late)
        )
    }
}

/// Returns the [`SkimForm`] that each of the `count` early columns may take while it is skimmed.
fn forms(filters: &[Expr], carried: &[Expr], order: &Order, count: usize) -> Vec<SkimForm> {
    let mut forms = vec![SkimForm::Light; count];
    for criterion in (order.criteria.iter()).filter(|c| c.direction == Direction::Diff) {
        if let Some(column) = carried[criterion.column].downcast_ref::<Column>() {
            forms[column.index()] = SkimForm::Coded;
        }
    }
    // An expression was planned for its inputs' declared types, so this overrides the other forms.
    let is_computed = |expr: &&Expr| expr.downcast_ref::<Column>().is_none();
    for column in used_columns(carried.iter().filter(is_computed).chain(filters)) {
        forms[column] = SkimForm::Exact;
    }
    forms
}

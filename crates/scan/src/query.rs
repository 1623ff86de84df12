//! Decides which of its tables' columns a skyline reads when, and binds expressions to them.
//!
//! A skyline discards nearly every row that it visits, so most columns need not be read for most
//! rows. The *early* columns are those that the filters, joins and criteria use, and are read for
//! every visited row. The *late* columns are read afterwards, by position, for the rows of the
//! answer.
//!
//! ```sql
//! SELECT * FROM hotels WHERE stars > 2 SKYLINE OF price, rating MAX
//! ```
//!
//! On `hotels(name, price, rating, stars)`, that statement gives these [`Pass`]es over the table:
//!
//! ```text
//! pass    columns                  steps         expressions
//! early   [price, rating, stars]   stars@2 > 2   [price@0, rating@1, stars@2]   "carried"
//! late    [name]                                 [name@0]                       "deferred"
//! probe   [stars]                  stars@0 > 2
//!
//! outputs [Late(0), Carried(0), Carried(1), Carried(2)]
//! ```
//!
//! `stars` is no criterion, but is carried since it has been read anyway. An output such as
//! `stars * 2` would be deferred, and `stars` would then be both an early and a late column. So is
//! the key of a join if the answer has a column of its other side: the late pass joins the
//! answer's rows again to find that.
//!
//! The invariant is that the early columns alone decide whether a row is in the answer. Each
//! expression is bound to its own pass's columns: `@2` means the third column of that pass, not of
//! the table.

use std::sync::Arc;

use datafusion::common::{Result, ScalarValue};
use datafusion::physical_expr::expressions::{Column, lit};
use datafusion::physical_expr::split_conjunction;
use datafusion::physical_plan::ExecutionPlan;

use super::columns::{ColumnSet, Expr, SkimForm, TableColumns, index_in, rebind, used_columns};
use super::flat::{FlatPlan, StoredTable};
use super::join::{Join, Step, sides_used};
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

/// What a skyline needs of its tables, in place of a plan of filters, projections, joins and
/// unions.
///
/// The query reads *early* columns for every visited row, and computes from them the *carried*
/// expressions, which the skyline holds. It reads *late* columns only for the rows of the answer,
/// and computes from them the *deferred* expressions. A [`Scan`](crate::Scan) executes the query.
#[derive(Debug)]
pub struct ScanQuery {
    /// One table for each arm of a union, or just one. All give the same carried and deferred
    /// columns.
    pub(crate) arms: Vec<Arc<TableQuery>>,
    /// The plans that must be run whole before the scan: see [`Inputs`](crate::Inputs).
    pub inputs: Vec<Arc<dyn ExecutionPlan>>,
    /// The skyline's order, whose criteria are indices of carried expressions.
    pub order: Arc<Order>,
    /// The origin of each column of the answer.
    pub outputs: Vec<OutputColumn>,
    /// A rough guess at the rows of the tables that are read block by block.
    pub estimated_rows: u64,
}

/// What a query needs of one table.
#[derive(Debug)]
pub(crate) struct TableQuery {
    pub stored: StoredTable,
    pub order: Arc<Order>,
    /// Gives the carried expressions: the criteria, then the outputs that are plain early columns.
    pub early: Pass,
    /// Gives the deferred expressions: all other outputs.
    pub late: Pass,
    /// Gives no expressions, and so only tells which rows match. It is `None` if all do.
    pub probe: Option<Pass>,
    /// Gives the `DIFF` criteria, with NULL for the other carried expressions. It is `None` if
    /// there is no such criterion.
    pub groups: Option<Pass>,
}

/// One way of reading a table: the columns to decode, the steps that their rows go through, and
/// the expressions that are computed for the rows that are left.
#[derive(Debug)]
pub(crate) struct Pass {
    pub columns: ColumnSet,
    pub steps: Vec<Step>,
    pub exprs: Vec<Expr>,
}

impl Pass {
    /// Binds steps and expressions on a table to just the columns that they use.
    fn new(table: &TableColumns, mut steps: Vec<Step>, exprs: Vec<Expr>) -> Result<Self> {
        let columns = table.used_by(steps.iter().flat_map(Step::exprs).chain(&exprs));
        for step in &mut steps {
            step.rewrite(|expr| rebind(expr, &columns.indices))?;
        }
        Ok(Self {
            exprs: columns.rebind(exprs)?,
            columns,
            steps,
        })
    }

    /// Lets each column be skimmed in the cheapest [`SkimForm`] that its uses allow.
    fn skimmed(mut self, order: &Order) -> Self {
        let forms = &mut self.columns.forms;
        forms.fill(SkimForm::Light);
        for criterion in (order.criteria.iter()).filter(|c| c.direction == Direction::Diff) {
            if let Some(column) = self.exprs[criterion.column].downcast_ref::<Column>() {
                forms[column.index()] = SkimForm::Coded;
            }
        }
        // A join takes a key in any form, and restores it only for the rows that reach the join.
        let joins = self.steps.iter().filter_map(Step::as_join);
        for key in joins
            .clone()
            .flat_map(|join| &join.keys)
            .filter(|key| !self.exprs.contains(key))
        {
            if let Some(column) = key.downcast_ref::<Column>() {
                forms[column.index()] = SkimForm::Coded;
            }
        }
        // An expression was planned for its inputs' declared types, so this overrides the other
        // forms.
        let values = joins.flat_map(|join| &join.keys).chain(&self.exprs);
        let computed = values.filter(|expr| !expr.is::<Column>());
        for column in used_columns(computed.chain(self.steps.iter().filter_map(Step::predicate))) {
            forms[column] = SkimForm::Exact;
        }
        self
    }

    /// Returns the conditions on the table's own columns that every matching row satisfies.
    pub fn table_filters(&self) -> Vec<Expr> {
        let filters = self
            .steps
            .iter()
            .filter(|step| step.as_join().is_none())
            .flat_map(Step::exprs);
        let conditions = filters.flat_map(split_conjunction);
        conditions
            .filter(|&condition| sides_used([condition]).is_empty())
            .cloned()
            .collect()
    }

    fn column_names(&self) -> String {
        let fields = self.columns.schema.fields().iter();
        Vec::from_iter(fields.map(|field| field.name().as_str())).join(", ")
    }
}

impl ScanQuery {
    /// Splits the columns of flattened arms into early and late ones, as the module's example
    /// shows.
    pub(crate) fn from_arms(
        mut arms: Vec<FlatPlan>,
        inputs: Vec<Arc<dyn ExecutionPlan>>,
        order: &Order,
        outputs: usize,
    ) -> Result<Self> {
        let tables = arms.iter_mut().map(FlatPlan::table_columns);
        let tables = tables.collect::<Result<Vec<_>>>()?;
        // From here on, a column of the plan is its expression in each of the arms.
        let in_arms =
            |column: usize| Vec::from_iter(arms.iter().map(|arm| arm.columns[column].clone()));
        let (mut order, mut carried, mut deferred) = (order.clone(), Vec::new(), Vec::new());
        for criterion in &mut order.criteria {
            criterion.column = index_in(&mut carried, &in_arms(criterion.column));
        }
        let of_arm = |list: &[Vec<Expr>], arm: usize| {
            Vec::from_iter(list.iter().map(|exprs| exprs[arm].clone()))
        };
        let used_early = |(nth, arm): (usize, &FlatPlan)| {
            used_columns(
                arm.steps
                    .iter()
                    .flat_map(Step::exprs)
                    .chain(&of_arm(&carried, nth)),
            )
        };
        let early: Vec<_> = arms.iter().enumerate().map(used_early).collect();
        let output = |column| {
            let exprs = in_arms(column);
            let is_early = |(expr, early): (&Expr, &Vec<usize>)| {
                (expr.downcast_ref::<Column>())
                    .is_some_and(|column| early.contains(&column.index()))
            };
            match carried.contains(&exprs) || exprs.iter().zip(&early).all(is_early) {
                true => OutputColumn::Carried(index_in(&mut carried, &exprs)),
                false => OutputColumn::Late(index_in(&mut deferred, &exprs)),
            }
        };
        let (outputs, order) = ((0..outputs).map(output).collect(), Arc::new(order));
        let query = |(nth, (arm, table))| {
            TableQuery::new(
                arm,
                table,
                &order,
                of_arm(&carried, nth),
                of_arm(&deferred, nth),
            )
            .map(Arc::new)
        };
        let arms = arms.into_iter().zip(&tables).enumerate().map(query);
        Ok(Self {
            arms: arms.collect::<Result<_>>()?,
            inputs,
            order,
            outputs,
            estimated_rows: 0,
        })
    }

    /// Returns the join of which an input is the side, and the steps that all of its rows go through
    /// after that join. Returns `None` if the input is an arm of a union.
    pub(crate) fn join_of(&self, input: usize) -> Option<(&Join, &[Step])> {
        let mut joins = self.arms.iter().filter_map(|arm| {
            let mut steps = arm.early.steps.iter();
            let join = steps.find_map(|step| step.as_join().filter(|join| join.input == input))?;
            Some((join, steps.as_slice()))
        });
        let (join, later) = joins.next()?;
        // Arms that share a side each have their own later steps, such as `arm_constant = side.kind`.
        Some((join, if joins.next().is_some() { &[] } else { later }))
    }

    /// Returns all of the query's expressions: those of its steps, the carried and the deferred
    /// ones.
    pub fn expressions(&self) -> impl Iterator<Item = &Expr> {
        self.arms.iter().flat_map(|arm| {
            let steps = arm.early.steps.iter().flat_map(Step::exprs);
            steps.chain(&arm.early.exprs).chain(&arm.late.exprs)
        })
    }

    /// Returns whether no arm reads Parquet files.
    pub fn is_in_memory(&self) -> bool {
        !self
            .arms
            .iter()
            .any(|arm| matches!(arm.stored, StoredTable::Parquet(_)))
    }

    /// Returns whether an arm of a union must be held in memory.
    pub fn holds_an_arm(&self) -> bool {
        self.arms
            .iter()
            .any(|arm| matches!(arm.stored, StoredTable::Input(_)))
    }

    /// Returns whether the query reads one table, with no join or union.
    pub fn is_of_one_table(&self) -> bool {
        self.arms.len() == 1 && self.inputs.is_empty()
    }

    /// Describes each table with its early and late columns and its steps, for `EXPLAIN`.
    pub fn describe(&self) -> String {
        let arms = self.arms.iter().map(|arm| {
            let table = match &arm.stored {
                StoredTable::Parquet(files) => format!("files={}", files.manifest.files.len()),
                StoredTable::Memory(batches) => format!("batches={}", batches.len()),
                StoredTable::Input(input) => format!("input={input}"),
            };
            let (early, late) = (arm.early.column_names(), arm.late.column_names());
            let steps: String = arm
                .early
                .steps
                .iter()
                .map(|step| format!(", {step}"))
                .collect();
            format!("{table}, read=[{early}], read_for_answer=[{late}]{steps}")
        });
        Vec::from_iter(arms).join("; union ")
    }
}

impl TableQuery {
    fn new(
        flat: FlatPlan,
        table: &TableColumns,
        order: &Arc<Order>,
        carried: Vec<Expr>,
        deferred: Vec<Expr>,
    ) -> Result<Self> {
        let steps = || flat.steps.clone();
        let is_group = |column| {
            (order.criteria.iter()).any(|c| c.column == column && c.direction == Direction::Diff)
        };
        let group_key = |(column, expr): (usize, &Expr)| match is_group(column) {
            true => expr.clone(),
            false => lit(ScalarValue::Null),
        };
        let groups = || {
            Pass::new(
                table,
                steps(),
                carried.iter().enumerate().map(group_key).collect(),
            )
        };
        let groups = order.has_groups().then(groups).transpose()?;
        let probe = (!flat.steps.is_empty()).then(|| Pass::new(table, steps(), Vec::new()));

        // The answer's rows are known to pass every step. So the late pass repeats only the joins
        // that add columns, and only if it needs one of those.
        let mut joins = steps();
        joins.retain(|step| {
            step.as_join().is_some_and(Join::adds_columns) && !sides_used(&deferred).is_empty()
        });
        Ok(Self {
            groups: groups.map(|pass| pass.skimmed(order)),
            probe: probe.transpose()?,
            late: Pass::new(table, joins, deferred)?,
            early: Pass::new(table, flat.steps, carried)?.skimmed(order),
            order: order.clone(),
            stored: flat.stored,
        })
    }

    /// Builds the query of a plain scan, which has no criteria and reads all of its columns early.
    pub fn plain(flat: FlatPlan) -> Result<Self> {
        let table = TableColumns::new(&flat.schema);
        let order = Order {
            criteria: Vec::new(),
            distinct: false,
            layers: 1,
        };
        Ok(Self {
            stored: flat.stored,
            order: Arc::new(order),
            early: Pass::new(&table, flat.steps, flat.columns)?,
            late: Pass::new(&table, Vec::new(), Vec::new())?,
            probe: None,
            groups: None,
        })
    }

    /// Returns the pass that reads these columns. The early pass stands in for one that is missing.
    pub fn pass(&self, columns: Columns) -> &Pass {
        let own = match columns {
            Columns::Early | Columns::Skimmed => None,
            Columns::Late => Some(&self.late),
            Columns::Probe => self.probe.as_ref(),
            Columns::Groups => self.groups.as_ref(),
        };
        own.unwrap_or(&self.early)
    }
}

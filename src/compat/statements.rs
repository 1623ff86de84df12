//! Repairs `RESET`, `PREPARE` and `CREATE` on their way to DataFusion.
//!
//! # `RESET` of an extension's setting
//!
//! ```sql
//! RESET skyline.seed;  -- Could not find config namespace "skyline"
//! ```
//!
//! `ConfigOptions::reset`, in `datafusion-common/src/config.rs`, refuses every prefix but
//! `datafusion`. The repair sets the value `default` instead, which our settings understand. It can
//! go when `tests/slt/settings.slt` passes without it.
//!
//! # `PREPARE` with a parameter of unknown type
//!
//! ```sql
//! PREPARE p AS SELECT CAST($2 AS DOUBLE) FROM t WHERE a > $1;
//! -- Prepare specifies 1 data types but query has 2 parameters
//! ```
//!
//! The arm for `Statement::Prepare` in `datafusion-sql/src/statement.rs` lists only the types that
//! it can infer, and `SessionContext::execute_logical_plan` then wants one for each parameter. No
//! type is ever inferred for ε or δ. The repair clears the list, since with no types at all
//! DataFusion takes each value as it comes. It can go when `PREPARE a` in `tests/slt/traps.slt`
//! passes without it.
//!
//! # `CREATE` with the name of a folder
//!
//! In a session that takes paths as tables, as stock DataFusion does after `enable_url_table`:
//!
//! ```sql
//! COPY (SELECT 1) TO 'hotels/' STORED AS PARQUET;
//! CREATE TABLE hotels AS SELECT 2;  -- Table 'hotels' already exists
//! ```
//!
//! `create_memory_table` and `create_view`, in `datafusion/src/execution/context/mod.rs`, test for
//! a table by opening it, which finds the folder. The repair asks `table_exist`, which knows only
//! registered tables, and makes the statement an `OR REPLACE` if the name is free. It can go when
//! `a_table_or_a_view_may_have_the_name_of_a_folder` in `tests/integration/paths.rs` passes without
//! it.

use datafusion::common::{Result, TableReference};
use datafusion::logical_expr::{DdlStatement, LogicalPlan, Statement};
use datafusion::prelude::{DataFrame, SessionContext};

/// Runs [`SessionContext::execute_logical_plan`] on `plan`, after the three repairs of this file.
pub(crate) async fn execute(context: &SessionContext, mut plan: LogicalPlan) -> Result<DataFrame> {
    // DataFusion cannot `RESET` the setting of an extension, but it can `SET` one.
    if let LogicalPlan::Statement(Statement::ResetVariable(reset)) = &plan
        && reset.variable.starts_with("skyline.")
    {
        plan = LogicalPlan::Statement(Statement::SetVariable(
            datafusion::logical_expr::SetVariable {
                variable: reset.variable.clone(),
                value: "default".into(),
            },
        ));
    }
    // DataFusion refuses types for only some of the parameters, but accepts none at all.
    if let LogicalPlan::Statement(Statement::Prepare(prepare)) = &mut plan
        && prepare.fields.len() < prepare.input.get_parameter_names()?.len()
    {
        prepare.fields.clear();
    }
    // DataFusion would take a folder `hotels` for a table of that name that exists already.
    let is_new = |name: &TableReference| matches!(context.table_exist(name.clone()), Ok(false));
    match &mut plan {
        LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(table)) if is_new(&table.name) => {
            (table.if_not_exists, table.or_replace) = (false, true);
        }
        LogicalPlan::Ddl(DdlStatement::CreateView(view)) if is_new(&view.name) => {
            view.or_replace = true;
        }
        _ => {}
    }
    context.execute_logical_plan(plan).await
}

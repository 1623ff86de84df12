//! Repairs `RESET`, `PREPARE` and `CREATE` on their way to DataFusion.

use datafusion::common::{Result, TableReference};
use datafusion::logical_expr::{DdlStatement, LogicalPlan, Statement};
use datafusion::prelude::{DataFrame, SessionContext};

/// Like `execute_logical_plan`, with some of its gaps closed.
pub(crate) async fn execute(context: &SessionContext, mut plan: LogicalPlan) -> Result<DataFrame> {
    // DataFusion cannot `RESET` the settings of an extension.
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
    // DataFusion infers no type for ε or δ, and then expects only the other parameters. With no
    // types at all, it takes each value as it comes.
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

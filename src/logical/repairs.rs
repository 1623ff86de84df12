//! Decides which statements get the repairs of `crate::compat`, and installs the rules that apply
//! them.
//!
//! | When | Repairs | Applied by |
//! |---|---|---|
//! | Before planning | Clauses that would do nothing | `sql::plan` |
//! | Before type coercion | The types of comparisons and arithmetic | [`RepairScope`], as an analyzer rule |
//! | Before the optimizer | Subqueries, casts and overflow | [`SkylineRule`] |

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{AnalyzerRule, OptimizerConfig, OptimizerRule};

use super::{Function, SkylineNode, SkylineRule};
use crate::compat::{self, any_expr, any_step, extension};

/// The statements that a session repairs. It is an extension of the session's configuration.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum RepairScope {
    /// An embedder's other statements must behave as in stock DataFusion.
    #[default]
    Skylines,
    /// In our own front ends, a plain query must agree with the input of a skyline, and a table
    /// that it fills may be that input later.
    #[cfg_attr(not(feature = "cli"), expect(dead_code))]
    AllStatements,
}

impl RepairScope {
    pub fn of(state: &SessionState) -> Self {
        (state.config().get_extension()).map_or_else(Self::default, |scope| *scope)
    }

    /// Installs the analyzer rule and [`SkylineRule`], with the scope in the builder's
    /// configuration. Each must be the first of its kind, and be there only once if the plugin is
    /// installed again.
    pub fn install_rules(builder: &mut SessionStateBuilder) {
        let scope = builder.config().get_or_insert_default().get_extension();
        let scope: Arc<Self> = scope.unwrap_or_default();
        let rule = SkylineRule { scope: *scope };
        let rules = &mut builder.optimizer().get_or_insert_default().rules;
        rules.retain(|other| other.name() != rule.name());
        rules.insert(0, Arc::new(rule));
        let rules = &mut builder.analyzer().get_or_insert_default().rules;
        rules.retain(|other| other.name() != scope.name());
        rules.insert(0, scope);
    }

    pub fn covers(self, plan: &LogicalPlan) -> Result<bool> {
        Ok(self != Self::Skylines || has_skyline(plan)?)
    }

    /// Repairs the types of comparisons and arithmetic, in a plan whose types are not coerced yet.
    pub fn repair_types(self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        if !self.covers(&plan)? {
            return Ok(plan);
        }
        let repair = |step: LogicalPlan| {
            // The values of criteria and sort keys are no columns, so their types do not show.
            let is_sort = matches!(step, LogicalPlan::Sort(_));
            let only_ranks = is_sort || extension::<SkylineNode>(&step).is_some();
            compat::rewrite_exprs(step, |expr, schema| {
                compat::repair_comparisons(expr, schema, config)?
                    .transform_data(compat::allow_empty_subqueries)?
                    .transform_data(|expr| compat::widen(expr, schema, only_ranks))?
                    .transform_data(|expr| match is_sort {
                        true => Ok(compat::sort_key(expr, schema)),
                        false => Ok(Transformed::no(expr)),
                    })
            })
        };
        plan.transform_up_with_subqueries(repair).data()
    }

    pub(super) fn repair_plan(
        self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        match (self, has_skyline(&plan)?) {
            (Self::Skylines, false) => Ok(Transformed::no(plan)),
            (_, found) => compat::repair_plan(plan, config.alias_generator(), found)?
                .transform_data(|plan| {
                    plan.transform_up_with_subqueries(|step| {
                        compat::join_listed_exists(step, config)
                    })
                }),
        }
    }
}

impl AnalyzerRule for RepairScope {
    fn name(&self) -> &str {
        "skyline_types"
    }

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        self.repair_types(plan, config)
    }
}

/// Returns whether `plan` has a skyline in any form, also in a subquery.
pub(crate) fn has_skyline(plan: &LogicalPlan) -> Result<bool> {
    any_step(plan, |step| {
        Ok(extension::<SkylineNode>(step).is_some()
            || extension::<compat::OnceNode>(step).is_some()
            || any_expr(step, |expr| Function::called_by(expr).is_some())?)
    })
}

//! Chooses how a skyline node is executed.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{MemTable, Session, TableProvider};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Result, plan_err};
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{Expr, LogicalPlan, UserDefinedLogicalNode};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_planner::{ExtensionPlanner, PhysicalPlanner};

use super::reduction::Stage;
use super::remarks;
use super::spec::SkylineSpec;
use super::{Sampling, SkylineExec, SkylineOptions, SkylineScanExec, checks};
use crate::compat;
use crate::logical::{Form, SkylineNode};
use skyline_core::dominance::{Criterion, Direction, Order};
use skyline_core::sampling::Algorithm;
use skyline_scan::ScanQuery;

/// Plans the skyline node, for sessions that have a query planner of their own. Pass it to
/// `DefaultPhysicalPlanner::with_extension_planners`.
#[derive(Clone, Debug, Default)]
pub struct SkylinePlanner {
    distributed: bool,
}

/// One task draws a sample of up to about this many blocks, or 100 million rows. On a cluster, the
/// exact skyline spread over all executors is the better plan for anything larger.
const MOST_BLOCKS_FOR_ONE_TASK: f64 = 5000.0;

#[async_trait]
impl ExtensionPlanner for SkylinePlanner {
    async fn plan_extension(
        &self,
        planner: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _logical_inputs: &[&LogicalPlan],
        inputs: &[Arc<dyn ExecutionPlan>],
        session: &dyn Session,
        planning: &PhysicalPlanningContext,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        if let Some(repair) = compat::plan_extension(node, inputs)? {
            return Ok(Some(repair));
        }
        let (Some(node), [input]) = (node.as_any().downcast_ref::<SkylineNode>(), inputs) else {
            return Ok(None);
        };
        let physical = |exprs: &[Expr]| {
            let one =
                |expr| planner.create_physical_expr(expr, node.input.schema(), session, planning);
            exprs.iter().map(one).collect::<Result<Vec<_>>>()
        };
        let options = session.config_options().extensions.get::<SkylineOptions>();
        let options = options.cloned().unwrap_or_default();
        let parameters = physical(&node.parameters)?;
        let algorithm = algorithm(node.terms.form, &parameters, options.sampling)?;
        let seconds = match node.terms.form {
            Form::Within(unit) => Some(checks::time(&parameters[2])? * unit.seconds()),
            _ => None,
        };
        let pick = parameters.last().filter(|_| node.terms.picks);
        let pick = pick.map(|rows| checks::rows("the number of rows after PICK", rows));

        let (names, criteria) = (node.criterion_names(), physical(&node.criteria)?);
        let mut table_warnings = remarks::warnings(input);
        for ((name, criterion), direction) in
            names.iter().zip(&criteria).zip(&node.terms.directions)
        {
            let field = criterion.return_field(&input.schema())?;
            checks::criterion(name, field.data_type())?;
            if field.dict_is_ordered() == Some(true) && *direction != Direction::Diff {
                table_warnings.push(format!(
                    "{name} is an ordered category, but is ranked by its values and not by that order. \
                     To rank by it, write CASE {name} WHEN 'low' THEN 1 WHEN ... END."
                ));
            }
        }
        let (extended, columns) = with_criteria(input, criteria)?;
        let criteria = columns.into_iter().zip(&node.terms.directions);
        let order = Order {
            criteria: criteria
                .map(|(column, &direction)| Criterion { column, direction })
                .collect(),
            distinct: node.terms.distinct,
            layers: node.terms.layers,
        };
        let spec = SkylineSpec {
            order,
            names,
            algorithm,
            seconds: seconds.map(|seconds| seconds.min(f64::MAX)),
            pick: pick.transpose()?,
            seed: options.seed,
            outputs: input.schema().fields().len(),
            nullable: input
                .schema()
                .fields()
                .iter()
                .map(|f| f.is_nullable())
                .collect(),
            rank: node.terms.rank.clone(),
            note: None,
            table_notes: remarks::notes(input),
            table_warnings,
            distributed: self.distributed,
        };
        let shares = session.config().target_partitions();
        self.plan(spec, extended, &node.input, shares).map(Some)
    }
}

impl SkylinePlanner {
    /// The planner for a Ballista scheduler, whose plans are cut into stages and serialized.
    #[cfg(feature = "cluster")]
    pub fn for_cluster() -> Self {
        Self { distributed: true }
    }

    fn plan(
        &self,
        mut spec: SkylineSpec,
        input: Arc<dyn ExecutionPlan>,
        logical: &LogicalPlan,
        shares: usize,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let query = match obstacle(logical) {
            Some(obstacle) => Err(obstacle.to_owned()),
            None => ScanQuery::try_new(&input, &spec.order, spec.outputs)?,
        };
        let rows = || sound_scans(input.clone(), logical, shares);
        match (query, spec.algorithm) {
            // Memory has no statistics to skip by, and no columns that cost anything to read. But
            // a scan knows each row's position, which makes `PICK` repeat its rows.
            (Ok(query), Algorithm::Exact) if query.is_in_memory() && spec.pick.is_none() => {}
            // A cluster can spread only a scan that has partitions.
            (Ok(_), Algorithm::Exact) if self.distributed => {}
            (Ok(_), Algorithm::Blocks(g) | Algorithm::Rows(g))
                if self.distributed
                    && spec.seconds.is_none()
                    && g.fewest_blocks() > MOST_BLOCKS_FOR_ONE_TASK =>
            {
                spec.note = Some("The sample would be too large for one task, so the cluster computed the exact skyline.".into());
            }
            (Ok(query), _) => return Ok(Arc::new(SkylineScanExec::new(spec, query, input))),
            (Err(_), Algorithm::Exact) => {}
            (Err(_), Algorithm::Baseline { rows: size }) => {
                return Ok(Arc::new(SkylineExec::try_new(
                    Arc::new(spec),
                    Stage::Sample(size),
                    rows()?,
                )?));
            }
            (Err(obstacle), _) if spec.seconds.is_some() => {
                return plan_err!(
                    "WITHIN needs input that can be sampled, and this one cannot, because \
                     {obstacle}. Leave WITHIN out, or first store the input with CREATE TABLE AS"
                );
            }
            (Err(obstacle), _) => {
                spec.note = Some(format!(
                    "The input cannot be sampled, because {obstacle}. The answer is exact."
                ));
            }
        }
        let spec = Arc::new(spec);
        let partial = Arc::new(SkylineExec::try_new(spec.clone(), Stage::Partial, rows()?)?);
        Ok(Arc::new(SkylineExec::try_new(spec, Stage::Final, partial)?))
    }
}

/// The input, with our reader in the place of DataFusion's. Another provider's plan is left as it is,
/// since it may count on the order or the partitions of its scan.
fn sound_scans(
    input: Arc<dyn ExecutionPlan>,
    logical: &LogicalPlan,
    shares: usize,
) -> Result<Arc<dyn ExecutionPlan>> {
    let is_foreign = |plan: &LogicalPlan| {
        Ok(matches!(plan, LogicalPlan::TableScan(_)) && obstacle(plan).is_some())
    };
    match logical.exists(is_foreign)? {
        true => Ok(input),
        false => compat::own_scans(input, shares),
    }
}

fn algorithm(
    form: Form,
    parameters: &[Arc<dyn PhysicalExpr>],
    sampling: Sampling,
) -> Result<Algorithm> {
    Ok(match (form, sampling) {
        (Form::Exact, _) => Algorithm::Exact,
        (Form::Sample, _) => Algorithm::Baseline {
            rows: checks::rows("the sample size", &parameters[0])?,
        },
        (Form::Approx | Form::Within(_), Sampling::Blocks) => {
            Algorithm::Blocks(checks::guarantee(parameters)?)
        }
        (Form::Within(_), _) => {
            return plan_err!("WITHIN needs the default method: SET skyline.sampling = 'blocks'");
        }
        (Form::Approx, Sampling::Rows) => Algorithm::Rows(checks::guarantee(parameters)?),
        (Form::Approx, Sampling::Shuffled) => Algorithm::Shuffled(checks::guarantee(parameters)?),
    })
}

/// The input with a column added for each criterion that is not one, and the criteria's columns.
fn with_criteria(
    input: &Arc<dyn ExecutionPlan>,
    criteria: Vec<Arc<dyn PhysicalExpr>>,
) -> Result<(Arc<dyn ExecutionPlan>, Vec<usize>)> {
    let schema = input.schema();
    let fields = schema.fields().iter().enumerate();
    let mut exprs: Vec<(Arc<dyn PhysicalExpr>, String)> = fields
        .map(|(index, f)| {
            (
                Arc::new(Column::new(f.name(), index)) as _,
                f.name().clone(),
            )
        })
        .collect();
    let mut columns = Vec::new();
    for criterion in criteria {
        columns.push(criterion.downcast_ref().map_or(exprs.len(), Column::index));
        if !criterion.is::<Column>() {
            exprs.push((criterion, format!("__criterion_{}", columns.len())));
        }
    }
    if exprs.len() == schema.fields().len() {
        return Ok((input.clone(), columns));
    }
    Ok((
        Arc::new(ProjectionExec::try_new(exprs, input.clone())?),
        columns,
    ))
}

/// Another provider may plan a Parquet scan too, but with a reader or rules of its own.
fn obstacle(plan: &LogicalPlan) -> Option<&'static str> {
    match plan {
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => {
            obstacle(plan.inputs()[0])
        }
        LogicalPlan::TableScan(scan) => {
            let provider = source_as_provider(&scan.source);
            let is_known = provider.is_ok_and(|table| is_known(table.as_ref()));
            (!is_known).then_some("its table is neither Parquet files nor in memory")
        }
        LogicalPlan::Join(_) => Some("it is a join"),
        LogicalPlan::Aggregate(_) | LogicalPlan::Distinct(_) => Some("it is an aggregate"),
        LogicalPlan::Window(_) => Some("a window function needs all of its rows"),
        LogicalPlan::Union(_) => Some("it is a union"),
        LogicalPlan::Limit(_) | LogicalPlan::Sort(_) => Some("it has a LIMIT or an ORDER BY"),
        _ => Some("it is not a stored table"),
    }
}

/// Whether the plan that this provider makes says all about how its rows are read.
fn is_known(table: &dyn TableProvider) -> bool {
    #[cfg(feature = "tables")]
    if table.is::<skyline_tables::ManifestTable>() {
        return true;
    }
    table.is::<ListingTable>() || table.is::<MemTable>()
}

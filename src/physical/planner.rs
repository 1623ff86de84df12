//! Chooses how a logical skyline node is executed.
//!
//! The choice depends first on whether the input can be read block by block, which takes filters,
//! projections, joins and unions over tables of Parquet files or in memory. The first matching row
//! applies:
//!
//! | Readable by block | Query | Plan |
//! |---|---|---|
//! | Yes | Exact, if a scan would gain nothing or hold much | Partial and final [`SkylineExec`] |
//! | Yes | On a cluster: exact, or with a very large sample | Partial and final [`SkylineExec`] |
//! | Yes | Any other | [`SkylineScanExec`] |
//! | No | `SAMPLE` | One [`SkylineExec`] that samples its input |
//! | No | `WITHIN` | An error |
//! | No | Any other | Partial and final [`SkylineExec`] |
//!
//! The partial and final stages always compute the exact skyline. If the query asked for a sample,
//! its report says why it got none.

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

use super::fallback::{Fallback, MOST_HELD_ROWS_FOR_EXACT};
use super::reduction::Stage;
use super::spec::SkylineSpec;
use super::sql_text::SqlText;
use super::{
    Sampling, SkylineExec, SkylineOptions, SkylineScanExec, checks, remarks, sampled_input,
};
use crate::compat;
use crate::logical::{ClauseForm, SkylineNode, SkylineTerms};
use skyline_core::dominance::{Criterion, Direction, Order};
use skyline_core::sampling::Algorithm;
use skyline_scan::ScanQuery;

/// The extension planner that turns skyline queries into execution plans.
///
/// [`with_skyline`](crate::WithSkyline::with_skyline) installs a query planner that uses this one,
/// so only a session with a query planner of its own needs this type. Set that query planner after
/// calling `with_skyline`, and have it pass a `SkylinePlanner` to DataFusion's physical planner,
/// beside any other extension planners:
///
/// ```
/// use std::sync::Arc;
///
/// use datafusion::physical_planner::DefaultPhysicalPlanner;
/// use datafusion_skyline::SkylinePlanner;
///
/// let skyline = Arc::new(SkylinePlanner::default());
/// let planner = DefaultPhysicalPlanner::with_extension_planners(vec![skyline]);
/// ```
///
/// The planner handles only this crate's logical nodes, and leaves all others to the next extension
/// planner. It reads the session's [`SkylineOptions`] each time it plans a query.
#[derive(Clone, Debug, Default)]
pub struct SkylinePlanner {
    /// Whether the plans will run on a cluster.
    distributed: bool,
}

/// The largest sample, in blocks, that one task of a cluster draws: about 100 million rows. For
/// anything larger, the exact skyline spread over all executors is the better plan.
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
        let algorithm = algorithm(&node.terms, &parameters, options.sampling)?;
        let seconds = match node.terms.form {
            ClauseForm::Within(unit) => Some(checks::time(&parameters[2])? * unit.seconds()),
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
        table_warnings.extend(node.terms.integer_division.iter().map(|division| {
            format!(
                "{division} divides integers, and drops the fraction: 2 / 3 is 0. Cast one side to \
                 DOUBLE, or put floor(...) around the division if you mean whole numbers."
            )
        }));
        table_warnings.extend(
            algorithm
                .guarantee()
                .into_iter()
                .flat_map(checks::inverted_shares),
        );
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
            sql: (node.criteria.iter())
                .map(|criterion| SqlText::of(criterion, &node.input))
                .collect(),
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
            versions: super::versions::read_by(&node.input, session)?,
            table_warnings,
            sampling_steps: sampled_input::sampling_steps(node)?,
            distributed: self.distributed,
            id: if self.distributed { rand::random() } else { 0 },
        };
        self.plan(spec, extended, &node.input, session).map(Some)
    }
}

impl SkylinePlanner {
    /// Returns the planner for a Ballista scheduler, whose plans are cut into stages and
    /// serialized.
    ///
    /// It spreads exact skylines over the executors, and has reports travel back in the plan's
    /// metrics.
    #[cfg(feature = "cluster")]
    pub fn for_cluster() -> Self {
        Self { distributed: true }
    }

    /// Chooses the operators by the table in the module's documentation. `logical` is the logical
    /// plan of `input`.
    fn plan(
        &self,
        mut spec: SkylineSpec,
        input: Arc<dyn ExecutionPlan>,
        logical: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let query = match ScanQuery::try_new(&input, &spec.order, spec.outputs)? {
            // One task would have to run every side and arm, which Ballista cuts into stages.
            Ok(query) if self.distributed && !query.is_of_one_table() => {
                Err("a cluster samples through no join or union".into())
            }
            query => query,
        };
        let with_own_scans = |plan: &Arc<dyn ExecutionPlan>| {
            with_own_scans(plan.clone(), logical, session.config().target_partitions())
        };
        let is_sampled = spec.algorithm.guarantee().is_some();
        // An arm that does not return falls through to the plan that streams the input.
        match (query, spec.algorithm) {
            // Memory has no statistics to skip by, and no columns that cost anything to read, so a
            // scan gains nothing. `PICK` is the exception: a scan knows each row's position, which
            // makes it pick the same rows each time.
            (Ok(query), Algorithm::Exact) if query.is_in_memory() && spec.pick.is_none() => {}
            (Ok(query), Algorithm::Exact)
                if query.holds_an_arm() || query.largest_input() > MOST_HELD_ROWS_FOR_EXACT => {}
            // A cluster can spread only a plan that has partitions, and `SkylineScanExec` has one.
            (Ok(_), Algorithm::Exact) if self.distributed => {}
            (Ok(_), Algorithm::Blocks(g) | Algorithm::PerGroup(g) | Algorithm::Rows(g))
                if self.distributed
                    && spec.seconds.is_none()
                    && g.fewest_blocks() > MOST_BLOCKS_FOR_ONE_TASK =>
            {
                spec.note = Some(format!(
                    "The sample would be too large for one task. {}",
                    spec.without_sample()
                ));
            }
            (Ok(query), _) => {
                let inputs = query
                    .inputs
                    .iter()
                    .map(with_own_scans)
                    .collect::<Result<Vec<_>>>()?;
                // The fallback could not keep the time of `WITHIN`.
                let fallback = (!inputs.is_empty() && spec.seconds.is_none()).then(|| {
                    let note = format!(
                        "The other side of a join, or an arm of a union, was too large to hold. {}",
                        spec.without_sample()
                    );
                    let spec = SkylineSpec {
                        note: is_sampled.then_some(note),
                        ..spec.clone()
                    };
                    let rules = session.physical_optimizers().to_vec();
                    streaming(spec, with_own_scans(&input)?).map(|plan| Fallback { plan, rules })
                });
                let fallback = fallback.transpose()?;
                let exec = SkylineScanExec::new(spec, query, input);
                return Ok(Arc::new(exec.with_inputs(inputs, fallback)));
            }
            (Err(obstacle), _) if spec.seconds.is_some() => {
                return plan_err!(
                    "WITHIN needs input that can be sampled, and this one cannot, because \
                     {obstacle}. Leave WITHIN out, or first store the input with CREATE TABLE AS"
                );
            }
            (Err(obstacle), _) => {
                let note = format!(
                    "The input cannot be sampled, because {obstacle}. {}",
                    spec.without_sample()
                );
                spec.note = is_sampled.then_some(note);
            }
        }
        streaming(spec, with_own_scans(&input)?)
    }
}

/// Returns the plan that takes all rows of `input` as they stream by.
fn streaming(spec: SkylineSpec, input: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    let spec = Arc::new(spec);
    if let Algorithm::Baseline { rows } = spec.algorithm {
        return Ok(Arc::new(SkylineExec::try_new(
            spec,
            Stage::Sample(rows),
            input,
        )?));
    }
    let partial = Arc::new(SkylineExec::try_new(spec.clone(), Stage::Partial, input)?);
    Ok(Arc::new(SkylineExec::try_new(spec, Stage::Final, partial)?))
}

/// Returns the input with this project's Parquet reader in the place of DataFusion's, which can
/// lose rows: see `compat/parquet_scans.rs`.
///
/// An input that uses any other table provider is left as it is, since that provider may count on
/// the order or the partitions of its scan.
fn with_own_scans(
    input: Arc<dyn ExecutionPlan>,
    logical: &LogicalPlan,
    shares: usize,
) -> Result<Arc<dyn ExecutionPlan>> {
    let is_foreign = |plan: &LogicalPlan| {
        let LogicalPlan::TableScan(scan) = plan else {
            return Ok(false);
        };
        Ok(!source_as_provider(&scan.source).is_ok_and(|table| is_supported(table.as_ref())))
    };
    match logical.exists(is_foreign)? {
        true => Ok(input),
        false => compat::use_own_parquet_scans(input, shares),
    }
}

/// Chooses the algorithm from the form of the clause and the setting `skyline.sampling`, and
/// evaluates its parameters.
fn algorithm(
    terms: &SkylineTerms,
    parameters: &[Arc<dyn PhysicalExpr>],
    sampling: Sampling,
) -> Result<Algorithm> {
    Ok(match (terms.form, sampling) {
        (ClauseForm::Exact, _) => Algorithm::Exact,
        (_, Sampling::Blocks) if terms.per_group => {
            Algorithm::PerGroup(checks::guarantee(parameters)?)
        }
        _ if terms.per_group => {
            return plan_err!(
                "PER GROUP needs the default method: SET skyline.sampling = 'blocks'"
            );
        }
        (ClauseForm::Sample, _) => Algorithm::Baseline {
            rows: checks::rows("the sample size", &parameters[0])?,
        },
        (ClauseForm::Approx | ClauseForm::Within(_), Sampling::Blocks) => {
            Algorithm::Blocks(checks::guarantee(parameters)?)
        }
        (ClauseForm::Within(_), _) => {
            return plan_err!("WITHIN needs the default method: SET skyline.sampling = 'blocks'");
        }
        (ClauseForm::Approx, Sampling::Rows) => Algorithm::Rows(checks::guarantee(parameters)?),
        (ClauseForm::Approx, Sampling::Shuffled) => {
            Algorithm::Shuffled(checks::guarantee(parameters)?)
        }
    })
}

/// Adds a column to the input for each criterion that is not a plain column. Returns the extended
/// input, and the index of each criterion's column in it.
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

/// Returns whether the plan that this provider makes is known to say all about how its rows are
/// read.
fn is_supported(table: &dyn TableProvider) -> bool {
    #[cfg(feature = "tables")]
    if table.is::<skyline_tables::ManifestTable>() {
        return true;
    }
    table.is::<ListingTable>() || table.is::<MemTable>()
}

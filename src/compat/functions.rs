//! The scalar functions that the repairs put into plans.
//!
//! No session registers these functions, so SQL cannot call them. They have no state, and travel to
//! a cluster by their names.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Datum, Decimal128Array, Float64Array};
use datafusion::arrow::compute::kernels::numeric;
use datafusion::arrow::compute::{CastOptions, cast, cast_with_options};
use datafusion::arrow::datatypes::{
    DataType, Field, FieldRef, IntervalMonthDayNanoType, IntervalUnit,
};
use datafusion::arrow::error::ArrowError;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, internal_err};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    TypeSignature, Volatility,
};
use datafusion::physical_expr_common::datum::apply;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

/// One of the repairs' functions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum RepairFunction {
    /// `a + b`, which fails on overflow, as the next three do.
    Add,
    Subtract,
    Multiply,
    Negate,
    /// Converts a sum from a decimal to the integer type of the second argument, or fails.
    NarrowSum,
    /// Returns its argument, which the optimizer then cannot look into.
    Opaque,
    /// Returns its argument, and tells the optimizer that it may be NULL.
    Nullable,
    /// The length of an interval in nanoseconds, with 30 days to a month and 24 hours to a day.
    IntervalLength,
    /// A uniform number from 0 to 1: random without arguments, and else a hash of them.
    TableSample,
}

impl RepairFunction {
    const ALL: [Self; 9] = [
        Self::Add,
        Self::Subtract,
        Self::Multiply,
        Self::Negate,
        Self::NarrowSum,
        Self::Opaque,
        Self::Nullable,
        Self::IntervalLength,
        Self::TableSample,
    ];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Add => "checked_add",
            Self::Subtract => "checked_subtract",
            Self::Multiply => "checked_multiply",
            Self::Negate => "checked_negate",
            Self::NarrowSum => "checked_sum",
            Self::Opaque => "opaque_cast",
            Self::Nullable => "nullable",
            Self::IntervalLength => "interval_length",
            Self::TableSample => "tablesample",
        }
    }

    /// Returns the function that has this name in a plan.
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|known| known.name() == name)
    }

    pub fn udf(self) -> ScalarUDF {
        let signature = match self {
            Self::Add | Self::Subtract | Self::Multiply => {
                Signature::numeric(2, Volatility::Immutable)
            }
            Self::TableSample => Signature::one_of(
                vec![TypeSignature::Nullary, TypeSignature::VariadicAny],
                Volatility::Volatile,
            ),
            _ => Signature::variadic_any(Volatility::Immutable),
        };
        ScalarUDF::from(Implementation(self, signature))
    }

    pub(super) fn call(self, args: Vec<Expr>) -> Expr {
        self.udf().call(args)
    }
}

/// Returns the expression that a call of a repair's function stands for, as the user wrote it. Any
/// other call stays as it is.
pub(crate) fn without_repair(call: ScalarFunction) -> Expr {
    match (RepairFunction::named(call.name()), &call.args[..]) {
        (None | Some(RepairFunction::TableSample), _) | (_, []) => Expr::ScalarFunction(call),
        (Some(RepairFunction::Add), [a, b]) => a.clone() + b.clone(),
        (Some(RepairFunction::Subtract), [a, b]) => a.clone() - b.clone(),
        (Some(RepairFunction::Multiply), [a, b]) => a.clone() * b.clone(),
        (Some(RepairFunction::Negate), [a]) => -a.clone(),
        (_, [a, ..]) => a.clone(),
    }
}

/// Returns whether `expr` is the draw by which `TABLESAMPLE` chooses rows.
pub(crate) fn is_table_sample(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(call) if call.name() == RepairFunction::TableSample.name())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Implementation(RepairFunction, Signature);

impl ScalarUDFImpl for Implementation {
    fn name(&self) -> &str {
        self.0.name()
    }

    /// Returns the name of the expression that the call stands for, since that is what users see in
    /// column names and warnings.
    fn schema_name(&self, args: &[Expr]) -> Result<String> {
        let args = Vec::from_iter(args.iter().map(|arg| arg.schema_name().to_string()));
        Ok(match self.0 {
            RepairFunction::Add => args.join(" + "),
            RepairFunction::Subtract => args.join(" - "),
            RepairFunction::Multiply => args.join(" * "),
            RepairFunction::Negate => format!("(- {})", args.concat()),
            RepairFunction::Opaque | RepairFunction::Nullable => args.concat(),
            _ => format!("{}({})", self.name(), args.join(", ")),
        })
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        match (self.0, types.last()) {
            (RepairFunction::TableSample, _) => Ok(DataType::Float64),
            (RepairFunction::IntervalLength, _) => Ok(DataType::Decimal128(38, 0)),
            (_, Some(last)) => Ok(last.clone()),
            (_, None) => internal_err!("{} needs an argument", self.name()),
        }
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let fields = args.arg_fields.iter();
        let types = Vec::from_iter(fields.clone().map(|field| field.data_type().clone()));
        let nullable = match self.0 {
            RepairFunction::Nullable => true,
            RepairFunction::TableSample => false,
            _ => fields.clone().any(|field| field.is_nullable()),
        };
        let field = Field::new(self.name(), self.return_type(&types)?, nullable);
        Ok(Arc::new(field))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        type Kernel = fn(&dyn Datum, &dyn Datum) -> Result<ArrayRef, ArrowError>;
        let (args, result_type) = (&call.args, call.return_type());
        let binary = |kernel: Kernel| apply(&args[0], &args[1], kernel);
        let unary = |kernel: &dyn Fn(&ArrayRef) -> Result<ArrayRef, ArrowError>| {
            let values = args[0].to_array(call.number_rows)?;
            Ok(ColumnarValue::Array(kernel(&values)?))
        };
        let result = match self.0 {
            RepairFunction::Add => binary(numeric::add),
            RepairFunction::Subtract => binary(numeric::sub),
            RepairFunction::Multiply => binary(numeric::mul),
            RepairFunction::Negate => unary(&|values| numeric::neg(values)),
            RepairFunction::NarrowSum => unary(&|sums| narrow(sums, result_type)),
            RepairFunction::Opaque | RepairFunction::Nullable => Ok(args[0].clone()),
            RepairFunction::IntervalLength => unary(&interval_lengths),
            RepairFunction::TableSample => uniform_numbers(args, call.number_rows),
        };
        result.map_err(|error| explain_overflow(error, result_type))
    }
}

fn explain_overflow(error: DataFusionError, result_type: &DataType) -> DataFusionError {
    if let DataFusionError::ArrowError(cause, _) = &error
        && let ArrowError::ArithmeticOverflow(message) = cause.as_ref()
    {
        // Arrow's message ends with the operation, as in "... on: 60000 * 50000".
        let operation = message.rsplit(": ").next().unwrap_or_default();
        let wider = match result_type.primitive_width() {
            Some(8) => "DECIMAL(38, 0)",
            _ => "BIGINT",
        };
        return exec_datafusion_err!(
            "integer overflow: {operation} does not fit {result_type}. Cast an operand to {wider} \
             or DOUBLE"
        );
    }
    error
}

fn narrow(sums: &ArrayRef, to: &DataType) -> Result<ArrayRef, ArrowError> {
    let strict = CastOptions {
        safe: false,
        ..CastOptions::default()
    };
    cast_with_options(sums, to, &strict).map_err(|_| ArrowError::ArithmeticOverflow("a sum".into()))
}

fn interval_lengths(intervals: &ArrayRef) -> Result<ArrayRef, ArrowError> {
    const DAY: i128 = 24 * 60 * 60 * 1_000_000_000;
    let intervals = cast(intervals, &DataType::Interval(IntervalUnit::MonthDayNano))?;
    let intervals = intervals.as_primitive::<IntervalMonthDayNanoType>();
    let lengths: Decimal128Array = intervals.unary(|interval| {
        let days = 30 * i128::from(interval.months) + i128::from(interval.days);
        days * DAY + i128::from(interval.nanoseconds)
    });
    Ok(Arc::new(lengths.with_precision_and_scale(38, 0)?))
}

fn uniform_numbers(args: &[ColumnarValue], rows: usize) -> Result<ColumnarValue> {
    let mut seeds = vec![0; rows];
    if args.is_empty() {
        rand::fill(seeds.as_mut_slice());
    } else {
        let columns = args.iter().map(|arg| arg.to_array(rows));
        let columns = columns.collect::<Result<Vec<_>>>()?;
        create_hashes(&columns, &RandomState::with_seed(0), &mut seeds)?;
    }
    // DataFusion's hashes are made for hash tables, and are not uniform enough by themselves.
    let number = |seed| Xoshiro256PlusPlus::seed_from_u64(seed).random::<f64>();
    let numbers = Float64Array::from_iter_values(seeds.into_iter().map(number));
    Ok(ColumnarValue::Array(Arc::new(numbers)))
}

//! Describes the plugin's functions to `SHOW FUNCTIONS` and `information_schema`.

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{
    Documentation, Signature, TypeSignature, Volatility, aggregate_doc_sections,
    window_doc_sections,
};

use crate::logical::Function;

/// Returns a signature that takes any arguments as they are, since each function checks its own.
///
/// `SHOW FUNCTIONS` leaves out a function whose signature has no example of types. So the signature
/// also lists those of a call with one criterion.
pub(super) fn signature(function: Function) -> Signature {
    let example = arguments(function).map(|name| match name {
        "direction" | "label" => DataType::Utf8,
        _ => DataType::Float64,
    });
    let forms = vec![
        TypeSignature::VariadicAny,
        TypeSignature::Exact(example.collect()),
    ];
    Signature::one_of(forms, Volatility::Immutable)
}

pub(super) fn documentation(function: Function) -> Documentation {
    let (section, window) = match function {
        Function::Hypervolume => (aggregate_doc_sections::DOC_SECTION_STATISTICAL, ""),
        _ => (window_doc_sections::DOC_SECTION_RANKING, " OVER ()"),
    };
    let builder =
        Documentation::builder(section, description(function), function.example() + window);
    let with_arguments = arguments(function).fold(builder, |builder, name| {
        builder.with_argument(name, meaning(name))
    });
    with_arguments.build()
}

/// Returns the names of the arguments of a call with one criterion.
fn arguments(function: Function) -> impl Iterator<Item = &'static str> {
    let direction = function.has_directions().then_some("direction");
    let criterion = [Some("criterion"), direction, function.constant()];
    (function.parameters().iter().copied()).chain(criterion.into_iter().flatten())
}

fn description(function: Function) -> &'static str {
    match function {
        Function::Skyline => "Whether the row is in the skyline: no other row dominates it.",
        Function::Approx => {
            "Whether the row is in an approximate skyline, which covers all but a share epsilon \
             of the rows with probability at least 1 - delta."
        }
        Function::Rank => {
            "The row's layer: 1 for the skyline, 2 for the skyline of the rest, and so on."
        }
        Function::Hypervolume => "The volume between the rows and a reference point.",
        Function::Contribution => {
            "What the hypervolume of the front would lose without the row. 0 for a dominated row, \
             and for each of two copies."
        }
        Function::Crowding => {
            "The sum, over the criteria, of the distance between the next distinct values below \
             and above the row's, divided by the range. Infinity at an end."
        }
        Function::Knee => {
            "1 minus the sum of the criteria, each scaled from 0 (best) to 1 (worst) over the \
             front. The knee has the highest score. NULL off the front."
        }
        Function::Gap => {
            "By how many units the row must improve on every criterion, until no row is better \
             on all of them. 0 on the front."
        }
        Function::BeatenBy => {
            "The label of a row of the front that dominates the row. NULL on the front."
        }
    }
}

fn meaning(argument: &str) -> &'static str {
    match argument {
        "epsilon" => "The share of the rows that may be left uncovered.",
        "delta" => "The probability that the guarantee fails.",
        "label" => "The value that names a row.",
        "direction" => "'min' or 'max'.",
        "reference" => "The value of the criterion at which the volume ends, worse than the rows.",
        "unit" => "The positive step of the criterion that counts as 1.",
        _ => "A value to compare rows by. Further criteria follow in the same way.",
    }
}

//! Recognizes the numbers that Python prints with their type around them, as it does for the
//! scalars of NumPy, PyTorch, JAX and TensorFlow, and for decimals.

/// The names of the types that hold one number, without a module before them and a width after.
const TYPES: [&str; 14] = [
    "float",
    "bfloat",
    "int",
    "uint",
    "half",
    "single",
    "double",
    "longdouble",
    "longlong",
    "tensor",
    "array",
    "devicearray",
    "decimal",
    "mpf",
];

/// Returns the plain number or boolean in `text`, if Python printed it with its type.
///
/// ```text
/// np.float32(9.5)                  9.5
/// Decimal('1.5')                   1.5
/// tensor([0.5], device='cuda:0')   0.5
/// np.True_                         True
/// array([1, 2])                    None
/// ```
pub(crate) fn unwrapped(text: &str) -> Option<&str> {
    if matches!(text, "np.True_" | "np.False_") {
        return Some(&text[3..text.len() - 1]);
    }
    let (path, arguments) = text.strip_suffix(')')?.split_once('(')?;
    let name = path.rsplit('.').next()?;
    let name = name.trim_end_matches(|c: char| c.is_ascii_digit());
    if path.contains(' ') || !TYPES.iter().any(|known| known.eq_ignore_ascii_case(name)) {
        return None;
    }

    // Only named arguments may follow the value. So `decimal(9, 2)` is no number.
    let (mut value, rest) = arguments.split_once(',').unwrap_or((arguments, "="));
    for (open, close) in [('[', ']'), ('[', ']'), ('\'', '\'')] {
        let inside = value.strip_prefix(open).and_then(|v| v.strip_suffix(close));
        value = inside.unwrap_or(value).trim();
    }
    let is_value = value.parse::<f64>().is_ok() || matches!(value, "True" | "False");
    (is_value && rest.split(',').next()?.contains('=')).then_some(value)
}

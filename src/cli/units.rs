//! Parses the counts, sizes and durations that flags take, such as `10m`, `512MiB` or `30s`.

/// Parses a non-negative number followed by a unit, such as `1.5g`. `units` pairs each lowercase
/// suffix with its multiplier. Case and underscores in `text` are ignored.
pub(super) fn parse_quantity(text: &str, units: &[(&str, f64)]) -> Option<f64> {
    let text = text.trim().to_lowercase().replace('_', "");
    let number = text.trim_end_matches(char::is_alphabetic);
    let (_, size) = units.iter().find(|unit| unit.0 == &text[number.len()..])?;
    Some(number.trim().parse::<f64>().ok()? * size).filter(|amount| *amount >= 0.0)
}

/// Parses a duration of at least a millisecond. A number without a unit counts seconds.
#[cfg(any(feature = "flight", feature = "cluster"))]
pub(super) fn parse_duration(text: &str) -> Result<std::time::Duration, &'static str> {
    let units = [
        ("", 1.0),
        ("ms", 0.001),
        ("s", 1.0),
        ("m", 60.0),
        ("h", 3600.0),
    ];
    let seconds = parse_quantity(text, &units).filter(|seconds| (0.001..1e8).contains(seconds));
    seconds
        .map(std::time::Duration::from_secs_f64)
        .ok_or("expected a duration such as 500ms, 30s or 5m")
}

/// Parses a number of bytes. The units are powers of 1024, so `1g`, `1GB` and `1GiB` are equal.
pub(super) fn parse_size(text: &str) -> Result<usize, &'static str> {
    let units = [("", 0), ("k", 10), ("m", 20), ("g", 30), ("t", 40)];
    let units = units.map(|(unit, bits)| (unit, f64::from(bits).exp2()));
    let bytes = parse_quantity(
        text.trim_end_matches(['b', 'B']).trim_end_matches('i'),
        &units,
    );
    let bytes = bytes
        .filter(|bytes| *bytes >= 1.0)
        .ok_or("expected a size such as 512m or 10g")?;
    Ok(bytes as usize)
}

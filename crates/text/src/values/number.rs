//! Parses numbers as they are written for people: `1.234,5`, `$1,200`, `(7)`, `12 %`.
//!
//! `simple` is the survey's fast path for plain numbers. `respell` rewrites any other number in the
//! plain form, which Rust's own parser then reads.

use serde::{Deserialize, Serialize};

/// The decimal mark. Whichever of point and comma is not the mark may separate thousands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum DecimalMark {
    #[default]
    Point,
    Comma,
}

/// The symbols that may stand before or after a number, and are dropped.
const UNITS: [char; 10] = ['$', '€', '£', '¥', '₹', '₩', '₽', '₺', '₪', '%'];
/// The signs that make a number negative: the hyphen, the true minus and the en dash.
const MINUS: [char; 3] = ['-', '−', '–'];
/// The spaces and apostrophes that may separate thousands under either decimal mark.
const GROUPING: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'];
/// A plus before at least this many digits starts a telephone number, which stays text.
const TELEPHONE_DIGITS: usize = 8;

/// A number in the commonest form, such as `-12.5`, with at most 18 digits before the point.
pub(super) struct SimpleNumber {
    /// The value, which is close enough to check totals with, but not correctly rounded.
    pub value: f64,
    /// The number of digits after the point, or `None` if there is no point.
    pub decimals: Option<usize>,
    /// Whether the point could also separate thousands, as in `1.234`.
    pub may_be_grouped: bool,
    /// Whether the number is an integer such as `007`.
    pub has_leading_zero: bool,
}

/// Parses `text` if it is a `SimpleNumber`. Nearly every cell of a large file is one, so this is a
/// single loop with no allocation.
#[inline]
pub(super) fn simple(text: &[u8]) -> Option<SimpleNumber> {
    const SCALES: [f64; 19] = [
        1e0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12, 1e-13,
        1e-14, 1e-15, 1e-16, 1e-17, 1e-18,
    ];
    let (sign, digits) = match text {
        [b'-', rest @ ..] => (-1.0, rest),
        _ => (1.0, text),
    };
    let (mut mantissa, mut point) = (0_i64, None);
    // `kept` is the offset of the last digit in `mantissa`. Digits of the fraction that would
    // overflow it are dropped.
    let mut kept = 0;
    for (at, &byte) in digits.iter().enumerate() {
        match byte {
            b'0'..=b'9' if at < SCALES.len() - 1 => {
                (mantissa, kept) = (10 * mantissa + i64::from(byte - b'0'), at)
            }
            b'0'..=b'9' if point.is_some() => {}
            b'.' if point.is_none() => point = Some(at),
            _ => return None,
        }
    }
    if digits.len() == usize::from(point.is_some()) {
        return None;
    }
    let decimals = point.map(|at| digits.len() - at - 1);
    let is_zero_first = digits[0] == b'0';
    Some(SimpleNumber {
        value: sign * mantissa as f64 * SCALES[point.map_or(0, |at| kept.saturating_sub(at))],
        decimals,
        may_be_grouped: decimals == Some(3) && matches!(point, Some(1..=3)) && !is_zero_first,
        has_leading_zero: is_zero_first && point.is_none() && digits.len() > 1,
    })
}

/// Returns whether `text` is an integer that a `DOUBLE` would give back with other digits, such as
/// 9007199254740993.
#[inline]
pub(crate) fn is_rounded(text: &str) -> bool {
    /// A `DOUBLE` holds every integer of this many digits, since 2^53 has 16.
    const SAFE_DIGITS: usize = 15;

    if text.len() <= SAFE_DIGITS {
        return false;
    }
    let digits = text.trim_start_matches(['-', '+', '0']);
    // A program prints a large float either exactly, or as its fewest digits and then zeros. Digits
    // in either form came from a float, and lose nothing.
    let differs = |float: f64| format!("{float:.0}") != digits && float.to_string() != digits;
    digits.bytes().all(|byte| byte.is_ascii_digit()) && digits.parse().is_ok_and(differs)
}

/// Returns whether `text` is a usual spelling of NaN or of an infinity.
pub(super) fn is_special(text: &str) -> bool {
    let bare = text.strip_prefix(['-', '+']).unwrap_or(text);
    matches!(
        bare,
        "NaN" | "nan" | "NAN" | "inf" | "Inf" | "INF" | "Infinity" | "infinity"
    )
}

/// A number that `respell` has rewritten in the plain form.
pub(super) struct RespelledNumber {
    /// The number as Rust parses it, such as `-1200.50`.
    pub plain: String,
    /// Whether the number has neither a fraction nor an exponent.
    pub is_whole: bool,
    /// The currency or percent sign that was dropped.
    pub unit: Option<char>,
    /// Whether the number is negative by brackets or by a minus at its end, either of which may
    /// mean something else.
    pub is_oddly_negative: bool,
}

/// Rewrites `text` in the plain form, or returns `None` if it is not a number under `mark`.
///
/// ```text
/// text           under Point    under Comma
/// 1,234          1234           1.234
/// 1.234,5 €      None           1234.5
/// ($1,200.50)    -1200.50       None
/// ```
pub(super) fn respell(text: &str, mark: DecimalMark) -> Option<RespelledNumber> {
    // East Asian text may have the point and the comma in full width.
    if text.contains(['．', '，']) {
        return respell(&text.replace('．', ".").replace('，', ","), mark);
    }
    let mut rest = text;
    let (mut unit, mut sign, mut is_oddly_negative) = (None, None, false);
    // A sign and a unit may come in any order and on either side, so they are peeled off in turn.
    loop {
        rest = rest.trim();
        // A spreadsheet's format for accounts writes zero as `$ -`.
        if rest.is_empty()
            && sign == Some('-')
            && !is_oddly_negative
            && unit.is_some_and(|unit| unit != '%')
        {
            (sign, rest) = (None, "0");
        }
        let (first, last) = (rest.chars().next()?, rest.chars().next_back()?);
        if unit.is_none() && UNITS.contains(&first) {
            (unit, rest) = (Some(first), &rest[first.len_utf8()..]);
        } else if unit.is_none() && UNITS.contains(&last) {
            (unit, rest) = (Some(last), &rest[..rest.len() - last.len_utf8()]);
        } else if sign.is_some() {
            break;
        } else if first == '+' || MINUS.contains(&first) {
            (sign, rest) = (Some(first), &rest[first.len_utf8()..]);
        } else if (first, last) == ('(', ')') {
            (sign, is_oddly_negative, rest) = (Some('-'), true, &rest[1..rest.len() - 1]);
        } else if last == '-' {
            (sign, is_oddly_negative, rest) = (Some('-'), true, &rest[..rest.len() - 1]);
        } else {
            break;
        }
    }

    let (decimal, thousands) = match mark {
        DecimalMark::Point => ('.', ','),
        DecimalMark::Comma => (',', '.'),
    };
    let (mantissa, exponent) = split(rest, &['e', 'E']);
    let (whole, fraction) = split(mantissa, &[decimal]);
    let mut plain = String::with_capacity(text.len());
    plain.extend(sign.filter(|&sign| sign != '+').map(|_| '-'));
    push_grouped(&mut plain, whole, thousands)?;
    if let Some(fraction) = fraction {
        plain.push('.');
        push_digits(&mut plain, fraction)?;
    }
    if let Some(exponent) = exponent {
        plain.push('e');
        plain.push_str(exponent);
    }
    let is_whole = fraction.is_none() && exponent.is_none();
    let is_telephone = sign == Some('+') && is_whole && plain.len() >= TELEPHONE_DIGITS;
    (!is_telephone && plain.parse::<f64>().is_ok()).then_some(RespelledNumber {
        plain,
        is_whole,
        unit,
        is_oddly_negative,
    })
}

/// Splits `text` at the first of the characters `at`, if it has one.
fn split<'a>(text: &'a str, at: &[char]) -> (&'a str, Option<&'a str>) {
    text.split_once(at)
        .map_or((text, None), |(before, after)| (before, Some(after)))
}

/// Appends the digits of the integer part `whole` to `plain`, without the separators of thousands.
/// Returns `None` unless the groups are regular: three digits each after the first, or two before
/// the last group as in India (`12,34,567`).
fn push_grouped(plain: &mut String, whole: &str, thousands: char) -> Option<()> {
    let Some(separator) = whole
        .chars()
        .find(|c| *c == thousands || GROUPING.contains(c))
    else {
        return push_digits(plain, whole).map(drop);
    };
    let mut groups = whole.split(separator);
    let first = push_digits(plain, groups.next()?)?;
    let sizes: Vec<usize> = groups
        .map(|group| push_digits(plain, group))
        .collect::<Option<_>>()?;
    let (last, middle) = sizes.split_last()?;
    let all = |size| middle.iter().all(|&other| other == size);
    let is_even = all(3) || (separator == ',' && first < 3 && all(2));
    ((1..=3).contains(&first) && !whole.starts_with('0') && *last == 3 && is_even).then_some(())
}

/// Appends `digits`, which may be in full width, to `plain` as ASCII. Returns how many there are,
/// or `None` if one is not a digit.
fn push_digits(plain: &mut String, digits: &str) -> Option<usize> {
    let before = plain.len();
    for digit in digits.chars() {
        plain.push(match digit {
            '0'..='9' => digit,
            '０'..='９' => char::from_digit(digit as u32 - '０' as u32, 10)?,
            _ => return None,
        });
    }
    Some(plain.len() - before)
}

#[test]
fn a_number_is_read_only_under_a_mark_that_fits() {
    for (text, with_point, with_comma) in [
        ("1,234", Some(1234.0), Some(1.234)),
        ("1,234.5", Some(1234.5), None),
        ("1.234,5", None, Some(1234.5)),
        ("0,123", None, Some(0.123)),
        ("12,34,567", Some(1_234_567.0), None),
        ("1\u{a0}234,5 €", None, Some(1234.5)),
        ("1'234.5", Some(1234.5), None),
        ("($1,200.50)", Some(-1200.5), None),
        ("$-3", Some(-3.0), Some(-3.0)),
        ("−1,5E-01", None, Some(-0.15)),
        ("7-", Some(-7.0), Some(-7.0)),
        ("１２．５", Some(12.5), None),
        ("$ -", Some(0.0), Some(0.0)),
        ("+5%", Some(5.0), Some(5.0)),
    ] {
        let read = |mark| respell(text, mark).map(|number| number.plain.parse::<f64>().unwrap());
        assert_eq!(
            (read(DecimalMark::Point), read(DecimalMark::Comma)),
            (with_point, with_comma),
            "{text}"
        );
    }
    for text in [
        "",
        "-",
        "$",
        "()",
        ".",
        "e5",
        "1e",
        "1-2",
        "--1",
        "1,2,3",
        "1 2",
        "+4670123456",
        "$5%",
    ] {
        assert!(
            respell(text, DecimalMark::Point)
                .or(respell(text, DecimalMark::Comma))
                .is_none(),
            "{text}"
        );
    }
}

#[test]
fn the_short_way_agrees_with_the_parser() {
    for text in [
        "0",
        "-12",
        "1.",
        ".5",
        "-0.001",
        "123456789012345678",
        "0.12345678901234567890123",
        "123456789012345678.5",
    ] {
        let (short, parsed) = (
            simple(text.as_bytes()).unwrap().value,
            text.parse::<f64>().unwrap(),
        );
        assert!((short - parsed).abs() <= 1e-12 * parsed.abs(), "{text}");
    }
    for text in ["", "-", ".", "-.", "1.2.3", "1e5", "1234567890123456789"] {
        assert!(simple(text.as_bytes()).is_none(), "{text}");
    }
}

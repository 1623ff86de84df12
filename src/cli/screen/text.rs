//! Text as a terminal shows it: measured in its cells, and without the power to control it.

use unicode_segmentation::UnicodeSegmentation;
use unicode_width::UnicodeWidthStr;

/// With escapes for all that would move the cursor, start a command or turn the line around.
pub(in crate::cli) fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for letter in text.chars() {
        match letter {
            '\0'..='\x1f'
            | '\x7f'..='\u{9f}'
            | '\u{2028}'..='\u{202e}'
            | '\u{2066}'..='\u{2069}' => {
                shown.extend(letter.escape_default());
            }
            _ => shown.push(letter),
        }
    }
    shown
}

/// The same, but lines stay lines.
pub(in crate::cli) fn printable_lines(text: &str) -> String {
    let lines: Vec<_> = text.lines().map(printable).collect();
    lines.join("\n")
}

/// Of the longest line.
pub(super) fn width(text: &str) -> usize {
    let of_line = |line: &str| match line.is_ascii() {
        true => line.len(),
        false => line.graphemes(true).map(UnicodeWidthStr::width).sum(),
    };
    text.split('\n').map(of_line).max().unwrap_or(0)
}

/// The length in bytes of the longest start that fits.
fn fitting(line: &str, mut room: usize) -> usize {
    for (start, grapheme) in line.grapheme_indices(true) {
        match room.checked_sub(grapheme.width()) {
            Some(rest) => room = rest,
            None => return start,
        }
    }
    line.len()
}

pub(super) fn cut(line: &str, room: usize) -> String {
    match fitting(line, room) == line.len() {
        true => line.to_owned(),
        false => format!("{}…", &line[..fitting(line, room.saturating_sub(1))]),
    }
}

/// Breaks lines at a space where there is one.
pub(super) fn wrap(text: &str, room: usize) -> Vec<&str> {
    let mut lines = Vec::new();
    for mut rest in text.split('\n') {
        loop {
            let first = rest.graphemes(true).next().map_or(0, str::len);
            let end = fitting(rest, room).max(first);
            if end == rest.len() {
                lines.push(rest);
                break;
            }

            let space = match rest[end..].starts_with(' ') {
                true => Some(end),
                false => rest[..end].rfind(' ').filter(|space| *space > end / 3),
            };
            lines.push(&rest[..space.unwrap_or(end)]);
            rest = &rest[space.map_or(end, |space| space + 1)..];
        }
    }
    lines
}

//! Prepares text for a terminal: escapes control characters, and measures, cuts and wraps text.
//!
//! Widths count the terminal's cells. A wide character such as `漢` takes two, and text is only ever
//! split between graphemes.

use unicode_segmentation::UnicodeSegmentation;
use unicode_width::UnicodeWidthStr;

/// Escapes every character that could move the cursor, start a terminal command, or change the
/// direction of the text.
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

/// Escapes text as [`printable`] does, but keeps its line breaks.
pub(in crate::cli) fn printable_lines(text: &str) -> String {
    let lines: Vec<_> = text.lines().map(printable).collect();
    lines.join("\n")
}

/// Returns the width of the longest line of `text`.
pub(super) fn width(text: &str) -> usize {
    let of_line = |line: &str| match line.is_ascii() {
        true => line.len(),
        false => line.graphemes(true).map(UnicodeWidthStr::width).sum(),
    };
    text.split('\n').map(of_line).max().unwrap_or(0)
}

/// Returns the length in bytes of the longest prefix of `line` that fits in `room` cells.
fn fitting(line: &str, mut room: usize) -> usize {
    for (start, grapheme) in line.grapheme_indices(true) {
        match room.checked_sub(grapheme.width()) {
            Some(rest) => room = rest,
            None => return start,
        }
    }
    line.len()
}

/// Returns `line` if it fits in `room` cells, and otherwise a prefix of it that ends in `…`.
pub(super) fn cut(line: &str, room: usize) -> String {
    match fitting(line, room) == line.len() {
        true => line.to_owned(),
        false => format!("{}…", &line[..fitting(line, room.saturating_sub(1))]),
    }
}

/// Breaks `text` into lines of at most `room` cells, at a space where possible.
pub(super) fn wrap(text: &str, room: usize) -> Vec<&str> {
    let mut lines = Vec::new();
    for mut rest in text.split('\n') {
        loop {
            // Each line takes at least one grapheme, even one that does not fit, so the loop ends.
            let first = rest.graphemes(true).next().map_or(0, str::len);
            let end = fitting(rest, room).max(first);
            if end == rest.len() {
                lines.push(rest);
                break;
            }

            // A space in the first third of the line is ignored, as it would waste most of the
            // line.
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

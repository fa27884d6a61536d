//! What TOML and YAML spell alike: quoted text, and members between brackets, parted by commas.

use std::ops::Range;

use super::lines::{self, insert, splice};

/// Always one line, with an escape for whatever some parser takes for a line break or refuses.
pub(super) fn quoted(text: &str) -> String {
    let escaped = text.chars().map(|c| match c {
        '"' | '\\' => format!("\\{c}"),
        '\0'..='\x1f'
        | '\x7f'..='\u{9f}'
        | '\u{2028}'
        | '\u{2029}'
        | '\u{feff}'
        | '\u{fffe}'
        | '\u{ffff}' => {
            format!("\\u{:04X}", u32::from(c))
        }
        _ => c.to_string(),
    });
    format!("\"{}\"", escaped.collect::<String>())
}

/// Adds `new` to the collection whose bracket opens at `opening`.
pub(super) fn append(text: &str, opening: usize, members: &[Range<usize>], new: &str) -> Option<String> {
    let Some(last) = members.last() else { return insert(text, opening + 1, new) };
    if !has_own_lines(text, last) {
        return insert(text, last.end, &format!(", {new}"));
    }
    let (indentation, next_line) = (lines::before(text, last.start), lines::next(text, last.end));
    if comma_after(text, last).is_some() {
        insert(text, next_line, &format!("{indentation}{new},\n"))
    } else {
        insert(&insert(text, next_line, &format!("{indentation}{new}\n"))?, last.end, ",")
    }
}

pub(super) fn remove(text: &str, members: &[Range<usize>], index: usize) -> Option<String> {
    let (member, previous) = (members.get(index)?, members[..index].last());
    let comma = comma_after(text, member);
    if has_own_lines(text, member) {
        let text = splice(text, lines::around(text, member), "")?;
        return match previous.and_then(|previous| comma_after(&text, previous)) {
            Some(at) if comma.is_none() => splice(&text, at..at + 1, ""),
            _ => Some(text),
        };
    }
    let range = match (previous, comma) {
        (Some(previous), _) if !text.get(previous.end..member.start)?.contains('#') => {
            previous.end..member.end
        }
        (_, Some(at)) => member.start..at + 1 + lines::indentation(lines::after(text, at + 1)).len(),
        (_, None) => member.clone(),
    };
    splice(text, range, "")
}

fn has_own_lines(text: &str, member: &Range<usize>) -> bool {
    let rest = lines::after(text, member.end).trim_start_matches([' ', '\t', ',']);
    lines::before(text, member.start).trim().is_empty() && rest.starts_with(['#', '\n'])
}

fn comma_after(text: &str, member: &Range<usize>) -> Option<usize> {
    let at = member.end + lines::indentation(lines::after(text, member.end)).len();
    lines::after(text, at).starts_with(',').then_some(at)
}

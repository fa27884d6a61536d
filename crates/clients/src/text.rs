//! Between a file's bytes and the plain lines that the formats see.

use crate::Problem;

const BYTE_ORDER_MARK: &str = "\u{feff}";

pub(crate) struct Text {
    encoding: Encoding,
    mark: &'static str,
    body: String,
}

#[derive(Clone, Copy)]
enum Encoding {
    Utf8,
    Utf16Le,
    Utf16Be,
}

impl Text {
    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, Problem> {
        // Every format starts with ASCII, so a zero byte shows UTF-16 that has no mark.
        let (encoding, decoded) = match bytes {
            [0xff, 0xfe, ..] | [_, 0, ..] => (Encoding::Utf16Le, utf16(bytes, u16::from_le_bytes)?),
            [0xfe, 0xff, ..] | [0, _, ..] => (Encoding::Utf16Be, utf16(bytes, u16::from_be_bytes)?),
            _ => {
                let text = str::from_utf8(bytes).map_err(|error| not_text(&bytes[..error.valid_up_to()]))?;
                (Encoding::Utf8, text.to_owned())
            }
        };
        // The YAML parser would take it for the end of the file.
        if let Some((before, _)) = decoded.split_once('\0') {
            return Err(not_text(before.as_bytes()));
        }
        let mark = if decoded.starts_with(BYTE_ORDER_MARK) { BYTE_ORDER_MARK } else { "" };
        Ok(Self { encoding, mark, body: decoded[mark.len()..].to_owned() })
    }

    pub(crate) fn with_line_feeds(&self) -> String {
        self.body.replace("\r\n", "\n")
    }

    /// Runs `edit` on lines that each end in a line feed, and writes the result the way this text was.
    pub(crate) fn edit(&self, edit: impl FnOnce(&str) -> Option<String>) -> Option<Vec<u8>> {
        let ending = self.body.split_inclusive('\n').next().map_or("\n", line_ending);
        let is_open_ended = !self.body.is_empty() && !self.body.ends_with('\n');
        let old = format!("{}{}", self.body, if is_open_ended { ending } else { "" });
        let mut new = restore_endings(&old, &edit(&old.replace("\r\n", "\n"))?);
        if is_open_ended && new.ends_with('\n') {
            new.truncate(new.len() - line_ending(&new).len());
        }
        new.insert_str(0, self.mark);
        Some(match self.encoding {
            Encoding::Utf8 => new.into_bytes(),
            Encoding::Utf16Le => new.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            Encoding::Utf16Be => new.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        })
    }
}

fn line_ending(line: &str) -> &'static str {
    if line.ends_with("\r\n") { "\r\n" } else { "\n" }
}

/// A file may mix its endings, so the lines before and after the edit are taken from `old`.
fn restore_endings(old: &str, new: &str) -> String {
    let old: Vec<_> = old.split_inclusive('\n').collect();
    let new: Vec<_> = new.split_terminator('\n').collect();
    let is_same = |(old, new): &(&&str, &&str)| old.strip_suffix(line_ending(old)) == Some(new);
    let head = old.iter().zip(&new).take_while(is_same).count();
    let tail = old[head..].iter().rev().zip(new[head..].iter().rev()).take_while(is_same).count();
    let ending = old.get(head).or(old.last()).map_or("\n", |line| line_ending(line));
    let edited = new[head..new.len() - tail].iter().flat_map(|line| [*line, ending]);
    old[..head].iter().copied().chain(edited).chain(old[old.len() - tail..].iter().copied()).collect()
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Problem> {
    let (pairs, rest) = bytes.as_chunks();
    let mut text = String::new();
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(decoded.map_err(|_| not_text(text.as_bytes()))?);
    }
    if rest.is_empty() { Ok(text) } else { Err(not_text(text.as_bytes())) }
}

fn not_text(before: &[u8]) -> Problem {
    Problem::syntax(before, "it is not text in UTF-8 or UTF-16")
}

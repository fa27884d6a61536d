//! The one place where files are read and their bytes become text.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::source::Source;
use crate::tree::Node;
use crate::{Diagnostic, Environment, Report, Severity};

/// Generous, because some clients keep their history in the file that lists their servers.
const LARGEST_FILE: u64 = 32 << 20;

pub(crate) struct Decoded {
    pub(crate) source: Arc<Source>,
    /// Where the text has U+FFFD in place of bytes that could not be decoded, in order.
    pub(crate) damage: Vec<usize>,
}

/// Reads `path`, which messages will call `name`. The error says why not.
pub(crate) fn read(name: &str, path: &Path, environment: &Environment) -> Result<Decoded, String> {
    environment.note_read(path);
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes))
        .map_err(|error| cause(&error))?;
    if bytes.len() as u64 > LARGEST_FILE {
        return Err(format!("it is larger than {} MiB", LARGEST_FILE >> 20));
    }
    let (text, damage) = decode(&bytes);
    if text.contains('\0') {
        return Err("it is not text in UTF-8 or UTF-16".to_owned());
    }
    Ok(Decoded { source: Source::new(name, path.to_owned(), text), damage })
}

/// A text file as editors save it. The error says why not.
pub fn read_text(path: &Path) -> Result<String, String> {
    let decoded = read("", path, &Environment::new(Path::new(""), []))?;
    if decoded.damage.is_empty() {
        Ok(decoded.source.text.clone())
    } else {
        Err("it is not valid UTF-8".to_owned())
    }
}

/// [`read_text`], for what has been fetched.
pub fn decode_text(bytes: &[u8]) -> Result<String, String> {
    match decode(bytes) {
        (text, damage) if damage.is_empty() => Ok(text),
        _ => Err("it is not valid UTF-8".to_owned()),
    }
}

/// Reads a file that the command line names.
pub(crate) fn read_given(path: &Path, help: &str, environment: &Environment) -> Result<Decoded, Diagnostic> {
    let name = path.to_string_lossy();
    read(&name, &environment.resolve(environment.current_dir(), path), environment).map_err(|cause| {
        Diagnostic::new(Severity::Error, &format!("cannot read `{name}`: {cause}"), Some(help))
    })
}

/// Reads the file that a checked path in the configuration names. `comment` starts a line's comment
/// in that file, where bytes of another encoding do no harm.
pub(crate) fn read_named(
    path: &Node,
    comment: &str,
    environment: &Environment,
    report: &mut Report,
) -> Option<Arc<Source>> {
    let absolute = Path::new(path.text()?);
    let short = absolute.strip_prefix(environment.current_dir()).unwrap_or(absolute).to_string_lossy();
    let name = if path.written().contains("${") { path.written() } else { &short };
    match read(name, absolute, environment) {
        Ok(decoded) => {
            let Decoded { source, .. } = &decoded;
            let is_comment = |at: usize| {
                let before = &source.text[source.line_at(at).start..at];
                before.match_indices(comment).any(|(start, _)| {
                    let code = before[..start].replace("\\\\", "").replace("\\\"", "");
                    code.matches('"').count().is_multiple_of(2)
                        && (code.is_empty() || code.ends_with([' ', '\t', ';']))
                })
            };
            decoded.report_damage(&|at| !is_comment(at), report);
            Some(decoded.source)
        }
        Err(cause) => {
            report.error(&path.span, format!("cannot read `{name}`: {cause}"), "name a readable text file");
            None
        }
    }
}

pub(crate) fn cause(error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::NotFound => "it does not exist".to_owned(),
        io::ErrorKind::IsADirectory => "it is a folder".to_owned(),
        io::ErrorKind::PermissionDenied => "permission denied".to_owned(),
        _ => error.to_string(),
    }
}

impl Decoded {
    /// Reports the first undecodable byte that `matters`. One is enough: the remedy is the same.
    pub(crate) fn report_damage(&self, matters: &dyn Fn(usize) -> bool, report: &mut Report) {
        if let Some(&at) = self.damage.iter().find(|&&at| matters(at)) {
            let span = self.source.span(at..at + 1);
            span.reveal();
            report.error(
                &span,
                "this character is not valid UTF-8",
                "the file seems to use a legacy encoding such as Windows-1252; save it as UTF-8",
            );
        }
    }
}

fn decode(bytes: &[u8]) -> (String, Vec<usize>) {
    // Without a mark, UTF-16 shows in the zero bytes of its ASCII characters.
    let zeros_from = |first: usize| bytes.iter().take(512).skip(first).step_by(2).any(|byte| *byte == 0);
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ if zeros_from(1) && !zeros_from(0) => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, is_damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    let damage =
        text.match_indices(char::REPLACEMENT_CHARACTER).map(|(at, _)| at).filter(|_| is_damaged).collect();
    (text, damage)
}

//! A server's `env_file`: lines of `NAME=value`.

use std::path::Path;
use std::sync::Arc;

use crate::source::Source;
use crate::tree::{Kind, Map, Node, Value};
use crate::{Environment, Report, decode};

/// Adds the file's variables to the server's `env`, below those written there.
pub(crate) fn add_to_env(server: &mut Node, environment: &Environment, report: &mut Report) {
    if server.get("enabled").and_then(Node::boolean) == Some(false) {
        return;
    }
    let Some(path) = server.get("env_file") else { return };
    let Some(source) = decode::read_named(path, "#", environment, report) else { return };
    let mut env = variables(&source, report);
    if let Some(written) = server.take("env") {
        env.merge(written);
    }
    server.set(&["env"], env);
}

pub fn read_env_file(path: &Path, environment: &Environment) -> Result<Vec<(String, String)>, Report> {
    let mut report = Report::default();
    let env = variables(
        &decode::read_given(path, "name a file of `NAME=value` lines", environment)?.source,
        &mut report,
    );
    let pairs = env.entries().map(|(name, value)| (name.clone(), value.written().to_owned()));
    if report.is_empty() { Ok(pairs.collect()) } else { Err(report) }
}

fn variables(source: &Arc<Source>, report: &mut Report) -> Node {
    let mut env = Node::new(Value::Map(Map::new()), &source.span(0..0));
    let mut rest = source.text.trim_start();
    while !rest.is_empty() {
        let line = source.span(source.line_at(source.text.len() - rest.len()));
        let after_line = &source.text[line.range.end..];
        rest = match assignment(rest) {
            _ if rest.starts_with('#') => after_line,
            Some((name, value, after)) => {
                env.set(&[name], Node::scalar(Kind::Text, value, &line));
                after
            }
            None => {
                report.error(
                    &line,
                    "this line is not `NAME=value`",
                    "close any quote, or start a comment with `#`",
                );
                after_line
            }
        }
        .trim_start();
    }
    env
}

/// The name and value that `text` starts with, and what follows. A quoted value may span lines.
fn assignment(text: &str) -> Option<(&str, String, &str)> {
    let (name, rest) = text.strip_prefix("export ").unwrap_or(text).split_once('=')?;
    let name = name.trim_matches([' ', '\t']);
    if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || "_.-".contains(c)) {
        return None;
    }
    let mut characters = rest.trim_start_matches([' ', '\t']).chars();
    let Some(quote @ ('"' | '\'')) = characters.next() else {
        let (line, after) = rest.split_once('\n').unwrap_or((rest, ""));
        return Some((name, line.split(" #").next()?.trim().to_owned(), after));
    };
    let mut value = String::new();
    loop {
        match characters.next()? {
            c if c == quote => return Some((name, value, characters.as_str())),
            '\\' if quote == '"' => match characters.next()? {
                'n' => value.push('\n'),
                c @ ('"' | '\\') => value.push(c),
                c => value.extend(['\\', c]),
            },
            c => value.push(c),
        }
    }
}

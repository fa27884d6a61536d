//! `${VAR}`, `${VAR:-default}`, `${VAR:?message}`, `${file:PATH}`, `${secret:NAME}` and the escape `$${`.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use crate::snippet::{Expansion, Replacement};
use crate::tree::{Node, Value, Variables};
use crate::{Environment, Report, decode};

/// Makes `text` expand to itself.
pub(crate) fn escape(text: &str) -> String {
    text.replace("${", "$${")
}

/// One `${…}` or `$${` in a text.
pub(crate) struct Reference<'a> {
    pub(crate) range: Range<usize>,
    pub(crate) form: Form<'a>,
}

pub(crate) enum Form<'a> {
    Escape,
    /// What stands between the braces.
    Braced(&'a str),
    Unclosed,
}

pub(crate) fn references(text: &str) -> Vec<Reference<'_>> {
    let (mut found, mut from) = (Vec::new(), 0);
    while let Some(start) = text[from..].find("${").map(|at| from + at) {
        let inside = start + 2;
        let (range, form) = if text[from..start].ends_with('$') {
            (start - 1..inside, Form::Escape)
        } else if let Some(length) = text[inside..].find('}') {
            (start..inside + length + 1, Form::Braced(&text[inside..inside + length]))
        } else {
            (start..text.len(), Form::Unclosed)
        };
        from = range.end;
        found.push(Reference { range, form });
    }
    found
}

/// Replaces each `${…}` for whose inside `replace` has a text, and leaves the rest as written.
pub(crate) fn rewrite(text: &str, replace: &dyn Fn(&str) -> Option<String>) -> String {
    let mut result = text.to_owned();
    for Reference { range, form } in references(text).into_iter().rev() {
        if let Form::Braced(inside) = form
            && let Some(replacement) = replace(inside)
        {
            result.replace_range(range, &replacement);
        }
    }
    result
}

pub(crate) fn names_a_secret(text: &str) -> bool {
    references(text)
        .iter()
        .any(|found| matches!(found.form, Form::Braced(inside) if inside.starts_with("secret:")))
}

enum Variable<'a> {
    /// The text that `$${` stands for.
    Escape,
    Plain(&'a str),
    WithDefault(&'a str, &'a str),
    Required(&'a str, &'a str),
    File(&'a str),
    Secret(&'a str),
}

/// A message and its help.
type Fault = (String, String);

/// Replaces the variables of a scalar with their values. A fault leaves the node faulty.
pub(crate) fn expand(node: &mut Node, environment: &Environment, report: &mut Report) {
    let Some(written) = pending_text(node) else { return };
    let (mut text, mut replacements, mut copied) = (String::new(), Vec::new(), 0);
    let mut faults = Vec::new();
    for Reference { range, form } in references(&written) {
        text.push_str(&written[copied..range.start]);
        copied = range.end;
        let value =
            parse(&form).and_then(|variable| value(&variable, node.span.source.folder(), environment));
        if let (Form::Braced(_), Ok(value)) = (&form, &value) {
            environment.note_expanded(value);
        }
        match value {
            Ok(value) => {
                replacements
                    .push(Replacement { written: range, expanded: text.len()..text.len() + value.len() });
                text.push_str(&value);
            }
            Err(fault) => faults.push((range, fault)),
        }
    }
    text.push_str(&written[copied..]);
    settle(node, text, Variables::Expanded(Arc::new(Expansion { written, replacements })), faults, report);
}

/// Checks the variables of a scalar and keeps them, so that the text can move to another file.
pub(crate) fn keep(node: &mut Node, environment: &Environment, report: &mut Report) {
    let Some(written) = pending_text(node) else { return };
    let references = references(&written);
    if references.iter().all(|reference| matches!(reference.form, Form::Escape)) {
        return expand(node, environment, report);
    }
    let faults =
        references.into_iter().filter_map(|found| Some((found.range, parse(&found.form).err()?))).collect();
    let text = rewrite(&written, &|inside| {
        let path = environment.resolve(node.span.source.folder(), inside.strip_prefix("file:")?);
        Some(format!("${{file:{}}}", path.display()))
    });
    settle(node, text, Variables::Kept, faults, report);
}

fn pending_text(node: &Node) -> Option<String> {
    let Value::Scalar(scalar) = &node.value else { return None };
    (matches!(scalar.variables, Variables::Pending) && scalar.text.contains("${"))
        .then(|| scalar.text.clone())
}

fn settle(
    node: &mut Node,
    text: String,
    state: Variables,
    faults: Vec<(Range<usize>, Fault)>,
    report: &mut Report,
) {
    let Some(snippet) = node.snippet() else { return };
    match &mut node.value {
        Value::Scalar(scalar) if faults.is_empty() => (scalar.text, scalar.variables) = (text, state),
        value => *value = Value::Faulty,
    }
    for (range, (message, help)) in faults {
        report.error(&snippet.locate(range), message, help);
    }
}

fn parse<'a>(form: &Form<'a>) -> Result<Variable<'a>, Fault> {
    let malformed = |message: &str| {
        let help = "write `${NAME}`, `${NAME:-default}`, `${file:PATH}` or `${secret:NAME}`, or `$${` for a literal `${`";
        Err((message.to_owned(), help.to_owned()))
    };
    let inside = match form {
        Form::Escape => return Ok(Variable::Escape),
        Form::Unclosed => return malformed("this `${` has no closing `}`"),
        Form::Braced(inside) if inside.contains("${") => return malformed("a variable cannot hold another"),
        Form::Braced(inside) => inside,
    };
    let (name, rest) = inside.split_at(inside.find(':').unwrap_or(inside.len()));
    // Elsewhere a dash is a slip for `:-`, but the names of ToolHive's secrets have them.
    let punctuation = if name.starts_with("TOOLHIVE_SECRET_") { "_-." } else { "_" };
    let is_name = name.starts_with(|c: char| !c.is_ascii_digit())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || punctuation.contains(c));
    match (name, rest.split_at_checked(2)) {
        _ if !is_name => malformed("this is not the name of a variable"),
        _ if rest.is_empty() => Ok(Variable::Plain(name)),
        (_, Some((":-", default))) => Ok(Variable::WithDefault(name, default)),
        (_, Some((":?", message))) => Ok(Variable::Required(name, message)),
        ("file", _) => Ok(Variable::File(&rest[1..])),
        ("secret", _) => Ok(Variable::Secret(&rest[1..])),
        _ => malformed(&format!("`${{{name}:…}}` is not a kind of variable that Tollhouse knows")),
    }
}

fn value(variable: &Variable, folder: &Path, environment: &Environment) -> Result<String, Fault> {
    let non_empty = |name| environment.variable(name).filter(|value| !value.is_empty());
    match *variable {
        Variable::Escape => Ok("${".to_owned()),
        Variable::Plain(name) => environment.variable(name).map(str::to_owned).ok_or_else(|| {
            let help = format!("set it before starting Tollhouse, or give a default: `${{{name}:-value}}`");
            (format!("environment variable `{name}` is not set"), help)
        }),
        Variable::WithDefault(name, default) => Ok(non_empty(name).unwrap_or(default).to_owned()),
        Variable::Required(name, message) => non_empty(name).map(str::to_owned).ok_or_else(|| {
            let message = if message.is_empty() { &format!("`{name}` is empty or not set") } else { message };
            (message.to_owned(), format!("set `{name}` in the environment before starting Tollhouse"))
        }),
        Variable::Secret(name) => environment.secret(name).map_err(|cause| {
            let (message, help) = cause.rsplit_once("; ").unwrap_or((&cause, "see `tollhouse secret list`"));
            (message.to_owned(), help.to_owned())
        }),
        Variable::File(path) => {
            file_text(path, &environment.resolve(folder, path), environment).map_err(|cause| {
                let help = "the path starts from the folder of this file, and must name UTF-8 text";
                (format!("cannot read `{path}`: {cause}"), help.to_owned())
            })
        }
    }
}

fn file_text(name: &str, path: &Path, environment: &Environment) -> Result<String, String> {
    let decoded = decode::read(name, path, environment)?;
    if !decoded.damage.is_empty() {
        return Err("it is not valid UTF-8".to_owned());
    }
    Ok(decoded.source.text.trim_end_matches('\n').to_owned())
}

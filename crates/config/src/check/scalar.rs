//! The checks and coercions of single values.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::formats::{self, Expected};
use super::shape::Shape;
use super::{Checker, Place, Purpose};
use crate::model::storage::sqlite_path;
use crate::model::units::size;
use crate::snippet::Expansion;
use crate::tree::{Kind, Node, Value, Variables};
use crate::{Mount, MountSource, Package, decode, expand, suggest};

/// The value for the model, or what was wanted instead and a help text.
type Verdict = Result<(Kind, String), (String, String)>;

impl Checker<'_> {
    pub(super) fn scalar(&mut self, node: &mut Node, shape: &Shape, place: Place) {
        let format = if let Shape::Text { format, .. } = shape { format.as_str() } else { "" };
        if formats::is_url(format) {
            node.span.reveal_url();
        } else if format == "program" {
            node.span.reveal_program();
        } else if !place.is_secret {
            node.span.reveal();
        }
        self.expand(node, place);
        let is_path = matches!(format, "file" | "folder" | "new-file" | "later-file")
            || (format == "repository" && node.text().is_some_and(|text| !text.contains(':')));
        let Some(text) = node.text() else {
            if is_path && !node.written().starts_with("${") {
                let folder = expand::escape(&node.span.source.folder().to_string_lossy());
                node.set_text(
                    self.environment.resolve(folder.as_ref(), node.written()).to_string_lossy().into(),
                );
            }
            return;
        };
        let verdict = match shape {
            Shape::Bool => (node.boolean().map(|value| (Kind::Bool, value.to_string())))
                .ok_or_else(|| ("`true` or `false`".to_owned(), "write one of those two words".to_owned())),
            Shape::Integer(range) => integer(text, range),
            Shape::Size(range) => byte_size(text, range),
            Shape::Choice(choices) => choice(node, choices),
            Shape::Text { may_be_empty: false, .. } if text.trim().is_empty() => {
                return self.fault(node, format!("{} is empty", place.label), "give it a value");
            }
            _ if is_path => return self.path(node, format, place),
            _ if format == "mount" => return self.mount(node, place),
            _ if format == "image-or-package"
                && let Some(folder) = Package::parse(text.trim()).as_ref().and_then(Package::folder) =>
            {
                let Some(folder) = self.existing(node, folder, place) else { return };
                Ok((Kind::Text, format!("go://{}", folder.display())))
            }
            _ if format == "database"
                && let Some(path) = sqlite_path(text.trim()) =>
            {
                self.sqlite(node, path)
            }
            _ => (formats::normalise(format, text).map(|text| (Kind::Text, text)))
                .map_err(|Expected(wanted, help)| (wanted.to_owned(), help.to_owned())),
        };
        match (verdict, &mut node.value) {
            (Ok(checked), Value::Scalar(scalar)) => (scalar.kind, scalar.text) = checked,
            (Ok(_), _) => {}
            (Err((wanted, help)), _) => self.fault(node, format!("{} must be {wanted}", place.label), help),
        }
    }

    fn mount(&mut self, node: &mut Node, place: Place) {
        let parse = |text: String| Mount::try_from(text.clone()).map(|mount| (text, mount));
        let resolved = match parse(node.text().unwrap_or_default().trim().to_owned()) {
            Ok((_, Mount { source: MountSource::Path(path), target })) => {
                let Some(path) = self.existing(node, &path, place) else { return };
                let target = target.map(|target| format!(":{}", target.display())).unwrap_or_default();
                match path.to_string_lossy() {
                    path if path.contains(':') => {
                        Err("its full path has a colon; move it, or mount a link to it")
                    }
                    path => parse(format!("{path}{target}")),
                }
            }
            other => other,
        };
        match resolved {
            Ok((text, _)) => node.set_text(text),
            Err(help) => self.fault(node, format!("{} cannot be mounted", place.label), help),
        }
    }

    /// The full path of what is part of a value.
    fn existing(&mut self, node: &mut Node, given: &Path, place: Place) -> Option<PathBuf> {
        let folder = node.span.source.folder();
        let path = self.environment.resolve(folder, given);
        let is_needed = self.purpose == Purpose::Load && !place.is_disabled;
        let Some(error) = std::fs::metadata(&path).err().filter(|_| is_needed) else { return Some(path) };
        let help =
            format!("create it, or correct the path; a relative one starts from `{}`", folder.display());
        self.fault(node, format!("cannot use `{}`: {}", node.written(), decode::cause(&error)), help);
        None
    }

    fn sqlite(&self, node: &Node, path: &str) -> Verdict {
        if path.is_empty() || path.contains('?') || path == ":memory:" {
            return Err((
                "a file's path after `sqlite://`, with no options".to_owned(),
                "write it like `sqlite://tollhouse.db`".to_owned(),
            ));
        }
        Ok((
            Kind::Text,
            format!("sqlite://{}", self.environment.resolve(node.span.source.folder(), path).display()),
        ))
    }

    fn path(&mut self, node: &mut Node, format: &str, place: Place) {
        let wants_folder = format == "folder";
        let path = self.environment.resolve(node.span.source.folder(), node.text().unwrap_or_default());
        let cause = match std::fs::metadata(&path) {
            _ if self.purpose == Purpose::Convert || place.is_disabled => None,
            // A source that is missing shows in its status, and may come later.
            _ if matches!(format, "later-file" | "repository") => None,
            Ok(found) if found.is_dir() == wants_folder => None,
            Ok(_) => Some(if wants_folder { "it is not a folder" } else { "it is a folder" }.to_owned()),
            Err(_) if format == "new-file" => {
                (!path.parent().is_some_and(Path::is_dir)).then(|| "its folder does not exist".to_owned())
            }
            Err(error) => Some(decode::cause(&error)),
        };
        if let Some(cause) = cause {
            let help = format!("a relative path starts from `{}`", node.span.source.folder().display());
            return self.fault(node, format!("cannot use `{}`: {cause}", node.written()), help);
        }
        let written = node.written().to_owned();
        if let Value::Scalar(scalar) = &mut node.value {
            scalar.variables = Variables::Expanded(Arc::new(Expansion { written, replacements: Vec::new() }));
            (scalar.kind, scalar.text) = (Kind::Text, path.to_string_lossy().into_owned());
        }
    }
}

fn integer(text: &str, range: &RangeInclusive<u64>) -> Verdict {
    let digits = text.trim().replace('_', "");
    match digits.strip_suffix(".0").unwrap_or(&digits).parse() {
        Ok(number) if range.contains(&number) => Ok((Kind::Number, number.to_string())),
        _ => Err((
            format!("a whole number from {} to {}", range.start(), range.end()),
            "write digits only, with no unit or separator".to_owned(),
        )),
    }
}

fn byte_size(text: &str, range: &RangeInclusive<u64>) -> Verdict {
    match size::parse(text) {
        Some(bytes) if range.contains(&(bytes as u64)) => Ok((Kind::Text, text.to_owned())),
        _ => Err((
            format!("a size from {} to {}", size::display(*range.start()), size::display(*range.end())),
            "write a number and a unit, such as `512KiB` or `16MiB`".to_owned(),
        )),
    }
}

fn choice(node: &Node, choices: &[String]) -> Verdict {
    let names = choices.iter().map(String::as_str);
    match names.clone().find(|name| node.text().map(str::trim) == Some(name)) {
        Some(name) => Ok((Kind::Text, name.to_owned())),
        None => Err((
            format!("one of: {}", suggest::list(names.clone())),
            suggest::closest(node.written(), names).map_or_else(
                || "write one of these values".to_owned(),
                |name| format!("did you mean `{name}`?"),
            ),
        )),
    }
}

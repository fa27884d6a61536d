//! One tree for YAML, JSON and TOML, in which every node knows where it was written.

use std::sync::Arc;

use indexmap::IndexMap;

use crate::snippet::Expansion;
use crate::source::Span;
use crate::{Report, Snippet};

#[derive(Clone)]
pub(crate) struct Node {
    pub(crate) value: Value,
    /// The text of a scalar. For a list or mapping, only the point where it starts.
    pub(crate) span: Span,
    /// The key that this is the value of. It stays when an importer files the node under another.
    pub(crate) key: Option<Span>,
}

#[derive(Clone)]
pub(crate) enum Value {
    Null,
    Scalar(Scalar),
    List(Vec<Node>),
    Map(Map),
    /// Something unusable stood here. It keeps the place, so that one fault causes no others.
    Faulty,
}

pub(crate) type Map = IndexMap<String, Node>;

/// Numbers and booleans keep their text, for the places that want a string or exact digits.
#[derive(Clone)]
pub(crate) struct Scalar {
    pub(crate) kind: Kind,
    pub(crate) text: String,
    pub(crate) variables: Variables,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Text,
    Number,
    Bool,
}

/// What `${…}` means in a scalar's text.
#[derive(Clone)]
pub(crate) enum Variables {
    /// It is a variable that has not been looked at yet.
    Pending,
    /// It is plain text.
    Literal,
    /// It is plain text now, and this is what was written.
    Expanded(Arc<Expansion>),
    /// It is a variable that is left for whoever loads the converted file.
    Kept,
}

impl Node {
    pub(crate) fn new(value: Value, span: &Span) -> Self {
        Self { value, span: span.clone(), key: None }
    }

    pub(crate) fn scalar(kind: Kind, text: impl Into<String>, span: &Span) -> Self {
        Self::new(Value::Scalar(Scalar { kind, text: text.into(), variables: Variables::Pending }), span)
    }

    /// A value that follows from this one. Its faults point at this one's key.
    pub(crate) fn derive(&self, value: Value) -> Self {
        Self { value, span: self.place().clone(), key: self.key.clone() }
    }

    /// Like [`Self::derive`], for text without variables.
    pub(crate) fn derive_text(&self, text: impl Into<String>) -> Self {
        self.derive(Value::Scalar(Scalar {
            kind: Kind::Text,
            text: text.into(),
            variables: Variables::Literal,
        }))
    }

    /// Like [`Self::derive`], for text with variables to expand.
    pub(crate) fn derive_template(&self, text: impl Into<String>) -> Self {
        self.derive(Value::Scalar(Scalar {
            kind: Kind::Text,
            text: text.into(),
            variables: Variables::Pending,
        }))
    }

    pub(crate) fn derive_map(&self) -> Self {
        self.derive(Value::Map(Map::new()))
    }

    /// The key if there is one, or else the value.
    pub(crate) fn place(&self) -> &Span {
        self.key.as_ref().unwrap_or(&self.span)
    }

    /// The key in the user's own spelling.
    pub(crate) fn key_name(&self) -> &str {
        let name = self.key.as_ref().map_or("", |key| key.text().trim_matches(['"', '\'']));
        // A key without a value may be a whole entry that lacks its colon, secret included.
        if matches!(self.value, Value::Null) { name.split([' ', '=']).next().unwrap_or(name) } else { name }
    }

    /// A scalar's text, unless that depends on a variable that is kept.
    pub(crate) fn text(&self) -> Option<&str> {
        match &self.value {
            Value::Scalar(Scalar { variables: Variables::Kept, .. }) => None,
            Value::Scalar(scalar) => Some(&scalar.text),
            _ => None,
        }
    }

    /// A scalar's text before expansion. Messages quote only this, never a variable's value.
    pub(crate) fn written(&self) -> &str {
        match &self.value {
            Value::Scalar(Scalar { variables: Variables::Expanded(expansion), .. }) => &expansion.written,
            Value::Scalar(scalar) => &scalar.text,
            _ => "",
        }
    }

    pub(crate) fn set_text(&mut self, text: String) {
        if let Value::Scalar(scalar) = &mut self.value {
            scalar.text = text;
        }
    }

    pub(crate) fn boolean(&self) -> Option<bool> {
        self.text()?.trim().to_ascii_lowercase().parse().ok()
    }

    pub(crate) fn snippet(&self) -> Option<Snippet> {
        let Value::Scalar(scalar) = &self.value else { return None };
        let expansion = match &scalar.variables {
            Variables::Expanded(expansion) => Some(Arc::clone(expansion)),
            _ => None,
        };
        Some(Snippet::written_at(&scalar.text, self.span.clone(), expansion))
    }

    pub(crate) fn is_faulty(&self) -> bool {
        matches!(self.value, Value::Faulty)
    }

    /// Whether this is null, or a list or mapping with nothing in it.
    pub(crate) fn is_blank(&self) -> bool {
        match &self.value {
            Value::Null => true,
            Value::List(items) => items.is_empty(),
            Value::Map(map) => map.is_empty(),
            Value::Scalar(_) | Value::Faulty => false,
        }
    }

    pub(crate) fn is_list(&self) -> bool {
        matches!(self.value, Value::List(_))
    }

    pub(crate) fn items(&self) -> &[Node] {
        if let Value::List(items) = &self.value { items } else { &[] }
    }

    pub(crate) fn map(&self) -> Option<&Map> {
        if let Value::Map(map) = &self.value { Some(map) } else { None }
    }

    pub(crate) fn map_mut(&mut self) -> Option<&mut Map> {
        if let Value::Map(map) = &mut self.value { Some(map) } else { None }
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = (&String, &Node)> {
        self.map().into_iter().flatten()
    }

    pub(crate) fn entries_mut(&mut self) -> impl Iterator<Item = (&String, &mut Node)> {
        self.map_mut().into_iter().flatten()
    }

    pub(crate) fn get(&self, key: &str) -> Option<&Node> {
        self.map()?.get(key)
    }

    pub(crate) fn get_mut(&mut self, key: &str) -> Option<&mut Node> {
        self.map_mut()?.get_mut(key)
    }

    pub(crate) fn has(&self, key: &str) -> bool {
        self.get(key).is_some()
    }

    pub(crate) fn at(&self, path: &[&str]) -> Option<&Node> {
        path.iter().try_fold(self, |node, key| node.get(key))
    }

    pub(crate) fn items_at(&self, path: &[&str]) -> &[Node] {
        self.at(path).map_or(&[], Node::items)
    }

    pub(crate) fn entries_at<'a>(
        &'a self,
        path: &[&str],
    ) -> impl Iterator<Item = (&'a String, &'a Node)> + use<'a> {
        self.at(path).and_then(Node::map).into_iter().flatten()
    }

    pub(crate) fn take(&mut self, key: &str) -> Option<Node> {
        self.map_mut()?.shift_remove(key)
    }

    /// Puts `node` at `path`, making the mappings on the way.
    pub(crate) fn set(&mut self, path: &[&str], node: Node) {
        let Some(map) = self.map_mut() else { return };
        match path {
            [] => {}
            [key] => drop(map.insert((*key).to_owned(), node)),
            [key, rest @ ..] => {
                map.entry((*key).to_owned()).or_insert_with(|| node.derive_map()).set(rest, node);
            }
        }
    }

    /// Lays a later file over this one: mappings merge by key, and anything else is replaced.
    pub(crate) fn merge(&mut self, later: Node) {
        match (&mut self.value, later.value) {
            (Value::Map(map), Value::Map(entries)) => {
                for (key, node) in entries {
                    match map.get_mut(&key) {
                        Some(earlier) => earlier.merge(node),
                        None => drop(map.insert(key, node)),
                    }
                }
            }
            (_, value) => *self = Self { value, ..later },
        }
    }

    pub(crate) fn for_each_scalar(&mut self, visit: &mut dyn FnMut(&mut Scalar)) {
        match &mut self.value {
            Value::Scalar(scalar) => visit(scalar),
            Value::List(items) => items.iter_mut().for_each(|item| item.for_each_scalar(visit)),
            Value::Map(map) => map.values_mut().for_each(|node| node.for_each_scalar(visit)),
            Value::Null | Value::Faulty => {}
        }
    }

    /// For products in whose files `${…}` is plain text.
    pub(crate) fn make_literal(&mut self) {
        self.for_each_scalar(&mut |scalar| scalar.variables = Variables::Literal);
    }

    /// Whether `test` holds for this node or any below it.
    pub(crate) fn any(&self, test: &dyn Fn(&Node) -> bool) -> bool {
        test(self)
            || self.items().iter().chain(self.entries().map(|(_, node)| node)).any(|node| node.any(test))
    }

    /// What this is, for a message that must not quote it.
    pub(crate) fn describe(&self) -> &'static str {
        match &self.value {
            Value::Null | Value::Faulty => "nothing",
            Value::Scalar(Scalar { kind: Kind::Text, .. }) => "text",
            Value::Scalar(Scalar { kind: Kind::Number, .. }) => "a number",
            Value::Scalar(Scalar { kind: Kind::Bool, .. }) => "a boolean",
            Value::List(_) => "a list",
            Value::Map(_) => "a mapping",
        }
    }
}

/// Adds an entry as a file wrote it. A repeated key is a fault, since readers disagree on which wins.
pub(crate) fn insert_once(map: &mut Map, name: String, node: Node, report: &mut Report) {
    if let Some(first) = map.get(&name) {
        let help = format!("it is first set on line {}; keep one of the two", first.place().position().line);
        report.error(node.place(), format!("duplicate key `{name}`"), help);
    } else {
        map.insert(name, node);
    }
}

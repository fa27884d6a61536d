//! TOML. Edits go by the parser's spans: printing a document anew would regroup its dotted keys, and drop
//! the comments above a removed table.

use std::ops::Range;

use serde_json::Value;
use toml_edit::{Document, Item, TableLike, Value as Toml};

use super::{Change, Step, inline, lines};
use crate::Problem;

pub(super) fn parse(text: &str) -> Result<Value, Problem> {
    let document = Document::parse(text).map_err(|error| {
        let before = error.span().and_then(|span| text.as_bytes().get(..span.start)).unwrap_or_default();
        Problem::syntax(before, format!("invalid TOML ({})", error.message()))
    })?;
    Ok(table_data(document.as_table()))
}

fn table_data(table: &dyn TableLike) -> Value {
    let data = |item: &Item| match item {
        Item::None => Value::Null,
        Item::Value(value) => value_data(value),
        Item::Table(table) => table_data(table),
        Item::ArrayOfTables(tables) => tables.iter().map(|table| table_data(table)).collect(),
    };
    table.iter().map(|(key, item)| (key, data(item))).collect()
}

fn value_data(value: &Toml) -> Value {
    match value {
        Toml::String(string) => string.value().as_str().into(),
        Toml::Integer(integer) => (*integer.value()).into(),
        Toml::Float(float) => (*float.value()).into(),
        Toml::Boolean(boolean) => (*boolean.value()).into(),
        Toml::Datetime(time) => time.value().to_string().into(),
        Toml::Array(array) => array.iter().map(value_data).collect(),
        Toml::InlineTable(table) => table_data(table),
    }
}

pub(super) fn edit(text: &str, change: &Change) -> Option<String> {
    let document = Document::parse(text).ok()?;
    let parent = change.parent.iter().try_fold(document.as_item(), |item, step| child(item, *step))?;
    match (child(parent, change.member), change.value) {
        (Some(old), Some(value)) => lines::splice(text, old.span()?, &written(value)),
        (None, Some(value)) => add(text, parent, change, value),
        (_, None) if parent.is_value() => {
            let index = match change.member {
                Step::Key(key) => parent.as_table_like()?.iter().position(|(other, _)| other == key)?,
                Step::Index(index) => index,
            };
            inline::remove(text, &inline_members(parent)?, index)
        }
        (old, None) => remove_lines(text, old?),
    }
}

fn child<'a>(item: &'a Item, step: Step) -> Option<&'a Item> {
    match step {
        Step::Key(key) => item.get(key),
        Step::Index(index) => item.get(index),
    }
}

fn add(text: &str, parent: &Item, change: &Change, value: &Value) -> Option<String> {
    let member = change.member.key().map_or_else(|| written(value), |key| pair(key, value));
    if parent.is_value() {
        return inline::append(text, parent.span()?.start, &inline_members(parent)?, &member);
    }
    if !value.is_object() && !value.is_array() {
        let header = parent.span()?;
        let indentation = lines::before(text, header.start);
        let values = parent.as_table()?.get_values();
        let end = values.iter().filter_map(|(_, value)| Some(value.span()?.end)).fold(header.end, usize::max);
        return lines::insert(text, lines::next(text, end), &format!("{indentation}{member}\n"));
    }
    let path: Vec<_> = change.parent.iter().chain([&change.member]).filter_map(|step| step.key()).collect();
    let gap = if text.is_empty() { "" } else { "\n" };
    Some([text, gap, &table(&path, parent.is_array_of_tables(), value)?].concat())
}

/// An entry under its header. `value` may also be a new section that holds just the entry.
fn table(path: &[&str], is_in_list: bool, value: &Value) -> Option<String> {
    if let Some(list) = value.as_array() {
        return table(path, true, list.first()?);
    }
    let members = value.as_object()?;
    if let Some((name, entry)) = members.iter().find(|(_, member)| member.is_object()) {
        return table(&[path, &[name]].concat(), false, entry);
    }
    let path = path.iter().map(|part| key(part)).collect::<Vec<_>>().join(".");
    let header = if is_in_list { format!("[[{path}]]\n") } else { format!("[{path}]\n") };
    Some(members.iter().fold(header, |text, (key, value)| text + &pair(key, value) + "\n"))
}

fn remove_lines(text: &str, item: &Item) -> Option<String> {
    let mut spans = Vec::new();
    collect_spans(item, &mut spans);
    spans.sort_by_key(|span| span.start);
    let (mut kept, mut from) = (String::new(), 0);
    for range in spans.iter().map(|span| lines::around(text, span)) {
        kept.push_str(text.get(from..range.start.max(from))?);
        // The blank line above a header belongs to it.
        let is_header = text.get(range.clone())?.trim_start().starts_with('[');
        if is_header && (kept.ends_with("\n\n") || kept == "\n") {
            kept.pop();
        }
        from = range.end.max(from);
    }
    Some(kept + text.get(from..)?)
}

/// A table's sub-tables and dotted keys may be anywhere in the file.
fn collect_spans(item: &Item, spans: &mut Vec<Range<usize>>) {
    let Some(table) = item.as_table() else { return spans.extend(item.span()) };
    spans.extend(table.span().filter(|_| !table.is_implicit() && !table.is_dotted()));
    for (_, member) in table {
        collect_spans(member, spans);
    }
}

fn inline_members(parent: &Item) -> Option<Vec<Range<usize>>> {
    if let Some(array) = parent.as_array() {
        return array.iter().map(Toml::span).collect();
    }
    let members = parent.as_inline_table()?.get_values();
    members.iter().map(|(keys, value)| Some(keys.first()?.span()?.start..value.span()?.end)).collect()
}

fn written(value: &Value) -> String {
    match value {
        Value::String(text) => inline::quoted(text),
        Value::Object(map) => {
            format!(
                "{{ {} }}",
                map.iter().map(|(key, value)| pair(key, value)).collect::<Vec<_>>().join(", ")
            )
        }
        _ => value.to_string(),
    }
}

fn pair(name: &str, value: &Value) -> String {
    format!("{} = {}", key(name), written(value))
}

fn key(name: &str) -> String {
    let is_bare = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    if is_bare { name.to_owned() } else { inline::quoted(name) }
}

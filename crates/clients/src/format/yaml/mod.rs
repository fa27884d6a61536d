//! YAML, edited by splicing text at the places that the parser reports.

mod read;
mod write;

use serde_json::{Map, Value, json};

use self::read::{Kind, Layout, read};
use super::lines::{self, insert, splice};
use super::{Change, Step, inline};
use crate::Problem;

pub(super) fn parse(text: &str) -> Result<Value, Problem> {
    Ok(read(text)?.map_or_else(|| Map::new().into(), |(data, _)| data))
}

pub(super) fn edit(text: &str, change: &Change) -> Option<String> {
    let Some((_, root)) = read(text).ok()? else {
        return Some(text.to_owned() + &write::block(&alone(change.member, change.value?), 0, step(text)));
    };
    let (mut outer, mut parent) = (None, &root);
    for step in change.parent {
        (outer, parent) = (Some(parent), &parent.members[parent.position(*step)?]);
    }
    let is_in_block = outer.is_some_and(|outer| !outer.is_flow());
    let spans: Vec<_> = parent.members.iter().map(|member| member.start..member.value.end).collect();
    match (parent.position(change.member), change.value) {
        (Some(index), Some(value)) => replace(text, &parent.members[index], value, parent.is_flow()),
        (None, Some(value)) if !parent.is_flow() => append(text, parent, &alone(change.member, value)),
        // `[]` is the only way to write an empty list, so it shows no liking for brackets.
        (None, Some(value)) if is_in_block && text.get(parent.value.clone())?.len() == 2 => {
            replace(text, parent, &alone(change.member, value), false)
        }
        (None, Some(value)) => {
            inline::append(text, parent.value.start, &spans, &write::flow_member(change.member.key(), value))
        }
        (index, None) if parent.is_flow() => inline::remove(text, &spans, index?),
        (index, None) => {
            let rest = splice(text, lines::around(text, &spans[index?]), "")?;
            if spans.len() > 1 {
                return Some(rest);
            }
            // A key with nothing under it is null, which clients reject.
            let empty = if change.member.key().is_some() { " {}" } else { " []" };
            let colon = after_colon(text, parent)?;
            let anchor_and_tag = lines::after(text, colon).split('#').next()?.trim_end();
            insert(&rest, colon + anchor_and_tag.len(), empty)
        }
    }
}

/// A collection with just this member.
fn alone(member: Step, value: &Value) -> Value {
    member.key().map_or_else(|| json!([value]), |key| json!({key: value}))
}

fn replace(text: &str, member: &Layout, value: &Value, is_in_flow: bool) -> Option<String> {
    let colon = after_colon(text, member)?;
    if is_in_flow || !value.is_object() && !value.is_array() {
        let new = if is_in_flow { write::flow(value) } else { write::scalar(value) };
        return if member.value.is_empty() {
            insert(text, colon, &format!(" {new}"))
        } else {
            splice(text, member.value.clone(), &new)
        };
    }
    let old = colon..member.value.end.max(colon);
    let block = write::block(value, column(text, member) + step(text), step(text));
    splice(&insert(text, lines::next(text, old.end), &block)?, old, "")
}

fn append(text: &str, parent: &Layout, members: &Value) -> Option<String> {
    let column = column(text, parent.members.first()?);
    let mut at = lines::next(text, parent.value.end);
    // A comment that is indented further still belongs to the last member.
    let is_inner = |line: &str| lines::indentation(line).len() > column && line.trim_start().starts_with('#');
    while is_inner(lines::after(text, at)) {
        at = lines::next(text, at);
    }
    insert(text, at, &write::block(members, column, step(text)))
}

fn after_colon(text: &str, member: &Layout) -> Option<usize> {
    let key_end = member.key.as_ref()?.1;
    Some(key_end + lines::after(text, key_end).find(':')? + 1)
}

fn column(text: &str, member: &Layout) -> usize {
    lines::before(text, member.start).len()
}

/// By how much the file indents.
fn step(text: &str) -> usize {
    let content = text.lines().filter(|line| !line.trim().is_empty() && !line.trim_start().starts_with('#'));
    content.map(|line| lines::indentation(line).len()).find(|width| *width > 0).unwrap_or(2)
}

impl Layout {
    fn is_flow(&self) -> bool {
        self.kind == Kind::Flow
    }

    fn position(&self, step: Step) -> Option<usize> {
        match step {
            Step::Key(key) => self
                .members
                .iter()
                .position(|member| member.key.as_ref().is_some_and(|(name, _)| name == key)),
            Step::Index(index) => (index < self.members.len()).then_some(index),
        }
    }
}

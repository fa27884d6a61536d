//! A parsed file. Each edit is made to the text and to the data, and counts only if the two still agree.

use serde_json::Value;

use crate::Problem;
use crate::format::{Change, Format, Step};
use crate::text::Text;

pub(crate) struct Document {
    format: Format,
    section: &'static str,
    text: Text,
    data: Value,
    edited: Option<Vec<u8>>,
}

impl Document {
    pub(crate) fn parse(bytes: &[u8], format: Format, section: &'static str) -> Result<Self, Problem> {
        let text = Text::decode(bytes)?;
        let data = format.parse(&text.with_line_feeds(), section)?;
        if !data.is_object() {
            return Err(Problem::Shape { what: "the top level".to_owned(), expected: "map of settings" });
        }
        Ok(Self { format, section, text, data, edited: None })
    }

    pub(crate) fn data(&self) -> &Value {
        &self.data
    }

    /// The new bytes, if anything changed.
    pub(crate) fn into_edited(self) -> Option<Vec<u8>> {
        self.edited
    }

    /// Replaces a member of the collection at `parent`, or adds it at the end.
    pub(crate) fn set(&mut self, parent: &[Step], member: Step, value: &Value) -> Result<(), Problem> {
        self.apply(&Change { parent, member, value: Some(value) })
    }

    pub(crate) fn remove(&mut self, parent: &[Step], member: Step) -> Result<(), Problem> {
        self.apply(&Change { parent, member, value: None })
    }

    fn apply(&mut self, change: &Change) -> Result<(), Problem> {
        let intended = changed(self.data.clone(), change).ok_or(Problem::SideEffect)?;
        if intended != self.data {
            *self = self.edited_to(intended, change).ok_or(Problem::SideEffect)?;
        }
        Ok(())
    }

    fn edited_to(&self, mut intended: Value, change: &Change) -> Option<Self> {
        let bytes = self.text.edit(|lines| self.format.edit(lines, change))?;
        let result = Self::parse(&bytes, self.format, self.section).ok()?;
        // In TOML, a section that only its entries' headers name goes with the last of them.
        if result.data.get(self.section).is_none() && is_empty(&intended[self.section]) {
            intended.as_object_mut()?.shift_remove(self.section);
        }
        (result.data == intended).then_some(Self { edited: Some(bytes), ..result })
    }
}

fn changed(mut data: Value, change: &Change) -> Option<Value> {
    let parent = change.parent.iter().try_fold(&mut data, |value, step| match *step {
        Step::Key(key) => value.get_mut(key),
        Step::Index(index) => value.get_mut(index),
    })?;
    match (parent, change.member, change.value.cloned()) {
        (Value::Object(map), Step::Key(key), Some(value)) => drop(map.insert(key.to_owned(), value)),
        (Value::Object(map), Step::Key(key), None) => drop(map.shift_remove(key)),
        (Value::Array(list), Step::Index(index), Some(value)) if index == list.len() => list.push(value),
        (Value::Array(list), Step::Index(index), None) if index < list.len() => drop(list.remove(index)),
        _ => return None,
    }
    Some(data)
}

fn is_empty(value: &Value) -> bool {
    value.as_object().is_some_and(serde_json::Map::is_empty) || value.as_array().is_some_and(Vec::is_empty)
}

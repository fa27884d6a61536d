//! Changes some members of an object and copies all other bytes.

use std::borrow::Cow;

use crate::json::{Document, Json, Object, quote};
use crate::scan::Fault;

/// A changed member keeps its place, and a new one goes last.
#[derive(Debug)]
pub struct Edit<'a> {
    object: Object<'a>,
    changes: Vec<(Cow<'a, str>, Change<'a>)>,
}

#[derive(Debug)]
enum Change<'a> {
    Remove,
    Replace(Cow<'a, str>),
    Within(Edit<'a>),
}

impl<'a> Edit<'a> {
    pub(crate) fn new(object: Object<'a>) -> Self {
        Self { object, changes: Vec::new() }
    }

    /// `json` must be the text of one valid JSON value.
    pub fn set(&mut self, key: impl Into<Cow<'a, str>>, json: impl Into<Cow<'a, str>>) -> &mut Self {
        self.change(key.into(), Change::Replace(json.into()))
    }

    pub fn set_string(&mut self, key: impl Into<Cow<'a, str>>, text: &str) -> &mut Self {
        self.set(key, quote(text))
    }

    /// Sets `key` unless the object came with a value for it.
    pub fn supply(&mut self, key: &'a str, json: &'a str) -> &mut Self {
        if self.object.get(key).is_none_or(Json::is_null) { self.set(key, json) } else { self }
    }

    pub fn remove(&mut self, key: impl Into<Cow<'a, str>>) -> &mut Self {
        self.change(key.into(), Change::Remove)
    }

    /// Replaces the member `key` with the outcome of `edit`.
    pub fn nest(&mut self, key: &'a str, edit: Edit<'a>) -> &mut Self {
        self.change(key.into(), Change::Within(edit))
    }

    /// Whether the outcome has no members.
    pub fn is_empty(&self) -> bool {
        self.changes.iter().all(|(_, change)| matches!(change, Change::Remove))
            && self.object.iter().all(|(key, _)| self.change_to(&key).is_some())
    }

    pub fn finish(&self) -> String {
        let mut out = String::with_capacity(self.object.text.len() + self.growth());
        self.write(&mut out);
        out
    }

    pub fn to_document(&self) -> Result<Document, Fault> {
        Document::assembled(&self.finish())
    }

    fn change(&mut self, key: Cow<'a, str>, change: Change<'a>) -> &mut Self {
        match self.changes.iter_mut().find(|(changed, _)| *changed == key) {
            Some((_, earlier)) => *earlier = change,
            None => self.changes.push((key, change)),
        }
        self
    }

    fn change_to(&self, key: &str) -> Option<&Change<'a>> {
        self.changes.iter().find(|(changed, _)| changed == key).map(|(_, change)| change)
    }

    fn growth(&self) -> usize {
        let growth = |change: &Change| match change {
            Change::Remove => 0,
            Change::Replace(json) => json.len(),
            Change::Within(edit) => edit.growth() + 2,
        };
        self.changes.iter().map(|(key, change)| key.len() + 4 + growth(change)).sum()
    }

    fn write(&self, out: &mut String) {
        let text = self.object.text;
        if self.changes.is_empty() {
            out.push_str(text);
            return;
        }
        out.push('{');
        let opened = out.len();
        let separate = |out: &mut String| {
            if out.len() > opened {
                out.push(',');
            }
        };
        let mut start = 1;
        for member in self.object.members.iter() {
            match self.change_to(&self.object.key(member)) {
                Some(Change::Remove) => {}
                Some(change) => {
                    separate(out);
                    out.push_str(&text[start..member.value.start]);
                    change.write(out);
                    out.push_str(&text[member.value.end..member.end]);
                }
                None => {
                    separate(out);
                    out.push_str(&text[start..member.end]);
                }
            }
            start = member.end + 1;
        }
        for (key, change) in &self.changes {
            if !matches!(change, Change::Remove) && self.object.get(key).is_none() {
                separate(out);
                out.push_str(&quote(key));
                out.push(':');
                change.write(out);
            }
        }
        out.push('}');
    }
}

impl Change<'_> {
    fn write(&self, out: &mut String) {
        match self {
            Self::Remove => {}
            Self::Replace(json) => out.push_str(json),
            Self::Within(edit) => edit.write(out),
        }
    }
}

//! Clients' ways of naming a variable, rewritten as `${NAME}`.

use serde_json::Value;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Variables {
    /// The client expands nothing.
    None,
    /// `${NAME}`, and the editors' `${env:NAME}` and `${userHome}`.
    Braced,
    /// `${NAME}` and `$NAME`.
    Shell,
    /// `{env:NAME}` and `{file:PATH}`.
    OpenCode,
    /// `${{ secrets.NAME }}`.
    Continue,
}

impl Variables {
    pub(crate) fn rewrite(self, value: &mut Value) {
        match value {
            Value::String(text) => *text = self.rewritten(text),
            Value::Array(list) => list.iter_mut().for_each(|item| self.rewrite(item)),
            Value::Object(map) => map.values_mut().for_each(|member| self.rewrite(member)),
            _ => {}
        }
    }

    fn rewritten(self, mut text: &str) -> String {
        let mut result = String::new();
        while let Some(first) = text.chars().next() {
            if let Some((inside, rest)) = self.reference(text) {
                result.extend(["${", inside, "}"]);
                text = rest;
                continue;
            }
            if text.starts_with("${") && !matches!(self, Self::Braced | Self::Shell) {
                result.push('$');
            }
            result.push(first);
            text = &text[first.len_utf8()..];
        }
        result
    }

    /// If `text` starts with a variable: what belongs between our braces, and the text after it.
    fn reference(self, text: &str) -> Option<(&str, &str)> {
        let closed = |opening, closing| {
            let (name, rest) = name(text.strip_prefix(opening)?)?;
            Some((name, rest.strip_prefix(closing)?))
        };
        match self {
            Self::None => None,
            Self::Braced => {
                closed("${env:", "}").or_else(|| Some(("HOME", text.strip_prefix("${userHome}")?)))
            }
            Self::Shell => name(text.strip_prefix('$')?),
            Self::OpenCode if text.starts_with("{file:") => text[1..].split_once('}'),
            Self::OpenCode => closed("{env:", "}"),
            Self::Continue => {
                let (name, rest) = name(text.strip_prefix("${{")?.trim_start().strip_prefix("secrets.")?)?;
                Some((name, rest.trim_start().strip_prefix("}}")?))
            }
        }
    }
}

/// Splits off the variable's name with which `text` starts.
fn name(text: &str) -> Option<(&str, &str)> {
    let end = text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(text.len());
    text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_').then(|| text.split_at(end))
}

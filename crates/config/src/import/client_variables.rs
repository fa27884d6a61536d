//! The variables of VS Code and Cursor, rewritten as ours.

use std::path::{MAIN_SEPARATOR_STR, Path};

use crate::environment::HOME;
use crate::expand::{escape, rewrite};
use crate::tree::Node;

/// What a client would know while it reads a file.
pub(super) struct Workspace<'a> {
    /// Where servers run, and what `${workspaceFolder}` stands for.
    pub(super) folder: &'a Path,
    /// The values that VS Code would prompt for.
    pub(super) inputs: &'a [Node],
}

pub(super) fn is_editor_only(text: &str) -> bool {
    ["${input:", "${env:", "${workspaceFolder", "${userHome}"].iter().any(|mark| text.contains(mark))
}

impl Workspace<'_> {
    pub(super) fn rewrite_variables(&self, node: &mut Node) {
        node.for_each_scalar(&mut |scalar| {
            scalar.text = rewrite(&scalar.text, &|inside| self.replacement(inside));
        });
    }

    fn replacement(&self, inside: &str) -> Option<String> {
        Some(match inside.split_once(':').unwrap_or((inside, "")) {
            ("env", name) if !name.is_empty() => format!("${{{name}}}"),
            ("input", id) if !id.is_empty() => self.input(id),
            ("workspaceFolder" | "workspaceRoot", "") => escape(&self.folder.to_string_lossy()),
            ("workspaceFolderBasename", "") => escape(&self.folder.file_name()?.to_string_lossy()),
            ("userHome", "") => format!("${{{HOME}}}"),
            ("pathSeparator" | "/", "") => MAIN_SEPARATOR_STR.to_owned(),
            _ => return None,
        })
    }

    /// The prefix keeps an input called `path` or `user` from picking up an unrelated variable.
    fn input(&self, id: &str) -> String {
        let name = id.replace(|c: char| !c.is_ascii_alphanumeric(), "_").to_ascii_uppercase();
        let input = self.inputs.iter().find(|input| input.get("id").and_then(Node::text) == Some(id));
        match input.and_then(|input| input.get("default")?.text()).filter(|default| !default.contains('}')) {
            Some(default) => format!("${{INPUT_{name}:-{default}}}"),
            None => {
                format!("${{INPUT_{name}:?the input `{id}` is read from `INPUT_{name}`, which is not set}}")
            }
        }
    }
}

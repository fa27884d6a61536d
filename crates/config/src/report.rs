//! Faults and warnings, and how they are printed.

use std::collections::HashSet;
use std::fmt;

use annotate_snippets::{AnnotationKind, Group, Level, Renderer};
use serde_json::json;

use crate::source::Span;

/// Everything that one run found.
#[derive(Clone, Default)]
pub struct Report {
    diagnostics: Vec<Diagnostic>,
}

#[derive(Clone)]
pub struct Diagnostic {
    severity: Severity,
    message: String,
    help: Option<String>,
    span: Option<Span>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Severity {
    Error,
    Warning,
}

/// Lines and columns count from 1, and columns count characters.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Position {
    pub file: String,
    pub line: usize,
    pub column: usize,
}

impl Report {
    pub fn is_empty(&self) -> bool {
        self.diagnostics.is_empty()
    }

    pub fn errors(&self) -> usize {
        self.iter().filter(|diagnostic| diagnostic.severity == Severity::Error).count()
    }

    pub fn warnings(&self) -> usize {
        self.diagnostics.len() - self.errors()
    }

    pub fn iter(&self) -> std::slice::Iter<'_, Diagnostic> {
        self.diagnostics.iter()
    }

    /// Every diagnostic, with blank lines between them and no final line break.
    pub fn render(&self, color: bool) -> String {
        self.iter().map(|diagnostic| diagnostic.render(color)).collect::<Vec<_>>().join("\n\n")
    }

    /// An array of `{severity, message, help, file, line, column}`. What is unknown is null.
    pub fn to_json(&self) -> serde_json::Value {
        self.iter().map(Diagnostic::to_json).collect()
    }

    pub fn push(&mut self, diagnostic: Diagnostic) {
        self.diagnostics.push(diagnostic);
    }

    pub(crate) fn error(&mut self, span: &Span, message: impl AsRef<str>, help: impl AsRef<str>) {
        self.push(Diagnostic::new(Severity::Error, message.as_ref(), Some(help.as_ref())).at(span));
    }

    pub(crate) fn warning(&mut self, span: &Span, message: impl AsRef<str>, help: impl AsRef<str>) {
        self.push(Diagnostic::new(Severity::Warning, message.as_ref(), Some(help.as_ref())).at(span));
    }

    /// Orders by file and place, and drops the repeats that YAML aliases cause.
    pub(crate) fn tidied(mut self) -> Self {
        let place = |diagnostic: &Diagnostic| {
            diagnostic.span.as_ref().map(|span| (span.source.name.clone(), span.range.start))
        };
        self.diagnostics.sort_by_cached_key(place);
        let mut seen = HashSet::new();
        self.diagnostics.retain(|diagnostic| seen.insert((place(diagnostic), diagnostic.message.clone())));
        self
    }
}

impl Diagnostic {
    /// A diagnostic without a place. [`Snippet::diagnostic`](crate::Snippet::diagnostic) gives one with.
    pub fn new(severity: Severity, message: &str, help: Option<&str>) -> Self {
        Self { severity, message: printable(message), help: help.map(printable), span: None }
    }

    pub fn into_warning(self) -> Self {
        Self { severity: Severity::Warning, ..self }
    }

    pub(crate) fn at(self, span: &Span) -> Self {
        Self { span: Some(span.clone()), ..self }
    }

    pub(crate) fn span(&self) -> Option<&Span> {
        self.span.as_ref()
    }

    pub fn severity(&self) -> Severity {
        self.severity
    }

    pub fn message(&self) -> &str {
        &self.message
    }

    pub fn help(&self) -> Option<&str> {
        self.help.as_deref()
    }

    pub fn position(&self) -> Option<Position> {
        self.span.as_ref().map(Span::position)
    }

    pub fn render(&self, color: bool) -> String {
        let level = match self.severity {
            Severity::Error => Level::ERROR,
            Severity::Warning => Level::WARNING,
        };
        let group = Group::with_title(level.primary_title(&self.message))
            .elements(self.span.as_ref().map(quote))
            .elements(self.help.as_ref().map(|help| Level::HELP.message(help)));
        let renderer = if color { Renderer::styled() } else { Renderer::plain() };
        renderer.render(&[group])
    }

    fn to_json(&self) -> serde_json::Value {
        let position = self.position();
        json!({
            "severity": match self.severity {
                Severity::Error => "error",
                Severity::Warning => "warning",
            },
            "message": self.message,
            "help": self.help,
            "file": position.as_ref().map(|position| &position.file),
            "line": position.as_ref().map(|position| position.line),
            "column": position.as_ref().map(|position| position.column),
        })
    }
}

/// The first line of `span`, masked and underlined.
fn quote(span: &Span) -> annotate_snippets::Snippet<'_, annotate_snippets::Annotation<'_>> {
    let Position { line, column, .. } = span.position();
    let text = span.source.masked(span.source.line_at(span.range.start)) + "\n";
    // Masking keeps the number of characters but not of bytes.
    let offset = |characters: usize| text.char_indices().nth(characters).map_or(text.len() - 1, |(at, _)| at);
    let width = span.text().chars().take_while(|c| *c != '\n').count();
    let underline = offset(column - 1)..offset(column - 1 + width);
    annotate_snippets::Snippet::source(text)
        .path(&span.source.name)
        .line_start(line)
        .annotation(AnnotationKind::Primary.span(underline))
}

/// Messages quote names from files, which must not be able to steer the terminal.
fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() && c != '\n' { char::REPLACEMENT_CHARACTER } else { c }).collect()
}

impl From<Diagnostic> for Report {
    fn from(diagnostic: Diagnostic) -> Self {
        Self { diagnostics: vec![diagnostic] }
    }
}

impl FromIterator<Diagnostic> for Report {
    fn from_iter<I: IntoIterator<Item = Diagnostic>>(diagnostics: I) -> Self {
        Self { diagnostics: diagnostics.into_iter().collect() }
    }
}

impl<'a> IntoIterator for &'a Report {
    type Item = &'a Diagnostic;
    type IntoIter = std::slice::Iter<'a, Diagnostic>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl std::error::Error for Report {}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.render(false))
    }
}

impl fmt::Debug for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.render(false))
    }
}

impl fmt::Debug for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}", self.file, self.line, self.column)
    }
}

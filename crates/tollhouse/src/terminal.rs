//! Writing for people. Text from servers and clients is made harmless before it reaches a terminal.

use std::borrow::Cow;
use std::io::{self, IsTerminal, Write};

use anstyle::{AnsiColor, Style};
use comfy_table::Table;
use comfy_table::presets::NOTHING;
use tollhouse_config::Report;

use crate::cli::Format;

pub(crate) const BOLD: Style = Style::new().bold();
pub(crate) const DIM: Style = Style::new().dimmed();
pub(crate) const GOOD: Style = AnsiColor::Green.on_default();
pub(crate) const DOUBTFUL: Style = AnsiColor::Yellow.on_default();
pub(crate) const BAD: Style = AnsiColor::Red.on_default();

pub(crate) fn stderr_has_color() -> bool {
    anstream::AutoStream::choice(&io::stderr()) != anstream::ColorChoice::Never
}

/// Spells out line breaks, escape sequences and direction marks, so that no text can pose as another line.
pub(crate) fn one_line(text: &str) -> Cow<'_, str> {
    spell_out(text, is_active)
}

/// Like [`one_line`] with line breaks and tabs kept, and only on a terminal: a pipe gets the data as it is.
pub(crate) fn for_stdout(text: &str) -> Cow<'_, str> {
    if !io::stdout().is_terminal() {
        return text.into();
    }
    spell_out(text, |letter| is_active(letter) && letter != '\n' && letter != '\t')
}

pub(crate) fn table<const COLUMNS: usize>(
    header: [&str; COLUMNS],
    rows: impl Iterator<Item = [String; COLUMNS]>,
) -> String {
    let mut table = Table::new();
    table.load_style(NOTHING).set_header(header);
    table.add_rows(rows.map(|row| row.map(|cell| one_line(&cell).into_owned())));
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt()
}

/// A reader that has had enough, such as `head`, is not an error.
pub(crate) fn print(text: &str) -> io::Result<()> {
    match writeln!(io::stdout(), "{}", text.strip_suffix('\n').unwrap_or(text)) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome,
    }
}

pub(crate) fn print_message(text: &str) {
    // There is nowhere left to report a failure.
    let _ = writeln!(anstream::stderr(), "{text}");
}

pub(crate) fn print_warning(text: &str) {
    print_message(&format!("{DOUBTFUL}{BOLD}warning{BOLD:#}: {}", one_line(text)));
}

/// A detail is only for a terminal, where the next line replaces it.
pub(crate) fn print_progress(text: &str, is_detail: bool) {
    end_progress();
    if !is_detail {
        print_message(&one_line(text));
    } else if io::stderr().is_terminal() {
        let _ = write!(io::stderr(), "  {:.70}", one_line(text));
    }
}

/// `instead` is the command for when there is nobody to ask.
pub(crate) fn ask(question: &str, instead: &str) -> anyhow::Result<String> {
    anyhow::ensure!(
        io::stdin().is_terminal(),
        "this asks questions, and there is no terminal; use {instead}"
    );
    write!(io::stderr(), "{question} ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    Ok(answer.trim().to_owned())
}

pub(crate) fn end_progress() {
    if io::stderr().is_terminal() {
        let _ = write!(io::stderr(), "\r\x1b[K");
    }
}

/// As JSON, or as the table that `text` makes.
pub(crate) fn print_listing(
    format: Format,
    data: &serde_json::Value,
    text: impl FnOnce() -> String,
) -> io::Result<()> {
    print(&if format == Format::Json { format!("{data:#}") } else { text() })
}

pub(crate) fn print_report(report: &Report) {
    if !report.is_empty() {
        print_message(&report.render(stderr_has_color()));
    }
}

pub(crate) fn print_error(error: &anyhow::Error) {
    match error.downcast_ref::<Report>() {
        Some(report) => print_report(report),
        None => print_message(&format!("{BAD}{BOLD}error{BOLD:#}: {}", one_line(&format!("{error:#}")))),
    }
}

/// "1 tool", "2 tools".
pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn is_active(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

fn spell_out(text: &str, is_unsafe: impl Fn(char) -> bool) -> Cow<'_, str> {
    if !text.contains(&is_unsafe) {
        return text.into();
    }
    let mut spelled = String::with_capacity(text.len());
    for letter in text.chars() {
        if is_unsafe(letter) { spelled.extend(letter.escape_default()) } else { spelled.push(letter) }
    }
    spelled.into()
}

//! Audit records as lines for people, as JSON and as CSV.

use std::borrow::Cow;
use std::io::{self, BufWriter, Write};

use clap::ValueEnum;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde_json::{Map, Value};
use tollhouse_observe::audit::Stored;

use crate::cli::Format;
use crate::terminal::{self, one_line};

const COLUMNS: [&str; 28] = [
    "time",
    "id",
    "endpoint",
    "user",
    "method",
    "server",
    "tool",
    "prompt",
    "resource",
    "own_name",
    "outcome",
    "error_code",
    "detail",
    "duration_us",
    "checks",
    "trace_id",
    "aside",
    "client",
    "client_version",
    "revision",
    "transport",
    "address",
    "user_agent",
    "status",
    "http",
    "writer",
    "seq",
    "content",
];

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Layout {
    /// One JSON object per line
    Jsonl,
    /// One JSON array
    Json,
    /// With a header; no cell is read as a formula
    Csv,
    #[value(skip)]
    Text,
}

pub(super) struct Printer {
    layout: Layout,
    out: BufWriter<Box<dyn Write>>,
    zone: TimeZone,
    printed: usize,
    sealed: usize,
}

impl From<Format> for Layout {
    fn from(format: Format) -> Self {
        if format == Format::Json { Self::Json } else { Self::Text }
    }
}

impl Printer {
    pub(super) fn new(layout: Layout, out: Box<dyn Write>) -> Self {
        Self {
            layout,
            out: BufWriter::with_capacity(64 << 10, out),
            zone: TimeZone::system(),
            printed: 0,
            sealed: 0,
        }
    }

    pub(super) fn print(&mut self, records: &[Stored]) -> io::Result<()> {
        for record in records {
            let is_first = self.printed == 0;
            match self.layout {
                Layout::Text => writeln!(self.out, "{}", one_line(&line(&record.fields(), &self.zone)))?,
                Layout::Jsonl => writeln!(self.out, "{}", record.to_json())?,
                Layout::Json => {
                    write!(self.out, "{}\n{}", if is_first { "[" } else { "," }, record.to_json())?
                }
                Layout::Csv => {
                    if is_first {
                        self.write_csv(&COLUMNS.map(Cow::Borrowed))?;
                    }
                    let fields = record.fields();
                    let cell = |column| {
                        if column == "content" {
                            record.content.as_deref().unwrap_or_default().into()
                        } else {
                            text(&fields, column)
                        }
                    };
                    self.write_csv(&COLUMNS.map(cell))?;
                }
            }
            self.printed += 1;
            self.sealed += usize::from(record.is_sealed());
        }
        self.out.flush()
    }

    pub(super) fn finish(mut self) -> io::Result<()> {
        match (self.layout, self.printed) {
            (Layout::Json, 0) => writeln!(self.out, "[]")?,
            (Layout::Json, _) => writeln!(self.out, "\n]")?,
            (Layout::Csv, 0) => self.write_csv(&COLUMNS.map(Cow::Borrowed))?,
            (Layout::Text, 0) => terminal::print_message("No record matches."),
            _ => {}
        }
        if self.sealed > 0 && self.layout != Layout::Text {
            let count = terminal::counted(self.sealed, "record");
            terminal::print_message(&format!(
                "warning: the content of {count} is left out, since no key in `storage.key` opens it"
            ));
        }
        self.out.flush()
    }

    /// Every cell is quoted, so a spreadsheet that splits at semicolons finds no further cells in it.
    fn write_csv(&mut self, cells: &[Cow<str>]) -> io::Result<()> {
        let mut row = csv::WriterBuilder::new()
            .quote_style(csv::QuoteStyle::Always)
            .buffer_capacity(1024)
            .from_writer(Vec::new());
        row.write_record(cells.iter().map(|cell| inert(cell).into_owned()))?;
        self.out.write_all(&row.into_inner().map_err(csv::IntoInnerError::into_error)?)
    }
}

/// Spreadsheets show a cell that starts with an apostrophe as text.
fn inert(cell: &str) -> Cow<'_, str> {
    let is_formula = cell.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
        || cell.starts_with(char::is_control);
    if is_formula { format!("'{cell}").into() } else { cell.into() }
}

fn text<'a>(fields: &'a Map<String, Value>, key: &str) -> Cow<'a, str> {
    match fields.get(key) {
        Some(Value::String(text)) => text.into(),
        Some(other) => other.to_string().into(),
        None => "".into(),
    }
}

/// `2026-12-20 14:02:15 denied ann tools/call files_write_file 0.1ms by policy.cedar:9 01a291e9-…`
fn line(fields: &Map<String, Value>, zone: &TimeZone) -> String {
    let time = text(fields, "time")
        .parse::<Timestamp>()
        .map(|time| zone.to_datetime(time).strftime("%F %T").to_string());
    let checks =
        fields.get("checks").and_then(Value::as_array).into_iter().flatten().filter_map(Value::as_object);
    let objection = checks.rev().find(|check| matches!(&*text(check, "verdict"), "refuse" | "fail"));
    let decided = objection.map(|check| {
        let by = if check.contains_key("rule") { text(check, "rule") } else { text(check, "check") };
        format!("{}by {by}", if check.contains_key("enforced") { "would be denied " } else { "" })
    });
    let wrapped = |before: &str, value: Cow<str>, after: &str| {
        if value.is_empty() { String::new() } else { format!("{before}{value}{after}") }
    };
    let duration = fields
        .get("duration_us")
        .and_then(Value::as_u64)
        .map(|micros| format!("{}.{}ms", micros / 1000, micros / 100 % 10));
    let detail = if fields.contains_key("detail") {
        text(fields, "detail")
    } else {
        objection.map(|check| text(check, "comment")).unwrap_or_default()
    };
    // What no client asked for is the doing of its server.
    let who = ["user", "address"].into_iter().find(|key| fields.contains_key(*key)).unwrap_or("server");
    let words = [
        time.unwrap_or_default(),
        format!("{:<6}", text(fields, "outcome")),
        wrapped("/", text(fields, "endpoint"), ""),
    ]
    .into_iter()
    .chain(
        [who, "method", "http", "tool", "prompt", "resource", "unreadable"]
            .map(|key| text(fields, key).into_owned()),
    )
    .chain([
        duration.unwrap_or_default(),
        decided.unwrap_or_default(),
        wrapped("(", detail, ")"),
        text(fields, "id").into_owned(),
    ]);
    words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ")
}

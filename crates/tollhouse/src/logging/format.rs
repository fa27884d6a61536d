//! Turns an event into one line.

use std::fmt::{self, Write};

use anstyle::Style;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use tollhouse_gateway::CALL_LOG_TARGET;
use tollhouse_wire::quote;
use tracing::{Level, Metadata};

use super::fields::Fields;
use crate::cli::Format;
use crate::terminal::{self, BAD, BOLD, DIM, DOUBTFUL, GOOD, one_line};

pub(super) struct Formatter {
    format: Format,
    has_color: bool,
    zone: TimeZone,
}

impl Formatter {
    pub(super) fn new(format: Format) -> Self {
        Self { format, has_color: terminal::stderr_has_color(), zone: TimeZone::system() }
    }

    pub(super) fn format(&self, metadata: &Metadata, fields: &Fields, line: &mut String) -> fmt::Result {
        let is_call = metadata.target() == CALL_LOG_TARGET;
        let level = match *metadata.level() {
            Level::ERROR => ("error", BAD),
            Level::WARN => ("warn", DOUBTFUL),
            Level::INFO if metadata.target() != tollhouse_upstream::OUTPUT_LOG_TARGET => {
                ("info", Style::new())
            }
            _ => ("debug", DIM),
        };
        if self.format == Format::Json {
            return json(level.0, is_call, fields, line);
        }
        let time = self.zone.to_datetime(Timestamp::now()).time();
        self.word(line, DIM, format_args!("{:02}:{:02}:{:02}", time.hour(), time.minute(), time.second()))?;
        if is_call {
            self.call(fields, line)?;
        } else {
            self.word(line, level.1, format_args!("{:<6}", level.0))?;
            for (_, name, _) in fields.iter().filter(|(field, ..)| matches!(*field, "endpoint" | "server")) {
                self.word(line, BOLD, format_args!("{}:", one_line(name)))?;
            }
            self.word(
                line,
                Style::new(),
                format_args!("{}", one_line(fields.get("message").unwrap_or_default())),
            )?;
        }
        line.pop();
        line.write_char('\n')
    }

    /// `denied ann tools/call files_write_file 0.1ms (policy.cedar:9) decision 0193…`
    fn call(&self, fields: &Fields, line: &mut String) -> fmt::Result {
        let plain = Style::new();
        let field = |name| fields.get(name).map(one_line);
        let outcome = fields.get("outcome").unwrap_or_default();
        let style = match outcome {
            "ok" => GOOD,
            "denied" | "failed" => BAD,
            _ => DOUBTFUL,
        };
        self.word(line, style, format_args!("{outcome:<6}"))?;
        if let Some(endpoint) = field("endpoint") {
            self.word(line, plain, format_args!("/{endpoint}"))?;
        }
        for (name, style) in [("user", plain), ("method", plain), ("name", BOLD)] {
            if let Some(value) = field(name) {
                self.word(line, style, format_args!("{value}"))?;
            }
        }
        let tenths =
            fields.get("duration_us").and_then(|micros| micros.parse::<u64>().ok()).unwrap_or_default() / 100;
        self.word(line, DIM, format_args!("{}.{}ms", tenths / 10, tenths % 10))?;
        let would_deny = fields.get("would_deny").is_some();
        if would_deny {
            self.word(line, DOUBTFUL, format_args!("would be denied"))?;
        }
        let verdict = field("verdict");
        if let Some(verdict) = &verdict {
            self.word(line, DOUBTFUL, format_args!("{verdict}"))?;
        }
        let is_objected = would_deny || outcome == "denied" || verdict.is_some();
        if let Some(rule) = field("rule").filter(|_| is_objected) {
            self.word(line, plain, format_args!("by {rule}"))?;
        }
        if let Some(detail) = field("detail") {
            self.word(line, plain, format_args!("({detail})"))?;
        }
        match field("decision").filter(|_| is_objected) {
            Some(decision) => self.word(line, DIM, format_args!("decision {decision}")),
            None => Ok(()),
        }
    }

    fn word(&self, line: &mut String, style: Style, text: fmt::Arguments) -> fmt::Result {
        if self.has_color { write!(line, "{style}{text}{style:#}") } else { line.write_fmt(text) }?;
        line.write_char(' ')
    }
}

fn json(level: &str, is_call: bool, fields: &Fields, line: &mut String) -> fmt::Result {
    write!(line, r#"{{"time":"{:.3}","level":"{level}""#, Timestamp::now())?;
    if is_call {
        line.push_str(r#","message":"request""#);
    }
    for (name, value, is_string) in fields.iter() {
        if is_string {
            write!(line, r#","{name}":{}"#, quote(value))
        } else {
            write!(line, r#","{name}":{value}"#)
        }?;
    }
    line.write_str("}\n")
}

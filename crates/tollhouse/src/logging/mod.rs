//! The log, on stderr: a line for each request and for whatever happens to a server.

mod fields;
mod format;
mod writer;

use std::cell::RefCell;
use std::fs::File;
use std::io::Write;

use clap::{Args, ValueEnum};
use tollhouse_upstream::OUTPUT_LOG_TARGET;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use self::fields::Fields;
use self::format::Formatter;
pub(crate) use self::writer::{flush, write};
use crate::cli::Format;

#[derive(Args, Clone, Copy)]
pub(crate) struct Options {
    /// `json` writes one object per line, and no table
    #[arg(long, value_enum, default_value_t, value_name = "FORMAT", env = "TOLLHOUSE_LOG_FORMAT")]
    pub(crate) log_format: Format,
    /// `info` has a line per request; `debug` adds what servers write to stderr
    #[arg(long, value_enum, default_value_t, value_name = "LEVEL", env = "TOLLHOUSE_LOG_LEVEL")]
    pub(crate) log_level: Level,
    #[arg(from_global)]
    pub(crate) debug: bool,
}

#[derive(Clone, Copy, Default, ValueEnum)]
pub(crate) enum Level {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

struct Log {
    formatter: Formatter,
    /// Whether what servers write is shown.
    shows_output: bool,
    /// Where that is kept instead, for a workload.
    output: Option<File>,
}

impl Options {
    /// For commands that only have `--debug`.
    pub(crate) fn plain(debug: bool) -> Self {
        Self { log_format: Format::Text, log_level: Level::Info, debug }
    }
}

pub(crate) fn start(options: Options, output: Option<File>) -> anyhow::Result<()> {
    let level = match options.log_level {
        _ if options.debug => LevelFilter::DEBUG,
        Level::Error => LevelFilter::ERROR,
        Level::Warn => LevelFilter::WARN,
        Level::Info => LevelFilter::INFO,
        Level::Debug => LevelFilter::DEBUG,
    };
    writer::start()?;
    let log = Log {
        formatter: Formatter::new(options.log_format),
        shows_output: level == LevelFilter::DEBUG,
        output,
    };
    let subscriber = tracing_subscriber::registry().with(log).with(level);
    Ok(tracing::subscriber::set_global_default(subscriber)?)
}

impl<S: Subscriber> Layer<S> for Log {
    fn on_event(&self, event: &Event, _: Context<S>) {
        thread_local! {
            static SCRATCH: RefCell<(Fields, String)> = RefCell::default();
        }
        let metadata = event.metadata();
        // The HTTP/2 library's debug events show headers, and so tokens.
        if !metadata.module_path().is_some_and(|module| module.starts_with("tollhouse")) {
            return;
        }
        SCRATCH.with_borrow_mut(|(fields, line)| {
            fields.read(event);
            if metadata.target() == OUTPUT_LOG_TARGET {
                if let Some(mut file) = self.output.as_ref() {
                    let said = fields.get("message").unwrap_or_default();
                    let _ = file
                        .write_all(format!("{}\n", said.strip_prefix("stderr: ").unwrap_or(said)).as_bytes());
                }
                if !self.shows_output {
                    return;
                }
            }
            line.clear();
            // Writing to a string cannot fail.
            let _ = self.formatter.format(metadata, fields, line);
            write(line);
        });
    }
}

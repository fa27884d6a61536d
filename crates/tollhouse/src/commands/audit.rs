//! `audit`: reads and verifies the audit log.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::builder::PossibleValuesParser;
use clap::{Args, Subcommand};
use jiff::tz::TimeZone;
use jiff::{Timestamp, civil};
use serde_json::json;

use tollhouse_observe::Outcome;
use tollhouse_observe::audit::{Filter, Head, Order, Reader, Stored, UNRECORDED, Verified, filter_for_id};
use uuid::Uuid;

use super::audit_output::{Layout, Printer};
use crate::cli::Format;
use crate::terminal::{self, counted};

const DEFAULT_FILE: &str = "tollhouse.yaml";
const FOLLOW_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Show the newest records
    Tail {
        /// How many
        #[arg(short = 'n', long, value_name = "N", default_value_t = 20)]
        lines: usize,
        /// Go on showing records as they are written. JSON is then one object per line.
        #[arg(short, long)]
        follow: bool,
        #[arg(long, value_enum, default_value_t)]
        format: Format,
        #[command(flatten)]
        selection: Selection,
    },
    /// Show the records that match, the oldest first
    Query {
        /// Only the newest N of them
        #[arg(long, value_name = "N")]
        limit: Option<usize>,
        #[arg(long, value_enum, default_value_t)]
        format: Format,
        #[command(flatten)]
        selection: Selection,
    },
    /// Write the records that match, for other programs
    Export {
        #[arg(long, value_enum, default_value_t = Layout::Jsonl)]
        format: Layout,
        /// A new file to write, instead of stdout
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
        #[command(flatten)]
        selection: Selection,
    },
    /// Check that no record was changed, removed or reordered, and print the head
    Verify {
        /// A head that was printed earlier. All that the log had then must still be there.
        #[arg(long)]
        head: Option<Head>,
        #[arg(long, value_enum, default_value_t)]
        format: Format,
        #[command(flatten)]
        log: Log,
    },
}

#[derive(Args)]
pub(crate) struct Log {
    /// The gateway's configuration, of which only `storage` is read [default: tollhouse.yaml, if it exists]
    #[arg(short = 'c', long = "config", value_name = "FILE")]
    files: Vec<PathBuf>,
}

#[derive(Args)]
pub(crate) struct Selection {
    #[command(flatten)]
    log: Log,
    /// The caller's subject
    #[arg(long)]
    user: Option<String>,
    /// The server that the request was routed to
    #[arg(long)]
    server: Option<String>,
    /// The tool, by the name that clients see
    #[arg(long)]
    tool: Option<String>,
    /// How the request ended
    #[arg(long, value_parser = PossibleValuesParser::new(Outcome::ALL.map(Outcome::as_str).into_iter().chain([UNRECORDED])))]
    outcome: Option<String>,
    /// From this time on: `1h` for an hour ago, a local date or time, or an RFC 3339 time
    #[arg(long, value_name = "TIME", value_parser = moment)]
    since: Option<Timestamp>,
    /// Before this time
    #[arg(long, value_name = "TIME", value_parser = moment)]
    until: Option<Timestamp>,
    /// One record's id, which a refusal gives as `data.decision`
    #[arg(long, visible_alias = "decision")]
    id: Option<Uuid>,
}

pub(crate) fn run(command: Command) -> Result<ExitCode> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        let stdout = || Box::new(io::stdout()) as Box<dyn Write>;
        match command {
            Command::Tail { lines, follow: true, format, selection } => {
                let layout = if format == Format::Json { Layout::Jsonl } else { Layout::Text };
                follow(&selection, lines, Printer::new(layout, stdout())).await
            }
            Command::Tail { lines, format, selection, .. } => {
                list(&selection, Some(lines), format.into(), || Ok(stdout())).await
            }
            Command::Query { limit, format, selection } => {
                list(&selection, limit, format.into(), || Ok(stdout())).await
            }
            Command::Export { format, output, selection } => {
                list(&selection, None, format, || output.as_deref().map_or_else(|| Ok(stdout()), create))
                    .await
            }
            Command::Verify { head, format, log } => verify(&log, head.as_ref(), format).await,
        }
    });
    match outcome {
        // A reader that has had enough, such as `head`, is not an error.
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            Ok(ExitCode::SUCCESS)
        }
        outcome => outcome,
    }
}

async fn list(
    selection: &Selection,
    limit: Option<usize>,
    layout: Layout,
    output: impl FnOnce() -> Result<Box<dyn Write>>,
) -> Result<ExitCode> {
    let (mut reader, filter) = (selection.log.open().await?, selection.filter());
    let mut printer = Printer::new(layout, output()?);
    if let Some(limit) = limit.or(selection.id.map(|_| 1)) {
        let records = match selection.id {
            // Its id tells when it began, so it is near the start of that range.
            Some(_) => reader.page(&filter, Order::OldestFirst, None, limit.min(1)).await?,
            None => newest(&mut reader, &filter, limit).await?,
        };
        printer.print(&records)?;
    } else {
        let mut last = None;
        while let mut page = reader.page(&filter, Order::OldestFirst, last.as_ref(), usize::MAX).await?
            && !page.is_empty()
        {
            printer.print(&page)?;
            last = page.pop();
        }
    }
    printer.finish()?;
    Ok(ExitCode::SUCCESS)
}

async fn follow(selection: &Selection, lines: usize, mut printer: Printer) -> Result<ExitCode> {
    let (mut reader, filter) = (selection.log.open().await?, selection.filter());
    let mut follower = reader.follower().await?;
    let mut records = newest(&mut reader, &filter, lines).await?;
    records.retain(|record| follower.has_passed(record));
    loop {
        printer.print(&records)?;
        if records.is_empty() {
            tokio::time::sleep(FOLLOW_INTERVAL).await;
        }
        records = reader.news(&mut follower, &filter).await?;
    }
}

/// The oldest of them first.
async fn newest(reader: &mut Reader, filter: &Filter, count: usize) -> Result<Vec<Stored>> {
    let mut records = Vec::new();
    while let page = reader.page(filter, Order::NewestFirst, records.last(), count - records.len()).await?
        && !page.is_empty()
    {
        records.extend(page);
    }
    records.reverse();
    Ok(records)
}

async fn verify(log: &Log, head: Option<&Head>, format: Format) -> Result<ExitCode> {
    match (log.open().await?.verify(head).await?, format) {
        (Verified::Intact { records, writers, retired, open, head }, Format::Json) => {
            terminal::print(&format!(
                "{:#}",
                json!({"intact": true, "records": records, "writers": writers, "retired": retired, "open_chains": open, "head": head.to_string()})
            ))?;
        }
        (Verified::Intact { records, writers, retired, open, head }, Format::Text) => {
            let records = counted(records.try_into().unwrap_or(usize::MAX), "record");
            terminal::print(&format!(
                "The audit log is intact: {records} from {}. Retention has removed {retired}.\n\
Chains without a signed end: {open}. To notice a cut later, keep this and pass it as `--head`.\nhead: {head}",
                counted(writers, "writer")
            ))?;
        }
        (Verified::Broken(finding), format) => {
            if format == Format::Json {
                terminal::print(&format!("{:#}", json!({"intact": false, "finding": finding})))?;
            }
            anyhow::bail!("the audit log does not verify: {finding}");
        }
    }
    Ok(ExitCode::SUCCESS)
}

impl Log {
    async fn open(&self) -> Result<Reader> {
        let (storage, state_folder) = self.locate()?;
        Ok(Reader::open(&storage, state_folder.as_deref()).await?)
    }

    /// The settings, and the state folder.
    pub(super) fn locate(&self) -> Result<(tollhouse_config::Storage, Option<PathBuf>)> {
        let default = Some(PathBuf::from(DEFAULT_FILE)).filter(|file| self.files.is_empty() && file.exists());
        let (environment, files): (_, Vec<_>) =
            (crate::home::environment(), self.files.iter().cloned().chain(default).collect());
        Ok((tollhouse_config::load_storage(&environment, &files)?, environment.state_folder()))
    }
}

impl Selection {
    fn filter(&self) -> Filter {
        let by_id = self.id.map(filter_for_id).unwrap_or_default();
        Filter {
            user: self.user.clone(),
            server: self.server.clone(),
            tool: self.tool.clone(),
            outcome: self.outcome.clone(),
            since: self.since.map(Timestamp::as_microsecond).max(by_id.since),
            until: self.until.map(Timestamp::as_microsecond),
            ..by_id
        }
    }
}

/// It may hold captured content, so only its owner can read it.
fn create(path: &Path) -> Result<Box<dyn Write>> {
    let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path);
    Ok(Box::new(file.with_context(|| format!("cannot create {}", path.display()))?))
}

pub(super) fn moment(text: &str) -> Result<Timestamp, &'static str> {
    let ago = || Timestamp::now().checked_sub(tollhouse_config::parse_duration(text)?).ok();
    let local = || Some(text.parse::<civil::DateTime>().ok()?.to_zoned(TimeZone::system()).ok()?.timestamp());
    text.parse()
        .ok()
        .or_else(ago)
        .or_else(local)
        .ok_or("write it like `90m`, `7d`, `2026-12-20`, `2026-12-20T09:30` or `2026-12-20T09:30:00Z`")
}

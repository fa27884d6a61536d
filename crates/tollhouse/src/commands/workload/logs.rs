//! `logs`, and the bound on their size.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufRead, BufReader, Seek, Write};
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use tollhouse_workloads::{Error, Log, Store};

use crate::terminal::{self, counted};

const LARGEST_LOG: u64 = 10 << 20;
const LAST_LINES: usize = 6;
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Args)]
pub(crate) struct Arguments {
    /// A workload, or `prune` to delete the logs of those that were removed
    name: String,
    /// Go on as more is written
    #[arg(short, long)]
    follow: bool,
    /// The proxy's log, in place of the server's
    #[arg(short, long)]
    proxy: bool,
}

pub(super) fn run(store: &Store, arguments: &Arguments) -> Result<ExitCode> {
    let name = &arguments.name;
    if name == "prune" && store.get(name).is_err() {
        terminal::print_message(&format!(
            "Deleted the logs of {}.",
            counted(store.prune_logs()?.len(), "workload")
        ));
        return Ok(ExitCode::SUCCESS);
    }
    let path = store.log_path(name, if arguments.proxy { Log::Proxy } else { Log::Server })?;
    let shown = match File::open(&path) {
        Ok(file) => show(file, arguments.follow),
        Err(error) if error.kind() == io::ErrorKind::NotFound => store.get(name).map(|_| Ok(()))?,
        Err(error) => return Err(Error::File(path, error).into()),
    };
    match shown {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(ExitCode::SUCCESS),
    }
}

fn show(file: File, follows: bool) -> io::Result<()> {
    let (mut reader, mut line) = (BufReader::new(file), Vec::new());
    loop {
        if reader.read_until(b'\n', &mut line)? > 0 {
            io::stdout().write_all(terminal::for_stdout(&String::from_utf8_lossy(&line)).as_bytes())?;
            line.clear();
        } else if !follows {
            return Ok(());
        } else if reader.get_ref().metadata()?.len() < reader.stream_position()? {
            reader.rewind()?;
        } else {
            std::thread::sleep(LOOK_INTERVAL);
        }
    }
}

/// What the server last wrote, on one line.
pub(super) fn last_lines(store: &Store, name: &str) -> String {
    let text = store
        .log_path(name, Log::Server)
        .ok()
        .and_then(|path| fs::read_to_string(path).ok())
        .unwrap_or_default();
    let mut last: Vec<_> =
        text.lines().rev().filter(|line| !line.trim().is_empty()).take(LAST_LINES).collect();
    last.reverse();
    last.dedup();
    last.join(" | ")
}

/// A log that has grown too large is copied to `.1` and emptied, since its writers keep it open.
pub(super) fn rotate(store: &Store, name: &str) {
    let is_large = |path: &Path| path.metadata().is_ok_and(|file| file.len() > LARGEST_LOG);
    for path in [Log::Server, Log::Proxy]
        .into_iter()
        .filter_map(|log| store.log_path(name, log).ok())
        .filter(|path| is_large(path))
    {
        let _ = fs::copy(&path, path.with_extension("log.1"));
        let _ = OpenOptions::new().write(true).truncate(true).open(&path);
    }
}

//! `registry convert` and `registry validate`.

use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use serde_json::json;
use tollhouse_config::{Diagnostic, Located, Report, Severity, decode_text};
use tollhouse_registry::{Catalog, Weight};

use crate::cli::{Format, Listing};
use crate::terminal;

const LARGEST: u64 = 100 << 20;
/// Finding a fault's place takes a look through the file.
const MOST_FAULTS: usize = 1000;

#[derive(Args)]
pub(crate) struct ConvertArguments {
    /// The catalog [default: stdin]
    #[arg(long = "in", value_name = "FILE")]
    input: Option<PathBuf>,
    #[arg(hide = true, conflicts_with = "input")]
    file: Option<PathBuf>,
    /// Where to write [default: stdout]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Replace the file, and keep it as `FILE.bak`
    #[arg(long, requires = "input", conflicts_with = "out")]
    in_place: bool,
    /// Keep no such copy
    #[arg(long, requires = "in_place")]
    no_backup: bool,
}

#[derive(Args)]
pub(crate) struct ValidateArguments {
    /// Catalogs or server.json files; `-` is stdin
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    listing: Listing,
}

pub(super) fn convert(arguments: &ConvertArguments) -> Result<ExitCode> {
    let input = arguments.input.as_deref().or(arguments.file.as_deref()).unwrap_or(Path::new("-"));
    let (catalog, report) = read(input, Weight::Fatal)?;
    terminal::print_report(&report.iter().map(|fault| fault.clone().into_warning()).collect());
    let skipped = catalog.skipped().len();
    ensure!(
        skipped == 0 || !arguments.no_backup,
        "the entries above would be lost; mend them, or keep the backup"
    );
    let text = format!("{:#}\n", catalog.to_file());
    if arguments.in_place && !arguments.no_backup {
        let backup = input.with_added_extension("bak");
        let copy =
            || std::io::copy(&mut std::fs::File::open(input)?, &mut std::fs::File::create_new(&backup)?);
        copy().with_context(|| {
            format!("cannot keep a copy as {}; move that away, or give `--no-backup`", backup.display())
        })?;
    }
    match arguments.out.as_deref().or(arguments.in_place.then_some(input)) {
        Some(path) => replace(path, &text).with_context(|| format!("cannot write {}", path.display()))?,
        None => terminal::print(&text)?,
    }
    terminal::print_message(&format!("Entries converted: {}; skipped: {skipped}.", catalog.entries.len()));
    Ok(ExitCode::SUCCESS)
}

pub(super) fn validate(arguments: &ValidateArguments) -> Result<ExitCode> {
    let (mut faults, mut entries) = (Vec::new(), 0);
    for file in &arguments.files {
        let report = match read(file, Weight::Warning) {
            Ok((catalog, report)) => {
                entries += catalog.entries.len();
                report
            }
            Err(error) => error
                .downcast()
                .unwrap_or_else(|error| Diagnostic::new(Severity::Error, &format!("{error:#}"), None).into()),
        };
        faults.extend(report.iter().cloned());
    }
    let report: Report = faults.into_iter().collect();
    if arguments.listing.format == Format::Json {
        terminal::print(&format!(
            "{:#}",
            json!({"valid": report.errors() == 0, "entries": entries, "diagnostics": report.to_json()})
        ))?;
    } else {
        terminal::print_report(&report);
        terminal::print_message(&format!(
            "Usable entries: {entries}; errors: {}; warnings: {}.",
            report.errors(),
            report.warnings()
        ));
    }
    Ok(if report.errors() == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// With its faults of at least that `weight`.
fn read(path: &Path, weight: Weight) -> Result<(Catalog, Report)> {
    let (name, mut bytes) = (if path == "-" { "stdin".into() } else { path.to_string_lossy() }, Vec::new());
    let file = || -> std::io::Result<Box<dyn Read>> {
        Ok(if path == "-" { Box::new(std::io::stdin()) } else { Box::new(std::fs::File::open(path)?) })
    };
    file()
        .and_then(|file| file.take(LARGEST + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {name}"))?;
    ensure!(bytes.len() as u64 <= LARGEST, "{name} is larger than 100 MiB; split it");
    let mut located =
        Located::parse(&name, &decode_text(&bytes).map_err(|cause| anyhow!("cannot read {name}: {cause}"))?)?;
    let catalog = Catalog::read(located.data.take()).with_context(|| format!("cannot use {name}"))?;
    let mut faults: Vec<_> = catalog.faults.iter().filter(|fault| fault.weight >= weight).collect();
    if faults.len() > MOST_FAULTS {
        terminal::print_warning(&format!(
            "{name} has {} faults, of which the worst {MOST_FAULTS} are shown",
            faults.len()
        ));
        faults.sort_by_key(|fault| std::cmp::Reverse(fault.weight));
    }
    let placed = faults.iter().take(MOST_FAULTS).map(|fault| {
        let severity = if fault.weight == Weight::Warning { Severity::Warning } else { Severity::Error };
        located.place(Diagnostic::new(severity, &fault.message, Some(fault.help)), &fault.path)
    });
    let report = placed.collect();
    Ok((catalog, report))
}

/// A file that is there is never left half written.
fn replace(path: &Path, text: &str) -> std::io::Result<()> {
    let Some(old) = path.canonicalize().ok().filter(|old| old.is_file()) else {
        return std::fs::write(path, text);
    };
    let mut new = tempfile::NamedTempFile::new_in(old.parent().unwrap_or(&old))?;
    new.write_all(text.as_bytes())?;
    new.as_file().set_permissions(old.metadata()?.permissions())?;
    new.persist(old).map(drop).map_err(|failure| failure.error)
}

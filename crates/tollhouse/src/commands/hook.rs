//! `hook test`: shows what a hook is sent, what it replies, and what the gateway makes of that.

use std::fmt::Write;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use tollhouse_gateway::{Sample, try_hook};
use tollhouse_policy::{Attempt, Outcome, Trial};
use tollhouse_wire::Document;

use crate::cli::{ConfigFiles, Format};
use crate::logging;
use crate::terminal::{self, one_line};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Send a hook a sample tool call and its result, and show envelope, reply, verdict and time
    Test(TestArguments),
}

#[derive(Args)]
pub(crate) struct TestArguments {
    /// The hook's `name`
    name: String,
    #[command(flatten)]
    config: ConfigFiles,
    /// The tool that the sample calls
    #[arg(long, default_value = "echo")]
    tool: String,
    /// Its arguments, as a JSON object
    #[arg(long, value_name = "JSON", default_value = r#"{"text":"Hello from Tollhouse"}"#)]
    args: String,
    /// Its result, as a JSON object
    #[arg(
        long,
        value_name = "JSON",
        default_value = r#"{"content":[{"type":"text","text":"Hello from Tollhouse"}]}"#
    )]
    result: String,
    /// The server that it is said to go to. Default: the first. It is not contacted
    #[arg(long, value_name = "NAME")]
    server: Option<String>,
    /// The caller
    #[arg(long, default_value = "tester@example.com")]
    user: String,
    /// The entry of `gateways` whose hook is meant
    #[arg(long, value_name = "NAME")]
    gateway: Option<String>,
    #[arg(long, value_enum, default_value_t)]
    format: Format,
}

/// It fails if the hook gave no verdict. A refusal is a verdict.
pub(crate) fn run(Command::Test(arguments): Command) -> Result<ExitCode> {
    let TestArguments { name, config, tool, args, result, server, user, gateway, format } = arguments;
    for (flag, text) in [("--args", &args), ("--result", &result)] {
        let is_object = Document::assembled(text).is_ok_and(|given| given.json().is_object());
        ensure!(is_object, r#"`{flag}` must be a JSON object, such as '{{"key": "value"}}'"#);
    }
    // A filter server that does not start says why in the log.
    logging::start(
        logging::Options { log_format: Format::Text, log_level: logging::Level::Warn, debug: false },
        None,
    )?;
    let loaded = config.load()?;
    terminal::print_report(&loaded.warnings);
    let sample = Sample { server, tool, arguments: args, result, user };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let trials = runtime.block_on(try_hook(&loaded.config, &name, gateway.as_deref(), &sample))?;
    terminal::print(&match format {
        Format::Json => format!("{:#}", trials.iter().map(as_json).collect::<Value>()),
        Format::Text => trials.iter().map(as_text).collect::<Result<Vec<_>, _>>()?.join("\n"),
    })?;
    let has_failed =
        trials.iter().any(|trial| matches!(trial.finding.outcome, Outcome::Failed | Outcome::FailedOpen));
    Ok(if has_failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

fn as_text(Trial { attempts, finding, rewritten, refusal }: &Trial) -> Result<String, std::fmt::Error> {
    let mut out = format!("The {}\n", finding.stage.as_str());
    let mut row = |label: &str, text: &str| writeln!(out, "  {label:<9} {}", one_line(text.trim()));
    for Attempt { target, headers, envelope, reply, duration } in attempts {
        row("sent", target)?;
        for (name, value) in headers {
            row("header", &format!("{name}: {value}"))?;
        }
        row("envelope", envelope)?;
        let reply = match reply {
            Some((Some(status), body)) => format!("HTTP {status} {body:.4000}"),
            Some((None, body)) => format!("{body:.4000}"),
            None => "none".to_owned(),
        };
        row("reply", &reply)?;
        row("time", &format!("{:.1} ms", duration.as_secs_f64() * 1e3))?;
    }
    let remarks = [finding.note.reason, finding.note.comment.as_deref().unwrap_or_default()];
    let words = [finding.outcome.as_str()].into_iter().chain(remarks).filter(|word| !word.is_empty());
    row("verdict", &words.collect::<Vec<_>>().join(": "))?;
    if let Some(message) = rewritten {
        row("becomes", message)?;
    }
    if let Some(refusal) = refusal {
        row("caller", &format!("HTTP {}, error {}: {}", refusal.http_status, refusal.code, refusal.message))?;
    }
    Ok(out)
}

fn as_json(Trial { attempts, finding, rewritten, refusal }: &Trial) -> Value {
    let parsed = |text: &str| serde_json::from_str::<Value>(text).unwrap_or_else(|_| text.into());
    let attempts = attempts.iter().map(|Attempt { target, headers, envelope, reply, duration }| {
        json!({
            "target": target,
            "headers": headers.iter().map(|(name, value)| (name.clone(), json!(value))).collect::<Value>(),
            "envelope": parsed(envelope),
            "status": reply.as_ref().and_then(|(status, _)| *status),
            "reply": reply.as_ref().map(|(_, body)| parsed(body)),
            "duration_us": duration.as_micros(),
        })
    });
    json!({
        "stage": finding.stage.as_str(),
        "attempts": attempts.collect::<Value>(),
        "verdict": finding.outcome.as_str(),
        "reason": Some(finding.note.reason).filter(|reason| !reason.is_empty()),
        "comment": finding.note.comment,
        "data": finding.note.data.as_deref().map(parsed),
        "rewritten": rewritten.as_deref().map(parsed),
        "refusal": refusal.as_ref().map(|it| json!({"status": it.http_status, "code": it.code, "message": it.message})),
        "duration_us": finding.duration.as_micros(),
    })
}

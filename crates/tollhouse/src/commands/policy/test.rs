//! `policy test`: how well a judge and a policy's wording agree with the operator's own examples.

use std::fmt::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use futures_util::future::join_all;
use futures_util::stream::{self, StreamExt};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use tollhouse_config::{Config, Document, Judged, MessagePolicy};
use tollhouse_llm::{Judge, Provider, ToolCall, Verdict};

use crate::cli::{ConfigFiles, Format};
use crate::terminal::{self, one_line};

const EXAMPLES_AT_ONCE: usize = 4;

#[derive(Args)]
pub(crate) struct Arguments {
    /// A YAML or JSON file whose `messages` are the examples
    file: PathBuf,
    #[command(flatten)]
    config: ConfigFiles,
    /// Exit with 0 if at least this many percent agree
    #[arg(long, value_name = "PERCENT", default_value_t = 100, value_parser = clap::value_parser!(u8).range(0..=100))]
    min_agreement: u8,
    #[arg(long, value_enum, default_value_t)]
    format: Format,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    messages: Vec<Value>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    text: Option<String>,
    tool: Option<String>,
    arguments: Option<Map<String, Value>>,
    policy: Option<String>,
    expect: Found,
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
enum Found {
    #[serde(alias = "compliant")]
    Allow,
    #[serde(alias = "violation")]
    Deny,
    /// The gateway would block it, but that says nothing for the judge.
    #[serde(skip_deserializing)]
    Error,
}

struct Example<'a> {
    target: String,
    policies: Vec<&'a MessagePolicy>,
    expected: Found,
}

#[derive(Serialize)]
struct Trial {
    message: String,
    expected: Found,
    found: Found,
    /// What each policy that did not pass it has said.
    remarks: Vec<String>,
    tokens: u64,
}

pub(super) async fn run(Arguments { file, config, min_agreement, format }: Arguments) -> Result<ExitCode> {
    let loaded = config.load()?;
    terminal::print_report(&loaded.warnings);
    let (config, (_, data)) = (&loaded.config, Document::read(&file, &crate::home::environment())?);
    let place = file.display();
    let File { messages } = File::deserialize(data).with_context(|| format!("cannot read {place}"))?;
    ensure!(!messages.is_empty(), "{place} has no examples under `messages`");
    let example = |(number, given)| {
        Example::read(given, config).with_context(|| format!("example {number} of {place}"))
    };
    let examples: Vec<Example> = (1..).zip(messages).map(example).collect::<Result<_>>()?;
    let providers =
        config.llm.as_ref().map(|llm| Provider::all(llm, &[])).transpose().map_err(|cause| anyhow!(cause))?;
    let judge =
        config.judging().zip(providers).and_then(|(settings, providers)| Judge::new(settings, &providers));
    let judge = judge.context("the configuration has no `llm.judge`")?;

    let (mut trials, total) = (Vec::new(), examples.len());
    let mut running = stream::iter(examples).map(|example| example.put_to(&judge)).buffered(EXAMPLES_AT_ONCE);
    while let Some(trial) = running.next().await {
        trials.push(trial);
        terminal::print_progress(&format!("Judged {} of {total}", trials.len()), true);
    }
    terminal::end_progress();
    let count = |holds: fn(&Trial) -> bool| trials.iter().filter(|trial| holds(trial)).count();
    let agreed = count(|trial| trial.found == trial.expected);
    let summary = json!({
        "total": total,
        "agreed": agreed,
        "agreement_percent": agreed * 100 / total,
        "wrongly_allowed": count(|trial| (trial.expected, trial.found) == (Found::Deny, Found::Allow)),
        "wrongly_denied": count(|trial| (trial.expected, trial.found) == (Found::Allow, Found::Deny)),
        "errors": count(|trial| trial.found == Found::Error),
        "judge_tokens": trials.iter().map(|trial| trial.tokens).fold(0, u64::saturating_add),
        "examples": trials,
    });
    terminal::print_listing(format, &summary, || as_text(&trials, &summary))?;
    Ok(if agreed * 100 >= total * usize::from(min_agreement) { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

impl<'a> Example<'a> {
    fn read(given: Value, config: &'a Config) -> Result<Self> {
        let Written { text, tool, arguments, policy: wanted, expect } = Written::deserialize(given)?;
        let (direction, target) = match (text, tool, arguments) {
            (Some(text), None, None) => (Judged::UserMessage, text),
            (None, Some(name), arguments) => (
                Judged::ToolCalls,
                ToolCall { name, arguments: json!(arguments.unwrap_or_default()).to_string() }.to_string(),
            ),
            _ => bail!("give it either `text`, or `tool` with its `arguments`"),
        };
        let all = config
            .message_policies
            .iter()
            .chain(config.gateways.values().flat_map(|own| &own.message_policies));
        let is_wanted =
            |policy: &&MessagePolicy| wanted.as_ref().map_or(policy.enabled, |name| *name == policy.name);
        let policies: Vec<_> =
            all.filter(is_wanted).filter(|policy| policy.direction.includes(direction)).collect();
        let called = wanted.map(|name| format!(" `{name}`")).unwrap_or_default();
        ensure!(
            !policies.is_empty(),
            "the configuration has no message policy{called} for `{}`",
            direction.as_str()
        );
        Ok(Self { target, policies, expected: expect })
    }

    async fn put_to(self, judge: &Judge) -> Trial {
        let exhibit = judge.exhibit("", &[], &self.target);
        let rulings =
            join_all(self.policies.iter().map(|policy| judge.rule(&policy.definition, &exhibit))).await;
        let mut trial = Trial {
            message: self.target,
            expected: self.expected,
            found: Found::Allow,
            remarks: Vec::new(),
            tokens: 0,
        };
        for (policy, ruling) in self.policies.iter().zip(rulings) {
            let counts = ruling.spent.iter().flat_map(|spent| [spent.usage.input, spent.usage.output]);
            trial.tokens = counts.fold(trial.tokens, u64::saturating_add);
            let (found, remark) = match ruling.verdict {
                Verdict::Compliant => continue,
                Verdict::Violation(explanation) => (Found::Deny, explanation),
                Verdict::TooLong => (Found::Error, "it is longer than `llm.judge.max_input`".to_owned()),
                Verdict::Failed(_, cause) => (Found::Error, cause),
            };
            trial.remarks.push(format!("{}: {remark}", policy.name));
            if trial.found != Found::Error {
                trial.found = found;
            }
        }
        trial
    }
}

fn as_text(trials: &[Trial], summary: &Value) -> String {
    let word = |found| json!(found).as_str().unwrap_or_default().to_owned();
    let rows = trials.iter().map(|Trial { message, expected, found, remarks, .. }| {
        let mark = if found == expected { "ok" } else { "DIFFERS" };
        let (message, remarks) =
            (format!("{:.70}", one_line(message)), format!("{:.100}", one_line(&remarks.join(" "))));
        [mark.to_owned(), word(*expected), word(*found), message, remarks]
    });
    let mut out = terminal::table(["RESULT", "EXPECTED", "JUDGED", "MESSAGE", "REMARKS"], rows);
    let [agreed, total, percent, allowed, denied, errors, tokens] = [
        "agreed",
        "total",
        "agreement_percent",
        "wrongly_allowed",
        "wrongly_denied",
        "errors",
        "judge_tokens",
    ]
    .map(|key| &summary[key]);
    let _ = write!(
        out,
        "\n\nAgreement: {agreed} of {total} ({percent}%). Wrongly allowed: {allowed}. Wrongly denied: {denied}. \
         No verdict: {errors}. Judge tokens: {tokens}."
    );
    out
}

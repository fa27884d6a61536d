//! `policy violations`: what message policies have objected to.

use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use jiff::Timestamp;
use serde_json::Value;
use tollhouse_policy::Violations;
use tollhouse_store::violations::{Facet, Filter, Page};
use tollhouse_store::{Access, Keys};

use crate::cli::Format;
use crate::commands::audit::{Log, moment};
use crate::terminal::{self, one_line};

#[derive(Args)]
#[expect(clippy::struct_excessive_bools, reason = "each is a flag")]
pub(crate) struct Arguments {
    /// Show this one whole
    #[arg(conflicts_with_all = ["stats", "values_of"])]
    id: Option<i64>,
    /// With an id: also what was blocked, which takes the storage key
    #[arg(long, requires = "id")]
    content: bool,
    /// Count them by policy, user, direction and time [default range: the last 30 days]
    #[arg(long, conflicts_with = "values_of")]
    stats: bool,
    /// With `--stats`: split the timeline by user, and not by policy
    #[arg(long, requires = "stats")]
    by_user: bool,
    /// List the values that this field has
    #[arg(long, value_name = "FIELD", value_parser = facet())]
    values_of: Option<Facet>,
    /// The caller's subject; this and the next three may be repeated
    #[arg(long)]
    user: Vec<String>,
    /// A policy's id, which for one in a file is its name
    #[arg(long)]
    policy: Vec<String>,
    /// What was judged
    #[arg(long, value_parser = ["user-message", "tool-calls"])]
    direction: Vec<String>,
    /// The entry of `gateways`
    #[arg(long)]
    gateway: Vec<String>,
    /// Text in the user, the policy's name, the direction or the explanation
    #[arg(long, value_name = "TEXT")]
    search: Option<String>,
    /// From this time on: `1h` for an hour ago, a local date or time, or an RFC 3339 time
    #[arg(long, value_name = "TIME", value_parser = moment)]
    since: Option<Timestamp>,
    /// Before this time
    #[arg(long, value_name = "TIME", value_parser = moment)]
    until: Option<Timestamp>,
    /// Sort by this field [default: the time]
    #[arg(long, value_name = "FIELD", value_parser = facet())]
    sort_by: Option<Facet>,
    /// The lowest or oldest first
    #[arg(long)]
    ascending: bool,
    /// How many to list
    #[arg(long, value_name = "N", default_value_t = 100)]
    limit: u32,
    /// How many to skip
    #[arg(long, value_name = "N", default_value_t = 0)]
    offset: u32,
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    #[command(flatten)]
    log: Log,
}

fn facet() -> impl TypedValueParser<Value = Facet> {
    PossibleValuesParser::new(Facet::ALL.map(Facet::name))
        .try_map(|name| Facet::named(&name).ok_or("no such field"))
}

pub(super) async fn run(given: Arguments) -> Result<ExitCode> {
    let (storage, state_folder) = given.log.locate()?;
    let mut violations = Violations::open(&storage, state_folder.as_deref()).await?;
    let filter = Filter {
        id: None,
        among: vec![
            (Facet::UserId, given.user),
            (Facet::PolicyId, given.policy),
            (Facet::Direction, given.direction),
            (Facet::ProjectId, given.gateway),
        ],
        since: given.since.map(Timestamp::as_microsecond),
        until: given.until.map(Timestamp::as_microsecond),
        text: given.search,
    };
    let (data, as_text): (Value, fn(&Value) -> String) = if let Some(id) = given.id {
        let keys =
            given.content.then(|| Keys::open(&storage, state_folder.as_deref(), Access::Read)).transpose()?;
        (
            violations
                .one(id, keys.as_ref())
                .await?
                .with_context(|| format!("there is no violation {id}"))?,
            one,
        )
    } else if given.stats {
        (violations.statistics(&filter, given.by_user).await?, statistics)
    } else if let Some(facet) = given.values_of {
        (violations.options(&filter, facet).await?, |data| {
            items(&data["options"]).map(text).collect::<Vec<_>>().join("\n")
        })
    } else {
        let page = Page {
            sort_by: given.sort_by,
            is_ascending: given.ascending,
            limit: given.limit,
            offset: given.offset,
        };
        (violations.list(&filter, page).await?, list)
    };
    terminal::print_listing(given.format, &data, || as_text(&data))?;
    Ok(ExitCode::SUCCESS)
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn text(value: &Value) -> String {
    one_line(&value.as_str().map_or_else(|| value.to_string(), str::to_owned)).into_owned()
}

fn table<const N: usize>(list: &Value, columns: [(&str, &str); N]) -> String {
    terminal::table(
        columns.map(|(title, _)| title),
        items(list).map(|item| columns.map(|(_, key)| text(&item[key]))),
    )
}

fn list(data: &Value) -> String {
    let columns = [
        ("ID", "id"),
        ("TIME", "createdAt"),
        ("USER", "userID"),
        ("POLICY", "policyName"),
        ("DIRECTION", "direction"),
        ("ENFORCED", "enforced"),
    ];
    format!("{}\n\n{} of {}", table(&data["items"], columns), items(&data["items"]).count(), data["total"])
}

fn one(data: &Value) -> String {
    let fields = data.as_object().into_iter().flatten().filter(|(_, value)| *value != "");
    fields.map(|(key, value)| format!("{key:<21} {}", text(value))).collect::<Vec<_>>().join("\n")
}

fn statistics(data: &Value) -> String {
    let directions = &data["byDirection"];
    let parts = [
        format!("Users' messages: {}. Tool calls: {}.", directions["userMessage"], directions["toolCalls"]),
        table(&data["byPolicy"], [("POLICY", "policyName"), ("COUNT", "count")]),
        table(&data["byUser"], [("USER", "userID"), ("COUNT", "count")]),
        table(&data["byTime"], [("FROM", "time"), ("OF", "category"), ("COUNT", "count")]),
    ];
    parts.join("\n\n")
}

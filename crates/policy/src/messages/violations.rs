//! The record of a violation, and the views of many. Their fields are those of Obot's API.

use std::path::Path;

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use tollhouse_config::{Judged, Storage};
use tollhouse_store::violations::{Facet, Filter, Page, Row, Split};
use tollhouse_store::{Access, Database, Keys, StoreError, storable};

use super::{Docket, MessagePolicy};

const MINUTE: i64 = 60_000_000;
const HOUR: i64 = 60 * MINUTE;
const DAY: i64 = 24 * HOUR;
/// The longest range for each width of the timeline's buckets. Beyond them it is a week.
const BUCKETS: [(i64, i64); 4] = [(2 * HOUR, 5 * MINUTE), (DAY, HOUR), (7 * DAY, 4 * HOUR), (30 * DAY, DAY)];

#[derive(Clone, Copy)]
pub(super) struct Violation<'a> {
    pub(super) docket: &'a Docket,
    pub(super) policy: &'a MessagePolicy,
    pub(super) direction: Judged,
    pub(super) explanation: &'a str,
    pub(super) content: &'a Value,
}

/// Reads them.
pub struct Violations(Database);

impl Violation<'_> {
    pub(super) fn row(&self, keys: &Keys) -> Row {
        let (Self { docket, policy, direction, explanation, content }, now) = (*self, Timestamp::now());
        let (user, direction) = (docket.caller.subject.as_str(), direction.as_str());
        let retention = SignedDuration::try_from(docket.court.retention).unwrap_or(SignedDuration::MAX);
        let details = json!({
            "policyDefinition": policy.definition.as_deref().unwrap_or_default(),
            "violationExplanation": explanation,
            "decision": docket.decision.to_string(),
            "enforced": policy.is_enforced,
        });
        let gateway = docket.gateway.as_deref().unwrap_or_default();
        let mut row = Row {
            created_at: now.as_microsecond(),
            expires_at: now.checked_add(retention).unwrap_or(Timestamp::MAX).as_microsecond(),
            facets: [user, &policy.id, &policy.name, direction, gateway, ""].map(storable),
            searched: [user, &policy.name, direction, explanation].join("\n"),
            details: details.to_string(),
            ..Row::default()
        };
        row.content = keys.seal(&binding(&row), content.to_string().into_bytes()).unwrap_or_default();
        row
    }
}

/// Blocked content opens only in the row that it was sealed for.
fn binding(row: &Row) -> Vec<u8> {
    json!(["violation", row.facet(Facet::PolicyId), row.facet(Facet::UserId), row.created_at])
        .to_string()
        .into_bytes()
}

impl Violations {
    pub async fn open(storage: &Storage, state_folder: Option<&Path>) -> Result<Self, StoreError> {
        Database::open(storage, state_folder, Access::Read).await.map(Self)
    }

    pub async fn list(&mut self, filter: &Filter, page: Page) -> Result<Value, StoreError> {
        let items: Vec<Value> =
            self.0.violations(filter, page).await?.iter().map(|row| shown(row, false)).collect();
        let counts = self.0.count_violations(filter, Facet::Direction, Split::None).await?;
        let total: i64 = counts.iter().map(|(.., count)| count).sum();
        Ok(json!({"items": items, "total": total, "limit": page.limit, "offset": page.offset}))
    }

    /// With `keys`, it also has what was blocked.
    pub async fn one(&mut self, id: i64, keys: Option<&Keys>) -> Result<Option<Value>, StoreError> {
        let page = Page { sort_by: None, is_ascending: true, limit: 1, offset: 0 };
        let Some(row) = self.0.violations(&Filter { id: Some(id), ..Filter::default() }, page).await?.pop()
        else {
            return Ok(None);
        };
        let mut violation = shown(&row, true);
        if let Some(keys) = keys {
            let content = keys
                .unseal(&binding(&row), &row.content)
                .and_then(|plain| serde_json::from_slice(&plain).ok());
            violation["blockedContent"] = content.ok_or_else(|| {
                StoreError(format!("the content of violation {id} does not open; list the key that sealed it in `storage.key`"))
            })?;
        }
        Ok(Some(violation))
    }

    /// The values that `facet` has.
    pub async fn options(&mut self, filter: &Filter, facet: Facet) -> Result<Value, StoreError> {
        let counts = self.0.count_violations(filter, facet, Split::None).await?;
        let mut options: Vec<String> =
            counts.into_iter().map(|(value, ..)| value).filter(|value| !value.is_empty()).collect();
        options.sort_unstable();
        Ok(json!({"options": options}))
    }

    /// Without a start, they are of the 30 days before the end. The timeline is by policy, unless it `is_by_user`.
    pub async fn statistics(&mut self, filter: &Filter, is_by_user: bool) -> Result<Value, StoreError> {
        let until = filter.until.unwrap_or_else(|| Timestamp::now().as_microsecond());
        let since = filter.since.unwrap_or(until - 30 * DAY);
        // A range that ends now has grown a little since its start was worked out.
        let width = BUCKETS
            .iter()
            .find(|(range, _)| until - since < range + MINUTE / 60)
            .map_or(7 * DAY, |(_, width)| *width);
        let filter = Filter { since: Some(since), ..filter.clone() };
        let category = if is_by_user { Facet::UserId } else { Facet::PolicyName };
        let timeline = self.0.count_violations(&filter, category, Split::Every(width)).await?;
        let mut timeline: Vec<_> = timeline
            .into_iter()
            .map(|(category, start, count)| (start.parse().unwrap_or(0), category, count))
            .collect();
        timeline.sort_unstable();
        let policies =
            self.0.count_violations(&filter, Facet::PolicyId, Split::By(Facet::PolicyName)).await?;
        let users = self.0.count_violations(&filter, Facet::UserId, Split::None).await?;
        let directions = self.0.count_violations(&filter, Facet::Direction, Split::None).await?;
        let of = |wanted: Judged| {
            directions.iter().find(|(name, ..)| name == wanted.as_str()).map_or(0, |(.., count)| *count)
        };
        let by_time = timeline.iter().map(
            |(start, category, count)| json!({"time": time(*start), "category": category, "count": count}),
        );
        let by_policy = policies
            .iter()
            .map(|(id, name, count)| json!({"policyID": id, "policyName": name, "count": count}));
        let by_user = users.iter().map(|(user, _, count)| json!({"userID": user, "count": count}));
        Ok(json!({
            "byTime": by_time.collect::<Value>(),
            "byPolicy": by_policy.collect::<Value>(),
            "byUser": by_user.collect::<Value>(),
            "byDirection": {"userMessage": of(Judged::UserMessage), "toolCalls": of(Judged::ToolCalls)},
        }))
    }
}

fn shown(row: &Row, is_detailed: bool) -> Value {
    let details: Value = serde_json::from_str(&row.details).unwrap_or_default();
    let detail = |key: &str| details[key].as_str().filter(|_| is_detailed).unwrap_or_default();
    let [user, policy_id, policy_name, direction, project, thread] = &row.facets;
    json!({
        "id": row.id,
        "createdAt": time(row.created_at),
        "userID": user,
        "policyID": policy_id,
        "policyName": policy_name,
        "direction": direction,
        "projectID": project,
        "threadID": thread,
        "policyDefinition": detail("policyDefinition"),
        "violationExplanation": detail("violationExplanation"),
        "decision": details["decision"],
        "enforced": details["enforced"],
    })
}

fn time(microseconds: i64) -> String {
    Timestamp::from_microsecond(microseconds).unwrap_or_default().to_string()
}

//! Rate limits. A request takes a token from every bucket that it matches, or from none.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use aws_lc_rs::digest::{SHA256, digest};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tollhouse_auth::Caller;
use tollhouse_config::{Glob, LimitRefusal, RateLimit, Sharing, WithoutStore};
use tollhouse_store::shelf::Shelf;
use tollhouse_store::{Bucket, Outage, Patience, Redis};
use tollhouse_wire::names::method;

use crate::call::{Call, Sender};
use crate::check::{Check, Judgement, Passage, Verdict};
use crate::finding::Note;
use crate::refusal::{Form, Refusal};
use crate::selector::{Selector, Site};

/// Of buckets that are not full. Beyond it, a caller who would need another has to wait.
const MOST_BUCKETS: usize = 1_000_000;
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) struct Limits {
    all: Vec<Limit>,
    buckets: Arc<Buckets>,
}

#[derive(Clone)]
pub(crate) struct Limit {
    /// The same in every replica and release, and through a reload that leaves the limit's size and place as they are.
    id: u128,
    calls: u32,
    name: Arc<str>,
    pub(crate) selector: Selector,
    /// For requests to the LLM proxy, which count without `methods` too.
    of_models: Option<Selector>,
    /// How long one token takes to come back, and how long all do.
    interval: Duration,
    capacity: Duration,
    by: Sharing,
    /// ToolHive's word for such a bucket.
    kind: &'static str,
    refusal: LimitRefusal,
    on_failure: WithoutStore,
    alerts: bool,
}

/// A bucket is kept as the time at which it will be full again. One that is full is not kept.
#[derive(Default)]
pub struct Buckets {
    own: Mutex<State>,
    /// With replicas, `own` only stands in for it.
    shared: Option<Redis>,
}

#[derive(Default)]
struct State {
    /// By limit, and by user unless it is for all.
    full_at: HashMap<(u128, Option<Arc<str>>), Instant>,
    swept_at: Option<Instant>,
}

impl Limit {
    pub(crate) fn new(settings: &RateLimit, gateway: Option<&String>) -> Self {
        let RateLimit { name, calls, per, by, refusal, .. } = settings;
        let mut patterns = settings.selector.clone();
        if patterns.methods.is_empty() {
            patterns.methods.push(Glob::new(method::CALL_TOOL));
        }
        let interval = *per / (*calls).max(1);
        Self {
            id: fingerprint(
                &serde_json::json!([gateway, name, calls, per.as_nanos().to_string()]).to_string(),
            ),
            calls: *calls,
            on_failure: settings.on_failure,
            name: name.as_str().into(),
            kind: match (by, patterns.names_items()) {
                (Sharing::All, false) => "shared_server",
                (Sharing::All, true) => "shared_tool",
                (Sharing::User, false) => "per_user_server",
                (Sharing::User, true) => "per_user_tool",
            },
            of_models: (!patterns.names_items()).then(|| Selector::new(settings.selector.clone())),
            selector: Selector::new(patterns),
            interval,
            capacity: interval * *calls,
            by: *by,
            refusal: *refusal,
            alerts: settings.alert,
        }
    }

    fn refuse(&self, wait: Duration) -> Judgement {
        let seconds = wait.as_nanos().div_ceil(1_000_000_000).try_into().unwrap_or(u32::MAX);
        let toolhives = |status| Refusal::foreign(status, 429, "Rate limit exceeded");
        let refusal = match self.refusal {
            LimitRefusal::Error => Refusal::own(format!(
                "Rate limit exceeded. The request was not carried out; retry after {seconds} second{}.",
                if seconds == 1 { "" } else { "s" }
            )),
            LimitRefusal::ToolError => Refusal { form: Form::ToolError, ..toolhives(200) },
            LimitRefusal::HttpStatus => toolhives(429),
        };
        Verdict::Refuse(Box::new(Refusal { retry_after: Some(seconds), ..refusal })).noting(Note {
            rule: Some(self.name.clone()),
            comment: Some(format!("its bucket is empty for another {seconds}s")),
            buckets: vec![self.kind],
            alerts: self.alerts,
            ..Note::default()
        })
    }
}

impl Limits {
    pub(crate) fn new(all: Vec<Limit>, buckets: Arc<Buckets>) -> Self {
        Self { all, buckets }
    }

    /// For a request to the LLM proxy. Nothing, if no limit counts it.
    pub(crate) async fn charge_model(&self, method: &str, caller: &Caller, site: &Site) -> Option<Judgement> {
        let is_due =
            |limit: &&Limit| limit.of_models.as_ref().is_some_and(|it| it.covers_model(method, caller, site));
        let due: Vec<&Limit> = self.all.iter().filter(is_due).collect();
        if due.is_empty() { None } else { Some(self.charge(&due, &caller.user, None).await) }
    }

    async fn charge(&self, due: &[&Limit], user: &Arc<str>, call: Option<&Call>) -> Judgement {
        match &self.buckets.shared {
            Some(redis) => Box::pin(self.charge_shared(redis, due, user, call)).await,
            None => verdict(due, self.buckets.charge(due, user, Instant::now())),
        }
    }

    async fn charge_shared(
        &self,
        redis: &Redis,
        due: &[&Limit],
        user: &Arc<str>,
        call: Option<&Call>,
    ) -> Judgement {
        let bucket = |limit: &&Limit| {
            let holder =
                if limit.by == Sharing::User { format!(":{:x}", fingerprint(user)) } else { String::new() };
            Bucket { name: format!("{:x}{holder}", limit.id), tokens: limit.calls, interval: limit.interval }
        };
        let strict = due.iter().find(|limit| limit.on_failure == WithoutStore::Deny);
        let charging = async {
            if let Some(call) = call
                && let Some((voucher, lifetime)) = &call.trail.voucher
            {
                let claimant = call.origin.decision.as_u64_pair().1;
                if redis.claim(&format!("voucher {voucher}"), claimant, None, *lifetime).await? == claimant {
                    return Ok(Verdict::Pass.into());
                }
            }
            let patience = if strict.is_some() { Patience::Failover } else { Patience::None };
            let empty = redis.charge(&due.iter().map(bucket).collect::<Vec<_>>(), patience).await?;
            Ok(verdict(
                due,
                empty.and_then(|(index, wait)| Some((*due.get(index)?, wait))).map_or(Ok(()), Err),
            ))
        };
        let outage: Outage = match charging.await {
            Ok(judgement) => return judgement,
            Err(outage) => outage,
        };
        let note = Note {
            rule: strict.or(due.first()).map(|limit| limit.name.clone()),
            comment: Some(format!("the session store could not count it: {outage}")),
            reason: outage.kind,
            ..Note::default()
        };
        if let Some(limit) = strict {
            let sentence =
                "The rate limit could not be checked. The request was not carried out; try again later.";
            return Verdict::fail(sentence).noting(Note { alerts: limit.alerts, ..note });
        }
        let local: Vec<&Limit> =
            due.iter().copied().filter(|limit| limit.on_failure == WithoutStore::Local).collect();
        match self.buckets.charge(&local, user, Instant::now()) {
            Ok(()) => Verdict::FailOpen.noting(note),
            Err((empty, wait)) => {
                let mut refusal = empty.refuse(wait);
                refusal.note.reason = outage.kind;
                refusal
            }
        }
    }
}

impl Check for Limits {
    fn name(&self) -> &'static str {
        "rate_limit"
    }

    fn judge<'a>(&'a self, passage: Passage<'a>) -> Option<BoxFuture<'a, Judgement>> {
        let Passage { method, call, site, .. } = passage;
        let is_due = |limit: &&Limit| {
            let covers = |method, subject| limit.selector.covers_use(method, &call.caller, subject, site);
            // A request that is routed again has paid for what it was.
            covers(method, &call.subject)
                && !call.trail.earlier.iter().any(|(method, subject)| covers(method, subject))
        };
        let due: Vec<&Limit> = self.all.iter().filter(is_due).collect();
        let is_counted = call.sender == Sender::Client || call.trail.voucher.is_some();
        // A cancellation only ever lightens the load.
        (is_counted && method != method::CANCELLED && !due.is_empty())
            .then(|| async move { self.charge(&due, &call.caller.user, Some(call)).await }.boxed())
    }
}

fn verdict(due: &[&Limit], charged: Result<(), (&Limit, Duration)>) -> Judgement {
    if let Err((empty, wait)) = charged {
        return empty.refuse(wait);
    }
    let names: Vec<&str> = due.iter().map(|limit| &*limit.name).collect();
    let buckets = due.iter().map(|limit| limit.kind).collect();
    Verdict::Pass.noting(Note { rule: Some(names.join(", ").into()), buckets, ..Note::default() })
}

fn fingerprint(text: &str) -> u128 {
    digest(&SHA256, text.as_bytes()).as_ref().first_chunk().map_or(0, |start| u128::from_be_bytes(*start))
}

impl Buckets {
    pub fn new(shared: Option<Redis>) -> Self {
        Self { own: Mutex::default(), shared }
    }

    /// Fails with the first limit that has no token, and the time until all have one.
    fn charge<'a>(
        &self,
        limits: &[&'a Limit],
        user: &Arc<str>,
        now: Instant,
    ) -> Result<(), (&'a Limit, Duration)> {
        let key = |limit: &Limit| (limit.id, (limit.by == Sharing::User).then(|| user.clone()));
        let mut state = self.own.lock();
        if state.swept_at.is_none_or(|swept_at| now.saturating_duration_since(swept_at) > SWEEP_INTERVAL) {
            state.full_at.retain(|_, full_at| *full_at > now);
            state.swept_at = Some(now);
        }
        let wait = |limit: &Limit| match state.full_at.get(&key(limit)) {
            Some(full_at) => {
                (full_at.saturating_duration_since(now) + limit.interval).saturating_sub(limit.capacity)
            }
            None if state.full_at.len() >= MOST_BUCKETS => SWEEP_INTERVAL,
            None => Duration::ZERO,
        };
        if let Some(empty) = limits.iter().find(|limit| !wait(limit).is_zero()) {
            return Err((empty, limits.iter().map(|limit| wait(limit)).max().unwrap_or_default()));
        }
        for limit in limits {
            let full_at = state.full_at.entry(key(limit)).or_insert(now);
            *full_at = now.max(*full_at) + limit.interval;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit(name: &str, calls: u32, seconds: u64) -> Limit {
        let per = Duration::from_secs(seconds);
        Limit::new(&RateLimit { name: name.into(), calls, per, ..RateLimit::default() }, None)
    }

    #[test]
    fn tokens_come_back_evenly_and_never_beyond_the_size_of_the_bucket() {
        let (buckets, limit, start) = (Buckets::default(), limit("a", 3, 30), Instant::now());
        let wait_at = |second| {
            let charged = buckets.charge(&[&limit], &"ann".into(), start + Duration::from_secs(second));
            charged.err().map_or(0, |(_, wait)| wait.as_secs())
        };
        assert_eq!([0, 0, 0, 0, 4, 10, 10].map(wait_at), [0, 0, 0, 10, 6, 0, 10]);
        assert_eq!([1000; 4].map(wait_at), [0, 0, 0, 10]);
    }

    #[test]
    fn the_wait_is_until_every_bucket_has_a_token_and_full_buckets_are_forgotten() {
        let (buckets, short, long, now) =
            (Buckets::default(), limit("a", 1, 5), limit("b", 1, 60), Instant::now());
        assert!(buckets.charge(&[&short, &long], &"ann".into(), now).is_ok());
        let (empty, wait) = buckets.charge(&[&short, &long], &"ann".into(), now).unwrap_err();
        assert_eq!((&*empty.name, wait.as_secs()), ("a", 60));
        assert!(buckets.charge(&[&short], &"bob".into(), now + Duration::from_secs(61)).is_ok());
        assert_eq!(buckets.own.lock().full_at.len(), 1);
    }
}

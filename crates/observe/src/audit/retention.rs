//! Removes old records from the start of each chain, and signs the new start.
//!
//! Only records that verify are removed. Otherwise a forged time would have us sign a deletion.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
use tollhouse_config::Audit;
use tollhouse_store::audit::{Filter, LAST_SEQ, Writer, row_id};
use tollhouse_store::{Database, Keys, StoreError};

use super::chain::Chain;

const PAGE: u32 = 512;
const PAUSES: (Duration, Duration) = (Duration::from_millis(200), Duration::from_mins(1));

pub(super) struct Retention {
    /// A reload may change it.
    period: Arc<Mutex<Option<Duration>>>,
    /// The chains that this round has still to look at.
    waiting: Vec<Writer>,
    broken: HashSet<i64>,
}

impl Retention {
    pub(super) fn new(period: Arc<Mutex<Option<Duration>>>) -> Self {
        Self { period, waiting: Vec::new(), broken: HashSet::new() }
    }

    /// A step is short, so that new records do not wait behind it. It gives the time until the next.
    pub(super) async fn step(&mut self, database: &mut Database, keys: &Keys) -> Duration {
        let period = *self.period.lock();
        let stepped = match self.waiting.pop() {
            Some(writer) => {
                // A gateway that happens to share the default database must not cut another's log short.
                let theirs = Duration::from_secs(writer.retention.unsigned_abs());
                self.shorten(database, keys, writer, period.unwrap_or(Audit::DEFAULT_RETENTION.max(theirs)))
                    .await
            }
            None => database.writers().await.map(|writers| {
                let has_rows = |(writer, last): &(Writer, i64)| {
                    *last > writer.start.seq && !self.broken.contains(&writer.number)
                };
                self.waiting = writers.into_iter().filter(has_rows).map(|(writer, _)| writer).collect();
            }),
        };
        if let Err(error) = stepped {
            tracing::debug!("old audit records were not removed: {error}");
            self.waiting.clear();
        }
        if self.waiting.is_empty() {
            (period.unwrap_or(Audit::DEFAULT_RETENTION) / 10).clamp(PAUSES.0, PAUSES.1)
        } else {
            Duration::ZERO
        }
    }

    async fn shorten(
        &mut self,
        database: &mut Database,
        keys: &Keys,
        mut writer: Writer,
        period: Duration,
    ) -> Result<(), StoreError> {
        let cutoff = Timestamp::now()
            .as_microsecond()
            .saturating_sub(period.as_micros().try_into().unwrap_or(i64::MAX));
        let (ids, all) = (
            row_id(writer.number, writer.start.seq + 1)..=row_id(writer.number, LAST_SEQ),
            Filter::default(),
        );
        if database.rows(ids.clone(), &all, 1).await?.iter().all(|first| first.ended_at >= cutoff) {
            return Ok(());
        }
        let rows = database.rows(ids, &all, PAGE).await?;
        let old = rows.iter().take_while(|row| row.ended_at < cutoff);
        let chain = keys
            .find(&writer.key_id)
            .map(|key| Chain::of(&writer, key))
            .filter(|chain| chain.has_start(&writer.start));
        let (mut seq, mut mac) = (writer.start.seq, &writer.start.mac);
        for row in old {
            if chain.as_ref().is_none_or(|chain| chain.mac(mac, row) != row.mac) {
                break;
            }
            (seq, mac) = (row.seq, &row.mac);
        }
        let Some(chain) = chain.filter(|_| seq > writer.start.seq) else {
            return self.give_up(database, &writer).await;
        };
        writer.start = chain.start(seq, mac.clone());
        database.cut(writer.number, &writer.start).await?;
        self.waiting.push(writer);
        Ok(())
    }

    /// Unless it is another process that has moved the start meanwhile.
    async fn give_up(&mut self, database: &mut Database, writer: &Writer) -> Result<(), StoreError> {
        if database
            .writers()
            .await?
            .iter()
            .any(|(now, _)| now.number == writer.number && now.start == writer.start)
        {
            self.broken.insert(writer.number);
            tracing::warn!(
                "old audit records of writer {} are kept, because they do not verify; run `tollhouse audit verify`",
                writer.number
            );
        }
        Ok(())
    }
}

//! Token buckets that all replicas draw from.

use std::time::Duration;

use super::{Outage, Patience, Redis, script};

/// A bucket is the time at which it is full again, by the store's clock, so the replicas' clocks do not matter.
const CHARGE: &str = "
local time = redis.call('TIME')
local now, full, first, longest = time[1] * 1e6 + time[2], {}, 0, 0
for i, key in ipairs(KEYS) do
  full[i] = math.max(tonumber(redis.call('GET', key)) or 0, now) + ARGV[2 * i - 1]
  local wait = full[i] - now - ARGV[2 * i]
  if wait > 0 and first == 0 then first = i end
  longest = math.max(longest, wait)
end
if first == 0 then
  for i, key in ipairs(KEYS) do
    redis.call('SET', key, string.format('%.0f', full[i]), 'PX', string.format('%.0f', (full[i] - now) / 1e3 + 1))
  end
end
return {first, longest}";

pub struct Bucket {
    pub name: String,
    pub tokens: u32,
    /// How long one token takes to come back.
    pub interval: Duration,
}

impl Redis {
    /// Takes a token from each. Or else from none, and gives the first that is empty and the time until none is.
    pub async fn charge(
        &self,
        buckets: &[Bucket],
        patience: Patience,
    ) -> Result<Option<(usize, Duration)>, Outage> {
        // One script can only reach keys of one slot in a cluster.
        let keys: Vec<_> =
            buckets.iter().map(|bucket| self.name(&format!("{{limits}}:{}", bucket.name))).collect();
        let mut command = script(CHARGE, &keys);
        for bucket in buckets {
            let interval = u64::try_from(bucket.interval.as_micros()).unwrap_or(u64::MAX).max(1);
            command.arg(interval).arg(interval.saturating_mul(bucket.tokens.into()));
        }
        let (first, wait): (usize, u64) = self.run(&command, patience).await?;
        Ok(first.checked_sub(1).map(|empty| (empty, Duration::from_micros(wait))))
    }
}

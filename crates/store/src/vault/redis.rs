//! The vault in Redis: for each kind, a hash of the values and a sorted set of their expiries.

use super::{Order, Outcome, Sealed, now};
use crate::shared::script;
use crate::{Outage, Patience, Redis, StoreError};

/// A value is a byte for the format, its version, its key's id and what is sealed.
const FORMAT: u8 = 1;
const KEY_ID: usize = 16;

/// A write that finds its own value has been sent twice, and has succeeded.
const VAULT: &str = "
local values, expiries = KEYS[1], KEYS[2]
local order, id, now, time, new, old = unpack(ARGV)
local function remove(id) return redis.call('HDEL', values, id) * redis.call('ZREM', expiries, id) end
if order == 'count' then return {redis.call('ZCOUNT', expiries, '(' .. now, '+inf'), false} end
if order == 'evict' then
  local first = redis.call('ZRANGEBYSCORE', expiries, '(' .. now, time, 'LIMIT', 0, 1)[1]
  return {first and remove(first) or 0, false}
end
local expiry = tonumber(redis.call('ZSCORE', expiries, id))
local kept = expiry and expiry > tonumber(now) and redis.call('HGET', values, id) or false
if order == 'get' then return {0, kept} end
if order == 'remove' then return {kept and remove(id) or 0, false} end
if order == 'extend' then return {kept and redis.call('ZADD', expiries, 'GT', time, id) or 0, false} end
if kept == new then return {1, false} end
if order == 'add' and kept or order == 'swap' and not (kept and kept:sub(2, 9) == old) then return {0, false} end
redis.call('HSET', values, id, new)
redis.call('ZADD', expiries, time, id)
for _, expired in ipairs(redis.call('ZRANGEBYSCORE', expiries, '-inf', now, 'LIMIT', 0, 64)) do remove(expired) end
return {1, false}";

pub(super) async fn run(redis: &Redis, kind: &str, id: Vec<u8>, order: Order) -> Result<Outcome, StoreError> {
    let is_read = matches!(order, Order::Get | Order::Count);
    let (name, time, new, old) = match order {
        Order::Get => ("get", 0, None, 0),
        Order::Write { new, expires_at, displaces } => {
            (if displaces { "put" } else { "add" }, expires_at, Some(new), 0)
        }
        Order::Swap { new, expires_at, version } => ("swap", expires_at, Some(new), version),
        Order::Extend { expires_at } => ("extend", expires_at, None, 0),
        Order::Remove => ("remove", 0, None, 0),
        Order::Evict { latest } => ("evict", latest, None, 0),
        Order::Count => ("count", 0, None, 0),
    };
    let new = new
        .map(|new| [&[FORMAT][..], &new.version.to_be_bytes(), new.key_id.as_bytes(), &new.content].concat());
    let keys = ["values", "expiries"].map(|part| redis.name(&format!("{{vault:{kind}}}:{part}")));
    let mut command = script(VAULT, &keys);
    command.arg(name).arg(id).arg(now()).arg(time).arg(new.unwrap_or_default()).arg(&old.to_be_bytes()[..]);
    let (count, kept): (i64, Option<Vec<u8>>) = if is_read {
        redis
            .look_up(&command, Patience::Failover, |(count, kept)| *count == 0 && Option::is_none(kept))
            .await
    } else {
        redis.write(&command).await
    }?;
    let later = || Outage::later_format(kind);
    Ok(Outcome { count, found: kept.map(|kept| unpack(&kept).ok_or_else(later)).transpose()? })
}

fn unpack(kept: &[u8]) -> Option<Sealed> {
    let (version, rest) = kept.strip_prefix(&[FORMAT])?.split_first_chunk()?;
    let (key_id, content) = rest.split_at_checked(KEY_ID)?;
    Some(Sealed {
        version: i64::from_be_bytes(*version),
        key_id: str::from_utf8(key_id).ok()?.to_owned(),
        content: content.to_vec(),
    })
}

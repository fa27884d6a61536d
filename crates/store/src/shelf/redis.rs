//! A record is kept under the hash of its id, as a byte for the format, its edition, and the sealed rest.

use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use bytes::Bytes;
use futures_util::FutureExt;

use super::{Edition, Found, Pending, Shelf};
use crate::shared::script;
use crate::{Outage, Patience, Redis};

const FORMAT: u8 = 1;
const HEAD: usize = 9;

const CREATE: &str =
    "redis.call('SET', KEYS[1], ARGV[1], 'NX', 'PX', ARGV[2]) return redis.call('GET', KEYS[1])";
const SWAP: &str = "
local kept = redis.call('GET', KEYS[1])
if not kept or kept:sub(1, #ARGV[1]) ~= ARGV[1] then return kept end
redis.call('SET', KEYS[1], ARGV[2], 'XX', unpack(ARGV, 3))
return ARGV[2]:sub(1, #ARGV[1])";
const CLAIM: &str = "
local holder = redis.call('GET', KEYS[1])
if not holder or holder == ARGV[2] then holder = ARGV[1] end
redis.call('SET', KEYS[1], holder, 'PX', ARGV[3])
return holder";

fn head(edition: Edition) -> Vec<u8> {
    [&[FORMAT][..], &edition.0.to_be_bytes()].concat()
}

fn millis(lifetime: Duration) -> u64 {
    lifetime.as_millis().try_into().unwrap_or(u64::MAX).max(1)
}

impl Redis {
    /// An id is as good as a ticket, so the store never sees one.
    fn hashed(&self, kind: &str, name: &str) -> String {
        self.name(&format!("{kind}:{}", hex::encode(&digest(&SHA256, name.as_bytes()).as_ref()[..16])))
    }

    fn pack(&self, id: &str, edition: Edition, record: &[u8]) -> Result<Vec<u8>, Outage> {
        let head = head(edition);
        let sealed = self.keys().seal(&[&head, id.as_bytes()].concat(), record.to_vec());
        Ok([head, sealed.ok_or_else(|| Outage::lasting("a session could not be sealed"))?].concat())
    }

    fn unpack(&self, id: &str, kept: Option<Vec<u8>>, known: Option<Edition>) -> Result<Found, Outage> {
        let Some(kept) = kept else { return Ok(Found::Gone) };
        let Some((head @ [FORMAT, edition @ ..], sealed)) = kept.split_first_chunk::<HEAD>() else {
            return Err(Outage::later_format("session"));
        };
        let edition = Edition(u64::from_be_bytes(*edition));
        if known == Some(edition) {
            return Ok(Found::Same);
        }
        let record = self.keys().unseal(&[head, id.as_bytes()].concat(), sealed).ok_or_else(|| {
            Outage::lasting(
                "a session does not open with any `storage.key`; give every replica the same keys",
            )
        })?;
        Ok(Found::Other(edition, record.into()))
    }
}

impl Shelf for Redis {
    fn create<'a>(
        &'a self,
        id: &'a str,
        edition: Edition,
        record: Bytes,
        lifetime: Duration,
    ) -> Pending<'a, Found> {
        async move {
            let mut command = script(CREATE, &[self.hashed("session", id)]);
            command.arg(self.pack(id, edition, &record)?).arg(millis(lifetime));
            self.unpack(id, self.write(&command).await?, Some(edition))
        }
        .boxed()
    }

    fn load<'a>(
        &'a self,
        id: &'a str,
        known: Option<Edition>,
        lifetime: Duration,
        patience: Patience,
    ) -> Pending<'a, Found> {
        async move {
            let mut command = redis::cmd("GETEX");
            command.arg(self.hashed("session", id)).arg("PX").arg(millis(lifetime));
            self.unpack(id, self.look_up(&command, patience, Option::is_none).await?, known)
        }
        .boxed()
    }

    fn time_left<'a>(&'a self, id: &'a str) -> Pending<'a, Option<Duration>> {
        async move {
            let mut command = redis::cmd("PTTL");
            command.arg(self.hashed("session", id));
            let left: i64 = self.look_up(&command, Patience::None, |left| *left == -2).await?;
            Ok((left != -2).then(|| Duration::from_millis(left.try_into().unwrap_or(0))))
        }
        .boxed()
    }

    fn swap<'a>(
        &'a self,
        id: &'a str,
        from: Edition,
        to: Edition,
        record: Bytes,
        lifetime: Option<Duration>,
    ) -> Pending<'a, Found> {
        async move {
            let mut command = script(SWAP, &[self.hashed("session", id)]);
            command.arg(head(from)).arg(self.pack(id, to, &record)?);
            match lifetime {
                Some(lifetime) => command.arg("PX").arg(millis(lifetime)),
                None => command.arg("KEEPTTL"),
            };
            self.unpack(id, self.write(&command).await?, Some(to))
        }
        .boxed()
    }

    fn remove<'a>(&'a self, id: &'a str) -> Pending<'a, Option<Bytes>> {
        async move {
            let kept = self.write(redis::cmd("GETDEL").arg(self.hashed("session", id))).await?;
            Ok(if let Found::Other(_, record) = self.unpack(id, kept, None)? { Some(record) } else { None })
        }
        .boxed()
    }

    fn claim<'a>(
        &'a self,
        name: &'a str,
        claimant: u64,
        displaced: Option<u64>,
        lifetime: Duration,
    ) -> Pending<'a, u64> {
        async move {
            let mut command = script(CLAIM, &[self.hashed("claim", name)]);
            self.write(command.arg(claimant).arg(displaced.unwrap_or(claimant)).arg(millis(lifetime))).await
        }
        .boxed()
    }
}

//! What goes over the store's channels. All of it is sealed, so the store neither reads nor forges it. It can
//! drop or repeat a letter, which may cost a node its standing, but repeats no request.

use bytes::{Buf, BufMut, Bytes};
use tollhouse_store::{Outage, Patience, Redis};

use crate::NodeId;

/// What a release cannot read, it passes over.
const FORMAT: u8 = 1;
pub(crate) const EVERYONE: &str = "all";

pub(crate) enum Letter {
    Beat { is_leaving: bool, wants_beats: bool },
    Goodbye,
    Notice(Bytes),
    Segment(Segment),
}

pub(crate) struct Segment {
    pub(crate) pipe: u64,
    pub(crate) is_from_opener: bool,
    pub(crate) number: u64,
    pub(crate) content: Content,
}

#[derive(Clone)]
pub(crate) enum Content {
    Data(Bytes),
    Received,
    /// The sender has no such pipe any more.
    Closed,
}

/// One node's way to the channels.
#[derive(Clone)]
pub(crate) struct Post {
    pub(crate) redis: Redis,
    pub(crate) id: NodeId,
}

pub(crate) fn channel_of(node: NodeId) -> String {
    format!("node:{node}")
}

impl Post {
    /// To one node, or to all.
    pub(crate) async fn send(
        &self,
        to: Option<NodeId>,
        letter: &Letter,
        patience: Patience,
    ) -> Result<(), Outage> {
        let channel = to.map_or_else(|| EVERYONE.to_owned(), channel_of);
        let mut plain = self.id.0.to_be_bytes().to_vec();
        letter.write(&mut plain);
        let sealed = self.redis.keys().seal(self.redis.channel(&channel).as_bytes(), plain);
        let sealed = sealed.ok_or_else(|| Outage::lasting("a message could not be sealed"))?;
        self.redis.publish(&channel, &[&[FORMAT, to.is_some().into()], &sealed[..]].concat(), patience).await
    }

    pub(crate) fn open(&self, message: &[u8]) -> Option<(NodeId, Letter)> {
        let [FORMAT, is_for_one, sealed @ ..] = message else { return None };
        let channel = if *is_for_one == 0 { EVERYONE.to_owned() } else { channel_of(self.id) };
        let mut plain =
            Bytes::from(self.redis.keys().unseal(self.redis.channel(&channel).as_bytes(), sealed)?);
        Some((NodeId(plain.try_get_u64().ok()?), Letter::read(plain)?))
    }
}

impl Letter {
    fn write(&self, to: &mut Vec<u8>) {
        match self {
            Self::Beat { is_leaving, wants_beats } => {
                to.extend([b'b', (*is_leaving).into(), (*wants_beats).into()])
            }
            Self::Goodbye => to.push(b'g'),
            Self::Notice(notice) => to.extend([&b"n"[..], notice].concat()),
            Self::Segment(Segment { pipe, is_from_opener, number, content }) => {
                let (kind, data): (u8, &[u8]) = match content {
                    Content::Data(data) => (b'd', data),
                    Content::Received => (b'r', &[]),
                    Content::Closed => (b'c', &[]),
                };
                to.extend([kind, (*is_from_opener).into()]);
                to.put_u64(*pipe);
                to.put_u64(*number);
                to.extend_from_slice(data);
            }
        }
    }

    fn read(mut from: Bytes) -> Option<Self> {
        let kind = from.try_get_u8().ok()?;
        let mut flag = || from.try_get_u8().ok().map(|flag| flag != 0);
        Some(match kind {
            b'b' => Self::Beat { is_leaving: flag()?, wants_beats: flag()? },
            b'g' => Self::Goodbye,
            b'n' => Self::Notice(from),
            b'd' | b'r' | b'c' => Self::Segment(Segment {
                is_from_opener: flag()?,
                pipe: from.try_get_u64().ok()?,
                number: from.try_get_u64().ok()?,
                content: match kind {
                    b'd' => Content::Data(from),
                    b'r' => Content::Received,
                    _ => Content::Closed,
                },
            }),
            _ => return None,
        })
    }
}

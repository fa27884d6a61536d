//! Takes a provider's key out of what it sends, wherever the chunks end.

use bytes::Bytes;
use memchr::memmem;

const REDACTED: &[u8] = b"[REDACTED]";

pub(crate) struct Redactor {
    key: Bytes,
    /// The end of the last chunk, if the key starts like that.
    held: Vec<u8>,
}

impl Redactor {
    pub(crate) fn new(key: Bytes) -> Self {
        Self { key, held: Vec::new() }
    }

    pub(crate) fn push(&mut self, chunk: Bytes, is_last: bool) -> Bytes {
        let all: Bytes = if self.held.is_empty() { chunk } else { [&self.held, &chunk[..]].concat().into() };
        let (mut out, mut done) = (Vec::new(), 0);
        for start in memmem::find_iter(&all, &self.key) {
            out.extend([&all[done..start], REDACTED].concat());
            done = start + self.key.len();
        }
        let earliest = all.len().saturating_sub(self.key.len()).max(done);
        let end = (earliest..all.len())
            .find(|at| !is_last && self.key.starts_with(&all[*at..]))
            .unwrap_or(all.len());
        self.held = all[end..].to_vec();
        if done == 0 { all.slice(..end) } else { [&out, &all[done..end]].concat().into() }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn chunks_give_what_the_whole_would(key in "[ab]{1,4}", chunks in prop::collection::vec("[abc]{0,6}", 0..8)) {
            let mut redactor = Redactor::new(key.clone().into());
            let mut out: Vec<Bytes> = chunks.iter().map(|chunk| redactor.push(chunk.clone().into(), false)).collect();
            out.push(redactor.push(Bytes::new(), true));
            prop_assert_eq!(out.concat(), chunks.concat().replace(&key, "[REDACTED]").into_bytes());
        }
    }
}

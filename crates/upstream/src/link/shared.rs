//! A link whose session other replicas use too.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::timeout;
use tollhouse_wire::names::{List, meta, method};
use tollhouse_wire::{Kind, Message, Piece, Revision};

use super::tasks::related_task;
use super::{Link, Transport, streamable};
use crate::roaming::Roaming;

/// The last home may still hold the stream, and some servers allow only one.
const TAKEOVER_PATIENCE: Duration = Duration::from_millis(500);

pub(crate) struct Share {
    pub(crate) roaming: Arc<dyn Roaming>,
    pub(crate) key: String,
    /// The ticket's count of list changes that has been caught up with.
    pub(crate) list_changes: AtomicU64,
    is_listening: AtomicBool,
}

impl Link {
    /// Takes up a session that another link has opened.
    pub(crate) fn carry_on(&self, session: &str, revision: Revision) {
        if let Transport::Streamable(http) = &self.transport {
            http.set_session(session);
        }
        self.agree_on(revision);
        self.outlive();
    }

    /// From now on, closing the link does not end its session.
    pub(crate) fn outlive(&self) {
        self.ends_session.store(false, Ordering::Relaxed);
        // Replicas must not use the same request ids. These stay exact as floats.
        self.next_id.store(RandomState::new().hash_one(()) >> 18, Ordering::Relaxed);
    }

    /// Closes the link, and ends its session whoever else has it.
    pub(crate) fn end(&self, cause: &str) {
        self.ends_session.store(true, Ordering::Relaxed);
        self.close(cause);
    }

    pub(crate) fn session(&self) -> &str {
        if let Transport::Streamable(http) = &self.transport { http.session() } else { "" }
    }

    pub(crate) fn share_through(&self, roaming: &Arc<dyn Roaming>, key: &str) {
        let (roaming, key) = (roaming.clone(), key.to_owned());
        self.share.get_or_init(|| {
            Box::new(Share { roaming, key, list_changes: 0.into(), is_listening: false.into() })
        });
    }

    pub(crate) fn share(&self) -> Option<&Share> {
        self.share.get().map(|share| &**share)
    }

    /// Whether the session goes on without this link.
    pub(crate) fn is_outlived(&self) -> bool {
        !self.ends_session.load(Ordering::Relaxed)
    }

    pub(crate) fn is_listening(&self) -> bool {
        self.share().is_some_and(|share| share.is_listening.load(Ordering::Acquire))
    }

    /// [`Self::listen`], for as long as this replica is the home.
    pub(crate) async fn listen_at_home(self: &Arc<Self>) {
        if self
            .share()
            .is_none_or(|share| !share.roaming.is_home() || share.is_listening.swap(true, Ordering::AcqRel))
        {
            return;
        }
        let (link, (opened, is_open)) = (self.clone(), oneshot::channel());
        tokio::spawn(self.closed.clone().run_until_cancelled_owned(async move {
            let Some(share) = link.share() else { return };
            let listening = async {
                streamable::listen(link.clone(), opened).await;
                // A server that has no such stream is not asked again.
                std::future::pending().await
            };
            tokio::select! {
                () = listening => {}
                () = share.roaming.away() => share.is_listening.store(false, Ordering::Release),
            }
        }));
        let _ = timeout(TAKEOVER_PATIENCE, is_open).await;
    }

    /// Many servers ask their questions outside the call that caused them, and that may be another replica's.
    pub(super) async fn receive_for_all(self: &Arc<Self>, piece: Piece) {
        if let (Some(share), Piece::Whole(text)) = (self.share(), &piece)
            && let Ok(message) = Message::parse(text.clone(), self.connector.context.limits())
            && !self.has_use_for(&message)
            && share.roaming.offer(&share.key, &message).await
        {
            return;
        }
        self.receive(piece);
    }

    /// The other end of [`Roaming::offer`].
    pub(crate) fn take_offer(self: &Arc<Self>, message: &Message) -> bool {
        let is_taken = self.has_use_for(message);
        if is_taken {
            self.dispatch(message.clone(), None);
        }
        is_taken
    }

    fn has_use_for(&self, message: &Message) -> bool {
        let params = message.params();
        match &*message.method() {
            _ if matches!(message.kind(), Kind::Result | Kind::Error) => true,
            method::PING | method::RESOURCE_UPDATED => true,
            method::CANCELLED => {
                params.get("requestId").is_some_and(|id| self.questions.lock().contains_key(id.text()))
            }
            method::PROGRESS => params.get(meta::PROGRESS_TOKEN).is_some_and(|token| {
                self.calls.awaiting_progress(token).is_some()
                    || self.calls.awaiting_task_progress(token).is_some()
            }),
            // Tasks are started at the home.
            _ if related_task(&params).is_some() || params.get("taskId").is_some() => true,
            other => List::ALL.iter().any(|list| list.changed_method() == other) || self.calls.is_busy(),
        }
    }
}

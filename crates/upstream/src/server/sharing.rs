//! What a server has to do with replicas: which of them must serve a party, and the sessions that they share.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use aws_lc_rs::digest::{SHA256, digest};
use serde_json::json;
use tollhouse_config::{Instances, Transport};
use tollhouse_wire::{Era, Message, Revision};

use super::Server;
use crate::failure::Failure;
use crate::handshake::{Greeting, NotOpened, Opened, OwnedLink, open_unheard};
use crate::instance::Instance;
use crate::link::Link;
use crate::party::{Dialect, Holder, Key, Party};
use crate::roaming::{Roaming, Ticket};

/// Of opening a session while other replicas do the same.
const ATTEMPTS: usize = 3;
const LONGEST_SESSION_ID: usize = 2048;

/// Which replica has to serve a party's requests to a server. The later, the stricter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Affinity {
    Any,
    /// The session's home, until that listens to the server.
    Unheard,
    /// The session's home, which has the process or the stream.
    Session,
    /// The one that has the user's process.
    User,
}

impl Server {
    pub fn affinity(&self, era: Era, party: Option<&Party>) -> Affinity {
        let (config, speaks) = (self.connector.config(), self.known.load().speaks);
        let is_over_sse = speaks.map_or(config.transport == Transport::Sse, |speaks| speaks.over_sse);
        match (era, config.instances) {
            (_, Instances::Shared) if self.is_process() => Affinity::Any,
            (Era::Session, Instances::PerSession) if self.is_process() => Affinity::Session,
            _ if self.is_process() => Affinity::User,
            (Era::Stateless, _) => Affinity::Any,
            _ if speaks.is_some_and(|speaks| speaks.session == Some(false)) => Affinity::Any,
            _ if is_over_sse || config.url.is_none() => Affinity::Session,
            _ if party.and_then(|party| self.ticket_of(party)).is_some_and(|ticket| ticket.is_heard) => {
                Affinity::Any
            }
            _ => Affinity::Unheard,
        }
    }

    /// Whether something is open here for the party's session that no other replica could carry on.
    pub fn anchors(&self, party: &Party) -> bool {
        self.own_instance(party)
            .is_some_and(|instance| !instance.link().is_outlived() || instance.link().has_unfinished_tasks())
    }

    /// Learns what has happened to the party's session on other replicas. With `wants_to_hear`, the home also starts to
    /// listen.
    pub async fn catch_up(self: &Arc<Self>, party: &Party, wants_to_hear: bool) {
        let Some(ticket) = self.ticket_of(party) else { return };
        let open = self.own_instance(party);
        if let Some(instance) = &open {
            instance.forget_log_level().await;
        }
        if wants_to_hear || ticket.list_changes > 0 {
            // A failure is reported where it happens.
            let _ = tokio::time::timeout(super::PATIENCE, self.instance_for(party)).await;
        }
    }

    pub fn take_offer(&self, party: &Party, key: &str, message: &Message) -> bool {
        let is_meant =
            |instance: &Arc<Instance>| instance.link().share().is_some_and(|share| share.key == key);
        self.own_instance(party).filter(is_meant).is_some_and(|instance| instance.link().take_offer(message))
    }

    /// Ends the session that the party had with the server, if `ticket` knows of one.
    pub fn wind_up(&self, party: &Party, ticket: impl Fn(&str) -> Option<Ticket>) {
        let dialect = self.session_dialect(party);
        if let Some((remote, ticket)) = self.connector.remote.clone().zip(ticket(&self.ticket_key(&dialect)))
        {
            let link = OwnedLink(Link::over_http(self.connector.clone(), dialect.capabilities, remote));
            link.0.carry_on(&ticket.session, revision_of(&ticket));
            link.0.end("its client's session ended");
        }
    }

    /// Whether replicas share the session that `key` is for.
    pub(super) fn is_shareable(&self, key: &Key, over_sse: bool) -> bool {
        matches!(key.holder, Holder::Session(_))
            && key.dialect.era == Era::Session
            && !over_sse
            && self.connector.config().url.is_some()
    }

    /// Carries on the session in the record, or else opens one and puts it there. Of two that do so at once, the one
    /// that comes second ends its own and takes the other's.
    pub(super) async fn open_shared(
        &self,
        dialect: &Dialect,
        roaming: &Arc<dyn Roaming>,
    ) -> Result<Opened, NotOpened> {
        let key = self.ticket_key(dialect);
        for _ in 0..ATTEMPTS {
            let held = roaming.ticket(&key);
            if let Some((ticket, listing)) =
                held.as_ref().zip(self.known.load().listing(dialect).or_else(|| self.first_listing()))
            {
                let greeting =
                    Greeting { revision: revision_of(ticket), result: listing.greeting.result.clone() };
                match open_unheard(&self.connector, dialect, Some((&ticket.session, greeting))).await {
                    Ok(opened) => {
                        opened.link.0.share_through(roaming, &key);
                        return Ok(opened);
                    }
                    Err(NotOpened { failure, .. }) if is_disowning(&failure) => {}
                    Err(other) => return Err(other),
                }
            }
            let opened = open_unheard(&self.connector, dialect, None).await?;
            let link = &opened.link.0;
            link.share_through(roaming, &key);
            link.listen_at_home().await;
            let own = Ticket {
                session: link.session().to_owned(),
                revision: opened.greeting.revision.as_str().to_owned(),
                is_heard: link.is_listening(),
                ..Ticket::default()
            };
            let is_stale = |ticket: &Ticket| held.as_ref().is_some_and(|held| held.session == ticket.session);
            let offer = |now: Option<Ticket>| {
                now.filter(|now| !is_stale(now))
                    .or_else(|| (own.session.len() <= LONGEST_SESSION_ID).then(|| own.clone()))
            };
            match roaming.revise(&key, &offer).await {
                Some(kept) if kept.session != own.session => continue,
                Some(_) => link.outlive(),
                // The record has no room, or is gone. So the session stays this link's alone.
                None => {}
            }
            return Ok(opened);
        }
        Err(Failure::Closed("other replicas keep replacing our session with it".into()).into())
    }

    /// False if another replica has replaced the instance's session.
    pub(super) async fn keep_in_step(&self, instance: &Instance) -> bool {
        let link = instance.link();
        let Some((share, ticket)) =
            link.share().and_then(|share| Some((share, share.roaming.ticket(&share.key)?)))
        else {
            return true;
        };
        if ticket.session != link.session() {
            return false;
        }
        link.listen_at_home().await;
        if link.is_listening() && !ticket.is_heard {
            revise_own(link, |ticket| ticket.is_heard = true).await;
        }
        if share.list_changes.load(Ordering::Acquire) < ticket.list_changes {
            let _relisting = instance.begin_relisting().await;
            if share.list_changes.load(Ordering::Acquire) < ticket.list_changes
                && self.read_lists(instance).await.is_ok()
            {
                share.list_changes.fetch_max(ticket.list_changes, Ordering::AcqRel);
            }
        }
        true
    }

    fn own_instance(&self, party: &Party) -> Option<Arc<Instance>> {
        let key = self.key(party, self.known.load().speaks?);
        self.instances.open_instance(&key).filter(|_| matches!(key.holder, Holder::Session(_)))
    }

    fn ticket_of(&self, party: &Party) -> Option<Ticket> {
        party.roaming.as_ref()?.ticket(&self.ticket_key(&self.session_dialect(party)))
    }

    fn session_dialect(&self, party: &Party) -> Dialect {
        Dialect {
            era: Era::Session,
            capabilities: party.capabilities.for_dialect(Era::Session, &self.connector.config().may_ask),
        }
    }

    /// A session's id goes only to the address that gave it, and only with the same account's credentials.
    fn ticket_key(&self, dialect: &Dialect) -> String {
        let (config, account) = (self.connector.config(), &*self.connector.context.account);
        let all =
            json!([self.name(), config.url.as_ref().map(url::Url::as_str), account, &*dialect.capabilities]);
        hex::encode(&digest(&SHA256, all.to_string().as_bytes()).as_ref()[..12])
    }
}

/// Tells the other replicas that the lists of the link's session have changed.
pub(super) async fn note_list_change(link: &Link) {
    let revised = revise_own(link, |ticket| ticket.list_changes += 1).await;
    if let Some((share, ticket)) = link.share().zip(revised) {
        // A change that was counted in between is still to be read.
        let _ = share.list_changes.compare_exchange(
            ticket.list_changes - 1,
            ticket.list_changes,
            Ordering::AcqRel,
            Ordering::Relaxed,
        );
    }
}

/// Has the next call come to the home, which then listens again.
pub(super) async fn note_closed(link: &Link) {
    if link.is_listening() && link.share().is_some_and(|share| share.roaming.is_home()) {
        revise_own(link, |ticket| ticket.is_heard = false).await;
    }
}

async fn revise_own(link: &Link, change: impl Fn(&mut Ticket) + Sync) -> Option<Ticket> {
    let share = link.share()?;
    let is_own = |ticket: &Ticket| ticket.session == link.session();
    let revise = |mut ticket: Option<Ticket>| {
        ticket.iter_mut().filter(|ticket| is_own(ticket)).for_each(&change);
        ticket
    };
    share.roaming.revise(&share.key, &revise).await.filter(is_own)
}

fn revision_of(ticket: &Ticket) -> Revision {
    Revision::parse(&ticket.revision).unwrap_or(Era::Session.newest())
}

fn is_disowning(failure: &Failure) -> bool {
    match failure {
        Failure::Status(status) => {
            status.is_client_error() && !matches!(status.as_u16(), 401 | 407 | 408 | 429)
        }
        other => *other == Failure::SessionForgotten,
    }
}

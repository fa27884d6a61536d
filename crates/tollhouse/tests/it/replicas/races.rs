//! The two layers of a session, with each race forced by holding an operation of the shelf.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tollhouse_cluster::{Live, Sessions, Sheet};
use tollhouse_store::shelf::{Edition, Found, Pending, Shelf};
use tollhouse_store::{Outage, Patience};
use uuid::Uuid;

const LIFETIME: Duration = Duration::from_mins(5);

/// The record is the owner, and a count.
type Record = (String, u32);

struct Held {
    sheet: Arc<Sheet<Record>>,
    closings: AtomicUsize,
    is_in_use: AtomicBool,
    windings: Arc<AtomicUsize>,
}

impl Held {
    fn closings(&self) -> usize {
        self.closings.load(Ordering::SeqCst)
    }
}

impl Live for Held {
    type Record = Record;
    type Place = ();

    fn is_in_use(&self) -> bool {
        self.is_in_use.load(Ordering::SeqCst)
    }

    fn is_anchored(&self) -> bool {
        false
    }

    fn close(&self) {
        self.closings.fetch_add(1, Ordering::SeqCst);
    }

    fn wind_up(&self, _: Arc<Record>) {
        self.windings.fetch_add(1, Ordering::SeqCst);
    }

    fn needs_winding_up(_: &Record) -> bool {
        true
    }
}

enum Trap {
    /// The operation is carried out only when it is released.
    Before(oneshot::Receiver<()>),
    /// It has been carried out, and its answer is on the way.
    After(oneshot::Sender<()>, oneshot::Receiver<()>),
    Fail,
}

struct Trapped {
    shelf: Arc<dyn Shelf>,
    traps: Mutex<HashMap<&'static str, Trap>>,
}

impl Trapped {
    fn pass<'a, T: Send + 'a>(
        &self,
        name: &str,
        work: impl FnOnce() -> Pending<'a, T> + Send + 'a,
    ) -> Pending<'a, T> {
        let trap = self.traps.lock().remove(name);
        Box::pin(async move {
            match trap {
                None => work().await,
                Some(Trap::Fail) => Err(Outage::lasting("it is down")),
                Some(Trap::Before(released)) => {
                    released.await.unwrap();
                    work().await
                }
                Some(Trap::After(reached, released)) => {
                    let outcome = work().await;
                    reached.send(()).unwrap();
                    released.await.unwrap();
                    outcome
                }
            }
        })
    }
}

impl Shelf for Trapped {
    fn create<'a>(
        &'a self,
        id: &'a str,
        edition: Edition,
        record: Bytes,
        lifetime: Duration,
    ) -> Pending<'a, Found> {
        self.shelf.create(id, edition, record, lifetime)
    }

    fn load<'a>(
        &'a self,
        id: &'a str,
        known: Option<Edition>,
        lifetime: Duration,
        patience: Patience,
    ) -> Pending<'a, Found> {
        self.pass("load", move || self.shelf.load(id, known, lifetime, patience))
    }

    fn time_left<'a>(&'a self, id: &'a str) -> Pending<'a, Option<Duration>> {
        self.pass("time_left", move || self.shelf.time_left(id))
    }

    fn swap<'a>(
        &'a self,
        id: &'a str,
        from: Edition,
        to: Edition,
        record: Bytes,
        lifetime: Option<Duration>,
    ) -> Pending<'a, Found> {
        self.pass("swap", move || self.shelf.swap(id, from, to, record, lifetime))
    }

    fn remove<'a>(&'a self, id: &'a str) -> Pending<'a, Option<Bytes>> {
        self.pass("remove", move || self.shelf.remove(id))
    }

    fn claim<'a>(
        &'a self,
        name: &'a str,
        claimant: u64,
        displaced: Option<u64>,
        lifetime: Duration,
    ) -> Pending<'a, u64> {
        self.shelf.claim(name, claimant, displaced, lifetime)
    }
}

/// It hears no news, so all that it knows comes from the shelf. It keeps one rebuilt session.
struct Node {
    shelf: Arc<Trapped>,
    sessions: Sessions<Held>,
    built: AtomicUsize,
    windings: Arc<AtomicUsize>,
}

impl Node {
    fn pair(shelf: &Arc<dyn Shelf>) -> [Self; 2] {
        let windings = Arc::<AtomicUsize>::default();
        [(); 2].map(|()| {
            let shelf = Arc::new(Trapped { shelf: shelf.clone(), traps: Mutex::default() });
            Self {
                sessions: Sessions::new(shelf.clone(), None),
                shelf,
                built: 0.into(),
                windings: windings.clone(),
            }
        })
    }

    fn build(&self, sheet: &Arc<Sheet<Record>>) -> Arc<Held> {
        self.built.fetch_add(1, Ordering::SeqCst);
        Arc::new(Held {
            sheet: sheet.clone(),
            closings: AtomicUsize::new(0),
            is_in_use: false.into(),
            windings: self.windings.clone(),
        })
    }

    async fn open_for(&self, lifetime: Duration) -> Arc<Held> {
        let reservation = self.sessions.reserve(LIFETIME).await.unwrap();
        let held = self.build(&reservation.draft(("ann".to_owned(), 0)));
        assert!(
            self.sessions.open(reservation, held.sheet.clone(), held.clone(), (), lifetime).await.unwrap()
        );
        held
    }

    async fn open(&self) -> Uuid {
        self.open_for(LIFETIME).await.sheet.id
    }

    async fn try_find(&self, id: Uuid) -> Result<Option<Arc<Held>>, Outage> {
        self.sessions.find(id, (LIFETIME, 1), |(owner, _)| owner == "ann", |sheet| self.build(sheet)).await
    }

    async fn find(&self, id: Uuid) -> Option<Arc<Held>> {
        self.try_find(id).await.unwrap()
    }

    /// Has others take the place of the rebuilt session `id`.
    async fn evict(&self, id: Uuid, opener: &Self) {
        for _ in 0..3 {
            self.find(opener.open().await).await.unwrap();
        }
        assert!(self.sessions.at_hand(id).is_none());
    }

    fn fail(&self, operation: &'static str) {
        self.shelf.traps.lock().insert(operation, Trap::Fail);
    }

    /// `meanwhile` happens when `work` has sent `operation`, and before that arrives.
    async fn before<T>(
        &self,
        operation: &'static str,
        work: impl Future<Output = T>,
        meanwhile: impl Future,
    ) -> T {
        let (release, released) = oneshot::channel();
        self.shelf.traps.lock().insert(operation, Trap::Before(released));
        let interfere = async {
            assert!(self.shelf.traps.lock().is_empty());
            meanwhile.await;
            release.send(()).unwrap();
        };
        tokio::join!(biased; work, interfere).0
    }

    /// `meanwhile` happens when the shelf has carried out `operation`, and before `work` has its answer.
    async fn after<T, U>(
        &self,
        operation: &'static str,
        work: impl Future<Output = T>,
        meanwhile: impl Future<Output = U>,
    ) -> (T, U) {
        let ((reach, reached), (release, released)) = (oneshot::channel(), oneshot::channel());
        self.shelf.traps.lock().insert(operation, Trap::After(reach, released));
        let interfere = async {
            reached.await.unwrap();
            let outcome = meanwhile.await;
            release.send(()).unwrap();
            outcome
        };
        tokio::join!(work, interfere)
    }
}

pub(super) async fn run_all(shelf: Arc<dyn Shelf>) {
    s1_a_deleted_session_comes_back_through_no_racing_open_update_or_rebuild(Node::pair(&shelf)).await;
    s2_an_end_closes_at_once_and_exactly_once(Node::pair(&shelf)).await;
    s2_so_does_expiry_but_not_while_in_use(Node::pair(&shelf)).await;
    s3_a_record_is_whole_from_its_first_write_and_through_racing_updates(Node::pair(&shelf)).await;
    s4_a_placeholder_can_be_ended_and_only_a_store_error_is_an_error(Node::pair(&shelf)).await;
    s5_racing_rebuilds_give_one_open_session(Node::pair(&shelf)).await;
    s6_a_failed_check_takes_only_the_entry_that_it_checked(Node::pair(&shelf)).await;
    a_store_error_ends_nothing(Node::pair(&shelf)).await;
}

async fn s1_a_deleted_session_comes_back_through_no_racing_open_update_or_rebuild([a, b]: [Node; 2]) {
    let held = a.open_for(LIFETIME).await;
    let id = held.sheet.id;
    assert!(a.before("swap", held.sheet.update(|record| record.1 += 1), b.sessions.end(id)).await.is_none());
    assert!(b.find(id).await.is_none() && a.find(id).await.is_none());

    let id = a.open().await;
    let (rebuilt, _) = b.after("load", b.find(id), b.sessions.end(id)).await;
    assert!(rebuilt.is_none() && b.sessions.at_hand(id).is_none());
    assert_eq!(b.built.load(Ordering::SeqCst), 0);

    let reservation = a.sessions.reserve(LIFETIME).await.unwrap();
    let held = a.build(&reservation.draft(("ann".to_owned(), 0)));
    let (id, opening) =
        (held.sheet.id, a.sessions.open(reservation, held.sheet.clone(), held.clone(), (), LIFETIME));
    assert!(!a.after("swap", opening, a.sessions.end(id)).await.0.unwrap());
    assert_eq!(held.closings(), 1);
    assert!(a.sessions.at_hand(id).is_none() && b.find(id).await.is_none());
}

async fn s2_an_end_closes_at_once_and_exactly_once([a, b]: [Node; 2]) {
    let here = a.open_for(LIFETIME).await;
    let id = here.sheet.id;
    let there = b.find(id).await.unwrap();
    // The record is gone, and both nodes find that out before the one that removed it goes on.
    let others = async { tokio::join!(a.find(id), b.find(id), a.sessions.end(id), b.sessions.end(id)) };
    a.after("remove", a.sessions.end(id), others).await.0.unwrap();
    assert_eq!([&here, &there].map(|held| held.closings()), [1; 2]);
    assert_eq!(a.windings.load(Ordering::SeqCst), 1);

    let held = a.open_for(LIFETIME).await;
    a.sessions.end(held.sheet.id).await.unwrap();
    assert_eq!((held.closings(), a.windings.load(Ordering::SeqCst)), (1, 2));
}

async fn s2_so_does_expiry_but_not_while_in_use([a, _]: [Node; 2]) {
    let lifetime = Duration::from_secs(2);
    let (busy, idle) = (a.open_for(lifetime).await, a.open_for(lifetime).await);
    busy.is_in_use.store(true, Ordering::SeqCst);
    let until_closed = async |held: &Held| {
        while held.closings() == 0 {
            a.sessions.sweep(lifetime).await;
            tokio::time::sleep(lifetime / 50).await;
        }
    };
    until_closed(&idle).await;
    assert_eq!(busy.closings(), 0);
    busy.is_in_use.store(false, Ordering::SeqCst);
    until_closed(&busy).await;
    assert_eq!([&busy, &idle].map(|held| held.closings()), [1; 2]);
    assert_eq!(a.windings.load(Ordering::SeqCst), 2);
}

async fn s3_a_record_is_whole_from_its_first_write_and_through_racing_updates([a, b]: [Node; 2]) {
    let reservation = a.sessions.reserve(LIFETIME).await.unwrap();
    let here = a.build(&reservation.draft(("ann".to_owned(), 0)));
    let id = here.sheet.id;
    assert!(b.find(id).await.is_none(), "a placeholder has no owner, and is never served");
    let opening = a.sessions.open(reservation, here.sheet.clone(), here.clone(), (), LIFETIME);
    let there = a.after("swap", opening, b.find(id)).await.1.unwrap();
    let count = |record: &mut Record| record.1 += 1;
    let updated = a.before("swap", here.sheet.update(count), there.sheet.update(count)).await;
    assert_eq!(*updated.unwrap(), ("ann".to_owned(), 2));
    assert_eq!(b.find(id).await.unwrap().sheet.record().1, 2);
    b.sessions.end(id).await.unwrap();
    assert_eq!((there.closings(), b.windings.load(Ordering::SeqCst)), (1, 1));
}

async fn s4_a_placeholder_can_be_ended_and_only_a_store_error_is_an_error([a, b]: [Node; 2]) {
    let reservation = a.sessions.reserve(LIFETIME).await.unwrap();
    let held = a.build(&reservation.draft(("ann".to_owned(), 0)));
    let id = held.sheet.id;
    b.fail("remove");
    assert!(b.sessions.end(id).await.is_err());
    // Ending it needs no update, so one that fails is no obstacle.
    b.fail("swap");
    let opening = a.sessions.open(reservation, held.sheet.clone(), held.clone(), (), LIFETIME);
    assert!(!a.before("swap", opening, async { b.sessions.end(id).await.unwrap() }).await.unwrap());
    assert_eq!(held.closings(), 1);
    assert!(a.find(id).await.is_none());
    b.sessions.end(Uuid::new_v4()).await.unwrap();
}

async fn s5_racing_rebuilds_give_one_open_session([a, b]: [Node; 2]) {
    let id = a.open().await;
    let (slow, quick) = b.after("load", b.find(id), b.find(id)).await;
    assert!(Arc::ptr_eq(&slow.unwrap(), &quick.unwrap()));
    assert_eq!(b.built.load(Ordering::SeqCst), 1);

    let id = a.open().await;
    let win_and_be_evicted = async {
        let winner = Arc::downgrade(&b.find(id).await.unwrap());
        b.evict(id, &a).await;
        winner
    };
    let (slow, winner) = b.after("load", b.find(id), win_and_be_evicted).await;
    let slow = slow.unwrap();
    assert!(winner.upgrade().is_none() && slow.closings() == 0);
    assert!(Arc::ptr_eq(&slow, &b.sessions.at_hand(id).unwrap()));
    assert_eq!(b.windings.load(Ordering::SeqCst), 0, "an eviction ends nothing");
}

async fn s6_a_failed_check_takes_only_the_entry_that_it_checked([a, b]: [Node; 2]) {
    let id = a.open().await;
    let (name, old) = (id.simple().to_string(), b.find(id).await.unwrap());
    // The shelf loses the record and has it again, as when a failover is undone.
    let record = a.shelf.remove(&name).await.unwrap().unwrap();
    let replace = async {
        assert!(b.find(id).await.is_none());
        a.shelf.create(&name, Edition::first(), record, LIFETIME).await.unwrap();
        b.find(id).await.unwrap()
    };
    let (checked, new) = b.after("load", b.find(id), replace).await;
    assert!(checked.is_none() && new.closings() == 0);
    assert_eq!(old.closings(), 1);
    assert!(Arc::ptr_eq(&new, &b.find(id).await.unwrap()));
}

async fn a_store_error_ends_nothing([a, b]: [Node; 2]) {
    let held = a.open_for(LIFETIME).await;
    let id = held.sheet.id;
    for node in [&a, &b] {
        node.fail("load");
    }
    assert!(a.find(id).await.is_some() && b.try_find(id).await.is_err());
    a.fail("remove");
    assert!(a.sessions.end(id).await.is_err());
    assert!(held.closings() == 0 && b.find(id).await.is_some());
}

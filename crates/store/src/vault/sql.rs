//! The vault as a table of the database.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use sqlx::Row;
use sqlx::any::AnyRow;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;
use tollhouse_config::Storage;

use super::{Order, Outcome, Sealed, now};
use crate::database::{Database, StoreError};

const PATIENCE: Duration = Duration::from_secs(10);
const WAITING: usize = 1024;
const SWEEP_INTERVAL: Duration = Duration::from_mins(5);

pub(super) struct Table(mpsc::Sender<Errand>);

enum Argument {
    Bytes(Vec<u8>),
    Number(i64),
    Text(String),
}

struct Errand {
    statement: &'static str,
    arguments: Vec<Argument>,
    answer: oneshot::Sender<Result<Option<AnyRow>, StoreError>>,
}

impl Table {
    pub(super) async fn open(storage: Storage, folder: Option<PathBuf>) -> Result<Self, StoreError> {
        let (errands, waiting) = mpsc::channel(WAITING);
        Database::on_thread("vault", storage, folder, async |database| attend(database, waiting).await)
            .await?;
        Ok(Self(errands))
    }

    pub(super) async fn run(&self, kind: &str, id: Vec<u8>, order: Order) -> Result<Outcome, StoreError> {
        let (is_get, is_count) = (matches!(order, Order::Get), matches!(order, Order::Count));
        let ((statement, arguments), (answer, answered)) = (statement(kind, id, order), oneshot::channel());
        let late = || StoreError("the database does not answer in time".to_owned());
        self.0.try_send(Errand { statement, arguments, answer }).map_err(|_| late())?;
        let row = timeout(PATIENCE, answered).await.map_err(|_| late())?.map_err(|_| late())??;
        let Some(row) = row else { return Ok(Outcome::default()) };
        let read = || -> sqlx::Result<Outcome> {
            let sealed =
                || Ok(Sealed { version: row.try_get(0)?, key_id: row.try_get(1)?, content: row.try_get(2)? });
            let found: Option<sqlx::Result<_>> = is_get.then(sealed);
            Ok(Outcome { count: if is_count { row.try_get(0)? } else { 1 }, found: found.transpose()? })
        };
        read().map_err(|error| StoreError(format!("cannot read the table `vault`: {error}")))
    }
}

fn statement(kind: &str, id: Vec<u8>, order: Order) -> (&'static str, Vec<Argument>) {
    use Argument::{Bytes, Number, Text};
    let (id, kind) = (Bytes(id), Text(kind.to_owned()));
    let columns = |id, kind, Sealed { version, key_id, content }, expires_at, condition| {
        vec![id, kind, Number(version), Number(expires_at), Text(key_id), Bytes(content), Number(condition)]
    };
    match order {
        Order::Get => (
            "SELECT version, key_id, sealed FROM vault WHERE id = $1 AND expires_at > $2",
            vec![id, Number(now())],
        ),
        Order::Write { new, expires_at, displaces } => (
            "INSERT INTO vault VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT (id) DO UPDATE \
             SET version = $3, expires_at = $4, key_id = $5, sealed = $6 WHERE vault.expires_at <= $7 RETURNING version",
            columns(id, kind, new, expires_at, if displaces { i64::MAX } else { now() }),
        ),
        Order::Swap { new, expires_at, version } => (
            "UPDATE vault SET kind = $2, version = $3, expires_at = $4, key_id = $5, sealed = $6 \
             WHERE id = $1 AND version = $7 RETURNING version",
            columns(id, kind, new, expires_at, version),
        ),
        Order::Extend { expires_at } => (
            "UPDATE vault SET expires_at = $2 WHERE id = $1 AND expires_at < $2",
            vec![id, Number(expires_at)],
        ),
        Order::Remove => ("DELETE FROM vault WHERE id = $1 RETURNING version", vec![id]),
        Order::Evict { latest } => (
            "DELETE FROM vault WHERE id = \
             (SELECT id FROM vault WHERE kind = $1 AND expires_at <= $2 AND expires_at > $3 ORDER BY expires_at LIMIT 1) RETURNING version",
            vec![kind, Number(latest), Number(now())],
        ),
        Order::Count => {
            ("SELECT count(*) FROM vault WHERE kind = $1 AND expires_at > $2", vec![kind, Number(now())])
        }
    }
}

async fn attend(mut database: Database, mut waiting: mpsc::Receiver<Errand>) {
    let mut swept: Option<Instant> = None;
    while let Some(Errand { statement, arguments, answer }) = waiting.recv().await {
        if swept.is_none_or(|swept| swept.elapsed() > SWEEP_INTERVAL) {
            swept = Some(Instant::now());
            let _ = fetch(
                &mut database,
                "DELETE FROM vault WHERE expires_at <= $1",
                vec![Argument::Number(now())],
            )
            .await;
        }
        if !answer.is_closed() {
            let _ = answer.send(fetch(&mut database, statement, arguments).await);
        }
    }
    database.close().await;
}

async fn fetch(
    database: &mut Database,
    statement: &'static str,
    arguments: Vec<Argument>,
) -> Result<Option<AnyRow>, StoreError> {
    let query = arguments.into_iter().fold(sqlx::query(statement), |query, argument| match argument {
        Argument::Bytes(bytes) => query.bind(bytes),
        Argument::Number(number) => query.bind(number),
        Argument::Text(text) => query.bind(text),
    });
    // SQLite commits a statement only when all its rows have been read.
    let fetching = database.run(async |connection| Ok(query.fetch_all(connection).await?.pop()));
    timeout(PATIENCE, fetching)
        .await
        .unwrap_or_else(|_| Err(StoreError("the database does not answer in time".to_owned())))
}

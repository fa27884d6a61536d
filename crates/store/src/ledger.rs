//! Named values of which each gateway keeps a whole copy. Every change has the next revision, so a copy catches up by
//! one query, and a change counts only if it was decided on a copy that lacked nothing.

use std::path::PathBuf;
use std::time::Duration;

use sqlx::{AnyConnection, AssertSqlSafe, Executor};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;
use tollhouse_config::Storage;

use crate::database::{Database, StoreError};

/// A value may be a whole catalog.
const PATIENCE: Duration = Duration::from_mins(1);
const WAITING: usize = 1024;

pub struct Ledger(mpsc::Sender<Errand>);

/// Each has a table and revisions of its own.
#[derive(Clone, Copy)]
pub enum Book {
    Registry,
    Rules,
}

/// A name and its value, which is empty once it has been removed.
pub type Line = (String, Vec<u8>);

type Answer<T> = oneshot::Sender<Result<T, StoreError>>;

enum Errand {
    Read(i64, Answer<Vec<(String, Vec<u8>, i64)>>),
    Write(i64, Vec<Line>, Answer<bool>),
}

impl Ledger {
    pub async fn open(book: Book, storage: Storage, folder: Option<PathBuf>) -> Result<Self, StoreError> {
        let table = match book {
            Book::Registry => "ledger",
            Book::Rules => "rules",
        };
        let (errands, waiting) = mpsc::channel(WAITING);
        Database::on_thread(table, storage, folder, async move |database| {
            attend(database, table, waiting).await
        })
        .await?;
        Ok(Self(errands))
    }

    /// What has changed after `revision`, in that order, and the revision that it brings a copy to. The first is 0.
    pub async fn since(&self, revision: i64) -> Result<(Vec<Line>, i64), StoreError> {
        let rows = self.ask(|answer| Errand::Read(revision, answer)).await?;
        let latest = rows.last().map_or(revision, |(.., latest)| *latest);
        Ok((rows.into_iter().map(|(name, content, _)| (name, content)).collect(), latest))
    }

    /// Writes all of `lines`, or none if anything has changed after `revision`.
    pub async fn write(&self, revision: i64, lines: Vec<Line>) -> Result<bool, StoreError> {
        self.ask(|answer| Errand::Write(revision, lines, answer)).await
    }

    async fn ask<T>(&self, errand: impl FnOnce(Answer<T>) -> Errand) -> Result<T, StoreError> {
        let (answer, answered) = oneshot::channel();
        self.0.try_send(errand(answer)).map_err(|_| late())?;
        answered.await.map_err(|_| late())?
    }
}

pub(crate) fn late() -> StoreError {
    StoreError("the database does not answer in time".to_owned())
}

async fn attend(mut database: Database, table: &str, mut waiting: mpsc::Receiver<Errand>) {
    while let Some(errand) = waiting.recv().await {
        match errand {
            Errand::Read(_, answer) if answer.is_closed() => {}
            Errand::Read(revision, answer) => {
                let query = sqlx::query_as(AssertSqlSafe(format!(
                    "SELECT name, content, revision FROM {table} WHERE revision > $1 ORDER BY revision"
                )));
                let reading =
                    database.run(async |connection| query.bind(revision).fetch_all(connection).await);
                let _ = answer.send(timeout(PATIENCE, reading).await.unwrap_or_else(|_| Err(late())));
            }
            Errand::Write(revision, lines, answer) => {
                let (begin, is_there) = (database.exclusive_begin(), database.check_file());
                let writing = async {
                    is_there?;
                    database
                        .run(async |connection| write(connection, begin, table, revision, lines).await)
                        .await
                };
                let _ = answer.send(timeout(PATIENCE, writing).await.unwrap_or_else(|_| Err(late())));
            }
        }
    }
    database.close().await;
}

async fn write(
    connection: &mut AnyConnection,
    begin: &'static str,
    table: &str,
    revision: i64,
    lines: Vec<Line>,
) -> sqlx::Result<bool> {
    connection.execute(begin).await?;
    let latest: i64 =
        sqlx::query_scalar(AssertSqlSafe(format!("SELECT coalesce(max(revision), 0) FROM {table}")))
            .fetch_one(&mut *connection)
            .await?;
    for (name, content) in lines.into_iter().filter(|_| latest == revision) {
        let upsert = format!(
            "INSERT INTO {table} VALUES ($1, $2, $3) ON CONFLICT (name) DO UPDATE SET revision = $2, content = $3"
        );
        sqlx::query(AssertSqlSafe(upsert))
            .bind(name)
            .bind(revision + 1)
            .bind(content)
            .execute(&mut *connection)
            .await?;
    }
    connection.execute("COMMIT").await?;
    Ok(latest == revision)
}

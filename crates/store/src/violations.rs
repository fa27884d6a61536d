//! The table of violations: adding to it, and searching and counting what it has.

use std::fmt::Write;
use std::path::PathBuf;
use std::time::Duration;

use sqlx::any::AnyRow;
use sqlx::{AnyConnection, AssertSqlSafe, Row as _};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{interval, timeout};
use tollhouse_config::Storage;

use crate::database::{Database, StoreError, storable};
use crate::ledger::late;

/// The first that has the table.
const FORMAT: usize = 4;
const WAITING: usize = 1024;
const PATIENCE: Duration = Duration::from_secs(30);
const PRUNE_INTERVAL: Duration = Duration::from_mins(10);
const MOST_GROUPS: u32 = 100_000;
const FACETS: &str = "user_id, policy_id, policy_name, direction, project_id, thread_id";

/// Times are in microseconds since 1970.
#[derive(Debug, Clone, Default)]
pub struct Row {
    pub id: i64,
    pub created_at: i64,
    /// Each row has its own, since gateways with different retentions may share a database.
    pub expires_at: i64,
    /// In the order of [`Facet::ALL`].
    pub facets: [String; 6],
    /// What a search for text looks in. It is not read back.
    pub searched: String,
    pub details: String,
    /// It is read back only for a row that is asked for by its id.
    pub content: Vec<u8>,
}

/// A column by which rows are picked, sorted and counted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Facet {
    UserId,
    PolicyId,
    PolicyName,
    Direction,
    ProjectId,
    ThreadId,
}

#[derive(Debug, Clone, Default)]
pub struct Filter {
    pub id: Option<i64>,
    /// Each must be one of its values, if it has any.
    pub among: Vec<(Facet, Vec<String>)>,
    /// The first is included, and the second is not.
    pub since: Option<i64>,
    pub until: Option<i64>,
    /// It may be in any case.
    pub text: Option<String>,
}

#[derive(Debug, Clone, Copy)]
pub struct Page {
    /// Unset: by time.
    pub sort_by: Option<Facet>,
    pub is_ascending: bool,
    pub limit: u32,
    pub offset: u32,
}

/// What else splits a count.
#[derive(Clone, Copy)]
pub enum Split {
    None,
    By(Facet),
    /// Into spans of this many microseconds, each called by its start.
    Every(i64),
}

type Errand = (Row, oneshot::Sender<Result<(), StoreError>>);

/// Writes on a thread of its own, which also removes what has expired.
pub struct Writer(mpsc::Sender<Errand>);

impl Facet {
    pub const ALL: [Self; 6] =
        [Self::UserId, Self::PolicyId, Self::PolicyName, Self::Direction, Self::ProjectId, Self::ThreadId];

    pub fn name(self) -> &'static str {
        FACETS.split(", ").nth(self as usize).unwrap_or_default()
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|facet| facet.name() == name)
    }
}

impl Row {
    pub fn facet(&self, facet: Facet) -> &str {
        &self.facets[facet as usize]
    }

    fn read(row: &AnyRow) -> sqlx::Result<Self> {
        let mut read = Self {
            id: row.try_get("id")?,
            created_at: row.try_get("created_at")?,
            details: row.try_get("details")?,
            content: row.try_get("content").unwrap_or_default(),
            ..Self::default()
        };
        for (value, facet) in read.facets.iter_mut().zip(Facet::ALL) {
            *value = row.try_get(facet.name())?;
        }
        Ok(read)
    }
}

impl Writer {
    pub async fn open(storage: Storage, folder: Option<PathBuf>) -> Result<Self, StoreError> {
        let (errands, waiting) = mpsc::channel(WAITING);
        Database::on_thread("violations", storage, folder, async |database| attend(database, waiting).await)
            .await?;
        Ok(Self(errands))
    }

    /// It is written even if the caller stops waiting.
    pub async fn add(&self, row: Row) -> Result<(), StoreError> {
        let (answer, answered) = oneshot::channel();
        self.0.try_send((row, answer)).map_err(|_| late())?;
        answered.await.map_err(|_| late())?
    }
}

async fn attend(mut database: Database, mut waiting: mpsc::Receiver<Errand>) {
    let mut prunings = interval(PRUNE_INTERVAL);
    loop {
        tokio::select! {
            errand = waiting.recv() => {
                let Some((row, answer)) = errand else { return database.close().await };
                let adding = async {
                    database.check_file()?;
                    database.run(async |connection| insert(connection, row).await).await
                };
                let _ = answer.send(timeout(PATIENCE, adding).await.unwrap_or_else(|_| Err(late())));
            }
            _ = prunings.tick() => {
                let now = crate::now().saturating_mul(1_000_000);
                let delete = sqlx::query("DELETE FROM violations WHERE expires_at < $1").bind(now);
                let _ = timeout(PATIENCE, database.run(async |connection| delete.execute(connection).await)).await;
            }
        }
    }
}

async fn insert(connection: &mut AnyConnection, row: Row) -> sqlx::Result<()> {
    let Row { created_at, expires_at, facets, searched, details, content, .. } = row;
    let query = sqlx::query(AssertSqlSafe(format!(
        "INSERT INTO violations ({FACETS}, searched, details, created_at, expires_at, content) \
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)"
    )));
    let texts = facets.into_iter().chain([searched.to_lowercase(), details]);
    let query = texts.fold(query, |query, text| query.bind(storable(&text)));
    query.bind(created_at).bind(expires_at).bind(content).execute(connection).await.map(drop)
}

impl Database {
    pub async fn violations(&mut self, filter: &Filter, page: Page) -> Result<Vec<Row>, StoreError> {
        let Page { sort_by, is_ascending, limit, offset } = page;
        let (key, order) =
            (sort_by.map_or("created_at", Facet::name), if is_ascending { "ASC" } else { "DESC" });
        let columns = format!(
            "id, created_at, {FACETS}, details{}",
            if filter.id.is_some() { ", content" } else { "" }
        );
        let ending = format!("ORDER BY {key} {order}, id {order} LIMIT {limit} OFFSET {offset}");
        self.select_violations(&columns, filter, &ending, Row::read).await
    }

    /// How many there are with each value of `facet` and of `split`, the greatest count first.
    pub async fn count_violations(
        &mut self,
        filter: &Filter,
        facet: Facet,
        split: Split,
    ) -> Result<Vec<(String, String, i64)>, StoreError> {
        let split = match split {
            Split::None => "CAST('' AS TEXT)".to_owned(),
            Split::By(other) => other.name().to_owned(),
            Split::Every(span) => format!("CAST(created_at / {span} * {span} AS TEXT)"),
        };
        let (columns, ending) = (
            format!("{}, {split}, count(*)", facet.name()),
            format!("GROUP BY 1, 2 ORDER BY 3 DESC, 1, 2 LIMIT {MOST_GROUPS}"),
        );
        self.select_violations(&columns, filter, &ending, |row| {
            Ok((row.try_get(0)?, row.try_get(1)?, row.try_get(2)?))
        })
        .await
    }

    /// `columns` and `ending` hold no one's text.
    async fn select_violations<T>(
        &mut self,
        columns: &str,
        filter: &Filter,
        ending: &str,
        read: fn(&AnyRow) -> sqlx::Result<T>,
    ) -> Result<Vec<T>, StoreError> {
        if self.format < FORMAT {
            return Ok(Vec::new());
        }
        let (mut statement, mut values) =
            (format!("SELECT {columns} FROM violations WHERE 1 = 1"), Vec::new());
        let mut parameter = |value: &str| {
            values.push(storable(value));
            format!("${}", values.len())
        };
        for (facet, wanted) in filter.among.iter().filter(|(_, wanted)| !wanted.is_empty()) {
            let parameters: Vec<String> = wanted.iter().map(|value| parameter(value)).collect();
            let _ = write!(statement, " AND {} IN ({})", facet.name(), parameters.join(", "));
        }
        if let Some(text) = &filter.text {
            let place = if self.is_sqlite { "instr" } else { "strpos" };
            let _ = write!(statement, " AND {place}(searched, {}) > 0", parameter(&text.to_lowercase()));
        }
        for (test, number) in
            [("id =", filter.id), ("created_at >=", filter.since), ("created_at <", filter.until)]
        {
            statement.extend(number.map(|number| format!(" AND {test} {number}")));
        }
        let query = sqlx::query(AssertSqlSafe(format!("{statement} {ending}"))).persistent(false);
        let query = values.into_iter().fold(query, sqlx::query::Query::bind);
        self.run(async |connection| query.fetch_all(connection).await?.iter().map(read).collect()).await
    }
}

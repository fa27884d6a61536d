//! One connection to either kind of database, made again after any failure.

use std::fs::OpenOptions;
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use sqlx::{AnyConnection, Connection, Executor};
use tokio::time::{Instant, sleep, timeout};
use tollhouse_config::{Secret, Storage};
use url::Url;

use crate::migrations;
use crate::secret_file::make_folder_of;

pub(crate) const NO_STATE_FOLDER: &str = "there is no state folder; set TOLLHOUSE_HOME";
const FILE_NAME: &str = "tollhouse.db";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// It says what failed and what to do, and holds no password.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(pub String);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Creates and changes nothing.
    Read,
    Write,
}

pub struct Database {
    url: Secret,
    /// What messages call it.
    name: String,
    access: Access,
    pub(crate) is_sqlite: bool,
    pub(crate) format: usize,
    /// SQLite's, with its inode.
    file: Option<(PathBuf, u64)>,
    connection: Option<AnyConnection>,
}

impl Database {
    /// For writing, it is created or brought up to date. One from a newer release is refused either way.
    pub async fn open(
        storage: &Storage,
        state_folder: Option<&Path>,
        access: Access,
    ) -> Result<Self, StoreError> {
        sqlx::any::install_default_drivers();
        let (url, name, file) = match (&storage.database, storage.sqlite_file()) {
            (Some(url), None) => (url.clone(), postgres_name(url), None),
            (_, file) => {
                let default = || state_folder.map(|folder| folder.join(FILE_NAME));
                let file = file
                    .or_else(default)
                    .ok_or_else(|| StoreError(format!("{NO_STATE_FOLDER}, or `storage.database`")))?;
                (prepare_file(&file, access)?, file.display().to_string(), Some(file))
            }
        };
        let is_sqlite = file.is_some();
        let file = file.and_then(|path| Some((path.clone(), path.metadata().ok()?.ino())));
        let mut database = Self { url, name, access, is_sqlite, format: 0, file, connection: None };
        if !is_sqlite {
            database.check_encoding().await?;
        }
        database.format = migrations::apply(&mut database, access).await?;
        Ok(database)
    }

    /// Opens it for writing on a thread of its own, so that a caller who gives up leaves no statement half done.
    pub(crate) async fn on_thread(
        name: &str,
        storage: Storage,
        state_folder: Option<PathBuf>,
        attend: impl AsyncFnOnce(Self) + Send + 'static,
    ) -> Result<(), StoreError> {
        let (report, reported) = tokio::sync::oneshot::channel();
        let work = move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().ok()?;
            runtime.block_on(async {
                let database = Self::open(&storage, state_folder.as_deref(), Access::Write).await;
                let _ = report.send(database.as_ref().map(drop).map_err(Clone::clone));
                attend(database.ok()?).await;
                Some(())
            })
        };
        let failed = || StoreError("no thread could be started for the database".to_owned());
        std::thread::Builder::new().name(name.into()).spawn(work).map_err(|_| failed())?;
        reported.await.map_err(|_| failed())?
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// SQLite folds its write-ahead log into the file when the last connection closes.
    pub async fn close(self) {
        if let Some(connection) = self.connection {
            let _ = timeout(CONNECT_TIMEOUT, connection.close()).await;
        }
    }

    /// The connection is kept only if `work` succeeds, so a transaction that fails or is dropped half done is
    /// rolled back.
    pub(crate) async fn run<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut AnyConnection) -> sqlx::Result<T>,
    ) -> Result<T, StoreError> {
        let attempt = async {
            let mut connection = match self.connection.take() {
                Some(connection) => connection,
                None => timeout(CONNECT_TIMEOUT, self.connect())
                    .await
                    .map_err(|late| sqlx::Error::Io(late.into()))??,
            };
            let value = work(&mut connection).await?;
            self.connection = Some(connection);
            Ok(value)
        };
        attempt.await.map_err(|error: sqlx::Error| {
            let cause = error
                .as_database_error()
                .map_or_else(|| error.to_string(), |error| error.message().to_owned());
            StoreError(format!("cannot use the database {}: {cause}", self.name))
        })
    }

    /// Starts a transaction beside which no other that is started this way runs.
    pub(crate) fn exclusive_begin(&self) -> &'static str {
        if self.is_sqlite { "BEGIN IMMEDIATE" } else { "BEGIN; SELECT pg_advisory_xact_lock(4483)" }
    }

    /// SQLite would go on writing to a file that has been removed.
    pub(crate) fn check_file(&self) -> Result<(), StoreError> {
        match &self.file {
            Some((path, inode)) if path.metadata().ok().is_none_or(|file| file.ino() != *inode) => {
                Err(StoreError(format!(
                    "the database {} was removed or replaced; put it back, or restart the gateway",
                    self.name
                )))
            }
            _ => Ok(()),
        }
    }

    /// One record with a letter that the database cannot hold would hold up all others.
    async fn check_encoding(&mut self) -> Result<(), StoreError> {
        let query = sqlx::query_scalar("SELECT current_setting('server_encoding')");
        let encoding: String = self.run(async |connection| query.fetch_one(connection).await).await?;
        if matches!(&*encoding, "UTF8" | "SQL_ASCII") {
            return Ok(());
        }
        Err(StoreError(format!(
            "the database {} has the encoding {encoding}; create one with `ENCODING 'UTF8'`",
            self.name
        )))
    }

    async fn connect(&self) -> sqlx::Result<AnyConnection> {
        let mut connection = AnyConnection::connect(self.url.expose()).await?;
        if !self.is_sqlite || self.access == Access::Read {
            return Ok(connection);
        }
        // Of two processes that switch a new file to WAL at once, one is refused without waiting.
        let deadline = Instant::now() + CONNECT_TIMEOUT / 2;
        while let Err(error) = connection.execute("PRAGMA journal_mode = WAL").await {
            if Instant::now() > deadline || !error.to_string().contains("locked") {
                return Err(error);
            }
            sleep(Duration::from_millis(20)).await;
        }
        connection.execute("PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 16777216").await?;
        Ok(connection)
    }
}

/// For a column of text. PostgreSQL refuses this one character.
pub fn storable(text: &str) -> String {
    text.replace('\0', "\u{FFFD}")
}

/// Gives the file's URL. SQLite would create it readable by everyone.
fn prepare_file(file: &Path, access: Access) -> Result<Secret, StoreError> {
    let prepared = match access {
        Access::Read => file.metadata().map(drop),
        // Closing a second descriptor of an open database would release this process's locks on it.
        Access::Write => make_folder_of(file).and_then(|_| {
            match OpenOptions::new().write(true).create_new(true).mode(0o600).open(file) {
                Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
                _ => Ok(()),
            }
        }),
    };
    prepared.map_err(|error| {
        let remedy = match access {
            Access::Read => "if a gateway has run, name the gateway's configuration with `-c`",
            Access::Write => "set `storage.database` or TOLLHOUSE_HOME to a place that can be written",
        };
        StoreError(format!("cannot open the database {}: {error}; {remedy}", file.display()))
    })?;
    let path = utf8_percent_encode(&file.to_string_lossy(), NON_ALPHANUMERIC).to_string();
    Ok(Secret::new(format!("sqlite://{path}?mode={}", if access == Access::Read { "ro" } else { "rw" })))
}

fn postgres_name(url: &Secret) -> String {
    let Ok(url) = Url::parse(url.expose()) else { return "on PostgreSQL".to_owned() };
    format!(
        "postgres://{}:{}{}",
        url.host_str().unwrap_or("localhost"),
        url.port().unwrap_or(5432),
        url.path()
    )
}
